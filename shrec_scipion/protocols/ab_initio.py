"""Symmetry, poses and a map from one form."""

from __future__ import annotations

from pathlib import Path
from typing import Any, ClassVar

from pwem.objects import FSC, SetOfParticles, Volume, VolumeMask
from pyworkflow.protocol import params

from shrec_scipion.convert.columns import images_of
from shrec_scipion.core.errors import InputError
from shrec_scipion.core.search.registry import AUTO, METHOD_SUMMARIES
from shrec_scipion.core.types import Result
from shrec_scipion.io import results
from shrec_scipion.protocols import fields
from shrec_scipion.protocols.base import ProtShrec, options
from shrec_scipion.protocols.spectral import SETTINGS, add_spectral_fields, spectral_errors, spectral_words
from shrec_scipion.protocols.stream import OUTPUT, Stream
from shrec_scipion.stages.run.options import ALL_KINDS, CONTRASTS, METHODS, MIRRORED_VARIABLE, Options

SPECTRAL = "spectral"
IS_SPECTRAL = f"method == {METHODS.index(SPECTRAL)}"
SEARCHES = f"not {IS_SPECTRAL}"
KNOWN_SYMMETRY = ("knownRise", "knownTwist", "knownCn")


class ProtShrecPosing(ProtShrec):
    """A protocol that ends in poses and a map. The sharpened map and the mask come from polishing."""

    _possibleOutputs: ClassVar = {
        "outputParticles": SetOfParticles,
        "outputDropped": SetOfParticles,
        "outputVolume": Volume,
        "outputFSC": FSC,
        "outputSharpened": Volume,
        "outputMask": VolumeMask,
    }

    def kindFolders(self) -> list[Path]:
        """The result's folder and then, if all kinds of a mixture were solved, that of each other kind."""
        folders = [self.resultFolder()]
        while (following := folders[0] / f"{results.KIND}{len(folders) + 1}").is_dir():
            folders.append(following)
        return folders

    def _otherKinds(self) -> list[Result]:
        return [results.read_result(folder) for folder in self.kindFolders()[1:]]

    def _methods(self) -> list[str]:
        return self._paragraph()


