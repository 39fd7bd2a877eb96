"""Whatever was done to the images, the real RELION makes our map from what we hand it."""

import html
import json
import os
import re
import shutil
import subprocess
import sys

import mrcfile
import numpy as np
import pytest
from scipy import fft
from user_files import band_likeness, cs_fields, save_cs, shrec

from shrec_scipion.core.types import Symmetry
from shrec_scipion.io.results import read_result
from shrec_scipion.io.star import Table, read_star, write_star
from shrec_scipion.relion import commands
from shrec_scipion.relion.helix import Helix

pytestmark = pytest.mark.usefixtures("with_relion")
# RELION obeys the last of two like flags. These end a refinement after one coarse iteration.
SHORT = "--auto_iter_max 1 --healpix_order 3 --auto_local_healpix_order 3 --oversampling 0 --pad 1"
ONE_ITERATION = ("--classes", 1, "--iterations", 1, "--search", "close")
KNOWN = ("--symmetry", 19, 41, 3, "--diameter", 125)


class Copy:
    """Of the small project, to be changed into one of the forms below."""

    def __init__(self, project, folder, star="particles.star"):
        self.project, self.folder = project, shutil.copytree(project.folder, folder)
        self.blocks = read_star(self.folder / star)
        self.optics, self.rows = self.blocks["optics"], self.blocks["particles"]

    def filter(self, function, micrographs=range(7), box_px=48, pixel=5.0):
        """`function` takes a stack's transforms and its CTF."""
        simulation = self.project.simulation
        for number in micrographs:
            path, ctf = (
                self.folder / f"Extract/mic{number:04d}.mrcs",
                simulation.segments.ctf[np.argmax(simulation.micrograph == number)],
            )
            spectra = function(
                fft.rfft2(mrcfile.read(path)), ctf.evaluate(fft.rfftfreq(48, 5), fft.fftfreq(48, 5)[:, None])
            )
            images = fft.irfft2(spectra, (box_px, box_px))
            mrcfile.write(path, np.float32(images / images.std()), overwrite=True, voxel_size=pixel)

    def write(self):
        write_star(self.folder / "input.star", {"optics": self.optics, "particles": self.rows})
        return self.folder / "input.star"


def raw(copy):
    """With no Cs, amplitude contrast or second defocus, all of which are then assumed."""
    del copy.optics.columns["rlnSphericalAberration"], copy.optics.columns["rlnAmplitudeContrast"]
    del copy.rows.columns["rlnDefocusV"]


def flipped(copy):
    copy.filter(lambda spectra, ctf: spectra * np.sign(ctf))
    copy.optics["rlnCtfDataArePhaseFlipped"] = 1


def premultiplied(copy):
    copy.filter(lambda spectra, ctf: spectra * ctf)
    copy.optics["rlnCtfDataAreCtfPremultiplied"] = 1


def no_ctf(copy):
    copy.filter(lambda spectra, ctf: spectra * ctf / (ctf**2 + 0.05))
    del copy.optics.columns["rlnVoltage"]
    copy.rows = Table(
        {label: column for label, column in copy.rows.columns.items() if "Defocus" not in label}
    )


def dark(copy):
    copy.filter(lambda spectra, ctf: -spectra)


def dark_and_flipped(copy):
    flipped(copy)
    dark(copy)


def two_sessions(copy):
    """The first has finer pixels. Each has its own MTF, and their micrographs have the same names."""
    copy.filter(lambda spectra, ctf: np.insert(spectra, [24] * 12, 0, axis=1), range(4), 60, 4.0)
    copy.optics, micrograph = copy.optics.take([0, 0]), copy.project.simulation.micrograph
    copy.optics["rlnOpticsGroup"], copy.optics["rlnOpticsGroupName"] = [1, 2], ["first", "second"]
    copy.optics["rlnImagePixelSize"], copy.optics["rlnImageSize"] = [4.0, 5.0], [60, 48]
    copy.optics["rlnMtfFileName"] = ["mtf_k2.star", "detectors/mtf_k3.star"]
    (copy.folder / "detectors").mkdir()
    for name, fall in zip(copy.optics.text("rlnMtfFileName"), (1.0, 0.5)):
        frequencies = np.linspace(0, 0.5, 20)
        write_star(
            copy.folder / name,
            {"mtf": Table({"rlnResolutionInversePixel": frequencies, "rlnMtfValue": 1 - fall * frequencies})},
        )
    copy.rows["rlnOpticsGroup"] = 1 + micrograph // 4
    copy.rows["rlnMicrographName"] = [f"mic{number % 4}.mrc" for number in micrograph]


def cryosparc(copy):
    return save_cs(copy.folder / "particles.cs", cs_fields(copy.project, copy.folder))


