"""Symmetry, poses and a map from one form, and poses under any candidate of that search."""

from __future__ import annotations

from pathlib import Path
from typing import Any, ClassVar

from pwem.objects import FSC, SetOfParticles, Volume
from pyworkflow.protocol import params

from shrec_scipion.convert.columns import images_of
from shrec_scipion.io import results
from shrec_scipion.protocols import fields
from shrec_scipion.protocols.base import ProtShrec, options
from shrec_scipion.protocols.spectral import SETTINGS, add_spectral_fields, spectral_errors, spectral_words
from shrec_scipion.protocols.stream import Stream

METHODS = ["auto", "spectral", "lattice", "fibril"]
IS_SPECTRAL = f"method == {METHODS.index('spectral')}"


class ProtShrecPosing(ProtShrec):
    """A protocol that ends in poses and a map."""

    _possibleOutputs: ClassVar = {
        "outputParticles": SetOfParticles,
        "outputDropped": SetOfParticles,
        "outputVolume": Volume,
        "outputFSC": FSC,
    }

    def poseCommand(self, star: Path, model: Path, candidate: int | None = None) -> list[Any]:
        """Poses `star` against the model in the folder of a search."""
        choices = options(
            candidate=candidate, hand=self.getEnumText("hand"), threads=self.numberOfThreads.get()
        )
        return ["pose", star, "--from", model, *choices]

    def _methods(self) -> list[str]:
        from shrec_scipion.report.words import methods_paragraph

        result = self.readResult()
        return [methods_paragraph(result)] if result else []

    def _citations(self) -> list[str]:
        return ["ShapiraShkolnisky"]


class ProtShrecAbInitio(ProtShrecPosing):
    """Finds the helical rise, twist and Cn, the pose of every segment and a first map, with no guess. Only
    the segments are needed; whatever else you fill in narrows the search.

    The verdict is *confident*, *ambiguous* (the rivals are listed; try them with *pose segments*) or *none*
    (no helix was found, and there are no outputs). On a set that is still growing, the search is repeated
    until it is confident, and later segments are posed as they arrive."""

    _label = "helical ab initio"

    def _defineParams(self, form: Any) -> None:
        form.addSection("Input")
        fields.add_picked_segments(form)
        form.addParam(
            "method",
            params.EnumParam,
            choices=METHODS,
            default=0,
            label="Method",
            help="*auto* picks lattice or fibril from the data, and says why.\n"
            "*spectral* is the SHREC paper's: an angle for each segment, given Cn, and no symmetry or map.\n"
            "*lattice* is for distinct subunits: actin, sheaths, viruses, tubes.\n"
            "*fibril* is for slowly twisting amyloids.",
        )
        group = form.addGroup("What you know (all optional)")
        fields.add_diameter(group)
        fields.add_cn(group, "Left empty, it is searched; the spectral method takes it as 1.")
        searching = {"condition": f"not {IS_SPECTRAL}"}
        fields.add_range(
            group, "rise", "Rise (Å)", "Candidates outside this range are passed over.", **searching
        )
        fields.add_range(
            group, "twist", "Twist (°)", "The same for the twist, without its sign.", **searching
        )
        fields.add_hand(group)
        fields.add_number(
            form,
            "kind",
            "Kind to solve in a mixture",
            "If the sample holds several kinds of filament, the summary lists them, the commonest first. "
            "Copy this run and give another number to solve another kind.",
            whole=True,
            default=1,
            **searching,
        )
        add_spectral_fields(form, tuple(SETTINGS), condition=IS_SPECTRAL)

        form.addSection("Streaming")
        fields.add_number(
            form,
            "firstFilaments",
            "Filaments for a first try",
            "On a set that is still growing, the search starts with this many filaments. While it is not "
            "confident, it starts again whenever their number has doubled. The spectral method waits for "
            "the whole set.",
            whole=True,
            default=30,
        )
        form.addParallelSection(threads=4, mpi=1)

    def searchCommand(self, star: Path) -> list[Any]:
        """Searches the symmetry of `star`."""
        words = ["run", star, "--method", self.getEnumText("method"), "--hand", self.getEnumText("hand")]
        words += options(cn=self.cn.get(), diameter=self.diameter.get(), threads=self.numberOfThreads.get())
        if self.isSpectral():
            return words + spectral_words(self, tuple(SETTINGS))
        limits = {name: fields.get_range(self, name) for name in ("rise", "twist")}
        return words + options(kind=self.kind.get(), **limits)

    def isSpectral(self) -> bool:
        """That method leaves no model against which more segments could be posed."""
        return self.getEnumText("method") == "spectral"

    def resultFolder(self) -> Path:
        """While the set grows, the folder of the latest try."""
        final = super().resultFolder()
        return final if (final / results.RESULT).exists() else Stream(self).latest_try() or final

    def _stepsCheck(self) -> None:
        """Scipion starts a protocol on an open set only if it overrides this."""

    def convertInputStep(self, form: Any) -> None:
        Stream(self).follow(form)
        super().convertInputStep(form)

    def runCommandStep(self, form: Any) -> None:
        model, star = Stream(self).confident_try(), self._inputStar()
        self._runShrec(
            self.poseCommand(star, model) if model else self.searchCommand(star), super().resultFolder()
        )

    def createOutputStep(self, form: Any) -> None:
        stream = Stream(self)
        if not stream.confident_try():
            super().createOutputStep(form)
            return
        self._defineMap(self.resultFolder())
        self._defineParticles("outputDropped", results.DROPPED, without=stream.close(self.resultFolder()))

    def _validate(self) -> list[str]:
        errors, source = fields.mpi_errors(self), self.inputSegments()
        if source is not None:
            errors += fields.diameter_errors(self.diameter.get(), images_of(source))
        if self.isSpectral():
            return errors + spectral_errors(self, tuple(SETTINGS))
        if any(
            end is not None and end < 0 for name in ("rise", "twist") for end in fields.get_range(self, name)
        ):
            errors.append("Give the rise and the twist without a sign; the hand has a field of its own.")
        return errors + fields.range_errors(self, "rise", "twist")


class ProtShrecPose(ProtShrecPosing):
    """Poses segments and makes a map under any candidate of a *helical ab initio* run, without repeating the
    search. Use it to try a rival symmetry, or to pose a whole data set after a search on a part of it."""

    _label = "pose segments"

    def _defineParams(self, form: Any) -> None:
        form.addSection("Input")
        fields.add_run(form, "ProtShrecAbInitio", "Ab initio run", "A finished run of *helical ab initio*.")
        fields.add_candidate(form, "Which of that run's symmetries to use; 1 is the best.")
        text = "Any segments of the same specimen. Left empty, those of that run."
        fields.add_segments(form, text, allowsNull=True, important=False)
        fields.add_hand(form)
        form.addParallelSection(threads=4, mpi=1)

    def inputSegments(self) -> Any:
        own = self.inputParticles.get()
        return self.inputRun.get().inputSegments() if own is None else own

    def candidateFolder(self) -> Path | None:
        """Where the wizard finds the candidates."""
        return self.inputRun.get().resultFolder() if self.inputRun.get() else None

    def _command(self) -> list[Any]:
        return self.poseCommand(self._inputStar(), self.inputRun.get().resultFolder(), self.candidate.get())

    def _validate(self) -> list[str]:
        run = self.inputRun.get()
        errors = fields.earlier_run_errors(run)
        return (
            errors or fields.candidate_errors(self.candidate.get(), run and run.readResult())
        ) + fields.mpi_errors(self)
