"""The protocols that work on a map: masking and sharpening, and flipping the hand."""

from __future__ import annotations

from pathlib import Path
from typing import Any, ClassVar

from pwem.objects import FSC, SetOfParticles, Volume, VolumeMask
from pyworkflow.protocol import params

from shrec_scipion.convert import volumes
from shrec_scipion.core.errors import InputError
from shrec_scipion.io import results
from shrec_scipion.plugin import Plugin
from shrec_scipion.protocols import fields
from shrec_scipion.protocols.base import ProtShrec, options
from shrec_scipion.relion.programs import find_program


def add_map(form: Any, label: str, help: str) -> None:
    """The pointer `inputVolume`."""
    text = f"Its helical axis must lie along z, through the centre. {help}"
    form.addParam(
        "inputVolume", params.PointerParam, pointerClass="Volume", label=label, help=text, important=True
    )


def map_words(protocol: Any, wanted: tuple[str, ...], **replaced: tuple[Any, ...]) -> list[Any]:
    """The flags that describe `inputVolume`: its pixel, diameter and symmetry, and those that are `wanted`.

    A value in `replaced` that is set takes the place of the volume's own.
    """
    volume, extra = protocol.inputVolume.get(), Path(protocol._getExtraPath())
    given = {name: values for name, values in replaced.items() if None not in values}
    carried = {"diameter": (volumes.DIAMETER,), "symmetry": (volumes.RISE, volumes.TWIST, volumes.CN)}
    # The volume's verdict and search ranges belong to its own symmetry.
    if "symmetry" not in given:
        carried.update(verdict=(volumes.VERDICT,))
        if "rise" in wanted:
            carried.update(rise=volumes.RISE_RANGE, twist=volumes.TWIST_RANGE)
    values: dict[str, Any] = {
        name: tuple(map(volume.getAttributeValue, keys)) for name, keys in carried.items()
    }
    values.update(_switches(protocol, "symmetry" in given))
    if "map" in wanted:
        values["map"] = volumes.mrc_map(volume, extra / results.MAP)
    if "half-maps" in wanted and volume.hasHalfMaps():
        halves = zip(volume.getHalfMaps(asList=True), results.HALF_MAPS)
        values["half_maps"] = tuple(volumes.mrc_map(half, extra / name) for half, name in halves)
    return options(pixel=volume.getSamplingRate(), **{**values, **given})


def _switches(protocol: Any, has_own_symmetry: bool) -> dict[str, bool]:
    """Those that are on. A two-fold axis and a seam belong to the specimen, whatever twist is typed in."""
    switches = volumes.switches_of(protocol.inputVolume.get())
    switches["hand_measured"] &= not has_own_symmetry
    for name in filter(protocol.hasAttribute, ("dihedral", "seam")):
        chosen = fields.get_switch(protocol, name)
        switches[name] = switches[name] if chosen is None else chosen
    return {name: True for name, is_on in switches.items() if is_on}


def relion_errors(program: str) -> list[str]:
    """Why RELION cannot be run, if it cannot."""
    try:
        find_program(program, Plugin.getRelionHome())
    except InputError as error:
        return [f"{error} In Scipion it is set in scipion.conf."]
    return []


class ProtShrecPostprocess(ProtShrec):
    """Masks the central part of a helix, measures the FSC within the mask, sharpens the map and, unless it
    has a seam, imposes its symmetry, all with RELION."""

    _label = "mask and sharpen"
    _showsVerdict = False
    _possibleOutputs: ClassVar = {"outputVolume": Volume, "outputMask": VolumeMask, "outputFSC": FSC}

    def _defineParams(self, form: Any) -> None:
        form.addSection("Input")
        add_map(form, "Map with half maps", "Usually the output of *helical refine*.")
        fields.add_diameter(form, "Left empty, the one that the map carries.")
        form.addParam(
            "inputMask",
            params.PointerParam,
            pointerClass="VolumeMask",
            allowsNull=True,
            label="Mask (optional)",
            help="Left empty, a soft mask is made from the map.",
        )
        fields.add_number(
            form,
            "maskLength",
            "Length of the mask (% of the box)",
            "The ends of a segment are blurred by errors in its angles, so only the centre is judged. Left "
            "empty, about 30 %.",
            condition="inputMask is None",
        )
        form.addParam(
            "bfactor",
            params.FloatParam,
            allowsNull=True,
            label="B-factor (Å²)",
            help="Negative to sharpen. Left empty, it is fitted, if the map reaches well beyond 10 Å.",
        )
        form.addParallelSection(threads=2, mpi=0)

    def _command(self) -> list[Any]:
        mask = self.inputMask.get()
        masking = (
            {"length": self.maskLength.get()}
            if mask is None
            else {"mask": volumes.mrc_map(mask, Path(self._getExtraPath(results.MASK)))}
        )
        words = map_words(self, ("half-maps",), diameter=(self.diameter.get(),))
        return [
            "postprocess",
            *words,
            *options(bfactor=self.bfactor.get(), threads=self.numberOfThreads.get(), **masking),
        ]

    def _validate(self) -> list[str]:
        errors, volume = relion_errors("relion_postprocess"), self.inputVolume.get()
        if not 10 <= self.maskLength.get(10) <= 90:
            errors.append("RELION takes a mask of 10 to 90 % of the box.")
        if volume is None:
            return errors
        if not volume.hasHalfMaps():
            errors.append("The map has no half maps. Take the output of *helical refine*.")
        if not (self.diameter.get() or volume.getAttributeValue(volumes.DIAMETER)):
            errors.append("The map carries no diameter, so give it here.")
        return errors + fields.diameter_errors(self.diameter.get(), volume)

    def _methods(self) -> list[str]:
        return self._paragraph("[Scheres2012] [He2017]")

    def _citations(self) -> list[str]:
        return ["Scheres2012", "He2017"]


class ProtShrecFlip(ProtShrec):
    """Mirrors a helical map. Its half maps, the sign of its twist and the poses of its segments turn with
    it, so a refinement can go on from the result."""

    _label = "flip hand"
    _showsVerdict = False
    _possibleOutputs: ClassVar = {"outputVolume": Volume, "outputParticles": SetOfParticles}

    def _defineParams(self, form: Any) -> None:
        form.addSection("Input")
        add_map(form, "Map", "")
        text = "Optional: the segments whose poses belong to this map."
        fields.add_segments(form, text, "SetOfParticles", allowsNull=True, important=False)

    def _command(self) -> list[Any]:
        star = None if self.inputSegments() is None else self._inputStar()
        return ["flip", *map_words(self, ("map", "half-maps", "rise", "twist")), *options(particles=star)]

    def _methods(self) -> list[str]:
        return [f"The hand of {self.getObjectTag('inputVolume')} was inverted."]
