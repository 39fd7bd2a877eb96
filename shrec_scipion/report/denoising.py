"""Figures of the images that the spectral method works on."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from shrec_scipion.report.source import Source
from shrec_scipion.report.style import FONT_SIZE, INK, label, panels, scale_bar, show

if TYPE_CHECKING:
    from matplotlib.figure import Figure

SPECTRA = {"spectrum_observed": "Observed", "spectrum_noise": "Noise", "spectrum_signal": "Signal"}
EXAMPLES_SHOWN = 6
AVERAGES_A_ROW = 6
# The signal's spectrum is clipped at zero, so its logarithm needs a floor: this share of the noise.
FLOOR = 0.01


def draw_spectra(figure: Figure, source: Source) -> None:
    """The three power spectra of the Wiener filter, on one logarithmic scale."""
    cells = panels(figure, 1, 3, (0.75, 0.85, 0.52, 0.3), (0.08, 0))
    floor = max(FLOOR * float(np.median(source.plots["spectrum_noise"])), float(np.finfo(np.float32).tiny))
    logs = [np.log10(np.maximum(source.plots[name], floor)) for name in SPECTRA]
    high = max(np.percentile(logs[0], 99.9), np.log10(floor) + 1)
    nyquist = 0.5 / float(source.plots["spectrum_pixel_angstrom"])
    for index, (axes, title, values) in enumerate(zip(cells, SPECTRA.values(), logs)):
        image = axes.imshow(
            values,
            origin="lower",
            cmap="magma",
            vmin=np.log10(floor),
            vmax=high,
            extent=[-nyquist, nyquist] * 2,
        )
        axes.tick_params(labelleft=index == 0)
        axes.locator_params(axis="x", prune="both")
        label(axes, "Along the axis (1/Å)", "" if index else "Across the axis (1/Å)", title)
    scale = figure.colorbar(image, cax=cells[-1].inset_axes([1.05, 0, 0.05, 1]))
    scale.set_label("Power (log10)", fontsize=FONT_SIZE)
    scale.ax.tick_params(labelsize=FONT_SIZE - 1)


def draw_denoising(figure: Figure, source: Source) -> None:
    """Some segments before and after the filter."""
    count = min(EXAMPLES_SHOWN, len(source.plots["examples_raw"]))
    cells = panels(figure, 2, count, (0.3, 0.05, 0.05, 0.05), (0.04, 0.04))
    for row, (name, title) in enumerate((("examples_raw", "Before"), ("examples_denoised", "After"))):
        first = cells[row * count]
        _show_alike(cells[row * count :], source.plots[name][:count], source)
        first.text(
            -0.04, 0.5, title, transform=first.transAxes, rotation=90, ha="right", va="center", color=INK
        )


def draw_averages(figure: Figure, source: Source) -> None:
    """The mean image of each range of angles."""
    averages, angles = source.plots["angle_averages"], source.plots["angle_averages_deg"]
    columns = min(AVERAGES_A_ROW, len(averages))
    cells = panels(figure, -(-len(averages) // columns), columns, (0.05, 0.05, 0.05, 0.25), (0.04, 0.2))
    _show_alike(cells, averages, source)
    for axes, angle in zip(cells, angles):
        label(axes, title=f"{angle:.0f}°")
    for axes in cells[len(averages) :]:
        axes.set_axis_off()


def _show_alike(cells: list[Any], images: np.ndarray, source: Source) -> None:
    low, high = np.percentile(images, (0.2, 99.8))
    pixel = source.measured("image_pixel_angstrom")
    for axes, image in zip(cells, images):
        show(axes, image, pixel or 1.0, vmin=low, vmax=high)
    if pixel:
        scale_bar(cells[0])
