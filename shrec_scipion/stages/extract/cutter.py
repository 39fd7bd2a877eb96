"""The stacks and the table of an extraction, one micrograph at a time."""

from __future__ import annotations

import os
import re
from collections import Counter
from dataclasses import dataclass
from pathlib import Path
from typing import Iterable, Sequence

import numpy as np

from shrec_scipion.core import extraction as cutting
from shrec_scipion.core.errors import InputError, ShrecError
from shrec_scipion.core.extraction import Sizes
from shrec_scipion.core.measurements import Measurements
from shrec_scipion.core.picks.lines import segments_along
from shrec_scipion.core.types import AMBIGUOUS, NONE, Result
from shrec_scipion.core.workers import Workers
from shrec_scipion.io import results
from shrec_scipion.io.labels import COORDINATES, MICROGRAPH, PICK_TYPE, TRACK, TUBE
from shrec_scipion.io.locate import PROJECT_MARK
from shrec_scipion.io.maps import write_stack
from shrec_scipion.io.micrographs import MICROGRAPH_PIXEL
from shrec_scipion.io.missing import is_bearable, listed
from shrec_scipion.io.mrc import open_mrc
from shrec_scipion.io.particles import GROUP, IMAGE, PIXEL
from shrec_scipion.io.posed import FLIP_RATIO, FLIP_RATIO_LABEL
from shrec_scipion.io.star import Table, write_star_in_parts
from shrec_scipion.stages.extract.picked import NoSegments, Picked

METHOD = "extract"
# What a segment inherits from its micrograph's row.
INHERITED = re.compile(
    rf"{MICROGRAPH}|{GROUP}|rlnMicrographId|rlnDefocus.*|rlnPhaseShift|rlnCtf(MaxResolution|FigureOfMerit|Bfactor|Scalefactor|DataAre.*)"
)


@dataclass(frozen=True)
class Places:
    """The k segments of a micrograph, and how many more would cross its edge. Tubes count from 1."""

    centres_px: np.ndarray
    psi_deg: np.ndarray
    track_angstrom: np.ndarray
    tube: np.ndarray
    types: np.ndarray
    at_edge: int


def write_segments(path: Path, images: Iterable[np.ndarray], pixel_angstrom: float) -> None:
    """Write a stack that appears whole or not at all, even if two workers write it at once."""
    part = path.parent.with_name(f"{path.stem}.{os.getpid()}.part")
    try:
        path.parent.mkdir(exist_ok=True)
        write_stack(part, images, pixel_angstrom)
        os.replace(part, path)
    except OSError as error:
        raise ShrecError(f"{path}: {error.strerror}. The segments were not all written.") from error
    finally:
        part.unlink(missing_ok=True)


