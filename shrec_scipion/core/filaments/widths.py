"""Each filament's own profile and width, and the groups into which profiles fall. They need no model."""

from __future__ import annotations

import math
from itertools import combinations
from typing import Sequence

import numpy as np
from scipy import fft
from scipy.cluster import hierarchy

from shrec_scipion.core.filaments.profile import RESOLUTION_ANGSTROM, STEP_ANGSTROM, Profile
from shrec_scipion.core.types import Strip

# Two groups lie this many of their standard deviations apart. Cutting an even spread in two gives 3.5.
APART_SPREADS = 4.5
# The CTF's zeros and errors change a profile's shape by about this share, however long the filament is.
SHAPE_ERROR = 0.06
# Groups are chosen for being tight, which makes their spread too small by about this many of their members.
CHOSEN_VALUES = 3
# A spread leaves out this share of the values. What is left of a normal one has this root mean square.
STRAY_SHARE, TRIMMED_RMS = 0.1, 0.79
# The profiles are first cut into so many groups. Odd filaments make groups of their own.
MOST_GROUPS = 16


def shapes(profiles: Sequence[Profile], radius_angstrom: float) -> np.ndarray:
    """(p, d) unit vectors that describe the profiles within a radius, whatever their contrast and zero."""
    inside = np.array([each.values[: round(radius_angstrom / STEP_ANGSTROM)] for each in profiles])
    waves = np.arange(1, int(2 * inside.shape[1] * STEP_ANGSTROM / RESOLUTION_ANGSTROM) + 2)
    # The noise of ice is strongest at low frequency.
    vectors = fft.dct(inside, n=max(inside.shape[1], len(waves) + 1))[:, waves] * np.sqrt(waves)
    return vectors / (np.linalg.norm(vectors, axis=1, keepdims=True) + 1e-30)


def own_profiles(strips: Sequence[Strip]) -> list[Profile]:
    return [Profile.of_strips([strip]) for strip in strips]


def profile_groups(strips: Sequence[Strip]) -> np.ndarray:
    """(f,) the number of each strip's group, from 0.

    Only gaps make groups. Profiles that vary smoothly, as those of flattened tubes do, stay in one.
    """
    if len(strips) < 2:
        return np.zeros(len(strips), int)
    return separate_groups(shapes(own_profiles(strips), Profile.of_strips(strips).radius_angstrom))


def separate_groups(vectors: np.ndarray) -> np.ndarray:
    """(f,) the group of each of two or more (f, d) vectors, whose products are correlations. From 0."""
    labels = hierarchy.fcluster(hierarchy.ward(vectors), min(MOST_GROUPS, len(vectors) // 3 + 1), "maxclust")
    while len(names := np.unique(labels)) > 1:
        scatter = vectors - np.array([vectors[labels == each].mean(axis=0) for each in labels])
        gaps = {
            pair: _gap(vectors[labels == pair[0]], vectors[labels == pair[1]], scatter)
            for pair in combinations(names, 2)
        }
        first, second = min(gaps, key=gaps.__getitem__)
        if gaps[first, second] > APART_SPREADS:
            break
        labels[labels == second] = first
    return np.unique(labels, return_inverse=True)[1]


def _gap(first: np.ndarray, second: np.ndarray, scatter: np.ndarray) -> float:
    """How far two groups of vectors lie apart, in standard deviations along the line between them.

    `scatter`, (f, d), is every vector less its group's mean. It speaks for groups too small to show a spread.
    """
    between = first.mean(axis=0) - second.mean(axis=0)
    direction = between / (np.linalg.norm(between) + 1e-30)
    own = np.r_[first - first.mean(axis=0), second - second.mean(axis=0)] @ direction
    spread = max(_spread(own), _spread(scatter @ direction))
    # Noise alone sets the means of small groups apart.
    by_chance = np.median((scatter**2).sum(axis=1)) * (1 / len(first) + 1 / len(second))
    distance = np.sqrt(max(between @ between - by_chance, 0))
    return float(distance / max(spread, SHAPE_ERROR) / (1 + CHOSEN_VALUES / len(own)))


def _spread(values: np.ndarray) -> float:
    """The standard deviation about 0, without strays, which would bridge the gap to the next group."""
    squares = np.sort(values**2)[: math.ceil((1 - STRAY_SHARE) * len(values))]
    return float(np.sqrt(squares.mean()) / TRIMMED_RMS)


def diameters_angstrom(strips: Sequence[Strip], usual_angstrom: float | None = None) -> np.ndarray:
    """(f,) each strip's outer diameter: the usual one, changed by how far out its own walls lie.

    Args:
        usual_angstrom: that of the strips' kind. If it is None, it is measured on each group of profiles.
    """
    own, diameters = own_profiles(strips), np.zeros(len(strips))
    groups = np.zeros(len(strips), int) if usual_angstrom else profile_groups(strips)
    for number in np.unique(groups):
        members = np.flatnonzero(groups == number)
        # The edge of one or two filaments' profile is too noisy to measure from.
        alike = members if len(members) > 2 else np.flatnonzero(groups == np.bincount(groups).argmax())
        pooled = Profile.of_strips([strips[index] for index in alike])
        radius = usual_angstrom / 2 if usual_angstrom else pooled.radius_angstrom
        diameters[members] = [2 * (radius + own[index].shift_from(pooled, radius)) for index in members]
    return diameters
