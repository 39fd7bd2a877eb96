"""A layer line's shape, against SciPy's Bessel functions and against sums over a ring."""

import pickle

import numpy as np
import pytest
from scipy import integrate, special

from shrec_scipion.core.filaments.profile import RadialDensity
from shrec_scipion.core.geometry import unknown_phase
from shrec_scipion.core.helix.bessel import (
    Equations,
    RingBasis,
    Slices,
    bessel_table,
    first_maximum,
    tilt_log_prior,
)

RADII = np.arange(1.5, 60, 3)
BASIS = RingBasis.of(RadialDensity(RADII, 1.0 * (RADII > 30), 60.0), 8.0)
AZIMUTH = np.linspace(0, 2 * np.pi, 720, endpoint=False)[:, None]


def noise(random, *shape):
    return (random.normal(size=(*shape, 2)) @ (1, 1j)).astype(np.complex64)


@pytest.mark.parametrize(("order", "reach"), [(0, 3.0), (90, 110.0), (200, 20.0), (5, 400.0)])
def test_the_table_agrees_with_scipy(order, reach):
    x = np.linspace(0, reach, 60).reshape(3, 20)
    assert bessel_table(order, x) == pytest.approx(
        special.jv(np.arange(order + 1)[:, None, None], x), abs=1e-4
    )


def test_the_first_maximum_is_near_that_of_scipy():
    for order in (1, 2, 5, 16, 60):
        assert first_maximum(-order) == pytest.approx(special.jnp_zeros(order, 1)[0], abs=0.08)


@pytest.mark.parametrize("order", [0, 1, 5, -8])
@pytest.mark.parametrize(("tilt", "steps"), [(0.0, 0), (0.12, 0), (-0.3, 0), (0.0, 3)])
def test_a_line_is_the_transform_of_a_helical_wave_on_a_tilted_or_flattened_ring(order, tilt, steps):
    height, across, ring = 1 / 20, np.linspace(0, 0.1, 40), 12
    radius, rings = BASIS.radii_angstrom[ring], np.eye(len(BASIS.radii_angstrom))[[ring]]
    sideways = radius * np.sin(AZIMUTH) + steps * BASIS.flattening_step_angstrom * np.sin(AZIMUTH) ** 3
    phase = across * sideways + height * np.tan(tilt) * radius * np.cos(AZIMUTH)
    summed = np.exp(1j * order * AZIMUTH - 2j * np.pi * phase).mean(axis=0)
    orders = np.array([order])
    cut = Slices.at_tilts(BASIS, orders, np.array([height]), np.array([tilt]), across)
    seen = cut.sample(BASIS.transforms(rings, orders, steps)) * cut.turn
    assert seen[0, 0] == pytest.approx(summed, abs=0.015)


@pytest.mark.parametrize("seed", range(3))
def test_the_ways_back_are_adjoint(seed):
    random = np.random.default_rng(seed)
    orders, heights = random.integers(-30, 30, 5), random.uniform(0, 0.1, 5)
    cut = Slices.at_tilts(BASIS, orders, heights, random.normal(0, 0.1, 3), np.linspace(0, 0.1, 17))
    rings, values = noise(random, 5, len(BASIS.radii_angstrom)), noise(random, 3, 5, 17)
    there = np.vdot(cut.sample(BASIS.transforms(rings, orders, seed)), values)
    assert np.vdot(rings, BASIS.onto_rings(cut.spread(values), orders, seed)) == pytest.approx(
        there, rel=1e-3
    )


@pytest.mark.parametrize("order", [3, 12])
def test_the_evidence_finds_a_line_and_never_prefers_a_higher_order_or_noise(order):
    random, tried = np.random.default_rng(order), order + np.array([0, 6, 12])
    rings = 30 * noise(random, 1, len(BASIS.radii_angstrom)) * np.sqrt(BASIS.variance())
    true, errors = BASIS.transforms(rings, tried[:1])[0], noise(random, len(BASIS.samples))

    def solved(data):
        weight = np.ones((len(tried), len(data)), np.float32)
        return BASIS.solve(Equations({0: data * weight}, {0: weight}), tried)

    posterior = solved(true + errors)
    found = BASIS.transforms(posterior.rings, tried)[0]
    assert np.linalg.norm(found - true) < 0.5 * np.linalg.norm(errors)
    assert posterior.gain.argmax() == 0 and posterior.gain[0] > 100
    likelihood = np.vdot(found, true + errors).real - np.vdot(found, found).real / 2
    assert posterior.gain[0] + posterior.cost[0] == pytest.approx(likelihood, rel=1e-3)
    assert solved(errors).gain.max() < 3


def test_equations_add_up_by_their_flattening():
    one = np.ones((1, 2))
    total = Equations({0: one}, {0: one}) + Equations({-1: one, 1: one}, {-1: one, 1: one}).flattened_by(1)
    assert {step: each.sum() for step, each in total.data.items()} == {0: 4, 2: 2}


def test_a_basis_crosses_to_another_process_without_its_tables():
    assert len(pickle.dumps(BASIS)) < BASIS.table().nbytes / 100
    assert pickle.loads(pickle.dumps(BASIS)) is BASIS


def test_the_prior_of_the_tilt_is_a_probability():
    assert integrate.quad(lambda tilt: np.exp(tilt_log_prior(tilt)), -3, 3)[0] == pytest.approx(1, abs=1e-3)


def test_an_unknown_phase_follows_the_modified_bessel_functions():
    size = np.logspace(-2, 2.5, 40)
    log_mean, factor = unknown_phase(size + 0j)
    assert log_mean == pytest.approx(np.log(special.i0e(2 * size)) + 2 * size, rel=0.06)
    assert factor * size == pytest.approx(special.i1e(2 * size) / special.i0e(2 * size), rel=0.07)
