"""The numerics of extraction and of handing over, against known answers."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from shrec_scipion.core import extraction
from shrec_scipion.core.geometry import euler_matrix, wrap
from shrec_scipion.core.picks import lines
from shrec_scipion.core.resample import resample_map
from shrec_scipion.core.types import Poses, Symmetry
from shrec_scipion.relion.helix import on_nearest_subunit

QUICK = settings(max_examples=60, deadline=None, derandomize=True, database=None)


def arc(step, error, seed=0, radius=3000.0, length=1500.0):
    angles = np.arange(0, length, step) / radius
    return radius * np.column_stack([np.cos(angles), np.sin(angles)]) + np.random.default_rng(seed).normal(
        0, error, (len(angles), 2)
    )


@pytest.mark.parametrize("step", [14, 40, 120])
def test_segments_follow_a_bent_filament_closer_than_its_picks_do(step):
    picks = np.random.default_rng(1).permutation(arc(step, 5))
    (line,) = lines.lines_of_tubes(picks, np.zeros(len(picks)))
    centres, psi, track = lines.segments_along(line, 30)
    assert np.std(np.hypot(*centres.T)) < 4 and abs(track[-1] - (1500 - step / 2)) < 30 + step / 2
    np.testing.assert_allclose(np.linalg.norm(np.diff(centres, axis=0), axis=1), 30, atol=0.2)
    assert np.median(np.abs(wrap(psi + 90 + np.degrees(np.arctan2(*centres.T[::-1])), 180))) < 2


def test_loose_points_of_crossing_filaments_are_traced_apart():
    first = arc(30, 3)
    second = (first - first[25]) @ [[0.5, 0.866], [-0.866, 0.5]] + first[25] + 12
    points = np.random.default_rng(0).permutation(np.concatenate([first, second]))
    assert lines.follow_filaments([points]) and lines.lines_of_tubes(points, np.zeros(len(points))) is None
    traced = lines.traced_lines(points)
    assert len(traced) == 2 and min(map(lines.length_angstrom, traced)) > 1400


def test_loose_points_that_come_filament_by_filament_may_stray_far():
    assert list(map(len, lines.traced_lines(np.concatenate([arc(30, 9), arc(30, 9, 1) + 40])))) == [50, 50]


def test_the_ends_of_a_raft_are_not_taken_for_points_along_filaments():
    ends = np.array([[(180.0 * lane, 0), (180.0 * lane, 2000)] for lane in range(10)]).reshape(-1, 2)
    assert not lines.follow_filaments([ends]) and lines.follow_filaments([arc(150, 5)])


@QUICK
@given(st.floats(30, 1200), st.floats(0, 1000), st.floats(0.4, 6))
def test_the_chosen_grid_holds_the_filament_and_shows_an_amyloids_rise(diameter, spread, micrograph_pixel):
    sizes = extraction.choose_sizes(diameter, spread)
    cut_px, box_px = sizes.grid(micrograph_pixel)
    assert cut_px % 2 == box_px % 2 == 0 and box_px <= min(cut_px, 300)
    assert cut_px * micrograph_pixel >= 1.5 * diameter + 127
    if diameter < 200 and spread < 500:
        assert micrograph_pixel * cut_px / box_px <= max(2, micrograph_pixel) + 1e-5


def test_a_segment_loses_the_ramp_and_a_hot_pixel():
    noise = np.random.default_rng(0).normal(size=(200, 260))
    micrograph = 500 + 3 * noise + 0.05 * np.arange(260)
    micrograph[101, 122] = 1e5
    (image,) = extraction.cut_segments(micrograph, np.array([[120.9, 100.2]]), np.array([30.0]), 64, 64, 10)
    difference = np.sort(np.abs(image - noise[68:132, 88:152]).ravel())
    assert difference[-2] < 0.25 and difference[-1] < 15


@pytest.mark.parametrize(("box_px", "pixel"), [(40, 3.98), (64, 2.0), (24, 5.0)])
def test_a_resampled_map_is_the_same_density(box_px, pixel):
    def blob(side, step):
        z, y, x = np.ogrid[:side, :side, :side]
        return np.exp(
            -sum(((axis - side // 2) * step - at) ** 2 for axis, at in zip((z, y, x), (20, -8, 13))) / 200
        )

    np.testing.assert_allclose(resample_map(blob(32, 4.0), box_px, pixel / 4), blob(box_px, pixel), atol=2e-3)


@QUICK
@given(st.floats(-180, 180), st.floats(70, 110), st.floats(-180, 180), st.floats(-90, 90), st.floats(-90, 90))
def test_moving_to_the_nearest_subunit_keeps_the_view(rot, tilt, psi, x, y):
    symmetry, k = Symmetry(19.0, 41.0), np.arange(-30, 31)
    turns = np.radians(symmetry.twist_deg * k)
    beads = np.column_stack([50 * np.cos(turns), 50 * np.sin(turns), symmetry.rise_angstrom * k])
    before = Poses(*map(np.array, ([0], [rot], [tilt], [psi], [[x, y]], [1])))
    after = on_nearest_subunit(before, symmetry)
    old, new = (
        (beads @ euler_matrix(p.rot_deg, p.tilt_deg, p.psi_deg)[0].T)[:, :2] - p.origin_angstrom
        for p in (before, after)
    )
    assert np.linalg.norm(old[30] - new, axis=1).min() < 1e-6
    assert abs(after.origin_angstrom[0] @ [np.cos(np.radians(psi)), -np.sin(np.radians(psi))]) <= 9.5 + 1e-9
