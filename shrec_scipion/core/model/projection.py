"""The image that a model predicts for one strip, and the way back from a residual to the layer lines.

At column u and frequency V across the axis, the image is the sum over lines of

    exp(i n atan2(V, W)) Re[ G(hypot(V, W)) exp(i (n rot(u) + 2 pi Z height(u))) ],    W = Z tan(tilt).

This is the central section through the helix's transform, with the phase that out-of-plane tilt adds
(DeRosier and Moore 1970). The last factor is the line's *wave* along the strip. The rest, its *slice*, is
shared by all columns of about the same tilt and defocus (a *level*), so the sum is a matrix product.
"""

from __future__ import annotations

from functools import cached_property

import numpy as np

from shrec_scipion.core.filaments.ctf import defocus_rate
from shrec_scipion.core.geometry import unit_phasors
from shrec_scipion.core.helix.bessel import Equations, Slices, tilt_step_rad
from shrec_scipion.core.model.model import HelixModel
from shrec_scipion.core.model.track import Track
from shrec_scipion.core.model.view import View

# Few lines have much power above this fraction of the model's largest Z.
TYPICAL_HEIGHT = 0.6
# Columns share a defocus if their CTFs differ by less than this phase, at the finest frequency.
CTF_STEP_RAD = 0.6


