"""The wizards: the diameter, drawn on the mean profile, and the choice of a candidate symmetry."""

from __future__ import annotations

import tempfile
import tkinter as tk
from pathlib import Path
from tkinter import ttk
from typing import Any, ClassVar

from matplotlib.figure import Figure
from pyworkflow.gui.dialog import Dialog
from pyworkflow.wizard import Wizard

from shrec_scipion import protocols
from shrec_scipion.convert.columns import images_of, read_columns
from shrec_scipion.convert.to_star import write_input
from shrec_scipion.core.errors import ShrecError
from shrec_scipion.core.measurements import Plots
from shrec_scipion.core.workers import Workers
from shrec_scipion.protocols.wording import in_form_words
from shrec_scipion.relion.recorded import BRIGHT, DARK
from shrec_scipion.report.alignment import draw_profile_on
from shrec_scipion.report.figures import FIGURES
from shrec_scipion.report.source import Source
from shrec_scipion.report.words import candidate_table

# Enough segments for a smooth profile, and few enough to be read while the user waits.
SAMPLE_SEGMENTS = 600
CANDIDATES_IN_VIEW = 5
# The cross-section comes first: it tells rivals apart better than their layer lines do.
CANDIDATE_FIGURES = ("lattice", "layer_lines")
CANDIDATE_INCHES, DOTS_PER_INCH = (10.0, 4.8), 90


class ShrecDiameterWizard(Wizard):
    """Measures the diameter on the first segments, and lets the user move it."""

    _targets: ClassVar = [
        (protocol, ["diameter"])
        for protocol in (
            protocols.ProtShrecAbInitio,
            protocols.ProtShrecDenoise,
            protocols.ProtShrecInitialModel,
            protocols.ProtShrecClassify,
            protocols.ProtShrecRefine,
        )
    ]

    def show(self, form: Any, *params: Any) -> None:
        from shrec_scipion.stages.segments.load import load_particles
        from shrec_scipion.stages.segments.straighten import Straightener

        source = form.protocol.inputSegments()
        if source is None:
            form.showError("Choose the segments first.")
            return
        try:
            with tempfile.TemporaryDirectory() as folder:
                star = Path(folder, "sample.star")
                write_input(read_columns(source, SAMPLE_SEGMENTS), images_of(source), star)
                measured = Straightener(load_particles(star), Workers(), contrast=_contrast(form.protocol))
        except ShrecError as error:
            form.showError(in_form_words(str(error)))
            return
        start = form.protocol.diameter.get() or measured.diameter_angstrom
        dialog = DiameterDialog(form.root, measured.plots, measured.diameter_angstrom, start)
        if dialog.resultYes():
            form.setVar("diameter", dialog.diameter.get())


class ShrecCandidateWizard(Wizard):
    """Lists the candidates, and draws the one that is picked on the data."""

    _targets: ClassVar = [
        (protocols.ProtShrecPose, ["candidate"]),
        (protocols.ProtShrecSymmetry, ["candidate"]),
    ]

    def show(self, form: Any, *params: Any) -> None:
        folder = form.protocol.candidateFolder()
        if folder is None or not Source(folder).candidate_count:
            form.showError("There are no candidates yet. They come from a search that has found a helix.")
            return
        dialog = CandidateDialog(form.root, Source(folder), form.protocol.candidate.get(1))
        if dialog.resultYes():
            form.setVar("candidate", dialog.number)


class DiameterDialog(Dialog):
    """A slider under the mean profile."""

    def __init__(self, parent: Any, plots: Plots, measured_angstrom: float, start_angstrom: float) -> None:
        self.across, self.profile = plots["profile_across_angstrom"], plots["profile"]
        self.measured_angstrom = measured_angstrom
        self.diameter = tk.IntVar(parent, round(start_angstrom))
        super().__init__(parent, "Diameter")

    def body(self, master: Any) -> None:
        self.canvas = _add_canvas(master, (6.4, 3.8))
        self.axes = self.canvas.figure.add_axes((0.08, 0.14, 0.88, 0.77))
        tk.Scale(
            master,
            label=f"The band should just cover the protein. Measured: {self.measured_angstrom:.0f} Å.",
            variable=self.diameter,
            from_=1,
            to=max(self.diameter.get(), round(self.across[-1] - self.across[0])),
            orient=tk.HORIZONTAL,
            command=self._draw,
        ).pack(fill=tk.X)
        self._draw()

    def _draw(self, *_: Any) -> None:
        self.axes.clear()
        draw_profile_on(self.axes, self.across, self.profile, self.diameter.get())
        self.canvas.draw_idle()


class CandidateDialog(Dialog):
    """A table of the candidates, over a tab for each figure that shows the one which is picked."""

    def __init__(self, parent: Any, source: Source, number: int) -> None:
        self.source, self.number = source, min(max(number, 1), source.candidate_count)
        self.pictures = [FIGURES[name] for name in CANDIDATE_FIGURES if FIGURES[name].available(source)]
        super().__init__(parent, "Candidate symmetries")

    def body(self, master: Any) -> None:
        result = self.source.result
        assert result is not None
        width_px = round(CANDIDATE_INCHES[0] * DOTS_PER_INCH)
        verdict = f"{result.verdict.capitalize()}. {in_form_words(result.reason)}"
        tk.Label(master, text=verdict, wraplength=width_px, justify=tk.LEFT).pack(anchor=tk.W)
        columns = candidate_table(result, self.source.plots.get("candidate_lead_sigma", ()))
        height = min(len(result.candidates), CANDIDATES_IN_VIEW)
        self.table = ttk.Treeview(
            master, columns=list(columns), show="headings", height=height, selectmode="browse"
        )
        letters = {title: max(map(len, [title, *cells])) + 2 for title, cells in columns.items()}
        for title, count in letters.items():
            self.table.heading(title, text=title)
            self.table.column(title, anchor=tk.CENTER, width=width_px * count // sum(letters.values()))
        for number, cells in enumerate(zip(*columns.values()), 1):
            self.table.insert("", tk.END, str(number), values=cells)
        self.table.pack(fill=tk.X, pady=5)
        tabs, self.canvases = ttk.Notebook(master), []
        for picture in self.pictures:
            tabs.add(frame := tk.Frame(tabs), text=picture.title)
            self.canvases.append(_add_canvas(frame, CANDIDATE_INCHES))
        tabs.pack(fill=tk.BOTH, expand=True)
        self.table.bind("<<TreeviewSelect>>", self._draw)
        self.table.selection_set(str(self.number))
        self.table.see(str(self.number))

    def _draw(self, *_: Any) -> None:
        self.number = int(self.table.selection()[0])
        for picture, canvas in zip(self.pictures, self.canvases):
            canvas.figure.clear()
            picture.draw_with_caveat(canvas.figure, self.source, candidate=self.number)
            canvas.draw_idle()


def _contrast(protocol: Any) -> int | None:
    """As the form states it, if it does."""
    stated = protocol.getEnumText("contrast") if protocol.hasAttribute("contrast") else ""
    return {"bright": BRIGHT, "dark": DARK}.get(stated)


def _add_canvas(master: Any, size_inches: tuple[float, float]) -> Any:
    # Scipion imports this module on cluster nodes too, where Tk's backend may not load.
    from matplotlib.backends.backend_tkagg import FigureCanvasTkAgg

    canvas = FigureCanvasTkAgg(Figure(size_inches, dpi=DOTS_PER_INCH), master)
    canvas.get_tk_widget().pack(fill=tk.BOTH, expand=True)
    return canvas
