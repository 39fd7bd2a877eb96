"""The RELION steps of the command line, run by the real RELION on the simulator's true poses."""

import json
import os
import shutil
import signal
import subprocess
import sys
import time

import mrcfile
import numpy as np
import pytest
from map_checks import likeness, reconstruct

from shrec_scipion.cli import main
from shrec_scipion.core.errors import InputError
from shrec_scipion.core.simulate import same_symmetry, true_map
from shrec_scipion.core.types import Symmetry
from shrec_scipion.io.maps import read_map, write_map
from shrec_scipion.io.results import read_result
from shrec_scipion.io.star import read_star, write_star
from shrec_scipion.relion.helix import Helix

pytestmark = pytest.mark.usefixtures("with_relion")
DIAMETER = ("--diameter", 125)
TRUE_SYMMETRY = ("--symmetry", 19, 41, 3)


def shrec(*words):
    return main([str(word) for word in words])


@pytest.fixture(scope="module")
def few(odd_project):
    """The true poses of the first few filaments, in the folder with the odd name."""
    blocks = read_star(odd_project / "truth" / "poses.star")
    write_star(odd_project / "few.star", {**blocks, "particles": blocks["particles"].take(slice(32))})
    return odd_project / "few.star"


def test_a_killed_classification_goes_on_and_refines_the_symmetry(few, small_project, odd_project):
    out = odd_project / "classes; $(touch hit)"
    # The reference is on another grid, and the symmetry is 3 % and 1.5° off.
    write_map(odd_project / "wide.mrc", np.pad(read_map(small_project.truth_map)[0], 4), 5.0)
    words = ["classify", "--particles", few, "--map", odd_project / "wide.mrc", "--symmetry", 19.6, 42.5, 3]
    words += [*DIAMETER, "--classes", 1, "--iterations", 3, "--step", 3.7, "--lowpass", 15, "-o", out]
    command = [sys.executable, "-m", "shrec_scipion", *map(str, words)]
    with subprocess.Popen(command, start_new_session=True, stdout=subprocess.DEVNULL) as process:
        while not list(out.rglob("run_it002_optimiser.star")):
            assert process.poll() is None
            time.sleep(0.05)
        os.killpg(process.pid, signal.SIGKILL)
    assert not (out / "result.json").exists()

    assert shrec(*words) == 0
    assert "--continue run_it001_optimiser.star" in (out / "relion.log").read_text()
    assert same_symmetry(read_result(out).symmetry, small_project.symmetry)
    assert likeness(out / "map.mrc", small_project.truth_map) > 0.8
    before, after = (read_star(star)["particles"] for star in (few, out / "particles.star"))
    assert sorted(after.text("rlnImageName")) == sorted(before.text("rlnImageName"))
    assert set(before.columns) <= set(after.columns)
    assert small_project.score(out / "particles.star").lattice_angstrom < 2
    assert not list(odd_project.rglob("hit"))


def test_segments_without_poses_get_a_global_search(small_project, tmp_path):
    """As when the angles cover a subset. The stacks are float16, which RELION 3.1 cannot read."""
    folder = shutil.copytree(small_project.folder, tmp_path / "project")
    for stack in folder.rglob("*.mrcs"):
        mrcfile.write(stack, mrcfile.read(stack).astype(np.float16), overwrite=True, voxel_size=5)
    blocks = read_star(folder / "particles.star")
    write_star(folder / "few.star", {**blocks, "particles": blocks["particles"].take(slice(0, None, 6))})
    inputs = ["--particles", folder / "few.star", "--map", small_project.truth_map, *TRUE_SYMMETRY, *DIAMETER]
    assert shrec("classify", *inputs, "--classes", 1, "--iterations", 1, "-o", tmp_path / "out") == 0
    score = small_project.score(tmp_path / "out" / "particles.star")
    assert score.polarity > 0.9 and score.lattice_angstrom < 3


