"""The input that is accepted. Each limit lies beyond what microscopes give, so it catches wrong units."""

from __future__ import annotations

from typing import Any

import numpy as np

from shrec_scipion.core.errors import InputError

# By the name that messages use: (lowest, highest, unit).
LIMITS = {
    "pixel size": (0.1, 50, " Å"),
    "box": (16, 2048, " pixels"),
    "voltage": (20, 3000, " kV"),
    "spherical aberration": (-1, 20, " mm"),
    "amplitude contrast": (0, 1, ""),
    "defocus": (-500_000, 500_000, " Å"),
    "phase shift": (-720, 720, "°"),
    "angle": (-3600, 3600, "°"),
    "origin": (-100_000, 100_000, " Å"),
    "coordinate": (-1_000_000, 1_000_000, " pixels"),
    "track length": (-10_000_000, 10_000_000, " Å"),
    "class number": (-1, 1_000_000_000, ""),
}
LARGEST_MAP_VOXELS = 1280**3


def check_limits(source: object, quantity: str, values: Any) -> None:
    """Refuse the file `source` if one of `values` is out of range. NaN passes."""
    low, high, unit = LIMITS[quantity]
    values = np.atleast_1d(values)
    outside = values[(values < low) | (values > high)]
    if len(outside):
        raise InputError(
            f"{source}: the {quantity} {outside[0]:g}{unit} is outside what can be used, "
            f"{low:,} to {high:,}{unit}."
        )
