"""The forms in which a helix is quoted, against the literature's, and the ranges for RELION."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from shrec_scipion.core.geometry import mirror_candidate, mirror_symmetry, wrap
from shrec_scipion.core.helix.amyloid import is_cross_beta, stacking_forms
from shrec_scipion.core.helix.forms import main_starts, protofilaments, seam_lattices, slowest_family
from shrec_scipion.core.helix.lattice import Lattice
from shrec_scipion.core.helix.ranges import as_candidate
from shrec_scipion.core.types import Symmetry

seeded = settings(derandomize=True, max_examples=60, deadline=None, database=None)
symmetries = st.builds(Symmetry, st.floats(1, 60), st.floats(-179, 179), st.integers(1, 12))

TMV, ACTIN = Symmetry(1.408, 22.04), Symmetry(27.5, -166.7)
MICROTUBULE_RADIUS = 130.0


def monomers(count, starts):
    """The lattice of a straight microtubule whose tubulins are 40.7 Å apart, on left-handed starts."""
    return Lattice(np.array([count, starts]), np.array([0.0, 1 / 40.7]))


def test_the_main_helices_of_tmv_and_actin():
    tmv = main_starts(TMV, 70.0)
    assert [each.count for each in tmv] == [1, 16, 17]
    assert [np.sign(each.pitch_angstrom) for each in tmv] == [1, -1, 1]
    assert tmv[0].pitch_angstrom == pytest.approx(23.0, abs=0.05)
    actin = sorted((each.count, round(each.pitch_angstrom)) for each in main_starts(ACTIN, 25.0))
    assert actin == [(1, -59), (1, 51), (2, 744)]
    assert slowest_family(Lattice.of(ACTIN), 25.0) == (2, pytest.approx(360 / 744, rel=0.01))


def test_thirteen_protofilaments_give_the_step_that_relion_is_told():
    rows = protofilaments(monomers(13, 3), MICROTUBULE_RADIUS)
    assert (rows.count, rows.starts, rows.is_microtubule) == (13, 3, True)
    assert (rows.step_rise_angstrom, rows.step_twist_deg) == pytest.approx((9.39, -27.69), abs=0.01)
    assert (rows.repeat_angstrom, rows.supertwist_deg) == pytest.approx((40.7, 0), abs=1e-6)
    straight = [each for each in main_starts(monomers(13, 3).symmetry, 110.0) if each.count == 13]
    assert [each.pitch_angstrom for each in straight] == [None]


@pytest.mark.parametrize(("count", "starts"), [(11, 3), (12, 3), (14, 3), (15, 4), (16, 4)])
@pytest.mark.parametrize("supertwist_deg", [-0.3, 0.4])
def test_protofilaments_are_found_from_the_symmetry_alone(count, starts, supertwist_deg):
    lean = -supertwist_deg / 360 / 40.7
    level = monomers(count, starts)
    lattice = Lattice.of(Lattice(level.orders, level.heights + lean * level.orders).symmetry)
    rows = protofilaments(lattice, 10.0 * count)
    assert (rows.count, rows.starts) == (count, starts)
    assert (rows.repeat_angstrom, rows.supertwist_deg) == pytest.approx((40.7, supertwist_deg))
    step = lattice.to_phases @ (np.radians(rows.step_twist_deg), rows.step_rise_angstrom)
    assert np.exp(1j * step) == pytest.approx(1)


def test_other_tubes_are_no_microtubules():
    assert protofilaments(Lattice.of(ACTIN), 45.0) is None
    assert protofilaments(Lattice.of(TMV), 90.0) is None
    flagellum = protofilaments(Lattice.of(Symmetry(4.7, 65.6)), 115.0)
    assert (flagellum.count, flagellum.is_microtubule) == (11, False)


def test_an_odd_number_of_starts_leaves_a_seam_and_one_ring_of_dimers_repeats():
    [(whole, order)] = seam_lattices(monomers(13, 3), MICROTUBULE_RADIUS)
    assert order == 1.5 and whole.holds(monomers(13, 3), 1e-9, either_hand=False)
    assert (whole.symmetry.rise_angstrom, whole.symmetry.twist_deg) == pytest.approx((81.4, 0))
    assert seam_lattices(monomers(15, 4), 150.0) == seam_lattices(Lattice.of(ACTIN), 45.0) == []


@pytest.mark.parametrize("fold", [1, 2, 3, 4])
def test_stackings_share_the_cross_section_and_differ_on_the_cross_beta_line(fold):
    forms, rate_deg = stacking_forms(fold, 0.2, 4.8), 0.2

    def orders(form, layer):
        order = np.arange(-8, 9)
        height = layer / 4.8 - order * rate_deg / 360
        turns = order * form.twist_deg / 360 + height * form.rise_angstrom
        return tuple(order[(order % form.cn == 0) & (np.abs(wrap(turns, 1)) < 1e-9)])

    assert all({0, fold, -fold} <= set(orders(form, 0)) for form in forms)
    assert len({orders(form, 1) for form in forms}) == len(forms) == (1 if fold == 1 else 3)


def test_a_screw_is_written_as_people_quote_it():
    screw = stacking_forms(2, -180 / 864, 4.8)[1]
    assert (screw.rise_angstrom, screw.twist_deg, screw.cn) == pytest.approx((2.4, 179.5, 1))
    assert is_cross_beta(1 / 4.8) and is_cross_beta(-1 / 4.7) and not is_cross_beta(1 / 9.6)


@seeded
@given(symmetries, st.floats(0, 5), st.floats(0, 1), st.floats(20, 200))
def test_ranges_hold_the_answer_and_its_error_and_suit_relion(symmetry, rise_error, twist_error, radius):
    candidate = as_candidate(symmetry, 1.0, (rise_error, twist_error), radius)
    (low, high), (first, last) = candidate.rise_range_angstrom, candidate.twist_range_deg
    assert low < symmetry.rise_angstrom < high and first < symmetry.twist_deg < last
    # RELION refuses a range wider than a third of the rise.
    assert min(6 * rise_error, 0.25 * symmetry.rise_angstrom) <= high - low < symmetry.rise_angstrom / 3
    assert last - first >= 6 * twist_error


@pytest.mark.parametrize("symmetry", [Symmetry(4.75, 0.4), Symmetry(4.75, -1.0, 2), Symmetry(2.375, 179.7)])
def test_the_range_of_a_slow_twist_holds_one_hand(symmetry):
    slow = wrap(np.array(as_candidate(symmetry, 1.0, (0.001, 0.002), 50.0).twist_range_deg), 180)
    assert slow[0] * slow[1] > 0


@pytest.mark.parametrize("symmetry", [TMV, ACTIN, Symmetry(4.7, 65.6), Symmetry(21.8, 29.4, 6)], ids=str)
def test_a_mirrored_candidate_is_the_candidate_of_the_mirrored_symmetry(symmetry):
    mirrored = mirror_candidate(as_candidate(symmetry, 1.0, (0.01, 0.01), 115.0))
    assert mirrored == as_candidate(mirror_symmetry(symmetry), 1.0, (0.01, 0.01), 115.0)
