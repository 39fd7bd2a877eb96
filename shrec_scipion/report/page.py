"""`report.html`: one file that opens offline, for a facility to send to its user."""

from __future__ import annotations

import base64
import io
import logging
import re
import traceback
from pathlib import Path
from typing import Any

import numpy as np
from jinja2 import Environment, StrictUndefined
from markupsafe import Markup, escape
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from PIL import Image

from shrec_scipion import __version__
from shrec_scipion.core.types import Result
from shrec_scipion.core.workers import Workers
from shrec_scipion.io import results
from shrec_scipion.report import advice, filaments, paper, shares, trace, words
from shrec_scipion.report.figures import FIGURES, GROUPS, OF_CANDIDATE, SMALL, SYMMETRY
from shrec_scipion.report.hand import hand_caveat, known_filament
from shrec_scipion.report.picture import Picture
from shrec_scipion.report.source import Source
from shrec_scipion.runtime.log import brief

log = logging.getLogger(__name__)

# Read now, so that an upgrade during a long run cannot part it from this code.
TEMPLATE = Path(__file__).with_name("page.html").read_text(encoding="utf-8")
DOTS_PER_INCH, MARGIN_PX = 125, 8
# Noise does not compress without loss, so figures that hold images are JPEG files.
JPEG_QUALITY = 85
SUBJECTS = {"refine": "Refinement report", "postprocess": "Sharpening report"}


def write_report(folder: Path, workers: Workers | None = None) -> None:
    """Write `report.html` into a folder that holds `result.json` and, if any, the plots and the maps.

    Every rank of `workers` must call this. They share the drawing, and the leader writes.
    """
    source, workers = Source(folder), workers or Workers()
    # A folder with no result gets the reader's message.
    result = source.result or results.read_result(folder)
    numbers = list(range(1, source.candidate_count + 1))
    choices: list[int | None] = [*numbers] or [None]
    shown = [
        (name, number)
        for name, picture in FIGURES.items()
        if _is_wanted(picture, source)
        for number in (choices if name in OF_CANDIDATE else [None])
    ]
    pictures = workers.map(lambda each: _entry(source, *each), shown, "Drawing")

    def write() -> None:
        for each in pictures:
            if each["failure"]:
                log.debug("Drawing the figure %s failed\n%s", each["name"], each["traceback"])
        # A file name that is not valid UTF-8 must not cost the user the report.
        text = _page(result, source, numbers, pictures)
        (source.folder / results.REPORT).write_text(text, encoding="utf-8", errors="replace")

    workers.from_leader(write)


def _page(result: Result, source: Source, numbers: list[int], pictures: list[dict[str, Any]]) -> str:
    # Escaping is what keeps names from users' files text.
    environment = Environment(
        autoescape=True, undefined=StrictUndefined, trim_blocks=True, lstrip_blocks=True
    )
    environment.filters["with_code"] = _with_code
    subject = "Report on the final map" if result.measurements.get("polished") else "Helical symmetry report"
    # In print each candidate's figures then stand together.
    pictures = sorted(pictures, key=lambda each: each["candidate"] or len(numbers) + 1)
    return environment.from_string(TEMPLATE).render(
        result=result,
        version=__version__,
        subject=SUBJECTS.get(result.method, subject),
        name=result.options.micrographs or result.options.input or "",
        colour=words.verdict_colour(result),
        contradictions=[(words.contradiction_heading(each), each.note) for each in result.contradictions],
        notes=words.plain_notes(result),
        verdict=shares.verdict_words(result),
        sample=shares.sample_line(result),
        kinds=[shares.kind_line(result, number) for number in range(1, len(result.kinds) + 1)],
        headline=words.headline(result),
        forms=words.other_forms(result),
        facts=words.facts(result),
        hand=hand_caveat(result),
        known=known_filament(result),
        advice=advice.advice(result),
        steps=advice.next_steps(result),
        numbers=numbers,
        candidates=words.candidate_table(result, source.plots.get("candidate_lead_sigma", ())),
        groups={group: [each for each in pictures if each["group"] == group] for group in GROUPS},
        symmetry_group=SYMMETRY,
        filaments=source.filaments and filaments.page_table(source.filaments),
        trace_summary=trace.summary(result),
        trace_headings=trace.HEADINGS,
        trace_rows=trace.rows(result),
        dropped=words.dropped_rows(result),
        methods=paper.methods(result),
        deposition=paper.deposition(result),
    )


def _with_code(text: str) -> Markup:
    """Escaped, with what stands between backticks set as a command."""
    return Markup(re.sub("`([^`]+)`", r"<code>\1</code>", str(escape(text))))


def _is_wanted(picture: Picture, source: Source) -> bool:
    try:
        return picture.available(source)
    except Exception:
        # Drawing it fails in the same way, and the page then says so.
        return True


def _entry(source: Source, name: str, candidate: int | None) -> dict[str, Any]:
    """A figure for the page, or why it could not be drawn. One that fails must not cost the others."""
    picture = FIGURES[name]
    entry = {
        "name": name,
        "candidate": candidate,
        "group": picture.group,
        "title": picture.title,
        "small": picture.size_inches == SMALL,
        "failure": "",
    }
    try:
        return {**entry, **_rendered(picture, source, {"candidate": candidate} if candidate else {})}
    except Exception as error:
        # Only the leader has the log, so the traceback goes to it as text.
        return {**entry, "failure": brief(error), "traceback": traceback.format_exc()}


def _rendered(picture: Picture, source: Source, choices: dict[str, int]) -> dict[str, Any]:
    figure = Figure(figsize=picture.size_inches, dpi=DOTS_PER_INCH)
    picture.draw(figure, source, **choices)
    canvas, file = FigureCanvasAgg(figure), io.BytesIO()
    canvas.draw()
    pixels, is_small = np.asarray(canvas.buffer_rgba()), picture.size_inches == SMALL
    # A wide figure with few panels leaves its top and bottom blank.
    inked = np.flatnonzero(pixels.reshape(len(pixels), -1).min(axis=1) < 255)
    rows = slice(None) if is_small else slice(max(inked[0] - MARGIN_PX, 0), inked[-1] + MARGIN_PX)
    image = Image.fromarray(pixels[rows]).convert("RGB")
    has_images = any(axes.images for axes in figure.axes)
    if has_images:
        image.save(file, "jpeg", quality=JPEG_QUALITY, subsampling=0)
    else:
        image.save(file, "png", compress_level=2)
    return {
        "caption": picture.caption,
        "caveat": picture.caveat(source, **choices),
        "legend": picture.legend(source),
        "format": "jpeg" if has_images else "png",
        "data": base64.b64encode(file.getvalue()).decode("ascii"),
    }
