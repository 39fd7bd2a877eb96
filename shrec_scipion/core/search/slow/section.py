"""The fold and period of a slow helix's cross-section, from the bunch of layer lines at the equator."""

from __future__ import annotations

import logging
from dataclasses import replace
from typing import Sequence

import numpy as np

from shrec_scipion.core.align.refine import Fit, Schedule, refine, skipped_twist
from shrec_scipion.core.helix.amyloid import CROSS_BETA_ANGSTROM
from shrec_scipion.core.helix.bessel import RingBasis
from shrec_scipion.core.helix.lattice import LARGEST_RISE_ANGSTROM, Lattice
from shrec_scipion.core.model.layer_lines import STRONG_SHARE
from shrec_scipion.core.model.model import HelixModel
from shrec_scipion.core.model.prior import Flexibility
from shrec_scipion.core.model.sample import count_within
from shrec_scipion.core.search.settling import is_contender
from shrec_scipion.core.search.slow.scan import Pieces, Scanner, Trial
from shrec_scipion.core.search.slow.settings import SLOW
from shrec_scipion.core.search.slow.two_fold import with_two_fold_axis
from shrec_scipion.core.search.survey import Survey

log = logging.getLogger(__name__)

# Rounds of expectation-maximisation: FIRST_ROUNDS for every trial, MORE_ROUNDS for the best SURVIVORS of
# them, and ANNEALED_ROUNDS for a restart.
FIRST_ROUNDS, MORE_ROUNDS, ANNEALED_ROUNDS, SURVIVORS = 3, 8, 24, 10
# Filaments that hardly twist give one view each, and their fit has many false optima. So a section with a
# fold up to HARD_FOLD is restarted from each of SEEDS (see `Trial.seed`).
HARD_FOLD, SEEDS = 3, (0.95, 0.8, 0.65, 0.5, 0.35, 0.2)
# The number of axis offsets that are tried on each side, for a section with no symmetry.
OFFSET_STEPS = 4


def scan_basis(survey: Survey) -> RingBasis:
    """The rings, at the coarse resolution at which cross-sections are sought."""
    return survey.basis(min(2 * np.pi * survey.radius_angstrom / SLOW.orders, SLOW.coarsest_angstrom))


def find_sections(survey: Survey, below_repeat: bool = True) -> list[Fit]:
    """Fits of the cross-section alone, best first. Their rise is a placeholder.

    Args:
        below_repeat: keep the section's harmonics well below the lowest strong layer line, if that could come
            from the rise. A long rise puts it so near the equator that a false section could fit it.
    """
    lines = [line for line in survey.layer_lines if line.is_certain]
    lowest = min(
        (line.height for line in lines if line.strength > STRONG_SHARE * lines[0].strength), default=np.inf
    )
    highest = lowest / 2 if below_repeat and lowest * LARGEST_RISE_ANGSTROM > 1 else np.inf
    highest = min(highest, 1 / scan_basis(survey).resolution_angstrom)
    return survey.once(("sections", highest), lambda: _refined(survey, *_scan(survey, highest)))


