"""The few types that travel between the layers. `geometry` defines the angles and origins."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from shrec_scipion.core.filaments.ctf import Ctf

CONFIDENT, AMBIGUOUS, NONE = "confident", "ambiguous", "none"


@dataclass(frozen=True)
class Segments:
    """What is known of n segments before their images are analysed, in an order that ignores the rows'.

    Attributes:
        pixel_angstrom, box_px: the one grid on which the images are served.
        ctf: one value a segment in each field.
        filament: (n,) 0, 1, 2 and so on. A segment with no known neighbour is a filament of its own.
        position_angstrom: (n, 2) x and y of pixel `box_px // 2` in the micrograph. Only differences
            within a filament count.
        psi_deg: (n,) the rough in-plane angle of the axis, pointing either way. NaN when unknown.
        origin_angstrom: (n, 2) the origins of an earlier alignment, or zeros.
        class_number: (n,) the 2D class, or zeros.
    """

    pixel_angstrom: float
    box_px: int
    ctf: Ctf
    filament: np.ndarray
    position_angstrom: np.ndarray
    psi_deg: np.ndarray
    origin_angstrom: np.ndarray
    class_number: np.ndarray

    def __len__(self) -> int:
        return len(self.filament)


@dataclass(frozen=True)
class Strip:
    """One filament, stitched from its k segments, phase-flipped and made straight. Protein is positive.

    It lies as a segment does at psi 0: the axis runs along row `height // 2`.

    Attributes:
        image: (height, length) float32, zero where no segment covers it.
        covered: (length,) False in the gaps.
        ctf: scalars, with the astigmatism turned into the strip's frame.
        segments: (k,) indices into `Segments`, in order along the strip.
        along_angstrom: (k,) how far from column 0 each segment's centre lies.
        across_angstrom, psi_deg: (k,) what puts each segment's axis on the strip's; see
            `geometry.origin_from_offsets`.
    """

    image: np.ndarray
    covered: np.ndarray
    pixel_angstrom: float
    ctf: Ctf
    filament: int
    segments: np.ndarray
    along_angstrom: np.ndarray
    across_angstrom: np.ndarray
    psi_deg: np.ndarray


@dataclass(frozen=True)
class Track:
    """How one strip views the helix. The arrays are (length,), one value a column of the strip.

    Attributes:
        reversed: the true psi is the strip's plus 180, so that z grows to the right.
        tilt_deg: RELION's tilt.
        rot_deg, height_angstrom: the column shows the map, at this rot, where its axis has this z. Both
            are smooth: neither is wrapped or reduced by the symmetry.
        across_angstrom: how far the true axis lies from the strip's middle row, towards higher rows.
        confidence: from 0 to 1.
        fits: False in the stretches that the model does not explain.
    """

    reversed: bool
    tilt_deg: float
    rot_deg: np.ndarray
    height_angstrom: np.ndarray
    across_angstrom: np.ndarray
    confidence: np.ndarray
    fits: np.ndarray


@dataclass(frozen=True)
class Poses:
    """RELION's angles and origins for the m segments that `segments` indexes.

    All are (m,) but `origin_angstrom`, (m, 2). `confidence` runs from 0 to 1.
    """

    segments: np.ndarray
    rot_deg: np.ndarray
    tilt_deg: np.ndarray
    psi_deg: np.ndarray
    origin_angstrom: np.ndarray
    confidence: np.ndarray

    def __len__(self) -> int:
        return len(self.segments)


@dataclass(frozen=True)
class Symmetry:
    """A helical symmetry. A positive twist is right-handed, as in RELION."""

    rise_angstrom: float
    twist_deg: float
    cn: int = 1

    def __str__(self) -> str:
        return f"C{self.cn}, rise {self.rise_angstrom:.3f} Å, twist {self.twist_deg:.2f}°"


@dataclass(frozen=True)
class Candidate:
    """A symmetry and how well it explains the input.

    Attributes:
        evidence: higher is better. It compares the candidates of one result and is no probability.
        rise_error_angstrom, twist_error_deg: standard errors, given that the indexing is right.
        rise_range_angstrom, twist_range_deg: (low, high) for RELION's local symmetry search.
        rise_assumed: the images did not show the rise.
    """

    symmetry: Symmetry
    evidence: float
    rise_error_angstrom: float
    twist_error_deg: float
    rise_range_angstrom: tuple[float, float]
    twist_range_deg: tuple[float, float]
    rise_assumed: bool = False


@dataclass(frozen=True)
class Kind:
    """One kind of filament in a mixture. `share` is of the segments; `symmetry` is None if unsolved."""

    share: float
    filaments: int
    diameter_angstrom: float
    verdict: str
    symmetry: Symmetry | None
    solved: bool


@dataclass
class Result:
    """What a run concluded: the content of `result.json`.

    Attributes:
        verdict: CONFIDENT, AMBIGUOUS or NONE.
        reason: one sentence for a person.
        method: spectral, lattice or fibril for particles; map or averages for `shrec symmetry`.
        method_reason: why `auto` picked it.
        candidates: best first.
        chosen: index of the candidate that the poses and the map follow.
        kinds: largest first; empty unless the sample is a mixture.
        dropped: how many segments were left out, by reason.
        notes: sentences on what was assumed, mended or noticed.
        measurements: numbers by name, with the unit in the name; `docs/files.md` lists them.
        options: the input's name and what the user asked for.
    """

    verdict: str
    reason: str
    method: str
    method_reason: str = ""
    candidates: list[Candidate] = field(default_factory=list)
    chosen: int = 0
    kinds: list[Kind] = field(default_factory=list)
    dropped: dict[str, int] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)
    measurements: dict[str, float] = field(default_factory=dict)
    options: dict[str, Any] = field(default_factory=dict)

    @property
    def symmetry(self) -> Symmetry | None:
        """That of the chosen candidate, if there is one."""
        return self.candidates[self.chosen].symmetry if self.candidates else None
