"""The absolute test: what a fit leaves unexplained, on filaments that it was not fitted to."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Sequence

import numpy as np

from shrec_scipion.core.align.fit import Posed, fit_lines
from shrec_scipion.core.align.refine import Fit
from shrec_scipion.core.filaments.profile import shows_profile
from shrec_scipion.core.helix.bessel import Posterior
from shrec_scipion.core.model.layer_lines import LayerLine, find_layer_lines, strengths
from shrec_scipion.core.model.model import HelixModel
from shrec_scipion.core.model.projection import Projection
from shrec_scipion.core.model.sample import Sample
from shrec_scipion.core.model.spectrum import PowerSpectrum
from shrec_scipion.core.workers import Workers

# Fewer strips than this in a half would give too noisy a model to test with.
FEWEST_IN_HALF = 3
# A line in the residual counts as missed if its power exceeds STRONG_SHARE of the strongest observed line's,
# or OWN_SHARE of the power observed at its own height.
STRONG_SHARE, OWN_SHARE = 0.02, 0.3
# Filaments that do not show the model are left out of the test, if they are at most this share of the rest.
OUTSIDER_SHARE = 0.15


@dataclass(frozen=True)
class Residual:
    """A cross-validation: what is left when each half of the strips has the other half's model subtracted.

    Attributes:
        explained: (lines,) the fraction of each observed line's power that is gone. NaN if the line, or
            most of its power, lies past the resolution.
        share: the same for all the certain lines together.
        missed: the layer lines that are left.
        halves: each half's model and posterior; none if there are too few strips.
    """

    explained: np.ndarray
    share: float
    missed: list[LayerLine]
    halves: list[tuple[HelixModel, Posterior]]

    @staticmethod
    def of(sample: Sample, fit: Fit, lines: Sequence[LayerLine]) -> Residual:
        """Cross-validate a fit.

        Args:
            fit: of the sample's strips.
            lines: the layer lines observed in the strips' power spectrum.
        """
        model, tracks, members, workers = fit.model, fit.tracks, fit.members, sample.workers
        views, half = sample.views(model.basis.resolution_angstrom, tracks), np.cumsum(members) % 2
        groups = [
            [(views[i], tracks[i]) for i in np.flatnonzero(members & (half == number))] for number in (0, 1)
        ]
        halves = _fit_halves(model, groups, workers)
        models = [each for each, _ in halves[::-1]] or [model, model]

        # A few filaments of another kind can have stronger layer lines than all the rest together.
        outsiders = np.sum(~members & shows_profile(sample.strips))
        tested = np.flatnonzero(members | (outsiders > OUTSIDER_SHARE * members.sum()))

        def less_model(place: int) -> np.ndarray:
            index = tested[place]
            view, other = views[index], models[half[index]]
            if not members[index]:
                return view.whitened()
            projection = Projection(view, other, tracks[index])
            return view.whitened(projection.uncentred(projection.model_image()))

        seen, left = (
            PowerSpectrum.of([views[i] for i in tested], model.basis.radius_angstrom, workers, each)
            for each in (None, less_model)
        )
        before, after = strengths(seen), strengths(left)
        rows = seen.rows(np.array([line.height for line in lines]))
        inside = np.array([line.height * model.basis.resolution_angstrom < 1 for line in lines], bool)
        certain = rows[inside & np.array([line.is_certain for line in lines], bool)]
        missed = _missed_lines(left, before, before[rows].max(initial=0))
        in_all = before
        if len(tested) < len(views):
            in_all = strengths(PowerSpectrum.of(views, model.basis.radius_angstrom, workers))
        # A line of high order has its power far from the meridian, which may be beyond the resolution.
        is_tested = inside & (in_all[rows] > OWN_SHARE * np.array([line.strength for line in lines]))
        # A line that only the filaments left out have is not explained. The others keep their strength.
        whole = np.maximum(before, in_all / 2)[rows] + 1e-9
        explained = np.where(is_tested, np.clip((before[rows] - after[rows]) / whole, 0, 1), np.nan)
        share = 1 - after[certain].sum() / before[certain].sum() if before[certain].any() else np.nan
        return Residual(explained, float(np.clip(share, 0, 1)), missed, halves)


def _fit_halves(
    model: HelixModel, groups: Sequence[Posed], workers: Workers
) -> list[tuple[HelixModel, Posterior]]:
    """The layer lines fitted from zero to each half of the strips. Empty if a half is too small."""
    if min(map(len, groups)) < FEWEST_IN_HALF:
        return []
    bare = replace(model, rings=model.rings * (np.arange(len(model.rings)) == 0)[:, None])
    return [fit_lines(bare, posed, workers, 8) for posed in groups]


def _missed_lines(left: PowerSpectrum, before: np.ndarray, strongest: float) -> list[LayerLine]:
    """The lines in the residual's spectrum that matter. `before` is the strips' own (z,) `strengths`."""
    return [
        line
        for line in find_layer_lines(left)
        if line.is_certain
        and line.strength > min(STRONG_SHARE * strongest, OWN_SHARE * before[left.rows(line.height)])
    ]
