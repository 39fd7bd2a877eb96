"""The seeds, when each is called for, and where they stand among the moves.

Cheap and likely sources come first. A costly seed waits until the leader gives a reason to ask it.
"""

from __future__ import annotations

from shrec_scipion.core.helix.forms import slowest_family
from shrec_scipion.core.model.model import HelixModel
from shrec_scipion.core.model.spectrum import PIECE_ANGSTROM
from shrec_scipion.core.search import limits
from shrec_scipion.core.search.fitter import Hypothesis
from shrec_scipion.core.search.kinds.family import relatives
from shrec_scipion.core.search.moves import MOVES
from shrec_scipion.core.search.pairs import propose as pairs
from shrec_scipion.core.search.pairs.settings import LATTICE
from shrec_scipion.core.search.queue import Asked, Source
from shrec_scipion.core.search.settling import SETTLE, contenders
from shrec_scipion.core.search.slow import propose as slow
from shrec_scipion.core.search.slow.straight import HIGHEST_CN
from shrec_scipion.core.search.standing import Standing
from shrec_scipion.core.verdict.cause import Cause
from shrec_scipion.core.verdict.judge import is_lattice


def earlier_leader(standing: Standing) -> list[Hypothesis]:
    """The leader of a search of fewer strips, so that a wider search cannot lose it."""
    model = standing.earlier
    if model is None or not standing.is_new(model.lattice):
        return []
    return [Hypothesis(standing.survey.with_equator(model.on_basis(standing.basis)))]


def earlier_winner(standing: Standing) -> list[Hypothesis]:
    """`earlier_leader`, but a straight stack is posed afresh: more views tie its azimuths together better."""
    model = standing.earlier
    if model is not None and model.is_straight_row:
        return slow.straight_stack(standing, model.lattice.subunits_per_angstrom, highest_cn=1)
    return earlier_leader(standing)


def slow_rivals(standing: Standing) -> list[Hypothesis]:
    """Slow helices. A cross-section starts one far nearer to its best fit than a pair of lines does."""
    return slow.slow_helices(standing, None if is_poor(standing) else standing.fits[0].model)


def is_poor(standing: Standing) -> bool:
    """Whether there is no leading lattice whose gain comes near what the layer lines' power could give."""
    leader = standing.leader
    if leader is None or not is_lattice(leader):
        return True
    strength = sum(line.strength for line in standing.survey.lines_within(standing.basis))
    pieces = sum(strip.length_angstrom for strip in standing.sample.strips) / PIECE_ANGSTROM
    return leader.line_evidence <= LATTICE.promising_share * strength * pieces


def may_be_slow(standing: Standing) -> bool:
    """Whether the leader is poor, or is a crowded one from a seed, or has far more lines than the last."""
    if is_poor(standing):
        return True
    leader = standing.fits[0]
    origin = standing.origin_of(leader)
    if origin.start is None:
        # A tube of many protofilaments has few lines, which cannot be met by chance. It waits for a doubt.
        return is_crowded(leader.model) and not _is_sparse_tube(leader.model)
    return bool(origin.challenges and leader.model.lattice.could_mimic(origin.challenges.model.lattice))


def has_slow_relative(standing: Standing) -> bool:
    """Whether only relatives of known kinds have been fitted, and a slow helix leads them.

    Many of its first poses are wrong. Until it is settled, a straight stack with far more lines beats it.
    """
    leader, sources = standing.leader, {entry.source for entry in standing.entries}
    return bool(leader and leader.model.is_bunched and sources == {RELATIVES})


def is_crowded(model: HelixModel) -> bool:
    """Whether its lines come in bunches, or are so many that they could meet a slow helix's by chance."""
    return model.is_bunched or _has_long_rise(model)


def _is_sparse_tube(model: HelixModel) -> bool:
    return slowest_family(model.lattice, model.basis.radius_angstrom)[0] > HIGHEST_CN and not _has_long_rise(
        model
    )


def _has_long_rise(model: HelixModel) -> bool:
    return model.lattice.subunits_per_angstrom * LATTICE.crowded_rise_angstrom < 1


def may_be_misstacked(standing: Standing) -> bool:
    """Whether a crowded leader is in doubt. Its cross-section may be right, and its stacking wrong."""
    return is_in_doubt(standing) and is_crowded(standing.fits[0].model.of_subunits())


def may_lack_lines(standing: Standing) -> bool:
    """Whether a slow leader leaves more of the layer lines' power than the true lattice usually does."""
    leader = standing.leader
    return bool(leader and leader.model.is_bunched and standing.residual(leader).share < LATTICE.whole_share)


def leaves_lines(standing: Standing) -> bool:
    """Whether the leader leaves much of the layer lines' power unexplained."""
    return standing.leader is None or standing.residual(standing.leader).share < LATTICE.settled_share


def is_in_doubt(standing: Standing) -> bool:
    """Whether another lattice might yet change the verdict."""
    judgement = standing.judgement()
    if judgement is None or judgement.cause is Cause.STRAIGHT_STACK:
        return False
    return judgement.cause is not Cause.CONFIRMED or judgement.share <= LATTICE.whole_share


EARLIER: Source[Standing] = Source(
    "the leader on fewer filaments", earlier_leader, when=lambda s: bool(s.earlier)
)
RELATIVES, PAIRS, MORE_PAIRS, ANY_SLOW = (
    "relatives of a known kind",
    "pairs of layer lines",
    "more pairs of layer lines",
    "any twisting cross-section",
)

# For a helix of distinct subunits.
LATTICE_PLAN: list[Source[Standing]] = [
    Source(RELATIVES, relatives, when=lambda standing: bool(standing.known)),
    Source(SETTLE, contenders, Asked.ALWAYS, has_slow_relative),
    Source(PAIRS, pairs.strongest_lines, when=is_poor),
    EARLIER,
    Source("a twisting cross-section", slow_rivals, Asked.FOR_EACH_LEADER, may_be_slow),
    Source(MORE_PAIRS, pairs.more_pairs, when=is_poor),
    Source(ANY_SLOW, slow.any_slow_helices, when=is_poor),
    *MOVES,
    Source("close seconds among the pairs", pairs.close_seconds, when=pairs.has_rough_fits),
    Source(PAIRS, pairs.strongest_lines, when=is_in_doubt),
    Source(MORE_PAIRS, pairs.more_pairs, when=leaves_lines),
    Source(ANY_SLOW, slow.any_slow_helices, when=leaves_lines),
    Source("runners-up among the pairs", pairs.runners_up, when=is_in_doubt),
    Source("other stackings of a cross-section", slow_rivals, when=may_be_misstacked),
    Source("stackings with twice the rise", slow.with_twice_the_rise, when=may_lack_lines),
    Source("pairs within the limits", pairs.pairs_within_limits, when=limits.exclude_the_leader),
    *limits.SOURCES,
]

# For a winner that has beaten every rival on fewer filaments, and whose slow twist needs more of them.
TWIST_PLAN: list[Source[Standing]] = [Source("the winner on fewer filaments", earlier_winner), *MOVES]
