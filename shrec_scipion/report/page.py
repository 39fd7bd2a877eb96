"""`report.html`: one file that opens offline, for a facility to send to its user."""

from __future__ import annotations

import base64
import io
from pathlib import Path
from typing import Any

from jinja2 import Environment, StrictUndefined
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure

from shrec_scipion import __version__
from shrec_scipion.core.parallel.workers import Workers
from shrec_scipion.io import results
from shrec_scipion.report import advice, words
from shrec_scipion.report.figures import FIGURES, SMALL, Picture
from shrec_scipion.report.source import Source

TEMPLATE = Path(__file__).with_name("page.html")
DOTS_PER_INCH = 130


def write_report(folder: Path, workers: Workers | None = None) -> None:
    """Write `report.html` into a folder that holds `result.json` and, if any, the plots and the map."""
    source, workers = Source(folder), workers or Workers()
    result = results.read_result(folder)
    shown = [picture for picture in FIGURES.values() if picture.available(source)]
    # Escaping is what keeps names from users' files text.
    environment = Environment(
        autoescape=True, undefined=StrictUndefined, trim_blocks=True, lstrip_blocks=True
    )
    text = environment.from_string(TEMPLATE.read_text(encoding="utf-8")).render(
        result=result,
        version=__version__,
        name=str(result.options.get("input", "")),
        headline=words.headline(result),
        facts=words.facts(result),
        hand=words.hand_caveat(result),
        candidates=words.candidate_rows(result),
        dropped=words.dropped_rows(result),
        methods=words.methods_paragraph(result),
        steps=advice.next_steps(result),
        pictures=workers.map(lambda picture: _rendered(picture, source), shown, "Drawing"),
    )
    # A file name that is not valid UTF-8 must not cost the user the report.
    path = Path(folder) / results.REPORT
    workers.from_leader(lambda: path.write_text(text, encoding="utf-8", errors="replace"))


def _rendered(picture: Picture, source: Source) -> dict[str, Any]:
    figure = Figure(figsize=picture.size_inches, dpi=DOTS_PER_INCH)
    picture.draw(figure, source)
    png = io.BytesIO()
    FigureCanvasAgg(figure).print_png(png, metadata={"Software": None}, pil_kwargs={"compress_level": 2})
    return {
        "title": picture.title,
        "caption": picture.caption,
        "small": picture.size_inches == SMALL,
        "png": base64.b64encode(png.getvalue()).decode("ascii"),
    }
