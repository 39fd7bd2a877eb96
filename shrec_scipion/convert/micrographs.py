"""Scipion's micrographs, CTFs and coordinates, to and from RELION's tables."""

from __future__ import annotations

import os
import re
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Iterable, Sequence

import numpy as np
from pwem.emlib.image import ImageHandler
from pwem.objects import Acquisition, Coordinate, CTFModel, Micrograph
from pyworkflow.object import Integer

from shrec_scipion.convert.columns import Columns
from shrec_scipion.convert.from_star import NOMINAL_MAGNIFICATION, table_columns
from shrec_scipion.convert.optics import ACQUISITION, blocks_of, keep_blocks
from shrec_scipion.convert.to_star import DEFOCUS, MRC_SUFFIXES, PHASE_SHIFT, plain_file_name
from shrec_scipion.io.labels import COORDINATES, FLIPPED, MICROGRAPH, PICK_TYPE, TUBE
from shrec_scipion.io.micrographs import MICROGRAPH_PIXEL, MicrographTable
from shrec_scipion.io.particles import GROUP, read_particle_table
from shrec_scipion.io.pick_formats import SCORE
from shrec_scipion.io.star import Table, read_star, write_star
from shrec_scipion.io.text import decode

MICROGRAPH_ID = "rlnMicrographId"
# Each picker's plugin has its own attribute for a pick's score, such as `_cryoloScore` and `_topazScore`.
SCORE_ATTRIBUTE = re.compile(r"_\w*(score|figureofmerit|confidence)", re.IGNORECASE)


@dataclass(frozen=True)
class Exposure:
    """A micrograph with its CTF, and the positions of its picks among the coordinates."""

    micrograph: Micrograph
    ctf: CTFModel
    picks: np.ndarray


def add_picked(
    table: MicrographTable,
    lines: dict[int, list[np.ndarray]],
    types: dict[int, list[np.ndarray]],
    micrographs: Any,
    ctfs: Any,
    coordinates: Any,
) -> None:
    """Add to three sets the rows that `lines` has, with the points of their filaments, given in Å.

    `types` has those that the user gave the points, for the rows that have any. If no row has a line,
    `coordinates` may be None.
    """
    # A set keeps the attributes of its first item, so all its coordinates have a type or none has.
    is_first = coordinates is None or coordinates.isEmpty()
    has_types = bool(types) if is_first else coordinates.getFirstItem().hasAttribute("_" + PICK_TYPE)
    labels = (*ACQUISITION.values(), *DEFOCUS.values(), PHASE_SHIFT, GROUP, MICROGRAPH_PIXEL)
    columns = {label: table.numbers(label) for label in labels}
    for row, own in lines.items():
        value = {
            label: None if np.isnan(column[row]) else float(column[row]) for label, column in columns.items()
        }
        acquisition = Acquisition(magnification=NOMINAL_MAGNIFICATION)
        for name, label in ACQUISITION.items():
            acquisition.setAttributeValue(name, value[label])
        if micrographs.isEmpty():
            micrographs.setAcquisition(acquisition.clone())
            micrographs.setSamplingRate(value[MICROGRAPH_PIXEL])
            micrographs.setIsPhaseFlipped(bool((table.numbers(FLIPPED) == 1).all()))
        file = table.files[row]
        assert file
        micrograph = Micrograph(location=str(file.path))
        micrograph.setMicName(table.names[row])
        micrograph.setAcquisition(acquisition)
        setattr(micrograph, "_" + GROUP, Integer(value[GROUP]))
        micrographs.append(micrograph)

        u, v, angle = (value[label] for label in DEFOCUS.values())
        ctf = CTFModel()
        ctf.setStandardDefocus(u, u if v is None else v, angle or 0.0)
        ctf.setPhaseShift(value[PHASE_SHIFT] or 0.0)
        ctf.setMicrograph(micrograph)
        ctfs.append(ctf)
        own_px = [line / columns[MICROGRAPH_PIXEL][row] for line in own]
        _add_coordinates(coordinates, micrograph, own_px, types.get(row, []) if has_types else None)
    keep_blocks(micrographs, {"optics": table.optics})


def _add_coordinates(
    coordinates: Any, micrograph: Micrograph, lines_px: list[np.ndarray], types: list[np.ndarray] | None
) -> None:
    """With no types in the list each coordinate gets 0, and with None it gets no type."""
    for tube, line in enumerate(lines_px):
        for place, (x, y) in enumerate(np.rint(line).astype(int).tolist()):
            coordinate = Coordinate(x=x, y=y)
            coordinate.setMicrograph(micrograph)
            setattr(coordinate, "_" + TUBE, Integer(tube + 1))
            if types is not None:
                setattr(coordinate, "_" + PICK_TYPE, Integer(int(types[tube][place]) if types else 0))
            coordinates.append(coordinate)