def test_a_close_refinement_keeps_the_polarity_that_it_is_given(few, small_project, tmp_path):
    """Every fourth segment is given reversed, so RELION would turn it if it were free to."""
    blocks = read_star(few)
    rows = blocks["particles"]
    psi = rows.numbers("rlnAnglePsi") + 180 * (np.arange(len(rows)) % 4 == 0)
    rows["rlnAnglePsi"] = psi
    write_star(few.with_name("reversed.star"), blocks)
    inputs = ["--particles", few.with_name("reversed.star"), "--map", small_project.truth_map, *TRUE_SYMMETRY]
    assert shrec("refine", *inputs, *DIAMETER, "--search", "close", "-o", tmp_path / "out") == 0
    after = read_star(tmp_path / "out" / "particles.star")["particles"]
    given = dict(zip(rows.text("rlnImageName"), psi))
    turns = after.numbers("rlnAnglePsi") - [given[name] for name in after.text("rlnImageName")]
    assert np.cos(np.radians(turns)).min() > np.cos(np.radians(20))
    assert set(after.numbers("rlnAnglePsiFlipRatio")) == {0.5}


def test_flipped_poses_give_the_flipped_map(small_project, tmp_path):
    inputs = ["--particles", small_project.truth_star, "--map", small_project.truth_map, *TRUE_SYMMETRY]
    assert shrec("flip", *inputs, *DIAMETER, "--twist", 40, 43, "-o", tmp_path / "flip") == 0
    (candidate,) = read_result(tmp_path / "flip").candidates
    assert (candidate.symmetry, candidate.twist_range_deg) == (Symmetry(19, -41, 3), (-43, -40))
    made = reconstruct(
        tmp_path / "flip/particles.star", tmp_path / "made.mrc", candidate.symmetry, small_project.folder
    )
    assert likeness(made, tmp_path / "flip" / "map.mrc") > 0.8 > 0.4 > likeness(made, small_project.truth_map)


def test_a_step_goes_on_from_a_folder_that_lies_outside_the_project(small_project, tmp_path):
    inputs = ["--particles", small_project.truth_star, "--map", small_project.truth_map, *TRUE_SYMMETRY]
    assert shrec("flip", *inputs, *DIAMETER, "-o", tmp_path / "once") == 0
    assert shrec("flip", "--from", tmp_path / "once", "-o", tmp_path / "twice") == 0
    assert read_result(tmp_path / "twice").symmetry == small_project.symmetry
    np.testing.assert_array_equal(
        read_map(tmp_path / "twice/map.mrc")[0], read_map(small_project.truth_map)[0]
    )
    assert small_project.score(tmp_path / "twice" / "particles.star").lattice_angstrom < 0.01
    assert shrec("flip", "--from", tmp_path / "once", "-o", tmp_path / "once", "--overwrite") == 2


@pytest.fixture
def halves(small_project, tmp_path):
    """Half maps on a grid fine enough for a B-factor to be fitted."""
    volume = true_map(small_project.simulation.helices[0], 80, 3.0)
    for half in (1, 2):
        noise = np.random.default_rng(half).normal(0, 0.1 * volume.std(), volume.shape)
        write_map(tmp_path / f"half{half}.mrc", volume + noise, 3.0)
    return volume, ["--half-maps", tmp_path / "half1.mrc", tmp_path / "half2.mrc", *DIAMETER]


def test_mask_and_sharpening(halves, tmp_path):
    volume, inputs = halves
    assert (
        shrec("mask", "--map", tmp_path / "half1.mrc", *DIAMETER, "--length", 40, "-o", tmp_path / "mask")
        == 0
    )
    mask = read_map(tmp_path / "mask" / "mask.mrc")[0]
    assert mask[28:52][volume[28:52] > volume.max() / 2].min() == 1
    assert not mask[:12].any() and not mask[:, :8].any()

    out = tmp_path / "sharp"
    assert (
        shrec("postprocess", *inputs, *TRUE_SYMMETRY, "--mask", tmp_path / "mask" / "mask.mrc", "-o", out)
        == 0
    )
    measured = json.loads((out / "result.json").read_text())["measurements"]
    assert measured["bfactor_angstrom2"] < 0 and measured["resolution_angstrom"] < 8
    assert np.corrcoef(read_map(out / "map.mrc")[0][20:60].ravel(), volume[20:60].ravel())[0, 1] > 0.7


