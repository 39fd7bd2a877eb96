"""What the user can ask of a run. This module is light, so that the command line can import it."""

from __future__ import annotations

import math
from dataclasses import asdict, dataclass, field
from typing import Any

from shrec_scipion.core.engines.spectral.options import SpectralOptions
from shrec_scipion.core.errors import InputError

METHODS = ("auto", "spectral", "lattice", "fibril")
HANDS = ("right", "left")


@dataclass(frozen=True)
class Options:
    """The options of `shrec run`; `docs/commands.md` describes each.

    Attributes:
        rise_angstrom, twist_deg: (low, high). The twist's sign is ignored: `hand` sets it.
        kind: which kind of a mixture to solve, from 1 for the largest.
        threads: None for one a core.
    """

    method: str = "auto"
    cn: int | None = None
    diameter_angstrom: float | None = None
    rise_angstrom: tuple[float, float] | None = None
    twist_deg: tuple[float, float] | None = None
    hand: str = "right"
    kind: int = 1
    threads: int | None = None
    overwrite: bool = False
    spectral: SpectralOptions = field(default_factory=SpectralOptions)

    def __post_init__(self) -> None:
        for name, value, allowed in (("method", self.method, METHODS), ("hand", self.hand, HANDS)):
            if value not in allowed:
                raise InputError(f"The {name} must be one of {', '.join(allowed)}, not {value!r}.")
        for name, number in (("Cn", self.cn), ("diameter", self.diameter_angstrom), ("kind", self.kind)):
            if number is not None and not 0 < number < math.inf:
                raise InputError(f"The {name} must be above 0, not {number}.")
        for name, limits in (("rise", self.rise_angstrom), ("twist", self.twist_deg)):
            if limits is not None and not -math.inf < limits[0] < limits[1] < math.inf:
                raise InputError(
                    f"The {name} range must run from low to high, not {limits[0]} to {limits[1]}."
                )
        if self.rise_angstrom and self.rise_angstrom[0] < 0:
            raise InputError(f"A rise cannot be negative, as {self.rise_angstrom[0]} is.")

    def recorded(self) -> dict[str, Any]:
        """Those that bear on the answer, for `result.json`."""
        ignored = {"threads", "overwrite"} | (set() if self.method == "spectral" else {"spectral"})
        return {name: value for name, value in asdict(self).items() if name not in ignored}
