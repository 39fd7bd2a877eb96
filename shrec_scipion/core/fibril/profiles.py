"""A strip as a run of profiles, each a projection of the cross-section at one angle."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Sequence

import numpy as np
from scipy import fft, interpolate, ndimage

from shrec_scipion.core.fibril.disc import reachable
from shrec_scipion.core.types import Strip

# A profile is the mean over this length. The fastest fibrils turn by ten degrees in it.
STEP_ANGSTROM = 12.0

# No finer detail is used to follow a fibril. It would be the first to be spoilt by a wrong defocus.
FINEST_ANGSTROM = 7.0

# A curve's bending needs three samples; a shorter strip is padded.
FEWEST_PROFILES = 3


@dataclass(frozen=True)
class Profiles:
    """The b profiles of one strip, transformed across the axis and scaled to unit noise.

    Attributes:
        spectra: (b, v) complex64.
        fill: (b,) the share of each profile's columns that the strip covers.
        along_angstrom: (b,) evenly spaced distances from the strip's column 0.
        across_per_angstrom: (v,) positive frequencies.
        transfer: (v,) the CTF over the noise.
        wobble_angstrom: (b,) how the path along which the strip was cut departs from an even bend.
    """

    spectra: np.ndarray
    fill: np.ndarray
    along_angstrom: np.ndarray
    across_per_angstrom: np.ndarray
    transfer: np.ndarray
    wobble_angstrom: np.ndarray

    @property
    def step_angstrom(self) -> float:
        return float(self.along_angstrom[1] - self.along_angstrom[0])

    @property
    def length_angstrom(self) -> float:
        return float(self.fill.sum()) * self.step_angstrom

    def within(self, radius_angstrom: float, largest_zero: float) -> Profiles:
        """Only the frequencies that the modes of a disc can show."""
        kept = reachable(self.across_per_angstrom, radius_angstrom, largest_zero)
        return replace(
            self,
            spectra=self.spectra[:, kept],
            across_per_angstrom=self.across_per_angstrom[kept],
            transfer=self.transfer[kept],
        )


def longest_within(lengths_angstrom: Sequence[float], total_angstrom: float, most: int) -> np.ndarray:
    """The indices of the longest few, longest first: enough to reach the total, and none empty."""
    lengths = np.asarray(lengths_angstrom)
    order = np.argsort(-lengths, kind="stable")[: min(most, np.count_nonzero(lengths))]
    return order[: np.searchsorted(np.cumsum(lengths[order]), total_angstrom) + 1]


def cut_profiles(strip: Strip) -> Profiles:
    """The strip's profiles."""
    height, length = strip.image.shape
    columns = max(1, round(STEP_ANGSTROM / strip.pixel_angstrom))
    count = max(FEWEST_PROFILES, -(-length // columns))
    padding = (0, count * columns - length)
    covered = np.pad(strip.covered, padding).reshape(count, columns).sum(axis=1)
    sums = np.pad(strip.image, ((0, 0), padding)).reshape(height, count, columns).sum(axis=2).T
    spectra = fft.rfft(fft.ifftshift(sums / np.maximum(covered, 1)[:, None], axes=1))
    across = fft.rfftfreq(height, strip.pixel_angstrom)
    # The mean of a segment depends on how it was normalised.
    kept = (across > 0) & (across < min(1 / FINEST_ANGSTROM, 0.45 / strip.pixel_angstrom))
    spectra, across, fill = spectra[:, kept], across[kept], (covered / columns).astype(np.float32)
    noise = _noise(spectra, fill)
    along = (np.arange(count) * columns + (columns - 1) / 2) * strip.pixel_angstrom
    transfer = (np.abs(strip.ctf.evaluate(0.0, across)) / noise).astype(np.float32)
    return Profiles(
        (spectra / noise).astype(np.complex64), fill, along, across, transfer, _wobble(strip, along)
    )


def _wobble(strip: Strip, along: np.ndarray) -> np.ndarray:
    """The strip's path, recovered from its direction at each segment, less the nearest parabola.

    The path was found with one mean profile, which draws it from side to side as a flat fibril turns.
    """
    known, first = np.unique(np.rint(strip.along_angstrom), return_index=True)
    if len(known) < 4:
        return np.zeros(len(along))
    slope = -np.unwrap(np.radians(strip.psi_deg[first]))
    spline = interpolate.CubicSpline(known, slope - slope.mean(), bc_type="natural")
    inside = np.clip(along, known[0], known[-1])
    path = np.cumsum(spline(inside) + spline(inside, 1) * (along - inside)) * (along[1] - along[0])
    return path - np.polynomial.Polynomial.fit(along, path, 2)(along)


def _noise(spectra: np.ndarray, fill: np.ndarray) -> np.ndarray:
    """(v,) the noise of a whole profile, from how neighbours differ: the signal hardly does."""
    weight = fill[1:] * fill[:-1]
    power = weight @ np.abs(np.diff(spectra, axis=0)) ** 2 / (2 * weight.sum() + 1e-9)
    return np.sqrt(ndimage.gaussian_filter1d(power, 2.0)) + 1e-9
