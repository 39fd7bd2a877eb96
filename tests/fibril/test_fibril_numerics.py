"""The parts of the fibril method, each against an independent answer."""

from itertools import product

import numpy as np
import pytest
from scipy import special
from shrec_scipion.core.fibril.disc import Equations, disc_modes, solve
from shrec_scipion.core.fibril.model import stacked_symmetry
from shrec_scipion.core.fibril.smoothing import CurvePrior, best_path, improve_curve, population
from shrec_scipion.core.fibril.stacking import Form, forms_within
from shrec_scipion.core.fibril.verdict import is_decisive


def test_a_modes_transform_is_that_of_its_picture():
    modes, (y, x) = disc_modes(12.0), np.mgrid[-1:1:121j, -1:1:121j]
    across, depth = np.linspace(-10, 10, 11), 3.0
    transforms = modes.transforms(across, depth)
    for order, zero, found in list(zip(modes.orders, modes.zeros, transforms))[::3]:
        picture = special.jv(abs(order), zero * np.hypot(x, y)) * np.exp(1j * order * np.arctan2(y, x))
        picture *= (np.hypot(x, y) < 1) / (np.pi * special.jv(abs(order) + 1, zero))
        exact = [np.sum(picture * np.exp(-1j * (depth * x + each * y))) / 60**2 for each in across]
        assert np.abs(found - exact).max() < 0.01


@pytest.mark.parametrize("fold", [1, 2, 3])
def test_the_evidence_picks_the_orders_that_hold_power(fold):
    modes, random = disc_modes(23.0), np.random.default_rng(fold)
    signal, noise = random.normal(size=(2, len(modes.orders), 2)) @ (1, 1j) / np.sqrt(2)
    equations = Equations(np.eye(len(noise)), 4 * signal * (modes.orders % fold == 0) + noise)
    evidence = [solve(modes, equations, modes.orders % each == 0).evidence for each in range(1, 7)]
    assert np.argmax(evidence) + 1 == fold
    assert solve(modes, Equations(np.eye(len(noise)), noise), modes.orders % fold == 0).evidence < 5


@pytest.mark.parametrize("form", [form for fold in (4, 5, 6) for form in forms_within(fold)])
def test_the_symmetry_of_a_form_allows_its_lines_and_no_others(form):
    spacing, rate = 4.8, 0.004
    symmetry = stacked_symmetry(form, spacing, rate)
    for order, layer in product(range(-7, 8), (0, 1)):
        height = layer / spacing - order * rate / (2 * np.pi)
        turns = order * symmetry.twist_deg / 360 + height * symmetry.rise_angstrom
        allowed = order % symmetry.cn == 0 and abs(turns - round(turns)) < 1e-9
        assert allowed == (order % form.fold == layer * form.residue)


def test_a_screw_is_written_as_people_quote_it():
    symmetry = stacked_symmetry(Form(2, 1), 4.8, -np.pi / 864)
    assert (symmetry.rise_angstrom, symmetry.twist_deg, symmetry.cn) == pytest.approx((2.4, 179.5, 1))


@pytest.mark.parametrize("seed", range(3))
def test_the_best_path_is_the_best_of_all(seed):
    scores, spreads = np.random.default_rng(seed).normal(0, 2, (3, 3, 5)), (0.7, 1.3)

    def total(path):
        jumps = (np.diff(path, axis=0) + np.array([1, 2])) % (3, 5) - (1, 2)
        return scores[np.arange(3), path[:, 0] % 3, path[:, 1] % 5].sum() - np.sum((jumps / spreads) ** 2) / 2

    best = max(total(np.array(path)) for path in product(np.ndindex(3, 5), repeat=3))
    path, found = best_path(scores, spreads)
    assert found == pytest.approx(best) == total(path)


@pytest.mark.parametrize(("swing", "limit"), [(0.0, 0.12), (8.0, 0.5)])
def test_a_curve_is_as_stiff_as_its_data_allow_and_bridges_gaps(swing, limit):
    along = np.arange(200) * 12.0
    true = 0.01 * along + swing * np.sin(along / 200)
    information = 1.0 * (np.abs(along - 1250) > 50)
    seen = true + np.random.default_rng(0).normal(size=len(along))
    prior = CurvePrior(0.01, 0.01, (0.5, 10, 100))
    curve, _ = improve_curve(np.zeros(len(along)), information * seen, information, 12.0, prior)
    assert np.std(curve - true) < limit


def test_the_spread_between_filaments_is_free_of_their_errors_and_of_outliers():
    random = np.random.default_rng(0)
    errors = random.uniform(0.2, 2, 600)
    values = np.r_[random.normal(10, np.hypot(0.5, errors)), 60.0]
    found = population(values, np.r_[errors**2, 0.01])
    assert found.spread == pytest.approx(0.5, abs=0.1)
    assert abs(found.mean - 10) < 3 * found.error < 0.15


def test_a_lead_must_hold_in_both_halves_and_beyond_model_error():
    assert is_decisive(np.array([300, 140, 150]), 1000, rival_is_looser=False)
    assert not is_decisive(np.array([300, 295, 5]), 1000, rival_is_looser=True)
    assert not is_decisive(np.array([300, 140, 150]), 10_000, rival_is_looser=False)
    assert is_decisive(np.array([300, 140, 150]), 10_000, rival_is_looser=True)
