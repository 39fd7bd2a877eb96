"""A two-fold axis, a seam and the hand travel through the steps, and the real RELION keeps them."""

from dataclasses import replace

import mrcfile
import numpy as np
import pytest
from user_files import band_likeness, shrec

from shrec_scipion.core.geometry import euler_matrix, mirror_map
from shrec_scipion.core.simulate.specimens import dihedral_helix, microtubule
from shrec_scipion.core.types import CONFIDENT, LEFT, RIGHT, Result, Symmetry
from shrec_scipion.io.maps import read_map
from shrec_scipion.io.results import read_result, write_result
from shrec_scipion.relion import commands
from shrec_scipion.relion.helix import Helix, hand_of

ONE_ITERATION = ("--classes", 1, "--iterations", 1, "--step", 3.7, "--", "--oversampling", 0, "--pad", 1)
APOLAR = dihedral_helix(Symmetry(19.0, 41.0, 2), 25, 60, seed=2)
SEAMED = microtubule(9, 0.0, has_motors=True)
SMALL = {"filaments": 6, "segments_per_filament": 8, "box_px": 48, "snr": 1.0, "tilt_spread_deg": 8.0}


def as_result(project, folder, symmetry, diameter, **traits):
    """The truth, as a run that had found it would leave it."""
    folder.mkdir()
    (folder / "map.mrc").symlink_to(project.truth_map)
    (folder / "particles.star").symlink_to(project.truth_star)
    candidate = Helix(48, project.simulation.experiment.pixel_angstrom, diameter).search_around(symmetry)
    result = Result(CONFIDENT, "", "lattice", candidates=[replace(candidate, **traits)])
    result.measurements, result.hand_measured = {"diameter_angstrom": diameter}, True
    result.options = {"input": str(project.star)}
    write_result(folder, result)
    return folder


@pytest.fixture(scope="module")
def apolar(make_project, tmp_path_factory):
    project = make_project(APOLAR, pixel_angstrom=5.0, step_angstrom=70.0, **SMALL)
    folder = tmp_path_factory.mktemp("apolar") / "run"
    return project, as_result(project, folder, APOLAR.symmetry, 125, dihedral=True)


@pytest.fixture(scope="module")
def seamed(make_project, tmp_path_factory):
    # Straight protofilaments give one view a filament.
    sizes = {**SMALL, "filaments": 80, "segments_per_filament": 2, "snr": 5.0}
    project = make_project(SEAMED, pixel_angstrom=8.0, step_angstrom=82.0, **sizes)
    return project, as_result(project, tmp_path_factory.mktemp("seam") / "run", SEAMED.step, 260, seam=True)


def traits(folder):
    result = read_result(folder)
    candidate = result.candidates[result.chosen]
    return candidate.dihedral, candidate.seam, result.hand, result.hand_measured


def test_relion_keeps_every_pose_under_dn(apolar, with_relion, tmp_path):
    """It samples no tilt above 90°, where half of these lie."""
    project, run = apolar
    assert shrec("classify", "--from", run, "-o", tmp_path / "out", *ONE_ITERATION) == 0
    assert traits(tmp_path / "out") == (True, False, RIGHT, True)
    assert "--sym D2" in (tmp_path / "out/relion.log").read_text()
    assert band_likeness(project.truth_map, tmp_path / "out/map.mrc", (30, 14)) > 0.9
    found, truth = project.read_poses(tmp_path / "out/particles.star"), project.simulation.poses
    assert 0.3 < np.mean(truth.tilt_deg > 90) < 0.7
    ours, true = (euler_matrix(each.rot_deg, each.tilt_deg, each.psi_deg) for each in (found, truth))
    group = [np.diag(signs) for signs in ((1, 1, 1), (-1, -1, 1), (1, -1, -1), (-1, 1, -1))]
    traces = np.max([np.einsum("nij,nij->n", ours @ turn, true[found.segments]) for turn in group], axis=0)
    assert np.degrees(np.arccos((traces.clip(max=3) - 1) / 2)).max() < 15


def test_dn_is_refused_for_a_map_whose_two_fold_lies_elsewhere(apolar, tmp_path, capsys):
    project, run = apolar
    mrcfile.write(tmp_path / "moved.mrc", np.roll(mrcfile.read(project.truth_map), 1, 0), voxel_size=5.0)
    words = ["export", "--from", run, "--map", tmp_path / "moved.mrc", "-o", tmp_path / "out"]
    assert shrec(*words) == 2 and "no two-fold axis along x" in capsys.readouterr().err
    assert shrec(*words, "--no-dihedral") == 0
    assert "--sym C2" in (tmp_path / "out/refine.sh").read_text()


