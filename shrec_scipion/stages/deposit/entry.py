"""`deposit`: a folder with all that a paper and the EMDB need of a polished run."""

from __future__ import annotations

import shlex
import shutil
from pathlib import Path
from typing import Any

import numpy as np
from scipy import ndimage

from shrec_scipion.core.errors import InputError
from shrec_scipion.core.geometry import mirror_symmetry
from shrec_scipion.core.maps import copies
from shrec_scipion.core.maps.fsc import THRESHOLD
from shrec_scipion.core.maps.local import local_resolution
from shrec_scipion.core.maps.masked import narrowed, widened
from shrec_scipion.core.measurements import Measurements
from shrec_scipion.core.types import CONFIDENT, LEFT, NONE, Result, Symmetry
from shrec_scipion.io import results
from shrec_scipion.io.folder import output_folder
from shrec_scipion.io.inputs import files_of_result
from shrec_scipion.io.integrity import read_whole_result
from shrec_scipion.io.limits import check_option
from shrec_scipion.io.maps import read_map, write_map
from shrec_scipion.io.models import read_models
from shrec_scipion.report import deposit as texts
from shrec_scipion.report import words
from shrec_scipion.stages.deposit import model as atomic
from shrec_scipion.stages.deposit.particles import write_expanded
from shrec_scipion.stages.run.publish import with_report

COPIED = (results.MAP, results.SHARPENED, *results.HALF_MAPS, results.MASK)
# Such a map takes 2 GB.
LONGEST_MAP_VOXELS = 500_000_000
# The local resolution is summed up where the map, blurred by a Gaussian so wide, has this share of its peak.
PROTEIN_BLUR_ANGSTROM, PROTEIN_LEVEL = 3.0, 0.3
UNPROVEN = (
    "The symmetry is not established, and a wrong one can give a good FSC. Settle it before you deposit."
)
HAND_ASSUMED = (
    "The hand was not measured, so the map may be the mirror image. Settle that before you deposit."
)
POOR_MODEL = (
    "The model does not fit the map: their FSC is below 0.5 at {:.0f} Å already. Check that it was saved "
    "in the map's frame, and that the map has the right hand."
)
NOT_FOR_RELION = (
    "The expanded particles name the run's own images, which RELION may not read as they are. It needs "
    "bright protein, and .mrcs stacks that it can find from the folder in which it runs."
)


def deposit(
    source: Path | str,
    out: Path | str,
    model: Path | str | None = None,
    length_angstrom: float | None = None,
    expand: bool = False,
    overwrite: bool = False,
) -> Result:
    """Write into `out` what a paper needs of the polished run in `source`. Bad input raises `InputError`.

    Args:
        model: a PDB or mmCIF file in the map's frame, whose FSC with the map is measured.
        length_angstrom: a map of this length is written too.
        expand: the particles are written too, with a row for each subunit.
    """
    source, out, model = Path(source), Path(out), Path(model) if model else None
    check_option("length", length_angstrom)
    result = read_polished(source, [results.PARTICLES] * expand)
    found, dihedral = result.measurements, result.candidates[result.chosen].dihedral
    pixel, box, symmetry = found["pixel_angstrom"], found["box_px"], _symmetry_of_map(source, result)
    width = _masked_width_px(source / results.MASK)
    length_px = _length_px(length_angstrom, symmetry, box, width, pixel)
    subunit = model and atomic.read_subunit(
        model, symmetry, dihedral, box // 2 * pixel, found["diameter_angstrom"]
    )
    inputs = [*files_of_result(source), *filter(None, [model])]
    with output_folder(out, overwrite, inputs=inputs, more_names=(*COPIED, *results.DEPOSIT_FILES)) as work:
        folder, plots = work.path, results.read_arrays(source / results.PLOTS)
        for name in COPIED:
            if (source / name).exists():
                shutil.copyfile(source / name, folder / name)
        shown = results.SHARPENED if (folder / results.SHARPENED).exists() else results.MAP
        volume = narrowed(read_map(folder / results.MAP)[0], width).copy()
        _write_local_resolution(folder, volume, found, plots)
        if subunit:
            _add_model_fsc(atomic.model_fsc(subunit, symmetry, dihedral, volume, pixel), result, plots)
        if length_px:
            long_map = copies.lengthened(
                narrowed(read_map(folder / shown)[0], width), pixel, symmetry, length_px
            )
            first_voxel = box // 2 - np.array(long_map.shape) // 2
            write_map(folder / results.LONG_MAP, long_map, pixel, first_voxel)
            shown = results.LONG_MAP
        if expand:
            found["subunits_expanded"] = write_expanded(
                source / results.PARTICLES, folder / results.EXPANDED, result, symmetry
            )
        result.notes += _warnings(result)
        script = texts.chimerax_script(result, symmetry, shown, (length_px or box) * pixel)
        _write_texts(folder, result, plots, script)
        results.write_arrays(folder / results.PLOTS, plots)
        results.write_result(folder, result)
        return with_report(folder, result)


