"""Lines on one filament become one, and lines on different filaments stay apart."""

import numpy as np
import pytest

from shrec_scipion.core.picks import Picks, evidence, find_filaments, lines, repeats
from shrec_scipion.core.picks.chains import Chains
from shrec_scipion.core.workers import Workers


def path(*corners, step=20.0):
    """Points at even steps through the corners, which are complex numbers in Å."""
    track = np.r_[0, np.abs(np.diff(corners)).cumsum()]
    points = np.interp(
        np.linspace(0, track[-1], 1 + round(track[-1] / step)), track, np.array(corners, complex)
    )
    # No line lies along an axis.
    points = points * np.exp(0.7j) + 3000
    return np.column_stack([points.real, points.imag])


def through(middle, angle_deg, length=1500):
    half = length / 2 * np.exp(1j * np.radians(angle_deg))
    return path(middle - half, middle + half)


def merged_lengths(picked, fields=None):
    """Those of all the filaments that are left, longest first."""
    points, number = np.concatenate(picked), np.repeat(np.arange(len(picked)), list(map(len, picked)))
    chains = Chains(number, np.concatenate([lines.track_of(line) for line in picked]))
    field = np.array(fields or [0] * len(picked))[number]
    merged = repeats.merge_repeats(points, chains, field, repeats.REACH_ANGSTROM, repeats.REACH_ANGSTROM)
    left = [picked[one] for one in np.unique(number[~merged.is_changed])] + [
        points[one] for one in merged.paths
    ]
    return sorted(map(lines.length_angstrom, left), reverse=True)


WHOLE = path(0, 1500)
SAME = {
    "twice": ([WHOLE, path(5 + 12j, 1490 - 9j)], [1500]),
    "twice, the other way": ([WHOLE, path(1490 + 20j, 10 + 15j)], [1500]),
    "three times": ([WHOLE, path(8j, 1500 + 8j), path(1500 - 8j, -8j)], [1500]),
    "a part within": ([path(400 + 10j, 700 + 5j), WHOLE], [1500]),
    "overlapping ends": ([WHOLE, path(2200 + 8j, 1100 + 8j)], [2200]),
    "a bridge": ([path(0, 900), path(1300, 2100), path(700 + 6j, 1500 + 6j)], [2100]),
    "sparse": ([path(0, 1600, step=80), path(40 + 9j, 1560 + 9j, step=80)], [1600]),
    "the chord of a bend": ([path(0, 750 + 45j, 1500), WHOLE], [1503]),
    "a fork": ([path(0, 2500), path(100 + 5j, 1100 + 5j, 1700 + 600j)], [2500, 805]),
    "pieces of a curve": ([path(0, 600), path(1180 + 150j, 600), path(1180 + 150j, 1700 + 450j)], [1800]),
    "pieces that overlap": ([path(0, 1040), path(950 - 17j, 1752 + 274j)], [1800]),
}
APART = {
    "a raft of thin filaments": [path(lane * 45j, lane * 45j + 1500 + 100 * lane) for lane in range(5)],
    "a staggered raft": [WHOLE, path(1500 + 45j, 2800 + 45j)],
    **{f"crossing at {angle}°": [WHOLE, through(700, angle)] for angle in (5, 10, 25, 90, 170)},
    "a short crossing": [WHOLE, through(700, 20, 120)],
    "one ends on the other": [WHOLE, path(700, 1700 + 150j)],
    "a corner": [WHOLE, path(1500, 2000 + 800j)],
    "in line, with a gap": [WHOLE, path(1600, 2500)],
}


@pytest.mark.parametrize("name", SAME)
def test_each_stretch_is_left_once(name):
    picked, lengths = SAME[name]
    for order in (1, -1):
        np.testing.assert_allclose(merged_lengths(picked[::order]), lengths, atol=25)


@pytest.mark.parametrize("name", APART)
def test_neighbours_and_crossings_are_not_merged(name):
    assert merged_lengths(APART[name]) == sorted(map(lines.length_angstrom, APART[name]), reverse=True)


@pytest.mark.parametrize(("stray", "width"), [(5, 50), (20, 250)])
def test_a_raft_whose_segments_were_picked_twice_keeps_its_filaments(stray, width):
    """With no diameter to go by, the repeats show how far apart two picks of a filament may be."""
    offsets = np.random.default_rng(0).normal(0, stray, 40)
    picked = [
        path(1j * y, 1500 + 1j * y)
        for lane, offset in enumerate(offsets)
        for y in lane * width + np.array([-offset, offset]) / 2
    ]
    tube = np.repeat(np.arange(80), len(WHOLE))
    zeros, unknown = np.zeros(len(tube), int), np.full(len(tube), np.nan)
    picks = Picks(
        *(zeros, np.arange(len(tube)), zeros, zeros, tube, np.concatenate(picked)),
        *(zeros + 1.0, unknown, zeros + 384.0, unknown, unknown, unknown, zeros),
    )
    found = find_filaments(picks, lambda indices: np.zeros((len(indices), 32, 32), "f4"), 12.0, 32, Workers())
    filament = found.chains.filament[~found.is_repeat]
    assert len(set(filament)) == len(set(zip(filament, tube[~found.is_repeat] // 2))) == 40


def test_lines_of_different_micrographs_are_not_compared():
    assert len(merged_lengths([WHOLE, WHOLE], [0, 1])) == 2


@pytest.mark.parametrize("gap", [0, 10])
def test_pairs_that_are_pieces_of_a_curve_are_read_as_pairs(gap):
    starts = np.arange(6) * 300.0
    angles = np.column_stack([starts, starts + 300 - gap]).ravel() / 3000
    assert not lines.follow_filaments([3000 * np.column_stack([np.cos(angles), np.sin(angles)])])


def test_ends_that_were_picked_three_times_are_read_as_pairs():
    ends = np.tile(np.concatenate([WHOLE[[0, -1]], WHOLE[[0, -1]] + 400]), (3, 1))
    assert not lines.follow_filaments([ends + np.random.default_rng(0).normal(0, 4, ends.shape)])


def test_no_placing_wins_by_chance_over_faint_filaments_or_ice():
    rng, line = np.random.default_rng(0), np.arange(24) // 3
    ridge = np.exp(-(np.linspace(-8, 8, 65) ** 2))
    for contrast in np.linspace(0, 1, 200):
        profiles = rng.normal(size=(16, 24, 65))
        profiles[0] += contrast * ridge
        assert evidence.clearly_better(profiles, line) == 0
    profiles[5] += 4 * ridge
    assert evidence.clearly_better(profiles, line) == 5
