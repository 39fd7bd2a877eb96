"""Helical extraction, which neither Scipion nor scipion-em-relion offers."""

from __future__ import annotations

import time
from pathlib import Path
from typing import Any, ClassVar

from pwem.objects import SetOfParticles
from pyworkflow.exceptions import PyworkflowException

from shrec_scipion.convert.micrographs import Exposure, append_segments, write_exposures
from shrec_scipion.core.types import Result
from shrec_scipion.io import results
from shrec_scipion.protocols import fields
from shrec_scipion.protocols.base import options
from shrec_scipion.protocols.picked import PickedSets, ProtShrecFromPicks, close_all
from shrec_scipion.protocols.stream import OUTPUT, POLL_SECONDS, forget_if_changed, open_set

# The flags that fix the sizes, and the measurements in which the first batch has left them.
SIZES = {
    "diameter": "diameter_angstrom",
    "box": "wanted_box_angstrom",
    "pixel": "wanted_pixel_angstrom",
    "spacing": "spacing_angstrom",
}
NOTES_SHOWN = 6


class ProtShrecExtract(ProtShrecFromPicks):
    """Cuts overlapping segments along picked filaments, with the tube IDs, track lengths and priors that
    helical processing needs. The box, the pixel and the spacing are chosen from the filament's diameter,
    which is measured. Go on with *helical ab initio*.

    On coordinates that are still growing, the sizes are chosen from the first micrographs, and later ones
    are added as they arrive."""

    _label = "extract helical segments"
    _possibleOutputs: ClassVar = {OUTPUT: SetOfParticles}

    def _defineParams(self, form: Any) -> None:
        self._definePicked(form)
        group = form.addGroup("Sizes (all optional)")
        fields.add_diameter(group)
        fields.add_number(
            group, "box", "Box (Å)", "Left empty, 1.5 diameters and room for the CTF's fringes."
        )
        text = "Left empty, 2 Å, which shows the rise of an amyloid, or coarser for a wide tube."
        fields.add_number(group, "pixel", "Pixel size (Å)", text)
        fields.add_number(
            group, "spacing", "Distance between segments (Å)", "Left empty, a tenth of the box."
        )
        form.addSection("Streaming")
        text = "While the input grows, the extraction waits for this many, and chooses the sizes from them."
        fields.add_number(form, "firstMicrographs", "Micrographs to start with", text, whole=True, default=3)
        form.addParallelSection(threads=4, mpi=1)

    def batchResults(self) -> list[Result]:
        """Those of the batches that gave segments, in order."""
        stars = sorted(self._batchesFolder().glob(f"*/result/{results.PARTICLES}"))
        return [results.read_result(star.parent) for star in stars if star.with_name(results.RESULT).exists()]

    def _insertAllSteps(self) -> None:
        self._insertFunctionStep(
            self.extractStep, self._formValues("keepGoing", "firstMicrographs"), needsGPU=False
        )

    def extractStep(self, form: Any) -> None:
        forget_if_changed(self._batchesFolder(), form)
        particles = self._openOutput()
        done = set() if particles.isEmpty() else set(particles.getUniqueValues("_micId"))
        particles.close()
        seen = None
        while True:
            sets = self._currentInputs()
            state = [(one.getSize(), one.isStreamOpen()) for one in sets]
            is_open = any(one.isStreamOpen() for one in sets)
            if state != seen and sets[0].getSize():
                self._extractNew(sets, done, is_open)
            close_all(sets)
            if not is_open:
                break
            seen = state
            time.sleep(POLL_SECONDS)
        particles = self._openOutput()
        if particles.isEmpty():
            cause = self.summaryVar.get("No coordinate is on a usable micrograph.")
            raise PyworkflowException(f"There are no segments. {cause}")
        self._updateOutputSet(OUTPUT, particles, SetOfParticles.STREAM_CLOSED)

    def _extractNew(self, sets: list[Any], done: set[int], is_open: bool) -> None:
        """`done` has the ids of the micrographs that have been dealt with, and gains the new ones."""
        now = self._readPicked(sets)
        new = [one for one in now.exposures if one.micrograph.getObjId() not in done]
        if new and (done or not is_open or len(new) >= self.firstMicrographs.get()):
            self._extract(new, now)
            done.update(one.micrograph.getObjId() for one in new)

    def _extract(self, exposures: list[Exposure], now: PickedSets) -> None:
        particles = self._openOutput()
        # What a stopped run had cut and not yet added is cut again, into the same folder.
        folder = self._batchesFolder() / f"from_{particles.getSize():09d}"
        first = next(iter(self.batchResults()), None) if particles.getSize() else None
        particles.close()
        sizes = {
            name: dict(first.measurements)[key] if first else self.getAttributeValue(name)
            for name, key in SIZES.items()
        }
        star, picks = write_exposures(exposures, now.micrographs, now.coordinates, folder / "input")
        words = [
            "extract",
            star,
            *options(picks=picks, pick_scale=now.scale, threads=self.numberOfThreads.get(), **sizes),
        ]
        # One bad micrograph may be all of a later batch, and must not end the session.
        words += ["--keep-going"] * bool(first or self.keepGoing.get()) + ["--no-invert"] * (
            not self.invert.get()
        )
        self._runShrec(words, folder / "result")
        for converted in (folder / "input").glob("*.mrc"):
            converted.unlink()
        if not (folder / "result" / results.PARTICLES).exists():
            return
        particles, is_new = self._openOutput(), not self.hasAttribute(OUTPUT)
        micrographs = [one.micrograph for one in exposures]
        append_segments(folder / "result" / results.PARTICLES, micrographs, particles)
        self._updateOutputSet(OUTPUT, particles, SetOfParticles.STREAM_OPEN)
        if is_new:
            self._defineSourceRelation(self.inputCoordinates, particles)
            self._defineSourceRelation(self.inputCTF, particles)

    def _batchesFolder(self) -> Path:
        return Path(self._getExtraPath("batches"))

    def _openOutput(self) -> SetOfParticles:
        return open_set(SetOfParticles, self._batchesFolder() / "particles.sqlite")

    def _validate(self) -> list[str]:
        errors = fields.mpi_errors(self)
        if self.box.get() and self.box.get() < self.diameter.get(0):
            errors.append("The diameter is wider than the box.")
        return errors

    def _summary(self) -> list[str]:
        from shrec_scipion.protocols.summaries import contradiction_lines
        from shrec_scipion.report.words import plain_notes

        batches = self.batchResults()
        if not batches:
            return ["Nothing is extracted yet."]
        total = {
            name: sum(one.measurements[name] for one in batches)
            for name in ("segments", "filaments", "micrographs")
        }
        notes = list(dict.fromkeys(note for one in batches for note in plain_notes(one)))
        return [
            *dict.fromkeys(line for one in batches for line in contradiction_lines(one)),
            "*{segments:,} segments* from {filaments:,} filaments on {micrographs:,} micrographs.".format(
                **total
            ),
            "Box {box_px} pixels of {pixel_angstrom:.4g} Å, every {spacing_angstrom:g} Å, for a diameter of "
            "{diameter_angstrom:.0f} Å.".format(**batches[0].measurements),
            *self.summaryVar.get("").splitlines(),
            *notes[:NOTES_SHOWN],
            *[f"The log has {len(notes) - NOTES_SHOWN} more notes."] * (len(notes) > NOTES_SHOWN),
        ]

    def _methods(self) -> list[str]:
        text = (
            "Segments of {box_px} pixels at {pixel_angstrom:.4g} Å were extracted every "
            "{spacing_angstrom:g} Å along the picked filaments."
        )
        return [text.format(**one.measurements) for one in self.batchResults()[:1]]