class ProtShrecAbInitio(ProtShrecPosing):
    """Finds the rise, twist and rotational symmetry (Cn) of a filament with no guess, aligns its segments,
    and makes a map. Only the segments are needed; whatever else you fill in narrows the search.

    The verdict is *confident*, *ambiguous* (other symmetries may fit; try them with *pose segments*) or
    *none* (no helix was found, and there are no outputs). On a set that is still growing, the search is
    repeated until it is confident, and later segments are aligned as they arrive."""

    _label = "helical ab initio"
    _laterFields = (*KNOWN_SYMMETRY, "allKinds", "polish", "contrast", "phaseFlipped", "mirrored", "effort")

    def _defineParams(self, form: Any) -> None:
        form.addSection("Input")
        fields.add_picked_segments(form)
        methods = [f"*{name}*: {summary}." for name, summary in METHOD_SUMMARIES.items()]
        form.addParam(
            "method",
            params.EnumParam,
            choices=[AUTO, *METHOD_SUMMARIES],
            default=0,
            label="Method",
            help="\n".join(
                [f"*{AUTO}* suits nearly every sample, and picks between *lattice* and *fibril*.", *methods]
            ),
        )
        self._defineKnown(form.addGroup("What you know (all optional)"))
        form.addParam(
            "allKinds",
            params.BooleanParam,
            default=False,
            condition=SEARCHES,
            label="Solve all kinds of a mixture?",
            help="A kind is one structure in the sample, such as a polymorph or a tube of one width. Yes: "
            "each gets its own particles and map. The usual outputs are those of the commonest kind, and the "
            "names of the others end in Kind2, Kind3 and so on.",
        )
        fields.add_number(
            form,
            "kind",
            "Kind to solve in a mixture",
            "1 is the commonest. If the sample holds several kinds of filament, the summary lists them.",
            whole=True,
            default=1,
            condition=f"{SEARCHES} and not allKinds",
        )
        fields.add_switch(
            form,
            "polish",
            "Refine at full resolution (polish)?",
            f"{fields.POLISHING} *auto* polishes if the pixel is finer than 1.9 Å and the verdict is "
            "confident. The protocol *polish* does the same later.",
            condition=SEARCHES,
        )
        fields.add_number(
            form,
            "effort",
            "Search effort",
            "Raise this only if the verdict says that the search used up its budget of work. With 4 it may "
            "work four times as long.",
            default=1.0,
            condition=SEARCHES,
            expertLevel=fields.ADVANCED,
        )
        add_spectral_fields(form, tuple(SETTINGS), condition=IS_SPECTRAL)
        self._defineImages(form)
        form.addSection("Streaming")
        fields.add_number(
            form,
            "firstFilaments",
            "Filaments for a first try",
            "On a set that is still growing, the search starts with this many filaments. While it is not "
            "confident, it starts again whenever their number has doubled. The spectral method, and a "
            "run that solves all kinds, wait for the whole set.",
            whole=True,
            default=30,
        )
        form.addParallelSection(threads=4, mpi=1)

    def _defineKnown(self, group: Any) -> None:
        fields.add_diameter(group)
        fields.add_cn(group, "Left empty, it is searched; the spectral method takes it as 1.")
        limit = "Give limits only if you are sure. If the images contradict them, the verdict says so."
        text = f"The shift along the axis from one subunit to the next. {limit}"
        fields.add_range(group, "rise", "Rise (Å)", text, condition=SEARCHES)
        text = f"The turn about the axis from one subunit to the next, without its sign. {limit}"
        fields.add_range(group, "twist", "Twist (°)", text, condition=SEARCHES)
        line = group.addLine(
            "Or the whole symmetry",
            condition=SEARCHES,
            help="The map is made with this symmetry, and the summary says how it compares with the "
            "best that the search finds. Leave Cn and the ranges above empty. A positive twist is "
            "right-handed, and its sign sets the hand unless you choose one below.",
        )
        line.addParam("knownRise", params.FloatParam, allowsNull=True, label="rise (Å)")
        line.addParam("knownTwist", params.FloatParam, allowsNull=True, label="twist (°)")
        line.addParam("knownCn", params.IntParam, allowsNull=True, label="Cn")
        fields.add_hand(group, fields.MEASURES_HAND)

    def _defineImages(self, form: Any) -> None:
        form.addSection("Images")
        text = "How protein looks in the segments. *auto* finds it from the images."
        fields.add_choice(form, "contrast", "Contrast of the protein", CONTRASTS, text)
        fields.add_switch(
            form,
            "phaseFlipped",
            "Phase-flipped already?",
            "Extraction may flip the phases without recording it. *auto* goes by what the set records, "
            "unless the images contradict it.",
        )
        auto = f"follows the facility's setting, {MIRRORED_VARIABLE} in scipion.conf, and is No without one."
        fields.add_mirrored(form, auto, condition=SEARCHES)

    def searchOptions(self) -> Options:
        """The form, without the fields that it hides. Raises `InputError` for what the command refuses."""
        choices: dict[str, Any] = {name: self.getEnumText(name) for name in ("method", "hand", "contrast")}
        choices.update(
            cn=self.cn.get(),
            diameter_angstrom=self.diameter.get(),
            phase_flipped=fields.get_switch(self, "phaseFlipped"),
        )
        if not self.isSpectral():
            several = {
                "rise_angstrom": fields.get_range(self, "rise"),
                "twist_deg": fields.get_range(self, "twist"),
                "symmetry": tuple(map(self.getAttributeValue, KNOWN_SYMMETRY)),
            }
            choices.update({name: values for name, values in several.items() if None not in values})
            choices.update({name: fields.get_switch(self, name) for name in ("polish", "mirrored")})
            choices["kind"] = ALL_KINDS if self.allKinds.get() else self.kind.get()
            choices["effort"] = self.effort.get(1.0)
        return Options(**choices)

    def searchCommand(self, polish: bool | None = None) -> list[Any]:
        """Searches the symmetry of the input. `polish` overrules the form."""
        asked = self.searchOptions()
        flags = options(
            method=asked.method,
            hand=asked.hand,
            cn=asked.cn,
            diameter=asked.diameter_angstrom,
            rise=asked.rise_angstrom,
            twist=asked.twist_deg,
            symmetry=asked.symmetry,
            kind=asked.kind,
            effort=asked.effort,
            contrast=asked.contrast,
            phase_flipped=asked.phase_flipped,
            mirrored=asked.mirrored,
            polish=asked.polish if polish is None else polish,
            threads=self.numberOfThreads.get(),
        )
        spectral = spectral_words(self, tuple(SETTINGS)) if self.isSpectral() else []
        return ["run", self._inputStar(), *flags, *spectral]

    def poseCommand(self, search: Path, polish: bool | None) -> list[Any]:
        """Poses the input against an earlier try, and in its hand, so that all poses fit one map."""
        candidate = results.read_result(search).chosen + 1
        flags = options(candidate=candidate, polish=polish, threads=self.numberOfThreads.get())
        return ["pose", self._inputStar(), "--from", search, *flags]

    def isSpectral(self) -> bool:
        """That method leaves no model against which more segments could be posed."""
        return self.getEnumText("method") == SPECTRAL

    def canStartEarly(self) -> bool:
        """Whether a search on a part of the segments leaves the one model that will pose the rest."""
        return not self.isSpectral() and not self.allKinds.get()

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
        search = Stream(self).confident_try()
        command = self.poseCommand(search, self.searchOptions().polish) if search else self.searchCommand()
        self._runShrec(command, super().resultFolder())

    def createOutputStep(self, form: Any) -> None:
        stream, (first, *others) = Stream(self), self.kindFolders()
        if stream.confident_try():
            posed = stream.close(first)
        else:
            posed = set()
            self._defineParticles(OUTPUT, first / results.PARTICLES)
        self._defineMap(first)
        for number, folder in enumerate(others, 2):
            name = f"{OUTPUT}Kind{number}"
            self._defineParticles(name, folder / results.PARTICLES)
            self._defineMap(folder, f"Kind{number}")
            posed |= getattr(self, name).getIdSet() if self.hasAttribute(name) else set()
        self._defineParticles("outputDropped", first / results.DROPPED, without=posed)

    def _validate(self) -> list[str]:
        errors, source = fields.mpi_errors(self), self.inputSegments()
        if source is not None:
            errors += fields.diameter_errors(self.diameter.get(), images_of(source))
        errors += spectral_errors(self, tuple(SETTINGS)) if self.isSpectral() else self._searchErrors()
        # Scipion has named the fields that are wrong by themselves, and the command would name them again.
        if errors or not self._areFieldsValid():
            return errors
        try:
            self.searchOptions()
        except InputError as error:
            return [str(error)]
        return []

    def _areFieldsValid(self) -> bool:
        return not any(
            self.getParam(name).validate(self.getAttributeValue(name))
            for name in ("cn", "diameter", "kind", "effort")
            if self.evalParamCondition(name)
        )

    def _searchErrors(self) -> list[str]:
        errors = fields.range_errors(self, "rise", "twist")
        ends = (*fields.get_range(self, "rise"), *fields.get_range(self, "twist"))
        if any(end is not None and end < 0 for end in ends):
            errors.append("Give the rise and the twist without a sign; the hand has a field of its own.")
        if len({self.getAttributeValue(name) is None for name in KNOWN_SYMMETRY}) > 1:
            errors.append("Give the whole symmetry's rise, twist and Cn together, or none of them.")
        return errors
