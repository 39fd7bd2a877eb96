"""How well a symmetry explains one view.

A layer line of order n is a sum of J_n(2 pi R r) over the radii r that hold mass, with unknown Gaussian
coefficients. Its two sides are in phase if n is even and opposed if n is odd, and a tilt turns that by an
angle that grows with n. The evidence is the likelihood with the coefficients integrated out, in nats.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy import linalg, optimize

from shrec_scipion.core.symmetry.net import layer_lines
from shrec_scipion.core.symmetry.spectrum import Spectrum
from shrec_scipion.core.types import Symmetry

RADII_A_RESOLUTION = 2.2
TABLE_STEP = 0.05
# The profile hardly shows the inside of a tube, or whatever reaches a little beyond the edge, to this
# multiple of the radius. Both are allowed a little mass.
EMPTY_DENSITY, HALO = 0.02, 1.1
# Lines further apart than this many resolved heights do not overlap.
APART_HEIGHTS = 1.3
# Shares of the signal that a single line may hold, against the mean of a typical net's lines.
LINE_STRENGTHS = (0.2, 1.0, 5.0)
TYPICAL_LINES_A_HEIGHT = 0.3
# Coefficients whose signal is under this share of the noise add nothing but time.
FAINTEST_COLUMN = 0.1
GROUP_COLUMNS = 80
# The signal fades over this last share of the range, so that the evidence is smooth as lines leave it.
SOFT_EDGE = 0.1


def radial_density(profile: np.ndarray, pixel_angstrom: float, radii_angstrom: np.ndarray) -> np.ndarray:
    """From 0 to 1 at each of these evenly spaced radii, of the tube that projects to the centred profile."""
    step, outer = radii_angstrom[1] - radii_angstrom[0], radii_angstrom[-1]
    x = np.abs(np.arange(len(profile)) - len(profile) // 2) * pixel_angstrom
    near = x < 1.5 * outer

    def chord(radius: np.ndarray) -> np.ndarray:
        return np.sqrt(np.maximum(radius**2 - x[near, None] ** 2, 0))

    shells = chord(radii_angstrom + step / 2) - chord(np.maximum(radii_angstrom - step / 2, 0))
    # The CTF takes out a blurred copy, and the background is unknown.
    blur = np.exp(
        -0.5 * ((np.arange(near.sum())[:, None] - np.arange(near.sum())) * pixel_angstrom / (outer / 3)) ** 2
    )
    sharpen = np.eye(near.sum()) - blur / blur.sum(axis=1, keepdims=True)
    design = sharpen @ shells
    smoothness = 0.05 * np.linalg.norm(design, 2) * np.diff(np.eye(len(radii_angstrom)), axis=0)
    target = np.r_[sharpen @ profile[near], np.zeros(len(smoothness))]
    density = optimize.lsq_linear(
        np.r_[design, smoothness], target / (np.abs(target).max() or 1), (0, np.inf)
    ).x
    return np.clip(density / (0.5 * density[len(density) // 4 :].max() or 1), EMPTY_DENSITY, 1)


class LineModel:
    """The Bessel functions of one filament, up to one frequency."""

    def __init__(
        self, profile: np.ndarray, pixel_angstrom: float, radius_angstrom: float, limit_per_angstrom: float
    ) -> None:
        self.radius_angstrom, self.limit_per_angstrom = radius_angstrom, limit_per_angstrom
        count = max(4, round(RADII_A_RESOLUTION * radius_angstrom * limit_per_angstrom))
        self.radii = (np.arange(round(HALO * count)) + 0.5) * radius_angstrom / count
        density = np.full(len(self.radii), EMPTY_DENSITY)
        density[:count] = radial_density(profile, pixel_angstrom, self.radii[:count])
        variance = density * self.radii
        self.spread = np.sqrt(variance / variance.sum()).astype(np.float32)
        self.top_order = int(2 * np.pi * radius_angstrom * limit_per_angstrom)
        argument = np.arange(0, 1.1 * HALO * self.top_order + 9, TABLE_STEP)
        # J_n(x) is the nth Fourier coefficient of exp(i x sin t), which gives all orders at once.
        turn = np.linspace(0, 2 * np.pi, 3 * self.top_order + 48, endpoint=False)
        table = np.fft.fft(np.exp(1j * np.outer(argument, np.sin(turn)))).real / len(turn)
        self._table = np.ascontiguousarray(table.T[: self.top_order + 1], np.float32)

    def cropped(self, spectrum: Spectrum) -> Spectrum:
        """The spectrum with nothing beyond this model's frequency."""
        kept = np.abs(spectrum.r) <= self.limit_per_angstrom
        within = np.hypot(spectrum.z[:, None], spectrum.r[kept]) / self.limit_per_angstrom
        fade = np.clip((1 - within) / SOFT_EDGE, 0, 1).astype(np.float32)
        return replace(
            spectrum,
            r=spectrum.r[kept],
            values=spectrum.values[:, kept],
            gain=spectrum.gain[:, kept] * fade,
            fibril_gain=spectrum.fibril_gain[:, kept] * fade,
            over_noise=spectrum.over_noise[:, kept],
        )

    def evidence(self, spectrum: Spectrum, symmetry: Symmetry, tilt_deg: float) -> float:
        """Of a symmetry at a tilt, against noise alone."""
        order, height = layer_lines(symmetry, self.radius_angstrom, self.limit_per_angstrom)
        kept = np.argsort(height, kind="stable")
        order, height = order[kept], height[kept] / np.cos(np.radians(tilt_deg))
        strength = spectrum.length_angstrom * symmetry.cn / symmetry.rise_angstrom
        basis = self._basis(spectrum, order, height, tilt_deg) * np.float32(np.sqrt(strength))
        data = spectrum.rows(spectrum.values, height)
        gaps = np.flatnonzero(np.diff(height) * spectrum.length_angstrom > APART_HEIGHTS) + 1
        # Small groups are solved together, since each call costs more than their arithmetic.
        breaks = gaps[np.flatnonzero(np.diff(gaps * len(self.radii) // GROUP_COLUMNS, prepend=0))]
        groups = np.split(np.arange(len(order)), breaks) if len(order) else []
        return sum(_joint_evidence(spectrum, basis[group], data[group], height[group]) for group in groups)

    def fibril_evidence(self, spectrum: Spectrum, crossover_angstrom: float, cn: int) -> float:
        """Of one cross-section that twists evenly. Its lines crowd the equator from both sides."""
        order = np.arange(cn, self.top_order + 1, cn)
        order = np.r_[order, -order]
        height = order / (2 * crossover_angstrom)
        basis = self._basis(replace(spectrum, gain=spectrum.fibril_gain), order, height, 0.0) * np.float32(
            np.sqrt(cn)
        )
        return _joint_evidence(spectrum, basis, spectrum.rows(spectrum.values, height), height) / 2

    def single_lines(self, spectrum: Spectrum, heights: np.ndarray, tilts_deg: np.ndarray) -> np.ndarray:
        """(tilt, order, height) evidence of each line on its own, roughly. Orders run from -`top_order`."""
        r, orders = spectrum.r, np.arange(-self.top_order, self.top_order + 1)
        shapes, sizes, _ = np.linalg.svd(self._bessel(orders[self.top_order :, None], np.abs(r)), False)
        gain = spectrum.rows(spectrum.gain, heights)
        strength = (shapes**2).transpose(0, 2, 1) @ (gain**2).T * sizes[..., None] ** 2
        strength *= self.top_order / TYPICAL_LINES_A_HEIGHT
        kept = np.array([share * strength / (1 + share * strength) for share in LINE_STRENGTHS], np.float32)
        cost = -np.log1p(-np.minimum(kept, 0.999)).sum(axis=2)
        table = np.empty((len(tilts_deg), len(orders), len(heights)), np.float32)
        for index, tilt in enumerate(np.radians(tilts_deg)):
            data = (spectrum.rows(spectrum.values, heights / np.cos(tilt)) * (gain > 0)).T
            turn = np.exp(-1j * np.arctan2(heights * np.tan(tilt), r[:, None])).astype(np.complex64)
            for sign, step in ((1, turn), (-1, turn.conj())):
                turned = np.ascontiguousarray(data)
                for size in range(self.top_order + 1):
                    parts = (shapes[size].T @ turned.view(np.float32)) ** 2
                    found = (kept[:, size] * (parts[:, ::2] + parts[:, 1::2])).sum(axis=1) - cost[:, size]
                    table[index, self.top_order + sign * size] = found.max(axis=0)
                    turned = np.ascontiguousarray(turned * step)
        return table - np.float32(np.log(len(LINE_STRENGTHS)))

    def _bessel(self, order: np.ndarray, frequency: np.ndarray) -> np.ndarray:
        place = np.rint(frequency[..., None] * (2 * np.pi / TABLE_STEP * self.radii)).astype(int)
        return (
            self._table[np.abs(order)[..., None], np.minimum(place, self._table.shape[1] - 1)] * self.spread
        )

    def _basis(
        self, spectrum: Spectrum, order: np.ndarray, height: np.ndarray, tilt_deg: float
    ) -> np.ndarray:
        """(line, R, radius): what a unit coefficient adds to the whitened line."""
        side = (height * np.sin(np.radians(tilt_deg)))[:, None]
        turn = np.exp(1j * order[:, None] * np.arctan2(side, spectrum.r)).astype(np.complex64)
        weight = turn * spectrum.rows(spectrum.gain, height)
        return self._bessel(order[:, None], np.hypot(side, spectrum.r)) * weight[..., None]


def _joint_evidence(spectrum: Spectrum, basis: np.ndarray, data: np.ndarray, height: np.ndarray) -> float:
    """Of lines that overlap, with their cross terms, in a view whose mean row has been taken out."""
    line, radius = np.nonzero((np.abs(basis) ** 2).sum(axis=1) > FAINTEST_COLUMN)
    if not len(line):
        return 0.0
    columns = basis[line, :, radius]
    level = np.interp(np.abs(height), spectrum.z, spectrum.overlap)
    overlap = np.interp(np.abs(height[:, None] - height), spectrum.z, spectrum.overlap) - np.outer(
        level, level
    )
    gram = (columns.conj() @ columns.T) * overlap.astype(np.float32)[line][:, line]
    gram[np.diag_indices_from(gram)] += 1
    try:
        root = linalg.cholesky(gram, lower=True, overwrite_a=True, check_finite=False)
    except linalg.LinAlgError:
        return -np.inf
    seen = linalg.solve_triangular(
        root, (columns.conj() * data[line]).sum(axis=1), lower=True, check_finite=False
    )
    return float(np.sum(np.abs(seen) ** 2) - 2 * np.log(root.diagonal().real).sum())
