"""Following one strip: a Gauss-Newton step on its track, and how well the model then explains it."""

from __future__ import annotations

from dataclasses import dataclass, replace
from itertools import repeat

import numpy as np
from scipy import fft, special

from shrec_scipion.core.filaments.curves import best_chain
from shrec_scipion.core.model.model import HelixModel
from shrec_scipion.core.model.prior import Step, improve_track
from shrec_scipion.core.model.projection import Projection, dot, model_tilt_step_rad
from shrec_scipion.core.model.track import Track
from shrec_scipion.core.model.view import View
from shrec_scipion.core.types import Strip

# The prior standard deviation of a filament's contrast, and the lowest contrast that a track is given.
CONTRAST_SPREAD, FAINTEST = 0.3, 0.2
# A strip shows the helix if its layer lines have this share of the model's amplitude.
LEAST_LIKENESS = 0.45
# The penalty, in log likelihood, for each change between fitting and not fitting along a strip.
SWITCH_COST = 8.0
# Overlying matter is sought at spacings coarser than FOREIGN_ANGSTROM. Its power must exceed FOREIGN_SHARE of
# the filament's own, and stand FOREIGN_SIGMA standard deviations above the noise.
FOREIGN_ANGSTROM, FOREIGN_SHARE, FOREIGN_SIGMA = 16.0, 0.25, 4.0
# Flattening is tried this many steps to each side.
FLATTENING_REACH = 1
# If flattening varies between tubes by less than this fraction of a step, it is no longer fitted per tube.
ROUND_SHARE = 0.1


@dataclass(frozen=True)
class Followed:
    """The result of `follow`: one strip's improved track, and how well the model explains the strip.

    Attributes:
        evidence: the log likelihood over that of noise, with the track and the background integrated out.
        line_gain: the part of it that is owed to the layer lines off the equator, and to the track.
        expected_gain: what a perfect match would gain from those lines.
        likeness: their amplitude in the strip, as a share of the model's.
        flattening: (2,) the strip's own estimate, in Å, and the information on it.
        confidence: (k,) the chance that the polarity is right and the main lines within a radian.
    """

    step: Step
    evidence: float
    line_gain: float
    expected_gain: float
    likeness: float
    flattening: np.ndarray
    confidence: np.ndarray

    @staticmethod
    def untried(strip: Strip) -> Followed:
        """Stands for a strip that was not compared with the model. It does not show the helix."""
        track, nothing = Track.steady(strip), np.zeros((2, 2))
        covariance, unseen = np.zeros((len(track.fits), 2, 2)), np.zeros((2, len(track.fits)))
        step = Step(track, 0.0, 0.0, nothing, nothing[0], nothing, nothing[0], covariance, unseen, unseen)
        return Followed(step, 0.0, 0.0, 0.0, 0.0, nothing[0], np.zeros(len(track.fits)))

    @property
    def track(self) -> Track:
        return self.step.track

    @property
    def shows_helix(self) -> bool:
        return self.line_gain > 0 and self.likeness > LEAST_LIKENESS and bool(self.track.fits.any())

    @property
    def likeness_error(self) -> float:
        """The standard error of `likeness`, at a contrast of 1."""
        return float((2 * self.expected_gain + 1e-9) ** -0.5)

    @property
    def support(self) -> float:
        """The evidence for the better of two readings: the helix, or a smooth tube without layer lines."""
        return self.evidence - min(self.line_gain, 0)


