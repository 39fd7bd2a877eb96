"""Strips of simulated filaments, the tracks that their true poses imply, and the model that those give."""

from functools import cached_property
from types import SimpleNamespace

import numpy as np

from shrec_scipion.core.align.fit import fit_lines
from shrec_scipion.core.align.refine import refine
from shrec_scipion.core.geometry import offsets_from_origin
from shrec_scipion.core.helix.lattice import Lattice
from shrec_scipion.core.model.track import Track
from shrec_scipion.core.search.survey import Survey
from shrec_scipion.core.simulate import Experiment, simulate
from shrec_scipion.core.workers import Workers
from shrec_scipion.stages.segments.straighten import Straightener

SERIAL = Workers(1)


class Known:
    """A simulation of one helix, straightened as a run would. Nothing is searched: the truth is used."""

    def __init__(self, helix, images=None, **fields):
        """`images` is a function that alters the simulated ones."""
        self.helix, self.simulation = helix, simulate(helix, Experiment(**fields))
        stack = images(self.simulation) if images else self.simulation.images
        reader = SimpleNamespace(read=stack.__getitem__, are_sound=lambda chosen: np.ones(len(chosen), bool))
        particles = SimpleNamespace(
            segments=self.simulation.segments, images=reader, stated_contrast=None, contradictions=()
        )
        self.straightener = Straightener(particles, SERIAL)

    @cached_property
    def survey(self):
        strips = self.straightener.strips(range(self.straightener.filament_count))
        return Survey(strips, self.straightener.diameter_angstrom / 2, SERIAL)

    @property
    def sample(self):
        return self.survey.sample

    @cached_property
    def tracks(self):
        return [true_track(strip, self.simulation.poses, self.helix.symmetry) for strip in self.sample.strips]

    @cached_property
    def model(self):
        """The true lattice, with its lines fitted under the true tracks."""
        return self.fitted(Lattice.of(self.helix.symmetry), self.tracks)

    @cached_property
    def fit(self):
        """The model and the tracks, refined from the truth."""
        return refine(self.sample, self.model, tracks=self.tracks)

    def fitted(self, lattice, tracks):
        empty = self.survey.bare_model(lattice, self.survey.basis(0.0))
        return fit_lines(empty, list(zip(self.views(tracks), tracks)), SERIAL, 8)[0]

    def views(self, tracks):
        return self.sample.views(self.survey.finest_angstrom, tracks)


def true_track(strip, poses, symmetry):
    """The track through the true poses of the strip's segments, which lie on whichever subunit is nearest."""
    rows = np.searchsorted(poses.segments, strip.segments)
    along, across = offsets_from_origin(poses.psi_deg[rows], poses.origin_angstrom[rows])
    sense = 1 if np.cos(np.radians(poses.psi_deg[rows] - strip.psi_deg)).mean() > 0 else -1
    tilt = np.radians(poses.tilt_deg[rows] - 90)
    height, travelled = (-each / np.cos(tilt) for each in (along, sense * strip.along_angstrom))
    subunit = np.rint((travelled - travelled[0] - height + height[0]) / symmetry.rise_angstrom)
    rot = np.unwrap(np.radians(poses.rot_deg[rows] + subunit * symmetry.twist_deg))
    curves = (rot, height + subunit * symmetry.rise_angstrom, tilt, strip.across_angstrom - sense * across)
    steady = Track.steady(strip)
    at_knots = (
        np.polynomial.Polynomial.fit(strip.along_angstrom, y, 2)(steady.along_angstrom) for y in curves
    )
    return Track(sense, steady.along_angstrom, *at_knots, steady.fits)
