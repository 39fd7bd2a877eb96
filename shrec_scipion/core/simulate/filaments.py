"""Laying a helix in the ice: bent, tilted, wandering in its twist, and perhaps broken."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from shrec_scipion.core.geometry import axis_frame, euler_matrix
from shrec_scipion.core.simulate.experiment import Experiment
from shrec_scipion.core.simulate.specimens import Helix

# The length over which `Experiment` states the drift of the azimuth.
DRIFT_LENGTH_ANGSTROM = 1000.0


@dataclass(frozen=True)
class Filament:
    """k rings of subunits: where each lies in the micrograph, (k, 2) in Å, and its (k, 3) Euler angles."""

    helix: Helix
    centres: np.ndarray
    angles_deg: np.ndarray

    def beads(self, flattening: float, rng: np.random.Generator) -> np.ndarray:
        """(m, 2): x and y of every bead in the micrograph."""
        views = euler_matrix(*self.angles_deg.T)[:, :2]
        across = axis_frame(self.angles_deg[:, 2])[1]
        views = views + flattening * across[:, :, None] * (across[:, None] @ views)
        rings = self.helix.rings(len(views), rng)
        return (rings @ views.transpose(0, 2, 1) + self.centres[:, None]).reshape(-1, 2)

    def moved(self, shift_angstrom: np.ndarray) -> Filament:
        """The same filament elsewhere."""
        return replace(self, centres=self.centres + shift_angstrom)


def lay_filament(
    helix: Helix, length_angstrom: float, psi_deg: float, experiment: Experiment, rng: np.random.Generator
) -> Filament:
    """A filament whose middle is at (0, 0) and has this psi."""
    rise = helix.symmetry.rise_angstrom * (1 + rng.normal(0, experiment.rise_spread))
    tilt = 90 + rng.normal(0, experiment.tilt_spread_deg)
    half = int(np.ceil(length_angstrom / 2 / rise / np.sin(np.radians(tilt))))
    ring = np.arange(-half, half + 1)

    share = rise / DRIFT_LENGTH_ANGSTROM
    twist = helix.symmetry.twist_deg + share * rng.normal(0, experiment.twist_spread_deg)
    drift = np.cumsum(rng.normal(0, experiment.twist_wander_deg * np.sqrt(share), len(ring)))
    # Turning the specimen one way is turning the view the other.
    rot = rng.uniform(0, 360) - twist * ring - drift
    psi = psi_deg + np.degrees(rise * ring * rng.normal(0, 1 / experiment.bend_radius_angstrom))

    steps = rise * euler_matrix(0.0, tilt, psi)[:, :2, 2]
    centres = np.cumsum(steps, axis=0) - steps / 2
    return Filament(helix, centres - centres[half], np.column_stack([rot, np.full(len(ring), tilt), psi]))


def break_filament(filament: Filament, place: np.ndarray, rng: np.random.Generator) -> Filament:
    """The filament with a gap of one radius at the point `place`, beyond which it is out of register."""
    distance = np.linalg.norm(filament.centres - place, axis=1)
    beyond = np.arange(len(distance)) > distance.argmin()
    angles = filament.angles_deg + np.outer(beyond, (rng.uniform(0, 360), 0, 0))
    step = filament.centres[1] - filament.centres[0]
    centres = filament.centres + np.outer(beyond, rng.random() * step)
    kept = distance > filament.helix.radius_angstrom / 2
    return Filament(filament.helix, centres[kept], angles[kept])
