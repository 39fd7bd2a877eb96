"""What a method hands over to be written."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from shrec_scipion.core.types import Poses, Result


@dataclass
class Outcome:
    """The content of an output folder.

    Attributes:
        poses: None when the verdict is `none`.
        plots: the arrays of `plots.npz`.
        dropped: indices into `Segments` of what the method left out, by reason.
        maps: the map and its two halves, if the method makes any.
    """

    result: Result
    poses: Poses | None = None
    plots: dict[str, Any] = field(default_factory=dict)
    dropped: dict[str, np.ndarray] = field(default_factory=dict)
    maps: tuple[np.ndarray, ...] = ()
