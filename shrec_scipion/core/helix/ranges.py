"""A symmetry as a candidate: with its errors, its other forms, and the ranges for RELION's local search."""

from __future__ import annotations

import numpy as np

from shrec_scipion.core.helix.forms import main_starts, protofilaments, slowest_family
from shrec_scipion.core.helix.lattice import Lattice
from shrec_scipion.core.types import Candidate, Symmetry

# A range reaches so many standard errors, and at least this share of the spacing of the layer lines.
RANGE_SIGMA, LEAST_RANGE = 5.0, 0.02
# But only this share of a slow twist, so that it holds one hand, and this share of the rise, as RELION demands.
SLOW_RANGE, WIDEST_RISE = 0.25, 0.15
LEAST_TWIST_RANGE_DEG = 0.02


def as_candidate(
    symmetry: Symmetry,
    evidence: float,
    errors: tuple[float, float],
    radius_angstrom: float,
    rise_assumed: bool = False,
) -> Candidate:
    """`errors` are the standard errors of the rise, in Å, and of the twist, in degrees."""
    rise, twist, lattice = symmetry.rise_angstrom, symmetry.twist_deg, Lattice.of(symmetry)
    stretch = min(max(RANGE_SIGMA * errors[0], LEAST_RANGE * rise), WIDEST_RISE * rise)
    shear = LEAST_RANGE * 360 / np.abs(lattice.reduced(radius_angstrom).orders).sum()
    slow = abs(slowest_family(lattice, radius_angstrom)[1]) * rise
    turn = float(max(RANGE_SIGMA * errors[1], min(shear, SLOW_RANGE * slow), LEAST_TWIST_RANGE_DEG))
    return Candidate(
        symmetry,
        float(evidence),
        *errors,
        (rise - stretch, rise + stretch),
        (twist - turn, twist + turn),
        rise_assumed,
        starts=tuple(main_starts(symmetry, radius_angstrom)),
        protofilaments=None if rise_assumed else protofilaments(lattice, radius_angstrom),
    )
