"""The look that the figures share. It is set on each axes, so a viewer's own settings stay as they are."""

from __future__ import annotations

import textwrap
from typing import TYPE_CHECKING, Any, Sequence

import numpy as np

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# Okabe and Ito's palette, which people with colour blindness can tell apart.
BLUE, ORANGE, GREEN, RED, SKY, PINK = "#0072b2", "#e69f00", "#009e73", "#d55e00", "#56b4e9", "#cc79a7"
SERIES = (BLUE, ORANGE, GREEN, RED, SKY, PINK)
INK, GREY, PALE = "#1f2933", "#7b8794", "#cbd2d9"
# For text, where the palette's orange is too pale.
AMBER = "#a86400"
FONT_SIZE = 9
CHARACTERS_PER_INCH, LINE_INCHES = 14, 0.17
ANGLE_COLOURS = "twilight_shifted"


def panels(
    figure: Figure,
    rows: int = 1,
    columns: int = 1,
    margins_inches: Sequence[float] = (0.7, 0.2, 0.52, 0.3),
    gaps: Sequence[float] = (0.25, 0.3),
    **grid: Any,
) -> list[Any]:
    """Axes in reading order. Margins are left, right, bottom and top; gaps are across and down.

    Fixed margins cost half the time of a layout engine, which draws everything twice.
    """
    width, height = figure.get_size_inches()
    left, right, bottom, top = margins_inches
    cells = figure.add_gridspec(
        rows,
        columns,
        left=left / width,
        right=1 - right / width,
        bottom=bottom / height,
        top=1 - top / height,
        wspace=gaps[0],
        hspace=gaps[1],
        **grid,
    )
    made = [figure.add_subplot(cells[index]) for index in range(rows * columns)]
    for axes in made:
        axes.tick_params(labelsize=FONT_SIZE - 1, colors=GREY, labelcolor=INK, length=3)
        axes.locator_params(nbins=5)
        for side, spine in axes.spines.items():
            spine.set(color=GREY, visible=side in ("left", "bottom"))
    return made


def label(axes: Any, x: str = "", y: str = "", title: str = "") -> None:
    """Name the axes."""
    axes.set_xlabel(x, fontsize=FONT_SIZE, color=INK)
    axes.set_ylabel(y, fontsize=FONT_SIZE, color=INK)
    # A given height saves the search for one that clears the ticks.
    axes.set_title(title, fontsize=FONT_SIZE, color=INK, y=1.0)


def note(axes: Any, text: str, x: float = 0.98, y: float = 0.96, colour: str = INK) -> None:
    """Write in a top corner; x and y are shares of the axes."""
    side = "right" if x > 0.5 else "left"
    axes.text(x, y, text, transform=axes.transAxes, ha=side, va="top", fontsize=FONT_SIZE, color=colour)


def write_below(figure: Figure, warning: str) -> None:
    """Write a warning at the foot of a figure that has been drawn, and move its axes up."""
    width, height = figure.get_size_inches()
    lines = textwrap.wrap(warning, int(CHARACTERS_PER_INCH * width))
    room = (len(lines) + 0.5) * LINE_INCHES / height
    for axes in figure.axes:
        box = axes.get_position(original=True)
        axes.set_position((box.x0, room + box.y0 * (1 - room), box.width, box.height * (1 - room)))
    figure.text(0.5, 0.05 / height, "\n".join(lines), ha="center", va="bottom", size=FONT_SIZE, color=RED)


def show(axes: Any, image: np.ndarray, pixel_angstrom: float = 1.0, **options: Any) -> None:
    """A grey image with no axes, protein bright, row 0 at the bottom, in Å from its centre."""
    low, high = np.percentile(image, (0.2, 99.8))
    height, width = image.shape
    edges = np.array([-(width // 2), width - width // 2, -(height // 2), height - height // 2]) - 0.5
    settings = {"cmap": "gray", "vmin": low, "vmax": high, "extent": edges * pixel_angstrom, **options}
    axes.imshow(image, origin="lower", interpolation="bilinear", **settings)
    axes.set_axis_off()


def scale_bar(axes: Any) -> None:
    """A bar of a round length in the lower left corner of an image that is drawn in Å."""
    left, right = axes.get_xlim()
    decade = 10 ** np.floor(np.log10((right - left) / 3))
    length = max(step * decade for step in (1, 2, 5) if step * decade <= (right - left) / 3)
    share = length / (right - left)
    start = min(0.05, 0.25 * axes.get_data_ratio())
    axes.plot([start, start + share], [0.05, 0.05], color=ORANGE, lw=2.5, transform=axes.transAxes)
    axes.annotate(
        f"{length:g} Å",
        (start, 0.05),
        (0, 4),
        xycoords="axes fraction",
        textcoords="offset points",
        color=ORANGE,
        fontsize=FONT_SIZE,
        fontweight="bold",
        bbox={"facecolor": "black", "alpha": 0.6, "pad": 1, "linewidth": 0},
    )


def frequency_label(frequency_per_angstrom: float, _position: Any = None) -> str:
    """A tick's frequency as one over a spacing, as people read layer lines and resolutions."""
    if abs(frequency_per_angstrom) < 1e-9:
        return "0"
    spacing = 1 / abs(frequency_per_angstrom)
    return f"1/{spacing:.0f}" if spacing >= 100 else f"1/{spacing:.3g}"
