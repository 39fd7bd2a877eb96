"""Figures that let a reader judge a candidate symmetry: layer lines, and the candidates side by side."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from shrec_scipion.core.helix.bessel import first_maximum
from shrec_scipion.core.types import Symmetry
from shrec_scipion.report.maps import draw_net_on
from shrec_scipion.report.nets import layer_lines
from shrec_scipion.report.source import Source
from shrec_scipion.report.style import (
    BLUE,
    FONT_SIZE,
    GREY,
    INK,
    ORANGE,
    PALE,
    RED,
    frequency_label,
    label,
    panels,
)

if TYPE_CHECKING:
    from matplotlib.figure import Figure

CANDIDATES_SHOWN = 4
MARKS_SHOWN = 30
# As many labels as fit one above another beside the spectrum.
LABEL_SLOTS, LABELS_SHOWN = 30, 14
# Most of a filament's mass, and so its lines' first peak, belongs to about this share of the outer radius.
WALL_SHARE = 0.8
# White is at least this multiple of the noise.
LEAST_WHITE = 2.0


def draw_layer_lines(figure: Figure, source: Source, candidate: int | None = None) -> None:
    """The power spectrum, indexed by a candidate if there is one, beside the strength of each height."""
    spectrum, side = panels(figure, 1, 2, (0.85, 0.2, 0.52, 0.3), (0.36, 0), width_ratios=(4, 1))
    _draw_power_on(spectrum, source)
    title = ""
    if source.candidate_count or candidate is not None:
        number, symmetry = source.candidate(candidate)
        _label_lines(spectrum, source, *_mark_lines(spectrum, source, symmetry))
        title = f"Candidate {number}: {symmetry}"
    label(spectrum, "R, across the axis (1/Å)", "Z, along the axis (1/Å)", title)
    side.plot(_decades(source).mean(axis=1), source.plots["power_z_per_angstrom"], color=BLUE, lw=1)
    for line in source.plots.get("layer_line_z_per_angstrom", ()):
        side.plot(1, line, "<", color=RED, markersize=5, transform=side.get_yaxis_transform(), clip_on=False)
    side.set(ylim=spectrum.get_ylim(), xticks=[], yticks=[])
    label(side, "Mean power (log)")


def draw_candidates(figure: Figure, source: Source) -> None:
    """The best candidates, each over the same spectrum or wall, above the evidence of all."""
    candidates = source.result.candidates if source.result else []
    count = min(CANDIDATES_SHOWN, len(candidates))
    height = figure.get_size_inches()[1]
    cells = panels(figure, 1, count, (0.95, 0.2, 0.37 * height, 0.45), (0.06, 0))
    for index, (axes, entry) in enumerate(zip(cells, candidates)):
        symmetry = entry.symmetry
        if source.has("power"):
            _draw_power_on(axes, source)
            _mark_lines(axes, source, symmetry, MARKS_SHOWN // 2)
            axes.set_xlim(-0.1 * axes.get_xlim()[1], None)
        else:
            radius = draw_net_on(axes, source, index + 1)
            # About a square of the wall.
            half_deg = min(180, np.degrees(axes.get_ylim()[1] / radius), 90)
            reach = min(axes.get_ylim()[1], np.radians(half_deg) * radius)
            axes.set(xlim=(-half_deg, half_deg), ylim=(-reach, reach))
        axes.set(xticks=[], yticks=[])
        title = f"{index + 1}: C{symmetry.cn}\n{symmetry.rise_angstrom:.3f} Å, {symmetry.twist_deg:.2f}°"
        label(axes, title=title)
    (bars,) = panels(figure, margins_inches=(0.95, 0.2, 0.45, 0.69 * height))
    behind = np.array([entry.evidence - candidates[0].evidence for entry in candidates])
    number = np.arange(1, len(behind) + 1)
    bars.bar(number, behind, width=0.5, color=PALE)
    bars.axhline(0, color=GREY, lw=0.8)
    bars.plot(number, behind, "o", color=GREY)
    chosen = source.candidate(None)[0]
    bars.plot(chosen, behind[chosen - 1], "o", color=BLUE, markersize=8)
    bars.set(xticks=number, xlim=(0.5, len(number) + 0.5))
    bars.use_sticky_edges = False
    bars.margins(y=0.15)
    bars.locator_params(axis="y", nbins=3)
    label(bars, "Candidate", "Evidence, less\nthe first's")


def draw_scan(figure: Figure, source: Source) -> None:
    """How well a map matches itself after each turn and shift."""
    (axes,) = panels(figure, margins_inches=(0.7, 0.95, 0.52, 0.3))
    scan, step = source.plots["scan"], float(source.plots["scan_step_angstrom"])
    turn = 360 / scan.shape[1]
    extent = (-180 - turn / 2, 180 - turn / 2, -step / 2, (len(scan) - 0.5) * step)
    image = axes.imshow(scan, origin="lower", aspect="auto", cmap="RdBu_r", vmin=-1, vmax=1, extent=extent)
    if source.candidate_count:
        symmetry = source.candidate(None)[1]
        axes.plot(symmetry.twist_deg, symmetry.rise_angstrom, "o", mfc="none", mec=INK, mew=1.5, ms=13)
    axes.set(xticks=range(-180, 181, 90), xlim=extent[:2], ylim=extent[2:])
    scale = figure.colorbar(image, cax=axes.inset_axes([1.03, 0, 0.03, 1]), ticks=(-1, 0, 1))
    scale.set_label("Correlation", fontsize=FONT_SIZE)
    scale.ax.tick_params(labelsize=FONT_SIZE - 1)
    label(axes, "Turn (°)", "Shift along the axis (Å)")


def _decades(source: Source) -> np.ndarray:
    """The logarithm of the power over the noise, cut off a little below the noise."""
    return np.log10(np.maximum(source.plots["power"], 0.8))


def _draw_power_on(axes: Any, source: Source) -> None:
    across, height = source.plots["power_r_per_angstrom"], source.plots["power_z_per_angstrom"]
    values = _decades(source)
    # The equator would take the whole scale, and noise alone must not be stretched to look like lines.
    high = max(np.percentile(values[len(values) // 40 :], 99.7), np.log10(LEAST_WHITE))
    half_r, half_z = (across[1] - across[0]) / 2, (height[1] - height[0]) / 2
    extent = (across[0] - half_r, across[-1] + half_r, height[0] - half_z, height[-1] + half_z)
    shades = np.clip(values / high + 0.05, 0, 1) ** 0.7
    axes.imshow(
        shades, "gray", aspect="auto", interpolation="nearest", vmin=0, vmax=1, origin="lower", extent=extent
    )
    axes.set(xlim=extent[:2], ylim=extent[2:])
    axes.xaxis.set_major_formatter(frequency_label)
    axes.yaxis.set_major_formatter(frequency_label)


def _mark_lines(
    axes: Any, source: Source, symmetry: Symmetry, most: int = MARKS_SHOWN
) -> tuple[Any, Any, Any]:
    """Ring where each line should first peak, on the right half only. Gives the rings' orders, R and Z."""
    right, top = axes.get_xlim()[1], axes.get_ylim()[1]
    radius = WALL_SHARE * (source.measured("diameter_angstrom") or 100.0) / 2
    order, height = layer_lines(symmetry, radius, float(np.hypot(right, top)))
    across = first_maximum(order) / (2 * np.pi * radius)
    shown = np.flatnonzero((across < right) & (height < top))[:most]
    axes.plot(across[shown], height[shown], "o", mfc="none", mec=ORANGE, mew=1.0, markersize=8)
    return order[shown], across[shown], height[shown]


