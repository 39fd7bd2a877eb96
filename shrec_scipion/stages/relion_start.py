"""What a RELION step starts from: an earlier result, any part of which the user may replace."""

from __future__ import annotations

from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from shrec_scipion.core.errors import InputError
from shrec_scipion.core.types import AMBIGUOUS, CONFIDENT, NONE, Candidate, Result, Symmetry
from shrec_scipion.io import results
from shrec_scipion.io.maps import read_map
from shrec_scipion.relion.helix import Helix
from shrec_scipion.relion.recorded import recorded_contrast

# RELION's limit on half the range of the rise, as a share of its middle.
WIDEST_RISE_SHARE = 1 / 3
UNPROVEN = (
    "No confident search is on record for this symmetry. RELION does not test it, and a wrong one can give a "
    "plausible map."
)


@dataclass(frozen=True)
class Start:
    """Each field that is None is taken from `folder`, the output of an earlier step.

    Attributes:
        pixel_angstrom: of the maps, if their headers are wrong.
        rise_range_angstrom, twist_range_deg: (low, high) of the local symmetry search.
        verdict: that of the search which gave `symmetry`.
        contrast, phase_flipped: the user's word on the images, which overrules any record.
    """

    folder: Path | None = None
    particles: Path | None = None
    map: Path | None = None
    half_maps: tuple[Path, Path] | None = None
    pixel_angstrom: float | None = None
    diameter_angstrom: float | None = None
    symmetry: Symmetry | None = None
    rise_range_angstrom: tuple[float, float] | None = None
    twist_range_deg: tuple[float, float] | None = None
    verdict: str | None = None
    contrast: int | None = None
    phase_flipped: bool = False

    def earlier(self) -> Result | None:
        """The result in `folder`."""
        result = results.read_result(self.folder) if self.folder else None
        if result and result.verdict == NONE:
            raise InputError(f"{self.folder} has no helix to go on from. {result.reason}")
        return result

    def completed(self) -> Start:
        """With all that `folder` has filled in."""
        result = self.earlier()
        if not (result and self.folder):
            return self
        star, volume, *halves = (
            self.folder / name for name in (results.PARTICLES, results.MAP, *results.HALF_MAPS)
        )
        candidate = result.candidates[result.chosen] if result.candidates and not self.symmetry else None
        # The folder's half maps are not those of another map.
        has_halves = not self.map and all(half.exists() for half in halves)
        found: dict[str, Any] = {
            "particles": star if star.exists() else None,
            "map": volume if volume.exists() else None,
            "half_maps": tuple(halves) if has_halves else None,
            "diameter_angstrom": result.measurements.get("diameter_angstrom"),
            "symmetry": candidate and candidate.symmetry,
            "rise_range_angstrom": candidate and candidate.rise_range_angstrom,
            "twist_range_deg": candidate and candidate.twist_range_deg,
        }
        return replace(self, **{name: value for name, value in found.items() if getattr(self, name) is None})

    def origin(self) -> Path | None:
        """The user's own STAR file, beside which the stacks lie. The output folder may be anywhere."""
        if not self.folder or self.particles != self.folder / results.PARTICLES:
            return self.particles
        name = results.read_result(self.folder).options.get("input")
        return Path(name) if name else None

    def need(self, field: str) -> Any:
        """A field that the step cannot do without."""
        value = getattr(self, field)
        if value is None:
            word = field.replace("_angstrom", "").replace("_", "-")
            where = f"{self.folder} has no {word}." if self.folder else "No --from is given."
            raise InputError(f"{where} Give --{word}.")
        return value

    def files(self) -> list[Path]:
        """All that is read, and so must not be replaced."""
        earlier = self.folder and self.folder / results.RESULT
        return [path for path in (earlier, self.particles, self.map, *(self.half_maps or ())) if path]

    def read_volume(self, path: Path) -> tuple[np.ndarray, float]:
        """One of the maps, which RELION wants cubic and even, and its pixel size."""
        volume, pixel = read_map(path, self.pixel_angstrom)
        if volume.ndim != 3 or len(set(volume.shape)) > 1 or len(volume) % 2:
            size = " × ".join(map(str, volume.shape[::-1]))
            raise InputError(f"{path} is {size} pixels. RELION needs a cubic map with an even side.")
        if not np.ptp(volume):
            raise InputError(f"{path} is blank.")
        return volume, pixel

    def candidate(self, helix: Helix) -> Candidate:
        """The symmetry, with ranges that RELION will accept."""
        symmetry = self.need("symmetry")
        default = helix.search_around(symmetry)
        rise = self.rise_range_angstrom or default.rise_range_angstrom
        twist = self.twist_range_deg or default.twist_range_deg
        for name, value, (low, high) in (
            ("rise", symmetry.rise_angstrom, rise),
            ("twist", symmetry.twist_deg, twist),
        ):
            if not low <= value <= high:
                raise InputError(
                    f"The {name}, {value:g}, lies outside its search range, {low:g} to {high:g}."
                )
        if rise[1] - rise[0] > WIDEST_RISE_SHARE * (rise[0] + rise[1]) or max(map(abs, twist)) > 360:
            raise InputError("RELION searches the rise within a third of itself, and the twist within ±360°.")
        helix.central_share(rise[1])
        return replace(default, rise_range_angstrom=rise, twist_range_deg=twist)

    def result(self, method: str, reason: str, candidate: Candidate | None, **measurements: float) -> Result:
        """A step's result. RELION does not test a symmetry, so the verdict is the earlier step's."""
        earlier = self.earlier()
        is_judged = earlier and earlier.symmetry == self.symmetry
        verdict = self.verdict or (earlier.verdict if earlier and is_judged else AMBIGUOUS)
        if self.diameter_angstrom:
            measurements["diameter_angstrom"] = self.diameter_angstrom
        if earlier:
            measurements["contrast"] = recorded_contrast(earlier)
            if "phase_flipped" in earlier.measurements:
                measurements["phase_flipped"] = earlier.measurements["phase_flipped"]
        return Result(
            verdict=verdict,
            reason=reason,
            method=method,
            candidates=[candidate] if candidate else [],
            notes=[UNPROVEN] if candidate and verdict != CONFIDENT else [],
            measurements=measurements,
            options={"from": self.folder, "input": self.origin(), "map": self.map},
        )
