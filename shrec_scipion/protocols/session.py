"""From coordinates to maps at full resolution, with a result that is kept up to date while they arrive.

Each update is a whole `shrec run` on all that has come so far, so a kind that shows late is not missed. Since
the data grow by a fixed factor between updates, they all cost a few times what the last run does.
"""

from __future__ import annotations

import shutil
import time
from pathlib import Path
from typing import Any

from pyworkflow.exceptions import PyworkflowException

from shrec_scipion.convert.from_star import describe_particles, has_rows
from shrec_scipion.convert.micrographs import append_segments, write_exposures
from shrec_scipion.io import results
from shrec_scipion.io.limits import option_fault
from shrec_scipion.protocols import fields
from shrec_scipion.protocols.ab_initio import ProtShrecPosing
from shrec_scipion.protocols.base import options
from shrec_scipion.protocols.picked import PickedSets, ProtShrecFromPicks, close_all
from shrec_scipion.protocols.stream import OUTPUT, POLL_SECONDS, forget_if_changed
from shrec_scipion.protocols.trace import ProtShrecTrace
from shrec_scipion.stages.run.options import ALL_KINDS, MIRRORED_VARIABLE

# Fields whose change leaves the work that has been done as good as it was.
HARMLESS_FIELDS = ("keepGoing", "firstMicrographs", "growth", "target")
# An input folder is whole once it has this file. Writing it again would make a stopped run start afresh.
WRITTEN = "written"


