"""`shrec deposit`, on a small polished run."""

import re
import shutil
import subprocess
from dataclasses import replace
from xml.etree import ElementTree

import gemmi
import mrcfile
import numpy as np
import pytest
from map_checks import likeness, write_model
from map_truth import _aligned
from real_programs import SMALL_HELIX
from user_files import shrec

from shrec_scipion import api
from shrec_scipion.cli.printing import print_result
from shrec_scipion.core.maps.copies import operators
from shrec_scipion.core.simulate import true_map
from shrec_scipion.core.simulate.specimens import Helix
from shrec_scipion.core.types import Symmetry
from shrec_scipion.io.results import DEPOSIT_FILES, write_result
from shrec_scipion.io.star import read_star
from shrec_scipion.stages.deposit import entry
from shrec_scipion.stages.run import publish

BOX, PIXEL, CENTRE = 48, 5.0, 120.0


@pytest.fixture(scope="module", autouse=True)
def _no_report():
    """It takes longer than all the rest. The test of the protocol draws one."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(publish, "write_report", lambda *arguments: None)
        yield


@pytest.fixture(scope="module")
def run(small_project, tmp_path_factory):
    out = tmp_path_factory.mktemp("run")
    assert api.run(small_project.star, out, api.Options(polish=True, threads=1)).verdict == "confident"
    return out


@pytest.fixture(scope="module")
def beads(run):
    """One true subunit, from the centre of the run's map."""
    return _aligned(SMALL_HELIX, mrcfile.read(run / "map.mrc"), PIXEL).beads


@pytest.fixture(scope="module")
def out(run, beads, tmp_path_factory):
    folder = tmp_path_factory.mktemp("deposit")
    model = write_model(folder / "model.pdb", beads + CENTRE)
    assert shrec("deposit", run, "-o", folder / "out", "--model", model, "--length", 600, "--expand") == 0
    return folder / "out"


def test_a_finished_run_prints_the_command_that_deposits_it(run, capsys):
    result = api.read_result(run)
    print_result(result, run)
    assert f"shrec deposit {run} -o {run}_deposition" in " ".join(capsys.readouterr().out.split())
    print_result(replace(result, verdict="ambiguous"), run)
    assert "shrec deposit" not in capsys.readouterr().out


def test_the_files_for_the_emdb_are_the_runs_own_and_are_valid(run, out):
    guide, stated = (out / "deposition.txt").read_text("utf-8"), api.read_result(run).measurements
    for name in ("map.mrc", "half1.mrc", "half2.mrc", "mask.mrc"):
        assert name in guide and mrcfile.validate(out / name)
        assert (out / name).read_bytes() == (run / name).read_bytes()
    assert f"Resolution (Å): {stated['resolution_angstrom']:.1f}" in guide and "mirror image" in guide
    assert f"Voxel size (Å): {PIXEL:g}" in guide
    primary = mrcfile.read(next(out / name for name in ("sharpened.mrc", "map.mrc") if name in guide))
    is_enclosed = primary > float(guide.split("Contour level: ")[1].split()[0])
    assert 0.01 < is_enclosed[mrcfile.read(out / "mask.mrc") > 0.5].mean() < 0.4
    points = ElementTree.parse(out / "fsc.xml").getroot()
    x, y = np.array([[float(point.findtext(name)) for name in "xy"] for point in points]).T
    assert x[-1] == 0.5 / PIXEL and y[x < 1.001 / stated["resolution_angstrom"]].min() > 0.143
    local = api.read_result(out).measurements["local_resolution_angstrom"]
    assert local == pytest.approx(stated["resolution_angstrom"], rel=0.15)
    assert mrcfile.read(out / "local_resolution.mrc").shape == (BOX,) * 3


def test_the_long_map_continues_the_map_in_its_frame(run, out, beads):
    with mrcfile.open(out / "long_map.mrc") as file:
        long, (x, y, z) = file.data, file.nstart.item()
    width, short = long.shape[1], mrcfile.read(out / "map.mrc")
    assert len(long) == 120
    assert (
        np.corrcoef(long[-z : BOX - z].ravel(), short[:, y : y + width, x : x + width].ravel())[0, 1] > 0.99
    )
    truth = true_map(Helix(beads, SMALL_HELIX.symmetry), 120, PIXEL)[:, 36 + y :, 36 + x :][:, :width, :width]
    ends = [np.ravel(each[8:24] - each[8:24].mean(axis=0)) for each in (long, truth)]
    assert np.corrcoef(*ends)[0, 1] > 0.8


