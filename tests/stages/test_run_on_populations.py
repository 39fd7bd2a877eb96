"""Whole runs on samples that hold several kinds, or two states along each filament."""

from dataclasses import replace

import numpy as np
import pytest
import starfile

from shrec_scipion.api import Options, run
from shrec_scipion.core.simulate import discrete_helix, featureless_tube, same_symmetry, with_more_strands
from shrec_scipion.core.types import Symmetry
from shrec_scipion.core.verdict.cause import Cause

ONE_THREAD = Options(threads=1)
TUBE = discrete_helix(Symmetry(4.1, 27.3), 45, 75, seed=1)
THIN = discrete_helix(Symmetry(13.0, 97.0), 6, 45, seed=2)


def sorted_share(project, folder, result):
    """The share of the segments that `labels.star` puts in a kind with their own symmetry."""
    labels = starfile.read(folder / "labels.star", always_dict=True)["particles"]
    order = starfile.read(project.star, always_dict=True)["particles"]["rlnImageName"]
    number = labels.set_index("rlnImageName")["rlnClassNumber"].reindex(order).to_numpy()
    truths = [helix.symmetry for helix in project.simulation.helices]
    is_right = [[False] * len(truths)]
    is_right += [[same_symmetry(kind.symmetry, true, 0.01, 0.4) for true in truths] for kind in result.kinds]
    return np.array(is_right)[number, project.simulation.kind].mean()


def test_a_family_of_tubes_is_sorted_and_named_as_one(make_project, tmp_path):
    family = tuple(with_more_strands(TUBE, strands) for strands in (0, 1, -1))
    project = make_project(family, filaments=21, segments_per_filament=14, step_angstrom=50.0, seed=1)
    result = run(project.star, tmp_path, ONE_THREAD)
    assert [kind.family for kind in result.kinds] == [1, 1, 1]
    assert sorted_share(project, tmp_path, result) > 0.95


@pytest.mark.parametrize("shares", [(0.85, 0.15), (0.5, 0.5)], ids=["one is rare", "even"])
def test_relatives_with_the_same_layer_lines_and_width_are_told_apart(make_project, shares, tmp_path):
    """Each fits the other's filaments with over 80 % of its amplitude, so neither has strangers."""
    wider = discrete_helix(Symmetry(5.337, 79.3, 2), 40, 86.4, seed=322760497)
    project = make_project(
        (with_more_strands(wider, -1), wider),
        filaments=20,
        segments_per_filament=20,
        step_angstrom=50.0,
        box_px=80,
        pixel_angstrom=3.5,
        dose=15.0,
        kind_shares=shares,
        seed=1,
    )
    result = run(project.star, tmp_path, ONE_THREAD)
    assert len(result.kinds) == 2
    assert sorted_share(project, tmp_path, result) > 0.95


def test_two_twists_along_filaments_that_are_crossed_are_two_kinds(make_project, tmp_path):
    second = replace(THIN, symmetry=Symmetry(13.0, 99.2))
    project = make_project(
        (THIN, second),
        filaments=16,
        segments_per_filament=50,
        step_angstrom=55.0,
        box_px=48,
        kind_shares=(0.62, 0.38),
        state_length_angstrom=1000.0,
        crossing_share=0.75,
        seed=2,
    )
    result = run(project.star, tmp_path, ONE_THREAD)
    assert [kind.state_of for kind in result.kinds] == [None, 1]
    assert sorted_share(project, tmp_path, result) > 0.85


@pytest.mark.thorough
def test_two_twists_are_found_though_their_mean_is_a_slow_helix(make_project, tmp_path):
    """The two strands cross every 400 Å, which is no longer than many of the stretches."""
    first = discrete_helix(Symmetry(27.5, 166.4), 5, 45, seed=3)
    second = replace(first, symmetry=Symmetry(27.5, 170.4))
    shape = {"segments_per_filament": 40, "step_angstrom": 55.0, "box_px": 48, "twist_wander_deg": 6.0}
    project = make_project(
        (first, second), filaments=16, kind_shares=(0.6, 0.4), state_length_angstrom=700.0, seed=1, **shape
    )
    result = run(project.star, tmp_path, ONE_THREAD)
    assert [kind.symmetry.twist_deg for kind in result.kinds] == pytest.approx([166.4, 170.4], abs=0.6)


