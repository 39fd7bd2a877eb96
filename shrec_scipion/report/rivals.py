"""Figures of each candidate's model, and of how the filaments vote between them."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from shrec_scipion.core.geometry import wrap
from shrec_scipion.report.lattice_points import wall_points
from shrec_scipion.report.source import Source
from shrec_scipion.report.style import BLUE, FONT_SIZE, GREY, INK, ORANGE, RED, label, panels, scale_bar, show

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# The scale of the votes is linear up to this log likelihood, and logarithmic beyond.
LINEAR_VOTES = 10.0


def draw_lattice(figure: Figure, source: Source, candidate: int | None = None) -> None:
    """A candidate's cross-section, and its wall unrolled and seen from outside, with its lattice."""
    number = source.candidate(candidate)[0] if source.candidate_count or candidate is not None else None
    if number and source.has_model(number):
        section, axes = panels(figure, 1, 2, (0.05, 0.2, 0.52, 0.35), (0.16, 0), width_ratios=(1, 2))
        _show_section(section, source, number)
        scale_bar(section)
    else:
        (axes,) = panels(figure, margins_inches=(0.7, 0.2, 0.52, 0.35))
    radius, start = _show_wall(axes, source, number)
    if number:
        _draw_net(axes, source, number, start)
        figure.suptitle(source.title(number), y=0.99, fontsize=FONT_SIZE + 1, color=INK, fontweight="bold")
    axes.set_axis_on()
    axes.set_xticks(range(-180, 181, 90))
    label(axes, f"Around the wall (°), at a radius of {radius:.0f} Å", "Along the axis (Å)")


def draw_candidates(figure: Figure, source: Source) -> None:
    """Each candidate's cross-section above its wall, or its lattice on the wall of the analysed map."""
    count, rows = source.candidate_count, 1 + source.has_model(source.candidate_count)
    cells = panels(figure, rows, count, (0.05, 0.05, 0.05, 0.45), (0.05, 0.04))
    for number, (top, wall) in enumerate(zip(cells, cells[-count:]), 1):
        radius, start = _show_wall(wall, source, number)
        if rows > 1:
            _show_section(top, source, number)
        else:
            _draw_net(wall, source, number, start, with_step=False)
        reach = min(wall.get_ylim()[1], np.pi * radius / 2)
        wall.set(xlim=np.degrees([-reach / radius, reach / radius]), ylim=(-reach, reach))
        label(top, title=source.title(number).replace(", rise ", "\n").replace("twist ", ""))
    if rows > 1:
        scale_bar(cells[0])


def draw_votes(figure: Figure, source: Source) -> None:
    """For each rival, a dot for each filament at how much better the first candidate fits it."""
    (axes,) = panels(figure, margins_inches=(1.0, 2.5, 0.52, 0.15))
    votes, leads = _charged_votes(source), source.plots["candidate_lead_sigma"][1:]
    rng, beside = np.random.default_rng(0), axes.get_yaxis_transform()
    for row, (own, lead) in enumerate(zip(votes, leads)):
        colours = np.where(own > 0, BLUE, RED)
        axes.scatter(own, row + rng.uniform(-0.25, 0.25, len(own)), s=14, c=colours, linewidths=0, alpha=0.8)
        words = f"{np.sum(own > 0)} of {len(own)} favour candidate 1\nIts lead: {lead:.1f} standard errors"
        axes.text(1.03, row, words, transform=beside, va="center", size=FONT_SIZE, color=INK)
    reach = 1.5 * max(np.abs(np.concatenate(votes)).max(initial=0), LINEAR_VOTES)
    axes.set_xscale("symlog", linthresh=LINEAR_VOTES)
    axes.xaxis.set_major_formatter("{x:,.0f}")
    axes.axvline(0, color=GREY, lw=0.8)
    axes.set(xlim=(-reach, reach), ylim=(len(votes) - 0.4, -0.6))
    axes.set_yticks(range(len(votes)), [f"Candidate {row + 2}" for row in range(len(votes))])
    label(axes, "← favours the rival          Difference in log likelihood          favours candidate 1 →")


def _charged_votes(source: Source) -> list[np.ndarray]:
    """Each rival's votes as the verdict counts them: with the difference in the models' price shared out."""
    assert source.result
    first, *others = source.result.candidates
    charged = []
    for rival, votes in zip(others, source.plots["votes"][1:]):
        price = first.evidence - rival.evidence - votes.sum()
        # A filament that shows neither candidate has no vote.
        charged.append(votes[votes != 0] + price / max(np.count_nonzero(votes), 1))
    return charged


def _show_section(axes: Any, source: Source, number: int) -> None:
    pixel = float(source.plots["candidate_section_pixel_angstrom"])
    show(axes, source.plots["candidate_sections"][number - 1], pixel)


def _show_wall(axes: Any, source: Source, number: int | None) -> tuple[float, tuple[float, float]]:
    """Gives the radius, and the brightest place near the middle (degrees, Å)."""
    if number and source.has_model(number):
        wall = source.plots["candidate_walls"][number - 1]
        step, radius = (float(source.plots[f"candidate_wall_{name}_angstrom"]) for name in ("step", "radius"))
    elif source.has_wall(number):
        wall, step = source.pictures["wall"], float(source.pictures["map_pixel_angstrom"])
        radius = float(source.pictures["wall_radius_angstrom"])
    else:
        radius = source.wall_radius_angstrom
        reach = max(radius, 2.5 * source.candidate(number)[1].rise_angstrom)
        axes.imshow([[0]], "gray", vmin=-1, vmax=4, extent=(-180, 180, -reach, reach))
        axes.set(aspect=180 / (np.pi * radius))
        axes.set_axis_off()
        return radius, (0.0, 0.0)
    rows, columns = wall.shape
    rise = source.candidate(number)[1].rise_angstrom if number else 0.0
    reach = min((rows / 2 - 1) * step, max(np.pi * radius / 2, 1.5 * rise))
    heights = (np.arange(rows) - rows // 2) * step
    azimuths = np.arange(columns) * 360 / columns - 180
    extent = (-180 - 180 / columns, 180 - 180 / columns, heights[0] - step / 2, heights[-1] + step / 2)
    show(axes, wall, extent=extent, aspect=180 / (np.pi * radius))
    axes.set(xlim=(-180, 180), ylim=(-reach, reach))
    near = (np.abs(heights)[:, None] <= reach / 2) & (np.abs(azimuths) <= 90)
    row, column = np.unravel_index(np.argmax(np.where(near, wall, -np.inf)), wall.shape)
    return radius, (azimuths[column], heights[row])


def _draw_net(
    axes: Any, source: Source, number: int, start: tuple[float, float], with_step: bool = True
) -> None:
    """The copies of one place under the symmetry, with one step picked out."""
    symmetry = source.candidate(number)[1]
    azimuth, height = wall_points(symmetry, 2 * axes.get_ylim()[1])
    axes.plot(wrap(azimuth + start[0]), height + start[1], "o", color=ORANGE, markersize=4, mec=INK, mew=0.5)
    if not with_step:
        return
    step = np.array([symmetry.twist_deg, symmetry.rise_angstrom])
    # The arrow starts from the copy that keeps it nearest to the middle.
    tails = np.column_stack([wrap(azimuth + start[0]), height + start[1]])
    tail = tails[np.argmin(np.abs((tails + step / 2) / (180, axes.get_ylim()[1])).max(axis=1))]
    arrow = {"arrowstyle": "->", "color": RED, "lw": 1.6, "shrinkA": 0, "shrinkB": 0}
    axes.annotate("", tail + step, tail, arrowprops=arrow)