def write_micrographs(items: Sequence[Micrograph], micrographs: Any, folder: Path) -> tuple[Path, list[str]]:
    """Write a table with no CTF, and return it with its names. `micrographs` describes the items' set."""
    optics, rows = _micrograph_tables(items, micrographs, folder)
    write_star(folder / "micrographs.star", {"optics": optics, "micrographs": rows})
    return folder / "micrographs.star", rows.text(MICROGRAPH)


def append_traces(star: Path, by_name: dict[str, Micrograph], coordinates: Any) -> None:
    """Add the picks of a tracing to a set, but for those on micrographs that it has already."""
    (picks,) = read_star(star).values()
    if not len(picks):
        return
    known = set() if coordinates.isEmpty() else set(coordinates.getUniqueValues("_micId"))
    xy, tubes = np.column_stack([picks.numbers(label) for label in COORDINATES]), picks.numbers(TUBE)
    names = picks.columns[MICROGRAPH]
    for rows in np.split(np.arange(len(picks)), np.flatnonzero(names[1:] != names[:-1]) + 1):
        micrograph = by_name[decode(names[rows[0]])]
        if micrograph.getObjId() not in known:
            lines = np.split(xy[rows], np.flatnonzero(np.diff(tubes[rows])) + 1)
            _add_coordinates(coordinates, micrograph, lines, None)


def _micrograph_tables(items: Sequence[Micrograph], micrographs: Any, folder: Path) -> tuple[Table, Table]:
    """The optics and the rows. Files of other formats than MRC are converted into `folder`."""
    folder.mkdir(parents=True, exist_ok=True)
    optics = blocks_of(micrographs)["optics"]
    rows = Table({MICROGRAPH: [_mrc_file(one, folder) for one in items]})
    rows[MICROGRAPH_ID] = [one.getObjId() for one in items]
    rows[GROUP] = [one.getAttributeValue("_" + GROUP) or optics.text(GROUP)[0] for one in items]
    return optics, rows


def write_exposures(
    exposures: Sequence[Exposure], micrographs: Any, coordinates: Columns, folder: Path
) -> tuple[Path, Path]:
    """Write the table of the micrographs and that of their picks. `micrographs` describes their set."""
    optics, rows = _micrograph_tables([one.micrograph for one in exposures], micrographs, folder)
    names = rows.text(MICROGRAPH)
    for label, values in zip(
        DEFOCUS.values(), np.array([one.ctf.getDefocus() for one in exposures], float).T
    ):
        rows[label] = values
    rows[PHASE_SHIFT] = [float(one.ctf.getPhaseShift() or 0) for one in exposures]
    write_star(folder / "micrographs.star", {"optics": optics, "micrographs": rows})

    chosen = coordinates.take(np.concatenate([one.picks for one in exposures]).tolist())
    picks = Table({MICROGRAPH: np.repeat(names, [len(one.picks) for one in exposures])})
    # Scores tell a tracer's points from the starts and ends of filaments.
    scores = [(SCORE, name) for name in chosen.values if SCORE_ATTRIBUTE.fullmatch(name)]
    for label, name in (
        *zip(COORDINATES, ("_x", "_y")),
        (TUBE, "_" + TUBE),
        (PICK_TYPE, "_" + PICK_TYPE),
        *scores,
    ):
        if chosen.has(name):
            picks[label] = chosen.values[name]
    write_star(folder / "picks.star", {"picks": picks})
    return folder / "micrographs.star", folder / "picks.star"


def append_segments(
    star: Path, micrographs: Iterable[Micrograph], particles: Any, origin: Path | None = None
) -> None:
    """Add an extraction's segments to a set, under the ids and names that their micrographs have.

    `origin` is the extraction's own table, if `star` was made from it and lies elsewhere.
    """
    table = read_particle_table(star, origin)
    columns, ids = table_columns(table, particles), table.numbers(MICROGRAPH_ID).astype(int).tolist()
    names = {one.getObjId(): one.getMicName() for one in micrographs}
    columns.ids = [particles.getSize() + own for own in columns.ids]
    columns.values["_micId"] = columns.values["_coordinate._micId"] = ids
    columns.values["_coordinate._micName"] = [names[own] for own in ids]
    columns.append_to(particles)


def _mrc_file(micrograph: Micrograph, folder: Path) -> str:
    path = Path(os.path.abspath(plain_file_name(micrograph.getFileName())))
    if path.suffix.lower() not in MRC_SUFFIXES:
        path = folder.absolute() / f"{micrograph.getObjId():06d}_{path.stem}.mrc"
        ImageHandler().convert(micrograph, str(path))
    return str(path)
