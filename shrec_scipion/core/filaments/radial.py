"""The density against radius, from the equator of the transform, and the diameter that follows."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Sequence

import numpy as np
from scipy import fft, ndimage, optimize, special

from shrec_scipion.core.types import Strip

# Finer detail in the equator says little about where the mass lies.
RESOLUTION_ANGSTROM = 12.0
# As shares of the plateau: density that is surely the filament, and where its outer slope ends.
SOLID_LEVEL, EDGE_LEVEL = 0.3, 0.08
# Mass beyond a gap this wide is a neighbour, or the rim of the box.
WIDEST_GAP_ANGSTROM = 30.0
# The weight of roughness against misfit, as a share of the largest singular value.
SMOOTHING = 0.02
# Radii are not needed if the misfit without them is within this factor of noise, plus this share of power.
NOISE_ALLOWANCE, NEGLIGIBLE_MISFIT = 2.0, 0.002
OUTER_SLOPE = 1.15


@dataclass(frozen=True)
class RadialDensity:
    """Density at evenly spaced radii, from 0 to 1 on its plateau. `misfit` is the unexplained share."""

    radii_angstrom: np.ndarray
    density: np.ndarray
    misfit: float

    @property
    def implausibility(self) -> float:
        """Under the wrong contrast, a filament fits badly, or as a hole in a mass that fills the box."""
        return self.misfit + float(self.density[-len(self.density) // 8 :].mean())

    @property
    def radius_angstrom(self) -> float:
        """The outer radius."""
        dense = self.radii_angstrom[self.density >= SOLID_LEVEL]
        if len(dense) == 0:
            return float(self.radii_angstrom[-1])
        # Noise is amplified near the axis, so start from the radius that holds the most mass.
        mass = self.density * np.sqrt(self.radii_angstrom)
        outer = dense[dense >= min(dense[-1], self.radii_angstrom[mass.argmax()])]
        last = np.r_[np.flatnonzero(np.diff(outer) > WIDEST_GAP_ANGSTROM), len(outer) - 1][0]
        empty = self.radii_angstrom[(self.radii_angstrom > outer[last]) & (self.density < EDGE_LEVEL)]
        return float(empty[0] if len(empty) else self.radii_angstrom[-1])


def radial_density(
    equator: np.ndarray, weight: np.ndarray, frequencies: np.ndarray, largest_radius_angstrom: float
) -> RadialDensity:
    """The non-negative density whose transform is the real, CTF-corrected `equator`.

    `weight` is the inverse variance at each of `frequencies`, in 1/Å. The background's level is unknown, so
    frequency 0 is ignored.
    """
    used = (frequencies > 0) & (frequencies < 1 / RESOLUTION_ANGSTROM)
    step = RESOLUTION_ANGSTROM / 4
    radii = np.arange(step / 2, max(largest_radius_angstrom, 3 * step), step)
    root = np.sqrt(weight[used])
    design = special.j0(2 * np.pi * np.outer(frequencies[used], radii)) * radii * root[:, None]
    data = equator[used] * root
    if not data.any():
        return RadialDensity(radii, np.zeros(len(radii)), 1.0)
    roughness = np.diff(np.eye(len(radii)), axis=0) * np.sqrt(radii[1:] / radii[-1])[:, None]
    roughness *= SMOOTHING * np.linalg.norm(design, 2)

    def fit(count: int) -> tuple[np.ndarray, float]:
        """With mass at the first `count` radii alone."""
        both = np.r_[design, roughness][:, :count]
        inner = optimize.nnls(both, np.r_[data, np.zeros(len(roughness))], maxiter=30 * len(radii))[0]
        misfit = ((design[:, :count] @ inner - data) ** 2).sum() / (data**2).sum()
        return np.r_[inner, np.zeros(len(radii) - count)], float(misfit)

    # Far radii soak up noise, so only those that the fit needs are allowed, and a little more.
    allowed = NOISE_ALLOWANCE * max(fit(len(radii))[1], len(data) / (data**2).sum()) + NEGLIGIBLE_MISFIT
    too_few, enough = 1, len(radii)
    while enough - too_few > 1:
        middle = (too_few + enough) // 2
        too_few, enough = (too_few, middle) if fit(middle)[1] <= allowed else (middle, enough)
    density, misfit = fit(min(len(radii), int(enough * OUTER_SLOPE) + 3))
    smooth = ndimage.gaussian_filter1d(density, 1.0)
    plateau = (smooth**2 * radii).sum() / max((smooth * radii).sum(), 1e-30)
    return RadialDensity(radii, np.clip(density / max(plateau, 1e-30), 0, 1), misfit)


def density_of_strips(strips: Sequence[Strip]) -> RadialDensity:
    """The radial density of strips that show one kind of filament."""
    height, pixel = len(strips[0].image), strips[0].pixel_angstrom
    frequencies = fft.rfftfreq(height, pixel)
    total, weight, noise = np.zeros(len(frequencies)), np.full(len(frequencies), 1e-9), 1e-12
    for strip in strips:
        transfer = np.abs(strip.ctf.evaluate(0.0, frequencies))
        spectrum = fft.rfft(fft.ifftshift(strip.image.sum(axis=1)))
        total += transfer * spectrum.real
        weight += transfer**2 * strip.covered.sum()
        # A centred profile has no imaginary part but noise.
        noise += np.mean(spectrum.imag**2) / strip.covered.sum() / len(strips)
    return radial_density(total / weight, weight / noise, frequencies, 0.48 * height * pixel)
