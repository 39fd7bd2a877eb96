"""How one strip sees the layer lines.

At tilt 90 + w, the transform across a strip, at column u and frequency V, is the sum over lines of

    exp(i (n rot(u) + 2 pi Z height(u))) * exp(i n (atan2(V, Z tan w) - pi / 2)) * G(hypot(V, Z tan w))

times the CTF, over cos w. The first factor is the line's `wave` along the strip; the rest is the same
in every column.
"""

from __future__ import annotations

import numpy as np
from scipy import fft

from shrec_scipion.core.geometry import unit_phasors
from shrec_scipion.core.reconstruct.lines import LayerLines
from shrec_scipion.core.types import Strip, Track

# Rows are interpolated linearly, after upsampling by this factor: a wave at Nyquist loses 5 %.
UPSAMPLING = 4

# Moves of less than this many pixels are not worth an interpolation.
NEGLIGIBLE_PX = 0.02


def unbend(image: np.ndarray, axis_px: np.ndarray) -> np.ndarray:
    """A (height, length) image made straight, when its axis is (length,) `axis_px` past the middle row."""
    height, length = image.shape
    if np.abs(axis_px).max() > NEGLIGIBLE_PX:
        ramp = unit_phasors(2 * np.pi * np.outer(fft.rfftfreq(height), axis_px))
        image = fft.irfft(fft.rfft(image, axis=0) * ramp, height, axis=0)
    # Where the axis slopes, so does the line square to it, and fine layer lines feel that.
    shear = np.outer(np.arange(height) - height // 2, np.gradient(axis_px))
    if np.abs(shear).max() <= NEGLIGIBLE_PX:
        return image
    padded = fft.next_fast_len(length + 1, real=True)
    fine = fft.irfft(fft.rfft(image, padded), UPSAMPLING * padded) * UPSAMPLING
    place = UPSAMPLING * np.clip(np.arange(length) - shear, 0, length - 1)
    below = place.astype(np.intp)
    fraction = (place - below).astype(np.float32)
    below += np.arange(height)[:, None] * fine.shape[1]
    return fine.take(below) * (1 - fraction) + fine.take(below + 1) * fraction


class View:
    """A strip and its track. `used` marks the columns that count."""

    def __init__(self, strip: Strip, track: Track) -> None:
        self.strip, self.track = strip, track
        self.used = strip.covered & track.fits

    def columns(self) -> np.ndarray:
        """(height, used) float32: the columns that count, with the axis in row 0 as an FFT wants it."""
        image = unbend(self.strip.image, self.track.across_angstrom / self.strip.pixel_angstrom)
        return fft.ifftshift(image[:, self.used], axes=0)


class Projector:
    """The linear map from (lines, samples) transforms to the `columns` of one view, and its adjoint."""

    def __init__(self, lines: LayerLines, view: View) -> None:
        strip, track = view.strip, view.track
        orders, heights = lines.orders[:, None], lines.z_per_angstrom[:, None]
        turns = orders * (track.rot_deg[view.used] / 360) + heights * track.height_angstrom[view.used]
        # Whole turns go first: float32 could not hold the phase far along a filament.
        phase = (2 * np.pi * (turns - np.rint(turns))).astype(np.float32)
        self._waves = np.vstack([np.cos(phase), -np.sin(phase)])

        slant, sense = np.radians(track.tilt_deg - 90), -1 if track.reversed else 1
        across = fft.fftfreq(len(strip.image), strip.pixel_angstrom)
        along, depth = -sense * heights / np.cos(slant), heights * np.tan(slant)
        seen = np.hypot(along, across) < lines.limit_per_angstrom
        # Normalising the segments changed their mean, so the strip's own mean says nothing.
        seen[0, 0] = False
        transfer = np.abs(strip.ctf.evaluate(along, across)) * seen / np.float32(np.cos(slant))
        turn = orders * (np.arctan2(sense * across, depth) - np.pi / 2)
        # The continuous transform of a projection is the discrete one times the pixel.
        self._factor = unit_phasors(turn) * (transfer / np.float32(strip.pixel_angstrom))

        self._shape = lines.frequency_per_angstrom.shape
        sample = np.rint(np.hypot(across, depth) / lines.r_step).astype(np.intp) * seen
        self._sample = sample + np.arange(len(lines))[:, None] * self._shape[1]

    def project(self, transforms: np.ndarray) -> np.ndarray:
        """(height, used) noise-free columns."""
        profiles = fft.ifft(transforms.take(self._sample) * self._factor)
        return np.vstack([profiles.real, profiles.imag]).T @ self._waves

    def back_project(self, columns: np.ndarray) -> np.ndarray:
        """The adjoint of `project`."""
        real, imaginary = np.split(self._waves @ columns.T, 2)
        values = fft.fft(real + 1j * imaginary, norm="forward") * self._factor.conj()
        return self._gather(values.real) + 1j * self._gather(values.imag)

    def weights(self) -> np.ndarray:
        """(lines, samples): the diagonal of `back_project` after `project`."""
        # The real part of a wave has half its power, except on the equator, which does not oscillate.
        power = np.abs(self._factor) ** 2 * (self._waves.shape[1] / self._factor.shape[1] / 2)
        power[0] *= 2
        return self._gather(power)

    def _gather(self, values: np.ndarray) -> np.ndarray:
        total = np.bincount(self._sample.ravel(), values.ravel(), self._shape[0] * self._shape[1])
        return total.reshape(self._shape).astype(np.float32)
