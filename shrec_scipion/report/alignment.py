"""Figures of the filaments' outline: their profile, their kinds and straightened class averages."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from shrec_scipion.report.source import Source
from shrec_scipion.report.style import (
    BLUE,
    FONT_SIZE,
    GREY,
    INK,
    ORANGE,
    SERIES,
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


def draw_kinds(figure: Figure, source: Source) -> None:
    """The share and symmetry of each kind of filament, beside their profiles if those were kept."""
    kinds = source.result.kinds if source.result else []
    with_profiles = source.has("kind_profiles", "profile_across_angstrom")
    cells = panels(figure, 1, 1 + with_profiles, gaps=(0.15, 0))
    colours = [SERIES[index % len(SERIES)] for index in range(len(kinds))]
    cells[0].barh(range(len(kinds)), [100 * kind.share for kind in kinds], height=0.35, color=colours)
    for index, kind in enumerate(kinds):
        words = f"{kind.symmetry or 'no symmetry found'}; {kind.diameter_angstrom:.0f} Å wide"
        weight = "bold" if kind.solved else "normal"
        cells[0].text(1, index - 0.22, words, fontsize=FONT_SIZE, color=INK, fontweight=weight)
    cells[0].set_yticks(range(len(kinds)), [f"Kind {index + 1}" for index in range(len(kinds))])
    cells[0].set(xlim=(0, 100), ylim=(len(kinds) - 0.6, -0.6))
    label(cells[0], "Share of the segments (%)")
    if with_profiles:
        for profile, colour in zip(source.plots["kind_profiles"], colours):
            cells[1].plot(source.plots["profile_across_angstrom"], profile, color=colour, lw=1.8)
        cells[1].set_yticks([])
        label(cells[1], "Across the filament (Å)", "Mean density")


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
