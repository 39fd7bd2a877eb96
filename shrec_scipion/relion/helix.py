"""The sizes that RELION wants for a helix, within the limits that it checks (`src/helix.cpp`)."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np
from scipy import ndimage

from shrec_scipion.core.errors import InputError
from shrec_scipion.core.geometry import axis_frame, wrap
from shrec_scipion.core.helix.amyloid import CROSSOVER_RANGE_ANGSTROM, is_cross_beta
from shrec_scipion.core.helix.forms import main_starts, protofilaments, slowest_family
from shrec_scipion.core.helix.lattice import Lattice
from shrec_scipion.core.types import LEFT, RIGHT, Candidate, Poses, Symmetry

# RELION's advice: a tube mask a little wider than the filament, in a sphere of 90 % of the box, and
# symmetry taken from the central 30 % of the box, where errors in tilt and psi blur least.
TUBE_MARGIN = 1.1
SPHERE_SHARE = 0.9
CENTRAL_SHARE = 0.3

# A local search keeps the outermost subunits of that central part within this distance of where they
# start: about half a subunit of a small protein, beyond which they could slip to a neighbour's place.
SEARCH_SLIP_ANGSTROM = 5.0


@dataclass(frozen=True)
class Helix:
    """A filament in its box.

    Attributes:
        spacing_angstrom: the distance between segments, or 0 if unknown.
        smallest_box_angstrom: of any optics group. The masks must fit that too.
    """

    box_px: int
    pixel_angstrom: float
    diameter_angstrom: float
    spacing_angstrom: float = 0.0
    smallest_box_angstrom: float = math.inf

    def __post_init__(self) -> None:
        if not 4 * self.pixel_angstrom <= self.diameter_angstrom < self.sphere_angstrom:
            raise InputError(
                f"RELION cannot take a filament of {self.diameter_angstrom:.0f} Å in a box of "
                f"{self.box_angstrom:.0f} Å: the diameter must be from {4 * self.pixel_angstrom:.0f} to "
                f"{self.sphere_angstrom:.0f} Å. Check it, or extract the segments in a larger box."
            )

    @property
    def box_angstrom(self) -> float:
        return self.box_px * self.pixel_angstrom

    @property
    def sphere_angstrom(self) -> float:
        """The diameter of the round mask."""
        side = min(self.box_angstrom, self.smallest_box_angstrom)
        return min(SPHERE_SHARE * side, side - 3 * self.pixel_angstrom)

    @property
    def tube_angstrom(self) -> float:
        """The diameter of the tube mask."""
        return min(TUBE_MARGIN * self.diameter_angstrom, (self.diameter_angstrom + self.sphere_angstrom) / 2)

    def central_share(self, largest_rise_angstrom: float) -> float:
        """`--helical_z_percentage`: it must hold two rises, and its tube must lie within the sphere."""
        # RELION compares numbers that have been printed, so keep a thousandth inside its limits.
        least = 2 * largest_rise_angstrom / self.box_angstrom + 0.001
        most = math.sqrt(self.sphere_angstrom**2 - self.tube_angstrom**2) / self.box_angstrom - 0.001
        if least > most:
            raise InputError(
                f"A box of {self.box_angstrom:.0f} Å does not hold two rises of "
                f"{largest_rise_angstrom:.1f} Å of a filament {self.diameter_angstrom:.0f} Å wide, as RELION "
                "requires. Extract the segments in a larger box."
            )
        return min(max(CENTRAL_SHARE, least), most)

    def new_units(self, candidate: Candidate) -> int:
        """`--helical_nr_asu`: how many subunits each segment shows that the one before it does not."""
        largest_rise = candidate.rise_range_angstrom[1]
        beside = (1 - self.central_share(largest_rise)) * self.box_angstrom / 2
        most = 2 * math.floor(0.999 * beside / largest_rise) + 1
        return max(1, min(round(self.spacing_angstrom / candidate.symmetry.rise_angstrom), most))

    def search_around(self, symmetry: Symmetry) -> Candidate:
        """A symmetry that came without search ranges, with ranges that keep its indexing."""
        rises = max(1.0, CENTRAL_SHARE * self.box_angstrom / 2 / symmetry.rise_angstrom)
        # RELION refuses a range wider than a third of the rise.
        rise = min(SEARCH_SLIP_ANGSTROM / rises, symmetry.rise_angstrom / 4)
        twist = math.degrees(SEARCH_SLIP_ANGSTROM / rises / (self.diameter_angstrom / 2))
        return Candidate(
            symmetry,
            evidence=0.0,
            rise_error_angstrom=0.0,
            twist_error_deg=0.0,
            rise_range_angstrom=(symmetry.rise_angstrom - rise, symmetry.rise_angstrom + rise),
            twist_range_deg=(symmetry.twist_deg - twist, symmetry.twist_deg + twist),
            starts=tuple(main_starts(symmetry, self.diameter_angstrom / 2)),
            protofilaments=protofilaments(Lattice.of(symmetry), self.diameter_angstrom / 2),
        )


def hand_of(symmetry: Symmetry, diameter_angstrom: float) -> str:
    """By the sign of the twist or, for rungs at the cross-β spacing, of their slow twist."""
    lattice = Lattice.of(symmetry)
    fold, rate_deg = slowest_family(lattice, diameter_angstrom / 2)
    is_amyloid = (
        is_cross_beta(lattice.subunits_per_angstrom / fold)
        and abs(rate_deg) * CROSSOVER_RANGE_ANGSTROM[0] < 180
    )
    return RIGHT if (rate_deg if is_amyloid else symmetry.twist_deg) >= 0 else LEFT


def two_fold_likeness(volume: np.ndarray, pixel_angstrom: float, diameter_angstrom: float) -> float:
    """The correlation of a cubic map's middle with itself turned about x, without its mean about the axis."""
    centre = len(volume) // 2
    half, width = (
        min(int(size / 2 / pixel_angstrom), centre - 1)
        for size in (CENTRAL_SHARE * len(volume) * pixel_angstrom, diameter_angstrom)
    )
    across = slice(centre - width, centre + width + 1)
    # Noise, which has no symmetry, lies mostly near Nyquist.
    part = ndimage.gaussian_filter(volume[centre - half : centre + half + 1, across, across].astype(float), 1)
    grid = np.arange(-width, width + 1)
    radius = np.hypot(grid[:, None], grid)
    ring = np.unique(radius, return_inverse=True)[1].reshape(radius.shape)
    mean = np.bincount(ring.ravel(), part.mean(axis=0).ravel()) / np.bincount(ring.ravel())
    part = (part - mean[ring]) * (radius <= width)
    return float(np.vdot(part, part[::-1, ::-1]) / (np.vdot(part, part) or 1))


