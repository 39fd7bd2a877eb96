"""Slow twists, long rises, two-fold axes and microtubules."""

import numpy as np
import pytest

from shrec_scipion.api import Options, Symmetry, run
from shrec_scipion.core.simulate import dihedral_helix, discrete_helix, microtubule, same_symmetry
from shrec_scipion.io.maps import read_map

ONE_THREAD = Options(threads=1)
TUBULIN = {"box_px": 88, "pixel_angstrom": 4.5, "step_angstrom": 82.0, "segments_per_filament": 14}


@pytest.mark.parametrize(
    ("symmetry", "tilt_spread_deg"),
    [pytest.param(Symmetry(28.7, 2.05, 3), 0.3, marks=pytest.mark.thorough), (Symmetry(102.7, 10.7, 6), 3.0)],
    ids=["C1 with three times the twist has the same lines", "a long rise, with hundreds of lines"],
)
def test_a_slow_helix_is_solved(make_project, symmetry, tilt_spread_deg, tmp_path):
    helix = discrete_helix(symmetry, 21, 63, seed=127)
    project = make_project(helix, filaments=16, step_angstrom=50.0, tilt_spread_deg=tilt_spread_deg, seed=2)
    result = run(project.star, tmp_path, ONE_THREAD)
    assert result.verdict == "confident"
    assert same_symmetry(result.symmetry, symmetry, 0.005, 0.2)
    assert project.score(tmp_path / "particles.star").lattice_angstrom < 1.5


def test_a_two_fold_axis_is_found_and_put_along_x(make_project, tmp_path):
    project = make_project(dihedral_helix(Symmetry(14.2, 47.3), 15, 60, seed=4), seed=5)
    result = run(project.star, tmp_path, ONE_THREAD)
    assert result.candidates[0].dihedral
    assert same_symmetry(result.symmetry, project.symmetry)
    volume = read_map(tmp_path / "map.mrc")[0][1:, 1:]
    waves = volume - volume.mean(axis=0)
    assert np.corrcoef(waves.ravel(), waves[::-1, ::-1].ravel())[0, 1] > 0.99


@pytest.mark.parametrize(("count", "supertwist_deg", "has_motors"), [(13, 0.05, False), (14, 0.45, True)])
def test_a_microtubule_is_named_as_its_users_do(make_project, count, supertwist_deg, has_motors, tmp_path):
    # So few views of a seam would let free layer lines keep half the filaments one protofilament off.
    amount = {"filaments": 12, "segments_per_filament": 30, "twist_wander_deg": 1.0}
    fields = {**TUBULIN, **(amount if has_motors else {"snr": 1.5})}
    project = make_project(microtubule(count, supertwist_deg, has_motors, seed=1), seed=6, **fields)
    best = run(project.star, tmp_path, ONE_THREAD).candidates[0]
    rows = best.protofilaments
    assert (rows.count, rows.starts, rows.is_microtubule, best.seam) == (count, 3, True, has_motors)
    assert rows.step_rise_angstrom == pytest.approx(3 * 41 / count, abs=0.1)
    assert abs(rows.step_twist_deg) == pytest.approx(360 / count, abs=0.1)
    if has_motors:
        assert best.symmetry.rise_angstrom == pytest.approx(rows.step_rise_angstrom)
        assert project.score(tmp_path / "particles.star").lattice_angstrom < 1


@pytest.mark.thorough
def test_protofilaments_in_register_are_not_taken_for_staggered_ones(make_project, tmp_path):
    """C2 with half the rise has the same cross-section, and lines at nearly the same heights."""
    helix = discrete_helix(Symmetry(111.8, 4.33, 4), 20, 62, seed=3)
    project = make_project(helix, filaments=24, segments_per_filament=30, step_angstrom=50.0, seed=3)
    assert same_symmetry(run(project.star, tmp_path, ONE_THREAD).symmetry, helix.symmetry, 0.005, 0.2)
