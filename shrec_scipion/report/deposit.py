"""The text files of a deposition: the FSC as the EMDB reads it, a script for ChimeraX, and a guide."""

from __future__ import annotations

import textwrap
from typing import Container

import numpy as np

from shrec_scipion.core.types import Result, Symmetry
from shrec_scipion.io import results
from shrec_scipion.relion.commands import point_group
from shrec_scipion.report import paper

UPLOADS = {
    results.SHARPENED: "The sharpened map, which is 0 outside a cylinder",
    results.MAP: "The map, not sharpened, which is 0 outside a cylinder",
    results.HALF_MAPS[0]: "Half map",
    results.HALF_MAPS[1]: "Half map",
    results.MASK: "Mask",
    results.FSC_XML: "FSC curve",
}
OTHER_FILES = {
    results.LOCAL_RESOLUTION: "The resolution at each voxel, in Å",
    results.LONG_MAP: "A longer map, in the same frame",
    results.CHIMERAX: "Opens the map in ChimeraX, with its symmetry operators",
    results.EXPANDED: "The particles, with a row for each subunit",
    results.MODEL_FSC_XML: "The FSC between the map and the atomic model",
    results.REPORT: "The figures",
}
# The contour level that is suggested, in standard deviations. It is only a place to start.
CONTOUR_SPREADS = 2


def fsc_xml(title: str, per_angstrom: np.ndarray, fsc: np.ndarray) -> str:
    """A curve in the EMDB's format."""
    points = (f"  <coordinate><x>{x:.6f}</x><y>{y:.6f}</y></coordinate>\n" for x, y in zip(per_angstrom, fsc))
    axes = 'xaxis="Resolution (A-1)" yaxis="Correlation Coefficient"'
    return f'<fsc title="{title}" {axes}>\n{"".join(points)}</fsc>\n'


def chimerax_script(result: Result, symmetry: Symmetry, shown: str, length_angstrom: float) -> str:
    """Commands that open the map `shown`, and give it the operators that fill this length."""
    found, steps = result.measurements, int(length_angstrom / 2 / symmetry.rise_angstrom)
    group = f"h,{symmetry.rise_angstrom:.6f},{symmetry.twist_deg:.6f},{2 * steps + 1},{-steps}"
    candidate = result.candidates[result.chosen]
    if not candidate.seam and point_group(candidate) != "C1":
        group += f"*{point_group(candidate)}"
    centre = ",".join([f"{found['box_px'] // 2 * found['pixel_angstrom']:.4f}"] * 3)
    return (
        "# Open this file in a new session of ChimeraX.\n"
        f"open {shown}\n"
        f"volume #1 symmetry {group} center {centre}\n"
        "# Then open the model of one subunit, as #2. This command builds the filament from it:\n"
        f"#   sym #2 {group} center {centre} copies true\n"
        f"# To colour {results.MAP} or {results.SHARPENED} by resolution, open {results.LOCAL_RESOLUTION}"
        " as #2:\n"
        "#   color sample #1 map #2 palette blue:white:red\n"
    )


def guide(result: Result, written: Container[str], spread: float | None = None) -> str:
    """Which file is which, the fields of the EMDB's form, and a paragraph for the methods.

    `spread` is the standard deviation of the primary map within the mask.
    """
    uploads, others = (
        [f"{name:22}{text}" for name, text in files.items() if name in written]
        for files in (UPLOADS, OTHER_FILES)
    )
    uploads[0] += ". Give it as the primary map"
    fields = [
        f"{fact.term}: {fact.value}" + f" ({fact.caveat})" * bool(fact.caveat)
        for fact in paper.deposition(result)
    ]
    if spread:
        fields.append(
            f"Contour level: {CONTOUR_SPREADS * spread:.3g} ({CONTOUR_SPREADS} standard deviations of the "
            "primary map within the mask. Look at it in ChimeraX, and adjust it.)"
        )
    sections = {
        "Files for the EMDB": uploads,
        "Other files": others,
        "Fields of the EMDB's form": fields,
        "Methods": [paper.methods(result)],
        "Notes": result.notes,
    }
    return "\n".join(
        f"{title}\n" + "".join(textwrap.indent(textwrap.fill(line, 100), "  ") + "\n" for line in lines)
        for title, lines in sections.items()
        if lines
    )
