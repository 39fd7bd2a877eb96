"""What the search for the symmetry leaves: enough to pose any segment under any candidate."""

from __future__ import annotations

from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from shrec_scipion.core.engines.lattice.model import LatticeModel
from shrec_scipion.core.errors import InputError
from shrec_scipion.core.search import Model
from shrec_scipion.core.types import Result
from shrec_scipion.io import results

MODEL = "model.npz"


@dataclass
class Solution:
    """A result, with a right-handed model for each candidate.

    Attributes:
        other_kinds: in a mixture, the best model of each kind that is not being solved.
        pixel_angstrom: that of the strips that the models were fitted to.
        final: a search of more filaments would leave the same doubt.
    """

    result: Result
    pixel_angstrom: float
    models: list[Model] = field(default_factory=list)
    other_kinds: list[LatticeModel] = field(default_factory=list)
    plots: dict[str, Any] = field(default_factory=dict)
    final: bool = False


def write_models(folder: Path, solution: Solution) -> None:
    """Write `model.npz`."""
    arrays: dict[str, Any] = {
        "pixel_angstrom": solution.pixel_angstrom,
        "other_kinds": len(solution.other_kinds),
    }
    for number, model in enumerate([*solution.models, *solution.other_kinds]):
        arrays.update({f"{number}/{name}": value for name, value in model.arrays().items()})
    results.write_arrays(folder / MODEL, arrays)


def write_solution(folder: Path, solution: Solution) -> None:
    """Write what `read_solution` reads. `result.json` comes last, and shows that the rest is whole."""
    write_models(folder, solution)
    results.write_arrays(folder / results.PLOTS, solution.plots)
    results.write_result(folder, solution.result)


def read_solution(folder: Path) -> Solution:
    """The solution in the folder of a finished run, or of a checkpoint."""
    result = results.read_result(folder)
    if result.method not in ("lattice", "fibril") or not result.candidates:
        raise InputError(
            f"{folder} holds no model to pose against: its method is {result.method} and its verdict "
            f"{result.verdict}. Give the folder of a `shrec run` that found a symmetry."
        )
    from shrec_scipion.core.fibril import FibrilModel

    arrays = results.read_arrays(folder / MODEL)

    def part(number: int) -> dict[str, Any]:
        return {
            name.split("/", 1)[1]: value for name, value in arrays.items() if name.startswith(f"{number}/")
        }

    count = len(result.candidates)
    from_arrays = LatticeModel.from_arrays if result.method == "lattice" else FibrilModel.from_arrays
    try:
        models: list[Model] = [from_arrays(part(number)) for number in range(count)]
        others = [LatticeModel.from_arrays(part(count + number)) for number in range(arrays["other_kinds"])]
        pixel = float(arrays["pixel_angstrom"])
    except (KeyError, ValueError, TypeError, IndexError) as error:
        raise InputError(f"{folder / MODEL} does not belong to the result beside it: {error!r}") from error
    return Solution(result, pixel, models, others, results.read_arrays(folder / results.PLOTS))