def follow(view: View, model: HelixModel, track: Track, judge_fit: bool = False) -> Followed:
    """Take one Gauss-Newton step on a strip's track, and refit its contrast and flattening.

    Args:
        view: the strip, at the model's resolution.
        track: the starting point. It must be near the answer, as one from `Placer` is.
        judge_fit: also decide again which knots fit the model.
    """
    projection = Projection(view, model, track)
    slices = projection.slices(model.transforms(projection.step))
    image = projection.image(slices)
    filtered = view.filtered(image)
    data, data_background = projection.without_background(projection.matched)
    expected = projection.without_background(filtered)[0]
    overlap, energy = (float(dot(image, each).sum(dtype=float)) for each in (data, expected))
    if energy <= 0:
        # Only the used columns are summed, so very uneven noise can make this negative. It is then ignored.
        overlap = energy = 0.0
    precision = energy + CONTRAST_SPREAD**-2
    contrast = (overlap + CONTRAST_SPREAD**-2) / precision
    evidence = (
        data_background
        + (contrast**2 * precision - CONTRAST_SPREAD**-2 - np.log(precision * CONTRAST_SPREAD**2)) / 2
    )
    scale = np.float32(max(contrast, FAINTEST))
    residual = data - scale * expected

    of_knot = (projection.knots == np.arange(len(track.fits))[:, None]).astype(np.float32)

    def per_knot(values: np.ndarray) -> np.ndarray:
        return (of_knot @ values).astype(float)

    nudge = model_tilt_step_rad(model) / 16
    tilted = (projection.slices(model.transforms(projection.step), nudge) - slices) * np.float32(1 / nudge)
    gradient = per_knot(_gradient(projection, slices, tilted, image, residual)) * scale
    information, line_energy = _information(projection, slices, tilted)
    information = (
        per_knot(information.reshape(-1, 16) * projection.used[:, None]).reshape(-1, 4, 4) * scale**2
    )
    line_energy = per_knot(line_energy * view.covered) * scale**2
    # Columns were projected at their level's tilt. Correct for its difference from each knot's own.
    off_level = (
        per_knot(projection.tilt_of_column) / np.maximum(per_knot(np.ones(len(image), np.float32)), 1)
        - track.tilt_rad
    )
    regained = -gradient[:, 2] @ off_level - information[:, 2, 2] @ off_level**2 / 2
    gradient += information[:, :, 2] * off_level[:, None]

    flattening, flattening_gain, measured = _flatten(projection, slices, residual, float(scale))
    moved = replace(track, contrast=float(scale), flattening_angstrom=flattening)
    step = improve_track(moved, gradient, information, _path(view, track), model.flexibility, _cell(model))
    lines = image - slices[0, 0] * view.covered[:, None]
    expected_gain = float(line_energy @ track.fits) / 2
    excess = float(dot(lines, residual).sum(dtype=float)) * scale
    gained = step.gain + regained + flattening_gain - step.cost
    if judge_fit:
        everywhere = projection.matched - scale * filtered
        everywhere -= projection.used @ everywhere / max(projection.used.sum(), 1)
        present = per_knot(dot(lines, everywhere)) * scale + line_energy / 2
        fits = _fitting_knots(present, _foreign(projection, image * scale))
        step = replace(step, track=replace(step.track, fits=fits))
    likeness = scale * (1 + excess / (2 * expected_gain + 1e-9))
    spread = np.einsum("kab,ab->k", step.covariance, information[:, :2, :2].sum(axis=0)) / (
        2 * expected_gain + 1e-9
    )
    confidence = special.expit(track.polarity_lead) * special.erf(1 / np.sqrt(2 * spread + 1e-9))
    line_gain = expected_gain + excess + gained
    return Followed(
        step, float(evidence + gained), line_gain, expected_gain, float(likeness), measured, confidence
    )


def _rates(model: HelixModel) -> np.ndarray:
    """(2, l) how each line's phase changes with rot and with height."""
    return np.array([model.orders, 2 * np.pi * model.heights], np.float32)


def _gradient(
    projection: Projection, slices: np.ndarray, tilted: np.ndarray, image: np.ndarray, residual: np.ndarray
) -> np.ndarray:
    """(u, 4) of the log likelihood in each column's rot, height, tilt and axis."""
    count, waves, products = slices.shape[1] // 2, projection.waves, projection.products(slices, residual)
    by_phase = waves[:, :count] * products[:, count:] - waves[:, count:] * products[:, :count]
    by_tilt = np.einsum("ul,ul->u", waves, projection.products(tilted, residual))
    by_axis = dot(image * (-2j * np.pi * projection.view.across).astype(np.complex64), residual)
    return np.column_stack([by_phase @ _rates(projection.model).T, by_tilt, by_axis])


