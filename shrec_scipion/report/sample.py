"""Figures of the sample: where its filaments lie, how they vary, their kinds and their hand."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from shrec_scipion.core.types import LEFT, Kind
from shrec_scipion.report.source import Source
from shrec_scipion.report.style import (
    BLUE,
    FONT_SIZE,
    GREEN,
    GREY,
    INK,
    ORANGE,
    PALE,
    PINK,
    RED,
    SERIES,
    label,
    panels,
    scale_bar,
    show,
)
from shrec_scipion.report.words import kind_name

if TYPE_CHECKING:
    from matplotlib.figure import Figure

FATE_COLOURS = (BLUE, RED, GREEN, PINK, ORANGE, GREY)
ROT_BINS, TILT_BINS = 36, 20
# Tilts are shown at least this far from 90°.
LEAST_TILT_RANGE_DEG = 15.0


def draw_places(figure: Figure, source: Source) -> None:
    """The segments of a few micrographs, coloured by what became of them."""
    xy, micrograph, fate = (source.plots[f"place_{name}"] for name in ("xy", "micrograph", "fate"))
    has_coordinates, count = source.has("place_micrograph_names"), int(micrograph.max()) + 1
    margins = (0.05, 0.05, 0.75, 0.28) if has_coordinates else (0.7, 0.2, 1.15, 0.1)
    cells = panels(figure, 1, count, margins, (0.05, 0))
    is_solved = bool(source.measured("segments_posed"))
    names = [
        "Posed" if is_solved else "Picked",
        *(f"Left out: {why}" for why in source.plots["place_reasons"]),
    ]
    colours = np.resize(FATE_COLOURS, len(names))
    low, high = xy.min(axis=0), xy.max(axis=0)
    middle, reach = (low + high) / 2, 0.54 * (high - low).max()
    for index, axes in enumerate(cells):
        own = np.flatnonzero(micrograph == index)
        own = own[np.argsort(fate[own], kind="stable")]
        axes.scatter(*xy[own].T, s=np.where(fate[own], 9, 4), c=colours[fate[own]], linewidths=0)
        if has_coordinates:
            axes.set(xlim=middle[0] + (-reach, reach) * np.ones(2), xticks=[], yticks=[], aspect="equal")
            axes.set(ylim=middle[1] + (-reach, reach) * np.ones(2), facecolor="#f4f6f8")
            axes.spines[:].set_visible(False)
            label(axes, title=f"Micrograph {index + 1}")
        else:
            label(axes, "Along the filament (Å)", "Filament")
    shown = np.unique(fate)
    marks = [cells[0].plot([], [], "o", color=colours[each], markersize=5)[0] for each in shown]
    figure.legend(
        marks, [names[each] for each in shown], loc="lower center", ncol=2, fontsize=FONT_SIZE, frameon=False
    )


def draw_spreads(figure: Figure, source: Source) -> None:
    """How the filaments differ in tilt, twist and flattening, and the segments in azimuth."""
    cells = panels(figure, 1, 4, (0.55, 0.15, 0.52, 0.3), (0.3, 0))
    plots, hand = source.plots, -1 if source.result and source.result.hand == LEFT else 1
    # The other hand gives the same images at the opposite tilt.
    tilt, twist = hand * plots["filament_tilt_deg"], hand * plots["filament_excess_twist_deg"]
    flattening = 100 * plots["filament_flattening_share"]
    for axes, values, least, name, title in (
        (cells[0], tilt, 2.0, "Tilt out of the plane (°)", f"{np.sqrt(np.mean(tilt**2)):.1f}° rms"),
        (cells[1], twist, 1e-3, "Twist less the map's (°)", f"Spread {twist.std():.2g}°"),
        (cells[2], flattening, 2.0, "Wider than round (%)", f"Mean {flattening.mean():.1f} %"),
    ):
        reach = max(least, 1.05 * np.abs(values).max())
        axes.hist(values, 15, (-reach, reach), color=BLUE, histtype="stepfilled")
        axes.locator_params(axis="x", nbins=3)
        axes.locator_params(axis="y", nbins=3, integer=True)
        label(axes, name, "Filaments" * (axes is cells[0]), title)
    cells[3].hist(plots["pose_rot_deg"], ROT_BINS // 2, (-180, 180), color=BLUE, histtype="stepfilled")
    cells[3].set_xticks((-180, 0, 180))
    cells[3].locator_params(axis="y", nbins=3, integer=True)
    label(cells[3], "Azimuth, rot (°)", title="Segments")


def draw_directions(figure: Figure, source: Source) -> None:
    """The number of segments at each rot and tilt."""
    (axes,) = panels(figure, margins_inches=(0.7, 0.95, 0.52, 0.3))
    rot, tilt = source.directions
    reach = min(90, max(LEAST_TILT_RANGE_DEG, 1.02 * np.abs(tilt - 90).max(initial=0)))
    extent = (-180, 180, 90 - reach, 90 + reach)
    counts = np.histogram2d(tilt, rot, (TILT_BINS, ROT_BINS), (extent[2:], extent[:2]))[0]
    image = axes.imshow(
        counts, "Blues", origin="lower", aspect="auto", extent=extent, interpolation="nearest"
    )
    scale = figure.colorbar(image, cax=axes.inset_axes([1.03, 0, 0.03, 1]))
    scale.set_label("Segments", fontsize=FONT_SIZE)
    scale.ax.tick_params(labelsize=FONT_SIZE - 1)
    axes.set_xticks(range(-180, 181, 90))
    label(axes, "Rot, about the axis (°)", "Tilt (°)", f"{len(rot):,} segments")


def draw_hand(figure: Figure, source: Source) -> None:
    """Each filament's vote on the hand, beside the spread that noise alone gives."""
    (axes,) = panels(figure)
    votes = source.plots["hand_votes"]
    reach = max(4.0, 1.05 * np.abs(votes).max())
    edges, grid = np.linspace(-reach, reach, 21), np.linspace(-reach, reach, 100)
    noise = len(votes) * (edges[1] - edges[0]) * np.exp(-(grid**2) / 2) / np.sqrt(2 * np.pi)
    axes.hist(votes, edges, color=BLUE, histtype="stepfilled")
    axes.plot(grid, noise, color=GREY, lw=1.2, ls="--")
    axes.axvline(0, color=PALE, lw=0.8)
    axes.locator_params(axis="y", integer=True)
    title = f"{np.sum(votes < 0)} vote left, {np.sum(votes > 0)} right"
    label(axes, "← left-handed      Standard errors      right-handed →", "Filaments", title)


