"""Paths through picks, and the images along them."""

from itertools import product

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from shrec_scipion.core.filaments.curves import Path, Points, Stiffness, best_chain, path_near
from shrec_scipion.core.filaments.tiles import axis_direction, choose_tiles, clip_hot_pixels
from shrec_scipion.core.geometry import axis_frame
from shrec_scipion.core.simulate import Experiment, featureless_tube, simulate

seeded = settings(derandomize=True, max_examples=40, deadline=None, database=None)


def test_a_smooth_curve_follows_a_bend_and_ignores_an_outlier():
    along = np.arange(0, 3000, 100.0)
    true = 20 * np.sin(along / 600)
    seen = true + np.random.default_rng(0).normal(0, 0.5, len(along))
    seen[11] += 30
    points = Points(along, seen, np.full(len(along), 0.25))
    assert Stiffness(1e6, 0.1).smooth(points, along) == pytest.approx(true, abs=1.2)


@pytest.mark.parametrize("persistence_angstrom", [1e5, 1e7])
def test_the_stiffness_of_worm_like_chains_is_measured(persistence_angstrom):
    random, along = np.random.default_rng(0), np.arange(0, 3000, 80.0)
    slopes = np.cumsum(random.normal(0, np.sqrt(80 / persistence_angstrom), (8, len(along))), axis=1)
    seen = 80 * np.cumsum(slopes, axis=1) + random.normal(0, 1, slopes.shape)
    found = Stiffness.likeliest([Points(along, each, 0 * along) for each in seen], swings=False)
    assert 0.3 < found.persistence_angstrom / persistence_angstrom < 3.3
    assert found.scatter_angstrom == 1


@seeded
@given(st.floats(0, 360), st.floats(50, 900), st.floats(-30, 30))
def test_a_path_locates_the_points_beside_it(heading, along, across):
    angles = np.radians(heading) + np.arange(0, 1000.0) / 3000
    path = Path.through(3000 * np.column_stack([np.sin(angles), -np.cos(angles)]), 2.0)
    column = round(along / 2)
    found = path.locate(path.points[[column]] + across * path.normals[[column]])
    assert (found[0][0], found[1][0]) == pytest.approx((2 * column, across), abs=0.05)


def test_a_path_follows_picks_round_more_than_a_right_angle_and_runs_on_past_them():
    angles = np.arange(0, 2.2, 0.01)
    true = 3000 * np.column_stack([np.sin(angles), -np.cos(angles)])
    picks = true + np.random.default_rng(0).normal(0, 2, true.shape)
    path = path_near(picks, np.array([np.cos(1.1), np.sin(1.1)]), 100.0, 4.0)
    along, across, _ = path.locate(true)
    assert np.abs(across).max() < 4
    assert (along[0], 4 * len(path.points) - along[-1]) == pytest.approx((100, 100), abs=12)


@pytest.mark.parametrize("seed", range(3))
def test_the_best_chain_is_the_best_of_all(seed):
    random = np.random.default_rng(seed)
    scores, jumps = random.normal(0, 2, (5, 3)), random.uniform(0, 3, (4, 3, 3))

    def total(chain):
        return scores[np.arange(5), chain].sum() - jumps[np.arange(4), chain[1:], chain[:-1]].sum()

    assert tuple(best_chain(scores, jumps)) == max(product(range(3), repeat=5), key=total)


@seeded
@given(st.lists(st.floats(0, 2000), min_size=1, max_size=60, unique=True))
def test_tiles_reach_both_ends_and_skip_no_needed_segment(places):
    places = np.array(places)
    chosen = places[choose_tiles(places, 200)]
    assert (chosen[0], chosen[-1]) == (places.min(), places.max())
    for low, high in zip(chosen, chosen[1:]):
        assert high - low <= 200.001 or not ((places > low) & (places < high)).any()


def test_hot_and_dead_pixels_are_replaced_in_a_copy():
    image = np.random.default_rng(0).normal(5, 2, (64, 64)).astype(np.float32)
    assert clip_hot_pixels(image) is image
    spoilt, places = image.copy(), ([0, 20, 20, 63], [0, 30, 31, 10])
    spoilt[places] = 1e4, 60, 60, -40
    mended = clip_hot_pixels(spoilt)
    assert mended[places] == pytest.approx(5, abs=2.5)
    assert np.count_nonzero(mended != image) == 4 and spoilt[0, 0] == 1e4


def test_a_bright_filament_and_a_blank_image_have_no_hot_pixels():
    image = np.random.default_rng(0).normal(0, 1, (64, 64))
    image[28:36] += 50
    assert np.array_equal(clip_hot_pixels(image)[29:35], image[29:35])
    assert not clip_hot_pixels(np.zeros((8, 8))).any()


def test_one_image_shows_the_direction_of_its_filament():
    simulation = simulate(featureless_tube(25, 55), Experiment(filaments=6, segments_per_filament=1))
    for image, true in zip(simulation.images, axis_frame(simulation.poses.psi_deg)[0]):
        assert abs(axis_direction(image, 4.0) @ true) > np.cos(np.radians(3))
