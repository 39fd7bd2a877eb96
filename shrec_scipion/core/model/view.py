"""A strip, filtered so that the log likelihood of any model image is a sum of products.

Images are held as (u, v): for each of u columns along the filament, the transform across it at v
frequencies V >= 0. With noise of power N and the CTF T, a model image m has the log likelihood

    <m, T d / N> - <m, T² m / N> / 2

over that of noise alone, where d is the strip. `View.matched` is T d / N, and `View.filtered` T² m / N.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Sequence

import numpy as np
from scipy import fft, ndimage

from shrec_scipion.core.filaments.ctf import NO_CTF, defocus_rate, displacement_angstrom
from shrec_scipion.core.geometry import unit_phasors
from shrec_scipion.core.model.track import KNOT_ANGSTROM, Track
from shrec_scipion.core.types import Strip
from shrec_scipion.core.workers import ALONE, Workers

# Room past a strip's end, so that the CTF does not wrap one end onto the other.
PADDING_ANGSTROM = 120.0
# Each box was normalised on its own, so at V = 0 periods longer than this carry no information.
NORMALISED_ANGSTROM = 150.0
# The noise is measured on NOISE_STRIPS strips, and floored at QUIETEST times its median power.
NOISE_STRIPS, QUIETEST = 24, 1e-3
# LINE_TAILS of a line's power lies far from its height. Disorder spreads the rest by BROADEST_LINE, in 1/Å.
LINE_TAILS, BROADEST_LINE = 0.02, 1 / 400
# Rows are interpolated linearly, after upsampling by this factor: a wave at Nyquist loses 5 %.
UPSAMPLING = 4
# Moves of less than this many pixels are not worth an interpolation.
NEGLIGIBLE_PX = 0.1
# A view is reused while a new track shears it by less than NEGLIGIBLE_SHEAR of the resolution, and changes
# the CTF's phase by less than NEGLIGIBLE_CTF_RAD.
NEGLIGIBLE_SHEAR, NEGLIGIBLE_CTF_RAD = 0.04, 0.3


@dataclass(frozen=True)
class Noise:
    """The noise's radial power spectral density, at evenly spaced frequencies in 1/Å."""

    frequencies: np.ndarray
    power: np.ndarray

    @staticmethod
    def of(strips: Sequence[Strip], workers: Workers = ALONE) -> Noise:
        """The strips' noise, from the median power in each Fourier ring, which layer lines hardly raise."""
        pixel, height = strips[0].pixel_angstrom, len(strips[0].image)
        step = 1 / (height * pixel)

        def ringed(strip: Strip) -> tuple[np.ndarray, np.ndarray]:
            window = ndimage.uniform_filter1d(strip.covered.astype(np.float32), 9, mode="constant") ** 2
            image = (strip.image - strip.image[:, strip.covered].mean(axis=1, keepdims=True)) * window
            # A strip that is shorter than it is wide is padded, or the first ring would be empty.
            length = fft.next_fast_len(max(len(window), height), real=True)
            ring = np.hypot(fft.fftfreq(height, pixel)[:, None], fft.rfftfreq(length, pixel)[1:]) / step
            ring = np.rint(ring).astype(np.int16).ravel()
            power = np.abs(fft.rfft2(image, (height, length))[:, 1:]).ravel() ** 2 / (
                height * (window @ window)
            )
            return power[np.argsort(ring, kind="stable")], np.cumsum(np.bincount(ring))

        rings = [np.split(*each) for each in workers.map(ringed, strips[:NOISE_STRIPS])]
        # The last ring is cut by Nyquist.
        medians = workers.map(
            lambda ring: np.median(np.concatenate([each[ring] for each in rings])),
            range(1, max(height // 2 - 1, 2)),
        )
        levels = np.array(medians) * pixel**2 / np.log(2)
        levels = np.maximum(levels, _leakage(levels))
        levels = np.maximum(levels, QUIETEST * np.median(levels[: len(levels) // 2 + 1]) + 1e-30)
        return Noise(
            step * (1 + np.arange(len(levels))), np.exp(ndimage.gaussian_filter1d(np.log(levels), 1.0))
        )

    def at(self, frequency: np.ndarray) -> np.ndarray:
        """The noise power at these frequencies, in 1/Å, of any shape."""
        # The frequencies are evenly spaced, which makes this several times as fast as `np.interp`.
        place = np.clip(
            np.asarray(frequency, np.float32) / np.float32(self.frequencies[0]) - 1, 0, len(self.power) - 1
        )
        below, power = place.astype(np.intp), np.append(self.power, 0).astype(np.float32)
        return power.take(below) + np.diff(power).take(below) * (place - np.floor(place))


def _leakage(levels: np.ndarray) -> np.ndarray:
    """(rings,) the power that a strip's hard edges spread into each ring from all the others.

    Where a filter has emptied the spectrum this is all that is left. It lies along the axes, so a ring's
    median misses it, and whitening would raise it into false layer lines. Unfiltered noise is far above it.
    """
    rings = np.arange(1.0, len(levels) + 1)
    apart = np.abs(rings[:, None] - rings) + np.diag(np.full(len(rings), np.inf))
    # The envelope of sinc², from each ring's two sides.
    return (apart**-2 + (rings[:, None] + rings) ** -2) @ levels / (2 * np.pi**2)


def unbent_columns(image: np.ndarray, axis_px: np.ndarray, count: int) -> np.ndarray:
    """(count, length) the lowest frequencies of each column of a (height, length) image, about its axis.

    The axis lies (length,) `axis_px` past the middle row.
    """
    height, length = image.shape
    rows, slopes = np.arange(height, dtype=np.float32) - height // 2, np.gradient(axis_px).astype(np.float32)
    # Where the axis slopes, its normal slopes too. Fine layer lines would blur unless that shear is undone.
    if rows.std() * np.sqrt(np.mean(slopes**2)) > NEGLIGIBLE_PX:
        padded = fft.next_fast_len(length + 1, real=True)
        fine = fft.irfft(fft.rfft(image, padded, norm="forward"), UPSAMPLING * padded, norm="forward")
        shear = (rows[:, None] - axis_px.astype(np.float32)) * slopes
        place = UPSAMPLING * np.clip(np.arange(length, dtype=np.float32) - shear, 0, length - 1)
        floor = np.floor(place)
        below = floor.astype(np.intp) + np.arange(height)[:, None] * fine.shape[1]
        image = fine.take(below)
        image += (fine.ravel()[1:].take(below) - image) * (place - floor)
    columns = fft.rfft(fft.ifftshift(image, axes=0), axis=0)[:count]
    if axis_px.any():
        columns *= unit_phasors(
            np.outer(np.float32(2 * np.pi * fft.rfftfreq(height)[:count]), np.float32(axis_px))
        )
    return columns


def mean_defocus(track: Track | None) -> float:
    return 0.0 if track is None or track.defocus_angstrom is None else float(track.defocus_angstrom.mean())


class View:
    """One strip up to a resolution, made straight along a track's axis if one is given.

    If the strip is not phase-flipped, the defocus may vary along and through the filament. A model image then
    has two halves along v: the part multiplied by the CTF, sin(chi), and the part multiplied by its
    derivative, cos(chi).

    Attributes:
        along_angstrom, covered: (u,) the columns' places, and whether each holds data.
        across: (v,) the `frequency_count` frequencies V, repeated if a model image has two halves.
        matched: (u, v) the matched-filtered strip, T d / N.
        axis_angstrom: (u,) the offset of the axis that was taken out.
        defocus_angstrom: what was added to the strip's defocus.
        depth: 1 if the near wall of the model is the one that is less underfocused, -1 if the far one is,
            and 0 for a plain projection.
        along_frequency, spectrum: the (z, 1) frequencies along the strip, and its (z, v) whitened transform.
    """

    def __init__(
        self,
        strip: Strip,
        noise: Noise,
        resolution_angstrom: float,
        track: Track | None = None,
        depth: int = 0,
        number: int = 0,
    ) -> None:
        """The transforms are computed on first use.

        Args:
            resolution_angstrom: the finest spacing that is kept.
            track: gives the axis to straighten along, and the mean defocus. None keeps the strip's own.
            number: the strip's index in its sample, which decides the batch that it is summed in.
        """
        self.strip, self.noise, self.resolution_angstrom, self._track = (
            strip,
            noise,
            resolution_angstrom,
            track,
        )
        self.depth, self.number, self.defocus_angstrom = depth, number, mean_defocus(track)
        pixel, (height, length) = strip.pixel_angstrom, strip.image.shape
        # Columns are downsampled by `kept` / 8, a ratio that gives all strips the same step.
        kept = min(8, int(16 * pixel / resolution_angstrom) + 1)
        padding = (
            PADDING_ANGSTROM if strip.is_flipped else displacement_angstrom(strip.ctf, resolution_angstrom)
        )
        self._padded, size = fft.next_fast_len(int(length + padding / pixel) // 8 + 1) * np.array([8, kept])
        self.step_angstrom = 8 * pixel / kept
        self.along_angstrom = np.arange(0, (length - 0.5) * pixel, self.step_angstrom)
        self.covered = strip.covered[np.rint(self.along_angstrom / pixel).astype(int).clip(max=length - 1)]
        self.axis_angstrom = (
            0 * self.along_angstrom if track is None else track.at(track.across_angstrom, self.along_angstrom)
        )
        across = fft.rfftfreq(height, pixel)
        self._across = across[across < min(1 / resolution_angstrom, 0.499 / pixel)]
        self.across, self.frequency_count = np.tile(self._across, 2 - strip.is_flipped), len(self._across)
        self._rows = np.rint(fft.fftfreq(size, 1 / size)).astype(int)
        self.along_frequency = (self._rows / (self._padded * pixel))[:, None]

    @cached_property
    def spectrum(self) -> np.ndarray:
        image, pixel, track = self.strip.image, self.strip.pixel_angstrom, self._track
        along = np.arange(image.shape[1]) * pixel
        axis = 0 * along if track is None else track.at(track.across_angstrom, along)
        columns = unbent_columns(image, axis / pixel, self.frequency_count)
        spectrum = fft.fft(columns.T, self._padded, axis=0)[self._rows]
        return spectrum * (self._filters[0] * np.float32(pixel * len(self._rows) / self._padded))

    @cached_property
    def matched(self) -> np.ndarray:
        return self._along(self._transfer * self.spectrum[:, None])

    @cached_property
    def filtered_ones(self) -> np.ndarray:
        """`filtered` of an image that is 1 at every V in every covered column. It models the background."""
        ones = fft.fft(self.covered.astype(np.complex64), len(self._transfer))
        return self._along(self._transfer * (self._transfer[:, :1] * ones[:, None, None]))

    @property
    def _transfer(self) -> np.ndarray:
        return self._filters[1]

    @cached_property
    def _filters(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """(z, v) 1 / √N, (z, halves, v) T / √N, and (z, v) T² / N averaged over the width of a line."""
        strip, along, across = (
            self.strip,
            self.along_frequency.astype(np.float32),
            self._across.astype(np.float32),
        )
        squared, limit = along**2 + across**2, self.resolution_angstrom**-2
        # Each V > 0 counts twice, since -V is not stored.
        measure = np.where(across > 0, np.float32(2), np.abs(along) * NORMALISED_ANGSTROM > 1)
        measure *= np.float32(self.step_angstrom / (len(strip.image) * strip.pixel_angstrom))
        whitener, phase = (
            np.sqrt(measure / self.noise.at(np.sqrt(squared))),
            strip.ctf.phase_rad(along, across),
        )
        if strip.is_flipped:
            halves = [np.ones_like(phase) if strip.ctf.state == NO_CTF else np.abs(np.sin(phase))]
        else:
            phase += np.float32(self.defocus_angstrom * defocus_rate(strip.ctf)) * squared
            halves = [np.sin(phase), np.cos(phase)]
        transfer, inside = np.stack(halves, axis=1) * whitener[:, None], squared <= limit
        # A finite strip broadens its lines, so a line just beyond the resolution limit still contributes.
        reached = np.maximum(np.abs(along) - BROADEST_LINE, 0) ** 2 + across**2 <= limit
        power = ndimage.uniform_filter1d(
            (transfer * reached[:, None]).reshape(len(along), -1) ** 2, 3, axis=0, mode="wrap"
        )
        return (
            whitener * inside,
            transfer * inside[:, None],
            np.maximum(power, LINE_TAILS * power.mean(axis=0)),
        )

    def suits(self, track: Track | None) -> bool:
        """Whether this view can be reused for the track, with only a sideways shift of each column."""
        axis = 0.0 if track is None else track.at(track.across_angstrom, self.along_angstrom)
        slope = np.diff(axis - self.axis_angstrom) / self.step_angstrom
        turn = abs(mean_defocus(track) - self.defocus_angstrom) * defocus_rate(self.strip.ctf)
        # The root-mean-square row lies about a fifth of the strip's width from the axis.
        return bool(
            np.sqrt(np.mean(slope**2)) / self.across[1] / 5 < NEGLIGIBLE_SHEAR * self.resolution_angstrom
            and turn < NEGLIGIBLE_CTF_RAD * self.resolution_angstrom**2
        )

    def filtered(self, image: np.ndarray) -> np.ndarray:
        """T² m / N for a (u, v) model image that is zero where the strip is not covered."""
        return self._along(self._transfer * self._through_ctf(image)[:, None])

    def unmatched(self, image: np.ndarray) -> np.ndarray:
        """`matched` less `filtered`, with one transform fewer."""
        return self._along(self._transfer * (self.spectrum - self._through_ctf(image))[:, None])

    def whitened(self, image: np.ndarray | None = None) -> np.ndarray:
        """(u, v) the strip less a model image, whitened so that the noise in each value has variance 2."""
        spectrum = self.spectrum if image is None else self.spectrum - self._through_ctf(image)
        return self._along(spectrum)

    def transfer_at(self, frequencies: np.ndarray, with_side_bands: bool = False) -> np.ndarray:
        """(l, v) √(T² / N), for lines at these (l,) frequencies along the strip, in 1/Å.

        A track that changes from knot to knot gives each line side bands. They pass the CTF even if the line
        itself lies at a zero.
        """
        rows = np.rint(frequencies * self._padded * self.strip.pixel_angstrom).astype(int)
        power = self._side_band_power if with_side_bands else self._filters[2]
        return np.sqrt((power.take(rows, 0, mode="wrap") + power.take(-rows, 0, mode="wrap")) / 2)

    @cached_property
    def _side_band_power(self) -> np.ndarray:
        power, reach = self._filters[2], int(self._padded * self.strip.pixel_angstrom / KNOT_ANGSTROM / 2)
        return np.maximum(power, ndimage.uniform_filter1d(power, 2 * reach + 1, axis=0, mode="wrap"))

    def transforms(self, image: np.ndarray) -> np.ndarray:
        """(z, halves, v) what each half of a (u, v) model image adds to `spectrum`."""
        return fft.fft(image, len(self._transfer), axis=0).reshape(self._transfer.shape) * self._transfer

    def _through_ctf(self, image: np.ndarray) -> np.ndarray:
        halves = self.transforms(image)
        return halves[:, 0] if self.strip.is_flipped else halves[:, 0] + halves[:, 1]

    def _along(self, spectrum: np.ndarray) -> np.ndarray:
        return fft.ifft(spectrum.reshape(len(spectrum), -1), axis=0)[: len(self.covered)]
