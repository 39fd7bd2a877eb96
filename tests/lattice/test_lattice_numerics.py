"""The lattice method's small functions, against known answers and invariants."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import special
from shrec_scipion.core.engines.lattice.bessel import BesselBasis, LineShapes
from shrec_scipion.core.engines.lattice.lattice import Lattice
from shrec_scipion.core.search import Limits

from shrec_scipion.core.engines.lattice.explore import superlattices
from shrec_scipion.core.engines.lattice.orders import unknown_phase
from shrec_scipion.core.engines.lattice.phases import locate
from shrec_scipion.core.engines.lattice.pieces import Band
from shrec_scipion.core.filaments.curves import Path, best_chain, smooth_curve
from shrec_scipion.core.filaments.profile import RadialDensity, radial_density
from shrec_scipion.core.filaments.tiles import choose_tiles
from shrec_scipion.core.geometry import wrap
from shrec_scipion.core.types import Symmetry

seeded = settings(derandomize=True, max_examples=60, deadline=None, database=None)
symmetries = st.builds(Symmetry, st.floats(1, 60), st.floats(-179, 179), st.integers(1, 12))


def lattice_of(symmetry):
    first_height = -symmetry.cn * symmetry.twist_deg / 360
    return Lattice(np.array([symmetry.cn, 0]), np.array([first_height, 1]) / symmetry.rise_angstrom)


@seeded
@given(symmetries, st.integers(-9, 9), st.integers(-9, 9), st.floats(20, 200))
def test_any_two_spanning_lines_give_the_symmetry_back(symmetry, a, b, radius):
    lattice = lattice_of(symmetry).rebased(np.array([[1, a], [0, 1]]) @ np.array([[1, 0], [b, 1]]))
    for one in (lattice, lattice.rebased(lattice.shortest(radius))):
        found = one.symmetry
        assert found.cn == symmetry.cn
        assert found.rise_angstrom == pytest.approx(symmetry.rise_angstrom)
        assert wrap(found.twist_deg - symmetry.twist_deg, 360 / symmetry.cn) == pytest.approx(0, abs=1e-5)


@seeded
@given(symmetries)
def test_lines_are_those_of_the_selection_rule(symmetry):
    radius, resolution = 60.0, 9.1
    lattice = lattice_of(symmetry)
    lattice = lattice.rebased(lattice.shortest(radius))
    indices = lattice.lines(radius, resolution)
    indices = indices[indices @ lattice.heights > 1e-9]
    orders, turns = np.mgrid[-50:51, -300:301].reshape(2, -1) * [[symmetry.cn], [1]]
    heights = (turns - orders * symmetry.twist_deg / 360) / symmetry.rise_angstrom
    wanted = (heights > 1e-9) & (np.hypot(orders / (2 * np.pi * radius), heights) < 1 / resolution)
    assert sorted(indices @ lattice.orders) == sorted(orders[wanted])


@seeded
@given(symmetries)
def test_a_lattice_matches_its_mirror_and_holds_its_parts(symmetry):
    lattice = lattice_of(symmetry)
    half = lattice.rebased(np.array([[1, 1], [0, 2]]))
    assert lattice.matches(Lattice(-lattice.orders, lattice.heights), 1e-6)
    assert lattice.holds(half, 1e-6)
    assert not half.holds(lattice, 1e-6)


@seeded
@given(symmetries)
def test_superlattices_are_the_symmetries_with_a_half_or_a_third_of_the_subunits(symmetry):
    lattice = lattice_of(symmetry)
    wholes = [lattice.rebased(rows) for rows in superlattices(lattice)]
    assert all(whole.holds(lattice, 1e-9) for whole in wholes)
    # One has p times the rise. If p divides Cn, p more have a lower Cn instead.
    wanted = [p for p in (2, 3) for _ in range(1 if symmetry.cn % p else p + 1)]
    assert [lattice.cell / whole.cell for whole in wholes] == pytest.approx(wanted)


def test_limits_ignore_the_hand_and_turns_of_the_axis():
    six_start = Symmetry(21.8, 29.4, 6)
    assert all(
        Limits(twist_deg=limits).admit(six_start) for limits in ((29, 30), (-30, -29), (89, 90), (30, 31))
    )
    assert not Limits(twist_deg=(10, 20)).admit(six_start)
    assert not Limits(cn=3).admit(six_start)
    assert not Limits(rise_angstrom=(22, 30)).admit(six_start)


@pytest.mark.parametrize("size", [0.3, 3, 300])
def test_the_torus_has_the_peak_and_the_mean_of_a_fine_grid(size):
    indices, true = np.array([[1, 0], [0, 1], [1, 1], [2, -1]]), np.array([1.234, -2.345])
    terms = (size * np.array([1, 0.8, 0.4, 0.2]) * np.exp(1j * indices @ true)).astype(np.complex64)
    grid = np.mgrid[:600, :600].reshape(2, -1).T * 2 * np.pi / 600
    exact = special.logsumexp(2 * (np.exp(-1j * grid @ indices.T) @ terms).real) - 2 * np.log(600)
    torus = locate(terms[None], indices)
    assert wrap(torus.phases[0] - true, 2 * np.pi) == pytest.approx(0, abs=0.01)
    assert torus.log_mean[0] == pytest.approx(exact, abs=0.5)


def test_an_unknown_phase_follows_the_bessel_functions():
    size = np.logspace(-2, 2.5, 40)
    log_mean, factor = unknown_phase(size + 0j)
    assert log_mean == pytest.approx(np.log(special.i0e(2 * size)) + 2 * size, rel=0.06)
    assert factor * size == pytest.approx(special.i1e(2 * size) / special.i0e(2 * size), rel=0.07)


@pytest.mark.parametrize("order", [0, 5, -8])
def test_a_line_is_the_transform_of_a_tilted_helical_wave(order):
    band, height, tilt, radius = Band(80.0, 8.0), 1 / 20, 0.12, 41.0
    radii = np.arange(1.5, 70, 3)
    basis = BesselBasis(RadialDensity(radii, 1.0 * (np.abs(radii - radius) < 10), 0), 55, band)
    azimuth = np.linspace(0, 2 * np.pi, 720, endpoint=False)[:, None]
    across_and_depth = band.across * np.sin(azimuth) + height * np.tan(tilt) * np.cos(azimuth)
    summed = np.exp(1j * order * azimuth - 2j * np.pi * radius * across_and_depth).mean(axis=0)
    profile = special.jv(order, 2 * np.pi * radius * np.arange(basis.size) * basis.step)
    shapes = LineShapes(basis, np.array([order]), np.array([height]), np.array([tilt]))
    assert shapes.seen(profile[None])[0, 0] == pytest.approx(summed, abs=0.04)
    fitted = shapes.solve(1e4 * summed[None, None], np.full((1, 1, len(summed)), 1e4))
    assert shapes.seen(fitted.values)[0, 0] == pytest.approx(summed, abs=0.04)


def test_the_radius_of_a_hollow_tube():
    frequencies, radii = np.arange(1, 40) / 400, np.arange(30.25, 70, 0.5)
    equator = special.j0(2 * np.pi * np.outer(frequencies, radii)) @ radii
    found, inverted = (radial_density(sign * equator, np.ones(39), frequencies, 190) for sign in (1, -1))
    assert found.radius_angstrom == pytest.approx(70, abs=5)
    assert found.density[found.radii_angstrom < 22].max() < 0.2
    assert found.implausibility < inverted.implausibility / 5


def test_a_smooth_curve_follows_a_bend_and_ignores_an_outlier():
    x = np.arange(0, 3000, 100.0)
    true = 20 * np.sin(x / 600)
    y = true + np.random.default_rng(0).normal(0, 0.5, len(x))
    y[11] += 30
    assert smooth_curve(x, y, np.full(len(x), 0.25), x) == pytest.approx(true, abs=1.2)


@seeded
@given(st.floats(0, 360), st.floats(50, 900), st.floats(-30, 30))
def test_a_path_locates_the_points_beside_it(heading, along, across):
    angles = np.radians(heading) + np.arange(0, 1000.0) / 3000
    path = Path.through(3000 * np.column_stack([np.sin(angles), -np.cos(angles)]), 2.0)
    column = round(along / 2)
    found = path.locate(path.points[[column]] + across * path.normals[[column]])
    assert (found[0][0], found[1][0]) == pytest.approx((2 * column, across), abs=0.05)


@seeded
@given(st.lists(st.floats(0, 2000), min_size=1, max_size=60, unique=True))
def test_tiles_reach_both_ends_and_skip_no_needed_segment(places):
    places = np.array(places)
    chosen = places[choose_tiles(places, 400)]
    assert (chosen[0], chosen[-1]) == (places.min(), places.max())
    for low, high in zip(chosen, chosen[1:]):
        assert high - low <= 200.001 or not ((places > low) & (places < high)).any()


def test_the_best_chain_rides_out_one_bad_score():
    scores = np.array([[3, 0], [0, 1], [3, 0], [0, 9], [0, 9.0]])
    assert best_chain(scores, [2 * (1 - np.eye(2))] * 4).tolist() == [0, 0, 0, 1, 1]
