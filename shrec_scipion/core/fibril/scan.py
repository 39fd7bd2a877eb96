"""The first search for the crossover.

Filaments are cut into pieces short enough to twist evenly. For each trial rate of twist, expectation
maximisation fits a coarse cross-section, and to each piece a starting angle, a sense and a rate near the
trial's.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Sequence

import numpy as np
from scipy import special

from shrec_scipion.core.fibril.disc import Equations, disc_modes, solve
from shrec_scipion.core.fibril.profiles import Profiles, longest_within
from shrec_scipion.core.fibril.section import COARSE_ZERO, Section, order_differences, section_equations
from shrec_scipion.core.geometry import unit_phasors
from shrec_scipion.core.parallel.workers import Workers

SHORTEST_CROSSOVER_ANGSTROM, LONGEST_CROSSOVER_ANGSTROM = 200.0, 4000.0

# Neighbouring trials differ by this factor. Each piece's own rate may lie as far again on either side.
TRIAL_RATIO, RATE_SPREAD = 1.19, 0.08
RATE_SIGMAS = np.linspace(-2.1, 2.1, 7)

PIECE_ANGSTROM = 1200.0
SCANNED_ANGSTROM, MOST_PIECES = 45_000.0, 120
STARTS = 64
ROUNDS = 8

# A piece with less than this share of the usual contrast is taken for ice.
FAINTEST = 0.4


@dataclass(frozen=True)
class Trial:
    """A mean rate of twist in radians an Å, its cross-section, and its evidence over a round tube."""

    rate: float
    section: Section
    evidence: float


class Pieces:
    """f pieces on one grid `along_angstrom`, (b,), that is centred on zero.

    Attributes:
        matched: (b, f, v) spectra times transfer and fill.
        fill: (b, f).
        power: (f, v) the transfer squared.
    """

    def __init__(self, filaments: Sequence[Profiles], radius_angstrom: float) -> None:
        self.radius_angstrom, self.modes = radius_angstrom, disc_modes(COARSE_ZERO)
        cuts = _cuts([profiles.within(radius_angstrom, COARSE_ZERO) for profiles in filaments])
        first, count = cuts[0][0], max(len(rows) for _, rows in cuts)
        self.along_angstrom = (np.arange(count) - (count - 1) / 2) * first.step_angstrom
        self.across_x = 2 * np.pi * radius_angstrom * first.across_per_angstrom
        spectra = np.zeros((count, len(cuts), len(self.across_x)), np.complex64)
        fill = np.zeros((count, len(cuts)), np.float32)
        for piece, (profiles, rows) in enumerate(cuts):
            place = np.arange(len(rows)) + (count - len(rows)) // 2
            spectra[place, piece], fill[place, piece] = profiles.spectra[rows], profiles.fill[rows]
        transfer = np.array([profiles.transfer for profiles, _ in cuts])
        kept = _contrast(spectra, fill, transfer) >= FAINTEST
        self.fill, self.power = fill[:, kept], transfer[kept] ** 2
        self.matched = (spectra * transfer * fill[..., None])[:, kept]

    def round_tube_evidence(self) -> float:
        """The evidence for a cross-section that is the same from every side."""
        matched = np.outer(self.modes.distinct_orders == 0, self.matched.sum(axis=(0, 1)))
        overlap = np.outer(order_differences(self.modes) == 0, self.fill.sum(axis=0) @ self.power)
        equations = section_equations(self.modes, self.across_x, matched, overlap)
        return solve(self.modes, equations, self.modes.orders == 0, real=True).evidence

    def liveliest(self) -> int:
        """The piece whose profile changes most along it, short of those few that a crossing may have hit."""
        mean = self.matched.sum(axis=0) / self.fill.sum(axis=0)[:, None]
        change = self.matched - self.fill[..., None] * mean
        # Neighbouring profiles share their signal and not their noise.
        shared = (change[1:] * change[:-1].conj()).real.sum(axis=(0, 2))
        return int(np.argsort(shared)[int(0.8 * len(shared))])


def scan_crossovers(pieces: Pieces, workers: Workers) -> tuple[list[Trial], Trial]:
    """The trials from the longest crossover to the shortest, and one for a fibril that does not twist."""
    count = round(np.log(LONGEST_CROSSOVER_ANGSTROM / SHORTEST_CROSSOVER_ANGSTROM) / np.log(TRIAL_RATIO))
    rates = np.pi / np.geomspace(LONGEST_CROSSOVER_ANGSTROM, SHORTEST_CROSSOVER_ANGSTROM, count + 1)
    baseline, seed = pieces.round_tube_evidence(), pieces.liveliest()
    trials = workers.map(
        lambda rate: _try_rate(pieces, rate, seed, baseline), [0.0, *rates], "Scanning the crossover"
    )
    return trials[1:], trials[0]


class _Poses:
    """The pieces' sums at r rates and s starting angles. Posteriors over these are (r, f, s)."""

    def __init__(self, pieces: Pieces, rate: float) -> None:
        self.pieces, self.modes = pieces, pieces.modes
        self.rates = np.outer((1, -1), rate * (1 + RATE_SPREAD * RATE_SIGMAS)).ravel()
        log_prior = special.log_softmax(np.tile(-0.5 * RATE_SIGMAS**2, 2)) - np.log(STARTS)
        self.log_prior = log_prior.astype(np.float32)[:, None, None]
        orders, differences = self.modes.distinct_orders, order_differences(self.modes)
        angles = np.outer(self.rates, pieces.along_angstrom)
        waves = unit_phasors(-orders[:, None, None] * angles).reshape(-1, angles.shape[1])
        matched = waves @ pieces.matched.reshape(angles.shape[1], -1)
        self.matched = matched.reshape(len(orders), -1, len(pieces.across_x))
        self.overlap = unit_phasors(differences[:, None, None] * angles) @ pieces.fill.astype(np.complex64)
        starts = 2 * np.pi * np.arange(STARTS) / STARTS
        self.order_turns = unit_phasors(np.outer(orders, starts))
        self.difference_turns = unit_phasors(np.outer(differences, starts))

    def log_likelihood(self, harmonics: np.ndarray) -> np.ndarray:
        match = (self.matched @ harmonics.conj()[..., None])[..., 0].T @ self.order_turns.conj()
        # The power of a profile as a function of its angle, as a Fourier series.
        series = self.difference_turns.conj() @ np.abs(self.order_turns.T @ harmonics) ** 2 / STARTS
        series[1:] *= 2
        terms = self.overlap * (series @ self.pieces.power.T)[:, None]
        power = terms.reshape(len(terms), -1).T @ self.difference_turns
        return (2 * match.real - power.real).reshape(len(self.rates), -1, STARTS)

    def equations(self, posterior: np.ndarray) -> Equations:
        flat = posterior.reshape(-1, STARTS).T.astype(np.complex64)
        matched = ((self.order_turns.conj() @ flat)[:, None] @ self.matched)[:, 0]
        overlap = ((self.difference_turns @ flat).reshape(self.overlap.shape) * self.overlap).sum(axis=1)
        return section_equations(self.modes, self.pieces.across_x, matched, overlap @ self.pieces.power)


