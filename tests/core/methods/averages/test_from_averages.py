"""Symmetry from simulated class averages."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import fft, ndimage

from shrec_scipion.core.geometry import euler_matrix
from shrec_scipion.core.methods.averages.engine import symmetry_from_averages
from shrec_scipion.core.methods.averages.upright import stand_upright
from shrec_scipion.core.simulate import amyloid_fibril, discrete_helix, featureless_tube, same_symmetry
from shrec_scipion.core.simulate.imaging import bead_spectrum
from shrec_scipion.core.types import Symmetry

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
        pytest.param(Symmetry(19.0, 41.0, 3), [(115, 96)], marks=pytest.mark.thorough),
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


def fibril_stack(seed, crossover_angstrom, fold, count=4, box=104, pixel=6.0):
    """Averages of a flat fibril. Each mixes twists and bends, which blurs its ends."""
    rng = np.random.default_rng(seed)
    chain = np.cumsum(6 * np.exp(1j * np.cumsum(rng.normal(0, 0.55, 70))))
    chain -= chain.mean()
    if fold == 2:
        chain += 5 - chain[np.argmin(chain.real)]
        chain = np.r_[chain, -chain]
    chain *= 80 / np.abs(chain).max()
    z = np.arange(-0.6 * box * pixel, 0.6 * box * pixel, pixel / 2)[:, None]
    frequency = np.hypot(fft.fftfreq(box, pixel)[:, None], fft.fftfreq(box, pixel))
    transfer = np.minimum(0.12 + (45 * frequency) ** 2, 1) * np.exp(-((14 * frequency) ** 2))
    mask = np.clip((0.49 * box - np.hypot(*(np.indices((box, box)) - box // 2))) / 3, 0, 1)
    images = []
    for _ in range(count):
        view, psi, counts = rng.uniform(0, np.pi), rng.normal(0, 0.1) + np.pi * rng.integers(2), 0
        for _ in range(6):
            turn = view + rng.normal(0, 0.06) + np.pi * z / (crossover_angstrom * rng.normal(1, 0.06))
            x = (chain * np.exp(1j * turn)).real + rng.normal(0, 6) * (z / 300) ** 2
            seen = (z + 1j * x).ravel() * np.exp(1j * psi) / pixel + box // 2 * (1 + 1j)
            counts += np.histogram2d(seen.imag, seen.real, 3 * box, [[-0.5, box - 0.5]] * 2)[0]
        image = fft.ifft2(fft.fft2(counts.reshape(box, 3, box, 3).sum(axis=(1, 3))) * transfer).real
        images.append((image / image.std() + rng.normal(0, 0.15, image.shape)) * mask)
    return np.array(images)


@pytest.mark.parametrize(("seed", "crossover", "fold"), [(10, 700, 2), (11, 950, 2), (12, 520, 1)])
def test_a_crossover_is_found_from_averages_that_show_less_than_two(seed, crossover, fold):
    finding = symmetry_from_averages(fibril_stack(seed, crossover, fold), 6.0)
    assert finding.measurements["crossover_angstrom"] == pytest.approx(crossover, rel=0.15)
    assert finding.measurements["images_used"] == 4
    assert finding.candidates[0].symmetry.cn == fold
    assert all(entry.rise_assumed for entry in finding.candidates)


def test_a_ribbon_that_does_not_twist_has_no_crossover():
    finding = symmetry_from_averages(fibril_stack(13, np.inf, 2, count=2), 6.0)
    assert (finding.judgement.verdict, finding.candidates) == ("none", [])


def test_a_sheath_that_nearly_repeats_in_two_rises_is_not_given_twice_the_rise():
    """Its orders +6 and -6 share a height. Its outer domain is lost in the halo, and its ends are blurred."""
    true = Symmetry(23.0, 29.3, 6)
    wall, outer = discrete_helix(true, 40, 75, seed=4), discrete_helix(true, 92, 104, seed=5)
    sheath = replace(wall, beads=np.r_[wall.beads, outer.beads[::2]])
    image = average(sheath, 24, seed=4, box=128, pixel=3.5, noise=0.15)
    far = (np.hypot(*(np.indices(image.shape) - 64)) / 64) ** 2
    finding = symmetry_from_averages(
        (image * (1 - far) + far * ndimage.gaussian_filter(image, 1.5))[None], 3.5
    )
    assert same_symmetry(finding.candidates[0].symmetry, true, 0.015, 0.7)
    assert finding.measurements["diameter_angstrom"] > 185


@pytest.mark.thorough
def test_every_average_of_a_stack_adds_to_the_evidence():
    true = Symmetry(19.0, 41.0, 3)
    helix = discrete_helix(true, 20, 45, seed=2)
    images = np.array([average(helix, 30 * seed, 88 + seed, seed, box=72, pixel=4.5) for seed in range(6)])
    three, six = (symmetry_from_averages(stack, 4.5) for stack in (images[:3], images))
    assert six.measurements["images_used"] == 6
    assert same_symmetry(six.candidates[0].symmetry, true, 0.015, 0.7)
    assert six.candidates[0].evidence > 1.6 * three.candidates[0].evidence


@pytest.mark.parametrize("cut_off_angstrom", [0.0, 9.0])
def test_a_tube_with_no_lattice_gives_none_even_where_its_noise_is_cut_off(cut_off_angstrom):
    image = average(featureless_tube(25, 55), 60, cut_off_angstrom=cut_off_angstrom)
    assert symmetry_from_averages(image[None], PIXEL).judgement.verdict == "none"


@pytest.mark.parametrize("seed", range(3))
def test_noise_gives_none(seed):
    images = np.random.default_rng(seed).normal(size=(2, 64, 80))
    assert symmetry_from_averages(images, PIXEL).judgement.verdict == "none"