@pytest.mark.parametrize(
    ("first", "other_deg"),
    [
        (discrete_helix(Symmetry(4.243, 82.7), 14.9, 53.2, seed=774456916), 81.92),
        # 51° is the mirror image of 39°, which is near.
        (discrete_helix(Symmetry(22.0, 42.0, 4), 12, 50, seed=3), 51.0),
    ],
    ids=["in one hand", "beyond a straight stack"],
)
def test_a_twist_so_far_off_that_the_tracks_are_lost_in_it_is_found(make_project, tmp_path, first, other_deg):
    second = replace(first, symmetry=replace(first.symmetry, twist_deg=other_deg))
    shape = {
        "segments_per_filament": 40,
        "step_angstrom": 50.0,
        "box_px": 64,
        "pixel_angstrom": 3.0,
        "dose": 20.0,
    }
    project = make_project(
        (first, second),
        filaments=16,
        kind_shares=(0.7, 0.3),
        state_length_angstrom=850.0,
        tilt_spread_deg=4.0,
        seed=1,
        **shape,
    )
    result = run(project.star, tmp_path, ONE_THREAD)
    assert [kind.state_of for kind in result.kinds] == [None, 1]
    assert sorted_share(project, tmp_path, result) > 0.8


def test_a_rare_tube_that_is_far_wider_than_the_rest_is_not_cut_off(make_project, tmp_path):
    wide = discrete_helix(Symmetry(2.1, 25.3), 25, 100, seed=4)
    shape = {"segments_per_filament": 12, "step_angstrom": 55.0, "box_px": 80, "dose": 12.0}
    project = make_project((THIN, wide), filaments=30, kind_shares=(0.9, 0.1), seed=1, **shape)
    result = run(project.star, tmp_path, ONE_THREAD)
    assert result.kinds[1].diameter_angstrom == pytest.approx(200, rel=0.1)
    assert sorted_share(project, tmp_path, result) > 0.95


def test_one_filament_of_another_kind_does_not_count_as_unexplained_lines(make_project, tmp_path):
    dense = discrete_helix(Symmetry(2.1, 25.3), 10, 60, seed=4)
    shape = {"segments_per_filament": 14, "step_angstrom": 55.0, "dose": 12.0}
    project = make_project((THIN, dense), filaments=16, kind_shares=(0.93, 0.07), seed=1, **shape)
    result = run(project.star, tmp_path, ONE_THREAD)
    assert result.verdict == "confident" and same_symmetry(result.symmetry, THIN.symmetry)
    assert result.measurements["explained_share"] > 0.95


def test_much_filament_that_nothing_explains_bars_a_confident_verdict(make_project, tmp_path):
    project = make_project((THIN, featureless_tube(45, 75)), filaments=16, kind_shares=(0.6, 0.4), seed=3)
    result = run(project.star, tmp_path, ONE_THREAD)
    assert same_symmetry(result.symmetry, THIN.symmetry)
    assert [kind.symmetry is None for kind in result.kinds] == [False, True]
    assert result.judgement.cause is Cause.UNEXPLAINED_FILAMENTS
    assert result.judgement.share == pytest.approx(0.4, abs=0.08)


def test_limits_are_checked_against_the_kind_that_is_asked_for(make_project, tmp_path):
    project = make_project((THIN, TUBE), filaments=16, kind_shares=(0.6, 0.4), seed=4)
    result = run(project.star, tmp_path, replace(ONE_THREAD, kind=2, cn=2))
    assert same_symmetry(result.symmetry, TUBE.symmetry)
    assert result.judgement.cause is Cause.LIMITS_CONTRADICTED
    assert result.kinds[0].verdict == "confident"


def test_the_views_of_a_flat_filament_that_hardly_twists_are_not_kinds(make_project, tmp_path):
    """Seen on its edge and on its face, it has two profiles."""
    ribbon = discrete_helix(Symmetry(46.6, 1.4, 2), 4, 50, seed=73)
    shape = {"segments_per_filament": 24, "step_angstrom": 50.0, "twist_wander_deg": 2.0}
    project = make_project(ribbon, filaments=24, pixel_angstrom=4.0, box_px=56, seed=1, **shape)
    result = run(project.star, tmp_path, ONE_THREAD)
    assert not result.kinds
    assert same_symmetry(result.symmetry, ribbon.symmetry, 0.005, 0.15)