class Cutter:
    """Places and cuts the segments of any micrograph, by its row. No image is kept for the next."""

    def __init__(self, picked: Picked, sizes: Sizes, invert: bool) -> None:
        self.picked, self.table, self.sizes, self.sign = picked, picked.table, sizes, -1 if invert else 1
        self._pixel_angstrom = self.table.pixel_angstrom
        # By row, the boxes that `write_stacks` found on a blank part, counted among those that fit.
        self._on_blank: dict[int, np.ndarray] = {}
        stems = [re.sub(r"[^\w.-]", "_", Path(name).stem, flags=re.ASCII)[-200:] for name in self.table.names]
        uses = Counter(stems)
        self._stacks = [
            f"{results.SEGMENTS}/{stem if uses[stem] == 1 else f'{row + 1:06d}_{stem}'}.mrcs"
            for row, stem in enumerate(stems)
        ]

    def places(self, row: int) -> Places:
        """They take little time to find again, so none are kept."""
        file, pixel = self.table.files[row], self._pixel_angstrom[row]
        assert file
        parts = [segments_along(line, self.sizes.spacing_angstrom) for line in self.picked.lines[row]]
        centres, psi, track = map(np.concatenate, zip(*parts))
        tube = np.repeat(np.arange(len(parts)) + 1, [len(part[0]) for part in parts])
        types = np.concatenate([self.picked.types_along(row, one, part[2]) for one, part in enumerate(parts)])
        # As the table will give them, so that a reader rounds down to the same pixel.
        centres = np.round(centres / pixel, 3)
        fits = cutting.fit_inside(centres, self.sizes.grid(pixel)[0], file.shape[1:])
        kept = np.delete(np.flatnonzero(fits), self._on_blank.get(row, []))
        return Places(centres[kept], psi[kept], track[kept], tube[kept], types[kept], int((~fits).sum()))

    def rows_with_segments(self) -> list[int]:
        """The micrographs on which at least one box fits."""
        return [row for row in self.picked.lines if len(self.places(row).tube)]

    def write_stacks(self, rows: Sequence[int], folder: Path, workers: Workers) -> list[int]:
        """Returns the rows whose micrographs turn out blank. From now on `places` avoids blank parts."""
        found = workers.map(
            lambda row: self._write_stack(row, folder / self._stacks[row]), rows, "Micrographs"
        )
        self._on_blank.update(
            {row: boxes for row, boxes in zip(rows, found) if boxes is not None and len(boxes)}
        )
        return [row for row, boxes in zip(rows, found) if boxes is None]

    def write_table(self, rows: Sequence[int], folder: Path) -> None:
        """Write `particles.star` for these micrographs, and mark the folder as a project."""
        optics = self.table.optics.take(slice(None))
        pixels = optics.numbers(MICROGRAPH_PIXEL)
        cut_px, box_px = np.array([self.sizes.grid(pixel) for pixel in pixels]).T
        if "rlnOpticsGroupName" not in optics:
            optics["rlnOpticsGroupName"] = [f"opticsGroup{name}" for name in optics.text(GROUP)]
        for label in ("rlnVoltage", "rlnSphericalAberration", "rlnAmplitudeContrast"):
            if label in self.table.rows and label not in optics:
                member = np.zeros(len(optics), int)
                member[self.table.group] = np.arange(len(self.table.group))
                optics[label] = self.table.rows.columns[label][member]
        optics[PIXEL], optics["rlnImageSize"], optics["rlnImageDimensionality"] = (
            pixels * cut_px / box_px,
            box_px,
            2,
        )
        write_star_in_parts(
            folder / results.PARTICLES, {"optics": optics}, "particles", map(self._rows, rows)
        )
        (folder / PROJECT_MARK).touch()

    def result(self, rows: Sequence[int], blank: Sequence[int], keep_going: bool) -> Result:
        """The counts and notes. Raises `InputError` if too little is left, unless told to keep going."""
        counts, at_edge, filaments, notes = {}, 0, 0, list(self.picked.notes)
        for row in self.picked.lines:
            places = self.places(row)
            counts[row], at_edge = len(places.tube), at_edge + places.at_edge
            filaments += 0 if row in blank else len(np.unique(places.tube))
        lost = sum(counts[row] for row in blank)
        segments, used = sum(counts.values()) - lost, [row for row in rows if row not in blank]
        if blank:
            names = listed([self.table.names[row] for row in blank])
            notes.append(
                f"{len(blank):,} micrographs, with {lost:,} segments, are blank or hold NaN: {names}."
            )
            if not (is_bearable(lost, segments + lost) or keep_going):
                raise InputError(f"{self.table.path}: {notes[-1]} To go on with the rest, give --keep-going.")
        if self._on_blank:
            names = listed([self.table.names[row] for row in self._on_blank])
            notes.append(
                f"{sum(map(len, self._on_blank.values())):,} segments were left out, because they touch "
                f"a blank part of their micrograph: {names}."
            )
        if at_edge:
            notes.append(
                f"{at_edge:,} segments were not cut, because their box would cross the micrograph's edge."
            )
        if not segments:
            reason = f"No box of {self.sizes.box_angstrom:g} Å about a pick lies within a usable micrograph."
            if not keep_going:
                raise NoSegments(f"{self.table.path}: {reason}")
            return Result(NONE, reason, METHOD, notes=notes)
        pixel = self._pixel_angstrom[used[0]]
        cut_px, box_px = self.sizes.grid(pixel)
        reason = (
            f"{segments:,} segments were cut from {filaments:,} filaments on {len(used):,} micrographs: "
            f"boxes of {box_px} pixels of {pixel * cut_px / box_px:.4g} Å, "
            f"every {self.sizes.spacing_angstrom:g} Å."
        )
        measurements: Measurements = {
            "segments": segments,
            "filaments": filaments,
            "micrographs": len(used),
            "box_px": box_px,
            "pixel_angstrom": pixel * cut_px / box_px,
            "spacing_angstrom": self.sizes.spacing_angstrom,
            "diameter_angstrom": self.sizes.diameter_angstrom,
            "wanted_box_angstrom": self.sizes.box_angstrom,
            "wanted_pixel_angstrom": self.sizes.pixel_angstrom,
        }
        found = list(self.picked.contradictions)
        return Result(AMBIGUOUS, reason, METHOD, notes=notes, measurements=measurements, contradictions=found)

    def _write_stack(self, row: int, path: Path) -> np.ndarray | None:
        """Returns which of the `places` touch a blank part and are left out; None if nothing can be cut."""
        file, places = self.table.files[row], self.places(row)
        assert file
        # A stopped run may have left the stack. If that lacks boxes, only the micrograph tells which.
        if path.exists() and open_mrc(path).shape[0] == len(places.tube):
            return np.zeros(0, int)
        (micrograph,) = file.sections([0])
        if not -np.inf < micrograph.min() < micrograph.max() < np.inf:
            return None
        cut_px, box_px = self.sizes.grid(self._pixel_angstrom[row])
        is_blank = cutting.blank_tiles(micrograph)
        is_kept = ~cutting.touch_blank(places.centres_px, cut_px, is_blank)
        if not is_kept.any():
            return None
        pixel = self._pixel_angstrom[row] * cut_px / box_px
        radius_px = self.sizes.diameter_angstrom / 2 / pixel
        images = cutting.cut_segments(
            micrograph,
            places.centres_px[is_kept],
            places.psi_deg[is_kept],
            cut_px,
            box_px,
            radius_px,
            is_blank,
        )
        write_segments(path, (self.sign * image for image in images), pixel)
        return np.flatnonzero(~is_kept)

    def _rows(self, row: int) -> Table:
        places = self.places(row)
        rows = Table(dict(zip(COORDINATES, places.centres_px.T)))
        rows[TUBE], rows[TRACK] = places.tube, places.track_angstrom
        rows["rlnAngleTiltPrior"], rows["rlnAnglePsiPrior"], rows[FLIP_RATIO_LABEL] = (
            90.0,
            places.psi_deg,
            FLIP_RATIO,
        )
        if self.picked.types:
            rows[PICK_TYPE] = places.types
        rows[IMAGE] = [f"{number + 1:06d}@{self._stacks[row]}" for number in range(len(rows))]
        for label in filter(INHERITED.fullmatch, self.table.rows.columns):
            rows[label] = self.table.rows.columns[label][row]
        return rows
