"""The other hand. Projections cannot tell it, so maps, poses and twist turn together and fit as before."""

from __future__ import annotations

from pathlib import Path

from shrec_scipion.core.errors import InputError
from shrec_scipion.core.geometry import mirror_candidate, mirror_map, mirror_poses
from shrec_scipion.core.types import Result
from shrec_scipion.io import results
from shrec_scipion.io.folder import output_folder
from shrec_scipion.io.maps import write_map
from shrec_scipion.io.particles import read_particle_table
from shrec_scipion.io.posed import CONFIDENCE, set_poses
from shrec_scipion.relion.answers import has_poses, read_poses
from shrec_scipion.relion.helix import Helix
from shrec_scipion.stages.relion_start import Start


def flip_hand(start: Start, out: Path, overwrite: bool = False) -> Result:
    """Mirror the map, and with it the half maps, the poses and the symmetry that `start` has."""
    start = start.completed()
    sources = {results.MAP: start.need("map"), **dict(zip(results.HALF_MAPS, start.half_maps or ()))}
    volumes = {name: start.read_volume(path) for name, path in sources.items()}
    table = read_particle_table(start.particles, start.origin()) if start.particles else None
    if table and not has_poses(table.rows):
        raise InputError(f"{start.particles} has no poses to turn.")
    candidate = None
    if start.symmetry:
        volume, pixel = volumes[results.MAP]
        candidate = mirror_candidate(
            start.candidate(Helix(len(volume), pixel, start.need("diameter_angstrom")))
        )
    with output_folder(out, overwrite, inputs=start.files()) as work:
        for name, (volume, pixel) in volumes.items():
            write_map(work.path / name, mirror_map(volume), pixel)
        if table:
            rows = table.rows.take(slice(None))
            set_poses(rows, mirror_poses(read_poses(rows)), table.pixel_angstrom)
            if CONFIDENCE not in table.rows:
                del rows.columns[CONFIDENCE]
            table.write(work.path / results.PARTICLES, rows)
        result = start.result("flip", "This is the mirror image, which fits the segments as well.", candidate)
        results.write_result(work.path, result)
    return result
