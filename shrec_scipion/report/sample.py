"""Figures of the sample: where its filaments lie, how they vary, their kinds and their hand."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from shrec_scipion.core.types import LEFT, Kind
from shrec_scipion.core.verdict.settings import VERDICT
from shrec_scipion.report.picks import show_micrograph
from shrec_scipion.report.population import class_colour, class_name, in_order
from shrec_scipion.report.shares import kind_share, solved_number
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

HAND_AXIS = "← left-handed      Standard errors      right-handed →"
FATE_COLOURS = (BLUE, RED, GREEN, PINK, ORANGE, GREY)
# A legend with a name of more characters has only two columns.
LONG_NAME = 45
KINDS_IN_A_ROW, SECTION_INCHES, TITLE_INCHES = 4, 2.7, 0.62
ROT_BINS, TILT_BINS = 36, 20
# Tilts are shown at least this far from 90°.
LEAST_TILT_RANGE_DEG = 15.0


def draw_places(figure: Figure, source: Source) -> None:
    """The segments of a few micrographs, coloured by what became of them."""
    xy, micrograph = source.plots["place_xy"], source.plots["place_micrograph"]
    has_coordinates, count = source.has("place_micrograph_names"), int(micrograph.max()) + 1
    margins = (0.05, 0.05, 0.75, 0.28) if has_coordinates else (0.7, 0.2, 1.15, 0.1)
    cells = panels(figure, 1, count, margins, (0.05, 0))
    fate, names, colours = _fates(source)
    low, high = xy.min(axis=0), xy.max(axis=0)
    middle, reach = (low + high) / 2, 0.54 * (high - low).max()
    for index, axes in enumerate(cells):
        own = np.flatnonzero(micrograph == index)
        own = own[np.argsort(fate[own], kind="stable")]
        axes.scatter(*xy[own].T, s=6, c=colours[fate[own]], linewidths=0)
        if has_coordinates:
            axes.set(xlim=middle[0] + (-reach, reach) * np.ones(2), xticks=[], yticks=[], aspect="equal")
            axes.set(ylim=middle[1] + (-reach, reach) * np.ones(2), facecolor="#f4f6f8")
            axes.spines[:].set_visible(False)
            label(axes, title=f"Micrograph {index + 1}")
        else:
            label(axes, "Along the filament (Å)", "Filament")
    _legend(figure, fate, names, colours)


def draw_micrographs(figure: Figure, source: Source) -> None:
    """The same segments, on their micrographs."""
    xy, micrograph, images = (source.plots[f"place_{name}"] for name in ("xy", "micrograph", "images"))
    fate, names, colours = _fates(source)
    rows = 1 + (len(images) > 2)
    cells = panels(figure, rows, -(-len(images) // rows), (0.05, 0.05, 0.6, 0.28), (0.03, 0.1))
    cells[-1].set_axis_off()
    for index, (axes, image, factor) in enumerate(zip(cells, images, source.plots["place_image_binning"])):
        is_there, own = np.isfinite(image), micrograph == index
        show_micrograph(axes, image[is_there.any(axis=1)][:, is_there.any(axis=0)], factor)
        axes.scatter(*xy[own].T, s=20, c="white", linewidths=0)
        axes.scatter(*xy[own].T, s=9, c=colours[fate[own]], linewidths=0)
        label(axes, title=f"Micrograph {index + 1}")
    _legend(figure, fate, names, colours)


def _fates(source: Source) -> tuple[np.ndarray, list[str], np.ndarray]:
    """What became of each segment that is shown, as a (p,) index into the names and the colours."""
    fate, result = source.plots["place_fate"], source.result
    if not (result and source.has("place_class")):
        first = "Posed" if source.measured("segments_posed") else "Picked"
        names = [first, *(f"Left out: {why}" for why in source.plots["place_reasons"])]
        return fate, names, np.resize(FATE_COLOURS, len(names))
    classes, shown = source.plots["place_class"], in_order(source.plots["place_class"])
    index = np.array([shown.index(each) for each in classes])
    index[(classes == solved_number(result)) & (fate > 0)] = len(shown)
    names = [*map(class_name, shown), "Left out at a crossing, an end or a break"]
    return index, names, np.array([*map(class_colour, shown), INK])


def _legend(figure: Figure, fate: np.ndarray, names: list[str], colours: np.ndarray) -> None:
    shown = np.unique(fate)
    marks = [figure.axes[0].plot([], [], "o", color=colours[each], markersize=5)[0] for each in shown]
    columns = 2 if any(len(name) > LONG_NAME for name in names) else 6
    figure.legend(
        marks,
        [names[each] for each in shown],
        loc="lower center",
        ncol=columns,
        fontsize=FONT_SIZE,
        frameon=False,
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


def draw_hand_evidence(figure: Figure, source: Source) -> None:
    """What the α-helices and the depth each say of the hand, in standard errors."""
    (axes,) = panels(figure, margins_inches=(1.0, 0.2, 0.52, 0.3))
    sigmas = {"α-helices": source.measured("alpha_helix_sigma") or 0.0}
    if error := source.measured("depth_error"):
        sigmas["Defocus,\nnear and far"] = (source.measured("depth_size") or 0.0) / error
    reach = 1.15 * max(VERDICT.hand_sigma, *map(abs, sigmas.values()))
    axes.barh(list(sigmas), list(sigmas.values()), 0.5, color=(BLUE, GREY))
    for side in (-1, 1):
        axes.axvline(side * VERDICT.hand_sigma, color=GREY, lw=1.2, ls="--")
    axes.axvline(0, color=INK, lw=0.8)
    axes.set(xlim=(-reach, reach), ylim=(1.6, -0.6))
    is_shown = abs(sigmas["α-helices"]) > VERDICT.hand_sigma
    label(axes, HAND_AXIS, title=f"The α-helices {'show' if is_shown else 'do not show'} the hand")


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
    label(axes, HAND_AXIS, "Filaments", title)


def draw_kinds(figure: Figure, source: Source) -> None:
    """Each kind's cross-section, share and symmetry; its share alone if the sections are not on record."""
    kinds = source.result.kinds if source.result else []
    mapped = [(number, kind) for number, kind in enumerate(kinds, 1) if kind.symmetry]
    if not source.result or len(source.plots.get("kind_sections", ())) != len(mapped):
        _draw_shares(figure, source, kinds)
        return
    rows = -(-len(mapped) // KINDS_IN_A_ROW)
    width, height = figure.get_size_inches()
    columns = -(-len(mapped) // rows)
    spare = max(height - rows * (min(width / columns, SECTION_INCHES) + TITLE_INCHES), 0.1) / 2
    cells = panels(figure, rows, columns, (0.05, 0.05, spare, spare + TITLE_INCHES), (0.05, 0.35))
    for axes in cells:
        axes.set_axis_off()
    for axes, (number, kind), section in zip(cells, mapped, source.plots["kind_sections"]):
        show(axes, section, float(source.plots["kind_section_pixel_angstrom"]))
        heading = f"Kind {number}: {kind_share(source.result, number)}, {kind.verdict}"
        label(axes, title=f"{heading}\n" + kind_name(kind).replace("; ", "\n"))
        axes.title.set(fontweight=_weight(kind), fontsize=FONT_SIZE - (columns == KINDS_IN_A_ROW))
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
    label(cells[0], "Share of the filaments' segments (%)")
    if with_profiles:
        for profile, colour in zip(source.plots["kind_profiles"], colours):
            cells[1].plot(source.plots["profile_across_angstrom"], profile, color=colour, lw=1.8)
        cells[1].set_yticks([])
        label(cells[1], "Across the filament (Å)", "Mean density")


def _weight(kind: Kind) -> Any:
    return "bold" if kind.solved else "normal"
