"""The numbers and the arrays that a run records. `docs/files.md` describes each; any may be absent.

At run time both are plain dictionaries, as the API and the files promise.
"""

from __future__ import annotations

from typing import TypedDict

import numpy as np


class Measurements(TypedDict, total=False):
    """`measurements` in `result.json`."""

    search_resolution_angstrom: float


class Plots(TypedDict, total=False):
    """The arrays of `plots.npz`."""

    power: np.ndarray
