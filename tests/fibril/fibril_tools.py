"""Strips of simulated filaments, and the tracks that their true poses imply."""

from types import SimpleNamespace

import numpy as np

from shrec_scipion.core.geometry import offsets_from_origin
from shrec_scipion.core.parallel.workers import Workers
from shrec_scipion.core.simulate import Experiment, simulate
from shrec_scipion.core.types import Track
from shrec_scipion.stages.align import Straightener

SERIAL = Workers(1)


def straightened(helix, **fields):
    """`.simulation`, its `.strips` and their measured `.radius`."""
    simulation = simulate(helix, Experiment(**fields))
    images = SimpleNamespace(
        read=lambda indices: simulation.images[indices], are_sound=lambda indices: np.ones(len(indices), bool)
    )
    straightener = Straightener(SimpleNamespace(segments=simulation.segments, images=images), SERIAL)
    strips = straightener.strips(range(straightener.filament_count))
    return SimpleNamespace(simulation=simulation, strips=strips, radius=straightener.diameter_angstrom / 2)


def true_track(strip, poses, symmetry):
    """The track through the true poses of the strip's segments, which lie on whichever subunit is nearest."""
    rows = np.searchsorted(poses.segments, strip.segments)
    along, across = offsets_from_origin(poses.psi_deg[rows], poses.origin_angstrom[rows])
    sense = 1 if np.cos(np.radians(poses.psi_deg[rows] - strip.psi_deg)).mean() > 0 else -1
    tilt = poses.tilt_deg[rows].mean()
    height, travelled = (-each / np.sin(np.radians(tilt)) for each in (along, sense * strip.along_angstrom))
    subunit = np.rint((travelled - travelled[0] - height + height[0]) / symmetry.rise_angstrom)
    rot = np.degrees(np.unwrap(np.radians(poses.rot_deg[rows] + subunit * symmetry.twist_deg)))
    columns = np.arange(strip.image.shape[1]) * strip.pixel_angstrom
    curves = (rot, height + subunit * symmetry.rise_angstrom, strip.across_angstrom - sense * across)
    rot, height, axis = (np.polynomial.Polynomial.fit(strip.along_angstrom, y, 2)(columns) for y in curves)
    return Track(sense < 0, tilt, rot, height, axis, np.ones(len(columns)), np.ones(len(columns), bool))
