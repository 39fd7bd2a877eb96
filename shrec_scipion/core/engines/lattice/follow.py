"""Following one strip column by column: from its pieces' phases to a smooth track."""

from __future__ import annotations

from dataclasses import dataclass
from itertools import repeat

import numpy as np
from scipy import fft, linalg

from shrec_scipion.core.engines.lattice.lattice import Lattice
from shrec_scipion.core.engines.lattice.pieces import LOWEST_HEIGHT, PIECE_ANGSTROM, Band, Noise
from shrec_scipion.core.filaments.curves import best_chain
from shrec_scipion.core.geometry import unit_phasors, wrap
from shrec_scipion.core.types import Strip, Track

KNOT_ANGSTROM, MOST_KNOTS = 60.0, 80
ROUNDS = 3
# Each strip picks the level that suits it: drift over 1,000 Å of azimuth and of height, and axis error.
ROT_DRIFTS_RAD, HEIGHT_DRIFTS_ANGSTROM = np.radians([1.0, 3.0, 9.0, 27.0]), np.array([0.2, 1.0, 5.0])
AXIS_ERRORS_ANGSTROM = np.array([0.1, 0.4, 1.5, 5.0])
# The typical step of a phase from one piece to the next, and the most that a jump can cost, in nats.
PHASE_STEP_RAD, JUMP_NATS = 0.5, 12.0
# The price, in nats, of a stretch that starts or stops fitting.
SWITCH_NATS = 8.0
# A crossing shows as residual power this much above the strip's usual.
CROSSING_EXCESS = 0.2


@dataclass(frozen=True)
class View:
    """What the pieces say of one strip.

    Attributes:
        lines: (l, v) the model's lines at the strip's tilt, through its whitened CTF.
        rates: (2,) heights of the basic lines on this strip.
        centre_angstrom, across_angstrom, phases, density: those of its k sound pieces; see `Placement`.
        sure: the probability that it shows the helix with this polarity.
    """

    reversed: bool
    tilt_rad: float
    lines: np.ndarray
    rates: np.ndarray
    centre_angstrom: np.ndarray
    across_angstrom: np.ndarray
    phases: np.ndarray
    density: np.ndarray
    sure: float


def _drift_of_pieces(view: View, advance: np.ndarray) -> np.ndarray:
    """(k, 2) unwrapped phases less their steady advance. An unsure piece takes a neighbour's."""
    drift = view.phases - np.outer(view.centre_angstrom, advance)
    apart = wrap(drift[None] - drift[:, None], 2 * np.pi)
    shape = np.array(view.density.shape[1:])
    a, b = (np.rint(apart * shape / (2 * np.pi)).astype(int) % shape).transpose(2, 0, 1)
    scores = np.log(view.density[np.arange(len(drift))[:, None], a, b])
    jumps = np.minimum((apart**2).sum(axis=2) / (2 * PHASE_STEP_RAD**2), JUMP_NATS)
    return np.unwrap(drift[best_chain(scores, repeat(jumps))], axis=0)


def _upper_half(strip: Strip, band: Band, noise: Noise) -> tuple[np.ndarray, np.ndarray]:
    """(u, v) whitened columns with heights above 0 alone, at the (u,) fewest places, in Å, that hold them."""
    columns = band.columns(strip)
    size = fft.next_fast_len(len(columns) + 16)
    span = size * strip.pixel_angstrom
    count = fft.next_fast_len(int(span / band.resolution_angstrom) + 1)
    heights = np.arange(count) / span
    kept = noise.whitener(heights, band) * (heights > LOWEST_HEIGHT / 2)[:, None]
    data = fft.fft(fft.ifft(columns, size, axis=0)[:count] * kept, axis=0)
    places = np.arange(count) * span / count
    column = np.rint(places / strip.pixel_angstrom).astype(int)
    covered = np.r_[strip.covered, np.zeros(size + 1, bool)][column]
    return data[covered], places[covered]


