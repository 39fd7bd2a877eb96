"""Fields that several forms have, and their checks."""

from __future__ import annotations

from importlib.util import find_spec
from typing import Any, Sequence

from pyworkflow.protocol import params

from shrec_scipion.core.errors import InputError
from shrec_scipion.core.search.registry import AUTO
from shrec_scipion.plugin import Plugin
from shrec_scipion.relion.programs import Resources, check_launcher
from shrec_scipion.stages.run.options import HANDS

SEGMENTS = "SetOfParticles, SetOfClasses2D"
POLISHING = (
    "Polishing refines the alignment at the images' own pixel size, and sharpens the map. It is not RELION's "
    "Bayesian polishing, and needs no movies."
)
MEASURES_HAND = (
    "tells them apart by the map's α-helices, or by the difference in defocus between the filament's near "
    "and far side, and takes right if neither decides. This has been tried on simulated images only."
)
ADVANCED = params.LEVEL_ADVANCED
SWITCH = {AUTO: None, "yes": True, "no": False}


def _positive(value: float | None) -> list[str]:
    return [] if value is None or 0 < value < float("inf") else ["should be above 0."]


def add_number(form: Any, name: str, label: str, help: str, whole: bool = False, **more: Any) -> None:
    """A number above 0. Without a `default` it may be left empty."""
    kind = params.IntParam if whole else params.FloatParam
    more.setdefault("allowsNull", "default" not in more)
    form.addParam(name, kind, label=label, help=help, validators=[_positive], **more)


def add_segments(form: Any, help: str, classes: str = SEGMENTS, **more: Any) -> None:
    """The pointer `inputParticles`."""
    more.setdefault("important", True)
    form.addParam(
        "inputParticles", params.PointerParam, pointerClass=classes, label="Segments", help=help, **more
    )


def add_picked_segments(form: Any) -> None:
    """`inputParticles`, for the protocols that need no poses."""
    add_segments(
        form,
        "Helical segments, or 2D classes, of which the enabled ones are used. No alignment is needed. Keep "
        "whole filaments if you can: they tell more than the segments of one class do. Where tube IDs are "
        "missing, filaments are rebuilt from the coordinates.",
    )


def add_diameter(form: Any, otherwise: str = "Left empty, it is measured.", **more: Any) -> None:
    """`diameter`, in Å."""
    add_number(form, "diameter", "Diameter (Å)", f"The outer diameter of the filament. {otherwise}", **more)


def add_cn(form: Any, otherwise: str, **more: Any) -> None:
    """`cn`."""
    text = f"The n of Cn, the rotational symmetry about the helical axis: 1 for none. {otherwise}"
    add_number(form, "cn", "Rotational symmetry (Cn)", text, whole=True, **more)


def add_choice(form: Any, name: str, label: str, choices: Sequence[str], help: str, **more: Any) -> None:
    """A row of buttons, with *auto* as the default. Saved runs hold the choice's place, so none may move."""
    form.addParam(
        name,
        params.EnumParam,
        choices=list(choices),
        default=choices.index(AUTO),
        display=params.EnumParam.DISPLAY_HLIST,
        label=label,
        help=help,
        **more,
    )


def add_switch(form: Any, name: str, label: str, help: str, **more: Any) -> None:
    """Yes or no, for a flag that the command settles by itself if it is told neither."""
    add_choice(form, name, label, list(SWITCH), help, **more)


def get_switch(protocol: Any, name: str) -> bool | None:
    """The value of `add_switch`: None for *auto*."""
    return SWITCH[protocol.getEnumText(name)]


def add_hand(form: Any, auto: str) -> None:
    """`hand`. `auto` says what that choice does."""
    text = (
        f"A helix and its mirror image give the same projections. *auto* {auto} The summary says whether the "
        "hand was measured. Choose *right* or *left* if you know it from other evidence."
    )
    add_choice(form, "hand", "Hand", HANDS, text)


def add_mirrored(form: Any, auto: str, **more: Any) -> None:
    """`mirrored`. `auto` says what that choice does."""
    text = (
        "Yes if the camera or a converter has mirrored the images, which turns over a hand that is "
        "measured from the defocus. "
        f"*auto* {auto}"
    )
    add_switch(form, "mirrored", "Mirrored images?", text, **more)