def _label_lines(axes: Any, source: Source, order: Any, across: Any, height: Any) -> None:
    """Write order and spacing beside the strongest of the marked lines."""
    plots = source.plots
    right, top = axes.get_xlim()[1], axes.get_ylim()[1]
    rows = np.abs(plots["power_z_per_angstrom"][:, None] - height).argmin(axis=0)
    columns = np.abs(plots["power_r_per_angstrom"][:, None] - across).argmin(axis=0)
    strength = [
        plots["power"][row, max(column - 1, 0) : column + 2].mean() for row, column in zip(rows, columns)
    ]
    taken: list[float] = []
    for index in np.argsort(strength, kind="stable")[::-1][:LABELS_SHOWN]:
        z = height[index]
        if any(abs(z - other) < top / LABEL_SLOTS for other in taken):
            continue
        taken.append(z)
        axes.plot([across[index] + 0.025 * right, right], [z, z], color=ORANGE, lw=0.5, ls=(0, (1, 3)))
        spacing = f"{1 / z:.1f} Å" if z > top / 200 else "equator"
        axes.text(1.02 * right, z, f"n = {order[index]}", size=FONT_SIZE - 1, va="center", color=INK)
        axes.text(1.24 * right, z, spacing, size=FONT_SIZE - 1, va="center", color=GREY)
