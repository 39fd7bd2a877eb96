"""The stated voltage, pixel size and defocus, against the Thon rings and the filaments' own signal."""

from dataclasses import replace
from functools import partial

import numpy as np
import pytest
import starfile
from conftest import HELIX, TUBE
from known_strips import Known
from scipy import fft

from shrec_scipion.core.align.flipping import Equators, gain_from_flipping
from shrec_scipion.core.filaments import thon
from shrec_scipion.core.filaments.ctf import Ctf
from shrec_scipion.core.simulate import Experiment, simulate
from shrec_scipion.core.types import Poses
from shrec_scipion.core.workers import ALONE, Workers
from shrec_scipion.io import optics
from shrec_scipion.io.images import Images
from shrec_scipion.stages.run.flipping import FACTORS as LAYER_LINE_FACTORS
from shrec_scipion.stages.segments import optics_check, rings
from shrec_scipion.stages.segments.flipping_check import flipped_after_all, other_cause
from shrec_scipion.stages.segments.load import load_particles, write_dropped, write_particles
from shrec_scipion.stages.segments.optics_check import check_optics, checked_straightener
from shrec_scipion.stages.segments.straighten import Straightener
from shrec_scipion.stages.simulate import write_project

BOX, PIXEL = 96, 3.0
X, Y = fft.rfftfreq(BOX, PIXEL), fft.fftfreq(BOX, PIXEL)[:, None]
DEFOCI = ["rlnDefocusU", "rlnDefocusV"]


def filtered(images, gain):
    return fft.irfft2(fft.rfft2(images) * gain).astype(np.float32)


def transfer(simulation):
    return simulation.segments.ctf[:, None, None].evaluate(X, Y)


@pytest.fixture(scope="module")
def dry():
    """Six micrographs of 24 segments. The simulator's noise has no CTF, so they have hardly any rings."""
    fields = {"filaments": 12, "segments_per_filament": 12, "length_spread": 0.0, "snr": 1.0}
    return simulate(HELIX, Experiment(box_px=BOX, pixel_angstrom=PIXEL, **fields))


@pytest.fixture(scope="module")
def icy(dry):
    return in_ice(dry)


def in_ice(dry):
    """With ice, whose rings are half as strong as the shot noise."""
    ice = np.random.default_rng(0).normal(0, 0.7, dry.images.shape)
    return replace(dry, images=dry.images + filtered(ice, transfer(dry)))


@pytest.fixture
def loaded(tmp_path):
    """`loaded(simulation, *edits, **optics)`. An edit changes the table's rows."""

    def load(simulation, *edits, **values):
        star = write_project(simulation, tmp_path, with_map=False).star
        blocks = starfile.read(star)
        for edit in edits:
            edit(blocks["particles"])
        starfile.write({**blocks, "optics": blocks["optics"].assign(**values)}, star)
        return load_particles(star)

    return load


def is_second(rows):
    return rows["rlnImageName"].str.contains("mic0001")


def failed_fit(rows):
    rows.loc[is_second(rows), DEFOCI] = [49000.0, 45000.0]


def times(factor, rows):
    rows[DEFOCI] *= factor


def written(particles, folder):
    """The file for RELION, with every segment posed, in the order of the simulation."""
    count = len(particles.segments)
    poses = Poses(np.arange(count), *np.zeros((3, count)), np.zeros((count, 2)), np.ones(count))
    write_particles(particles, poses, folder / "posed.star")
    blocks = starfile.read(folder / "posed.star")
    return blocks["optics"], blocks["particles"]


def true_defoci(simulation, folder, rows):
    names = starfile.read(folder / "particles.star")["particles"]["rlnImageName"].tolist()
    return simulation.segments.ctf.defocus_angstrom[[names.index(name) for name in rows["rlnImageName"]]]


def test_a_table_with_the_errors_of_sound_fits_is_left_alone(icy, loaded):
    errors = np.array([900, -900, 300, 0, -500, 600])[icy.micrograph]

    def roughen(rows):
        rows[DEFOCI] += errors[:, None]

    particles = loaded(icy, roughen)
    assert check_optics(particles, ALONE) is particles


