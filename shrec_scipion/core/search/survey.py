"""What is measured of a sample before any symmetry is tried. Every search starts from it."""

from __future__ import annotations

from copy import copy
from dataclasses import replace
from functools import cached_property
from typing import Any, Callable, Sequence, TypeVar

import numpy as np

from shrec_scipion.core.align.fit import fit_lines
from shrec_scipion.core.align.tracking import follow_all
from shrec_scipion.core.filaments.profile import Profile
from shrec_scipion.core.helix.bessel import RingBasis
from shrec_scipion.core.helix.lattice import Lattice
from shrec_scipion.core.measurements import Plots
from shrec_scipion.core.model.layer_lines import LayerLine, find_layer_lines
from shrec_scipion.core.model.model import HelixModel
from shrec_scipion.core.model.sample import Sample
from shrec_scipion.core.model.spectrum import PowerSpectrum
from shrec_scipion.core.model.track import Track, split_strips
from shrec_scipion.core.model.view import Noise, View
from shrec_scipion.core.types import Strip
from shrec_scipion.core.workers import Workers

Value = TypeVar("Value")

# The resolution is never finer than FINEST_ANGSTROM, just past an amyloid's 4.8 Å line, nor than FINEST_PX
# pixels, because interpolation spoils the strips near Nyquist.
FINEST_ANGSTROM, FINEST_PX = 4.2, 2.1
# The most rounds of `Survey.scaled`. Each changes the scale by up to a factor of ten.
SCALING_ROUNDS = 8


class Survey:
    """Strips of one kind of filament: their radial density, power spectrum and layer lines."""

    def __init__(
        self,
        strips: Sequence[Strip],
        radius_angstrom: float | None,
        workers: Workers,
        noise: Noise | None = None,
    ) -> None:
        """Survey straightened filaments, protein bright.

        The protein's outer radius and the noise spectrum are measured on the strips if they are None.
        """
        self.sample, self.workers = Sample(split_strips(strips), workers, noise), workers
        self.strips, self.profile = strips, Profile.of_strips(strips)
        self.pixel_angstrom = strips[0].pixel_angstrom
        self.finest_angstrom = max(FINEST_ANGSTROM, FINEST_PX * self.pixel_angstrom)
        self._set_radius(radius_angstrom or self.profile.radius_angstrom)

    def _set_radius(self, radius_angstrom: float) -> None:
        widest = (len(self.strips[0].image) / 2 - 1) * self.pixel_angstrom
        self.density = self.profile.density(min(radius_angstrom, widest))
        self.radius_angstrom = self.density.radius_angstrom
        self._kept: dict[Any, Any] = {}

    def widened(self, more_angstrom: float) -> Survey:
        """The same strips and layer lines, with the outer radius larger by `more_angstrom`."""
        wider = copy(self)
        wider._set_radius(self.radius_angstrom + more_angstrom)
        return wider

    def once(self, key: Any, make: Callable[[], Value]) -> Value:
        """The result of `make`, cached under `key`."""
        if key not in self._kept:
            self._kept[key] = make()
        return self._kept[key]

    def basis(self, resolution_angstrom: float) -> RingBasis:
        """The ring basis for this resolution. 0 gives the finest that the strips hold."""
        resolution = max(resolution_angstrom, self.finest_angstrom)
        return self.once(("basis", resolution), lambda: RingBasis.of(self.density, resolution))

    def views(self, basis: RingBasis) -> list[View]:
        """The strips, filtered to the resolution of this basis."""
        return self.once(
            ("views", basis.resolution_angstrom), lambda: self.sample.views(basis.resolution_angstrom)
        )

    @cached_property
    def spectrum(self) -> PowerSpectrum:
        """The mean power spectrum, of the rows within the filament only, so that neighbours add little."""
        return PowerSpectrum.of(self.views(self.basis(0.0)), self.radius_angstrom, self.workers)

    @cached_property
    def layer_lines(self) -> list[LayerLine]:
        """Strongest first."""
        return find_layer_lines(self.spectrum)

    def lines_within(self, basis: RingBasis) -> list[LayerLine]:
        """The `layer_lines` that a model on this basis can reach."""
        return [line for line in self.layer_lines if line.height * basis.resolution_angstrom < 1]

    @property
    def plots(self) -> Plots:
        return Plots(
            power=self.spectrum.power.astype(np.float32),
            power_z_per_angstrom=self.spectrum.heights,
            power_r_per_angstrom=self.spectrum.band.across,
            layer_line_z_per_angstrom=np.array([line.height for line in self.layer_lines]),
            layer_line_sigma=np.array([line.sigma for line in self.layer_lines]),
        )

    def scaled(self, model: HelixModel) -> HelixModel:
        """Bring a `model` from elsewhere to these strips' grey scale, and give it their equator."""
        views = self.views(model.basis)
        for _ in range(SCALING_ROUNDS):
            followed = follow_all(self.with_equator(model), views, [None] * len(views), self.workers)
            likeness = np.quantile([each.likeness for each in followed], 0.75)
            model = replace(model, rings=model.rings * np.float32(np.clip(likeness, 0.1, 10)))
            if 0.8 < likeness < 1.25:
                break
        return self.with_equator(model)

    def bare_model(self, lattice: Lattice, basis: RingBasis) -> HelixModel:
        """This lattice with the strips' equator, and with every other line empty."""
        empty = np.zeros((1, len(basis.radii_angstrom)), np.complex64)
        return self.with_equator(HelixModel(lattice, np.zeros((1, 2), int), empty, basis)).with_lines()

    def with_equator(self, model: HelixModel) -> HelixModel:
        """The model with the equator and the background of a round tube that fits the strips."""

        def round_tube() -> HelixModel:
            lattice, rings = Lattice(np.array([1, 0]), np.array([0.0, 1.0])), 0 * model.rings[:1]
            tube = HelixModel(lattice, np.zeros((1, 2), int), rings, model.basis)
            posed = [(view, Track.steady(view.strip)) for view in self.views(model.basis)]
            # The background is estimated from the equator's residual, so fit twice.
            return fit_lines(fit_lines(tube, posed, self.workers)[0], posed, self.workers)[0]

        tube = self.once(("tube", model.basis), round_tube)
        return replace(model, rings=np.r_[tube.rings, model.rings[1:]], background=tube.background)
