"""Figures of a twisting fibril."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from shrec_scipion.report.source import Source
from shrec_scipion.report.style import BLUE, RED, label, panels, scale_bar, show

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def draw_cross_section(figure: Figure, source: Source) -> None:
    """The fibril as seen down its axis, untwisted."""
    (axes,) = panels(figure, margins_inches=(0.05, 0.05, 0.05, 0.05))
    show(axes, source.plots["cross_section"], float(source.plots["cross_section_pixel_angstrom"]))
    scale_bar(axes)


def draw_crossovers(figure: Figure, source: Source) -> None:
    """How the crossover distance varies between filaments."""
    (axes,) = panels(figure)
    values = source.plots["filament_crossover_angstrom"]
    values = values[np.isfinite(values)]
    axes.hist(values, bins=int(np.clip(2 * np.sqrt(len(values)), 5, 40)), color=BLUE, rwidth=0.9)
    crossover, spread = source.measured("crossover_angstrom"), source.measured("crossover_spread_angstrom")
    title = ""
    if crossover:
        axes.axvline(crossover, color=RED, lw=1.2)
        title = f"{crossover:.0f} Å" + (f", with a spread of {spread:.0f} Å" if spread else "")
    axes.locator_params(axis="y", integer=True)
    label(axes, "Crossover distance (Å)", "Filaments", title)
