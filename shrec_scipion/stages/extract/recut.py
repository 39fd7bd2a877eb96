"""Cutting binned segments again at their micrographs' own pixel, each centred on its filament's fitted axis.

The segments keep their names, their order and their box in Å. So all that was learnt from the binned ones
still holds, and the new stacks can take their place.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from shrec_scipion.core import extraction as cutting
from shrec_scipion.core.errors import InputError
from shrec_scipion.core.workers import Workers
from shrec_scipion.io import results
from shrec_scipion.io.images import Images
from shrec_scipion.io.labels import COORDINATES, MICROGRAPH
from shrec_scipion.io.locate import PROJECT_MARK
from shrec_scipion.io.micrographs import MICROGRAPH_PIXEL, MicrographTable
from shrec_scipion.io.missing import listed
from shrec_scipion.io.mrc import MrcFile
from shrec_scipion.io.particles import IMAGE, PIXEL, ParticleTable, read_particle_table
from shrec_scipion.runtime import progress
from shrec_scipion.stages.extract import space
from shrec_scipion.stages.extract.cutter import write_segments
from shrec_scipion.stages.segments.load import Particles
from shrec_scipion.stages.segments.straighten import Straightener

# A segment that is cut again as it was correlates with the stored one almost perfectly, and noise not at all.
SAME_IMAGE = 0.5


def full_grids(table: ParticleTable) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """By optics group of our own extraction: the box in the micrograph, the unbinned box and its pixel."""
    span = table.optics.numbers("rlnImageSize") * table.optics.numbers(PIXEL)
    cut_px = np.rint(span / table.optics.numbers(MICROGRAPH_PIXEL)).astype(int)
    box_px = np.minimum(cut_px, cutting.LARGEST_FULL_BOX_PX)
    return cut_px, box_px, span / box_px


def full_pixel_angstrom(table: ParticleTable) -> float:
    """The pixel at which `recut` would serve the segments of this table."""
    return float(full_grids(table)[2][table.group].max())


def micrograph_files(table: ParticleTable, micrographs: MicrographTable) -> list[MrcFile]:
    """The micrograph of each of the table's stacks. Raises `InputError` if one cannot be read."""
    files, names = dict(zip(micrographs.names, micrographs.files)), table.rows.text(MICROGRAPH)
    stacks, first = np.unique(table.stack, return_index=True)
    own = [names[row] for row in first[stacks >= 0]]
    if lost := [name for name in own if not files.get(name)]:
        raise InputError(f"{micrographs.path}: {len(lost):,} micrographs cannot be read: {listed(lost)}.")
    return [file for name in own if (file := files[name])]


def recut(
    particles: Particles, straightener: Straightener, files: list[MrcFile], folder: Path, workers: Workers
) -> Particles:
    """Write the new segments into `folder` as a project, and return them. The straightener goes on with them.

    Args:
        files: from `micrograph_files`.
        folder: it may hold the stacks that a stopped run had finished.
    """
    table, rows = particles.table, particles.rows
    workers.from_leader(lambda: _claim_space(table, folder))
    pixel = table.numbers(MICROGRAPH_PIXEL)[:, None]
    wanted_px = np.zeros((len(table.rows), 2))
    wanted_px[rows] = np.rint(straightener.offsets_to_axis() / pixel[rows])
    cutter = _Recutter(table, files, wanted_px, straightener.diameter_angstrom / 2, folder)
    moves_px = np.zeros_like(wanted_px)
    moves_px[np.concatenate(cutter.members)] = np.concatenate(
        workers.map(cutter.write_stack, range(len(files)), "Micrographs")
    )
    workers.from_leader(lambda: cutter.write_table(moves_px))

    fine = read_particle_table(folder / results.PARTICLES)
    images = Images.on_common_grid(
        fine.stacks, fine.stack[rows], fine.number[rows], fine.pixel_angstrom[rows]
    )
    position = particles.segments.position_angstrom + (moves_px * pixel)[rows]
    straightener.use_images(images, position)
    segments = replace(
        particles.segments,
        pixel_angstrom=images.pixel_angstrom,
        box_px=images.box_px,
        position_angstrom=position,
    )
    note = (
        "For the polishing, the segments were cut again from the micrographs, centred on the fitted axis: "
        f"boxes of {images.box_px} pixels of {images.pixel_angstrom:.4g} Å."
    )
    notes = [*particles.notes, note]
    return replace(particles, segments=segments, images=images, table=fine, notes=notes, extracted=folder)


