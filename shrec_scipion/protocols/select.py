"""Choosing filaments by what a run has measured on them."""

from __future__ import annotations

from pathlib import Path
from typing import Any, ClassVar

from pwem.objects import SetOfParticles
from pyworkflow.protocol import params

from shrec_scipion.protocols import fields
from shrec_scipion.protocols.base import ProtShrec, options

# The label and the help of each limit.
LIMITS = {
    "fit": ("Fit", "How well a filament matches its kind's map. It is near 1 for an intact one."),
    "length": ("Length (Å)", "The length of the filament, or of its part that is of this kind."),
    "width": ("Width (Å)", "The outer diameter, from the filament's own profile."),
    "twist": ("Twist (°)", "The filament's own twist, without its sign."),
    "crossover": ("Crossover (Å)", "The length in which an amyloid makes half a turn."),
}


class ProtShrecSelect(ProtShrec):
    """Takes the segments of the filaments that have a certain kind, fit, length, width or twist. To see these
    values, analyze the results of the earlier run.

    Segments of one kind that the run has mapped keep their alignment. Any others come as they were picked,
    ready for a *helical ab initio* of their own."""

    _label = "select filaments"
    _possibleOutputs: ClassVar = {"outputParticles": SetOfParticles}
    _showsVerdict = False

    def _defineParams(self, form: Any) -> None:
        form.addSection("Input")
        text = "A finished run of *helical ab initio*, *maps from micrographs*, *pose segments* or *polish*."
        runs = "ProtShrecAbInitio, ProtShrecPose, ProtShrecPolish, ProtShrecSession"
        fields.add_run(form, runs, "Run to select from", text)
        form.addParam(
            "kinds",
            params.StringParam,
            default="",
            label="Kinds",
            help="One or more numbers from that run's summary, such as 2 or 1 3. Give 0 for the filament "
            "that no kind explains. Left empty, it is the kind that the run has mapped.",
        )
        group = form.addGroup("Limits on each filament (all optional)")
        for name, (label, text) in LIMITS.items():
            fields.add_range(group, name, label, f"{text} Either end may be left empty.")

    def inputSegments(self) -> Any:
        return self.inputRun.get() and self.inputRun.get().inputSegments()

    def convertInputStep(self, form: Any) -> None:
        """The earlier run's tables are read as they are."""

    def _kindWords(self) -> tuple[str, ...]:
        return tuple(self.kinds.get("").replace(",", " ").split())

    def _command(self) -> list[Any]:
        words = ["select", "--from", Path(self.inputRun.get().resultFolder())]
        for name in LIMITS:
            low, high = fields.get_range(self, name)
            words += options(**{name: low if high is None else (low or 0, high)})
        return words + options(kind=self._kindWords() or None)

    def _validate(self) -> list[str]:
        errors = fields.earlier_run_errors(self.inputRun.get())
        if not all(word.isdecimal() for word in self._kindWords()):
            errors.append("Give the kinds as whole numbers, such as 2 or 1 3.")
        for name in LIMITS:
            ends = [end for end in fields.get_range(self, name) if end is not None]
            if ends != sorted(ends) or any(end < 0 for end in ends):
                errors.append(f"Give the limits of the {name} with no sign, and the least first.")
        return errors

    def _methods(self) -> list[str]:
        result = self.readResult()
        return [f"{result.measurements['filaments']:,} filaments were selected."] if result else []
