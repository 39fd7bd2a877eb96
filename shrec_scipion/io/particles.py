"""A table of particles from any version of RELION, brought to the form of 3.1. Nothing is removed."""

from __future__ import annotations

from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from shrec_scipion.core.errors import InputError
from shrec_scipion.io.limits import check_limits
from shrec_scipion.io.locate import locate_stacks
from shrec_scipion.io.mrc import MrcFile, open_mrc
from shrec_scipion.io.star import Table, read_star, write_star
from shrec_scipion.io.text import decode

IMAGE, GROUP, PIXEL = "rlnImageName", "rlnOpticsGroup", "rlnImagePixelSize"

# What RELION 3.0 held in every row, and later versions hold once for each optics group.
OPTICS_LABELS = (
    "rlnVoltage",
    "rlnSphericalAberration",
    "rlnAmplitudeContrast",
    "rlnBeamTiltX",
    "rlnBeamTiltY",
    "rlnCtfDataArePhaseFlipped",
    "rlnCtfDataAreCtfPremultiplied",
    "rlnMicrographPixelSize",
    "rlnMicrographOriginalPixelSize",
)
# Lengths that RELION 3.0 gave in pixels of the image. The label in Å adds 'Angst'.
PIXEL_LABELS = ("rlnOriginX", "rlnOriginY", "rlnOriginXPrior", "rlnOriginYPrior", "rlnHelicalTrackLength")
TOMOGRAM_LABELS = ("rlnTomoName", "rlnTomoParticleName", "rlnCtfImage")
# Headers are rounded, and calibration moves a pixel size by less than this.
HEADER_TOLERANCE = 0.05


@dataclass
class ParticleTable:
    """The n rows of a particle STAR file, in the file's order, and the stacks that they name.

    Attributes:
        blocks: all of the file's tables, with `optics` and `particles` among them.
        group: (n,) each particle's row in `optics`.
        stack, number: (n,) which of `stacks` holds its image, and where, from 0. Stacks are in order of name.
        pixel_angstrom: (n,)
        notes: sentences on what was assumed or mended.
    """

    path: Path
    blocks: dict[str, Table]
    group: np.ndarray
    stacks: list[MrcFile]
    stack: np.ndarray
    number: np.ndarray
    pixel_angstrom: np.ndarray
    notes: list[str] = field(default_factory=list)

    @property
    def rows(self) -> Table:
        """The particles."""
        return self.blocks["particles"]

    @property
    def optics(self) -> Table:
        """The optics groups."""
        return self.blocks["optics"]

    def numbers(self, label: str) -> np.ndarray:
        """(n,) values from the optics table or, where that has none, from the rows. NaN if neither has."""
        return _numbers(label, self.optics, self.rows, self.group)

    def write(self, path: Path, rows: Table) -> None:
        """Write the file with other particles."""
        write_star(path, {**self.blocks, "particles": rows})


def read_particle_table(path: Path, origin: Path | None = None) -> ParticleTable:
    """Read the table and the header of every stack, and refuse what is not a set of 2D segments."""
    path = Path(path)
    blocks = read_star(path)
    name = _particle_block(blocks, path)
    rows, optics = blocks.pop(name), blocks.pop("optics", Table())
    _refuse_tomograms([rows, optics, *blocks.values()], path)
    has_optics = len(optics) > 0
    group = _optics_rows(optics, rows) if has_optics else np.zeros(len(rows), int)

    stack_names, stack, number = _split_image_names(rows)
    paths, notes = locate_stacks(stack_names, path, origin)
    stacks = [open_mrc(stack_path) for stack_path in paths]
    _check_stacks(stacks, stack, number, rows)
    box = np.array([file.shape[2] for file in stacks])[stack]
    header_pixel = np.array([file.pixel_angstrom[0] for file in stacks])[stack]
    pixel = _pixel_sizes(optics, rows, group, header_pixel, notes)
    if not has_optics:
        optics, group = _make_optics(rows, pixel, box)
    _complete_optics(optics, rows, group, pixel, box, stacks, stack)
    for label in PIXEL_LABELS:
        if label in rows and label + "Angst" not in rows:
            rows[label + "Angst"] = rows.numbers(label) * pixel
    optics.is_list = rows.is_list = False
    blocks.update(optics=optics, particles=rows)
    return ParticleTable(path, blocks, group, stacks, stack, number, pixel, notes)