def _information(
    projection: Projection, slices: np.ndarray, tilted: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The (u, 4, 4) curvature that goes with `_gradient`, and the (u,) energy of the lines off the equator.

    Both are the same in every column, unless lines lie so close that they interfere.
    """
    view, is_bunched = projection.view, projection.model.is_bunched
    levels = slice(None) if is_bunched else [projection.counts.argmax()]
    transfer = np.tile(projection.side_band_transfer, (2, 1))
    lines = slices[levels] * np.tile(projection.transfer, (2, 1))
    lines[:, 0] = 0
    turned = np.roll(slices[levels] * transfer, len(projection.transfer), axis=1)
    turned[:, len(projection.transfer) :] *= -1
    by_phase = [turned * np.tile(rate, 2)[:, None] for rate in _rates(projection.model)]
    changes = np.stack([*by_phase, tilted[levels] * transfer, lines], axis=2)
    if is_bunched:
        changes = projection.image(changes.reshape(*lines.shape[:2], -1)).reshape(len(view.covered), 4, -1)
    else:
        changes = changes[0] * np.float32(np.sqrt(0.5))
    energy = dot(changes[:, 3], changes[:, 3])
    sideways = (-2j * np.pi * view.across).astype(np.complex64)
    changes[:, 3] *= sideways
    parts = changes.view(np.float32)
    information = parts @ parts.transpose(0, 2, 1)
    if not is_bunched:
        information, energy = (
            np.repeat(each.sum(axis=0)[None], len(view.covered), axis=0) for each in (information, energy)
        )
    # The equator constrains the axis too: the fitted background can mimic only a constant shift of it.
    equator = slices[0, 0] * view.transfer_at(np.zeros(1))[0] * sideways
    information[:, 3, 3] += dot(equator, equator)
    return information, energy


def flattening_steps(model: HelixModel, track: Track) -> np.ndarray:
    """The steps of flattening that `follow` tries."""
    basis = model.basis
    here, widest = basis.step_of(track.flattening_angstrom), basis.step_of(basis.radius_angstrom / 4)
    return np.clip(here, -widest // 2, widest) + np.arange(-FLATTENING_REACH, FLATTENING_REACH + 1)


def _flatten(
    projection: Projection, slices: np.ndarray, residual: np.ndarray, scale: float
) -> tuple[float, float, np.ndarray]:
    """The likeliest flattening in Å, the evidence that it adds, and `Followed.flattening`."""
    model, flexibility = projection.model, projection.model.flexibility
    steps, size = flattening_steps(model, projection.track), model.basis.flattening_step_angstrom
    if flexibility.flattening_spread_angstrom < ROUND_SHARE * size:
        return (
            flexibility.flattening_angstrom,
            0.0,
            np.array([flexibility.flattening_angstrom, size**-2 / ROUND_SHARE**2]),
        )
    sums, weights = projection.sums(residual), np.tile(projection.weights(), (1, 2, 1))
    gains = np.zeros(len(steps))
    for index in np.flatnonzero(steps != projection.step):
        change = (projection.slices(model.transforms(steps[index])) - slices) * scale
        energy = np.sum(weights * (change.real**2 + change.imag**2)[..., : weights.shape[2]])
        gains[index] = np.vdot(change, sums).real - energy / 2
    # The parabola through the best step and its neighbours.
    top = int(np.clip(gains.argmax(), 1, len(steps) - 2))
    below, here, above = gains[top - 1 : top + 2]
    slope, information = (above - below) / (2 * size), max(2 * here - below - above, 1e-3) / size**2
    mean, variance = (
        flexibility.flattening_angstrom - steps[top] * size,
        flexibility.flattening_spread_angstrom**2,
    )
    move = np.clip((mean + variance * slope) / (1 + variance * information), -1.5 * size, 1.5 * size)
    price = ((move - mean) ** 2 / (variance + 1e-2 * size**2) + np.log1p(variance * information)) / 2
    measured = np.array([steps[top] * size + np.clip(slope / information, -4 * size, 4 * size), information])
    return (
        float(steps[top] * size + move),
        float(here + slope * move - information * move**2 / 2 - price),
        measured,
    )


def _path(view: View, track: Track) -> np.ndarray:
    strip = view.strip
    return np.interp(
        track.along_angstrom / strip.pixel_angstrom, np.arange(len(strip.covered)), strip.sideways_angstrom
    )


def _cell(model: HelixModel) -> tuple[float, float]:
    return 2 * np.pi / model.symmetry.cn, model.symmetry.rise_angstrom


def _foreign(projection: Projection, image: np.ndarray) -> np.ndarray:
    """(k,) True where other matter lies over the filament. That shows in the coarse part of the residual."""
    view, knots = projection.view, projection.knots
    count = view.frequency_count
    across, radius = view.across[:count], projection.model.basis.radius_angstrom
    rows = np.arange(-radius, radius, FOREIGN_ANGSTROM / 2)
    coarse = across < 1 / FOREIGN_ANGSTROM
    to_rows = np.exp(2j * np.pi * np.outer(across[coarse], rows)).astype(np.complex64)
    passed = np.abs(fft.fftfreq(len(image), view.step_angstrom))[:, None] < 1 / FOREIGN_ANGSTROM
    residual, data = (
        projection.centred(view.whitened(each))[:, coarse] for each in (projection.uncentred(image), None)
    )
    residual, own = residual - np.median(residual[view.covered].real, axis=0), data - residual
    columns = np.bincount(knots, view.covered, len(projection.track.fits))
    left, own = (
        np.bincount(
            knots,
            view.covered
            * ((fft.ifft(fft.fft(each, axis=0) * passed, axis=0) @ to_rows).real ** 2).sum(axis=1),
            len(columns),
        )
        / np.maximum(columns, 1)
        for each in (residual, own)
    )
    usual = np.median(left[columns > 0])
    samples = len(rows) * np.maximum(columns, 1) * view.step_angstrom * 2 / FOREIGN_ANGSTROM
    return left - usual > np.maximum(FOREIGN_SHARE * own.mean(), FOREIGN_SIGMA * usual * np.sqrt(2 / samples))


def _fitting_knots(present: np.ndarray, foreign: np.ndarray) -> np.ndarray:
    """(k,) which knots fit: runs whose log likelihood `present` is positive, less the `foreign` knots."""
    odds = np.minimum(present, 2 * SWITCH_COST)
    odds[0] += SWITCH_COST
    odds[-1] += SWITCH_COST
    chain = best_chain(np.column_stack([0 * odds, odds]), repeat(SWITCH_COST * (1 - np.eye(2))))
    return chain.astype(bool) & ~foreign
