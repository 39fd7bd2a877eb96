"""What the figures are drawn from: the files of one output folder, each read at most once."""

from __future__ import annotations

from functools import cached_property
from pathlib import Path
from typing import Any

from shrec_scipion.core.engines.map.rings import map_pictures
from shrec_scipion.core.errors import InputError
from shrec_scipion.core.types import Result, Symmetry
from shrec_scipion.io import results
from shrec_scipion.io.maps import read_map


class Source:
    """An output folder. Any of its files may be missing, as after a single stage or a verdict of `none`."""

    def __init__(self, folder: Path | str) -> None:
        self.folder = Path(folder)

    @cached_property
    def result(self) -> Result | None:
        return results.read_result(self.folder) if (self.folder / results.RESULT).exists() else None

    @cached_property
    def plots(self) -> dict[str, Any]:
        path = self.folder / results.PLOTS
        return results.read_arrays(path) if path.exists() else {}

    @cached_property
    def pictures(self) -> dict[str, Any]:
        """Those of `map_pictures`: cut from the folder's map, or kept from the map that was analysed."""
        path = self.folder / results.MAP
        return map_pictures(*read_map(path)) if path.exists() else self.plots

    @property
    def has_map(self) -> bool:
        return (self.folder / results.MAP).exists() or self.has("wall")

    @property
    def candidate_count(self) -> int:
        return len(self.result.candidates) if self.result else 0

    def has(self, *names: str) -> bool:
        """Whether all these arrays are there and hold something."""
        return all(name in self.plots and self.plots[name].size for name in names)

    def measured(self, name: str) -> float | None:
        """One of the result's measurements, or the number of that name among the arrays."""
        if self.result and name in self.result.measurements:
            return self.result.measurements[name]
        return float(self.plots[name]) if self.has(name) else None

    def candidate(self, number: int | None) -> tuple[int, Symmetry]:
        """A candidate's number, from 1, and its symmetry. None stands for the chosen one."""
        if not self.result or not self.result.candidates:
            raise InputError(f"{self.folder} holds no candidate symmetry.")
        number = self.result.chosen + 1 if number is None else number
        if not 1 <= number <= self.candidate_count:
            raise InputError(f"{self.folder} has candidates 1 to {self.candidate_count}, not {number}.")
        return number, self.result.candidates[number - 1].symmetry
