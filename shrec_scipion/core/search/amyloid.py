"""Amyloids: a *ribbon*, which is a cross-section that twists slowly, made of rungs about 4.8 Å apart.

If the rungs' cross-β line is seen, the ways to stack the ribbon are seeds like any others. If it is not, no
fit can choose between them, and they are listed with an assumed rise.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from shrec_scipion.core.align.refine import Fit, refine
from shrec_scipion.core.helix import amyloid
from shrec_scipion.core.helix.lattice import Lattice
from shrec_scipion.core.model.layer_lines import LayerLine
from shrec_scipion.core.search.base import Finding, Limits
from shrec_scipion.core.search.conclude import candidate_of
from shrec_scipion.core.search.fitter import Hypothesis
from shrec_scipion.core.search.slow.repeat import repeat_lines, stackings
from shrec_scipion.core.search.slow.section import find_sections
from shrec_scipion.core.search.slow.settings import SLOW
from shrec_scipion.core.search.standing import Standing
from shrec_scipion.core.search.survey import Survey
from shrec_scipion.core.settings import setting
from shrec_scipion.core.verdict.cause import Cause, Judgement


@dataclass(frozen=True)
class FibrilSettings:
    """The section and the rungs are found with `SlowSettings`."""

    subunit_line_angstrom: float = setting(
        60.0, "Å", "A twisting section gives no finer layer line of note, so one shows subunits."
    )
    section_resolution_angstrom: float = setting(
        7.0, "Å", "Without rungs, finer detail would be the first that a wrong defocus spoils."
    )


FIBRIL = FibrilSettings()


@dataclass(frozen=True)
class Ribbon:
    """The fits of an amyloid's cross-section, best first, and its cross-β line if that is seen."""

    sections: list[Fit]
    rungs: LayerLine | None

    def stackings(self, standing: Standing) -> list[Hypothesis]:
        """The seed. Protofilaments in register and staggered often share a sample, so both are fitted."""
        found = []
        for number, section in enumerate(self.sections):
            if self.rungs:
                contender = SLOW.contender if number else 0.0
                found += stackings(standing.survey, section, self.rungs, standing.basis, contender)
        return found

    def unstacked(self, survey: Survey, limits: Limits) -> Finding:
        """The ways in which the section could stack, where the images do not choose between them."""
        section = self.sections[0]
        finer = section.model.on_basis(survey.basis(FIBRIL.section_resolution_angstrom))
        fold = int(finer.lattice.orders[0])
        harmonics = np.arange(1, finer.basis.highest_order // fold)
        fit = refine(survey.sample, finer.with_lines(np.outer(harmonics, (1, 0))), section) or section
        model = fit.model if fit.model.lattice.heights[0] <= 0 else fit.model.mirrored()
        rate_deg = 360 * abs(model.lattice.heights[0]) / fold
        spacing = 1 / self.rungs.height if self.rungs else amyloid.CROSS_BETA_ANGSTROM
        cause = self._why_unstacked(survey)
        finding = Finding(
            Judgement(cause, length_angstrom=180 / rate_deg, spacings_angstrom=(survey.pixel_angstrom,))
        )
        forms = amyloid.stacking_forms(fold, rate_deg, spacing)
        for form in sorted(forms, key=lambda form: not limits.admit(form)):
            lattice = Lattice.of(form)
            index = np.rint(lattice.indices_of(model.lattice)[0]).astype(int)
            stacked = replace(model, lattice=lattice, indices=np.outer(model.indices[:, 0], index))
            errors = (
                amyloid.CROSS_BETA_SPREAD_ANGSTROM * form.rise_angstrom / spacing,
                float(np.degrees(np.sqrt(fit.drift_covariance[0, 0])) * form.rise_angstrom),
            )
            finding.models.append(stacked)
            finding.candidates.append(candidate_of(stacked, fit.line_evidence, errors, self.rungs is None))
        return finding

    def _why_unstacked(self, survey: Survey) -> Cause:
        if self.rungs:
            return Cause.WEAK_CROSS_BETA
        is_coarse = survey.pixel_angstrom > amyloid.COARSEST_PIXEL_ANGSTROM
        return Cause.COARSE_PIXEL if is_coarse else Cause.NO_CROSS_BETA


def find_ribbon(survey: Survey) -> Ribbon | Judgement:
    """The amyloid that the survey shows, or else the reason why it shows none."""
    subunits, rungs = subunit_line(survey), _cross_beta_line(survey)
    if subunits:
        return Judgement(Cause.NO_AMYLOID, spacings_angstrom=(1 / subunits.height,))
    sections = [
        each for each in find_sections(survey, below_repeat=False) if each.line_evidence > SLOW.detection
    ]
    if rungs:
        # A fuzzy coat widens the profile, so too high a fold can fit the section best. The rungs decide.
        sections.sort(key=lambda section: not _could_be_amyloid(section))
    if not sections or not _could_be_amyloid(sections[0]):
        return Judgement(Cause.NO_TWIST, spacings_angstrom=(1 / rungs.height,) if rungs else ())
    others = [line for line in repeat_lines(sections[0], survey.layer_lines) if line.is_certain]
    if rungs is None and others:
        return Judgement(Cause.NO_AMYLOID, spacings_angstrom=(1 / others[0].height,))
    return Ribbon(sections, rungs)


def shows_amyloid(survey: Survey) -> bool:
    """Whether the power spectrum has the cross-β line, and no stronger line that shows subunits."""
    return _cross_beta_line(survey) is not None and subunit_line(survey) is None


def subunit_line(survey: Survey) -> LayerLine | None:
    """The strongest layer line that no amyloid has, if it is certain and outdoes the cross-β line."""
    rungs = _cross_beta_line(survey)
    for line in survey.layer_lines:
        if line is rungs:
            return None
        is_fine = line.height * FIBRIL.subunit_line_angstrom > 1
        if line.is_certain and is_fine and not _is_in_fan(line, survey):
            return line
    return None


def _cross_beta_line(survey: Survey) -> LayerLine | None:
    return next(
        (line for line in survey.layer_lines if line.is_certain and amyloid.is_cross_beta(line.height)), None
    )


def _is_in_fan(line: LayerLine, survey: Survey) -> bool:
    """Whether even the fastest amyloid's section could reach the line: order n lies at n / (2 crossover)."""
    return line.height < np.pi * survey.radius_angstrom * line.onset / amyloid.CROSSOVER_RANGE_ANGSTROM[0]


def _could_be_amyloid(section: Fit) -> bool:
    fold, height = abs(section.model.lattice.orders[0]), abs(section.model.lattice.heights[0])
    rate, error = 2 * np.pi * height / fold, np.sqrt(section.drift_covariance[0, 0])
    shortest, longest = amyloid.CROSSOVER_RANGE_ANGSTROM
    return bool(fold <= amyloid.LARGEST_FOLD and max(np.pi / longest, 5 * error) < rate < np.pi / shortest)
