"""From a user's particle file to `Segments` and images, and from poses back to that file's rows."""

from __future__ import annotations

from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from shrec_scipion.core.filaments.ctf import PHASE_FLIPPED
from shrec_scipion.core.picks import find_filaments
from shrec_scipion.core.picks.chains import group_numbers
from shrec_scipion.core.types import Contradiction, Poses, Segments
from shrec_scipion.core.workers import Workers
from shrec_scipion.io import columns, optics, posed
from shrec_scipion.io.images import SAME_PIXEL_TOLERANCE, Images
from shrec_scipion.io.labels import CONTRAST
from shrec_scipion.io.limits import check_limits
from shrec_scipion.io.particles import ParticleTable, read_particle_table


@dataclass(frozen=True)
class Particles:
    """n segments, filament by filament and in order along each.

    Attributes:
        images: in the same order.
        notes: sentences on what was assumed or mended.
        dropped: the rows of `table` that are not among the segments, by reason.
        rows: (n,) each segment's row in `table`.
        track_angstrom: (n,) its distance from the start of its filament.
        stated_contrast: 1 if the table says that protein is bright in `images`, -1 if dark, else 0. Some
            programs fill this in wrongly, so clear evidence in the images counts for more.
        extracted: the folder in which this run has extracted them, if it has.
        contradictions: what the table or the picks stated, and the images contradict.
        traced_length_angstrom: of their filaments, if a run has traced those itself, and otherwise 0.
    """

    segments: Segments
    images: Images
    notes: list[str]
    dropped: dict[str, np.ndarray]
    table: ParticleTable
    rows: np.ndarray
    track_angstrom: np.ndarray
    stated_contrast: int = 0
    extracted: Path | None = None
    contradictions: tuple[Contradiction, ...] = ()
    traced_length_angstrom: float = 0.0

    @property
    def is_flipped(self) -> bool:
        """Whether the table calls all the images phase-flipped."""
        return bool(np.all(self.segments.ctf.state == PHASE_FLIPPED))


def load_particles(star: Path, workers: Workers | None = None, origin: Path | None = None) -> Particles:
    """Read and check a STAR or .cs file. Only a few images are read, unless it has no exact coordinates."""
    table = read_particle_table(star, origin)
    notes = list(table.notes)
    rows, dropped = columns.usable_rows(table)
    ctf, origins = columns.read_ctf(table, rows, notes), columns.read_origins(table, rows)
    picks = columns.read_picks(table, rows)
    images = Images.on_common_grid(table.stacks, picks.stack, picks.number, table.pixel_angstrom[rows])
    check_limits(f"{star}, on the grid that its images have in common", "box", images.box_px)
    notes += _grid_notes(images, picks.side_angstrom)
    signs = columns.read_contrast(table, rows)
    if signs.min() < 0 < signs.max():
        images = replace(images, negated=signs < 0)
        notes.append(
            f"{(signs < 0).sum():,} images are marked as opposite in contrast to the rest, and were inverted."
        )

    filaments = find_filaments(picks, images.read, images.pixel_angstrom, images.box_px, workers or Workers())
    order = filaments.chains.order()
    order = order[~filaments.is_repeat[order]]
    if filaments.is_repeat.any():
        dropped["picked twice"] = np.sort(rows[filaments.is_repeat])
    segments = Segments(
        pixel_angstrom=images.pixel_angstrom,
        box_px=images.box_px,
        ctf=ctf[order],
        filament=group_numbers(filaments.chains.filament[order]),
        position_angstrom=filaments.position_angstrom[order],
        psi_deg=filaments.psi_deg[order],
        origin_angstrom=origins[order],
        class_number=picks.class_number[order],
        optics=optics.read_optics(table, notes),
        optics_group=table.group[rows[order]],
    )
    track = filaments.chains.track_angstrom[order]
    notes, contrast = notes + filaments.notes, int(signs.max() or signs.min())
    return Particles(segments, images.take(order), notes, dropped, table, rows[order], track, contrast)


def posed_table(
    particles: Particles, poses: Poses, contrast: int = 1, is_phase_flipped: bool = False
) -> ParticleTable:
    """The posed segments' rows, in the segments' order, with every input column, for a helical refinement.

    `contrast` is that of `particles.images`: 1 for bright protein, -1 for dark.
    """
    order = np.argsort(poses.segments, kind="stable")
    poses = Poses(**{name: np.asarray(values)[order] for name, values in vars(poses).items()})
    segments, table = particles.segments, particles.table.take(particles.rows[poses.segments])
    rows, negated = table.rows, particles.images.negated
    filament, track = segments.filament[poses.segments], particles.track_angstrom[poses.segments]
    posed.set_poses(rows, poses, table.pixel_angstrom)
    posed.set_filaments(rows, filament, track, table.pixel_angstrom)
    rows["rlnRandomSubset"] = posed.half_sets(filament, track, segments.box_px * segments.pixel_angstrom)
    if contrast < 0 or CONTRAST in rows:
        rows[CONTRAST] = (
            contrast if negated is None else np.where(negated[poses.segments], -contrast, contrast)
        )
    # The images may also have shown that a table which calls them all phase-flipped is wrong.
    if is_phase_flipped or particles.is_flipped:
        optics.mark_phase_flipped(table, is_phase_flipped)
    optics.state_assumptions(table)
    optics.refocus(table, poses.refocus_angstrom)
    return table


def write_particles(particles: Particles, poses: Poses, path: Path) -> None:
    """Write the `posed_table` of images that are just as their table says."""
    table = posed_table(particles, poses, particles.stated_contrast or 1, particles.is_flipped)
    table.write(path, table.rows)


def write_dropped(particles: Particles, dropped: dict[str, np.ndarray], path: Path) -> dict[str, int]:
    """Write the rows that were left out, on loading or as indices of segments in `dropped`.

    Returns how many there are for each reason. A row counts once, under its first reason.
    """
    lost = [*particles.dropped.items()]
    lost += [(reason, particles.rows[np.asarray(indices, int)]) for reason, indices in dropped.items()]
    reasons = list(dict.fromkeys(reason for reason, _ in lost))
    why = np.full(len(particles.table.rows), -1)
    for reason, rows in reversed(lost):
        why[rows] = reasons.index(reason)
    rows = np.flatnonzero(why >= 0)
    rows = rows[np.lexsort((particles.table.number[rows], particles.table.stack[rows]))]
    table = particles.table.rows.take(rows)
    table[posed.DROP_REASON] = np.array(reasons, object)[why[rows]]
    particles.table.write(path, table)
    return {reason: int(count) for reason, count in zip(reasons, np.bincount(why[rows])) if count}


def _grid_notes(images: Images, side_angstrom: np.ndarray) -> list[str]:
    grid = f"{images.box_px} pixels of {images.pixel_angstrom:g} Å"
    if any(
        np.ptp(values) > SAME_PIXEL_TOLERANCE * values.max()
        for values in (side_angstrom, images.stored_pixel_angstrom)
    ):
        return [f"The images differ in pixel size or box, and were all brought to {grid}."]
    if images.stacks[images.stack[0]].shape[2] % 2:
        return [f"The box is odd, and was trimmed to {grid}. RELION refines only even boxes."]
    return []