def _try_rate(pieces: Pieces, rate: float, seed: int, baseline: float) -> Trial:
    poses, modes = _Poses(pieces, rate), pieces.modes
    transforms = modes.transforms(pieces.across_x)
    posterior = np.zeros((len(poses.rates), len(pieces.power), STARTS))
    posterior[len(RATE_SIGMAS) // 2, seed, 0] = 1
    solution = solve(modes, poses.equations(posterior), np.abs(modes.orders) <= 2, real=True)
    for step in range(ROUNDS):
        likelihood = poses.log_likelihood(modes.by_order(transforms * solution.coefficients[:, None]))
        joint = likelihood + poses.log_prior
        # Denormal numbers would slow all that follows a hundredfold.
        posterior = np.exp(np.maximum(joint - joint.max(axis=(0, 2), keepdims=True), -30))
        posterior /= posterior.sum(axis=(0, 2), keepdims=True)
        # Low orders come first: they have the fewest false matches.
        solution = solve(modes, poses.equations(posterior), np.abs(modes.orders) <= 4 + 2 * step, real=True)
    surprise = float((posterior * (np.log(posterior) - poses.log_prior)).sum())
    mean_rate = float(np.average(np.abs(poses.rates), weights=posterior.sum(axis=(1, 2))))
    section = Section(solution.coefficients, pieces.radius_angstrom, COARSE_ZERO)
    return Trial(mean_rate, section, solution.evidence - surprise - baseline)


def _cuts(filaments: Sequence[Profiles]) -> list[tuple[Profiles, np.ndarray]]:
    """The fullest pieces, as their filament and its rows."""
    cuts = []
    for profiles in filaments:
        count = int(np.ceil(len(profiles.fill) * profiles.step_angstrom / PIECE_ANGSTROM))
        cuts += [(profiles, rows) for rows in np.array_split(np.arange(len(profiles.fill)), count)]
    lengths = [profiles.fill[rows].sum() * profiles.step_angstrom for profiles, rows in cuts]
    return [cuts[index] for index in longest_within(lengths, SCANNED_ANGSTROM, MOST_PIECES)]


def _contrast(spectra: np.ndarray, fill: np.ndarray, transfer: np.ndarray) -> np.ndarray:
    """(f,) how much of the mean profile each piece shows, as a share of what the upper quartile shows."""
    matched = (spectra.real * fill[..., None]).sum(axis=0) * transfer
    power = fill.sum(axis=0)[:, None] * transfer**2
    mean = matched.sum(axis=0) / (power.sum(axis=0) + 1e-30)
    contrast = matched @ mean / (power @ mean**2 + 1e-30)
    usual = np.quantile(contrast, 0.75)
    return contrast / usual if usual > 0 else np.ones(len(contrast))
