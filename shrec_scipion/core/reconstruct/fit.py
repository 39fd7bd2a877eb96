"""Least squares for the layer lines of many views.

Lines at different heights are nearly orthogonal along a filament, so solving each alone is nearly right.
That solution preconditions conjugate gradients, which mend what leaks between close lines: on a fibril,
above all, from the equator into its neighbours.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Callable, Sequence

import numpy as np

from shrec_scipion.core.parallel.workers import Workers
from shrec_scipion.core.reconstruct.lines import LayerLines
from shrec_scipion.core.reconstruct.views import Projector, View

# Added to the normal equations, as a share of their mean diagonal, where the CTF or the views leave holes.
DAMPING = 1e-3

# The gradients stop when what is left to gain is this share of the power off the equator.
TOLERANCE, MOST_STEPS = 2e-3, 8

# Views are summed in this many fixed batches, so the answer does not depend on the number of workers.
BATCHES = 8


@dataclass(frozen=True)
class Fit:
    """`rings`, (lines, rings), and `normal`, (lines, rings, rings): how firmly each line is known."""

    rings: np.ndarray
    normal: np.ndarray


def fit_lines(lines: LayerLines, views: Sequence[View], workers: Workers) -> Fit:
    """The lines that best explain the views."""

    def observe(view: View) -> np.ndarray:
        projector = Projector(lines, view)
        return np.stack([projector.back_project(view.columns()), projector.weights()])

    observed, weights = _sum_over(views, observe, workers)
    normal = _normal_blocks(lines, weights.real)
    damping = np.float32(DAMPING * normal[0].diagonal().mean())
    normal += damping * np.eye(lines.ring_count, dtype=np.float32)
    inverse = np.linalg.inv(normal)

    def apply_normal(rings: np.ndarray) -> np.ndarray:
        transforms = lines.transforms(rings)

        def there_and_back(view: View) -> np.ndarray:
            projector = Projector(lines, view)
            return projector.back_project(projector.project(transforms))

        return lines.onto_rings(_sum_over(views, there_and_back, workers)) + damping * rings

    return Fit(_conjugate_gradients(apply_normal, inverse, lines.onto_rings(observed)), normal)


def merge_fits(fits: Sequence[Fit]) -> np.ndarray:
    """The rings of fits to disjoint views taken together, each weighted by how firmly it knows them."""
    weighted = np.sum([_blocks_times(fit.normal, fit.rings) for fit in fits], axis=0)
    return _blocks_times(np.linalg.inv(np.sum([fit.normal for fit in fits], axis=0)), weighted)


def _conjugate_gradients(
    apply_normal: Callable[[np.ndarray], np.ndarray], inverse: np.ndarray, residual: np.ndarray
) -> np.ndarray:
    rings = np.zeros_like(residual)
    direction = _blocks_times(inverse, residual)
    gain, enough = _dot(residual, direction), TOLERANCE * _dot(residual[1:], direction[1:])
    for _ in range(MOST_STEPS):
        if gain <= enough:
            break
        response = apply_normal(direction)
        step = gain / _dot(direction, response)
        rings, residual = rings + step * direction, residual - step * response
        correction = _blocks_times(inverse, residual)
        gain, last_gain = _dot(residual, correction), gain
        direction = correction + (gain / last_gain) * direction
    return rings


def _normal_blocks(lines: LayerLines, weights: np.ndarray) -> np.ndarray:
    normal = np.empty((len(lines), lines.ring_count, lines.ring_count), np.float32)
    for order, members in lines.by_order:
        basis = lines.basis(order)
        for line in members:
            seen = np.flatnonzero(weights[line])
            scaled = basis[seen] * np.sqrt(weights[line, seen, None])
            normal[line] = scaled.T @ scaled
    return normal


def _sum_over(views: Sequence[View], function: Callable[[View], np.ndarray], workers: Workers) -> np.ndarray:
    def batch_total(first: int) -> np.ndarray:
        total = function(views[first])
        for view in views[first + BATCHES :: BATCHES]:
            total += function(view)
        return total

    return np.sum(workers.map(batch_total, range(min(BATCHES, len(views)))), axis=0)


def _blocks_times(blocks: np.ndarray, rings: np.ndarray) -> np.ndarray:
    parts = blocks @ np.stack([rings.real, rings.imag], axis=-1)
    return parts[..., 0] + 1j * parts[..., 1]


def _dot(first: np.ndarray, second: np.ndarray) -> float:
    return float(np.vdot(first, second).real)
