"""Figures of a map: its sections, its unrolled wall and its resolution."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from shrec_scipion.core.engines.map.rings import map_pictures
from shrec_scipion.core.geometry import wrap
from shrec_scipion.io.maps import read_map
from shrec_scipion.report.nets import net_points
from shrec_scipion.report.source import Source
from shrec_scipion.report.style import (
    BLUE,
    GREY,
    INK,
    ORANGE,
    RED,
    frequency_label,
    label,
    note,
    panels,
    scale_bar,
    show,
)

if TYPE_CHECKING:
    from matplotlib.figure import Figure

SLICES = {"map_across": "Across the axis", "map_along": "Along the axis", "map_projection": "Projection"}
FSC_THRESHOLD = 0.143


def draw_slices(figure: Figure, source: Source, name: str | None = None) -> None:
    """Two central sections and a projection, of the folder's map or of the one with that file name."""
    pictures = map_pictures(*read_map(source.folder / name)) if name else source.pictures
    cells = panels(figure, 1, len(SLICES), (0.05, 0.05, 0.05, 0.3), (0.03, 0))
    for axes, (key, title) in zip(cells, SLICES.items()):
        show(axes, pictures[key], float(pictures["map_pixel_angstrom"]))
        label(axes, title=title)
    scale_bar(cells[0])


def draw_lattice(figure: Figure, source: Source, candidate: int | None = None) -> None:
    """The wall, unrolled and seen from outside, with a candidate's net on it."""
    (axes,) = panels(figure)
    if source.candidate_count or candidate is not None:
        number, symmetry = source.candidate(candidate)
        radius = draw_net_on(axes, source, number)
        title = f"Candidate {number}: {symmetry}"
    else:
        radius, title = _draw_wall_on(axes, source)[0], ""
    axes.set_xticks(range(-180, 181, 90))
    label(axes, f"Around the wall (°), at a radius of {radius:.0f} Å", "Along the axis (Å)", title)


def draw_net_on(axes: Any, source: Source, number: int) -> float:
    """Draw a candidate's net with the one-start step picked out, and return the wall's radius in Å."""
    symmetry = source.candidate(number)[1]
    # A map that we symmetrised can only agree with its own candidate, so it is no backdrop for a rival.
    if source.has("wall") or (source.has_map and number == source.candidate(None)[0]):
        radius, half_length, start = _draw_wall_on(axes, source)
    else:
        radius = (source.measured("diameter_angstrom") or 100.0) / 2
        half_length, start = max(radius, 2.5 * symmetry.rise_angstrom), (0.0, 0.0)
    azimuth, height = net_points(symmetry, 2 * half_length)
    axes.plot(wrap(azimuth + start[0]), height + start[1], "o", color=ORANGE, markersize=5, mec=INK, mew=0.6)
    step = np.array([symmetry.twist_deg, symmetry.rise_angstrom])
    arrow = {"arrowstyle": "->", "color": RED, "lw": 1.6, "shrinkA": 0, "shrinkB": 0}
    tail = np.array([wrap(start[0] + step[0] / 2) - step[0] / 2, start[1]])
    axes.annotate("", tail + step, tail, arrowprops=arrow)
    axes.set(xlim=(-180, 180), ylim=(-half_length, half_length), aspect=180 / (np.pi * radius))
    return radius


def _draw_wall_on(axes: Any, source: Source) -> tuple[float, float, tuple[float, float]]:
    """Gives the radius, the half length to show and the brightest place near the middle (degrees, Å)."""
    wall, pixel = source.pictures["wall"], float(source.pictures["map_pixel_angstrom"])
    radius = float(source.pictures["wall_radius_angstrom"])
    rows, columns = wall.shape
    half_length = min(rows * pixel / 2, max(np.pi * radius / 2, 60.0))
    heights = (np.arange(rows) - rows // 2) * pixel
    azimuths = np.arange(columns) * 360 / columns - 180
    extent = (-180 - 180 / columns, 180 - 180 / columns, heights[0] - pixel / 2, heights[-1] + pixel / 2)
    show(axes, wall, extent=extent, aspect=180 / (np.pi * radius))
    axes.set_axis_on()
    axes.set_ylim(-half_length, half_length)
    near = (np.abs(heights)[:, None] <= half_length / 2) & (np.abs(azimuths) <= 90)
    row, column = np.unravel_index(np.argmax(np.where(near, wall, -np.inf)), wall.shape)
    return radius, half_length, (azimuths[column], heights[row])


def draw_fsc(figure: Figure, source: Source) -> None:
    """The correlation of the half maps, with the resolution, and the range that the poses were fitted on."""
    (axes,) = panels(figure)
    frequency, fsc = source.plots["fsc_per_angstrom"], source.plots["fsc"]
    fitted, resolution = source.measured("search_resolution_angstrom"), source.measured("resolution_angstrom")
    if fitted:
        axes.axvspan(0, 1 / fitted, color=GREY, alpha=0.13, lw=0)
        note(axes, "poses fitted here", x=0.02, y=0.09, colour=GREY)
    axes.axhline(FSC_THRESHOLD, color=GREY, lw=0.8, ls="--")
    axes.plot(frequency, fsc, color=BLUE, lw=1.8)
    if resolution:
        axes.axvline(1 / resolution, color=RED, lw=1)
    axes.set(xlim=(0, 1.01 * frequency[-1]), ylim=(min(-0.1, np.nanmin(fsc)), 1.03))
    axes.xaxis.set_major_formatter(frequency_label)
    limit = "or better: the curve ends above" if fsc[-1] > FSC_THRESHOLD else "at"
    title = f"{resolution:.1f} Å {limit} {FSC_THRESHOLD}" if resolution else ""
    label(axes, "Frequency (1/Å)", "Fourier shell correlation", title)
