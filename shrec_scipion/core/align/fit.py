"""The layer lines that best explain strips whose tracks are known.

Lines at different heights are nearly orthogonal along a filament, so solving each alone is nearly right.
Where they crowd, as near the equator of a slow helix, that solution preconditions conjugate gradients.
"""

from __future__ import annotations

from dataclasses import replace
from functools import reduce
from operator import add
from typing import Any, Callable, Sequence

import numpy as np
from scipy import ndimage

from shrec_scipion.core.helix.bessel import Equations, Posterior, times_blocks
from shrec_scipion.core.model.model import HelixModel
from shrec_scipion.core.model.projection import Projection
from shrec_scipion.core.model.track import Track
from shrec_scipion.core.model.view import View
from shrec_scipion.core.workers import ALONE, Workers

Posed = Sequence["tuple[View, Track]"]

# Views are summed in this many fixed batches, so the answer does not depend on the number of workers.
BATCHES = 8
# Solving each line alone converges if the sum of its squared overlaps with the others is below this.
CROWDED = 0.16
# So many lines to each side are counted in that sum.
NEIGHBOURS = 32
# Conjugate gradients stop when a step would gain less than this log likelihood per line.
SETTLED_GAIN = 0.5
# The memory allowed for projections that are cached between those steps.
KEPT_BYTES = 100e6
# The background's variance is sought among these multiples of the noise in a filament's mean profile.
BACKGROUND_LEVELS = np.r_[0, np.logspace(-1, 2.5, 15)]


def fit_lines(
    model: HelixModel, posed: Posed, workers: Workers, steps: int = 3, overlap: bool = False
) -> tuple[HelixModel, Posterior]:
    """Refit the model's rings and background to strips whose tracks are held fixed.

    Args:
        posed: a view and a track for each strip.
        steps: the most conjugate-gradient steps. They are taken only if the lines overlap.
        overlap: take those steps even if the lines' heights lie far apart.

    Returns:
        The refitted model, and the posterior, which has each line's gain and cost.
    """
    return fit_observed(model, posed, *observe_all(model, posed, workers), workers, steps, overlap)


def observe_all(
    model: HelixModel, posed: Posed, workers: Workers, filled: HelixModel | None = None
) -> tuple[Equations, list[np.ndarray]]:
    """The sum of `observe` over the strips."""
    return sum_over(
        posed, lambda view, track: observe(view, model, track, filled), workers, "Fitting the layer lines"
    )


def fit_observed(
    model: HelixModel,
    posed: Posed,
    equations: Equations,
    means: list[np.ndarray],
    workers: Workers,
    steps: int,
    overlap: bool = False,
) -> tuple[HelixModel, Posterior]:
    """`fit_lines`, for a caller that keeps the result of `observe_all`."""
    normal, pull, posterior = _each_line_alone(model, equations, workers)
    rings = posterior.rings
    # A slow helix's overlaps need not average out over filaments, since those same lines set the tracks.
    is_fresh = not model.rings[1:].any()
    if overlap or crowding(model, posed) > CROWDED / (4 if model.is_bunched else 2 if is_fresh else 1):
        rings, pull = _conjugate_gradients(model, posed, posterior, pull, steps, workers)
        posterior = _posterior(model, normal, pull + times_blocks(normal, rings), workers)
    return _updated(model, rings, means), posterior


def observe(
    view: View, model: HelixModel, track: Track, filled: HelixModel | None = None
) -> tuple[Equations, list[np.ndarray]]:
    """One strip's normal equations for the lines, and its mean profile. Both add up over strips.

    `filled` is the model without its empty lines, which gives the same image sooner.
    """
    projection = Projection(view, model, track)
    residual = (Projection(view, filled, track) if filled else projection).residual()
    return projection.equations(projection.without_background(residual)[0]), [
        projection.mean_profile(residual)
    ]


def without_empty_lines(model: HelixModel) -> HelixModel | None:
    """The `filled` of `observe`, or None if it would save little."""
    is_filled = model.rings.any(axis=1)
    return model.only(is_filled) if 1 < is_filled.sum() < len(is_filled) / 2 else None


def solve_lines(
    model: HelixModel, equations: Equations, means: list[np.ndarray]
) -> tuple[HelixModel, Posterior]:
    """As `fit_lines`, from summed results of `observe`. It ignores overlaps, so it needs many strips."""
    posterior = _each_line_alone(model, equations)[2]
    return _updated(model, posterior.rings, means), posterior


def _each_line_alone(
    model: HelixModel, equations: Equations, workers: Workers = ALONE
) -> tuple[np.ndarray, np.ndarray, Posterior]:
    normal, pull = (
        model.basis.normal_matrices(equations.weight, model.orders),
        _onto_rings(model, equations.data),
    )
    return normal, pull, _posterior(model, normal, pull + times_blocks(normal, model.rings), workers)


