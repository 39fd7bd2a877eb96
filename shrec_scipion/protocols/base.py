"""What the protocols share: three steps, running the `shrec` command, outputs and the summary."""

from __future__ import annotations

import re
import shlex
import shutil
import subprocess
import sys
from pathlib import Path
from typing import Any, Container

import numpy as np
from pwem.protocols import EMProtocol
from pyworkflow.constants import BETA
from pyworkflow.exceptions import PyworkflowException

from shrec_scipion.convert.columns import Columns, images_of, read_columns
from shrec_scipion.convert.from_star import append_answer, describe_particles, has_rows
from shrec_scipion.convert.micrographs import append_segments
from shrec_scipion.convert.to_star import write_input
from shrec_scipion.convert.volumes import read_fsc, read_mask, read_volume, set_symmetry
from shrec_scipion.core.types import Result
from shrec_scipion.io import results
from shrec_scipion.io.labels import CONTRAST
from shrec_scipion.io.star import Table
from shrec_scipion.protocols.wording import in_form_words
from shrec_scipion.relion.recorded import DARK, recorded_contrast
from shrec_scipion.runtime import progress

# Fields that change how a run goes and not what it finds.
RUNNING_FIELDS = ("runName", "runMode", "hostName", "numberOfThreads", "numberOfMpi", "useGpu", "gpuList")
# So much of a log's end is searched for the latest progress.
LOG_TAIL_BYTES = 1 << 14


class ProtShrecBase(EMProtocol):
    """Every protocol of ours. What it tells the user names fields and protocols, not flags and commands."""

    _devStatus = BETA

    def summary(self) -> list[str]:
        comment = self.getObjComment()
        return [line if line == comment else in_form_words(line) for line in super().summary()]

    def validate(self) -> list[str]:
        return list(map(in_form_words, super().validate()))

    def setFailed(self, msg: str) -> None:
        super().setFailed(in_form_words(str(msg)))

    def legacyCheck(self) -> None:
        """Scipion calls this before it opens the form.

        It fills a new form from the outputs of the selected run, but never with that run itself.
        """
        pointer, settings = getattr(self, "inputRun", None), self.getProject().getSettings()
        if (
            pointer is None
            or pointer.hasValue()
            or not self.isNew()
            or not (settings and settings.runSelection)
        ):
            return
        selected = self.getProject().getProtocol(settings.runSelection[0], fromRuns=True)
        if selected and selected.getClassName() in self.getParam("inputRun").pointerClass.get().split(", "):
            pointer.set(selected)


