"""Giving RELION its segments in a form that it cannot misread, for our own runs and for export.

RELION takes `#`, `%`, `:` and `@` in a path for a format or a number, wants stacks to end in `.mrcs` and
protein to be bright, and pastes some paths into shell commands. So it gets a folder of its own, with links
to the stacks or, where these will not do, copies.
"""

from __future__ import annotations

import os
import re
import shutil
from contextlib import suppress
from pathlib import Path, PurePosixPath

import numpy as np

from shrec_scipion.core.picks.chains import group_numbers
from shrec_scipion.io.columns import read_contrast
from shrec_scipion.io.labels import CONTRAST, MICROGRAPH
from shrec_scipion.io.maps import write_stack
from shrec_scipion.io.missing import listed
from shrec_scipion.io.mrc import MrcFile
from shrec_scipion.io.optics import MTF, locate_mtf_files, state_assumptions
from shrec_scipion.io.particles import IMAGE, ParticleTable
from shrec_scipion.io.posed import clear_origin_priors
from shrec_scipion.io.star import Table, read_star
from shrec_scipion.io.text import file_name

STACKS = "Particles"
FIRST_WITH_FLOAT16 = (4, 0)
SPECIAL = re.compile(r"[#%:@\\>]")

# What an earlier job measured, and a new one must not start from.
STALE_LABELS = ("rlnNormCorrection", "rlnGroupNumber")
MEASURED_LABELS = (
    "rlnClassNumber",
    "rlnLogLikeliContribution",
    "rlnMaxValueProbDistribution",
    "rlnNrOfSignificantSamples",
)


def stage_particles(
    table: ParticleTable, star: Path, version: tuple[int, int], keep_names: bool = False
) -> ParticleTable:
    """Write `star`, with all that it names beside it. Returns the table as written, with notes of its own.

    With `keep_names`, the images keep theirs if RELION can follow them, so that the file also fits the
    project that they came from.
    """
    table, folder = table.take(slice(None)), star.parent
    table.notes = _place_mtf_files(table, folder)
    is_dark = read_contrast(table, np.arange(len(table.rows))) < 0
    table.rows.columns.pop(CONTRAST, None)
    if is_dark.any():
        table.notes.append("The filaments are dark, so RELION was given copies with the contrast inverted.")
    # An inverted copy must not pass for its original.
    if not keep_names or is_dark.any() or not all(map(_can_keep_name, table.stack_names, table.stacks)):
        stems = (re.sub(r"[^\w.-]", "_", stack.path.stem, flags=re.ASCII)[-100:] for stack in table.stacks)
        names = table.stack_names = [
            f"{STACKS}/{place:06d}_{stem}.mrcs" for place, stem in enumerate(stems, 1)
        ]
        table.rows[IMAGE] = [f"{at + 1:06d}@{names[stack]}" for at, stack in zip(table.number, table.stack)]
    dark_stack, dark_number = table.stack[is_dark], table.number[is_dark]
    for index in np.unique(table.stack):
        name = file_name(table.stack_names[index])
        # A table that has been staged before names files that are in place.
        if not os.path.isabs(name) and table.stacks[index].path != Path(os.path.abspath(folder / name)):
            _place_stack(table.stacks[index], folder / name, dark_number[dark_stack == index], version)
    state_assumptions(table)
    clear_origin_priors(table.rows)
    _keep_sessions_apart(table)
    table.write(star, table.rows)
    return table


def needs_no_staging(table: ParticleTable) -> bool:
    """Whether any RELION, run in the working directory, finds and reads the files that the table names."""
    mtf_files = set(table.optics.text(MTF)) if MTF in table.optics else set()
    return (
        (len(mtf_files) < 2 or all(map(os.path.isfile, mtf_files)))
        and not _sessions_share_names(table)
        and all(
            _is_followed(name)
            and not _is_float16(stack)
            and os.path.isfile(name)
            and os.path.samefile(name, stack.path)
            for name, stack in zip(table.stack_names, table.stacks)
        )
    )


def read_staged_rows(data: Path, images: list[str]) -> Table:
    """The rows of RELION's `_data.star`, which it sorts, in the order of the staged `images`."""
    rows = read_star(data)["particles"]
    position = {name: row for row, name in enumerate(rows.text(IMAGE))}
    return rows.take([position[name] for name in images])


def _is_followed(name: str) -> bool:
    return name.endswith(".mrcs") and not SPECIAL.search(name)


def _stays_inside(name: str) -> bool:
    return not os.path.isabs(name) and ".." not in PurePosixPath(name).parts


def _can_keep_name(name: str, stack: MrcFile) -> bool:
    is_itself = Path(name) == stack.path and not _is_float16(stack)
    return _is_followed(name) and (is_itself or _stays_inside(name))


def _is_float16(stack: MrcFile) -> bool:
    return stack.dtype.kind == "f" and stack.dtype.itemsize == 2


def _place_stack(stack: MrcFile, link: Path, dark: np.ndarray, version: tuple[int, int]) -> None:
    """`dark` has the numbers of the images to invert."""
    link.parent.mkdir(parents=True, exist_ok=True)
    link.unlink(missing_ok=True)
    if len(dark) or (_is_float16(stack) and version < FIRST_WITH_FLOAT16):
        signs = np.where(np.isin(np.arange(stack.sections_present), dark), -1, 1)
        images = (
            sign * image.astype(np.float32) for sign, image in zip(signs, stack.sections(range(len(signs))))
        )
        write_stack(link, images, stack.pixel_angstrom[0])
    else:
        link.symlink_to(stack.path)


def _place_mtf_files(table: ParticleTable, folder: Path) -> list[str]:
    """A refinement reads the detectors' MTF files if the optics groups name different ones."""
    if MTF not in table.optics:
        return []
    found = locate_mtf_files(table)
    names = list(found)
    missing = [name for name, path in found.items() if path is None]
    if missing and len(names) > 1:
        del table.optics.columns[MTF]
        return [f"RELION will not allow for the detectors' different MTFs: {listed(missing)} was not found."]
    placed = dict(zip(names, names))
    for number, (name, path) in enumerate(found.items(), 1):
        if path:
            placed[name] = name if _stays_inside(name) and not SPECIAL.search(name) else f"mtf{number}.star"
            (copy := folder / file_name(placed[name])).parent.mkdir(parents=True, exist_ok=True)
            with suppress(shutil.SameFileError):
                shutil.copyfile(path, copy)
    table.optics[MTF] = [placed[name] for name in table.optics.text(MTF)]
    return []


def _sessions_share_names(table: ParticleTable) -> bool:
    if MICROGRAPH not in table.rows or "rlnGroupName" in table.rows:
        return False
    micrograph = group_numbers(table.rows.columns[MICROGRAPH])
    return bool(group_numbers(micrograph, table.group).max() > micrograph.max())


def _keep_sessions_apart(table: ParticleTable) -> None:
    """RELION fits one scale, and in 3.1 one noise spectrum, to all micrographs of one name."""
    if _sessions_share_names(table):
        groups = group_numbers(table.group, table.rows.columns[MICROGRAPH])
        table.rows["rlnGroupName"] = [f"group_{number + 1:05d}" for number in groups]