def _smooth(
    priors: list[np.ndarray], measured: np.ndarray, noise: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """A Gaussian process: the prior that best explains the measurements, and its gain matrix."""
    factors = [linalg.cho_factor(prior + noise, check_finite=False) for prior in priors]
    costs = [
        measured @ linalg.cho_solve(one, measured) + 2 * np.log(np.diag(one[0])).sum() for one in factors
    ]
    best = int(np.argmin(costs))
    return priors[best], linalg.cho_solve(factors[best], priors[best]).T


def _pose_priors(knots: np.ndarray, to_phases: np.ndarray, spread: np.ndarray) -> list[np.ndarray]:
    """Covariances of the phases' drift: a free start, a slope, and random walks of azimuth and height."""
    centred, walk = knots - knots.mean(), (np.minimum.outer(knots, knots) - knots[0]) / 1000
    steady = np.kron(np.ones_like(walk), 100 * np.eye(2)) + np.kron(
        np.outer(centred, centred), 4 * np.pi**2 * spread
    )
    rot, height = (np.kron(walk, np.outer(column, column)) for column in to_phases.T)
    return [steady + a**2 * rot + b**2 * height for a in ROT_DRIFTS_RAD for b in HEIGHT_DRIFTS_ANGSTROM]


def _fitting_knots(
    overlap: np.ndarray, energy: np.ndarray, residual: np.ndarray, samples: np.ndarray
) -> np.ndarray:
    """(k,) True where the model is there in the data and nothing else is."""
    scale = max(np.median(overlap / energy), overlap.sum() / energy.sum())
    odds = np.minimum(2 * scale * overlap - scale**2 * energy, 2 * SWITCH_NATS)
    excess = residual / np.median(residual) - 1
    odds[excess > CROSSING_EXCESS + 4 / np.sqrt(samples)] = -2 * SWITCH_NATS
    return best_chain(np.column_stack([0 * odds, odds]), repeat(SWITCH_NATS * (1 - np.eye(2)))).astype(bool)


def follow(
    strip: Strip,
    view: View,
    lattice: Lattice,
    indices: np.ndarray,
    spread: np.ndarray,
    band: Band,
    noise: Noise,
) -> Track:
    """Refine the two phases and the axis along the strip by Gauss-Newton steps on the residual."""
    data, places = _upper_half(strip, band, noise)
    if view.reversed:
        data = data.conj()
    # Phases fall along the strip, as z does, unless it is reversed.
    side = -1 if view.reversed else 1
    advance = -2 * np.pi * side * view.rates
    width = max(KNOT_ANGSTROM, np.ptp(places) / MOST_KNOTS)
    starts = np.unique((places - places[0]) // width, return_index=True)[1]
    counts = np.diff(np.r_[starts, len(places)])
    knots = np.add.reduceat(places, starts) / counts
    columns_each = np.diff(places).min(initial=band.resolution_angstrom) / strip.pixel_angstrom

    def per_knot(values: np.ndarray) -> np.ndarray:
        return np.add.reduceat(values, starts, axis=0).astype(float) * columns_each

    def spread_out(values: np.ndarray, known: np.ndarray, wanted: np.ndarray) -> np.ndarray:
        return np.column_stack([np.interp(wanted, known, column) for column in values.T])

    to_phases = np.column_stack([lattice.orders, 2 * np.pi * lattice.heights])
    state = spread_out(
        np.c_[_drift_of_pieces(view, advance), side * view.across_angstrom], view.centre_angstrom, knots
    )
    origin = np.r_[state[:, :2].mean(axis=0), 0]
    turn = (2 * np.pi * band.across).astype(np.float32)
    power = np.abs(view.lines) ** 2
    columns = counts * columns_each
    pose_noise = np.kron(
        np.diag(1 / columns), np.linalg.inv(2 * (indices.T * power.sum(axis=1)) @ indices + 1e-9 * np.eye(2))
    )
    axis_noise = np.diag(1 / columns) / (2 * (power @ turn**2).sum() + 1e-9)
    smoothness = np.exp(-0.5 * (np.subtract.outer(knots, knots) / PIECE_ANGSTROM) ** 2)
    for round_number in range(ROUNDS + 1):
        here = spread_out(state, knots, places)
        waves = unit_phasors(wrap(here[:, :2] + np.outer(places, advance), 2 * np.pi) @ indices.T)
        model, centred = waves @ view.lines, data * unit_phasors(np.outer(here[:, 2], turn))
        overlap, energy = (per_knot((model.conj() * other).real.sum(axis=1)) for other in (centred, model))
        scale = max(overlap.sum() / energy.sum(), 0.3)
        residual = centred / scale - model
        if round_number == ROUNDS:
            break
        pull = per_knot(
            2 * ((residual @ view.lines.conj().T) * waves.conj()).imag @ indices.astype(np.float32)
        )
        pose = (state[:, :2] - origin[:2]).ravel() + pose_noise @ pull.ravel()
        axis = state[:, 2] - axis_noise @ per_knot(2 * (residual * model.conj()).imag @ turn)
        if round_number == 0:
            prior, pose_gain = _smooth(_pose_priors(knots, to_phases, spread), pose, pose_noise / scale**2)
            axis_gain = _smooth(
                [error**2 * smoothness for error in AXIS_ERRORS_ANGSTROM], axis, axis_noise / scale**2
            )[1]
        state = origin + np.c_[(pose_gain @ pose).reshape(-1, 2), axis_gain @ axis]

    leftover = per_knot((np.abs(residual) ** 2).sum(axis=1)) / columns
    fits = _fitting_knots(overlap, energy, leftover, counts * len(turn) / 2)
    # Confidence is the chance that the strongest lines are within a radian of their true phase.
    variance = np.diag(prior - pose_gain @ prior).reshape(-1, 2) @ (
        power.sum(axis=1) @ indices**2 / power.sum()
    )
    confidence = view.sure * (1 - np.exp(-1 / np.maximum(variance, 1e-2)))
    along = np.arange(len(strip.covered)) * strip.pixel_angstrom
    here = spread_out(np.c_[state, confidence, fits], knots, along)
    rot, height = np.linalg.solve(to_phases, (here[:, :2] + np.outer(along, advance)).T)
    across = side * here[:, 2]
    return Track(
        view.reversed,
        90 + np.degrees(view.tilt_rad),
        np.degrees(rot),
        height,
        across,
        here[:, 3],
        here[:, 4] > 0.5,
    )