@pytest.fixture(scope="module")
def solved(small_project, tmp_path_factory):
    """`solved(form)` is a project in which `shrec run -o out` has been run, made once."""
    projects = {}

    def solve(form):
        if form not in projects:
            copy = Copy(small_project, tmp_path_factory.mktemp(form.__name__) / "project")
            with pytest.MonkeyPatch.context() as patch:
                patch.chdir(copy.folder)
                assert shrec("run", (form(copy) or copy.write()).name, "-o", "out", "--threads", 1) == 0
            projects[form] = copy.folder
        return projects[form]

    return solve


@pytest.mark.parametrize(
    "form",
    [
        raw,
        dark_and_flipped,
        *(
            pytest.param(form, marks=pytest.mark.thorough)
            for form in (two_sessions, flipped, premultiplied, no_ctf, cryosparc)
        ),
    ],
)
def test_the_reports_command_gives_our_map(solved, form):
    folder = solved(form)
    blocks = re.findall(
        r"<pre>(.*?)</pre>", (folder / "out/report.html").read_text(encoding="utf-8"), re.DOTALL
    )
    (command,) = (
        html.unescape(block) for block in blocks if re.search(r"relion_refine_mpi|refine\.sh", block)
    )
    assert ("shrec export" in command) == (form in (dark_and_flipped, two_sessions, cryosparc))
    done = subprocess.run(["sh", "-ec", f"{command} {SHORT}"], cwd=folder, capture_output=True, text=True)
    (made,) = folder.rglob("run_it001_half1_class001.mrc")
    assert band_likeness(folder / "out/map.mrc", made, (25, 14)) > 0.8, done.stderr
    (optimiser,) = folder.rglob("run_it001_optimiser.star")
    assert bool(re.search(r"_rlnDoCorrectCtf +1", optimiser.read_text())) == (form is not no_ctf)


@pytest.mark.parametrize("form", [dark, two_sessions])
def test_our_own_steps_give_our_map_from_any_folder(solved, form, tmp_path):
    folder = solved(form)
    before = read_star(folder / "out/particles.star")
    assert shrec("classify", "--from", folder / "out", *ONE_ITERATION, "-o", tmp_path / "out") == 0
    assert band_likeness(folder / "out/map.mrc", tmp_path / "out/map.mrc") > 0.9
    after = read_star(tmp_path / "out/particles.star")
    assert after["particles"].text("rlnImageName") == before["particles"].text("rlnImageName")
    assert read_result(tmp_path / "out").measurements["contrast"] == (-1 if form is dark else 1)
    assert not any("MTF" in note for note in read_result(tmp_path / "out").notes)
    if form is dark:
        assert set(after["particles"].numbers("shrecContrast")) == {-1}


def test_a_result_of_0_2_1_is_known_for_dark_by_its_note(solved, tmp_path):
    folder = shutil.copytree(solved(dark), tmp_path / "project")
    result, blocks = (
        json.loads((folder / "out/result.json").read_text("utf-8")),
        read_star(folder / "out/particles.star"),
    )
    for name in ("contrast", "phase_flipped", "has_ctf", "relion_ready", "cryosparc"):
        del result["measurements"][name]
    del result["files"], result["checksum"], result["note_kinds"]
    result["notes"] = ["The filaments are dark on a light ground. The map has protein positive."]
    del blocks["particles"].columns["shrecContrast"]
    (folder / "out/result.json").write_text(json.dumps(result))
    write_star(folder / "out/particles.star", blocks)
    assert shrec("flip", "--from", folder / "out", "-o", folder / "left") == 0
    # This step has no map to compare the images with.
    assert shrec("initial-model", "--from", folder / "left", "--iterations", 1, "-o", folder / "model") == 0
    assert band_likeness(folder / "left/map.mrc", folder / "model/map.mrc", (60, 25)) > 0.5


@pytest.mark.parametrize(("is_dark", "mark"), [(True, None), (False, -1), (False, None)])
def test_the_map_overrules_a_record_of_the_contrast_that_is_missing_or_stale(
    small_project, tmp_path, is_dark, mark
):
    copy = Copy(small_project, tmp_path / "project")
    if is_dark:
        dark(copy)
    if mark:
        copy.rows["shrecContrast"] = mark
    assert (
        shrec(
            "export",
            "--particles",
            copy.write(),
            "--map",
            small_project.truth_map,
            *KNOWN,
            "-o",
            tmp_path / "out",
        )
        == 0
    )
    rows = read_star(tmp_path / "out/particles.star")["particles"]
    exported = mrcfile.read(tmp_path / "out" / rows.text("rlnImageName")[0].split("@")[1])
    assert (
        np.vdot(exported, small_project.simulation.images[: len(exported)]) > 0
        and "shrecContrast" not in rows
    )
    assert any("Compared with the map" in note for note in read_result(tmp_path / "out").notes) == bool(
        is_dark or mark
    )


