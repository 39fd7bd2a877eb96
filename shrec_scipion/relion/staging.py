"""Giving RELION its segments under names that it cannot misread.

RELION takes `#`, `%`, `:` and `@` in a path for a format or a number, wants stacks to end in `.mrcs`,
and pastes some paths into shell commands. So it runs in a folder of its own, on numbered links.
"""

from __future__ import annotations

from pathlib import Path

import numpy as np

from shrec_scipion.io.maps import write_map
from shrec_scipion.io.mrc import MrcFile
from shrec_scipion.io.particles import IMAGE, ParticleTable
from shrec_scipion.io.posed import FLIP_RATIO_LABEL
from shrec_scipion.io.star import Table, read_star, write_star

STACKS = "stacks"
FIRST_WITH_FLOAT16 = (4, 0)

# What an earlier job measured, and a new one must not start from.
STALE_LABELS = ("rlnNormCorrection", "rlnGroupNumber")
# A helical refinement turns these again for each shift that it tries (`ml_optimiser.cpp`, 3.1 to 5).
ORIGIN_PRIORS = tuple(f"rlnOrigin{axis}Prior{unit}" for axis in "XY" for unit in ("", "Angst"))
# The prior probability of the reversed pose. At 0 RELION leaves it out (`healpix_sampling.cpp`, 3.1 to 5).
NEVER_FLIP = 0.0
MEASURED_LABELS = (
    "rlnClassNumber",
    "rlnLogLikeliContribution",
    "rlnMaxValueProbDistribution",
    "rlnNrOfSignificantSamples",
)


def stage_particles(
    table: ParticleTable, star: Path, version: tuple[int, int], keep_polarity: bool = False
) -> list[str]:
    """Write `star`, with links beside it. Returns the name that each row's image has in it.

    With `keep_polarity`, RELION tries no segment end for end, even in what it counts as a global search.
    """
    (star.parent / STACKS).mkdir(exist_ok=True)
    names = [f"{STACKS}/{number:06d}.mrcs" for number in range(1, len(table.stacks) + 1)]
    for name, stack in zip(names, table.stacks):
        _link_or_convert(stack, star.parent / name, version)
    images = [f"{number + 1:06d}@{names[stack]}" for number, stack in zip(table.number, table.stack)]
    rows = table.rows.take(slice(None))
    for label in STALE_LABELS + ORIGIN_PRIORS:
        rows.columns.pop(label, None)
    rows[IMAGE] = images
    if keep_polarity:
        rows[FLIP_RATIO_LABEL] = NEVER_FLIP
    write_star(star, {"optics": table.optics, "particles": rows})
    return images


def read_staged_rows(data: Path, images: list[str]) -> Table:
    """The rows of RELION's `_data.star`, which it sorts, in the order of the staged `images`."""
    rows = read_star(data)["particles"]
    position = {name: row for row, name in enumerate(rows.text(IMAGE))}
    return rows.take([position[name] for name in images])


def _link_or_convert(stack: MrcFile, link: Path, version: tuple[int, int]) -> None:
    link.unlink(missing_ok=True)
    if stack.dtype.kind == "f" and stack.dtype.itemsize == 2 and version < FIRST_WITH_FLOAT16:
        write_map(
            link, np.array(list(stack.sections(range(stack.sections_present)))), stack.pixel_angstrom[0]
        )
    else:
        link.symlink_to(stack.path)
