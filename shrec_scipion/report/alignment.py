"""Figures of the filaments' outline: their profile, and straightened class averages."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from shrec_scipion.report.source import Source
from shrec_scipion.report.style import (
    BLUE,
    GREY,
    ORANGE,
    label,
    panels,
    scale_bar,
    show,
)

if TYPE_CHECKING:
    from matplotlib.figure import Figure

VIEWS_SHOWN = 10


def draw_profile_on(
    axes: Any, across_angstrom: np.ndarray, profile: np.ndarray, diameter_angstrom: float | None
) -> None:
    """Draw a filament's mean profile, and a diameter on it, into axes that the caller owns."""
    axes.axhline(0, color=GREY, lw=0.6)
    axes.plot(across_angstrom, profile, color=BLUE, lw=1.8)
    if diameter_angstrom:
        axes.axvspan(-diameter_angstrom / 2, diameter_angstrom / 2, color=ORANGE, alpha=0.18, lw=0)
    axes.set(xlim=(across_angstrom[0], across_angstrom[-1]), yticks=[])
    title = f"Diameter {diameter_angstrom:.0f} Å" if diameter_angstrom else ""
    label(axes, "Across the filament (Å)", "Mean density", title)


def draw_profile(figure: Figure, source: Source) -> None:
    """The mean profile with the diameter that was used."""
    (axes,) = panels(figure, margins_inches=(0.4, 0.2, 0.52, 0.3))
    plots = source.plots
    draw_profile_on(
        axes, plots["profile_across_angstrom"], plots["profile"], source.measured("diameter_angstrom")
    )


def draw_views(figure: Figure, source: Source) -> None:
    """Class averages as they were analysed: upright and centred, with the diameter marked."""
    views = source.plots["views"][:VIEWS_SHOWN]
    cells = panels(figure, 1, len(views), (0.05, 0.05, 0.05, 0.3), (0.04, 0))
    diameter = source.measured("diameter_angstrom") or 0.0
    for axes, view, number in zip(cells, views, source.plots["view_number"]):
        show(axes, view, float(source.plots["view_pixel_angstrom"]))
        for side in (-0.5, 0.5):
            axes.axvline(side * diameter, color=ORANGE, lw=0.8, ls=(0, (4, 4)))
        label(axes, title=f"Image {number}")
    scale_bar(cells[0])
