"""What *Analyze results* opens: the figures of the report, one at a time, in windows that zoom."""

from __future__ import annotations

import webbrowser
from pathlib import Path
from typing import Any, ClassVar

from pyworkflow.gui.plotter import Plotter
from pyworkflow.protocol import params
from pyworkflow.viewer import DESKTOP_TKINTER, ProtocolViewer

from shrec_scipion.core.errors import ShrecError
from shrec_scipion.io import results
from shrec_scipion.protocols import ProtShrecClassify
from shrec_scipion.protocols.base import ProtShrec
from shrec_scipion.relion.commands import MASK, class_map_name
from shrec_scipion.report.embedding import COLOURS
from shrec_scipion.report.figures import FIGURES
from shrec_scipion.report.source import Source

# The figures that depend on the candidate, and those that are grouped under the colour of the dots.
OF_CANDIDATE = ("layer_lines", "lattice")
GROUPS = {
    "Map": ("slices", "cross_section", "fsc"),
    "Symmetry": (*OF_CANDIDATE, "candidates", "scan", "crossovers"),
    "Embedding": ("embedding", "eigenvalues", "angles", "averages"),
}
OTHERS = "Images"


class ShrecViewer(ProtocolViewer):
    """Offers the figures for which the run has the data."""

    _label = "results"
    _targets: ClassVar = [ProtShrec]
    _environments: ClassVar = [DESKTOP_TKINTER]

    def _defineParams(self, form: Any) -> None:
        self._source = Source(Path(self.protocol.resultFolder()).absolute())
        form.addSection("Figures")
        names = self._figureNames()
        if self._has(results.REPORT):
            text = "The verdict, every figure and what to do next, as one page that can be sent to others."
            form.addParam("report", params.LabelParam, label="Open the report", help=text, important=True)
        if not names:
            form.addParam("nothing", params.LabelParam, label="This run has nothing to show yet.")
        grouped = {name for members in GROUPS.values() for name in members}
        for title, members in {**GROUPS, OTHERS: [name for name in names if name not in grouped]}.items():
            shown = [name for name in members if name in names]
            if shown:
                self._defineGroup(form.addGroup(title), shown)

    def _defineGroup(self, group: Any, names: list[str]) -> None:
        result = self._source.result
        # In a classification the candidates are the classes, each with a map of its own.
        chosen_here = {"slices"} if self._hasClasses() else set(OF_CANDIDATE)
        if result and len(result.candidates) > 1 and chosen_here.intersection(names):
            group.addParam(
                "candidate",
                params.EnumParam,
                choices=[f"{number}: {one.symmetry}" for number, one in enumerate(result.candidates, 1)],
                default=self.protocol.readResult().chosen,
                label="Class" if self._hasClasses() else "Candidate",
            )
        if "embedding" in names:
            colours = [colour for colour, (array, *_) in COLOURS.items() if self._source.has(array)]
            if colours:
                display = params.EnumParam.DISPLAY_HLIST
                group.addParam(
                    "colour", params.EnumParam, choices=colours, default=0, display=display, label="Colour by"
                )
        for name in names:
            group.addParam(name, params.LabelParam, label=FIGURES[name].title, help=FIGURES[name].caption)
        if "slices" in names and self._has(MASK):
            group.addParam("mask", params.LabelParam, label="Mask", help="Within which the FSC was measured.")

    def _getVisualizeDict(self) -> dict[str, Any]:
        actions = dict.fromkeys(self._figureNames(), self._showFigure)
        return {**actions, "mask": self._showFigure, "report": self._openReport}

    def _figureNames(self) -> list[str]:
        # Classes are no rivals, and the unrolled wall is that of the largest.
        hidden = ("candidates", *OF_CANDIDATE) if self._hasClasses() else ()
        return [
            name for name, figure in FIGURES.items() if name not in hidden and figure.available(self._source)
        ]

    def _hasClasses(self) -> bool:
        return isinstance(self.protocol, ProtShrecClassify)

    def _has(self, name: str) -> bool:
        return (self._source.folder / name).exists()

    def _choices(self, name: str) -> dict[str, Any]:
        number = self.candidate.get() + 1 if self.hasAttribute("candidate") else None
        if name == "mask":
            return {"name": MASK}
        if name == "slices" and number and self._hasClasses():
            return {"name": class_map_name(number)}
        if name == "embedding" and self.hasAttribute("colour"):
            return {"colour": self.getEnumText("colour")}
        return {"candidate": number} if name in OF_CANDIDATE else {}

    def _showFigure(self, name: str) -> list[Any]:
        figure = FIGURES["slices" if name == "mask" else name]
        title = f"{'Mask' if name == 'mask' else figure.title}: {self.protocol.getRunName()}"
        plotter = Plotter(figsize=figure.size_inches, dpi=110, windowTitle=title)
        # The figures set their own margins.
        plotter.tightLayoutOn = False
        try:
            figure.draw(plotter.getFigure(), self._source, **self._choices(name))
        except ShrecError as error:
            plotter.close()
            return [self.errorMessage(str(error), "Nothing to show")]
        return [plotter]

    def _openReport(self, name: str) -> list[Any]:
        path = self._source.folder / results.REPORT
        if webbrowser.open(path.as_uri()):
            return []
        return [self.infoMessage(f"No browser was found. The report is {path}", "Report")]