def _numbers(label: str, optics: Table, rows: Table, group: np.ndarray) -> np.ndarray:
    values = optics.numbers(label)[group] if label in optics and len(optics) else np.full(len(rows), np.nan)
    return np.where(np.isnan(values), rows.numbers(label), values) if label in rows else values


def _particle_block(blocks: dict[str, Table], path: Path) -> str:
    names = [name for name, table in blocks.items() if IMAGE in table]
    if "particles" in names:
        names = ["particles"]
    if len(names) > 1:
        raise InputError(f"{path}: data_{names[0]} and data_{names[1]} both list images. Keep only one.")
    if names and len(blocks[names[0]]):
        return names[0]
    _refuse_tomograms(list(blocks.values()), path)
    labels = {label for table in blocks.values() for label in table.columns}
    if names or not labels:
        raise InputError(f"{path} has no particles: its table has no rows.")
    if labels & {"rlnReferenceImage", "rlnModelStarFile"}:
        raise InputError(f"{path} lists classes or a job, not particles. Give the job's _data.star file.")
    if "rlnCoordinateX" in labels:
        raise InputError(f"{path} lists coordinates with no {IMAGE}. Extract the segments first.")
    if labels & {"rlnMicrographName", "rlnMicrographMovieName"} and "particles" not in blocks:
        raise InputError(
            f"{path} lists micrographs, not particles. Pick filaments and extract segments first."
        )
    raise InputError(f"{path} has no column {IMAGE}, so it names no images.")


def _refuse_tomograms(tables: list[Table], path: Path) -> None:
    for table in tables:
        signs = [label for label in TOMOGRAM_LABELS if label in table]
        if "rlnImageDimensionality" in table and (table.numbers("rlnImageDimensionality") == 3).any():
            signs.append("rlnImageDimensionality 3")
        if signs:
            raise InputError(f"{path} lists subtomograms (it has {signs[0]}). Only 2D segments can be used.")


def _optics_rows(optics: Table, rows: Table) -> np.ndarray:
    if GROUP not in optics or GROUP not in rows:
        if len(optics) > 1:
            raise InputError(f"{rows.path} has {len(optics)} optics groups, but no {GROUP} to tell which.")
        optics[GROUP] = optics.columns.get(GROUP, rows.columns.get(GROUP, [1])[:1])
        if GROUP not in rows:
            rows[GROUP] = optics.columns[GROUP]
    defined, used = optics.numbers(GROUP), rows.numbers(GROUP)
    if len(np.unique(defined)) < len(defined):
        raise InputError(f"{rows.path}: two rows of the optics table have the same {GROUP}.")
    order = np.argsort(defined)
    group = order[np.searchsorted(defined[order], used).clip(max=len(order) - 1)]
    undefined = used[defined[group] != used]
    if len(undefined):
        raise InputError(
            f"{rows.path}: particles are in optics group {undefined[0]:g}, which is not defined."
        )
    return group


def _split_image_names(rows: Table) -> tuple[list[str], np.ndarray, np.ndarray]:
    """The stacks' names in order; each row's stack; its image's number, or -1 for a name with no '@'."""
    codes: dict[bytes, int] = {}
    stack, number = np.empty(len(rows), np.intp), np.empty(len(rows), np.intp)
    for row, value in enumerate(rows.columns[IMAGE].tolist()):
        digits, at, name = value.partition(b"@")
        if at and digits.isdigit() and len(digits) <= 18 and int(digits) > 0:
            number[row] = int(digits) - 1
        elif at and b"/" not in digits:
            raise InputError(
                f"{rows.path}: {IMAGE} is {decode(value)!r} in row {row + 1}. "
                "It should be a number from 1, then '@', then the stack."
            )
        else:
            number[row], name = -1, value
        stack[row] = codes.setdefault(name, len(codes))
    names = sorted(codes)
    rank = np.argsort([codes[name] for name in names])
    return [decode(name) for name in names], rank[stack], number