def read_polished(source: Path, also_needed: list[str]) -> Result:
    """The result in `source`, if it is whole and has a polished map with a resolution."""
    result = results.read_result(source)
    found = result.measurements
    if result.verdict == NONE:
        raise InputError(f"{source} has no helix, and so no map to deposit. {result.reason}")
    if "local_resolution_angstrom" in found:
        raise InputError(f"{source} is a deposition itself. Give the polished run that it was made from.")
    if not (source / results.MODEL).exists() and not found.get("polished"):
        raise InputError(
            f"{source} is not a polished run. Give the result of `shrec polish`, which takes --hand if the "
            "map must be mirrored."
        )
    if not (found.get("polished") and "half_maps_end_angstrom" in found):
        fault = (
            "has masked half maps, as shrec 0.3 wrote them" if found.get("polished") else "is not polished"
        )
        command = shlex.join(["shrec", "polish", "--from", str(source), "-o", f"{source}_polished"])
        raise InputError(f"{source} {fault}. Run `{command}` first, and give its result.")
    if "resolution_angstrom" not in found:
        raise InputError(f"{source} states no resolution. {words.resolution_caveat(result)}".rstrip())
    return read_whole_result(source, [*COPIED, results.PLOTS, *also_needed])


def _symmetry_of_map(source: Path, result: Result) -> Symmetry:
    """With a seam, only a whole ring of subunits repeats."""
    candidate = result.candidates[result.chosen]
    if not candidate.seam:
        return candidate.symmetry
    symmetry = read_models(source, len(result.candidates)).candidates[result.chosen].symmetry
    return mirror_symmetry(symmetry) if result.hand == LEFT else symmetry


def _masked_width_px(path: Path) -> int:
    """An even width that holds the mask, or the whole box."""
    is_used = read_map(path)[0].any(axis=0)
    return min(2 * int(np.abs(np.argwhere(is_used) - len(is_used) // 2).max()) + 2, len(is_used))


def _length_px(
    length_angstrom: float | None, symmetry: Symmetry, box_px: int, width_px: int, pixel: float
) -> int:
    """Of the long map, or 0 if none is wanted."""
    if length_angstrom is None:
        return 0
    if symmetry.rise_angstrom / pixel + 2 * copies.LANCZOS_PX > box_px:
        raise InputError(
            f"The box is too short for a rise of {symmetry.rise_angstrom:.0f} Å, so --length cannot be used."
        )
    longest = LONGEST_MAP_VOXELS // width_px**2 * pixel
    if length_angstrom > longest:
        raise InputError(
            f"A map of {length_angstrom:g} Å is too large. --length can be {longest:.0f} Å at most."
        )
    return 2 * int(np.ceil(length_angstrom / pixel / 2))


def _write_local_resolution(
    folder: Path, volume: np.ndarray, found: Measurements, plots: dict[str, Any]
) -> None:
    """Write it on the map's grid, and record its range within the protein of the narrowed `volume`."""
    pixel, (box, width, _) = found["pixel_angstrom"], volume.shape
    local = local_resolution(
        [narrowed(read_map(folder / name)[0], width).copy() for name in results.HALF_MAPS],
        pixel,
        found["resolution_angstrom"],
        found["half_maps_end_angstrom"],
        found.get("fsc_threshold", THRESHOLD),
    )
    write_map(folder / results.LOCAL_RESOLUTION, widened(local, box, float(local.max())), pixel)
    smooth = ndimage.gaussian_filter(volume, PROTEIN_BLUR_ANGSTROM / pixel)
    middle, is_protein = slice(box // 4, box - box // 4), smooth > PROTEIN_LEVEL * smooth.max()
    best, median, worst = np.percentile(local[middle][is_protein[middle]], (5, 50, 95)).tolist()
    found.update(
        Measurements(
            local_resolution_angstrom=median,
            local_resolution_best_angstrom=best,
            local_resolution_worst_angstrom=worst,
        )
    )
    plots["local_across"] = np.where(is_protein[box // 2], local[box // 2], np.nan)
    plots["local_along"] = np.where(is_protein[middle, width // 2], local[middle, width // 2], np.nan)


def _add_model_fsc(fsc: np.ndarray, result: Result, plots: dict[str, Any]) -> None:
    resolution = result.measurements["resolution_angstrom"]
    plots["fsc_model"] = fsc[: len(plots["fsc"])]
    reading = atomic.model_resolution_angstrom(
        plots["fsc_per_angstrom"], plots["fsc_model"], plots["fsc"], resolution
    )
    if reading:
        result.measurements["model_resolution_angstrom"] = reading
    else:
        result.notes.append(POOR_MODEL.format(resolution / atomic.READ_FROM))


def _warnings(result: Result) -> list[str]:
    found = result.measurements
    holds = {
        UNPROVEN: result.verdict != CONFIDENT,
        HAND_ASSUMED: not result.hand_measured,
        NOT_FOR_RELION: "subunits_expanded" in found and not found.get("relion_ready"),
    }
    return [note for note, is_due in holds.items() if is_due]


def _spread_in_mask(folder: Path) -> float:
    """The standard deviation of the primary map, weighted by the mask."""
    primary = next(folder / name for name in (results.SHARPENED, results.MAP) if (folder / name).exists())
    volume, mask = read_map(primary)[0], read_map(folder / results.MASK)[0]
    return float(np.sqrt(np.cov(volume[mask > 0], aweights=mask[mask > 0])))


def _write_texts(folder: Path, result: Result, plots: dict[str, Any], script: str) -> None:
    frequency = plots["fsc_per_angstrom"]
    content = {results.CHIMERAX: script, results.FSC_XML: texts.fsc_xml("Half maps", frequency, plots["fsc"])}
    if "fsc_model" in plots:
        content[results.MODEL_FSC_XML] = texts.fsc_xml("Map and model", frequency, plots["fsc_model"])
    written = {results.REPORT, *content, *(path.name for path in folder.iterdir())}
    content[results.GUIDE] = texts.guide(result, written, _spread_in_mask(folder))
    for name, text in content.items():
        (folder / name).write_text(text, encoding="utf-8", errors="replace")
