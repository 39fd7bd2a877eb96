"""False optima of slow helices: views that look alike, twist made up by jumps, and too long a rise."""

from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest
from known_strips import SERIAL, Known

from shrec_scipion.core.align.fit import fit_lines
from shrec_scipion.core.align.follow import follow
from shrec_scipion.core.align.refine import (
    OVERSHOT_LIKENESS,
    Schedule,
    refine,
    skipped_twist,
    with_steady_twist,
)
from shrec_scipion.core.align.tracking import doubtful
from shrec_scipion.core.helix.forms import seam_lattices
from shrec_scipion.core.helix.lattice import Lattice
from shrec_scipion.core.model.layer_lines import LayerLine
from shrec_scipion.core.search.slow.cuts import Cuts, StackPoses
from shrec_scipion.core.search.slow.repeat import repeat_lines, stackings
from shrec_scipion.core.search.slow.section import find_sections
from shrec_scipion.core.search.slow.straight import may_be_straight, straight_stacks
from shrec_scipion.core.search.survey import Survey
from shrec_scipion.core.simulate import amyloid_fibril, discrete_helix
from shrec_scipion.core.types import Symmetry
from shrec_scipion.core.verdict.judge import errors_of, turns_unevenly

STRAIGHT, SLOW = Symmetry(24.0, 0.05), Symmetry(40.0, 4.0, 2)
SHAPE = {"segments_per_filament": 24, "step_angstrom": 50.0, "twist_wander_deg": 2.0}


@pytest.fixture(scope="module")
def straight():
    return Known(discrete_helix(STRAIGHT, 6, 42, seed=3), filaments=24, snr=0.5, **SHAPE)


@pytest.fixture(scope="module")
def slow():
    return Known(discrete_helix(SLOW, 10, 48, seed=3), filaments=10, snr=0.5, **SHAPE)


@pytest.mark.parametrize("cn", [1, 3])
def test_the_gradient_of_the_cuts_evidence_is_its_slope(straight, cn):
    views = straight.survey.views(straight.survey.basis(0.0))[:8]
    cuts, rng = (
        Cuts(straight.survey, views, 1 / STRAIGHT.rise_angstrom, 8).under(cn),
        np.random.default_rng(0),
    )
    senses, values = rng.choice([-1, 1], 8), rng.normal(size=(4, 8)) * [[2], [0.05], [2], [1]]
    gradient = cuts.evidence(StackPoses(senses, *values))[1]
    for kind, size in enumerate([0.003, 0.001, 0.01, 0.02]):
        step = np.zeros_like(values)
        step[kind] = size * np.sign(gradient[kind])
        up, down = (cuts.evidence(StackPoses(senses, *(values + sign * step)))[0] for sign in (1, -1))
        assert (up - down) / 2 == pytest.approx((gradient * step).sum(), rel=0.02)


def test_filaments_that_hardly_twist_get_their_azimuths(straight):
    survey = straight.survey
    tracks = straight_stacks(survey, 1 / STRAIGHT.rise_angstrom, survey.basis(0.0))[0].tracks
    found, true = (np.array([track.rot_rad.mean() for track in each]) for each in (tracks, straight.tracks))
    # The origin, the hand and which end is up are free.
    assert max(abs(np.exp(1j * (found + sign * true)).mean()) for sign in (1, -1)) > 0.98
    # The contest turns round the one or two that are left the wrong way up.
    assert abs(sum(own.sense * other.sense for own, other in zip(tracks, straight.tracks))) >= 24 - 2 * 2


def test_a_straight_stack_gets_its_cn():
    symmetry = replace(STRAIGHT, cn=4)
    known = Known(discrete_helix(symmetry, 15, 58, seed=3), filaments=20, snr=0.5, **SHAPE)
    survey = Survey(known.survey.strips, known.helix.radius_angstrom, SERIAL)
    found = straight_stacks(survey, 1 / symmetry.rise_angstrom, survey.basis(0.0))
    assert found[-1].model.symmetry.cn == 4


def test_a_tube_of_straight_protofilaments_is_not_taken_for_one_row(straight):
    row = straight.fit.model
    monomers = Lattice(np.array([13, 3]), np.array([0, 1 / 41.0]))
    tube = replace(row, lattice=monomers, basis=Survey(straight.survey.strips, 120.0, SERIAL).basis(20.0))
    with_seam = replace(tube, lattice=seam_lattices(monomers, 120.0)[0][0], subunits=monomers)
    section = replace(row, lattice=Lattice.of(replace(STRAIGHT, cn=5)))
    assert row.is_straight_row and may_be_straight(section) and may_be_straight(section, leader=row)
    for leader in (tube, with_seam):
        assert not leader.is_straight_row and not may_be_straight(section, leader)


