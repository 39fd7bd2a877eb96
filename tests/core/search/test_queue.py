"""The control of the search, with a made-up scorer: a lattice is a whole number with a set evidence."""

from types import SimpleNamespace

from hypothesis import given, settings
from hypothesis import strategies as st

from shrec_scipion.core.search import queue
from shrec_scipion.core.search.entry import share_left
from shrec_scipion.core.search.fitter import Hypothesis
from shrec_scipion.core.search.queue import Asked, Budget, Queue, Source
from shrec_scipion.core.types import Symmetry
from shrec_scipion.core.verdict.cause import Cause, Judgement


class Scorer:
    """Lattice n is the symmetry Cn. Fitting it costs 1, unless `costs` says otherwise."""

    level = (24, 6.0)

    def __init__(self, evidence, allowed=100.0, costs=None):
        self.evidence, self.costs, self.budget, self.fits = evidence, costs or {}, Budget(allowed), []

    @property
    def leader(self):
        return max(self.fits, key=lambda fit: fit.evidence, default=None)

    @property
    def fitted(self):
        return list(map(number, self.fits))

    def is_same(self, first, second):
        return number(first) == number(second)

    def least_work(self, hypothesis):
        return self.costs.get(number(hypothesis), 1)

    def fit(self, hypothesis, source):
        self.budget.pay(self.least_work(hypothesis))
        evidence = self.evidence(number(hypothesis))
        if evidence is None:
            return None
        self.fits.append(SimpleNamespace(model=hypothesis.model, evidence=evidence))
        return self.fits[-1]

    def search(self, *sources, challenged=None):
        Queue(self, self.budget, challenged).run(sources)
        return self


def number(fit):
    return fit.model.symmetry.cn


def guess(cn, **fields):
    return Hypothesis(SimpleNamespace(symmetry=Symmetry(10.0, 30.0, cn)), **fields)


def seed(*numbers, name="seed", **fields):
    return Source(name, lambda _: [guess(cn) for cn in numbers], **fields)


def neighbours(scorer):
    near = (number(scorer.leader) + step for step in (1, -1))
    return [guess(cn, challenges=scorer.leader) for cn in near if cn not in scorer.fitted]


CLIMB = Source("neighbours", neighbours, Asked.FOR_EACH_LEADER, lambda scorer: scorer.leader is not None)


def peak_at(top):
    return lambda cn: -abs(cn - top)


def outcomes(scorer):
    return [
        (trial.source, trial.symmetry and trial.symmetry.cn, trial.outcome) for trial in scorer.budget.trace
    ]


def test_the_most_promising_hypothesis_is_fitted_first():
    source = Source(
        "seed", lambda _: [guess(cn, promise=promise) for cn, promise in ((1, 0), (2, 9), (3, 4))]
    )
    assert Scorer(peak_at(1)).search(source).fitted == [2, 3, 1]


def test_moves_climb_to_the_best_lattice_and_the_trace_says_how():
    scorer = Scorer(peak_at(6)).search(seed(5), CLIMB)
    assert outcomes(scorer) == [
        ("seed", 5, queue.LEADS),
        ("neighbours", 6, queue.LEADS),
        ("neighbours", 4, queue.OVERTAKEN),
        ("neighbours", 7, queue.TRAILS),
    ]
    assert [trial.work for trial in scorer.budget.trace] == [1, 2, 2, 3]
    assert not scorer.budget.is_exhausted


def test_a_costly_seed_is_asked_only_when_called_for_and_then_the_moves_start_again():
    rescue = seed(20, name="rescue", when=lambda scorer: scorer.leader.evidence < 5)
    two_peaks = {3: 2, 4: 3, 20: 8, 21: 9}
    assert number(Scorer(lambda cn: two_peaks.get(cn, 0)).search(seed(3), CLIMB, rescue).leader) == 21
    assert 20 not in Scorer(lambda cn: 7 * (cn == 3)).search(seed(3), CLIMB, rescue).fitted


def test_a_source_that_stands_twice_is_asked_once_and_an_empty_one_is_recorded():
    scorer = Scorer(peak_at(1)).search(seed(1), seed(name="empty"), seed(2))
    assert outcomes(scorer) == [("seed", 1, queue.LEADS), ("empty", None, queue.NOTHING_NEW)]


def test_a_lattice_that_no_filament_shows_is_recorded_and_never_leads():
    scorer = Scorer(lambda cn: None).search(seed(1), CLIMB)
    assert scorer.leader is None and outcomes(scorer) == [("seed", 1, queue.NOT_SHOWN)]


def test_a_leader_that_an_earlier_search_has_challenged_is_left_alone():
    assert Scorer(peak_at(6)).search(seed(5), CLIMB, challenged=guess(5)).fitted == [5]


def test_a_hypothesis_beyond_the_budget_is_passed_over_and_the_search_counts_as_cut_short():
    scorer = Scorer(peak_at(2), allowed=10, costs={2: 50}).search(seed(1, 2, 3))
    assert scorer.fitted == [1, 3] and ("seed", 2, queue.TOO_COSTLY) in outcomes(scorer)
    assert scorer.budget.is_exhausted


@settings(derandomize=True, deadline=None)
@given(st.integers(1, 60), st.integers(1, 60), st.floats(0, 80))
def test_any_search_keeps_to_its_budget_and_either_finds_the_top_or_says_that_it_ran_out(start, top, allowed):
    scorer = Scorer(peak_at(top), allowed).search(seed(start), CLIMB)
    assert scorer.budget.spent <= allowed
    assert scorer.budget.is_exhausted or number(scorer.leader) == top
    assert not scorer.budget.is_exhausted or allowed < abs(top - start) + 3


def test_a_source_that_never_runs_dry_is_ended_by_the_budget():
    scorer = Scorer(lambda cn: 0, allowed=7).search(seed(1, asked=Asked.ALWAYS))
    assert len(scorer.fits) == 7 and scorer.budget.is_exhausted


def test_the_trace_says_when_a_seeds_own_work_has_used_up_the_budget():
    def costly(scorer):
        scorer.budget.pay(9)
        return []

    scorer = Scorer(peak_at(1), allowed=5).search(Source("costly", costly), seed(1))
    assert outcomes(scorer)[-1] == ("the budget", None, queue.OUT_OF_BUDGET) and not scorer.fits


def test_a_search_that_was_cut_short_is_never_confident_and_reads_no_more_filaments():
    for cause in Cause:
        judgement = Judgement(cause).cut_short()
        assert (
            judgement.verdict != "confident" and judgement.is_cut_short and not judgement.may_pass_with_more
        )


def test_a_search_that_is_told_to_stop_does_so_at_once_and_lists_what_was_waiting():
    scorer = Scorer(peak_at(3))
    Queue(scorer, scorer.budget).run([seed(2, 3)], until=lambda state: bool(state.fits))
    assert outcomes(scorer) == [("seed", 2, queue.LEADS), ("seed", 3, queue.NOT_NEEDED)]


def test_searches_that_run_out_leave_less_to_the_next():
    enough, ran_out = Budget(100.0, 90.0), Budget(100.0, 100.0, is_exhausted=True)
    assert [share_left(each) for each in ([], [enough] * 8, [ran_out, enough])] == [1, 1, 0.5]
    assert [share_left([ran_out] * count) for count in (2, 30)] == [0.25, 0.2]