class ProtShrecCommand(ProtShrecBase):
    """A protocol that can run the `shrec` command."""

    # Fields that the form did not have in 0.2.1.
    _laterFields: tuple[str, ...] = ()

    def _formValues(self, *ignored: str) -> dict[str, Any]:
        """The argument for a step: Scipion repeats a finished one only if its arguments differ.

        A later field counts only once it is changed, so that a run of an earlier release goes on.
        """
        unchanged = filter(self._isAtDefault, self._laterFields)
        left_out = {*RUNNING_FIELDS, *ignored, *unchanged}
        return {
            name: (value.hasValue() and value.getUniqueId()) if value.isPointer() else value.get()
            for name, value in self.iterDefinitionAttributes()
            if name not in left_out
        }

    def _isAtDefault(self, name: str) -> bool:
        field = self.getParam(name)
        return self.getAttributeValue(name) == field.paramClass(field.default.get()).get()

    def _shrecRanks(self) -> int:
        return self.numberOfMpi.get()

    def _runShrec(self, command: list[Any], out: Path) -> None:
        words = ["-m", "shrec_scipion", command[0], "-o", out, "--overwrite", *command[1:]]
        # A step that goes through a queue reports no failure, so only a new result tells of success.
        _remove_result(out)
        logs = {path: path.stat().st_size for path in self._logFiles()}
        failure = "it left no result"
        try:
            # Scipion's own quoting of a list would let the shell expand $ and ` in a path.
            arguments = shlex.join(map(str, words))
            self.runJob(shlex.quote(sys.executable), arguments, numberOfMpi=self._shrecRanks())
        except subprocess.CalledProcessError as error:
            failure = f"exit status {error.returncode}"
        if not (out / results.RESULT).exists():
            message = self._lastMessage(logs) or f"The program failed ({failure}). See the run's logs."
            raise PyworkflowException(message)

    def summary(self) -> list[str]:
        doing = self._progress() if self.isRunning() else None
        return [f"*Now:* {doing}"] * bool(doing) + super().summary()

    def _progress(self) -> str | None:
        """What the command last said. Under a queue, each command has a log of its own."""
        for path in sorted(self._logFiles(), key=lambda path: -path.stat().st_mtime_ns):
            with open(path, "rb") as file:
                file.seek(max(path.stat().st_size - LOG_TAIL_BYTES, 0))
                text = file.read().decode(errors="replace")
            if progress.PREFIX in text:
                return progress.latest_in(text)
        return None

    def _logFiles(self) -> list[Path]:
        return [path for path in Path(self._getLogsPath()).glob("*") if ".sqlite" not in path.name]

    def _lastMessage(self, sizes_before: dict[Path, int]) -> str | None:
        """The command's one line of complaint, from whichever log has gained it."""
        for path in self._logFiles():
            text = path.read_bytes()[sizes_before.get(path, 0) :].decode(errors="replace")
            for message in re.findall(r"^shrec(?: [a-z-]+)?: (.+)", text, re.MULTILINE):
                return message
        return None


