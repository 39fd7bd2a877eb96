"""What settles a tie: the resolution that the images bear, the true radius, or the limits given."""

from dataclasses import replace

import numpy as np
import pytest
from known_strips import SERIAL, Known

from shrec_scipion.core.align.refine import Schedule, refine
from shrec_scipion.core.helix.lattice import Lattice
from shrec_scipion.core.search.base import Limits
from shrec_scipion.core.search.conclude import conclude
from shrec_scipion.core.search.detail import reaches_further, resolution_for
from shrec_scipion.core.search.entry import Search
from shrec_scipion.core.search.fitter import Hypothesis
from shrec_scipion.core.search.queue import TOO_COSTLY, Budget
from shrec_scipion.core.search.standing import Entry, Standing
from shrec_scipion.core.search.survey import Survey
from shrec_scipion.core.simulate import discrete_helix, same_symmetry
from shrec_scipion.core.types import Symmetry
from shrec_scipion.core.verdict.cause import Cause

SYMMETRY, RADIUS_ANGSTROM = Symmetry(19.0, 41.0, 3), 60
HELIX = discrete_helix(SYMMETRY, 25, RADIUS_ANGSTROM, seed=2)


@pytest.fixture(scope="module")
def known():
    return Known(HELIX, segments_per_filament=16, snr=1.0)


def fit_on(survey, known, resolution_angstrom):
    model = survey.with_equator(known.model.on_basis(survey.basis(resolution_angstrom))).with_lines()
    return refine(survey.sample, model, known.fit, schedule=Schedule(2))


def standing_of(survey, fits, limits=None):
    standing = Standing(survey, fits[0].model.basis, Budget(1e4), limits)
    standing.entries = [Entry(fit, Hypothesis(fit.model), "test") for fit in fits]
    standing.discard(None)
    return standing