class ProtShrecSession(ProtShrecFromPicks, ProtShrecPosing):
    """Goes from traced or picked micrographs to the symmetry and a sharpened map of every kind of filament.
    It searches on binned segments, then cuts them again at full size and refines the maps. Go on with
    *prepare deposition*.

    While the input grows, the summary and the viewer show the verdict, the kinds, the resolution and how
    much more data the wanted resolution needs. The outputs are made once the input is closed."""

    _label = "maps from micrographs"

    def _defineParams(self, form: Any) -> None:
        self._definePicked(form)
        text = "Optional. The summary then estimates how much data this needs. It does not change the maps."
        fields.add_number(form, "target", "Wanted resolution (Å)", text)
        group = form.addGroup("What you know (all optional)")
        fields.add_diameter(group)
        fields.add_hand(group, fields.MEASURES_HAND)
        auto = f"follows the facility's setting, {MIRRORED_VARIABLE} in scipion.conf, and is No without one."
        fields.add_mirrored(group, auto)
        form.addSection("Streaming")
        text = "While the input grows, the first search waits for this many with filaments."
        fields.add_number(form, "firstMicrographs", "Micrographs to start with", text, whole=True, default=3)
        text = "The result is made again whenever the data have grown by this much. Less costs more time."
        fields.add_number(form, "growth", "Update after more data (%)", text, default=50.0)
        form.addParallelSection(threads=4, mpi=1)

    def resultFolder(self) -> Path:
        """Until the last run has ended, that of the latest update."""
        final = super().resultFolder()
        return final if (final / results.RESULT).exists() else self._latestUpdate() or final

    def cutMicrographs(self) -> list[Any]:
        sets = self._currentInputs()
        micrographs = [one.clone() for one in sets[-1]]
        close_all(sets)
        return micrographs

    def _insertAllSteps(self) -> None:
        for step in (self.followStep, self.runCommandStep, self.createOutputStep):
            self._insertFunctionStep(step, self._formValues(*HARMLESS_FIELDS), needsGPU=False)

    def followStep(self, form: Any) -> None:
        """Update the result as the input grows, and return once it is closed."""
        forget_if_changed(self._workFolder(), form)
        latest, seen = self._latestUpdate(), None
        tried = int(latest.parent.name) if latest else 0
        sets = self._currentInputs()
        while any(one.isStreamOpen() for one in sets):
            sizes, wanted = [one.getSize() for one in sets], tried * (1 + self.growth.get() / 100)
            if sizes != seen and sizes[0] > wanted:
                seen, now = sizes, self._readPicked(sets)
                if len(now.exposures) >= self.firstMicrographs.get() and _picks(now) > wanted:
                    tried = _picks(now)
                    self._update(now)
            close_all(sets)
            time.sleep(POLL_SECONDS)
            sets = self._currentInputs()
        close_all(sets)

    def runCommandStep(self, form: Any) -> None:
        now = self._readAll()
        if now is None or not now.exposures:
            self._say(self.summaryVar.get("") or "No filament was picked, so there is nothing to solve.")
            return
        self._solve(now, super().resultFolder(), self.keepGoing.get())
        self._removeAllBut(self._folderOf(now))

    def createOutputStep(self, form: Any) -> None:
        if self.readResult() is None or (now := self._readAll()) is None:
            return
        for number, folder in enumerate(self.kindFolders(), 1):
            suffix, star = f"Kind{number}" * (number > 1), folder / results.PARTICLES
            self._defineMap(folder, suffix)
            if star.exists() and has_rows(star):
                particles = self._createSetOfParticles(suffix)
                append_segments(star, [one.micrograph for one in now.exposures], particles)
                describe_particles(particles, results.read_result(folder))
                self._defineOutput(OUTPUT + suffix, particles)

    def _readAll(self) -> PickedSets | None:
        sets = self._currentInputs()
        self._say("")
        now = self._readPicked(sets) if sets[0].getSize() else None
        close_all(sets)
        return now

    def _update(self, now: PickedSets) -> None:
        """One that fails must not end the session: more data may mend it."""
        folder, latest = self._folderOf(now), self._latestUpdate()
        self._removeAllBut(folder, latest and latest.parent)
        try:
            self._solve(now, folder / "result", keep_going=True)
        except PyworkflowException as error:
            self._say(f"The update on {len(now.exposures):,} micrographs failed. {error}")
        else:
            self._say("")
            self._removeAllBut(folder)
            shutil.rmtree(folder / "result" / results.SEGMENTS, ignore_errors=True)

    def _solve(self, now: PickedSets, out: Path, keep_going: bool) -> None:
        folder = self._folderOf(now) / "input"
        if not (folder / WRITTEN).exists():
            write_exposures(now.exposures, now.micrographs, now.coordinates, folder)
            (folder / WRITTEN).touch()
        flags = options(
            picks=folder / "picks.star",
            pick_scale=now.scale,
            kind=ALL_KINDS,
            diameter=self.diameter.get(),
            hand=self.getEnumText("hand"),
            mirrored=fields.get_switch(self, "mirrored"),
            target=self.target.get(),
            threads=self.numberOfThreads.get(),
        )
        flags += ["--keep-going"] * keep_going + ["--no-invert"] * (not self.invert.get())
        self._runShrec(["run", folder / "micrographs.star", *flags], out)

    def _workFolder(self) -> Path:
        return Path(self._getExtraPath("session"))

    def _folderOf(self, now: PickedSets) -> Path:
        return self._workFolder() / f"{_picks(now):010d}"

    def _latestUpdate(self) -> Path | None:
        found = self._workFolder().glob(f"*/result/{results.RESULT}")
        return max((path.parent for path in found), default=None)

    def _removeAllBut(self, *kept: Path | None) -> None:
        for folder in self._workFolder().glob("[0-9]*"):
            if folder not in kept:
                shutil.rmtree(folder)

    def _say(self, text: str) -> None:
        self.summaryVar.set(text)
        self._store(self.summaryVar)

    def _validate(self) -> list[str]:
        errors = fields.mpi_errors(self)
        for name, quantity in (("diameter", "diameter"), ("target", "resolution")):
            if (value := self.getAttributeValue(name) or 0) > 0 and (fault := option_fault(quantity, value)):
                errors.append(f"The {quantity} {fault}.")
        return errors

    def _summary(self) -> list[str]:
        from shrec_scipion.report.forecast import outlook

        picker, result = self.inputCoordinates.getObjValue(), self.readResult()
        lines = [f"Collected: {picker._summary()[0]}"] if isinstance(picker, ProtShrecTrace) else []
        lines += self.summaryVar.get("").splitlines()
        if result is None:
            return lines if self.isFinished() else [*lines, *super()._summary()]
        if self.resultFolder() != super().resultFolder():
            lines.append(f"*So far*, from {result.measurements.get('micrographs', 0):,} micrographs:")
        return [*lines, *super()._summary(), *filter(None, [outlook(result)])]


def _picks(now: PickedSets) -> int:
    """Their number grows as the length of filament does."""
    return sum(len(one.picks) for one in now.exposures)
