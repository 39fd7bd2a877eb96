"""What the methods that find a symmetry have in common: what they are told and what they give back."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from typing import Any, Protocol, Sequence

from shrec_scipion.core.parallel.workers import Workers
from shrec_scipion.core.types import AMBIGUOUS, Candidate, Result, Strip, Symmetry, Track


@dataclass(frozen=True)
class Limits:
    """What the user knows. Ranges are (low, high); the twist's is of its size, whatever the hand."""

    cn: int | None = None
    rise_angstrom: tuple[float, float] | None = None
    twist_deg: tuple[float, float] | None = None

    def admit(self, symmetry: Symmetry) -> bool:
        """Whether the symmetry, or its mirror image, lies within the limits."""
        if self.cn is not None and symmetry.cn != self.cn:
            return False
        if (
            self.rise_angstrom
            and not self.rise_angstrom[0] <= symmetry.rise_angstrom <= self.rise_angstrom[1]
        ):
            return False
        if self.twist_deg is None:
            return True
        # Twists that differ by a turn of the Cn axis are one symmetry.
        period, (low, high) = 360 / symmetry.cn, self.twist_deg
        return any((sign * symmetry.twist_deg - low) % period <= high - low for sign in (1, -1))


class Model(Protocol):
    """A helix under one symmetry, against which any strip can be posed. Its twist is right-handed."""

    @property
    def symmetry(self) -> Symmetry: ...

    def tracks(self, strips: Sequence[Strip], workers: Workers) -> list[Track | None]:
        """One for each strip; None where the strip does not show this helix."""

    def refitted(self, strips: Sequence[Strip], workers: Workers) -> Model:
        """The model fitted again to these strips alone, in the same frame and with the same symmetry."""

    def arrays(self) -> dict[str, Any]:
        """All that the class's `from_arrays` needs to make this model again."""


@dataclass
class Search:
    """The answer of a method. `models` follows `candidates`; `plots` holds arrays for the figures.

    It is `final` if more filaments would leave the same doubt.
    """

    verdict: str
    reason: str
    candidates: list[Candidate] = field(default_factory=list)
    models: list[Model] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    measurements: dict[str, float] = field(default_factory=dict)
    plots: dict[str, Any] = field(default_factory=dict)
    final: bool = False


def with_candidate(result: Result, candidate: int) -> Result:
    """With a candidate, from 1, chosen. The verdict is about the best, so no other is ever `confident`."""
    verdict, reason = result.options.get("search", (result.verdict, result.reason))
    result = replace(result, verdict=verdict, reason=reason, chosen=candidate - 1)
    if candidate == 1:
        return result
    chosen = f"Candidate {candidate} was asked for, though the data favour the first. {reason}"
    return replace(
        result, verdict=AMBIGUOUS, reason=chosen, options={**result.options, "search": (verdict, reason)}
    )