def _claim_space(table: ParticleTable, folder: Path) -> None:
    box, pixel = full_grids(table)[1][table.group].max(), full_pixel_angstrom(table)
    progress.step(f"Cutting the segments again at {pixel:.3g} Å a pixel")
    needed = space.stack_bytes(len(table.rows), box) + space.map_bytes(box)
    folder.mkdir(exist_ok=True)
    statement = f"At {pixel:.3g} Å a pixel, the segments and the maps take {space.size_words(needed)}."
    space.claim_space(folder, needed, statement, "Make room, and run the same command again.")


@dataclass
class _Recutter:
    """`wanted_px` is (n, 2): by how many whole pixels of its micrograph each row of the table should move."""

    table: ParticleTable
    files: list[MrcFile]
    wanted_px: np.ndarray
    radius_angstrom: float
    folder: Path

    def __post_init__(self) -> None:
        table = self.table
        order = np.lexsort((table.number, table.stack))
        order = order[table.stack[order] >= 0]
        # The rows of each stack, in the order of its images.
        self.members = np.split(order, np.flatnonzero(np.diff(table.stack[order])) + 1)
        self._names = [f"{results.SEGMENTS}/{Path(name).name}" for name in table.stack_names]
        self._centres_px = np.column_stack([table.numbers(label) for label in COORDINATES])
        self._psi_deg, self._grids = table.numbers("rlnAnglePsiPrior"), full_grids(table)

    def write_stack(self, stack: int) -> np.ndarray:
        """Returns the (k, 2) moves that were made. A box that would cross an edge or a blank stays put."""
        rows, path = self.members[stack], self.folder / self._names[stack]
        cut_px, box_px, pixel = (each[self.table.group[rows[0]]] for each in self._grids)
        (micrograph,) = self.files[stack].sections([0])
        sign, is_blank = self._sign(stack, micrograph, cut_px), cutting.blank_tiles(micrograph)
        moved = self._centres_px[rows] + self.wanted_px[rows]
        can_move = cutting.fit_inside(moved, cut_px, micrograph.shape)
        can_move[can_move] = ~cutting.touch_blank(moved[can_move], cut_px, is_blank)
        moves = self.wanted_px[rows] * can_move[:, None]
        if not path.exists():
            centres, radius_px = self._centres_px[rows] + moves, self.radius_angstrom / pixel
            images = cutting.cut_segments(
                micrograph, centres, self._psi_deg[rows], cut_px, box_px, radius_px, is_blank
            )
            write_segments(path, (sign * image for image in images), pixel)
        return moves

    def write_table(self, moves_px: np.ndarray) -> None:
        """Write `particles.star` with the rows in their order, and mark the folder as a project."""
        table = self.table.take(slice(None))
        _, table.optics["rlnImageSize"], table.optics[PIXEL] = self._grids
        for label, values in zip(COORDINATES, (self._centres_px + moves_px).T):
            table.rows[label] = values
        names = np.array(table.rows.text(IMAGE), object)
        for rows, name in zip(self.members, self._names):
            names[rows] = [f"{number + 1:06d}@{name}" for number in range(len(rows))]
        table.rows[IMAGE] = list(names)
        (self.folder / PROJECT_MARK).touch()
        table.write(self.folder / results.PARTICLES, table.rows)

    def _sign(self, stack: int, micrograph: np.ndarray, cut_px: int) -> int:
        """-1 if the stack has the micrograph's contrast inverted. Refuses a micrograph that is another."""
        first = self.members[stack][:1]
        (stored,) = self.table.stacks[stack].sections(self.table.number[first])
        likeness = 0.0
        if cutting.fit_inside(self._centres_px[self.members[stack]], cut_px, micrograph.shape).all():
            radius_px = self.radius_angstrom / self.table.pixel_angstrom[first[0]]
            (again,) = cutting.cut_segments(
                micrograph, self._centres_px[first], self._psi_deg[first], cut_px, len(stored), radius_px
            )
            likeness = np.corrcoef(stored.ravel(), again.ravel())[0, 1]
        if not abs(likeness) > SAME_IMAGE:
            raise InputError(
                f"{self.files[stack].path} has changed since its segments were cut. "
                "Give the table of the micrographs, so that they are cut anew."
            )
        return 1 if likeness > 0 else -1
