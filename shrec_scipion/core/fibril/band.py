"""The part of a strip's transform that lies about the 4.8 Å line, as slowly varying complex profiles."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import fft, ndimage

from shrec_scipion.core.fibril.course import Course
from shrec_scipion.core.fibril.disc import reachable
from shrec_scipion.core.fibril.profiles import Profiles
from shrec_scipion.core.filaments.ctf import Ctf
from shrec_scipion.core.geometry import unit_phasors
from shrec_scipion.core.reconstruct.views import unbend
from shrec_scipion.core.types import Strip

# The limit of the modes that describe the rungs: about 280 of them.
RUNG_ZERO = 35.0


@dataclass(frozen=True)
class Band:
    """One strip's band, turned the right way round, at the same b places as its profiles.

    The carrier, exp(-2 pi i sense along / spacing), has been taken out, and the noise is 1.

    Attributes:
        spectra: (b, v) complex64, at both signs of `across_per_angstrom`.
        weighted: (b, v) the same, times the CTF and over the noise once more. The CTF swings from zero to
            one within the band, so it is applied before the lines are told apart.
        weight: (b,) 0 in gaps and where the filament does not fit.
        angle_rad: (b,) the section's true angle.
        gain: (v,) the filament's contrast over the noise.
        mean_power: (v,) the mean square, over the band, of the CTF times `gain`.
    """

    spectra: np.ndarray
    weighted: np.ndarray
    weight: np.ndarray
    along_angstrom: np.ndarray
    angle_rad: np.ndarray
    across_per_angstrom: np.ndarray
    gain: np.ndarray
    mean_power: np.ndarray
    ctf: Ctf
    sense: int
    rate: float
    spacing_angstrom: float

    @property
    def step_angstrom(self) -> float:
        return float(self.along_angstrom[1] - self.along_angstrom[0])


def per_column(strip: Strip, along_angstrom: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Values at evenly spaced places, carried to each column of the strip and straight on past the ends."""
    step = along_angstrom[1] - along_angstrom[0]
    places = np.r_[along_angstrom[0] - step, along_angstrom, along_angstrom[-1] + step]
    values = np.r_[2 * values[0] - values[1], values, 2 * values[-1] - values[-2]]
    return np.interp(np.arange(strip.image.shape[1]) * strip.pixel_angstrom, places, values)


def cut_band(
    strip: Strip, profiles: Profiles, course: Course, spacing: float, radius_angstrom: float
) -> Band:
    """The band about 1 / `spacing`, on the axis that the course gives."""
    pixel, along = strip.pixel_angstrom, profiles.along_angstrom
    image = unbend(strip.image, per_column(strip, along, course.shift_angstrom) / pixel)
    count, columns = fft.next_fast_len(len(along) + 4), round(profiles.step_angstrom / pixel)
    length = count * columns * pixel
    centre = round(length / spacing)
    bins = centre + np.rint(fft.fftfreq(count, 1 / count)).astype(int)
    inside = bins < count * columns / 2
    across = fft.fftfreq(len(image), pixel)
    kept = reachable(across, radius_angstrom, RUNG_ZERO)
    rows = fft.rfft(image, count * columns)[:, bins * inside] * inside
    # The positive frequencies hold exp(+2 pi i along / spacing), as a reversed strip does. Its view runs
    # the other way across. For the other sense the conjugate is wanted.
    rows = fft.ifftshift(rows, axes=0)
    band = fft.fft(rows.conj(), axis=0) if course.sense > 0 else fft.ifft(rows, axis=0, norm="forward")
    band, across = band[kept].T, across[kept]
    transfer = np.abs(strip.ctf.evaluate(-bins[:, None] / length, across))
    # Profiles lie mid-way along their columns, and the carrier lies between two bins.
    offsets = -course.sense * 2 * np.pi * (bins - centre) / length
    leftover = unit_phasors(-course.sense * 2 * np.pi * (centre / length - 1 / spacing) * along)[:, None]
    waves = unit_phasors(np.outer(along, offsets)) * leftover
    spectra, weighted = waves @ band, waves @ (band * transfer)
    weight = (profiles.fill * course.fits).astype(np.float32)
    power = (profiles.fill @ np.abs(spectra) ** 2) / (profiles.fill.sum() * inside.mean())
    noise = np.sqrt(ndimage.gaussian_filter1d(power, 3.0, mode="wrap")) + 1e-9
    # The sum over bins gave one column's value times the number of columns.
    gain = (course.contrast * count * columns / noise).astype(np.float32)
    return Band(
        (spectra / noise).astype(np.complex64),
        (weighted * gain / noise).astype(np.complex64),
        weight,
        along,
        course.true_angle_rad,
        across,
        gain,
        (transfer[inside] ** 2).mean(axis=0) * gain**2,
        strip.ctf,
        course.sense,
        float(course.sense * np.polyfit(along, course.angle_rad, 1)[0]),
        spacing,
    )
