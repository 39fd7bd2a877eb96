"""Where a symmetry puts its layer lines in the spectrum, and its subunits on the wall."""

from __future__ import annotations

import numpy as np

from shrec_scipion.core.geometry import wrap
from shrec_scipion.core.helix.lattice import Lattice
from shrec_scipion.core.types import Symmetry


def layer_lines(
    symmetry: Symmetry, radius_angstrom: float, limit_per_angstrom: float
) -> tuple[np.ndarray, np.ndarray]:
    """Orders n and heights Z >= 0 of the lines of a wall of this radius, up to a frequency."""
    lattice = Lattice.of(symmetry)
    indices = lattice.lines(radius_angstrom, 1 / limit_per_angstrom)
    return indices @ lattice.orders, indices @ lattice.heights


def wall_points(symmetry: Symmetry, half_length_angstrom: float) -> tuple[np.ndarray, np.ndarray]:
    """Azimuths (degrees, from -180) and heights (Å) of the copies of a subunit that lies at (0, 0)."""
    reach = int(half_length_angstrom / symmetry.rise_angstrom)
    step, turn = np.meshgrid(np.arange(-reach, reach + 1), np.arange(symmetry.cn))
    azimuth = wrap(step * symmetry.twist_deg + turn * 360 / symmetry.cn)
    return azimuth.ravel(), (step * symmetry.rise_angstrom).ravel()
