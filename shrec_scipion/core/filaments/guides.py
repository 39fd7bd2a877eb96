"""What the filaments' axes are found by: the mean profile of their kind, and how much they bend."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Iterable, Sequence

from shrec_scipion.core.filaments import axis
from shrec_scipion.core.filaments.curves import Stiffness
from shrec_scipion.core.workers import Workers


@dataclass(frozen=True)
class Guide:
    """The profile at each likely width, and the stiffness."""

    templates: list[axis.Template]
    stiffness: Stiffness

    @staticmethod
    def of(sample: Sequence[axis.Blocks], templates: list[axis.Template], workers: Workers) -> Guide:
        axes = workers.map(lambda each: axis.best_match(each, templates), sample[: axis.STIFFNESS_FILAMENTS])
        return Guide(templates, Stiffness.likeliest(axes, workers=workers))


class Guides:
    """The guide of the whole sample, and those of any rarer kinds.

    By the sample's guide, a rare kind would be centred on whichever of its features is most like the common
    kind.
    """

    def __init__(self, common: Guide) -> None:
        self._guides = [common]
        self._number_of: dict[int, int] = {}

    def of(self, filament: int, blocks: axis.Blocks) -> Guide:
        """The guide that was given to this filament, or else the one that suits its profiles."""
        if filament in self._number_of or len(self._guides) == 1:
            return self._guides[self._number_of.get(filament, 0)]
        # Scores compare only under one estimate of the noise.
        variance = self._guides[0].templates[0].variance
        return max(self._guides, key=lambda guide: axis.best_score(blocks, guide.templates, variance))

    def learn(
        self,
        filaments: Iterable[int],
        sample: Sequence[axis.Blocks],
        settled: Iterable[int],
        contrast: int,
        workers: Workers,
    ) -> None:
        """Give some filaments a guide of their own.

        Args:
            sample: the profiles of those filaments, or of the first of them.
            settled: filaments whose strips are in use, and that keep the guide that they have had.
            contrast: 1 for bright protein, -1 for dark.
        """
        template = axis.common_template(sample, workers)
        widths = template.widths(template.profile.times(contrast).radius_angstrom)
        self._number_of.update({each: 0 for each in settled if each not in self._number_of})
        self._number_of.update(dict.fromkeys(filaments, len(self._guides)))
        self._guides.append(Guide.of(sample, widths, workers))