@pytest.mark.parametrize("threads", [1, 3])
def test_a_failed_fit_is_named_and_replaced_by_the_defocus_of_the_rings(icy, loaded, tmp_path, threads):
    particles = loaded(icy, failed_fit)
    checked = check_optics(particles, Workers(threads))
    (found,), (_, rows) = checked.contradictions, written(checked, tmp_path)
    assert found.is_mended
    assert "mic0001" in found.note
    errors = rows[DEFOCI].mean(axis=1) - true_defoci(icy, tmp_path, rows)
    assert errors[is_second(rows)].abs().max() < 150
    assert errors[~is_second(rows)].abs().max() < 0.01
    assert rows["rlnDefocusU"].to_numpy() == pytest.approx(checked.segments.ctf.defocus_u_angstrom)
    assert (
        particles.table.numbers("rlnDefocusU").max()
        == particles.segments.ctf.defocus_u_angstrom.max()
        == 49000
    )


def test_a_micrograph_that_was_flipped_with_a_failed_fit_is_left_out(icy, loaded, tmp_path):
    checked = check_optics(loaded(icy, failed_fit, rlnCtfDataArePhaseFlipped=1), ALONE)
    (found,), (_, rows) = checked.contradictions, written(checked, tmp_path)
    assert found.is_mended
    assert "mic0001" in found.note
    assert len(rows) == len(checked.images) == (icy.micrograph != 1).sum()
    assert not is_second(rows).any()
    assert set(checked.segments.filament) == set(range(10))
    assert write_dropped(checked, {}, tmp_path / "lost.star") == {
        "failed CTF fit": (icy.micrograph == 1).sum()
    }


def test_so_is_one_whose_flipping_left_no_mark(loaded):
    # Defoci far apart let the equator show the flipping.
    fields = {"segments_per_filament": 16, "snr": 2.0, "defocus_angstrom": (1e4, 3.5e4)}
    icy = in_ice(simulate(TUBE, Experiment(box_px=BOX, pixel_angstrom=PIXEL, **fields)))
    signs = np.sign(transfer(icy))
    signs[icy.micrograph == 1] = np.sign(Ctf(49000.0, 45000.0).evaluate(X, Y))
    particles = loaded(replace(icy, images=filtered(icy.images, signs)), failed_fit)
    checked, straightener = checked_straightener(particles, ALONE, None, partial(Straightener, workers=ALONE))
    assert straightener.phase_flipped
    assert len(checked.dropped["failed CTF fit"]) == (icy.micrograph == 1).sum()


def test_flipping_that_is_found_after_the_search_puts_a_corrected_defocus_in_doubt(icy, loaded):
    mended = check_optics(loaded(icy, failed_fit), ALONE).contradictions
    assert [each.is_mended for each in flipped_after_all(mended)] == [False]
    assert flipped_after_all([]) == []


def test_micrographs_beyond_the_sample_are_checked_too(icy, loaded, monkeypatch):
    monkeypatch.setattr(optics_check, "SAMPLE_MICROGRAPHS", 2)
    (found,) = check_optics(loaded(icy, failed_fit), ALONE).contradictions
    assert "mic0001" in found.note


def test_if_the_sample_shows_no_rings_the_rest_is_not_read(dry, loaded, monkeypatch):
    noise = np.random.default_rng(0).normal(size=dry.images.shape).astype(np.float32)
    particles, read, stacks = loaded(replace(dry, images=noise)), Images.read, set()
    monkeypatch.setattr(optics_check, "SAMPLE_MICROGRAPHS", 2)
    monkeypatch.setattr(Images, "read", lambda self, at: stacks.update(self.stack[at]) or read(self, at))
    assert check_optics(particles, ALONE) is particles
    assert len(stacks) == 2


def test_a_wrong_voltage_is_replaced_but_could_be_a_wrong_pixel_size(icy, loaded, tmp_path):
    checked = check_optics(loaded(icy, rlnVoltage=200.0), ALONE)
    (found,), (groups, rows) = checked.contradictions, written(checked, tmp_path)
    assert "300 kV instead of 200, or a pixel size of 3.3" in found.note
    assert not found.is_mended
    assert set(checked.segments.ctf.voltage_kv) == set(groups["rlnVoltage"]) == {300}
    assert rows[DEFOCI].mean(axis=1).to_numpy() == pytest.approx(true_defoci(icy, tmp_path, rows))


def test_a_failed_fit_is_found_under_a_wrong_voltage(icy, loaded):
    checked = check_optics(loaded(icy, failed_fit, rlnVoltage=200.0), ALONE)
    assert [each.subject for each in checked.contradictions] == [
        "the stated voltage or pixel size",
        "the stated defocus",
    ]
    assert checked.segments.ctf.defocus_angstrom.max() < 23000