class ProtShrec(ProtShrecCommand):
    """One command with one result. A subclass gives its form and `_command`."""

    _showsVerdict = True

    def resultFolder(self) -> Path:
        """The output folder of the command, from the project's folder."""
        return Path(self._getExtraPath("result"))

    def readResult(self) -> Result | None:
        """None until the command has ended well."""
        folder = self.resultFolder()
        return results.read_result(folder) if (folder / results.RESULT).exists() else None

    def inputSegments(self) -> Any:
        """The particles or classes that the outputs are taken from, if any."""
        pointer = getattr(self, "inputParticles", None)
        return None if pointer is None else pointer.get()

    def cutMicrographs(self) -> list[Any]:
        """If there are no `inputSegments`: the micrographs from which this or an earlier run cut its own."""
        pointer = getattr(self, "inputRun", None)
        return [] if pointer is None else pointer.get().cutMicrographs()

    def getProtocolsToUpdate(self) -> list[int]:
        """Scipion's scheduler refreshes only direct inputs, and an earlier run's segments lie beyond."""
        pointer = getattr(self, "inputRun", None)
        earlier = None if pointer is None else pointer.get()
        further = earlier.getProtocolsToUpdate() if isinstance(earlier, ProtShrec) else []
        return [*super().getProtocolsToUpdate(), *further]

    def _command(self) -> list[Any]:
        """The words after `shrec`, without the output folder."""
        raise NotImplementedError

    def _insertAllSteps(self) -> None:
        for step in (self.convertInputStep, self.runCommandStep, self.createOutputStep):
            self._insertFunctionStep(step, self._formValues(), needsGPU=False)

    def convertInputStep(self, form: Any) -> None:
        source = self.inputSegments()
        if source is not None:
            write_input(
                with_contrast(read_columns(source), self.inputParticles), images_of(source), self._inputStar()
            )

    def runCommandStep(self, form: Any) -> None:
        self._runShrec(self._command(), self.resultFolder())

    def createOutputStep(self, form: Any) -> None:
        folder = self.resultFolder()
        self._defineMap(folder)
        self._defineParticles("outputParticles", folder / results.PARTICLES)
        self._defineParticles("outputDropped", folder / results.DROPPED)

    def _inputStar(self) -> Path:
        return Path(self._getExtraPath("input.star"))

    def _defineOutput(self, name: str, output: Any) -> None:
        self._defineOutputs(**{name: output})
        for _, pointer in self.iterInputAttributes():
            self._defineSourceRelation(pointer, output)

    def _defineMap(self, folder: Path, suffix: str = "") -> None:
        """The maps, which carry the symmetry, the mask and the FSC, as far as the folder has them."""
        result = results.read_result(folder)
        for name, file in (("outputVolume", results.MAP), ("outputSharpened", results.SHARPENED)):
            if (folder / file).exists():
                self._defineOutput(name + suffix, set_symmetry(read_volume(folder / file), result))
        if (folder / results.MASK).exists():
            self._defineOutput("outputMask" + suffix, read_mask(folder / results.MASK))
        fsc = read_fsc(folder, f"{self.getRunName()} {suffix}".strip())
        if fsc is not None:
            self._defineOutput("outputFSC" + suffix, fsc)

    def _defineParticles(
        self, name: str, star: Path, without: Container[int] = (), has_classes: bool = False
    ) -> None:
        """The input particles that a STAR file of a result lists, but for the ids in `without`.

        Segments that a run has cut itself are in no input set, and are made from the file alone.
        """
        source = self.inputSegments()
        micrographs = self.cutMicrographs() if source is None else []
        if (source is None and not micrographs) or not star.exists() or not has_rows(star):
            return
        result = results.read_result(star.parent)
        particles = self._createSetOfParticles("" if name == "outputParticles" else f"_{name}")
        if source is None:
            append_segments(star, micrographs, particles, Path(result.options.input or star))
            describe_particles(particles, result)
        else:
            particles.copyInfo(images_of(source))
            describe_particles(particles, result)
            append_answer(star, read_columns(source).without(without), particles, has_classes)
        if not particles.isEmpty():
            self._defineOutput(name, particles)

    def _otherKinds(self) -> list[Result]:
        """The results of kinds 2, 3 and so on, if the run solved all kinds of a mixture."""
        return []

    def _paragraph(self, citations: str = "") -> list[str]:
        """The report's paragraph for a paper's methods, once for each kind that was solved."""
        from shrec_scipion.report import paper

        result = self.readResult()
        solved = [result, *self._otherKinds()] if result else []
        return [
            f"*Kind {number}.* " * (len(solved) > 1) + f"{paper.methods(one)} {citations}".strip()
            for number, one in enumerate(solved, 1)
        ]

    def _summary(self) -> list[str]:
        from shrec_scipion.protocols.summaries import summarise

        result = self.readResult()
        return summarise(result, self._showsVerdict, self._otherKinds()) if result else ["No result yet."]


def _remove_result(folder: Path) -> None:
    """All of it, since outputs are made from whatever lies here. The hidden checkpoints stay."""
    (folder / results.RESULT).unlink(missing_ok=True)
    for path in folder.glob("[!.]*"):
        if path.is_dir() and not path.is_symlink():
            shutil.rmtree(path)
        else:
            path.unlink()


def with_contrast(columns: Columns, pointer: Any) -> Columns:
    """Particles from 0.2.1 do not say that they are dark, but the result of the run that gave them does."""
    run = pointer.getObjValue()
    result = run.readResult() if isinstance(run, ProtShrec) and not columns.has("_" + CONTRAST) else None
    if result and recorded_contrast(result) == DARK:
        columns.store(Table({CONTRAST: [DARK] * len(columns)}), [CONTRAST])
    return columns


def options(**values: Any) -> list[Any]:
    """`--name value` for each value that is set. A tuple is several values, and all must be set.

    True is `--name`, and False is `--no-name`.
    """
    words = []
    for name, value in values.items():
        flag, parts = name.replace("_", "-"), value if isinstance(value, tuple) else (value,)
        if isinstance(value, bool):
            words.append(f"--{flag}" if value else f"--no-{flag}")
        elif None not in parts:
            words += [f"--{flag}", *map(_word, parts)]
    return words


def _word(value: Any) -> Any:
    # argparse would take a number such as -1e-05 for a flag.
    return np.format_float_positional(value, trim="0") if isinstance(value, float) else value
