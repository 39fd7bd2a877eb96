"""How the data were saved, ordered, turned or picked changes no answer, to the end of a run."""

import subprocess
import sys

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import fft
from survey import COORDINATES, HELICAL, as_relion_30, from_filament_start, from_project, survey

from shrec_scipion.core.geometry import wrap
from shrec_scipion.core.workers import Workers
from shrec_scipion.io.star import read_star
from shrec_scipion.stages.run.entry import run
from shrec_scipion.stages.run.options import Options
from shrec_scipion.stages.segments.straighten import Straightener

pytestmark = pytest.mark.whole_run

TRACK, PRIOR = HELICAL[1:3]


def turned(data):
    """Every image a quarter turn about its centre, so that (x, y) becomes (y, -x)."""
    data.stacks = {
        name: np.roll(np.rot90(stack, axes=(1, 2)), 1, axis=1) for name, stack in data.stacks.items()
    }
    x, y = (np.floor(data.rows[label]) for label in COORDINATES)
    data.set(COORDINATES[0], y).set(COORDINATES[1], 5000 - x)
    data.set("rlnDefocusAngle", lambda angle: angle - 90)
    return data.set(PRIOR, lambda psi: psi + 90)


def picked_backwards(data):
    """Each stack in reverse, as if every filament had been picked from its other end."""
    sizes = {name: len(stack) for name, stack in data.stacks.items()}
    data.stacks = {name: stack[::-1] for name, stack in data.stacks.items()}
    data.set("rlnImageName", lambda name: f"{sizes[name[7:]] + 1 - int(name[:6]):06d}{name[6:]}")
    return data.set(TRACK, lambda track: 5000 - track).set(PRIOR, lambda psi: psi + 180)


@settings(derandomize=True, database=None, deadline=None, max_examples=12)
@given(st.integers(0, 3), st.booleans(), st.sets(st.sampled_from(HELICAL)), st.permutations(range(42)))
def test_segments_keep_their_filaments_and_places(tmp_path_factory, turns, backwards, missing, order):
    data = survey()
    expected = data.centre_angstrom @ [1, 1j] * (-1j) ** turns
    for change in [turned] * turns + [picked_backwards] * backwards:
        change(data)
    found = data.without(*missing).take(order).load(tmp_path_factory.mktemp("any"))
    truth, first = (
        data.filament[found.rows],
        np.searchsorted(found.segments.filament, found.segments.filament),
    )
    assert len(set(zip(truth, found.segments.filament))) == len(set(found.segments.filament)) == 4
    expected = expected[order][found.rows]
    np.testing.assert_allclose(from_filament_start(found) @ [1, 1j], expected - expected[first], atol=1e-3)


@pytest.fixture(scope="module")
def clean_run(c3_project, tmp_path_factory):
    out = tmp_path_factory.mktemp("clean") / "out"
    return run(c3_project.star, out, Options(threads=1)), out


def test_untidy_file_gives_the_same_run(c3_project, clean_run, tmp_path):
    data = as_relion_30(from_project(c3_project).set("rlnOriginXAngst", 0.0).set("rlnOriginYAngst", 0.0))
    data.take([*np.random.default_rng(0).permutation(len(data)), 5]).without(HELICAL[0], PRIOR)
    data.rename_stacks(lambda name: f"Léa's grid; 2/{name[:-1]}")
    star = data.write(tmp_path, data.text().replace("\n", "\r\n").encode("utf-16"))
    result, (clean, clean_out) = run(star, tmp_path / "out", Options(threads=1)), clean_run
    assert (result.verdict, result.candidates) == (clean.verdict, clean.candidates)
    assert result.dropped == {**clean.dropped, "duplicate": 1}
    assert (tmp_path / "out/map.mrc").read_bytes() == (clean_out / "map.mrc").read_bytes()
    ours, theirs = (read_star(out / "particles.star")["particles"] for out in (tmp_path / "out", clean_out))
    for label in ("rlnAngleRot", "rlnAnglePsi", "rlnOriginXAngst", "rlnRandomSubset"):
        assert ours.text(label) == theirs.text(label)


def test_turned_images_and_reversed_picks_give_the_same_symmetry(c3_project, clean_run, tmp_path):
    star = picked_backwards(turned(from_project(c3_project))).write(tmp_path)
    result, clean = run(star, tmp_path / "out", Options(threads=1)), clean_run[0]
    assert (result.verdict, result.symmetry.cn) == (clean.verdict, c3_project.symmetry.cn)
    assert result.symmetry.rise_angstrom == pytest.approx(clean.symmetry.rise_angstrom, rel=0.002)
    assert abs(wrap(result.symmetry.twist_deg - clean.symmetry.twist_deg)) < 0.1


@pytest.mark.parametrize(
    ("label", "applied"),
    [("rlnCtfDataArePhaseFlipped", np.sign), ("rlnCtfDataAreCtfPremultiplied", np.array)],
)
def test_corrected_images_give_the_same_filament(label, applied, c3_project, tmp_path):
    data, segments = from_project(c3_project), c3_project.simulation.segments
    raw = data.load(tmp_path / "raw")
    box, pixel = segments.box_px, segments.pixel_angstrom
    for number, (name, stack) in enumerate(data.stacks.items()):
        ctf = segments.ctf[int(np.argmax(c3_project.simulation.micrograph == number))]
        factor = applied(ctf.evaluate(fft.rfftfreq(box, pixel), fft.fftfreq(box, pixel)[:, None]))
        data.stacks[name] = fft.irfft2(fft.rfft2(stack) * factor)
    data.optics[label] = [1]
    corrected = data.load(tmp_path / "corrected")
    np.testing.assert_allclose(from_filament_start(corrected), from_filament_start(raw), atol=0.01)
    first, second = (Straightener(each, Workers(), 130).strip(0).image for each in (raw, corrected))
    assert np.corrcoef(first.ravel(), second.ravel())[0, 1] > 0.95


def test_bad_input_exits_with_one_line_and_leaves_nothing(tmp_path):
    star = survey().set("rlnTomoName", "TS_01").write(tmp_path)
    command = [sys.executable, "-m", "shrec_scipion", "run", star, "-o", tmp_path / "out"]
    done = subprocess.run(command, capture_output=True, text=True)
    assert done.returncode == 2 and not (tmp_path / "out").exists()
    assert done.stderr.count("\n") == 1 and f"{star} lists subtomograms" in done.stderr
