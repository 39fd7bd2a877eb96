"""A two-fold axis in a cross-section that seems lopsided.

Straightening can follow the brighter of two protofilaments. The strips then show the right cross-section, but
turning about a point beside its axis, and a fit about that point has no symmetry.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from shrec_scipion.core.align.refine import Fit, Schedule, refine
from shrec_scipion.core.align.ribbon import LARGEST_SHIFT, section_profiles
from shrec_scipion.core.geometry import unit_phasors
from shrec_scipion.core.model.model import HelixModel
from shrec_scipion.core.model.sample import Sample

# The section is seen from so many sides, and its axis is sought in steps of this share of the resolution.
VIEWS, STEP_SHARE = 48, 0.1


def with_two_fold_axis(sample: Sample, lopsided: Fit) -> Fit | None:
    """The fit of a section of fold 1, moved onto its likeliest two-fold axis and refined with that."""
    model, lattice = lopsided.model, lopsided.model.lattice
    centre, tracks = _likeliest_centre(model), []
    for track in lopsided.tracks:
        phase = lattice.to_phases[0] @ [track.rot_rad, track.height_angstrom]
        swing = track.sense * (centre * np.exp(-1j * phase)).real
        tracks.append(replace(track, across_angstrom=track.across_angstrom + swing))
    even = model.rebased(np.diag([2, 1]))
    return refine(sample, even, lopsided, tracks, Schedule(rounds=5, placing_rounds=(2,)))


def _likeliest_centre(model: HelixModel) -> complex:
    """The point, as x + iy in Å, about which all the section's projections are most nearly symmetric."""
    radius, resolution = model.basis.radius_angstrom, model.basis.resolution_angstrom
    phases, across = (
        2 * np.pi * np.arange(VIEWS) / VIEWS,
        np.arange(1 / (3 * radius), 1 / resolution, 1 / (3 * radius)),
    )
    side = np.arange(-LARGEST_SHIFT * radius, LARGEST_SHIFT * radius, STEP_SHARE * resolution)
    centres = (side[:, None] + 1j * side).ravel()
    offsets = np.outer(np.exp(-1j * phases), centres).real
    # A symmetric profile has a real transform. Each ring of frequencies counts by its length.
    squares = section_profiles(model, phases, across) ** 2 * across
    # One view at a time, since all at once would take gigabytes for a wide filament.
    scores = sum(
        (unit_phasors(4 * np.pi * np.outer(offset, across)) @ square).real
        for offset, square in zip(offsets, squares)
    )
    return complex(centres[np.argmax(scores)])
