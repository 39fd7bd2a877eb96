"""Groups of profiles, families of tubes and states, against known answers."""

from types import SimpleNamespace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from known_strips import Known

from shrec_scipion.core.filaments.profile import shows_profile
from shrec_scipion.core.filaments.widths import diameters_angstrom, profile_groups
from shrec_scipion.core.helix.lattice import Lattice
from shrec_scipion.core.model.prior import Flexibility
from shrec_scipion.core.search.kinds.family import rolled_up
from shrec_scipion.core.search.kinds.members import taken_by_outsiders
from shrec_scipion.core.search.kinds.states import may_hide_a_state
from shrec_scipion.core.simulate import ICE, discrete_helix, with_more_strands
from shrec_scipion.core.types import Symmetry

TUBE = discrete_helix(Symmetry(4.1, 28.7), 55, 90, seed=1)
FAMILY = tuple(with_more_strands(TUBE, strands) for strands in (-1, 0, 1))
SHORT = dict(segments_per_filament=20, step_angstrom=60.0, box_px=80, snr=0.7)


def strips_and_kinds(helices, **fields):
    known = Known(helices, **SHORT, **fields)
    known.straightener.look_again_at_ice(known.straightener.order)
    strips = known.straightener.kept_strips(known.straightener.order)
    return strips, np.array([known.simulation.kind[strip.segments[0]] for strip in strips])


def test_tubes_that_differ_by_one_strand_fall_into_groups_and_each_has_its_width():
    strips, kinds = strips_and_kinds(FAMILY, filaments=21, seed=1)
    groups = profile_groups(strips)
    assert len({*zip(kinds, groups)}) == len(set(groups)), "no group holds two kinds"
    assert np.sort(np.bincount(groups))[-3:].sum() >= 18
    true = np.array([2 * each.radius_angstrom for each in FAMILY])[kinds]
    assert np.quantile(np.abs(diameters_angstrom(strips) - true), 0.9) < 9


def test_tubes_that_are_flattened_by_any_amount_stay_in_one_group():
    strips, _ = strips_and_kinds(TUBE, filaments=24, flattening=0.05, flattening_spread=0.5, seed=2)
    assert np.ptp(diameters_angstrom(strips)) > 8
    assert np.sort(np.bincount(profile_groups(strips)))[:-1].max(initial=0) < 3


def test_a_thin_filament_among_thick_ones_is_not_taken_for_ice():
    thin = discrete_helix(Symmetry(9.0, 96.0), 5, 32, seed=2)
    strips, kinds = strips_and_kinds(
        (TUBE, thin), filaments=20, kind_shares=(0.65, 0.35), ice_share=0.2, seed=3
    )
    assert set(kinds) == {ICE, 0, 1}
    assert (shows_profile(strips) == (kinds != ICE)).all()


def test_a_microtubule_of_13_protofilaments_foretells_the_skew_of_one_of_14():
    """Chrétien and Wade (1991): 13_3 is straight, and in 14_3 the protofilaments lean by about 0.75°."""
    radius = 13 * 51.3 / (2 * np.pi)
    thirteen = Lattice(np.array([13, 3]), np.array([0.0, 1 / 40.5]))
    lattice, wider = next(each for each in rolled_up(thirteen, radius) if each[0].orders.tolist() == [14, 3])
    assert wider / radius == pytest.approx(14 / 13, rel=0.01)
    around, along = lattice.on_wall(wider)[0]
    assert abs(np.degrees(along / around)) == pytest.approx(0.75, abs=0.05)


@settings(derandomize=True, deadline=None, max_examples=25)
@given(st.floats(1.5, 8), st.floats(10, 170), st.integers(1, 4), st.floats(50, 150))
def test_rolling_a_sheet_up_again_keeps_the_area_of_a_subunit(rise, twist, cn, radius):
    lattice = Lattice.of(Symmetry(rise, twist, cn)).reduced(radius)
    relatives = list(rolled_up(lattice, radius))
    assert any(each.matches(lattice, 1e-9) for each, _ in relatives)
    areas = [own / each.subunits_per_angstrom for each, own in relatives]
    assert areas == pytest.approx([radius / lattice.subunits_per_angstrom] * len(areas))


@pytest.mark.parametrize(
    ("owners", "taken"),
    [
        ([0, 0, 0, 0, 0, -1, -1, -1, -1, 1], [4]),
        ([0, 0, 0, 0, -1, -1, -1, -1, 1, 1], []),
        ([0, 0, 0, 0, 0, 0, 0, -1, -1, -1], []),
    ],
    ids=["a neighbour has taken one", "a kind was solved within it", "most of it is of the neighbour's kind"],
)
def test_an_unsolved_group_keeps_the_filaments_that_a_neighbour_fits_by_chance(owners, taken):
    group, owners = np.arange(10) >= 4, np.array(owners)
    assert np.flatnonzero(taken_by_outsiders(group, owners, owners < 0)).tolist() == taken


@pytest.mark.parametrize(
    ("cn", "wander_deg", "lost_share", "is_doubted"),
    [(4, 36, 0.25, True), (4, 36, 0.05, False), (4, 10, 0.25, False), (2, 36, 0.25, False)],
)
def test_only_tracks_that_are_often_lost_and_could_slip_by_a_subunit_may_hide_a_state(
    cn, wander_deg, lost_share, is_doubted
):
    flexibility = Flexibility(twist_wander=np.radians(wander_deg))
    lattice, basis = Lattice.of(Symmetry(30.0, 40 / cn, cn)), SimpleNamespace(radius_angstrom=20.0)
    model = SimpleNamespace(lattice=lattice, basis=basis, flexibility=flexibility)
    followed = [SimpleNamespace(track=SimpleNamespace(fits=np.arange(40) >= 40 * lost_share))] * 6
    assert may_hide_a_state(model, followed) == is_doubted