def _scan(survey: Survey, highest: float) -> tuple[Scanner, list[Trial]]:
    """Try every fold and period, with harmonics up to the height `highest`, and keep those worth refining."""
    basis, workers = scan_basis(survey), survey.workers
    views = survey.views(basis)
    scanner = Scanner(views[: count_within(survey.sample.strips, SLOW.scanned_angstrom)], basis, highest)
    rates = _rates_below(highest)
    most_protofilaments = int(2 * np.pi * basis.radius_angstrom / SLOW.protofilament_angstrom)
    folds = range(1, min(most_protofilaments, len(scanner.shapes) - 1) + 1)

    def first_rounds(rate: float) -> list[Trial]:
        pieces = Pieces(scanner, rate)
        return [pieces.improve(Trial(fold, rate), FIRST_ROUNDS) for fold in folds]

    def more_rounds(trial: Trial) -> Trial:
        return Pieces(scanner, trial.rate).improve(trial, MORE_ROUNDS)

    def afresh(trial: Trial) -> Trial:
        offsets = np.linspace(-1, 1, 2 * OFFSET_STEPS + 1) * SLOW.largest_offset * basis.radius_angstrom
        pieces = Pieces(scanner, trial.rate, offsets.tolist() if trial.fold == 1 else (0.0,))
        return pieces.improve(trial, ANNEALED_ROUNDS, annealed=True)

    label = "Scanning the twist"
    trials = _best_first([trial for row in workers.map(first_rounds, rates, label) for trial in row])
    trials = _best_first(workers.map(more_rounds, trials[:SURVIVORS], label))
    if starts := _restarts(trials[0], rates):
        trials = _best_first(trials + workers.map(afresh, starts, "Starting the section afresh"))
    log.info(
        "Sections (fold, period, evidence): %s",
        [(t.fold, round(1 / max(t.rate, 1e-6)), round(t.evidence)) for t in trials],
    )
    return scanner, _distinct_contenders(trials)


def _rates_below(highest: float) -> list[float]:
    """The values of 1 / period that are tried, in 1/Å, from no twist upwards."""
    rates = [0.0]
    while rates[-1] * SLOW.shortest_period_angstrom < 1:
        rates.append(rates[-1] + _rate_step(rates[-1]))
    return [rate for rate in rates if rate < highest]


def _restarts(best: Trial, rates: Sequence[float]) -> list[Trial]:
    """New starts at and beside the best trial's rate, if its fold is low and it hardly twists."""
    is_hard = best.fold <= HARD_FOLD and best.rate * SLOW.longest_piece_angstrom < 0.5
    if not (is_hard and best.evidence > SLOW.detection):
        return []
    near = [rate for rate in rates if _is_near(rate, best.rate)]
    return [Trial(best.fold, rate, seed) for rate in near for seed in SEEDS[:: 1 if rate == best.rate else 2]]


def _distinct_contenders(trials: Sequence[Trial]) -> list[Trial]:
    """Of trials sorted best first, the few that come near the best and do not repeat a better one."""
    chosen: list[Trial] = []
    for trial in trials:
        # A better trial with the same twist, and this fold or a multiple of it, is the same section.
        is_known = any(
            other.fold % trial.fold == 0 and _is_near(other.rate * trial.fold / other.fold, trial.rate)
            for other in chosen
        )
        if not is_known and trial.evidence > max(SLOW.detection, SLOW.contender * trials[0].evidence):
            chosen.append(trial)
    return chosen[: SLOW.sections]


def _rate_step(rate: float) -> float:
    return (SLOW.period_ratio - 1) * max(rate, 1 / SLOW.longest_piece_angstrom)


def _best_first(trials: Sequence[Trial]) -> list[Trial]:
    return sorted(trials, key=lambda trial: -trial.evidence)


def _model_of(survey: Survey, scanner: Scanner, trial: Trial) -> HelixModel:
    rings = scanner.rings(trial)
    lattice = Lattice(np.array([trial.fold, 0]), np.array([-trial.rate, 1 / CROSS_BETA_ANGSTROM]))
    spread = np.hypot(Flexibility.twist_spread, SLOW.twist_spread * 2 * np.pi * trial.rate / trial.fold)
    indices, flexibility = np.outer(np.arange(len(rings)), (1, 0)), Flexibility(twist_spread=float(spread))
    model = survey.with_equator(HelixModel(lattice, indices, rings, scanner.basis, flexibility))
    model.rings[0] += rings[0].real
    # The section now explains most of the variation between mean profiles, so shrink the background.
    return replace(model, background=model.background * [[1], [SLOW.flawed_share]])