def test_flipping_that_only_the_result_knows_of_reaches_the_table_and_relion(
    small_project, tmp_path, monkeypatch
):
    from shrec_scipion.stages.run import publish

    def found_flipped(folder, particles, poses, result, hand_over=publish.hand_over):
        result.measurements["phase_flipped"] = 1
        return hand_over(folder, particles, poses, result)

    monkeypatch.setattr(publish, "hand_over", found_flipped)
    assert shrec("run", small_project.star, "-o", tmp_path / "out", "--threads", 1) == 0
    assert read_star(tmp_path / "out/particles.star")["optics"].numbers(
        "rlnCtfDataArePhaseFlipped"
    ).tolist() == [1]
    others = Copy(small_project, tmp_path / "again").write()
    for star, is_flipped in ((small_project.star, True), (others, False)):
        assert (
            shrec(
                "export",
                "--from",
                tmp_path / "out",
                "--particles",
                star,
                "-o",
                tmp_path / "to",
                "--overwrite",
            )
            == 0
        )
        assert ("--ctf_phase_flipped" in (tmp_path / "to/refine.sh").read_text()) == is_flipped
        assert any("--phase-flipped" in note for note in read_result(tmp_path / "to").notes) != is_flipped


def test_origin_priors_are_written_as_relions_default(solved):
    rows = read_star(solved(raw) / "out/particles.star")["particles"]
    assert rows.numbers("rlnOriginXAngst").any()
    assert not rows.numbers("rlnOriginXPriorAngst").any() and not rows.numbers("rlnOriginYPriorAngst").any()


def test_an_export_never_replaces_a_projects_folders(solved, tmp_path, capsys):
    (tmp_path / "Extract").mkdir()
    assert shrec("export", "--from", solved(raw) / "out", "-o", tmp_path, "--overwrite") == 2
    assert "other files" in capsys.readouterr().err


def test_a_close_refinement_keeps_segments_that_are_centred_far_along_the_axis(small_project, tmp_path):
    """RELION forgets that shift, and would look for it within half a rise, at the old rot."""
    copy = Copy(small_project, tmp_path / "project", "truth/poses.star")
    rows = copy.rows = copy.rows.take(slice(36))
    subunits, (tilt, psi) = (
        np.arange(36) % 3 - 1,
        (np.radians(rows.numbers(f"rlnAngle{name}")) for name in ("Tilt", "Psi")),
    )
    rows["rlnAngleRot"] = rows.numbers("rlnAngleRot") - 41 * subunits
    for axis, along in zip("XY", (np.cos(psi), -np.sin(psi))):
        rows[f"rlnOrigin{axis}Angst"] = (
            rows.numbers(f"rlnOrigin{axis}Angst") + 19 * subunits * np.sin(tilt) * along
        )
    assert small_project.score(copy.write()).lattice_angstrom < 0.01
    inputs = ["--particles", copy.write(), "--map", small_project.truth_map, *KNOWN]
    assert shrec("refine", *inputs, "--search", "close", "-o", tmp_path / "out") == 0
    assert small_project.score(tmp_path / "out/particles.star").lattice_angstrom < 1.5


def test_a_continued_refinement_repeats_the_flags_that_relion_forgets():
    helix = Helix(48, 5.0, 125)
    first = commands.refine_command(
        helix, helix.search_around(Symmetry(19, 41, 3)), commands.Alignment(close=True), "a", "b", "c"
    )
    again = commands.continue_command(first, "run_it003_optimiser.star", "d")
    assert "--auto_ignore_angles" in again and "--ref" not in again
    assert float(again[again.index("--maximum_angular_sampling") + 1]) == pytest.approx(np.degrees(10 / 125))


def test_the_users_flags_override_ours(small_project, tmp_path):
    inputs = [
        "--particles",
        small_project.truth_star,
        "--map",
        small_project.truth_map,
        *KNOWN,
        *ONE_ITERATION,
    ]
    assert (
        shrec("classify", *inputs, "-o", tmp_path / "out", "--", "--tau2_fudge", 3, "--oversampling", 0) == 0
    )
    assert read_star(tmp_path / "out/model.star")["model_general"].numbers("rlnTau2FudgeFactor") == 3


def test_root_is_told_beforehand_and_three_ranks_fit_on_any_machine(small_project, tmp_path):
    as_root = [] if os.geteuid() == 0 else ["unshare", "--map-root-user"]
    words = [
        *as_root,
        sys.executable,
        "-m",
        "shrec_scipion",
        "classify",
        "--particles",
        small_project.truth_star,
    ]
    words += ["--map", small_project.truth_map, *KNOWN, *ONE_ITERATION, "--mpi", 3, "-o", tmp_path / "out"]
    environment = {name: value for name, value in os.environ.items() if not name.startswith("OMPI_")}
    environment["BARE_MPIRUN"] = "1"
    done = subprocess.run(list(map(str, words)), env=environment, capture_output=True, text=True)
    assert (
        done.returncode == 2 and "refuses to run as root" in done.stderr and not (tmp_path / "out").exists()
    )
    environment.update(dict.fromkeys(re.findall(r"(OMPI_\w+)=1", done.stderr), "1"))
    assert subprocess.run(list(map(str, words)), env=environment, capture_output=True).returncode == 0
