"""The benchmarks' data sets: simulated once, kept outside the repository, and enlarged through links."""

from __future__ import annotations

import hashlib
import os
import shutil
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import pandas as pd
import starfile

from shrec_scipion.core.simulate import Experiment, Scores, discrete_helix, score_poses, simulate
from shrec_scipion.core.types import Poses, Symmetry
from shrec_scipion.stages.simulate import Project, write_project, write_rows

CACHE = Path(os.environ.get("SHREC_BENCHMARK_CACHE", Path.home() / ".cache" / "shrec-benchmarks"))

# The lattices and radii of tobacco mosaic virus and of the VipA/VipB sheath, under invented subunits.
SPECIMENS = {
    "rod": discrete_helix(Symmetry(1.408, 22.04, 1), 20, 90),
    "sheath": discrete_helix(Symmetry(21.8, 29.4, 6), 55, 130),
}
BOX_ANGSTROM = {"rod": 384.0, "sheath": 512.0}
# The signal-to-noise ratio of a pixel grows with its area.
SNR_AT_3_ANGSTROM = 0.15
SEGMENTS_PER_FILAMENT = 40
# No more than this is simulated; a larger set repeats it.
MOST_BYTES, MOST_SEGMENTS = 1.3e9, 10_000


@dataclass(frozen=True)
class DataSet:
    """A STAR file of `segments` rows, whose first copy of the stacks is `project`."""

    star: Path
    segments: int
    project: Project

    def read_poses(self, posed: Path) -> Poses:
        """Those of the first copy."""
        rows = starfile.read(posed, always_dict=True)["particles"]
        return self.project.poses_in(rows[~rows["rlnImageName"].str.contains("_copy")])

    def score(self, poses: Poses) -> Scores:
        """How right those are."""
        return score_poses(poses, self.project.simulation)


def data_set(specimen: str, segments: int, box_px: int, most_simulated: int = MOST_SEGMENTS) -> DataSet:
    """About this many segments of a specimen."""
    pixel = BOX_ANGSTROM[specimen] / box_px
    unique = min(segments, most_simulated, MOST_BYTES / (4 * box_px**2))
    experiment = Experiment(
        filaments=max(2, int(unique / SEGMENTS_PER_FILAMENT)),
        segments_per_filament=SEGMENTS_PER_FILAMENT,
        filaments_per_micrograph=4,
        box_px=box_px,
        pixel_angstrom=pixel,
        step_angstrom=37.0,
        snr=SNR_AT_3_ANGSTROM * (pixel / 3) ** 2,
        tilt_spread_deg=4.0,
    )
    project = _project(specimen, experiment)
    count = len(project.simulation.segments)
    copies = max(1, round(segments / count))
    return DataSet(_repeated(project, copies), copies * count, project)


def _project(specimen: str, experiment: Experiment) -> Project:
    helix = SPECIMENS[specimen]
    key = hashlib.sha256(repr(experiment).encode() + helix.beads.tobytes()).hexdigest()[:8]
    folder = CACHE / f"{specimen}-{experiment.box_px}px-{key}"
    if (folder / "done").exists():
        # The truth does not depend on the images, so it is far quicker to draw again than they are.
        return Project(folder, simulate(helix, experiment, with_images=False))
    print(f"Simulating into {folder}", flush=True)
    shutil.rmtree(folder, ignore_errors=True)
    project = write_project(simulate(helix, experiment), folder, with_map=False)
    (folder / "done").touch()
    return Project(folder, replace(project.simulation, images=np.zeros(0)))


def _repeated(project: Project, copies: int) -> Path:
    """A STAR file in which each stack and micrograph appears again under new names, as hard links."""
    star = project.folder / f"particles_x{copies}.star"
    if star.exists():
        return star
    rows, stacks = (
        starfile.read(project.star)["particles"],
        sorted(project.folder.glob("Extract/mic????.mrcs")),
    )
    tables = [rows]
    for copy in range(1, copies):
        for stack in stacks:
            link = stack.with_name(f"{stack.stem}_copy{copy}.mrcs")
            if not link.exists():
                os.link(stack, link)
        names = ("rlnImageName", "rlnMicrographName")
        tables.append(
            rows.assign(**{n: rows[n].str.replace(".mrc", f"_copy{copy}.mrc", regex=False) for n in names})
        )
    unfinished = star.with_suffix(".part")
    write_rows(project.simulation, pd.concat(tables), unfinished)
    return unfinished.rename(star)
