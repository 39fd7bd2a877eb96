"""Groups of amyloids that show the same views in the same order. They need no model.

An amyloid's profile changes as it twists, so its mean says little about its kind. And one lopsided model with
a long crossover has room for the views of two kinds. But a short *window* of one filament looks like some
part of every other filament of its kind, perhaps turned over.
"""

from __future__ import annotations

from typing import Sequence

import numpy as np
from scipy import ndimage

from shrec_scipion.core.filaments.widths import separate_groups
from shrec_scipion.core.geometry import unit_phasors
from shrec_scipion.core.model.sample import Sample
from shrec_scipion.core.model.spectrum import Band
from shrec_scipion.core.model.view import View
from shrec_scipion.core.workers import Workers

# Profiles are compared to this resolution, and moved sideways in quarters of it.
RESOLUTION_ANGSTROM = 10.0
# A lopsided filament is centred unevenly, so they are moved by up to this share of the radius.
LARGEST_SHIFT = 0.3
# A profile is the mean over BIN_ANGSTROM. A window has WINDOW_BINS of them: about a short crossover.
BIN_ANGSTROM, WINDOW_BINS = 60.0, 8
# So many of a strip's windows are sought in the other strips.
SOUGHT_WINDOWS = 5
# A polynomial in the defocus is taken out of the correlations. It has a term for each STRIPS_PER_TERM strips,
# and at most MOST_TERMS.
STRIPS_PER_TERM, MOST_TERMS = 8, 4
# So many principal components are kept, which is enough to set nine kinds apart.
COMPONENTS = 8


def window_groups(sample: Sample, radius_angstrom: float) -> np.ndarray:
    """(f,) the number of each strip's group, from 0. It is -1 for a strip that is shorter than a window."""
    views, groups = sample.views(RESOLUTION_ANGSTROM), np.full(len(sample.strips), -1)
    band = Band(min((1 + LARGEST_SHIFT) * radius_angstrom, 0.5 / views[0].across[1]), RESOLUTION_ANGSTROM)
    profiles = sample.workers.map(lambda view: _profiles(view, band), views)
    long = np.flatnonzero([len(each) >= WINDOW_BINS for each in profiles])
    if len(long) > 2:
        ctfs = [sample.strips[index].ctf for index in long]
        transfers = np.abs([ctf.evaluate(0.0, band.half[1:]) for ctf in ctfs])
        reach = int(4 * LARGEST_SHIFT * radius_angstrom / RESOLUTION_ANGSTROM)
        shifts = np.arange(-reach, reach + 1) * RESOLUTION_ANGSTROM / 4
        ramps = unit_phasors(2 * np.pi * np.outer(shifts, band.half[1:]))
        alike = _correlations([profiles[index] for index in long], transfers, ramps, sample.workers)
        groups[long] = separate_groups(_components(alike, np.array([ctf.defocus_angstrom for ctf in ctfs])))
    return groups


def _profiles(view: View, band: Band) -> np.ndarray:
    """(b, v) the transform across each bin of the strip's longest unbroken part, with noise of power 1."""
    parts = ndimage.label(view.covered)[0]
    own = view.covered & (parts == np.bincount(parts, view.covered).argmax())
    columns = band.columns(view, view.whitened())[own, 1:].astype(np.complex64)
    size = round(BIN_ANGSTROM / view.step_angstrom)
    count = len(columns) // size
    return columns[: count * size].reshape(count, size, columns.shape[1]).sum(axis=1) / np.float32(size**0.5)


def _correlations(
    own: Sequence[np.ndarray], transfers: np.ndarray, ramps: np.ndarray, workers: Workers
) -> np.ndarray:
    """(f, f) the correlation of each two strips, over the half of their windows that agree best.

    Args:
        own: each strip's `_profiles`.
        transfers: (f, v) each strip's CTF.
        ramps: (s, v) the phase factors of the sideways moves.
    """
    strip, profiles = np.repeat(np.arange(len(own)), list(map(len, own))), np.concatenate(own)
    power = np.abs(profiles) ** 2
    signal = np.maximum(ndimage.gaussian_filter1d(power.mean(axis=0) - 1, 1.0), 1e-6)
    # The strongest frequencies, which all kinds share, count for no more than others that are well seen.
    transfers = (transfers * np.sqrt(signal) / (1 + signal)).astype(np.float32)
    # Each profile is given the other strip's CTF, so that both have the same.
    matched, total = profiles * transfers[strip], np.cumsum(np.insert(power @ transfers.T**2, 0, 0, 0), 0)
    norms = np.sqrt(total[WINDOW_BINS:] - total[:-WINDOW_BINS]) + 1e-30
    starts = np.flatnonzero(strip[: 1 - WINDOW_BINS] == strip[WINDOW_BINS - 1 :])
    firsts = np.searchsorted(strip[starts], np.arange(len(own)))

    def best_in_each_strip(start: int) -> np.ndarray:
        window = matched[start : start + WINDOW_BINS]
        turned = np.array([window, window.conj(), window[::-1], window[::-1].conj()])
        moved = (turned[:, None] * ramps[:, None]).reshape(-1, *window.shape).view(np.float32)
        products = matched.view(np.float32) @ moved.transpose(1, 2, 0)
        sums = np.sum([each[starts + place] for place, each in enumerate(products)], axis=0).max(axis=1)
        return np.maximum.reduceat(sums / norms[start, strip[starts]] / norms[starts, strip[start]], firsts)

    def row(places: np.ndarray) -> np.ndarray:
        sought = places[np.unique(np.linspace(0, len(places) - 1, SOUGHT_WINDOWS).astype(int))]
        found = np.sort([best_in_each_strip(start) for start in sought], axis=0)
        return found[len(sought) // 2 :].mean(axis=0)

    alike = np.array(workers.map(row, np.split(starts, firsts[1:]), "Comparing filaments"))
    return (alike + alike.T) / 2


def _components(alike: np.ndarray, defoci_angstrom: np.ndarray) -> np.ndarray:
    """(f, d) vectors whose products are the (f, f) correlations, less what brightness and defocus explain."""
    others = np.where(np.eye(len(alike), dtype=bool), np.nan, alike)
    means = np.nanmean(others, axis=0)
    others = others - means - means[:, None]
    # A strip is taken to be as like itself as it is like its nearest neighbour, since its noise agrees too.
    np.fill_diagonal(others, np.nanmax(others, axis=1))
    trend = np.vander(
        (defoci_angstrom - defoci_angstrom[0]) / 1e4, min(1 + len(alike) // STRIPS_PER_TERM, MOST_TERMS)
    )
    without = np.eye(len(alike)) - trend @ np.linalg.pinv(trend)
    values, vectors = np.linalg.eigh(without @ others @ without)
    return (vectors * np.sqrt(values.clip(0)))[:, -COMPONENTS:]