def tilted_below_90(poses: Poses) -> Poses:
    """The same views of a map with a two-fold axis along x, with no tilt above 90°.

    Under Dn RELION samples no other tilts, and its local searches do not try the psi of the equivalent view.
    """
    is_turned = poses.tilt_deg > 90
    return replace(
        poses,
        rot_deg=np.where(is_turned, -poses.rot_deg, poses.rot_deg),
        tilt_deg=np.where(is_turned, 180 - poses.tilt_deg, poses.tilt_deg),
        psi_deg=wrap(poses.psi_deg + 180 * is_turned),
    )


def on_nearest_subunit(poses: Poses, symmetry: Symmetry) -> Poses:
    """The same views of a helix, with each origin within half a rise of the segment's centre."""
    along = axis_frame(poses.psi_deg)[0]
    step = symmetry.rise_angstrom * np.sin(np.radians(poses.tilt_deg))
    shift = (poses.origin_angstrom * along).sum(axis=1)
    # Seen end on, a helix has no shift along its axis.
    subunits = np.rint(np.divide(shift, step, out=np.zeros(len(step)), where=np.abs(step) > 0.01))
    return replace(
        poses,
        rot_deg=wrap(poses.rot_deg + subunits * symmetry.twist_deg),
        origin_angstrom=poses.origin_angstrom - (subunits * step)[:, None] * along,
    )