def draw_kinds(figure: Figure, source: Source) -> None:
    """Each kind's cross-section, share and symmetry; its share alone if the sections are not on record."""
    kinds = source.result.kinds if source.result else []
    if len(source.plots.get("kind_sections", ())) != len(kinds):
        _draw_shares(figure, source, kinds)
        return
    cells = panels(figure, 1, len(kinds), (0.05, 0.05, 0.05, 0.62), (0.05, 0))
    for number, (axes, kind, section) in enumerate(zip(cells, kinds, source.plots["kind_sections"]), 1):
        show(axes, section, float(source.plots["kind_section_pixel_angstrom"]))
        size = f"{kind.share:.0%}, {kind.filaments} filaments, {kind.verdict}"
        label(axes, title=f"Kind {number}: {size}\n" + kind_name(kind).replace("; ", "\n"))
        axes.title.set_fontweight(_weight(kind))
    scale_bar(cells[0])


def _draw_shares(figure: Figure, source: Source, kinds: list[Kind]) -> None:
    with_profiles = source.has("kind_profiles", "profile_across_angstrom")
    cells = panels(figure, 1, 1 + with_profiles, gaps=(0.15, 0))
    colours = [SERIES[index % len(SERIES)] for index in range(len(kinds))]
    cells[0].barh(range(len(kinds)), [100 * kind.share for kind in kinds], height=0.35, color=colours)
    for index, kind in enumerate(kinds):
        cells[0].text(1, index - 0.22, kind_name(kind), size=FONT_SIZE, color=INK, fontweight=_weight(kind))
    cells[0].set_yticks(range(len(kinds)), [f"Kind {index + 1}" for index in range(len(kinds))])
    cells[0].set(xlim=(0, 100), ylim=(len(kinds) - 0.6, -0.6))
    label(cells[0], "Share of the segments (%)")
    if with_profiles:
        for profile, colour in zip(source.plots["kind_profiles"], colours):
            cells[1].plot(source.plots["profile_across_angstrom"], profile, color=colour, lw=1.8)
        cells[1].set_yticks([])
        label(cells[1], "Across the filament (Å)", "Mean density")


def _weight(kind: Kind) -> Any:
    return "bold" if kind.solved else "normal"
