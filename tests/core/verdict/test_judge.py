"""Each cause of a verdict, from one real fit and rivals that are altered in a known way."""

from dataclasses import replace

import numpy as np
import pytest
from known_strips import Known

from shrec_scipion.core.align.refine import Schedule, refine
from shrec_scipion.core.helix.lattice import Lattice, on_lattice
from shrec_scipion.core.simulate import dihedral_helix, discrete_helix
from shrec_scipion.core.types import AMBIGUOUS, CONFIDENT, Symmetry
from shrec_scipion.core.verdict.cause import Cause, Judgement
from shrec_scipion.core.verdict.compare import lead_over, ranked
from shrec_scipion.core.verdict.judge import judge
from shrec_scipion.core.verdict.residual import Residual
from shrec_scipion.core.verdict.settings import VERDICT
from shrec_scipion.core.verdict.two_fold import with_two_fold

SYMMETRY = Symmetry(19.0, 41.0, 3)
EVERY_SECOND_LINE = np.array([[2, 0], [0, 1]])


@pytest.fixture(scope="module")
def known():
    return Known(discrete_helix(SYMMETRY, 25, 60, seed=2), segments_per_filament=16, snr=1.0)


@pytest.fixture(scope="module")
def residual(known):
    return residual_of(known, known.fit)