@pytest.mark.parametrize("ratio", [0.5, 0.9, 1.13, 2.0])
def test_a_wrong_pixel_size_is_measured_and_never_counts_as_mended(icy, loaded, ratio):
    """At 1.13 the rings are those of 200 kV, but the stacks' headers give the right pixel."""
    particles = loaded(icy, rlnImagePixelSize=ratio * PIXEL)
    checked = check_optics(particles, ALONE)
    found, ctf = checked.contradictions[0], checked.segments.ctf
    assert (found.subject, found.is_mended) == ("the stated pixel size", False)
    assert set(ctf.voltage_kv) == {300}
    assert ctf.defocus_angstrom == pytest.approx(ratio**2 * particles.segments.ctf.defocus_angstrom, rel=0.04)


def test_a_defocus_in_nanometres_is_mended(icy, loaded, tmp_path):
    checked = check_optics(loaded(icy, partial(times, 0.1)), ALONE)
    (found,), (_, rows) = checked.contradictions, written(checked, tmp_path)
    assert found.is_mended
    assert rows[DEFOCI].mean(axis=1).to_numpy() == pytest.approx(true_defoci(icy, tmp_path, rows))


def test_the_ctf_of_phase_flipped_images_is_questioned_and_not_changed(icy, loaded):
    particles = loaded(icy, rlnVoltage=200.0, rlnCtfDataArePhaseFlipped=1)
    checked = check_optics(particles, ALONE)
    assert [each.is_mended for each in checked.contradictions] == [False]
    assert checked.table is particles.table
    assert checked.segments is particles.segments


def test_one_micrograph_alone_cannot_tell_a_failed_fit_from_a_wrong_pixel_size(icy, loaded):
    def keep_second(rows):
        rows.drop(rows.index[~is_second(rows)], inplace=True)

    (found,) = check_optics(loaded(icy, failed_fit, keep_second), ALONE).contradictions
    assert not found.is_mended


RADIUS = np.hypot(X, Y)
FILTERS = {
    "sharp low-pass": lambda ctf: RADIUS < 1 / 10,
    "soft low-pass": lambda ctf: np.exp(-((15 * RADIUS) ** 4)),
    "band-pass": lambda ctf: (RADIUS > 1 / 20) & (RADIUS < 1 / 7),
    "strong ring": lambda ctf: 1 + 3 * np.exp(-(((RADIUS - 0.1) / 0.003) ** 2)),
    "premultiplied": lambda ctf: ctf,
    "deconvolved": lambda ctf: ctf / (ctf**2 + 0.01),
    "blank": lambda ctf: 0,
}


@pytest.mark.parametrize("name", FILTERS)
def test_filtered_images_raise_no_alarm(dry, icy, loaded, name):
    for simulation in (dry, icy):
        images = filtered(simulation.images, FILTERS[name](transfer(simulation)))
        particles = loaded(replace(simulation, images=images))
        assert check_optics(particles, ALONE) is particles


def test_images_with_no_ctf_or_marked_as_premultiplied_are_not_checked(icy, loaded):
    for particles in (
        loaded(icy, partial(times, 0)),
        loaded(icy, failed_fit, rlnCtfDataAreCtfPremultiplied=1),
    ):
        assert check_optics(particles, ALONE) is particles


def test_noise_passes_a_threshold_at_about_its_false_alarm_rate():
    rng = np.random.default_rng(0)
    spectrum = thon.Spectrum.of(rng.normal(size=(2, BOX, BOX)), PIXEL)
    noises = rng.normal(size=(600, len(spectrum.values)))
    best = np.array([replace(spectrum, values=each).scores(Ctf(1e4, 1e4)).max() for each in noises])
    assert 0.015 < np.mean(best > thon.score_threshold(0.05)) < 0.075
    assert best.max() < rings.SEEN


def spectrum_of(ctf, strength, rng, count=24):
    ice, shot = rng.normal(size=(2, count, BOX, BOX))
    return thon.Spectrum.of(shot + filtered(ice, strength * ctf.evaluate(X, Y)), PIXEL)


@pytest.mark.parametrize("phase_deg", [0.0, 70.0])
def test_the_rings_give_the_astigmatism(phase_deg):
    true = Ctf(16000.0, 14400.0, 35.0, phase_shift_deg=phase_deg)
    spectrum, start = spectrum_of(true, 0.7, np.random.default_rng(1)), thon.round_ctf(true, 1.0)
    shown = thon.TRIALS_ANGSTROM[spectrum.scores(start).max(axis=0).argmax()]
    fitted = thon.fit_astigmatism(spectrum, thon.round_ctf(start, shown))
    assert (fitted.defocus_u_angstrom, fitted.defocus_v_angstrom) == pytest.approx((16000, 14400), abs=150)
    assert fitted.astigmatism_deg == pytest.approx(35, abs=5)