def test_relions_own_error_is_told_on_one_line(few, small_project, tmp_path, capsys):
    inputs = ["--particles", few, "--map", small_project.truth_map, *TRUE_SYMMETRY, *DIAMETER]
    assert shrec("refine", *inputs, "-o", tmp_path / "out", "--", "--solvent_mask", "no such mask.mrc") == 1
    (message,) = capsys.readouterr().err.splitlines()
    assert "relion_refine_mpi failed" in message and "no such mask.mrc" in message
    assert not (tmp_path / "out" / "result.json").exists()


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        (DIAMETER, "Give --symmetry"),
        (TRUE_SYMMETRY, "Give --diameter"),
        (("--verdict", "confident", *DIAMETER), "goes with --symmetry"),
        ((*TRUE_SYMMETRY, "--diameter", 230), "cannot take a filament of 230 Å"),
        (("--symmetry", 100, 41, 3, *DIAMETER), "does not hold two rises"),
        (("--symmetry", 19, 41, 2.5, *DIAMETER), "a whole Cn"),
        ((*TRUE_SYMMETRY, *DIAMETER, "--twist", -42, -40), "outside its search range"),
        ((*TRUE_SYMMETRY, *DIAMETER, "--mpi", 4), "odd number"),
    ],
)
def test_unfit_input_is_refused_before_relion_starts(small_project, tmp_path, capsys, words, cause):
    inputs = ["--particles", small_project.truth_star, "--map", small_project.truth_map]
    assert shrec("refine", *inputs, *words, "-o", tmp_path / "out") == 2
    assert cause in capsys.readouterr().err
    assert not (tmp_path / "out").exists()


@pytest.mark.parametrize(
    ("variable", "cause"), [("RELION_HOME", "no bin/relion_refine"), ("PATH", "not on PATH")]
)
def test_a_missing_relion_is_named(small_project, tmp_path, monkeypatch, capsys, variable, cause):
    monkeypatch.delenv("RELION_HOME", raising=False)
    monkeypatch.setenv(variable, str(tmp_path))
    assert (
        shrec("initial-model", "--particles", small_project.truth_star, *DIAMETER, "-o", tmp_path / "out")
        == 2
    )
    assert cause in capsys.readouterr().err


def test_relion_accepts_every_size_that_we_accept(tmp_path, monkeypatch):
    # The toolbox leaves a log where it runs.
    monkeypatch.chdir(tmp_path)
    random, accepted = np.random.default_rng(0), 0
    for _ in range(25):
        box, pixel = 2 * int(random.integers(16, 300)), float(random.uniform(0.7, 6))
        diameter, spacing = box * pixel * random.uniform((0.05, 0), (0.95, 1))
        try:
            helix = Helix(box, pixel, diameter, spacing)
            candidate = helix.search_around(Symmetry(box * pixel / 3 * random.uniform(0.05, 1) ** 3, 30))
            share, units = helix.central_share(candidate.rise_range_angstrom[1]), helix.new_units(candidate)
        except InputError:
            continue
        (low, high), accepted = candidate.rise_range_angstrom, accepted + 1
        command = (
            f"relion_helix_toolbox --check --boxdim {box} --angpix {pixel:.6g} --search_sym --nr_asu {units} "
            f"--sphere_percentage {helix.sphere_angstrom / helix.box_angstrom:.6g} "
            f"--z_percentage {share:.6g} "
            f"--cyl_outer_diameter {helix.tube_angstrom:.6g} --rise {candidate.symmetry.rise_angstrom:.6g} "
            f"--rise_min {low:.6g} --rise_max {high:.6g} --twist 30 --twist_min 29 --twist_max 31"
        )
        answer = subprocess.run(command.split(), capture_output=True, text=True, check=True).stdout
        assert "ERROR" not in answer and "Number of asymmetrical units" in answer, command
    assert accepted > 15