@pytest.fixture(scope="module")
def misindexed(known):
    """The same layer lines under the Bessel orders of a C4 helix, fitted as well as they can be."""
    true = known.fit.model.lattice
    wrong = Lattice(true.orders * 4 // 3, true.heights)
    tracks = [track.reindexed(true, wrong) for track in known.fit.tracks]
    return refine(known.sample, known.fitted(wrong, tracks), tracks=tracks)


def residual_of(known, fit):
    return Residual.of(known.sample, fit, known.survey.layer_lines)


def behind(fit, votes):
    """A fit of another lattice, in which each filament's log likelihood is lower by its vote."""
    lattice = Lattice(fit.model.lattice.orders * 4 // 3, fit.model.lattice.heights)
    votes = np.broadcast_to(votes, len(fit.followed))
    followed = [replace(each, evidence=each.evidence - vote) for each, vote in zip(fit.followed, votes)]
    return replace(fit, model=replace(fit.model, lattice=lattice), followed=followed, unsettled=0.0)


def whole_and_part(fit, share):
    """The fit, with this share on every second line of what the others gain; and the fit without those."""
    shared = on_lattice(fit.model.indices, EVERY_SECOND_LINE)
    whole = replace(fit, gain=1e4 * np.where(shared, 1, share))
    part = behind(fit, 1000.0)
    return whole, replace(
        part, model=fit.model.rebased(EVERY_SECOND_LINE), gain=whole.gain[shared], cost=fit.cost[shared]
    )


def test_the_true_lattice_is_confirmed_over_a_misindexed_one(known, misindexed, residual):
    assert ranked([misindexed, known.fit])[0] is known.fit
    judgement = judge([known.fit, misindexed], residual)
    assert (judgement.cause, judgement.verdict, judgement.count) == (Cause.CONFIRMED, CONFIDENT, 12)
    assert judgement.sigma > VERDICT.lead_sigma and judgement.share > 0.9
    assert residual.missed == []
    assert judge([misindexed, known.fit], residual).verdict == AMBIGUOUS


def test_a_winner_with_no_rival_is_not_confident(known, residual):
    assert judge([known.fit], residual).verdict == AMBIGUOUS


def test_a_fit_that_lacks_lines_names_them_whatever_its_lead(known):
    part = refine(known.sample, known.fit.model.rebased(EVERY_SECOND_LINE), known.fit, schedule=Schedule(2))
    judgement = judge([part, behind(part, 1e4)], residual_of(known, part))
    assert judgement.cause is Cause.UNEXPLAINED_LINES and judgement.spacings_angstrom
    model = known.fit.model
    lacking = model.heights[~on_lattice(model.indices, EVERY_SECOND_LINE)]
    assert all(np.abs(lacking - 1 / spacing).min() < 1 / 1000 for spacing in judgement.spacings_angstrom)


def test_a_few_filaments_cannot_be_confident(known, residual):
    few = replace(known.fit, followed=known.fit.followed[:5])
    assert judge([few, behind(few, 1e4)], residual) == Judgement(Cause.FEW_FILAMENTS, count=5)


@pytest.mark.parametrize("indices", [[(1, 0), (0, 1)], [(1, 1), (2, 2), (3, 3)]], ids=["two", "one family"])
def test_too_few_lines_test_no_lattice(known, residual, indices):
    def cause(lines):
        gain = np.full(1 + len(lines), 1e4)
        fit = replace(known.fit, model=known.fit.model.with_lines(np.array(lines)), gain=gain, cost=0 * gain)
        return judge([fit, behind(fit, 1e4)], residual).cause

    assert cause(indices) is Cause.FEW_LINES
    assert cause([*indices, (1, 2)]) is Cause.CONFIRMED


@pytest.mark.parametrize("votes", [[300, -200] * 6, [1e5] + [0] * 11], ids=["split", "one loud filament"])
def test_a_lead_on_which_the_filaments_do_not_agree_is_close(known, residual, votes):
    judgement = judge([known.fit, behind(known.fit, 1e4), behind(known.fit, votes)], residual)
    assert (judgement.cause, judgement.rivals) == (Cause.CLOSE_RIVAL, (3,))
    assert judgement.may_pass_with_more


def test_a_lead_that_errors_of_the_model_could_give_stays_in_doubt_however_many_agree(known, residual):
    lead = VERDICT.model_error * known.fit.gain[1:].sum()
    fit = replace(known.fit, followed=known.fit.followed * 50, gain=known.fit.gain * 50)
    judgement = judge([fit, behind(fit, lead / 12)], residual)
    assert judgement.cause is Cause.INSEPARABLE_RIVAL and not judgement.may_pass_with_more
    assert lead_over(fit, behind(fit, lead / 12)).agreeing == 600


def test_votes_of_pure_noise_make_no_lead_in_a_first_sample(known):
    fit = replace(known.fit, followed=known.fit.followed * 2)
    draws = np.random.default_rng(0).standard_t(3, (1000, 24)) * 300
    sigmas = np.array([lead_over(fit, behind(fit, votes)).sigma for votes in draws])
    assert sigmas.max() < VERDICT.lead_sigma
    assert np.mean(sigmas > 2) < 0.035


def test_extra_lines_count_by_their_share(known, residual):
    idle, doubtful, real = (whole_and_part(known.fit, share) for share in (0.005, 0.04, 0.2))
    assert ranked(idle)[0] is idle[1] and ranked(real)[0] is real[0]
    assert judge(ranked(doubtful), residual).cause is Cause.ALIKE_SUBUNITS
    assert judge(ranked(real), residual).cause is Cause.CONFIRMED


def test_a_slow_twist_must_be_well_measured_and_alike_in_all_filaments(known, residual):
    rate = np.radians(1.8) / 4.75

    def cause(error_share, spread_share):
        model = known.fit.model
        model = replace(
            model,
            lattice=Lattice.of(Symmetry(4.75, 1.8, 2)),
            flexibility=replace(model.flexibility, twist_spread=spread_share * rate),
        )
        fit = replace(known.fit, model=model, drift_covariance=np.diag([(error_share * rate) ** 2, 0]))
        return judge([fit, behind(replace(fit, model=known.fit.model), 1e4)], residual).cause

    assert cause(0.005, 0.05) is Cause.CONFIRMED
    assert cause(0.05, 0.05) is Cause.SHORT_FILAMENTS
    assert cause(0.019, 0.3) is Cause.MIXED


@pytest.mark.parametrize(
    ("symmetry", "cause"),
    [
        (Symmetry(60.0, 0.5), Cause.STRAIGHT_STACK),
        (Symmetry(60.0, 0.5, 4), Cause.CONFIRMED),
        (Symmetry(60.0, 6.0), Cause.CONFIRMED),
    ],
)
def test_a_stack_needs_a_twist_or_a_symmetry_to_show_its_axis(known, residual, symmetry, cause):
    model = replace(known.fit.model, lattice=Lattice.of(symmetry))
    model = replace(model, flexibility=replace(model.flexibility, twist_spread=0.0))
    fit = replace(known.fit, model=model, drift_covariance=np.zeros((2, 2)))
    assert judge([fit, behind(replace(fit, model=known.fit.model), 1e4)], residual).cause is cause


def test_a_two_fold_axis_is_found_where_there_is_one_and_nowhere_else(known, residual):
    assert not with_two_fold(known.fit.model, residual.halves).dihedral
    even = Known(dihedral_helix(SYMMETRY, 25, 60, seed=2), segments_per_filament=16, snr=1.0)
    halves = [(model.moved(0.4, 3.0), each) for model, each in residual_of(even, even.fit).halves]
    found = with_two_fold(even.fit.model.moved(0.4, 3.0), halves)
    assert found.dihedral and not found.rings.imag.any()
    assert np.linalg.norm(found.rings[1:]) > 0.95 * np.linalg.norm(even.fit.model.rings[1:])


def test_every_cause_has_a_label_of_its_own():
    assert len({cause.label for cause in Cause}) == len(Cause.__members__)


def test_a_line_whose_power_lies_beyond_the_resolution_is_not_called_unexplained():
    helix = discrete_helix(Symmetry(2.9, 66.67), 12, 33, seed=1)
    known = Known(helix, filaments=12, segments_per_filament=16, pixel_angstrom=2.0, box_px=64, snr=2.0)
    lines = [line for line in known.survey.layer_lines if line.sigma > 10]
    # Each resolution cuts through other lines.
    for resolution in (5.0, 5.5, 6.0, 7.0):
        fit = refine(
            known.sample, known.model.on_basis(known.survey.basis(resolution)).with_lines(), known.fit
        )
        explained = Residual.of(known.sample, fit, lines).explained
        assert np.isfinite(explained).sum() > 5 and np.nanmin(explained) > 0.7