@pytest.mark.parametrize(
    ("factor", "strength", "expected"), [(1.27, 0.28, 1.27), (1, 0.28, 1), (1.27, 0, None)]
)
def test_rings_too_faint_for_any_one_micrograph_add_up(factor, strength, expected):
    rng, sample = np.random.default_rng(2), []
    for stated in np.linspace(8000, 20000, 30):
        ctf = Ctf(stated, stated)
        sample.append(rings.Rings(stated, 0.0, spectrum_of(ctf.times(factor), strength, rng, 3).scores(ctf)))
    assert max(each.score for each in sample) < rings.SEEN
    assert rings.common_factor(sample) == (expected and pytest.approx(expected, rel=0.02))


def test_cryosparcs_records_get_the_corrected_ctf_too(icy, loaded):
    particles = loaded(icy)
    records = {name: np.zeros(len(particles.rows), "<f4") for name in ("ctf/accel_kv", "ctf/df_angle_rad")}
    ctf = replace(particles.segments.ctf, voltage_kv=200.0, astigmatism_deg=90.0)
    table = optics.with_ctf(replace(particles.table, cs_fields=records), particles.rows, ctf)
    assert table.cs_fields["ctf/accel_kv"] == pytest.approx(200)
    assert table.cs_fields["ctf/df_angle_rad"] == pytest.approx(np.pi / 2)
    assert not records["ctf/accel_kv"].any()


@pytest.fixture(scope="module")
def known():
    """Three micrographs of four filaments, with no ice."""
    fields = {"filaments_per_micrograph": 4, "segments_per_filament": 16, "defocus_angstrom": (1e4, 3e4)}
    return Known(HELIX, snr=1.0, **fields)


def misflipped(known, mistake):
    """The stated CTF of each strip, and the signs by which its spectrum then differs from the true one's."""
    for strip in known.sample.strips:
        is_second = known.simulation.micrograph[strip.segments[0]] == 1
        stated = strip.ctf.times({"flipping": 1, "voltage": 1.27, "fit": 2.5 if is_second else 1}[mistake])

        def signs(x, y, true=strip.ctf, stated=stated):
            return np.sign(true.evaluate(x, y) * (1 if mistake == "flipping" else stated.evaluate(x, y)))

        yield stated, signs


CAUSES = {"flipping": None, "voltage": "the stated voltage or pixel size", "fit": "the stated defocus"}


@pytest.mark.parametrize("mistake", CAUSES)
def test_the_equator_tells_phase_flipping_from_a_wrong_ctf(known, mistake):
    straightener, (ctfs, signs) = known.straightener, zip(*misflipped(known, mistake))
    blocks = [straightener._sampled[strip.filament].blocks for strip in known.sample.strips]
    blocks = [
        replace(
            each, spectra=each.spectra * sign(0.0, each.frequencies), ctf=ctf.evaluate(0.0, each.frequencies)
        )
        for each, ctf, sign in zip(blocks, ctfs, signs)
    ]
    found = other_cause(Equators(blocks, ctfs, straightener._templates[0]).gain, ctfs)
    assert (found and found.subject) == CAUSES[mistake]


@pytest.mark.thorough
@pytest.mark.parametrize("mistake", CAUSES)
def test_so_do_the_layer_lines(known, mistake):
    strips = []
    for strip, (ctf, signs) in zip(known.sample.strips, misflipped(known, mistake)):
        (height, length), pixel = strip.image.shape, strip.pixel_angstrom
        spectrum = fft.rfft2(strip.image) * signs(
            fft.rfftfreq(length, pixel), fft.fftfreq(height, pixel)[:, None]
        )
        strips.append(replace(strip, ctf=ctf, image=fft.irfft2(spectrum, (height, length))))
    sample = type(known.sample)(strips, ALONE, known.sample.noise)

    def gain(factors, chosen):
        return gain_from_flipping(
            sample.part(chosen), known.model, [known.tracks[at] for at in chosen], factors
        )

    found = other_cause(gain, [strip.ctf for strip in strips], LAYER_LINE_FACTORS)
    assert (found and found.subject) == CAUSES[mistake]
