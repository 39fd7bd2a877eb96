"""The fibril method from strips to poses, on simulated filaments."""

import io

import numpy as np
import pytest
from fibril_tools import SERIAL, straightened
from shrec_scipion.core.fibril import FibrilModel, search_fibril
from shrec_scipion.core.search import Limits
from shrec_scipion.core.tracks import poses_from_tracks

from shrec_scipion.core.simulate import amyloid_fibril, discrete_helix, featureless_tube, same_symmetry
from shrec_scipion.core.simulate.scoring import score_poses
from shrec_scipion.core.types import AMBIGUOUS, CONFIDENT, NONE, Symmetry

SCREW = amyloid_fibril(Symmetry(2.39, 179.2, 1), 45, seed=3)
PAIR = amyloid_fibril(Symmetry(4.75, 2.0, 2), 45, seed=3)
FINE = {"pixel_angstrom": 2.0, "box_px": 96, "step_angstrom": 28.5, "twist_spread_deg": 8.0, "snr": 0.25}
COARSE = {"pixel_angstrom": 4.0, "box_px": 48, "twist_spread_deg": 8.0, "snr": 1.0}
NO_LIMITS = Limits()


def searched(helix, limits=NO_LIMITS, **fields):
    data = straightened(helix, **fields)
    data.search = search_fibril(data.strips, data.radius, limits, SERIAL)
    return data


def poses_of(data, model):
    followed = [pair for pair in zip(data.strips, model.tracks(data.strips, SERIAL)) if pair[1]]
    return poses_from_tracks(*zip(*followed), model.symmetry)


@pytest.fixture(scope="module")
def dirty():
    """A two-fold screw, tilted and bent, among ice and crossings."""
    faults = {"ice_share": 0.2, "crossing_share": 0.2, "tilt_spread_deg": 6, "bend_radius_angstrom": 2e4}
    return searched(SCREW, filaments=15, seed=2, **faults, **FINE)


def test_a_screw_is_found_with_honest_errors(dirty):
    best, true = dirty.search.candidates[0], SCREW.symmetry
    assert dirty.search.verdict == CONFIDENT
    assert same_symmetry(best.symmetry, true, 0.002, 0.04)
    assert abs(-best.symmetry.twist_deg - true.twist_deg) < 4 * best.twist_error_deg < 0.08
    assert best.rise_range_angstrom[0] < true.rise_angstrom < best.rise_range_angstrom[1]
    assert best.twist_range_deg[0] < -true.twist_deg < best.twist_range_deg[1]
    assert not best.rise_assumed
    assert {(each.symmetry.cn, round(each.symmetry.rise_angstrom)) for each in dirty.search.candidates} == {
        (1, 2),
        (1, 5),
        (2, 5),
    }
    assert any("implies -1.6" in note or "implies -1.5" in note for note in dirty.search.notes)


def test_the_crossover_its_spread_and_the_section_are_given(dirty):
    measurements, plots = dirty.search.measurements, dirty.search.plots
    assert measurements["crossover_angstrom"] == pytest.approx(538, rel=0.03)
    # 8 degrees in the 335 of each 1000 Å are 13 Å of crossover.
    assert 5 < measurements["crossover_spread_angstrom"] < 26
    assert np.median(plots["filament_crossover_angstrom"]) == pytest.approx(538, rel=0.05)
    section = plots["cross_section"]
    grid = (np.arange(len(section)) - len(section) // 2) * plots["cross_section_pixel_angstrom"]
    radius = np.hypot(grid[:, None], grid)
    assert section[radius > 50].max() < 0.4 * section[radius < 45].max()


def test_a_stored_model_poses_in_register_and_leaves_out_junk(dirty):
    file = io.BytesIO()
    np.savez(file, **dirty.search.models[0].arrays())
    file.seek(0)
    model = FibrilModel.from_arrays(dict(np.load(file, allow_pickle=False)))
    poses = poses_of(dirty, model.refitted(dirty.strips[::2], SERIAL))
    scores, damaged = score_poses(poses, dirty.simulation), dirty.simulation.damaged
    assert scores.junk_kept == 0
    assert scores.covered > 0.85
    assert scores.polarity == 1
    assert scores.axis_angstrom < 0.5
    assert scores.lattice_angstrom < 0.7
    assert damaged[poses.segments].sum() < 0.7 * damaged[dirty.simulation.kind == 0].sum()
    truth = dirty.simulation.poses
    true_tilt = truth.tilt_deg[np.searchsorted(truth.segments, poses.segments)]
    # The other hand has the opposite tilts.
    assert min(np.median(np.abs(poses.tilt_deg - tilt)) for tilt in (true_tilt, 180 - true_tilt)) < 1


def test_limits_that_the_images_contradict_are_named():
    search = searched(PAIR, Limits(rise_angstrom=(2.2, 2.6)), filaments=8, seed=2, **FINE).search
    assert search.verdict == AMBIGUOUS
    assert "contradict" in search.reason
    assert search.candidates[0].symmetry.rise_angstrom < 2.6
    assert same_symmetry(
        max(search.candidates, key=lambda each: each.evidence).symmetry, PAIR.symmetry, 0.002, 0.1
    )


def test_two_ways_of_stacking_one_section_are_not_blended_into_a_confident_answer():
    staggered = amyloid_fibril(Symmetry(2.375, -179.0, 1), 45, seed=3)
    search = searched((PAIR, staggered), filaments=14, seed=2, **FINE).search
    assert search.verdict == AMBIGUOUS
    assert "stack differently" in search.reason


def test_a_coarse_pixel_gives_the_crossover_of_short_filaments_and_assumes_the_rise():
    data = searched(PAIR, filaments=24, segments_per_filament=7, seed=1, **COARSE)
    assert data.search.verdict == AMBIGUOUS
    assert "too coarse" in data.search.reason
    assert all(candidate.rise_assumed for candidate in data.search.candidates)
    assert data.search.measurements["crossover_angstrom"] == pytest.approx(428, rel=0.04)
    assert score_poses(poses_of(data, data.search.models[0]), data.simulation).polarity > 0.95


def test_a_lopsided_fibril_is_posed_about_its_true_axis():
    helix = amyloid_fibril(Symmetry(4.8, -2.0, 1), 45, seed=3)
    data = searched(helix, filaments=8, segments_per_filament=36, seed=2, **COARSE)
    assert data.search.candidates[0].symmetry.cn == 1
    assert data.search.measurements["crossover_angstrom"] == pytest.approx(432, rel=0.04)
    scores = score_poses(poses_of(data, data.search.models[0]), data.simulation)
    assert scores.polarity == 1
    # Its centre of mass lies 20 Å from the axis.
    assert scores.axis_angstrom < 2


@pytest.mark.parametrize(
    ("helix", "faults"),
    [
        (PAIR, {"ice_share": 1.0}),
        (featureless_tube(25, 55), {"bend_radius_angstrom": 5e3}),
        (discrete_helix(Symmetry(27.5, -166.7, 1), 5, 45), {}),
        (discrete_helix(Symmetry(19.2, -2.0, 1), 8, 42), {}),
    ],
    ids=["ice", "bent tube", "like actin", "slowly twisting stack of subunits"],
)
def test_what_is_no_amyloid_gives_none(helix, faults):
    search = searched(helix, filaments=8, seed=4, **faults, **COARSE).search
    assert search.verdict == NONE
    assert not search.candidates