def dot(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """The real inner product of complex64 arrays along their last axis."""
    return np.einsum("...v,...v->...", first.view(np.float32), second.view(np.float32))


def model_tilt_step_rad(model: HelixModel) -> float:
    """The smallest change of tilt that the model's lines are sensitive to."""
    return tilt_step_rad(model.basis.radius_angstrom, TYPICAL_HEIGHT * np.abs(model.heights).max())


class Projection:
    """A model's l lines, projected along one track and compared with one view.

    Slices are (t, 2 l, v): for each level, the coefficients of the waves' cosines and then of their sines.

    Attributes:
        used: (u,) 1 for the columns that hold data and fit the model, else 0.
        step: the track's flattening, in the steps of the model's basis.
    """

    def __init__(self, view: View, model: HelixModel, track: Track) -> None:
        self.view, self.model, self.track = view, model, track
        along, self._orders, self._heights = view.along_angstrom, model.orders, model.heights
        self.knots = track.knots_of(along)
        self.used = (view.covered & track.fits[self.knots]).astype(np.float32)
        self.step = model.basis.step_of(track.flattening_angstrom)

        poses = np.column_stack([track.at(track.rot_rad, along), track.at(track.height_angstrom, along)])
        # Phases are wrapped in float64 first: float32 would lose them far along a filament.
        basic = poses @ model.lattice.to_phases.T % (2 * np.pi)
        phases = basic.astype(np.float32) @ model.indices.T.astype(np.float32)
        self.waves = np.empty((len(along), 2 * len(self._orders)), np.float32)
        np.cos(phases, out=self.waves[:, : len(self._orders)])
        np.sin(phases, out=self.waves[:, len(self._orders) :])
        self.waves[~view.covered] = 0
        slopes = (poses[-1] - poses[0]) / max(along[-1] - along[0], 1e-6)
        self._frequencies = self._orders * slopes[0] / (2 * np.pi) + self._heights * slopes[1]

        tilt = np.interp(along, track.along_angstrom, track.tilt_rad)
        level = ((tilt - tilt.min()) / model_tilt_step_rad(model)).astype(int)
        defocus = np.zeros(len(along))
        if track.defocus_angstrom is not None:
            defocus = track.at(track.defocus_angstrom, along) - view.defocus_angstrom
            turn = (defocus - defocus.min()) * defocus_rate(view.strip.ctf) / view.resolution_angstrom**2
            level += (level.max() + 1) * (turn / CTF_STEP_RAD).astype(int)
        # Columns are handled in contiguous runs of one level, which avoids copying them.
        edges = np.r_[0, 1 + np.flatnonzero(np.diff(level)), len(level)]
        present = np.cumsum(np.bincount(level) > 0) - 1
        level = present[level]
        self._runs = [(slice(start, stop), level[start]) for start, stop in zip(edges, edges[1:])]
        self.tilts_rad = np.bincount(level, tilt) / np.bincount(level)
        self.tilt_of_column, self.counts = (
            self.tilts_rad[level],
            np.bincount(level, self.used).astype(np.float32),
        )
        self._cuts = self._cut(self.tilts_rad)
        self._defocus_angstrom = (np.bincount(level, defocus) / np.bincount(level)).astype(np.float32)

        offsets = track.at(track.across_angstrom, along) - view.axis_angstrom
        self._ramp = unit_phasors(np.outer(2 * np.pi * offsets, view.across)) if offsets.any() else None
        count = view.frequency_count
        self._mean_information = (self.used @ view.filtered_ones.real)[:count].astype(float)
        self._mean_information = self._mean_information.clip(1e-4 * self._mean_information.max() + 1e-30)
        self._background_variance = np.interp(view.across[:count], *model.background) * (
            view.across[:count] > 0
        )

    @cached_property
    def matched(self) -> np.ndarray:
        """(u, v) `View.matched`, about the track's axis."""
        return self.centred(self.view.matched)

    def centred(self, image: np.ndarray) -> np.ndarray:
        """A (u, v) image in the view's frame, with each column shifted to centre the track's axis."""
        return image if self._ramp is None else image * self._ramp[:, : image.shape[1]]

    def uncentred(self, image: np.ndarray) -> np.ndarray:
        """The inverse of `centred`, for a (u, v) model image."""
        return image if self._ramp is None else image * self._ramp.conj()

    def slices(self, transforms: np.ndarray, more_tilt_rad: float = 0.0) -> np.ndarray:
        """(t, 2 l, v) the slices through (l, samples) transforms, at the track's tilts plus an offset."""
        cuts = self._cut(self.tilts_rad + more_tilt_rad) if more_tilt_rad else self._cuts
        values = [cut.sample(transforms) for cut in cuts]
        if self.view.strip.is_flipped:
            return _parts(cuts[0], values[0])
        # At each level's own defocus, sin(chi + d) = sin(chi) cos(d) + cos(chi) sin(d).
        refocus, (levels, lines, count) = self._refocus, values[0].shape
        if not self.view.depth:
            return np.concatenate(
                [_parts(cuts[0], values[0] * part) for part in (refocus.real, refocus.imag)], 2
            )
        # sin(chi - k y) = sin(chi) cos(k y) - cos(chi) sin(k y), and exp(∓i k y) moves W by ±k / 2 pi.
        (real, imaginary), (other_real, other_imaginary) = (
            (cut.turn * each.real, cut.turn * each.imag)
            for cut, each in zip(cuts, (values[0] * refocus, values[1] * refocus.conj()))
        )
        slices = np.empty((levels, 2, lines, 2, count), np.complex64)
        np.add(real, other_real, out=slices[:, 0, :, 0])
        np.subtract(-imaginary, other_imaginary, out=slices[:, 1, :, 0])
        np.subtract(imaginary, other_imaginary, out=slices[:, 0, :, 1])
        np.subtract(real, other_real, out=slices[:, 1, :, 1])
        return slices.reshape(levels, 2 * lines, 2 * count)

    @cached_property
    def ctf_rates(self) -> np.ndarray:
        """(l, v) the derivative of the CTF's phase with respect to defocus, in rad/Å."""
        across = self.view.across[: self.view.frequency_count]
        return (defocus_rate(self.view.strip.ctf) * (self._heights[:, None] ** 2 + across**2)).astype(
            np.float32
        )

    @cached_property
    def _refocus(self) -> np.ndarray:
        """(t, l, v) exp(i d) over the number of cuts, where d is the CTF phase that each level adds."""
        phasors = unit_phasors(self._defocus_angstrom[:, None, None] * self.ctf_rates)
        return phasors * np.float32(1 / len(self._cuts))

    def image(self, slices: np.ndarray) -> np.ndarray:
        """The (u, v) image of (t, 2 l, v) slices, before the CTF."""
        parts = np.ascontiguousarray(slices).view(np.float32)
        image = np.empty((len(self.waves), parts.shape[2]), np.float32)
        for columns, level in self._runs:
            np.matmul(self.waves[columns], parts[level], out=image[columns])
        return image.view(np.complex64)

    def sums(self, residual: np.ndarray) -> np.ndarray:
        """The adjoint of `image`: from a (u, v) residual to (t, 2 l, v) sums."""
        parts = residual.view(np.float32)
        sums = np.zeros((len(self.counts), self.waves.shape[1], parts.shape[1]), np.float32)
        for columns, level in self._runs:
            sums[level] += self.waves[columns].T @ parts[columns]
        return sums.view(np.complex64)

    def products(self, slices: np.ndarray, residual: np.ndarray) -> np.ndarray:
        """(u, 2 l) the inner product of each column of a (u, v) residual with each row of its slice."""
        parts, rows = slices.view(np.float32), residual.view(np.float32)
        products = np.empty_like(self.waves)
        for columns, level in self._runs:
            np.matmul(rows[columns], parts[level].T, out=products[columns])
        return products

    def onto_transforms(self, sums: np.ndarray) -> np.ndarray:
        """The adjoint of `slices`: from (t, 2 l, v) sums to (l, samples)."""
        if self.view.strip.is_flipped:
            return self._cuts[0].spread(along_turn(self._cuts[0], sums))
        (even, odd), refocus, cut = np.split(sums, 2, axis=2), self._refocus, self._cuts[0]
        if not self.view.depth:
            return cut.spread(along_turn(cut, even) * refocus.real + along_turn(cut, odd) * refocus.imag)
        # The adjoint of multiplying G by ∓i exchanges what the cosines and the sines multiply.
        (even_cosines, even_sines), (odd_cosines, odd_sines) = np.split(even, 2, 1), np.split(odd, 2, 1)
        first = _along_turn(cut, even_cosines + odd_sines, even_sines - odd_cosines)
        second = _along_turn(self._cuts[1], even_cosines - odd_sines, even_sines + odd_cosines)
        return cut.spread(first * refocus.conj()) + self._cuts[1].spread(second * refocus)

    def without_background(self, residual: np.ndarray) -> tuple[np.ndarray, float]:
        """A filtered (u, v) image less its fitted background, 0 where unused; and the evidence gained."""
        count, variance = len(self._mean_information), self._background_variance
        total, ratio = (self.used @ residual)[:count], self._mean_information * variance
        background = (total * variance / (1 + ratio)).astype(np.complex64)
        gain = np.vdot(background, total).real / 2 - np.log1p(ratio).sum()
        cleaned = residual - self.view.filtered_ones * np.tile(background, residual.shape[1] // count)
        cleaned *= self.used[:, None]
        return cleaned, float(gain)

    def mean_profile(self, residual: np.ndarray) -> np.ndarray:
        """(3, v) for a filtered (u, v) image: the power of its mean profile, its information, and V."""
        total = (self.used @ residual)[: len(self._mean_information)]
        return np.array(
            [
                np.abs(total / self._mean_information) ** 2 / 2,
                self._mean_information,
                self.view.across[: len(total)],
            ]
        )

    @cached_property
    def transfer(self) -> np.ndarray:
        """(l, v) √(T² / N) at each line, reduced near the equator by what the background absorbs."""
        return self.view.transfer_at(self._frequencies) * self._beyond_background

    @property
    def side_band_transfer(self) -> np.ndarray:
        """The same for the change that a step of the track makes to each line."""
        return self.view.transfer_at(self._frequencies, with_side_bands=True) * self._beyond_background

    @cached_property
    def _beyond_background(self) -> np.ndarray:
        means = self.used @ self.waves / max(self.used.sum(), 1)
        still = (means.reshape(2, -1) ** 2).sum(axis=0)
        ratio = self._mean_information * self._background_variance
        taken = np.tile(ratio / (1 + ratio), len(self.view.across) // len(ratio))
        return np.sqrt(1 - np.outer(still, taken).clip(max=1), dtype=np.float32)

    def weights(self) -> np.ndarray:
        """(t, l, v) the curvature of the log likelihood in each line's G, if no two lines overlap."""
        # The real part of a wave has half its power, except on the equator, which does not oscillate.
        power = self.transfer[:, : self.view.frequency_count] ** 2 / 2
        power[0] *= 2
        return self.counts[:, None, None] * power

    def equations(self, residual: np.ndarray) -> Equations:
        """The normal equations for a change of the lines, from the present filtered (u, v) residual."""
        contrast = np.float32(self.track.contrast)
        data = self.onto_transforms(self.sums(residual)) * contrast
        return Equations({self.step: data}, {self.step: self._cuts[0].spread(self.weights()) * contrast**2})

    def model_image(self) -> np.ndarray:
        """(u, v) the model's own image at the track's contrast, before the CTF."""
        return self.image(self.slices(self.model.transforms(self.step)) * np.float32(self.track.contrast))

    def residual(self) -> np.ndarray:
        """(u, v) the filtered strip less the model. It still holds the background."""
        image = self.model_image()
        return self.view.unmatched(image) if self._ramp is None else self.matched - self.view.filtered(image)

    def _cut(self, tilts_rad: np.ndarray) -> list[Slices]:
        view, basis = self.view, self.model.basis
        across = view.across[: view.frequency_count]
        depths = [np.multiply.outer(np.tan(tilts_rad), self._heights)[..., None]]
        if view.depth:
            # The Ewald sphere lies this far from the central section.
            sphere = self.ctf_rates / (2 * np.pi)
            depths = [depths[0] + side * view.depth * sphere for side in (1, -1)]
        return [Slices(basis, self.track.sense * self._orders, depth, across) for depth in depths]


def _parts(cut: Slices, values: np.ndarray) -> np.ndarray:
    """Re(G exp(i phase)) is Re(G) cos(phase) - Im(G) sin(phase)."""
    return np.concatenate([cut.turn * values.real, cut.turn * -values.imag], axis=1)


def along_turn(cut: Slices, sums: np.ndarray) -> np.ndarray:
    """(t, l, v) the adjoint of `_parts`, applied to (t, 2 l, v) sums."""
    return _along_turn(cut, *np.split(sums, 2, axis=1))


def _along_turn(cut: Slices, cosines: np.ndarray, sines: np.ndarray) -> np.ndarray:
    back, values = cut.turn.conj(), np.empty(cut.turn.shape, np.complex64)
    values.real, values.imag = (cosines * back).real, -(sines * back).real
    return values