def _refined(survey: Survey, scanner: Scanner, trials: Sequence[Trial]) -> list[Fit]:
    found = (_turning_one_way(survey, _model_of(survey, scanner, trial)) for trial in trials)
    fits = [fit for fit in found if fit and fit.gain[1:].sum() > SLOW.detection]
    fits = [fit for fit in sorted(fits, key=lambda fit: -fit.evidence) if not _is_echo(fit, fits)]
    fits = [
        fit
        for place, fit in enumerate(fits)
        if not any(_has_more_symmetry(each, fit) for each in fits[:place])
    ]
    if fits and fits[0].model.lattice.orders[0] == 1:
        # Both stay. One compact protofilament can look two-fold at this resolution, and finer lines decide.
        even = with_two_fold_axis(survey.sample, fits[0])
        log.info("Evidence with a two-fold axis: %s", even and round(even.evidence))
        if even and is_contender(even, fits[0]):
            fits = sorted([*fits, even], key=lambda fit: -fit.evidence)
    log.info(
        "Refined: %s",
        [(fit.model.symmetry.unsigned, round(fit.evidence), round(fit.line_evidence)) for fit in fits],
    )
    return fits


def _has_more_symmetry(first: Fit, second: Fit) -> bool:
    """Whether the first section has the twist of the second, and a multiple of its fold."""
    (fold, _), (lower, _) = (each.model.lattice.orders for each in (first, second))
    rate, other = (abs(each.model.lattice.heights[0]) for each in (first, second))
    return bool(fold > lower and fold % lower == 0 and _is_near(rate * lower / fold, other))


def _is_near(rate: float, other: float) -> bool:
    """Whether two rates lie within about one step of the scan."""
    return abs(rate - other) < 1.5 * _rate_step(other)


def _is_echo(fit: Fit, fits: Sequence[Fit]) -> bool:
    """Whether another of the `fits` has this one's fold and true twist, and holds it better.

    A trial of the wrong period can still follow the filaments, if its tracks jump to make up the twist.
    """

    def twists(each: Fit) -> tuple[float, float]:
        """The size of the skipped twist, and 1 / period with that twist added."""
        turn = skipped_twist([one.track for one in each.followed if one.shows_helix])
        return abs(turn), abs(each.model.lattice.drifted(turn).heights[0])

    skipped, rate = twists(fit)
    return any(
        other.model.lattice.orders[0] == fit.model.lattice.orders[0]
        and abs(other_rate - rate) < SLOW.twist_spread * other_rate
        and other.line_evidence > SLOW.contender * fit.line_evidence
        and (other_skipped, -other.evidence) < (skipped, -fit.evidence)
        for other, (other_skipped, other_rate) in zip(fits, map(twists, fits))
    )


def _turning_one_way(survey: Survey, model: HelixModel) -> Fit | None:
    """Refine the section, and reverse the polarity of strips that twist against the others.

    The other polarity shows the same section rotated by 180° and twisting the other way. So at the equator
    the direction of twist is the only sign of a wrong polarity.
    """
    fit = refine(survey.sample, model, schedule=Schedule(rounds=2))
    rate = -2 * np.pi * model.lattice.heights[0] / model.lattice.orders[0]
    for rounds, placing_rounds in ((3, (0,)), (3, ())):
        if fit is None:
            return None
        tracks = [track.reindexed(fit.model.lattice, model.lattice) for track in fit.tracks]
        for index, track in enumerate(tracks):
            angle = track.rot_rad - rate * track.height_angstrom
            if rate * (angle[-1] - angle[0]) * (track.height_angstrom[-1] - track.height_angstrom[0]) > 0:
                rot = angle + np.pi - rate * track.height_angstrom
                tracks[index] = replace(
                    track,
                    sense=-track.sense,
                    rot_rad=rot,
                    height_angstrom=-track.height_angstrom,
                    polarity_lead=0.0,
                )
        flexibility = replace(fit.model.flexibility, twist_spread=model.flexibility.twist_spread)
        fit = refine(
            survey.sample,
            replace(fit.model, lattice=model.lattice, flexibility=flexibility),
            fit,
            tracks,
            Schedule(rounds, placing_rounds),
        )
    return fit
