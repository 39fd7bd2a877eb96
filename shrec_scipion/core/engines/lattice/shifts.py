"""How far the true axis lies from each piece's middle row.

The equator has centred the strips, but a line of odd order close to it makes the profile lopsided and pulls
the axis aside. The size of such errors is measured too, so that well-centred strips are held in place.
"""

from __future__ import annotations

import numpy as np
from scipy import special

from shrec_scipion.core.engines.lattice.lines import Lines, conjugate_where
from shrec_scipion.core.engines.lattice.steps import Placement
from shrec_scipion.core.geometry import unit_phasors

# In Å: the shifts tried, closest about the present one, and the standard deviations tried for their prior.
TRIALS = np.sinh(np.linspace(-1, 1, 61) * 4.5) * 8 / np.sinh(4.5)
SPREADS = np.array([0.05, 0.15, 0.4, 1.0, 2.5, 6.0])


def refit_shifts(lines: Lines, profiles: np.ndarray, placement: Placement) -> tuple[np.ndarray, np.ndarray]:
    """The (p,) likeliest shifts in Å, towards higher rows, and (f,) their price for each strip, in nats."""
    pieces, reversed_ = lines.pieces, placement.reversed[:, 0]
    facing = conjugate_where(~reversed_, lines.seen(profiles, placement.tilt_rad[:, :1])[:, 0])
    factors = conjugate_where(reversed_[lines.strip], placement.moments[:, 0, : len(lines.indices)].copy())
    products = (factors[:, None] @ (lines.data * facing[lines.strip]))[:, 0]
    score = 2 * (products @ unit_phasors(2 * np.pi * np.outer(pieces.band.across, TRIALS))).real.astype(float)
    shifts, widths = lines.across_angstrom[:, None] + TRIALS, np.gradient(TRIALS)
    # Student's t with 4 degrees of freedom, so that a few bad pieces do not loosen all.
    priors = np.log(0.375 * widths / SPREADS[:, None, None]) - 2.5 * np.log1p(
        (shifts / SPREADS[:, None, None]) ** 2 / 4
    )
    marginals = special.logsumexp(priors + score, axis=2)
    spread = marginals.sum(axis=1).argmax()
    best = (priors[spread] - np.log(widths) + score).argmax(axis=1)[:, None]
    cost = np.take_along_axis(score, best, axis=1)[:, 0] - marginals[spread]
    return np.take_along_axis(shifts, best, axis=1)[:, 0], pieces.per_strip(cost)