def _check_stacks(stacks: list[MrcFile], stack: np.ndarray, number: np.ndarray, rows: Table) -> None:
    """Refuse stacks that lack an image. A name with no number gets its file's only image."""
    highest, unnumbered = np.zeros(len(stacks), int), np.bincount(stack[number < 0], minlength=len(stacks))
    np.maximum.at(highest, stack, number)
    number[number < 0] = 0
    for file, last, is_whole_file in zip(stacks, highest, unnumbered):
        sections, height, width = file.shape
        if height != width:
            raise InputError(f"{file.path} holds images of {width} by {height} pixels. They must be square.")
        check_limits(file.path, "box", width)
        if is_whole_file and sections > 1:
            raise InputError(
                f"{rows.path} names {file.path} with no image number, but that has {sections} sections. "
                "Subtomograms cannot be used; an image in a stack is named as 1@stack.mrcs."
            )
        if last >= sections:
            raise InputError(f"{rows.path} names image {last + 1} of {file.path}, which has only {sections}.")
        if last >= file.sections_present:
            raise InputError(
                f"{file.path} is cut short: it holds {file.sections_present} of its {sections} images. "
                "Copy or extract it again."
            )


def _pixel_sizes(
    optics: Table, rows: Table, group: np.ndarray, header: np.ndarray, notes: list[str]
) -> np.ndarray:
    def positive(label: str) -> np.ndarray:
        values = _numbers(label, optics, rows, group)
        return np.where(values > 0, values, np.nan)

    pixel = positive(PIXEL)
    with np.errstate(over="ignore"):
        from_detector = 1e4 * positive("rlnDetectorPixelSize") / positive("rlnMagnification")
    pixel = np.where(np.isnan(pixel), from_detector, pixel)
    # Programs that do not know the pixel size write 0 or 1.
    header = np.where((header == 0) | (header == 1), np.nan, header)
    missing = np.isnan(pixel)
    if np.isnan(header[missing]).any():
        raise InputError(f"{rows.path} gives no pixel size, nor do the stacks' headers. Set {PIXEL}.")
    if missing.any():
        pixel = np.where(missing, header, pixel)
        notes.append(f"The table gives no pixel size, so the stacks' was used: {pixel[missing].max():g} Å.")
    check_limits(rows.path, "pixel size", pixel)
    differs = np.abs(header / pixel - 1) > HEADER_TOLERANCE
    if differs.any():
        stated, stored = max(zip(pixel[differs], header[differs]))
        notes.append(
            f"The table's pixel size, {stated:g} Å, was used, though a stack's header says {stored:g} Å. "
            "If the header is right, every length in this result is off by that ratio."
        )
    return pixel


def _make_optics(rows: Table, pixel: np.ndarray, box: np.ndarray) -> tuple[Table, np.ndarray]:
    labels = [label for label in OPTICS_LABELS if label in rows]
    values = np.nan_to_num(np.column_stack([pixel, box, *(rows.numbers(label) for label in labels)]))
    _, first, group = np.unique(values, axis=0, return_index=True, return_inverse=True)
    group = group.ravel()
    rows[GROUP] = group + 1
    optics = Table({GROUP: np.arange(len(first)) + 1}, rows.path)
    for label in labels:
        optics[label] = rows.columns[label][first]
    return optics, group


def _complete_optics(
    optics: Table,
    rows: Table,
    group: np.ndarray,
    pixel: np.ndarray,
    box: np.ndarray,
    stacks: list[MrcFile],
    stack: np.ndarray,
) -> None:
    """Fill in what RELION needs of an optics table. Values that are there keep their text."""
    stated_box = _numbers("rlnImageSize", optics, rows, group)
    wrong = np.flatnonzero((stated_box > 0) & (stated_box != box))
    if len(wrong):
        raise InputError(
            f"{rows.path} says that images are {stated_box[wrong[0]]:g} pixels wide, but those in "
            f"{stacks[stack[wrong[0]]].path} are {box[wrong[0]]}. If they were rescaled, correct "
            f"rlnImageSize and {PIXEL}."
        )
    member = np.zeros(len(optics), int)
    member[group] = np.arange(len(rows))
    if "rlnOpticsGroupName" not in optics:
        optics["rlnOpticsGroupName"] = [f"opticsGroup{name}" for name in optics.text(GROUP)]
    for label in OPTICS_LABELS:
        if label in rows and label not in optics:
            optics[label] = rows.columns[label][member]
    needed = {PIXEL: pixel[member], "rlnImageSize": box[member], "rlnImageDimensionality": [2] * len(optics)}
    for label, column in Table(needed).columns.items():
        is_set = optics.numbers(label) > 0 if label in optics else False
        optics[label] = np.where(is_set, optics.columns.get(label, column), column)