def test_a_long_rise_is_not_credited_with_the_equators_lines():
    true = Symmetry(46.0, 24.3)
    survey = Known(discrete_helix(true, 4, 40, seed=3), filaments=12, snr=0.5, **SHAPE).survey
    # A line of order 2. Under order -7 its bunch would fall on the equator's.
    height = (1 - 2 * true.twist_deg / 360) / true.rise_angstrom
    line = replace(survey.layer_lines[0], height=height, onset=0.015)
    found = stackings(survey, find_sections(survey)[0], line, survey.basis(6.0))[0].model.symmetry
    assert found.rise_angstrom == pytest.approx(true.rise_angstrom, rel=0.01)


def test_twist_that_the_tracks_make_up_is_seen_and_given_back(slow):
    assert not turns_unevenly(slow.fit) and errors_of(slow.fit)[1] < 0.05
    true, short = slow.fit.model.lattice, Lattice.of(replace(SLOW, twist_deg=0.85 * SLOW.twist_deg))
    steps = [replace(each.step, track=each.track.reindexed(true, short)) for each in slow.fit.followed]
    followed = [replace(each, step=step) for each, step in zip(slow.fit.followed, steps)]
    skipping = replace(slow.fit, model=replace(slow.fit.model, lattice=short), followed=followed)
    assert turns_unevenly(skipping)
    assert errors_of(skipping)[1] == pytest.approx(0.15 * SLOW.twist_deg, rel=0.1)
    model, tracks = with_steady_twist(skipping)
    assert refine(slow.sample, model, skipping, tracks).model.symmetry.twist_deg == pytest.approx(
        SLOW.twist_deg, abs=0.05
    )


def test_tracks_that_drift_at_random_seldom_seem_to_skip(slow):
    track = slow.tracks[0]
    skipped = [
        skipped_twist([replace(track, rot_rad=rate * track.height_angstrom) for rate in rates])
        for rates in np.random.default_rng(1).normal(0, 1e-3, (200, 24))
    ]
    assert np.count_nonzero(skipped) <= 8


def test_no_filament_of_flat_rungs_is_left_twisting_against_the_others():
    """Such a stack looks the same upside down, so only the direction of twist shows a wrong polarity."""
    helix = amyloid_fibril(Symmetry(4.82, -1.49, 2), 49, seed=647236125)
    images = {"pixel_angstrom": 2.0, "box_px": 96, "dose": 15.0, "tilt_spread_deg": 4.0}
    survey = Known(helix, filaments=10, seed=2, **images, **SHAPE).survey
    section = min(find_sections(survey), key=lambda each: abs(abs(each.model.symmetry.twist_deg) - 1.49))
    best = stackings(survey, section, survey.layer_lines[0], survey.basis(0.0))[0]
    fit = refine(survey.sample, best.model.with_lines(), tracks=best.tracks, schedule=Schedule(rounds=2))
    excess_deg = [np.degrees(each.step.drift[0]) * 4.82 for each in fit.followed]
    assert fit.members.all()
    assert np.abs(excess_deg).max() < 0.3


def test_lines_that_overlap_more_than_their_heights_show_are_found_out_and_fitted_together(straight):
    """The tracks undo the lattice's twist, so lines that seem far apart are all the same wave."""
    model, first = straight.model, straight.tracks[0]
    twisted, view = model.lattice.drifted(np.radians(0.9)), straight.views(straight.tracks)[0]
    few = model.only((model.indices == 0).any(axis=1) & (np.abs(model.orders) < 5))
    bare = replace(few, lattice=twisted, rings=few.rings * (np.arange(len(few.rings)) == 0)[:, None])
    track = first.reindexed(model.lattice, twisted)

    def has_overshot(overlap):
        fitted = fit_lines(bare, [(view, track)] * 8, SERIAL, 8, overlap)[0]
        return follow(view, fitted, track).likeness < OVERSHOT_LIKENESS

    assert (has_overshot(False), has_overshot(True)) == (True, False)


def test_a_strip_with_weak_lines_and_a_full_profile_is_doubtful(slow):
    """Its fitted contrast is as low as its lines, and must not excuse them."""
    first, *others = slow.fit.followed
    weak = replace(first, likeness=0.6, step=replace(first.step, track=replace(first.track, contrast=0.6)))
    assert doubtful(slow.sample.strips, slow.fit.model, [weak, *others]).tolist() == [True] + [False] * 9


def test_a_weak_line_at_half_the_height_of_the_strongest_can_give_the_rise():
    lattice = SimpleNamespace(orders=[4, 0], heights=[1 / 700, 0.2])
    section = SimpleNamespace(
        model=SimpleNamespace(lattice=lattice, basis=SimpleNamespace(radius_angstrom=80))
    )
    found = {24.9: 100, 48.7: 12, 16.6: 9, 35.0: 5}
    lines = [LayerLine(1 / spacing, 30.0, strength, 0.0) for spacing, strength in found.items()]
    assert repeat_lines(section, lines) == lines[:1]
    assert repeat_lines(section, lines, with_halves=True) == lines[:2]
