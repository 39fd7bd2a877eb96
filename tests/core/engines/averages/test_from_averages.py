"""Symmetry from simulated class averages."""

import numpy as np
import pytest
from scipy import fft

from shrec_scipion.core.engines.averages.engine import symmetry_from_averages
from shrec_scipion.core.engines.averages.upright import stand_upright
from shrec_scipion.core.geometry import euler_matrix
from shrec_scipion.core.simulate import amyloid_fibril, discrete_helix, featureless_tube, same_symmetry
from shrec_scipion.core.simulate.imaging import bead_spectrum
from shrec_scipion.core.types import Symmetry
from shrec_scipion.core.verdict.cause import Cause

PIXEL = 3.0


def average(helix, psi_deg, tilt_deg=90.0, seed=0, box=112, pixel=PIXEL, noise=0.3, cut_off_angstrom=0.0):
    """One view, off centre, with a dark halo, noise and a round mask, as a 2D classification leaves it."""
    rng, symmetry = np.random.default_rng(seed), helix.symmetry
    ring = np.arange(
        -int(0.7 * box * pixel / symmetry.rise_angstrom), 0.7 * box * pixel / symmetry.rise_angstrom
    )[:, None]
    x, y, z = np.moveaxis(helix.rings(len(ring), rng), -1, 0)
    plane = (x + 1j * y) * np.exp(1j * np.radians(symmetry.twist_deg) * ring)
    beads = np.stack([plane.real, plane.imag, z + symmetry.rise_angstrom * ring], axis=-1).reshape(-1, 3)
    seen = beads @ euler_matrix(rng.uniform(0, 360), tilt_deg, psi_deg)[:2].T + box * pixel / 2 + (7, -4)
    seen = seen[((seen >= 0) & (seen < box * pixel)).all(axis=1)]
    frequency = np.hypot(fft.fftfreq(box, pixel)[:, None], fft.rfftfreq(box, pixel))
    image = fft.irfft2(
        bead_spectrum(seen, (box, box), pixel, 60.0) * np.minimum(0.3 + (25 * frequency) ** 2, 1)
    )
    image = (image - image.mean()) / image.std() + rng.normal(0, noise, image.shape)
    image = fft.irfft2(fft.rfft2(image) * np.where(frequency * cut_off_angstrom < 1, 1, 0.05))
    radius = np.hypot(*(np.indices(image.shape) - box // 2))
    return (image * np.clip((0.48 * box - radius) / 4, 0, 1)).astype(np.float32)


@pytest.mark.parametrize(("psi_deg", "contrast"), [(0, 1), (33, 1), (90, -1), (151, 1)])
def test_the_filament_is_stood_upright_from_any_angle(psi_deg, contrast):
    helix = discrete_helix(Symmetry(5.0, 55.6), 20, 55, seed=1)
    view = stand_upright(contrast * average(helix, psi_deg), 1)
    assert view.radius_px * PIXEL == pytest.approx(55, rel=0.15)
    mass = [np.maximum(half.mean(axis=0), 0) for half in np.array_split(view.image, 2)]
    centres = [np.average(np.arange(len(row)), weights=row) for row in mass]
    # A line close to the equator sways the true centroid by about a pixel.
    assert centres == pytest.approx([view.image.shape[1] // 2] * 2, abs=2.0)


@pytest.mark.parametrize(
    ("true", "views"),
    [
        (Symmetry(5.0, -55.6), [(20, 90)]),
        (Symmetry(19.0, 41.0, 3), [(115, 96)]),
        (Symmetry(8.3, 101.0), [(5, 87), (70, 93)]),
    ],
)
def test_the_truth_is_among_the_first_three_and_never_confident(true, views):
    helix = discrete_helix(true, 20, 52, seed=2)
    images = [average(helix, psi, tilt, seed) for seed, (psi, tilt) in enumerate(views)]
    finding = symmetry_from_averages(np.array([np.zeros_like(images[0]), *images]), PIXEL)
    assert finding.judgement.verdict == "ambiguous"
    assert any(same_symmetry(entry.symmetry, true, 0.015, 0.7) for entry in finding.candidates[:3])
    assert all(entry.symmetry.twist_deg > 0 for entry in finding.candidates)
    assert set(finding.plots["view_number"]) == set(range(2, len(views) + 2))


def test_a_given_cn_narrows_the_search():
    image = average(discrete_helix(Symmetry(5.0, 55.6), 15, 40, seed=2), 40, box=80)
    finding = symmetry_from_averages(image[None], PIXEL, cn=2)
    assert {entry.symmetry.cn for entry in finding.candidates} == {2}


@pytest.mark.parametrize(("pixel", "assumed"), [(2.0, False), (3.0, True)])
def test_a_fibril_has_a_measured_rise_only_with_its_line(pixel, assumed):
    fibril = amyloid_fibril(Symmetry(4.85, -2.2, 2), 42, seed=3)
    image = average(fibril, 25, box=int(480 / pixel), pixel=pixel, cut_off_angstrom=8.0 * assumed)
    finding = symmetry_from_averages(image[None], pixel)
    assert finding.judgement.verdict == "ambiguous"
    assert {entry.rise_assumed for entry in finding.candidates} == {assumed}
    assert finding.candidates[0].symmetry.cn == 2
    assert finding.candidates[0].symmetry.rise_angstrom == pytest.approx(4.75 if assumed else 4.85, abs=0.03)
    assert finding.measurements["crossover_angstrom"] == pytest.approx(180 * 4.85 / 2.2, rel=0.1)


@pytest.mark.parametrize("cut_off_angstrom", [0.0, 9.0])
def test_a_tube_with_no_lattice_gives_none_even_where_its_noise_is_cut_off(cut_off_angstrom):
    image = average(featureless_tube(25, 55), 60, cut_off_angstrom=cut_off_angstrom)
    assert symmetry_from_averages(image[None], PIXEL).judgement.verdict == "none"


@pytest.mark.parametrize("seed", range(3))
def test_noise_gives_none(seed):
    images = np.random.default_rng(seed).normal(size=(2, 64, 80))
    assert symmetry_from_averages(images, PIXEL).judgement.verdict == "none"
