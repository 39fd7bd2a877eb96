"""A run checks the CTF before it judges the phase flipping."""

from dataclasses import replace

import numpy as np
import pytest
from conftest import TUBE
from scipy import fft

from shrec_scipion.core.simulate import Experiment, simulate
from shrec_scipion.core.workers import ALONE
from shrec_scipion.stages.run.entry import _straightener
from shrec_scipion.stages.run.options import Options
from shrec_scipion.stages.segments.load import load_particles
from shrec_scipion.stages.simulate import write_project


@pytest.fixture(scope="module")
def tubes():
    """Three micrographs with no ice, and so with next to no rings."""
    return simulate(TUBE, Experiment(snr=1.0, defocus_angstrom=(1e4, 4e4), filaments_per_micrograph=4))


def filtered(images, ctf, function=np.asarray):
    gain = function(ctf[:, None, None].evaluate(fft.rfftfreq(64, 4.0), fft.fftfreq(64, 4.0)[:, None]))
    return fft.irfft2(fft.rfft2(images) * gain).astype(np.float32)


def prepared(simulation, folder, factors=1.0, **changes):
    segments = replace(simulation.segments, ctf=simulation.segments.ctf.times(factors))
    particles = load_particles(
        write_project(replace(simulation, segments=segments), folder, with_map=False).star
    )
    return _straightener(replace(particles, **changes), Options(), None, 4.0, ALONE)


def test_the_run_uses_the_defocus_that_the_rings_show(tubes, tmp_path):
    ice = filtered(np.random.default_rng(0).normal(size=tubes.images.shape), tubes.segments.ctf)
    factors = np.where(
        tubes.micrograph == tubes.micrograph[tubes.segments.ctf.defocus_angstrom.argmin()], 3, 1
    )
    particles, straightener = prepared(replace(tubes, images=tubes.images + ice), tmp_path, factors)
    assert [each.is_mended for each in straightener.contradictions] == [True]
    for used in (particles.segments.ctf, straightener.segments.ctf):
        assert used.defocus_angstrom.min() == pytest.approx(
            tubes.segments.ctf.defocus_angstrom.min(), abs=300
        )
    assert not straightener.phase_flipped


@pytest.mark.parametrize("number", range(3))
def test_one_failed_fit_does_not_make_the_rest_phase_flipped(tubes, tmp_path, number):
    factors = np.where(tubes.micrograph == number, 70000 / tubes.segments.ctf.defocus_angstrom, 1)
    assert not prepared(tubes, tmp_path, factors)[1].phase_flipped


def test_segments_that_the_run_has_cut_are_never_taken_as_phase_flipped(tubes, tmp_path):
    flipped = replace(tubes, images=filtered(tubes.images, tubes.segments.ctf, np.sign))
    assert prepared(flipped, tmp_path / "given")[1].phase_flipped
    assert not prepared(flipped, tmp_path / "cut", extracted=tmp_path)[1].phase_flipped
