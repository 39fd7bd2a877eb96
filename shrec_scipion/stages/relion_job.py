"""One run of `relion_refine`: checking its input, staging it, running or continuing, and reading back."""

from __future__ import annotations

import shutil
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Iterator

import numpy as np

from shrec_scipion.core.errors import InputError, ShrecError
from shrec_scipion.core.types import Candidate, Poses, Result, Symmetry
from shrec_scipion.io import results
from shrec_scipion.io.folder import Work, output_folder
from shrec_scipion.io.maps import write_map
from shrec_scipion.io.particles import ParticleTable
from shrec_scipion.io.posed import CONFIDENCE, set_poses
from shrec_scipion.io.star import read_star
from shrec_scipion.relion import answers, commands, staging
from shrec_scipion.relion.answers import has_poses, read_poses
from shrec_scipion.relion.helix import Helix
from shrec_scipion.relion.programs import LOG, Resources, find_program, find_version, run_program
from shrec_scipion.stages.load import Particles, load_particles, write_dropped, write_particles
from shrec_scipion.stages.relion_start import Start

# Names in the folder where RELION runs.
STAR, REFERENCE, PREFIX = "particles.star", "reference.mrc", "./run"
# RELION's last model, as it is kept in the output.
MODEL = "model.star"


class Job:
    """One run of `relion_refine`. Making it checks all that can be checked before RELION starts."""

    def __init__(self, start: Start, resources: Resources) -> None:
        self.start, self.resources = start, resources
        self.version = find_version()
        find_program("relion_refine_mpi" if resources.ranks > 1 else "relion_refine")
        self.particles = load_particles(start.need("particles"), origin=start.origin())
        segments = self.particles.segments
        odd = [stack.path for stack in self.particles.table.stacks if stack.shape[2] % 2]
        if odd:
            raise InputError(f"{odd[0]} has an odd box, and RELION takes only even ones. Extract again.")
        states = np.unique(segments.ctf.state)
        if len(states) > 1:
            raise InputError(f"{start.particles} mixes images with and without CTF correction. Split it.")
        self.ctf_state = int(states[0])
        self.poses, self.is_posed = _starting_poses(self.particles)
        diameter, spacing = start.need("diameter_angstrom"), _spacing_angstrom(self.particles)
        self.helix = Helix(segments.box_px, segments.pixel_angstrom, diameter, spacing)
        self.prefix = PREFIX

    def fitted(self, alignment: commands.Alignment) -> commands.Alignment:
        """`alignment`, given what the segments have."""
        return replace(alignment, local=alignment.local and self.is_posed, ctf_state=self.ctf_state)

    @contextmanager
    def folder(self, out: Path, command: list[str], overwrite: bool) -> Iterator[Work]:
        """The output folder. RELION runs in its checkpoints, so that a stopped job can go on."""
        files = self.start.files()
        stamps = [
            (str(path), path.stat().st_size, path.stat().st_mtime_ns) for path in files if path.exists()
        ]
        with output_folder(out, overwrite, repr((command, self.resources.flags, stamps)), files) as work:
            try:
                yield work
            except ShrecError as error:
                if isinstance(error, InputError):
                    raise
                raise ShrecError(f"{error} (The log is {work.checkpoints / LOG}.)") from error

    def stage_reference(self, folder: Path) -> None:
        """Write the reference on the segments' grid."""
        volume, pixel = self.start.read_volume(self.start.need("map"))
        if len(volume) == self.helix.box_px and np.isclose(pixel, self.helix.pixel_angstrom):
            write_map(folder / REFERENCE, volume, self.helix.pixel_angstrom)
        else:
            write_map(folder / "given.mrc", volume, pixel)
            run_program(commands.rescale_command(self.helix, pixel, "given.mrc", REFERENCE), folder)

    def run(
        self,
        command: list[str],
        work: Work,
        last: str,
        sequel: tuple[int, list[str]] | None = None,
        keep_polarity: bool = False,
    ) -> list[answers.Class3D]:
        """Run, or go on with, the command, and write the particles. `last` ends the final files' prefix.

        `sequel` is the command's last iteration, and the flags with which to go on from there.
        `keep_polarity` is for a search in which RELION would try both, although the segments' own is known.
        """
        folder = work.checkpoints
        table = self._posed_table(folder / "input.star")
        images = staging.stage_particles(table, folder / STAR, self.version, keep_polarity)
        number, optimiser = answers.last_whole_iteration(folder) or (0, None)
        if not sequel or number < sequel[0]:
            self._start(self._continued(number, optimiser.name) if optimiser else command, folder)
        if sequel:
            is_begun = optimiser and number >= sequel[0]
            name = (
                optimiser.name
                if optimiser and is_begun
                else f"{self.prefix}_it{sequel[0]:03d}_optimiser.star"
            )
            self._start(self._continued(max(number, sequel[0]), name) + sequel[1], folder)

        found = answers.read_classes(folder / f"{self.prefix}{last}_model.star")
        shutil.copyfile(folder / f"{self.prefix}{last}_model.star", work.path / MODEL)
        answer = staging.read_staged_rows(folder / f"{self.prefix}{last}_data.star", images)
        rows, poses = table.rows, read_poses(answer)
        set_poses(rows, replace(poses, confidence=self.poses.confidence), table.pixel_angstrom)
        if CONFIDENCE not in self.particles.table.rows:
            del rows.columns[CONFIDENCE]
        for label in staging.STALE_LABELS + staging.MEASURED_LABELS:
            if label in answer:
                rows[label] = answer.columns[label]
        table.write(work.path / results.PARTICLES, rows)
        return found

    def refined(self, candidate: Candidate, found: answers.Class3D) -> Candidate:
        """A class's symmetry, with ranges about it for the next step."""
        symmetry = Symmetry(found.rise_angstrom, found.twist_deg, candidate.symmetry.cn)
        return replace(self.helix.search_around(symmetry), evidence=found.share)

    def finish(self, work: Work, result: Result) -> Result:
        """Write the result, with what was learnt on loading."""
        result.notes += self.particles.notes
        if not self.is_posed:
            result.notes.append("The segments had no poses, so rot and polarity were searched in full.")
        result.dropped = write_dropped(self.particles, {}, work.path / results.DROPPED)
        result.measurements.update(segments_posed=len(self.poses), pixel_angstrom=self.helix.pixel_angstrom)
        shutil.copyfile(work.checkpoints / LOG, work.path / LOG)
        results.write_result(work.path, result)
        return result

    def _continued(self, iteration: int, optimiser: str) -> list[str]:
        self.prefix = f"{PREFIX}_from{iteration:03d}"
        return commands.continue_command(optimiser, self.prefix)

    def _start(self, command: list[str], folder: Path) -> None:
        # RELION obeys the first of two like flags, so the user's go before ours.
        words = [command[0], *self.resources.flags, *command[1:], *commands.resource_words(self.resources)]
        run_program(words, folder, self.resources)

    def _posed_table(self, star: Path) -> ParticleTable:
        """The segments' rows, with all the priors and helical columns that RELION asks for."""
        write_particles(self.particles, self.poses, star)
        table, rows = self.particles.table, self.particles.rows
        by_row = {name: getattr(table, name)[rows] for name in ("group", "stack", "number", "pixel_angstrom")}
        return replace(table, blocks=read_star(star), **by_row)


def _starting_poses(particles: Particles) -> tuple[Poses, bool]:
    """The segments' own poses and True or, if they have none, side views along their filaments and False."""
    rows, segments = particles.table.rows.take(particles.rows), particles.segments
    if has_poses(rows):
        return read_poses(rows), True
    if np.isnan(segments.psi_deg).any():
        raise InputError(
            f"{particles.table.path} does not say how its filaments lie in the images. "
            "Pose the segments with `shrec pose` first."
        )
    zeros = np.zeros(len(segments))
    poses = Poses(
        np.arange(len(segments)), zeros, zeros + 90, segments.psi_deg, segments.origin_angstrom, zeros
    )
    return poses, False


def _spacing_angstrom(particles: Particles) -> float:
    """The usual distance between neighbouring segments; 0 if none has a neighbour."""
    distances = np.diff(particles.track_angstrom)[np.diff(particles.segments.filament) == 0]
    return float(np.median(distances)) if len(distances) else 0.0
