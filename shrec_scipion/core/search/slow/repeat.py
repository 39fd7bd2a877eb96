"""The rise of a slow helix, from a bunch of layer lines off the equator.

If the cross-section has the fold N, the selection rule gives a bunch the Bessel orders r + j N. Line j has j
times the section's phase, which is known, plus a phase that the whole bunch shares. That phase in each piece,
and each strip's tilt and polarity, are fitted by expectation-maximisation for each plausible r.
"""

from __future__ import annotations

import logging
from dataclasses import replace
from typing import NamedTuple, Sequence

import numpy as np

from shrec_scipion.core.align.follow import LEAST_LIKENESS
from shrec_scipion.core.align.refine import Fit
from shrec_scipion.core.geometry import unit_phasors, unknown_phase
from shrec_scipion.core.helix.bessel import (
    Posterior,
    RingBasis,
    Slices,
    tilt_grid,
    tilt_log_prior,
    tilt_step_rad,
)
from shrec_scipion.core.helix.lattice import Lattice
from shrec_scipion.core.model.layer_lines import STRONG_SHARE, LayerLine
from shrec_scipion.core.model.prior import OUTLIER_SIGMA, WANDER_ANGSTROM, Flexibility
from shrec_scipion.core.model.spectrum import LOWEST_HEIGHT, Band
from shrec_scipion.core.model.sums import LineSums
from shrec_scipion.core.model.track import Track
from shrec_scipion.core.search.fitter import Hypothesis
from shrec_scipion.core.search.slow.section import scan_basis
from shrec_scipion.core.search.slow.settings import SLOW
from shrec_scipion.core.search.survey import Survey

log = logging.getLogger(__name__)

ROUNDS = 7
# Tilts beyond this are left to the refinement.
LARGEST_TILT_RAD = np.radians(13)
# Orders are tried up to this much above the highest that the line's onset suggests.
ORDER_REACH = 4
# The cutoff for singular values: along a nearly straight strip, the harmonics are almost the same wave.
ALIKE_WAVES = 1e-3


def repeat_lines(section: Fit, lines: Sequence[LayerLine], with_halves: bool = False) -> list[LayerLine]:
    """The layer lines that may give the rise: the strongest, and the lowest strong one.

    Args:
        section: from `find_sections`. Lines that it accounts for are passed over.
        lines: the observed ones, strongest first.
        with_halves: add a certain line at half the height of either, however weak. The first can be faint.
    """
    fold, first, radius = (
        *np.abs([section.model.lattice.orders[0], section.model.lattice.heights[0]]),
        section.model.basis.radius_angstrom,
    )

    def is_of_section(line: LayerLine) -> bool:
        harmonic = max(round(line.height / (first + 1e-9)), 1)
        is_in_reach = harmonic * fold < 2 * np.pi * radius * line.onset * 1.3 + ORDER_REACH
        return is_in_reach and abs(line.height - harmonic * first) < LOWEST_HEIGHT / 2

    others = [line for line in lines if not is_of_section(line)]
    strong = [line for line in others if line.strength > STRONG_SHARE * others[0].strength]
    chosen = [*others[:1], *sorted(strong, key=lambda line: line.height)[:1]]
    halves = [
        line
        for line in others
        if with_halves
        and line.is_certain
        and any(abs(line.height - each.height / 2) < LOWEST_HEIGHT / 2 for each in chosen)
    ]
    return list(dict.fromkeys(chosen + halves[:1]))


