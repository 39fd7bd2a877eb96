"""Figures that set the user's images beside the model."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
from scipy import ndimage

from shrec_scipion.report.source import Source
from shrec_scipion.report.style import FONT_SIZE, INK, label, panels, scale_bar, show

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# The smoothed picture of a filament keeps about this resolution.
SMOOTHED_ANGSTROM = 15.0


def draw_filament(figure: Figure, source: Source) -> None:
    """One straightened filament, as it is and smoothed."""
    image, pixel = source.plots["raw_filament"], float(source.plots["raw_filament_pixel_angstrom"])
    # A Gaussian that falls to 1/e at that resolution.
    smooth = ndimage.gaussian_filter(image, SMOOTHED_ANGSTROM / (np.sqrt(2) * np.pi * pixel))
    cells = panels(figure, 2, 1, (0.05, 0.05, 0.05, 0.25), (0, 0.24))
    titles = ("As stitched", f"Smoothed to {SMOOTHED_ANGSTROM:g} Å")
    for axes, each, title in zip(cells, (image, smooth), titles):
        show(axes, each, pixel)
        label(axes, title=title)
    scale_bar(cells[1])


def draw_posed_averages(figure: Figure, source: Source) -> None:
    """Averages of the posed images, the model's own, and what is left between them, on one grey scale."""
    data, model = source.plots["posed_averages"], source.plots["model_averages"]
    cells = panels(figure, 2, len(data) + 1, (0.3, 0.05, 0.05, 0.3), (0.04, 0.11))
    low, high = np.percentile(model, (0.1, 99.9))
    pixel = float(source.plots["posed_average_pixel_angstrom"])
    rows = cells[: len(data) + 1], cells[len(data) + 1 :]
    for row, images, name in zip(rows, (data, model), ("Images", "Model")):
        for axes, image in zip(row, images):
            show(axes, _upright(image), pixel, vmin=low, vmax=high)
        style = {"rotation": 90, "ha": "right", "va": "center", "color": INK, "size": FONT_SIZE + 1}
        row[0].text(-0.03, 0.5, name, transform=row[0].transAxes, **style)
    for number, (axes, count) in enumerate(zip(rows[0], source.plots["posed_average_counts"]), 1):
        label(axes, title=f"View {number}: {count} stretches")
    for number, (row, left) in enumerate(zip(rows, data - model), 1):
        show(row[-1], _upright(left), pixel, vmin=(low - high) / 2, vmax=(high - low) / 2)
        label(row[-1], title=f"View {number}: images less model")
    rows[1][-1].set_axis_off()
    scale_bar(rows[1][0])


def _upright(image: np.ndarray) -> np.ndarray:
    """With z upwards, as in the map's pictures. It falls along a strip."""
    return image[::-1]