def _posterior(model: HelixModel, normal: np.ndarray, data: np.ndarray, workers: Workers) -> Posterior:
    return Posterior(normal, data, model.basis.variance(model.flexibility.flattening_angstrom), workers)


def _updated(model: HelixModel, rings: np.ndarray, means: list[np.ndarray]) -> HelixModel:
    rings = rings.real.astype(np.complex64) if model.dihedral else rings
    return replace(model, rings=rings, background=_background(np.array(means)))


def crowding(model: HelixModel, posed: Posed) -> float:
    """The largest sum of one line's squared overlaps with the rest, reduced by averaging over filaments."""
    lengths = np.array([view.strip.length_angstrom for view, _ in posed])
    heights, typical = np.sort(np.r_[model.heights, -model.heights[1:]]), lengths @ lengths / lengths.sum()
    overlaps = np.zeros(len(heights))
    for apart in range(1, min(NEIGHBOURS + 1, len(heights))):
        # The envelope of sinc², since the lengths differ.
        squared = 1 / (1 + 2 * (np.pi * typical * (heights[apart:] - heights[:-apart])) ** 2)
        overlaps[apart:] += squared
        overlaps[:-apart] += squared
    return float(overlaps.max() * typical / lengths.sum())


def sum_over(posed: Posed, function: Callable[[View, Track], tuple], workers: Workers, label: str) -> tuple:
    """The sum over the views of each thing that `function` returns."""

    def total(parts: Any) -> tuple:
        return reduce(lambda first, second: tuple(map(add, first, second)), parts)

    # A strip always goes to the same batch, and so usually to the process that has its view cached.
    batches = [[each for each in posed if each[0].number % BATCHES == first] for first in range(BATCHES)]
    return total(
        filter(
            None,
            workers.map(lambda batch: batch and total(function(*each) for each in batch), batches, label),
        )
    )


def _onto_rings(model: HelixModel, data: dict[int, np.ndarray]) -> np.ndarray:
    rings = np.sum([model.basis.onto_rings(each, model.orders, step) for step, each in data.items()], axis=0)
    rings[0] = rings[0].real
    return rings


def _conjugate_gradients(
    model: HelixModel, posed: Posed, posterior: Posterior, pull: np.ndarray, steps: int, workers: Workers
) -> tuple[np.ndarray, np.ndarray]:
    """The rings, and the log likelihood's gradient there, from its gradient `pull` at the model's rings."""

    # Every step projects along the same tracks, so as many projections are kept as the memory allows.
    kept: dict[View, Projection] = {}

    def curvature(rings: np.ndarray) -> np.ndarray:
        trial = replace(model, rings=rings)

        def there_and_back(view: View, track: Track) -> tuple[Equations]:
            projection = kept.get(view) or Projection(view, model, track)
            if (len(kept) + 1) * projection.waves.nbytes < KEPT_BYTES:
                kept[view] = projection
            image = view.filtered(projection.image(projection.slices(trial.transforms(projection.step))))
            data = projection.onto_transforms(projection.sums(projection.without_background(image)[0]))
            return (Equations({projection.step: data * np.float32(track.contrast**2)}, {}),)

        return _onto_rings(
            model, sum_over(posed, there_and_back, workers, "Telling close lines apart")[0].data
        )

    rings, direction, last, precision = model.rings, 0 * model.rings, np.inf, 1 / posterior.prior_variance
    for _ in range(steps):
        slope = pull - precision * rings
        correction = posterior.mean_for(slope)
        promise = np.vdot(slope, correction).real
        if promise / 2 < SETTLED_GAIN * len(rings):
            break
        direction, last = correction + np.float32(promise / last) * direction, promise
        response = curvature(direction)
        length = np.float32(
            np.vdot(slope, direction).real / np.vdot(direction, response + precision * direction).real
        )
        rings, pull = rings + length * direction, pull - length * response
    return rings, pull


def _background(means: np.ndarray) -> np.ndarray:
    """`HelixModel.background`, from each strip's (3, v) `Projection.mean_profile`."""
    squared, information, across = means[:, 0, 1:], means[:, 1, 1:], means[0, 2, 1:]
    variances = BACKGROUND_LEVELS[:, None, None] / information.mean(axis=0)
    ratio = 1 + variances * information
    likelihood = ndimage.gaussian_filter1d(-(squared * information / ratio + np.log(ratio)).sum(axis=1), 1.0)
    best = variances[likelihood.argmax(axis=0), 0, np.arange(squared.shape[1])]
    return np.array([across, best])