def stackings(
    survey: Survey, section: Fit, line: LayerLine, basis: RingBasis, contender: float = SLOW.contender
) -> list[Hypothesis]:
    """Up to two helices that stack a cross-section, with different orders for the bunch. Best first.

    Args:
        section: from `find_sections` on this `survey`.
        line: the observed layer line that is taken for the bunch.
        basis: the rings and resolution of the models that are returned.
        contender: the share of the best evidence that the second helix needs.
    """
    bunch = _Bunch(survey, section, line, basis)
    fold, first = int(section.model.lattice.orders[0]), section.model.lattice.heights[0]
    reach = int(2 * np.pi * line.onset * basis.radius_angstrom) + ORDER_REACH
    # If the bunch's lines are not resolved at all, orders that differ by the fold give the same fit.
    is_narrow = abs(first) * reach / fold < 0.25 / SLOW.repeat_piece_angstrom
    orders = np.arange(fold) - fold // 2 if is_narrow else np.arange(-reach, reach + 1)
    orders = orders[np.abs(orders) <= max(reach, fold // 2 if fold < 2 * reach else 0)]
    found = survey.workers.map(bunch.fit, orders.tolist(), "Stacking the cross-section")
    log.info(
        "Evidence by the order of the %.2f Å line: %s",
        1 / line.height,
        {n: round(each[0]) for n, each in zip(orders, found)},
    )
    models: dict[int, Hypothesis] = {}
    family, best = section.model.on_basis(basis), max(each[0] for each in found)
    for order, (evidence, harmonics, rings, lie) in sorted(zip(orders, found), key=lambda pair: -pair[1][0]):
        if evidence > max(contender * best, SLOW.detection) and order % fold not in models:
            lattice = Lattice(np.array([fold, order]), np.array([first, line.height]))
            if not lattice.is_searchable:
                continue
            indices = np.r_[family.indices, np.column_stack([harmonics, np.ones_like(harmonics)])]
            model = replace(family, lattice=lattice, indices=indices, rings=np.r_[family.rings, rings])
            models[order % fold] = Hypothesis(model, bunch.tracks(lattice, lie))
    return list(models.values())[:2]


def _without_harmonics(
    columns: np.ndarray, used: np.ndarray, phase: np.ndarray, harmonics: np.ndarray
) -> np.ndarray:
    """(u, v) columns with their mean, and these harmonics of the section's (u,) phase, projected out.

    The orders n and -n look alike in projection. With a long rise, some of the bunch's lines come near the
    section's own, and would otherwise be credited with their signal.
    """
    waves = unit_phasors(np.outer(phase % (2 * np.pi), np.unique([0, *harmonics, *-harmonics])))
    waves *= used[:, None]
    return (columns - waves @ np.linalg.lstsq(waves, columns, rcond=ALIKE_WAVES)[0]) * used[:, None]


class _Lie(NamedTuple):
    """Each strip's pose, as the bunch gives it.

    Attributes:
        is_turned: its polarity is not the one that the section gave it.
        is_seen: it shows the bunch.
        phases: the bunch's, in each of its pieces.
    """

    tilts_rad: np.ndarray
    is_turned: np.ndarray
    is_seen: np.ndarray
    phases: list[np.ndarray]


class _Bunch:
    """Each piece's Fourier component on every line of the bunch, for every tilt and both polarities."""

    def __init__(self, survey: Survey, section: Fit, line: LayerLine, basis: RingBasis) -> None:
        lattice, self._basis, self._height = section.model.lattice, basis, line.height
        self._fold, self._first = int(lattice.orders[0]), lattice.heights[0]
        widest = np.sqrt(max(basis.resolution_angstrom**-2 - line.height**2, 1e-6))
        resolution = max(scan_basis(survey).resolution_angstrom, 1 / widest)
        self._band = band = Band(
            min(survey.density.support_angstrom, 0.5 / survey.views(basis)[0].across[1]), resolution
        )
        self._top = int(2 * np.pi * basis.radius_angstrom / resolution)
        self._harmonics = np.arange(-(self._top // self._fold) - 2, self._top // self._fold + 3)
        self._tilts = tilt_grid(tilt_step_rad(basis.radius_angstrom, line.height), LARGEST_TILT_RAD)
        # Tilt raises the bunch by 1 / cos. Tilts that give nearly the same height share one set of sums.
        raised = line.height * (1 / np.cos(self._tilts) - 1) * SLOW.repeat_piece_angstrom * 4
        steps, self._kind = np.unique(np.rint(raised), return_inverse=True)
        heights = line.height + steps / (4 * SLOW.repeat_piece_angstrom)

        # `section.members` is too strict: a bent filament can fail it and still have a useful phase.
        members = np.flatnonzero([each.likeness > LEAST_LIKENESS for each in section.followed])
        lengths = np.cumsum([survey.sample.strips[index].length_angstrom for index in members])
        members = members[: np.searchsorted(lengths, SLOW.scanned_angstrom) + 1]
        tracks = [section.tracks[index] for index in members]
        views = survey.sample.part(members).views(basis.resolution_angstrom, tracks)
        sums, self._weight, self._centres, counts = [], [], [], []
        self._section, self._members = section, members
        shown = section.model.indices[section.gain > SLOW.detection, 0]
        if (self._harmonics[-1] + np.abs(shown).max(initial=0)) * abs(self._first) < line.height:
            # The bunch lies too high to overlap the section's lines, as an amyloid's cross-β line does.
            shown = shown[:0]
        for view, track in zip(views, tracks):
            along = view.along_angstrom
            used = view.covered & track.fits[track.knots_of(along)]
            half = band.columns(view, view.whitened())
            columns = np.concatenate([half[:, :0:-1].conj(), half], axis=1)[:, :: track.sense]
            phase = lattice.to_phases[0] @ [
                track.at(track.rot_rad, along),
                track.at(track.height_angstrom, along),
            ]
            columns = _without_harmonics(columns, used, phase, shown)
            frequency = np.hypot(line.height, band.across)
            transfer = np.abs(view.strip.ctf.evaluate(line.height, band.across))
            transfer = (
                transfer * np.sqrt(view.step_angstrom * band.half[1] / 4 / view.noise.at(frequency))
            ).astype(np.float32)
            pieces = np.array_split(
                np.arange(len(along)), int(np.ceil(along[-1] / SLOW.repeat_piece_angstrom))
            )
            for rows in pieces:
                carriers = unit_phasors(
                    2 * np.pi * track.sense * np.outer(heights, along[rows] - along[rows].mean())
                )
                waves = carriers[:, None] * unit_phasors(
                    -np.outer(self._harmonics, phase[rows] % (2 * np.pi))
                )
                sums.append(waves @ columns[rows] * transfer)
            counts.append(len(pieces))
            self._centres.append(np.array([along[rows].mean() for rows in pieces]))
            self._weight.append(transfer**2 * used.sum())
        forwards = np.array(sums)
        # The other polarity shows the same section rotated by 180°, with its waves running backwards.
        signs = np.where(self._harmonics * self._fold % 2, -1, 1).astype(np.float32)[:, None]
        self._sums = np.array([forwards, forwards[:, :, ::-1].conj() * signs]).transpose(2, 0, 1, 3, 4).copy()
        self._starts, self._strip = (
            np.r_[0, np.cumsum(counts)[:-1]],
            np.repeat(np.arange(len(counts)), counts),
        )
        self._doubt = np.array([[0.0, -min(track.polarity_lead, SLOW.detection)] for track in tracks]).T

    def fit(self, order: int) -> tuple[float, np.ndarray, np.ndarray, _Lie]:
        """Fit the bunch with this order for the observed line. Returns evidence, each j, rings and poses."""
        basis, tilts, weight = self._basis, self._tilts, np.array(self._weight)
        kept = np.abs(order + self._harmonics * self._fold) <= max(self._top, abs(order))
        harmonics = self._harmonics[kept]
        orders, heights = order + harmonics * self._fold, self._height + harmonics * self._first
        sums = self._sums[:, :, :, kept].reshape(len(self._sums), 2 * len(self._strip), -1)
        cut = Slices.at_tilts(basis, orders, heights, tilts, self._band.half)
        prior = tilt_log_prior(tilts, tilts[1] - tilts[0])[:, None, None] + self._doubt

        # Start with no tilt, and the phases that best align the pieces: the leading eigenvector's.
        level, in_phase = len(tilts) // 2, np.zeros((len(tilts), 2 * len(self._strip)), np.complex64)
        first = sums[0, : len(self._strip)]
        products = first @ first.conj().T
        np.fill_diagonal(products, 0)
        in_phase[level, : len(first)] = np.exp(-1j * np.angle(np.linalg.eigh(products)[1][:, -1]))
        share = np.outer(np.arange(len(tilts)) == level, np.ones(len(weight)))
        for _ in range(ROUNDS):
            total = np.zeros((len(tilts), sums.shape[2]), np.complex64)
            for kind, own in enumerate(sums):
                total[self._kind == kind] = in_phase[self._kind == kind] @ own
            weights = np.repeat((share @ weight).astype(np.float32)[:, None], len(orders), axis=1)
            folded = LineSums.of_both_sides(
                total.reshape(weights.shape), weights, heights, self._band.half, tilts
            )
            posterior: Posterior = folded.solve(basis, orders)
            values = cut.sample(basis.transforms(posterior.rings, orders))
            seen = np.concatenate([(values * cut.turn.conj())[..., :0:-1], values * cut.turn], axis=2)
            match = np.empty_like(in_phase)
            for kind, own in enumerate(sums):
                match[self._kind == kind] = seen[self._kind == kind].reshape(-1, sums.shape[2]).conj() @ own.T
            likelihood, shrinkage = unknown_phase(match)
            score = np.add.reduceat(likelihood.reshape(len(tilts), 2, -1), self._starts, axis=2) + prior
            score -= ((np.abs(seen) ** 2).sum(axis=1) @ weight.T)[:, None]
            # A strip may also lack the line.
            odds = np.logaddexp(np.logaddexp.reduce(score.reshape(-1, len(weight)), axis=0), 0)
            chance = np.exp(np.maximum(score - odds, -30))
            in_phase = (match.conj() * shrinkage * chance[:, :, self._strip].reshape(match.shape)).astype(
                np.complex64
            )
            share = chance.sum(axis=1)
        tilt, is_turned = np.divmod(score.reshape(-1, len(weight)).argmax(axis=0), 2)
        phases = np.angle(
            match.reshape(len(tilts), 2, -1)[
                tilt[self._strip], is_turned[self._strip], np.arange(len(self._strip))
            ]
        )
        lie = _Lie(tilts[tilt], is_turned > 0, odds > SLOW.detection / 3, np.split(phases, self._starts[1:]))
        return float(odds.sum() - posterior.cost.sum()), harmonics, posterior.rings, lie

    def tracks(self, lattice: Lattice, lie: _Lie) -> list[Track | None]:
        """Every strip's track from the section, with the bunch's phases. None if it must be placed afresh.

        That is so where the bunch is faint, and where a strip that plainly twists was given the other
        polarity. It would then twist against the helix, which a stack of flat rungs fits just as well.
        """
        tracks: list[Track | None] = [None] * len(self._section.followed)
        for number in np.flatnonzero(lie.is_seen):
            track, centres, is_turned = (
                self._section.tracks[self._members[number]],
                self._centres[number],
                lie.is_turned[number],
            )
            if is_turned and self._plainly_twists(track):
                continue
            sense, tilt = -track.sense if is_turned else track.sense, lie.tilts_rad[number]
            first = (
                self._section.model.lattice.to_phases[0] @ [track.rot_rad, track.height_angstrom]
                + np.pi * self._fold * is_turned
            )
            slope = -2 * np.pi * sense * self._height / np.cos(tilt)
            second = (
                np.interp(track.along_angstrom, centres, np.unwrap(lie.phases[number] - slope * centres))
                + slope * track.along_angstrom
            )
            rot, height = np.linalg.solve(lattice.to_phases, [first, second])
            tracks[self._members[number]] = replace(
                track, sense=sense, rot_rad=rot, height_angstrom=height, tilt_rad=0 * rot + tilt
            )
        return tracks

    def _plainly_twists(self, track: Track) -> bool:
        """Whether the section turns along this track by more than its twist could wander."""
        length = np.ptp(track.along_angstrom)
        wander = Flexibility.twist_wander * np.sqrt(length / WANDER_ANGSTROM)
        return bool(2 * np.pi * abs(self._first) / self._fold * length > OUTLIER_SIGMA * wander)
