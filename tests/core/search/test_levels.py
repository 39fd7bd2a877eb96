"""Two levels of slope against one that varies smoothly, on made-up curves with errors of 1."""

import numpy as np
import pytest
from scipy import signal

from shrec_scipion.core.search.kinds.levels import two_levels

KNOTS = 30


def levels_of(slopes, seed, count=60, **options):
    """For curves of uneven length, whose slopes come from `slopes(rng)` and wander by 1 too."""
    rng = np.random.default_rng(seed)
    curves = [
        (np.cumsum(slopes(rng) + rng.normal(size=KNOTS)) + rng.normal(size=KNOTS))[: rng.integers(8, KNOTS)]
        for _ in range(count)
    ]
    return two_levels(curves, [np.ones(len(each)) for each in curves], **options)


def switching(rng, chance):
    return (rng.integers(2) + np.cumsum(rng.random(KNOTS) < chance)) % 2


@pytest.mark.parametrize(
    "chance", [0.0, 0.04, 0.1], ids=["between filaments", "long stretches", "short ones"]
)
def test_two_levels_are_found(chance):
    found = levels_of(lambda rng: 7 + 4 * switching(rng, chance), 4)
    assert np.sort(found) == pytest.approx([7, 11], abs=0.4)


@pytest.mark.parametrize("gap", [4.0, 50.0, -300.0])
def test_the_commoner_level_comes_first_however_far_the_other_lies(gap):
    found = levels_of(lambda rng: np.full(KNOTS, gap * (rng.random() < 0.8)), 1)
    assert found == pytest.approx([gap, 0], abs=0.4 + abs(gap) / 100)


def test_a_far_level_is_found_though_the_track_is_lost_in_it_and_comes_back_a_subunit_away():
    rng, curves, variances = np.random.default_rng(0), [], []
    for _ in range(40):
        state = np.cumsum(rng.random(2 * KNOTS) < 0.1) % 2
        is_lost = np.convolve(state, np.ones(5), "same") == 5
        curves.append(np.cumsum(np.where(is_lost, -6, 6 * state) + rng.normal(size=len(state))))
        variances.append(np.where(is_lost, np.inf, 0.1))
    assert two_levels(curves, variances) == pytest.approx([0, 6], abs=0.5)


SMOOTH = {
    "noise": lambda rng: np.zeros(KNOTS),
    "a spread between filaments": lambda rng: np.full(KNOTS, 5 * rng.normal()),
    "an even spread between filaments": lambda rng: np.full(KNOTS, rng.uniform(0, 15)),
    "a skewed spread between filaments": lambda rng: np.full(KNOTS, rng.gamma(4)),
    "a slow drift": lambda rng: signal.lfilter([1], [1, -0.9], rng.normal(size=3 * KNOTS))[-KNOTS:],
    "jumps of the track": lambda rng: 15.0 * (rng.random(KNOTS) < 0.03),
}


@pytest.mark.parametrize("name", SMOOTH)
def test_smooth_variation_is_no_state(name):
    assert [levels_of(SMOOTH[name], seed) for seed in range(3)] == [None] * 3


def test_a_bias_that_comes_with_every_view_is_no_state():
    """It takes a curve 24 off its course."""

    def by_view(rng):
        return 3 * np.sign(np.sin(2 * np.pi * (np.arange(KNOTS) / 16 + rng.random())))

    assert levels_of(by_view, 0) is not None
    assert levels_of(by_view, 0, least_swing=48) is None