def add_range(form: Any, name: str, label: str, help: str, **more: Any) -> None:
    """`nameMin` and `nameMax` on one line."""
    line = form.addLine(label, help=help, **more)
    for end in ("Min", "Max"):
        line.addParam(name + end, params.FloatParam, allowsNull=True, label=end.lower())


def get_range(protocol: Any, name: str) -> tuple[Any, Any]:
    """The two values of `add_range`."""
    return protocol.getAttributeValue(name + "Min"), protocol.getAttributeValue(name + "Max")


def range_errors(protocol: Any, *names: str) -> list[str]:
    """A range is empty, or has both its ends in order."""
    errors = []
    for name in names:
        low, high = get_range(protocol, name)
        if (low is None) != (high is None):
            errors.append(f"Give both ends of the range of the {name}, or neither.")
        elif low is not None and low > high:
            errors.append(f"The range of the {name} runs backwards, from {low:g} to {high:g}.")
    return errors


def diameter_errors(diameter_angstrom: float | None, images: Any) -> list[str]:
    """The filament must fit the box of a set of images or of a volume."""
    box_angstrom = images.getXDim() * images.getSamplingRate()
    if diameter_angstrom and box_angstrom and diameter_angstrom > box_angstrom:
        return [f"The diameter, {diameter_angstrom:g} Å, is wider than the box, {box_angstrom:.0f} Å."]
    return []


def earlier_run_errors(run: Any) -> list[str]:
    """A protocol that goes on from another needs that one's result."""
    if run is None or (run.isFinished() and run.readResult()):
        return []
    if run.isFinished():
        return [f"{run.getRunName()} has ended with no result. See its summary."]
    return [f"{run.getRunName()} has not finished."]


def mpi_errors(protocol: Any) -> list[str]:
    """For the protocols whose own numerics run on several ranks."""
    if protocol.numberOfMpi.get() > 1 and not find_spec("mpi4py"):
        return ["More than one MPI process needs mpi4py: run `scipion3 pip install mpi4py`."]
    return launcher_errors(protocol)


def launcher_errors(protocol: Any) -> list[str]:
    """What the host's MPI launcher would refuse. A queue starts the ranks elsewhere, so it is not asked."""
    ranks = protocol.numberOfMpi.get()
    if ranks == 1 or protocol.useQueue():
        return []
    environment = Plugin.getEnviron()
    launcher = protocol.getProject().getHostConfig(protocol.getHostName()).mpiCommand.get()
    words = f'{environment.get("SCIPION_MPI_FLAGS", "")} "$@"'
    try:
        check_launcher(
            Resources(ranks=ranks, mpirun=launcher % {"JOB_NODES": ranks, "COMMAND": words}), environment
        )
    except InputError as error:
        return [str(error)]
    except KeyError:
        # The launcher needs more of a job's settings, and the run itself will ask it.
        pass
    return []


def add_keep_going(form: Any, help: str = "") -> None:
    """`keepGoing`."""
    form.addParam(
        "keepGoing",
        params.BooleanParam,
        default=False,
        expertLevel=ADVANCED,
        label="Go on however much is missing?",
        help=help
        or "No: the run stops if over a tenth of the picks are on micrographs that cannot be read, or off "
        "their edge.",
    )


def add_run(form: Any, protocol_class: str, label: str, help: str) -> None:
    """The pointer `inputRun`, to a protocol whose files are read."""
    form.addParam(
        "inputRun", params.PointerParam, pointerClass=protocol_class, label=label, help=help, important=True
    )


def add_candidate(form: Any, help: str, **more: Any) -> None:
    """`candidate`, from 1."""
    add_number(
        form, "candidate", "Candidate", f"{help} The wand shows them all.", whole=True, default=1, **more
    )


def candidate_errors(number: int | None, result: Any) -> list[str]:
    """The result, if there is one yet, must have this candidate."""
    if result and not result.candidates:
        return [f"There is no candidate to choose. {result.reason}"]
    if result and number and number > len(result.candidates):
        return [f"The candidates run from 1 to {len(result.candidates)}, not to {number}."]
    return []
