"""The protocols that go on from a finished search without repeating it: posing and polishing."""

from __future__ import annotations

from pathlib import Path
from typing import Any

from shrec_scipion.core.search.registry import AUTO
from shrec_scipion.core.types import Result
from shrec_scipion.io import results
from shrec_scipion.protocols import fields
from shrec_scipion.protocols.ab_initio import ProtShrecPosing
from shrec_scipion.protocols.base import options


class ProtShrecFromSearch(ProtShrecPosing):
    """A protocol that reads the models in an earlier run's folder."""

    def _defineKind(self, form: Any) -> None:
        text = "If that run solved all kinds of a mixture, which of them to take. Otherwise leave it at 1."
        fields.add_number(form, "kind", "Kind", text, whole=True, default=1)

    def _defineSegments(self, form: Any) -> None:
        text = "Any segments of the same specimen, also at a finer pixel. Left empty, those of that run."
        # A new form takes the selected run's output of a class named here, but Scipion does not strip the
        # names for that. So particles, which come after a space, are left for the user to choose.
        fields.add_segments(form, text, "SetOfClasses2D, SetOfParticles", allowsNull=True, important=False)
        fields.add_hand(form, "keeps a hand that the earlier run was told, and otherwise measures it again.")

    def inputSegments(self) -> Any:
        own, run = self.inputParticles.get(), self.inputRun.get()
        return run.inputSegments() if own is None and run is not None else own

    def candidateFolder(self) -> Path | None:
        """The earlier run's folder for the chosen kind, if it has one. The wizard reads it too."""
        folders = self.inputRun.get().kindFolders() if self.inputRun.get() else []
        return folders[self.kind.get(1) - 1] if 0 < self.kind.get(1) <= len(folders) else None

    def _earlierResult(self) -> Result:
        folder = self.candidateFolder()
        assert folder is not None
        return results.read_result(folder)

    def _sharesInput(self) -> bool:
        """Whether the command reads the earlier run's own input file.

        The commands keep a stated contrast and phase flipping only for the file they were stated of. And
        segments that a run has cut itself are in no set from which another file could be written.
        """
        told = self._earlierResult().options
        is_told = told.contrast != AUTO or told.phase_flipped is not None
        return self.inputParticles.get() is None and (is_told or self.inputSegments() is None)

    def convertInputStep(self, form: Any) -> None:
        if not self._sharesInput():
            super().convertInputStep(form)

    def _sourceWords(self) -> list[Any]:
        told, hand = self._earlierResult().options, self.getEnumText("hand")
        # Without the flag, the commands keep the hand that the earlier run was told.
        keeps_hand = hand == AUTO and told.hand != AUTO
        return [
            told.input if self._sharesInput() else self._inputStar(),
            *("--from", self.candidateFolder()),
            *options(hand=None if keeps_hand else hand, threads=self.numberOfThreads.get()),
        ]

    def _validate(self) -> list[str]:
        run = self.inputRun.get()
        errors = fields.earlier_run_errors(run)
        if run is not None and not errors:
            errors = self._modelErrors(run)
        return errors + fields.mpi_errors(self)

    def _modelErrors(self, run: Any) -> list[str]:
        if self.candidateFolder() is None:
            count = len(run.kindFolders())
            solved = f"kinds 1 to {count}" if count > 1 else "one kind, which is 1 here"
            kinds = enumerate(run.readResult().kinds, 1)
            if self.kind.get() in [number for number, kind in kinds if kind.symmetry and not kind.solved]:
                return [
                    f"{run.getRunName()} found kind {self.kind.get()}, but made no map of it. Copy the ab "
                    "initio run, answer Yes to “Solve all kinds of a mixture?”, and go on from the copy."
                ]
            return [f"{run.getRunName()} solved {solved}. There is no kind {self.kind.get()}."]
        return fields.candidate_errors(self.getAttributeValue("candidate"), self._earlierResult())


class ProtShrecPose(ProtShrecFromSearch):
    """Aligns segments and makes a map with any of the symmetries that a *helical ab initio* run lists,
    without repeating the search. Use it to try a runner-up, or to align a whole data set after a search on a
    part of it."""

    _label = "pose segments"
    _laterFields = ("kind", "polish")

    def _defineParams(self, form: Any) -> None:
        form.addSection("Input")
        text = "A finished run of *helical ab initio* or *maps from micrographs*."
        fields.add_run(form, "ProtShrecAbInitio, ProtShrecSession", "Ab initio run", text)
        self._defineKind(form)
        fields.add_candidate(form, "Which of that run's symmetries to use; 1 is the best.")
        self._defineSegments(form)
        fields.add_switch(
            form,
            "polish",
            "Refine at full resolution (polish)?",
            f"{fields.POLISHING} *auto* polishes if these images are finer than those that the search used. "
            "No is faster for a look at a runner-up.",
        )
        form.addParallelSection(threads=4, mpi=1)

    def _command(self) -> list[Any]:
        flags = options(candidate=self.candidate.get(), polish=fields.get_switch(self, "polish"))
        return ["pose", *self._sourceWords(), *flags]


class ProtShrecPolish(ProtShrecFromSearch):
    """Makes the final map: it refines the alignment, defocus, rise and twist at the images' own pixel size.
    It gives a sharpened map, half maps, a mask and the FSC, and measures the hand if the images allow.

    This is not RELION's Bayesian polishing, and needs no movies, RELION or GPU."""

    _label = "polish"

    def _defineParams(self, form: Any) -> None:
        form.addSection("Input")
        text = (
            "A finished run of *helical ab initio*, *maps from micrographs* or *pose segments*, whose "
            "symmetry is refined."
        )
        fields.add_run(form, "ProtShrecAbInitio, ProtShrecPose, ProtShrecSession", "Run to polish", text)
        self._defineKind(form)
        self._defineSegments(form)
        fields.add_mirrored(form, "does as the earlier run did.")
        form.addParallelSection(threads=4, mpi=1)

    def _command(self) -> list[Any]:
        return ["polish", *self._sourceWords(), *options(mirrored=fields.get_switch(self, "mirrored"))]