def tied_c4(fit):
    """A C4 lattice on which the filaments' votes are split."""
    lattice = Lattice(fit.model.lattice.orders * 4 // 3, fit.model.lattice.heights)
    votes = np.resize([300, -200], len(fit.followed))
    followed = [replace(each, evidence=each.evidence - vote) for each, vote in zip(fit.followed, votes)]
    return replace(fit, model=replace(fit.model, lattice=lattice), followed=followed, unsettled=0.0)


def test_a_tie_goes_to_finer_detail_if_the_images_have_it(known):
    coarse = fit_on(known.survey, known, 16.0)
    assert resolution_for(standing_of(known.survey, [coarse]), [coarse]) == known.survey.finest_angstrom
    assert resolution_for(standing_of(known.survey, [known.fit]), [known.fit]) is None


def test_a_tie_goes_to_coarser_detail_if_the_finer_lines_hold_only_noise(known):
    survey = Survey(known.survey.strips, known.survey.radius_angstrom, SERIAL)
    survey.layer_lines = [line for line in known.survey.layer_lines if line.height < 1 / 20]
    blurred = replace(known.fit, gain=np.where(known.fit.model.onsets < 1 / 20, 500.0, -2.0))
    standing = standing_of(survey, [blurred])
    assert 15 < resolution_for(standing, [blurred]) < 20
    # No rival is denied its own fine lines.
    assert resolution_for(standing, [blurred, known.fit]) is None


@pytest.mark.parametrize(("short_angstrom", "is_cut"), [(8, True), (-8, False)])
def test_the_layer_lines_tell_whether_the_radius_cuts_protein(known, short_angstrom, is_cut):
    survey = Survey(known.survey.strips, RADIUS_ANGSTROM - short_angstrom, SERIAL)
    assert reaches_further(survey, survey.widened(5.0), [fit_on(survey, known, 0.0)]) == is_cut


@pytest.mark.parametrize(
    ("limits", "cause", "listed"),
    [
        (Limits(), Cause.CLOSE_RIVAL, [3, 4]),
        (Limits(rise_angstrom=(10, 30)), Cause.CLOSE_RIVAL, [3, 4]),
        (Limits(cn=3), Cause.CONFIRMED_WITHIN_LIMITS, [3]),
        (Limits(cn=4), Cause.LIMITS_IN_DOUBT, [4, 3]),
        (Limits(cn=7), Cause.LIMITS_CONTRADICTED, [3, 4]),
    ],
)
def test_limits_remove_rivals_but_never_make_a_trailing_lattice_confident(known, limits, cause, listed):
    finding = conclude(standing_of(known.survey, [known.fit, tied_c4(known.fit)], limits))
    assert finding.judgement.cause is cause
    assert [each.symmetry.cn for each in finding.candidates] == listed


def test_limits_that_the_budget_left_untried_are_not_called_wrong(known):
    standing = standing_of(known.survey, [known.fit, tied_c4(known.fit)], Limits(cn=7))
    standing.budget.is_exhausted = True
    assert conclude(standing).judgement.cause is Cause.LIMITS_UNTRIED


@pytest.mark.parametrize(
    "limits",
    [
        Limits(cn=7),
        pytest.param(Limits(rise_angstrom=(4.6, 4.9)), marks=pytest.mark.thorough),
        pytest.param(Limits(twist_deg=(10, 15)), marks=pytest.mark.thorough),
        Limits.around(Symmetry(4.75, -1.2)),
    ],
    ids=["Cn", "rise", "twist", "symmetry"],
)
@pytest.mark.whole_run
def test_limits_that_exclude_the_truth_are_contradicted(known, limits):
    finding = Search("auto", limits, SERIAL).once(known.survey.strips, None).finding
    assert finding.judgement.cause is Cause.LIMITS_CONTRADICTED
    assert same_symmetry(finding.candidates[0].symmetry, SYMMETRY)


@pytest.mark.whole_run
def test_a_search_that_runs_out_of_budget_says_so_and_more_effort_ends_the_doubt(known):
    whole = Search("auto", Limits(), SERIAL).once(known.survey.strips, None)
    assert whole.finding.judgement.cause is Cause.CONFIRMED
    # Enough to find and settle the lattice, and not to fit all its rivals.
    effort = whole.budget.trace[-3].work / whole.budget.allowed
    short = Search("auto", Limits(), SERIAL, effort).once(known.survey.strips, None)
    assert short.finding.judgement.is_cut_short and short.finding.judgement.verdict == "ambiguous"
    assert same_symmetry(short.finding.candidates[0].symmetry, SYMMETRY)
    assert short.budget.spent < whole.budget.spent


@pytest.mark.whole_run
def test_a_given_symmetry_with_countless_layer_lines_is_not_fitted(known):
    answer = Search("auto", Limits.around(Symmetry(9000.0, 20.0)), SERIAL, 0.05).once(
        known.survey.strips, None
    )
    assert answer.finding.judgement.is_cut_short
    assert all(
        each.outcome == TOO_COSTLY or not each.symmetry or each.symmetry.rise_angstrom < 200
        for each in answer.budget.trace
    )


@pytest.mark.whole_run
def test_a_close_second_is_fitted_and_a_poor_first_round_does_not_lose_it_the_tie():
    """Half the true Bessel orders fit first, with doubled tilts, under which the true ones score poorly."""
    first = discrete_helix(Symmetry(19.1186, -4.67, 4), 3, 42.2, seed=138189940)
    second = replace(first, symmetry=replace(first.symmetry, twist_deg=-7.76))
    shape = {
        "filaments": 24,
        "segments_per_filament": 50,
        "step_angstrom": 50.0,
        "box_px": 96,
        "pixel_angstrom": 3.0,
    }
    sample = {"kind_shares": (0.6961, 0.3039), "state_length_angstrom": 717.6, "twist_wander_deg": 7.28}
    imaging = {"dose": 21.7, "noise_colour": 1.21, "tilt_spread_deg": 4.0, "seed": 143431113}
    survey = Known((first, second), **shape, **sample, **imaging).survey
    answer = Search("auto", Limits(), SERIAL).once(survey.strips, survey.radius_angstrom)
    assert answer.finding.candidates[0].symmetry.cn == 4
