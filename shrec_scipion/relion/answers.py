"""Reading what RELION's programs write."""

from __future__ import annotations

import re
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from shrec_scipion.core.errors import ShrecError
from shrec_scipion.core.types import Poses
from shrec_scipion.io.labels import ANGLES, ORIGINS
from shrec_scipion.io.posed import CONFIDENCE
from shrec_scipion.io.star import Table, read_star


@dataclass(frozen=True)
class Class3D:
    """One row of a model's classes. `share` is of the segments."""

    map: Path
    share: float
    rise_angstrom: float
    twist_deg: float


@dataclass(frozen=True)
class Curve:
    """A Fourier shell correlation, and the resolution that RELION reads from it."""

    per_angstrom: np.ndarray
    fsc: np.ndarray
    resolution_angstrom: float

    def plots(self) -> dict[str, np.ndarray]:
        """Under the names that the figures read."""
        return {"fsc": self.fsc, "fsc_per_angstrom": self.per_angstrom}


def has_poses(rows: Table) -> bool:
    """Whether the rows hold poses in 3D. Class2D leaves rot at 0, and tilt at 0 or 90."""
    return all(label in rows for label in ANGLES) and bool(np.nan_to_num(rows.numbers(ANGLES[0])).any())


def read_poses(rows: Table) -> Poses:
    """The rows' angles and origins, with 0 for any that is missing."""
    rot, tilt, psi, x, y, confidence = (
        np.nan_to_num(rows.numbers(label)) if label in rows else np.zeros(len(rows))
        for label in (*ANGLES, *ORIGINS, CONFIDENCE)
    )
    return Poses(np.arange(len(rows)), rot, tilt, psi, np.column_stack([x, y]), confidence)


def read_classes(model: Path) -> list[Class3D]:
    """From a `_model.star`, whose map names start from its own folder."""
    table = _blocks(model)["model_classes"]
    labels = ("rlnClassDistribution", "rlnHelicalRise", "rlnHelicalTwist")
    numbers = np.column_stack([table.numbers(label) for label in labels]).tolist()
    return [Class3D(model.parent / name, *row) for name, row in zip(table.text("rlnReferenceImage"), numbers)]


def read_refined_symmetry(folder: Path) -> tuple[float, float]:
    """Rise and twist, in Å and degrees, from the last iteration of Refine3D that kept the halves apart.

    The final model is not to be trusted: RELION 3.1 averages the first half's values with the initial ones.
    """
    first = max(folder.glob("*_half1_model.star"), key=lambda path: _iteration(path.name))
    halves = [
        read_classes(path)[0] for path in (first, first.with_name(first.name.replace("half1", "half2")))
    ]
    return sum(half.rise_angstrom for half in halves) / 2, sum(half.twist_deg for half in halves) / 2


def read_refined_fsc(model: Path) -> Curve:
    """The unmasked, gold-standard FSC of a finished Refine3D."""
    blocks = _blocks(model)
    shells = blocks["model_class_1"]
    resolution = blocks["model_general"].numbers("rlnCurrentResolution")[0]
    return Curve(shells.numbers("rlnResolution"), shells.numbers("rlnGoldStandardFsc"), float(resolution))


def read_sharpening(star: Path) -> tuple[Curve, float]:
    """The FSC of `relion_postprocess`, corrected for the mask, and the B-factor that it applied, in Å²."""
    blocks = _blocks(star)
    general, shells = blocks["general"], blocks["fsc"]
    fsc = shells.numbers("rlnFourierShellCorrelationCorrected")
    curve = Curve(shells.numbers("rlnResolution"), fsc, float(general.numbers("rlnFinalResolution")[0]))
    return curve, float(general.numbers("rlnBfactorUsedForSharpening")[0])


def last_whole_iteration(folder: Path) -> tuple[int, Path] | None:
    """The number and optimiser file of an iteration from which a stopped job can go on.

    Several ranks write an iteration's files in no fixed order, so the newest iteration may be partial.
    """
    paths = sorted(folder.glob("*_optimiser.star"), key=lambda path: path.stat().st_mtime_ns)
    found = {_iteration(path.name): path for path in paths}
    number = max(found, default=0) - 1
    return (number, found[number]) if number > 0 and number in found else None


def _iteration(name: str) -> int:
    match = re.search(r"_it(\d+)_", name)
    return int(match[1]) if match else 0


def _blocks(path: Path) -> dict[str, Table]:
    if not path.exists():
        raise ShrecError(f"RELION ended without writing {path.name}. Its log is in {path.parent}.")
    return read_star(path)