def test_the_operators_for_chimerax_move_a_subunit_onto_density(out, beads):
    """ChimeraX needs a licence, so this follows its definition of `h,rise,angle,n,offset`."""
    script = (out / "symmetry.cxc").read_text()
    found = re.search(r"^open long_map.mrc\nvolume #1 symmetry h,(\S+)\*C3 center (\S+)$", script, re.M)
    (rise, twist, count, offset), centre = (np.array(text.split(","), float) for text in found.groups())
    assert list(centre) == [CENTRE] * 3 and offset == -(count // 2) and 600 - rise < count * rise < 600 + rise
    grid = gemmi.read_ccp4_map(str(out / "long_map.mrc"), setup=True).grid

    def density(step):
        plane = (beads[:, 0] + 1j * beads[:, 1]) * np.exp(1j * np.radians(step * twist))
        atoms = np.column_stack([plane.real, plane.imag, beads[:, 2] + step * rise]) + centre
        return np.mean([grid.interpolate_value(gemmi.Position(*atom)) for atom in atoms])

    assert density(0) > 0.3 and density(-11) == pytest.approx(density(0), rel=0.05)


def test_relion_gives_our_map_from_the_expanded_particles_with_no_symmetry(run, out, small_project, need):
    need("relion_reconstruct")
    ours, theirs = (read_star(each)["particles"] for each in (run / "particles.star", out / "expanded.star"))
    assert len(theirs) / len(ours) == pytest.approx(3 * 70 / 19, rel=0.05)
    halves = dict(zip(ours.text("rlnImageName"), ours.text("rlnRandomSubset")))
    assert [halves[name] for name in theirs.text("rlnImageName")] == theirs.text("rlnRandomSubset")
    words = ["relion_reconstruct", "--i", out / "expanded.star", "--o", out.parent / "relion.mrc", "--ctf"]
    subprocess.run(words, cwd=small_project.folder, check=True, capture_output=True)
    assert likeness(out.parent / "relion.mrc", run / "map.mrc") > 0.97


def test_a_model_fits_in_either_frame_and_format_however_many_subunits_it_has(run, out, beads, tmp_path):
    result = api.read_result(out)
    reached = result.measurements["model_resolution_angstrom"]
    assert reached == pytest.approx(result.measurements["resolution_angstrom"], rel=0.15)
    rotations, shifts = operators(SMALL_HELIX.symmetry, False, 0)
    several = write_model(
        tmp_path / "several.pdb", *(beads @ rotations.transpose(0, 2, 1) + shifts[:, None])[:7]
    )
    gemmi.read_structure(str(several)).make_mmcif_document().write_file(str(tmp_path / "several.cif"))
    again = api.deposit(run, tmp_path / "out", tmp_path / "several.cif")
    assert again.measurements["model_resolution_angstrom"] == pytest.approx(reached, rel=0.05)


def test_a_mirrored_model_is_said_not_to_fit_and_no_earlier_file_stays(run, out, beads, tmp_path):
    mirrored = write_model(tmp_path / "mirrored.pdb", beads * (1, -1, -1) * (-1, 1, 1))
    result = api.deposit(run, shutil.copytree(out, tmp_path / "out"), mirrored, overwrite=True)
    assert "model_resolution_angstrom" not in result.measurements
    assert any("model does not fit" in note for note in result.notes)
    gone = {name for name in DEPOSIT_FILES if not (tmp_path / "out" / name).exists()}
    assert gone == {"long_map.mrc", "expanded.star"}


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (None, "not a file"),
        (b"", "model"),
        (b"\0\xff" * 999, "model"),
        (b"data_x\n_a 'b", "model"),
        (60, "frame"),
    ],
)
def test_an_unfit_model_is_refused_by_name(run, beads, tmp_path, content, cause):
    model = tmp_path / "model.pdb"
    if content is not None:
        model.write_bytes(content) if isinstance(content, bytes) else write_model(model, beads + content)
    with pytest.raises(api.InputError, match=f"model.pdb .*{cause}"):
        api.deposit(run, tmp_path / "out", model)
    assert not (tmp_path / "out").exists()


@pytest.mark.parametrize(
    ("lacking", "cause"),
    [
        ("polished", "not polished. Run `shrec polish --from"),
        ("half_maps_end_angstrom", "masked half maps"),
        ("resolution_angstrom", "states no resolution"),
    ],
)
def test_a_run_that_is_not_ready_is_refused(run, tmp_path, lacking, cause):
    result = api.read_result(shutil.copytree(run, tmp_path / "run"))
    del result.measurements[lacking]
    write_result(tmp_path / "run", result)
    with pytest.raises(api.InputError, match=cause):
        api.deposit(tmp_path / "run", tmp_path / "out")


def test_the_run_is_never_replaced_and_a_length_has_limits(run, tmp_path, monkeypatch):
    with pytest.raises(api.InputError, match="is an input"):
        api.deposit(run, run, overwrite=True)
    monkeypatch.setattr(entry, "LONGEST_MAP_VOXELS", 100_000)
    for length in (np.nan, 1, 5000):
        with pytest.raises(api.InputError, match="length"):
            api.deposit(run, tmp_path, length_angstrom=length)


def test_with_a_seam_a_whole_ring_is_the_repeat(run):
    result = api.read_result(run)
    exact = result.symmetry
    result.candidates[0] = replace(result.candidates[0], seam=True, symmetry=Symmetry(9.46, -27.7))
    assert entry._symmetry_of_map(run, result) == exact
    result.hand = "left"
    assert entry._symmetry_of_map(run, result).twist_deg == -exact.twist_deg
