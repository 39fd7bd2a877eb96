"""The forms in which people quote a helix: its pitch, its n-start helices and its protofilaments."""

from __future__ import annotations

import numpy as np

from shrec_scipion.core.geometry import wrap
from shrec_scipion.core.helix.lattice import Lattice
from shrec_scipion.core.types import Protofilaments, Starts, Symmetry

# Rows of subunits count as protofilaments if there are this many, leaning from the axis by less than this.
FEWEST_PROTOFILAMENTS, STEEPEST_SKEW_DEG = 5, 6.0
# A microtubule's ranges: of the monomers' spacing, the number of protofilaments and the outer width of each.
TUBULIN_ANGSTROM, MICROTUBULE_COUNTS, TUBULIN_WIDTH_ANGSTROM = (38.0, 44.0), (8, 20), (45.0, 100.0)


def main_starts(symmetry: Symmetry, radius_angstrom: float) -> list[Starts]:
    """The three families of helices that join each subunit to its nearest neighbours, fewest starts first."""
    lines = sorted(_main_lines(Lattice.of(symmetry), radius_angstrom), key=lambda line: abs(line[0]))
    # Rings are no helices, and straight rows have no pitch.
    return [Starts(int(abs(n)), float(-n / z) if abs(z) > 1e-7 else None) for n, z in lines if n]


def slowest_family(lattice: Lattice, radius_angstrom: float) -> tuple[int, float]:
    """The number of starts of the main family that turns most slowly, and its twist in degrees an Å."""
    starts = [(abs(n), -360 * z / n) for n, z in _main_lines(lattice, radius_angstrom) if n]
    return min(starts, key=lambda family: abs(family[1]))


def _main_lines(lattice: Lattice, radius_angstrom: float) -> list[tuple[int, float]]:
    """The order and the height of the three coarsest lines."""
    lattice = lattice.reduced(radius_angstrom)
    first, second = lattice.on_wall(radius_angstrom)
    indices = np.array([[1, 0], [0, 1], [1, -np.sign(first @ second) or 1]], int)
    return list(zip((indices @ lattice.orders).tolist(), (indices @ lattice.heights).tolist()))


def protofilament_lines(lattice: Lattice, radius_angstrom: float) -> Lattice | None:
    """The lattice, rebased so that its orders are the numbers of protofilaments and of starts.

    None if it has no protofilaments.
    """
    lattice = lattice.reduced(radius_angstrom)
    for rows in np.array([[[1, 0], [0, 1]], [[0, 1], [1, 0]], [[1, 1], [0, 1]], [[1, -1], [0, 1]]]):
        (count, starts), (first, second) = (trial := lattice.rebased(rows)).orders, trial.heights
        around = abs(count) / (2 * np.pi * radius_angstrom)
        if abs(count) >= FEWEST_PROTOFILAMENTS and abs(first) < around * np.tan(
            np.radians(STEEPEST_SKEW_DEG)
        ):
            fewest = np.array([[np.sign(count), 0], [-round(starts / count), 1]])
            fewest[1] *= 1 if fewest[1] @ (first, second) > 0 else -1
            return trial.rebased(fewest)
    return None


def protofilaments(lattice: Lattice, radius_angstrom: float) -> Protofilaments | None:
    """The lattice as straight or gently skewed rows, if it has such."""
    lines = protofilament_lines(lattice, radius_angstrom)
    if lines is None:
        return None
    count, repeat = int(lines.orders[0]), abs(lines.orders[0]) / lines.subunits_per_angstrom
    # To the next protofilament, along one of the helices that cross them.
    azimuth, height = np.linalg.solve(lines.to_phases, (2 * np.pi, 0))
    sign = 1 if height >= 0 else -1
    is_microtubule = all(
        low <= value <= high
        for value, (low, high) in (
            (repeat, TUBULIN_ANGSTROM),
            (count, MICROTUBULE_COUNTS),
            (abs(lines.orders[1]), (1, 0.4 * count)),  # Starts. A C6 sheath has half as many as rows.
            (2 * np.pi * radius_angstrom / count, TUBULIN_WIDTH_ANGSTROM),
        )
    )
    return Protofilaments(
        count,
        int(abs(lines.orders[1])),
        float(repeat),
        float(sign * height),
        float(wrap(np.degrees(sign * azimuth))),
        float(-360 * lines.heights[0] * repeat / count),
        is_microtubule,
    )


def seam_lattices(lattice: Lattice, radius_angstrom: float) -> list[tuple[Lattice, float]]:
    """The lattices that hold this one if two kinds of subunit alternate along its protofilaments.

    The alternation gives a layer line at half the height and half the order of the start helices' line. An
    odd number of starts makes that order a half-integer: the pattern cannot close round the tube, and leaves
    a seam. Only a whole ring of dimers then repeats. Each lattice is returned with that half-integer order.
    """
    lines = protofilament_lines(lattice, radius_angstrom)
    if lines is None or lines.orders[1] % 2 == 0:
        return []
    lean, order = lines.heights[0] / lines.orders[0], lines.orders[1] / 2
    return [(Lattice(np.array([1, 0]), np.array([lean, lines.heights[1] / 2 - order * lean])), order)]