def test_no_step_averages_across_a_seam(seamed, with_relion, tmp_path):
    project, run = seamed

    def seam_likeness(path):
        """In the layer line of the motors, on the protofilament where it is worst."""
        lines = []
        for volume, pixel in map(read_map, (project.truth_map, path)):
            heights = (np.arange(48) - 24) * pixel
            wave = np.exp(2j * np.pi * heights / 82) * (np.abs(heights) < 82)
            lines.append(np.tensordot(wave - wave.sum() / (wave != 0).sum() * (wave != 0), volume, 1))
        x, y = np.meshgrid(heights, heights)
        sector = np.degrees(np.arctan2(y, x)) % 360 // 40
        parts = [np.array(lines)[:, (sector == one) & (np.hypot(x, y) < 130)] for one in range(9)]
        return min(np.vdot(*part).real / np.prod(np.linalg.norm(part, axis=1)) for part in parts)

    for name, flags in (("kept", ()), ("lost", ("--no-seam",))):
        assert shrec("classify", "--from", run, "-o", tmp_path / name, *flags, *ONE_ITERATION) == 0
    assert traits(tmp_path / "kept") == (False, True, RIGHT, True)
    assert read_result(tmp_path / "kept").symmetry == SEAMED.step
    assert read_result(tmp_path / "kept").verdict == CONFIDENT
    likeness = {name: seam_likeness(tmp_path / name / "map.mrc") for name in ("kept", "lost")}
    assert likeness["kept"] > max(0.7, likeness["lost"] + 0.2), likeness

    volume, rng = mrcfile.read(project.truth_map), np.random.default_rng(0)
    halves = [tmp_path / f"half{number}.mrc" for number in (1, 2)]
    for half in halves:
        mrcfile.write(half, np.float32(volume + rng.normal(0, volume.std(), volume.shape)), voxel_size=8.0)
    assert shrec("postprocess", "--from", run, "--half-maps", *halves, "-o", tmp_path / "sharp") == 0
    assert "relion_helix_toolbox" not in (tmp_path / "sharp/relion.log").read_text()


def test_the_command_for_a_seam_states_no_rise(seamed):
    words = commands.symmetry_words(read_result(seamed[1]).candidates[0], Helix(48, 8.0, 260))
    assert words == ["--sym", "C1", "--helix", "--ignore_helical_symmetry"]


def test_a_flip_turns_the_hand_and_says_that_the_images_showed_the_other(apolar, tmp_path):
    project, run = apolar
    assert shrec("flip", "--from", run, "-o", tmp_path / "left") == 0
    assert traits(tmp_path / "left") == (True, False, LEFT, False)
    assert any("other hand" in note for note in read_result(tmp_path / "left").notes)
    assert project.read_poses(tmp_path / "left/particles.star").tilt_deg.max() <= 90
    np.testing.assert_array_equal(
        mrcfile.read(tmp_path / "left/map.mrc"), mirror_map(mrcfile.read(project.truth_map))
    )
    assert shrec("export", "--from", tmp_path / "left", "-o", tmp_path / "export") == 0
    assert traits(tmp_path / "export") == (True, False, LEFT, False)


@pytest.mark.parametrize(
    ("words", "expected"),
    [
        ((19.1, 41.2, 2), (True, False, RIGHT, True)),
        ((19.0, -41.0, 2), (True, False, LEFT, False)),
        ((25.0, -70.0, 1), (False, False, LEFT, False)),
        ((25.0, -70.0, 1, "--seam", "--hand-measured"), (False, True, LEFT, True)),
    ],
)
def test_a_given_symmetry_inherits_only_from_one_that_it_refines(apolar, tmp_path, words, expected):
    assert shrec("export", "--from", apolar[1], "--symmetry", *words, "-o", tmp_path / "out") == 0
    assert traits(tmp_path / "out") == expected


def test_an_amyloids_hand_is_that_of_its_slow_twist():
    assert hand_of(Symmetry(2.375, 179.5), 100) == hand_of(Symmetry(4.75, -1.0, 2), 100) == LEFT
    assert hand_of(Symmetry(2.375, -179.5), 100) == hand_of(Symmetry(27.5, 166.7), 100) == RIGHT
