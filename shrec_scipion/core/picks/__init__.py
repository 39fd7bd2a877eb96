"""Filaments, positions and directions, from whatever a table says about where its boxes were cut."""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy.spatial import KDTree

from shrec_scipion.core.geometry import axis_frame, psi_of_direction, wrap
from shrec_scipion.core.picks import positions, repeats, trace
from shrec_scipion.core.picks.chains import Chains, group_numbers, steps, successive_pairs, sum_along
from shrec_scipion.core.picks.overlap import Reader, measure_offsets
from shrec_scipion.core.workers import Workers

__all__ = ["Filaments", "Picks", "find_filaments"]

# Two statements of one pixel size agree if they are this close.
SAME_SCALE = 0.01
# Over a chord this long, rounding to whole pixels turns a direction by a few degrees at most.
SHORTEST_CHORD_PX = 6
# Two tube IDs are joined end to end if the gap is under this many steps, so that no segment is missing.
JOINED_GAP_STEPS = 1.5


@dataclass(frozen=True)
class Picks:
    """What a table says of n boxes, in order of stack and then of number. Unknown values are NaN.

    Attributes:
        stack, number, micrograph, class_number: (n,) integers.
        extraction: (n,) 0, 1 and so on; equal for boxes that were cut and rescaled alike.
        tube: (n,) 0, 1 and so on, different between micrographs; None without tube IDs.
        coordinates_px: (n, 2) in the micrograph, or None.
        micrograph_pixel_angstrom: (n,) the pixel of the coordinates, if the table gives it.
        movie_pixel_angstrom: (n,) that of the movie, which motion correction may have binned.
        side_angstrom: (n,) the side of the box in its stack.
        psi_prior_deg, psi_deg: (n,) the angle of picking, and that of an alignment.
    """

    stack: np.ndarray
    number: np.ndarray
    micrograph: np.ndarray
    extraction: np.ndarray
    tube: np.ndarray | None
    coordinates_px: np.ndarray | None
    micrograph_pixel_angstrom: np.ndarray
    movie_pixel_angstrom: np.ndarray
    side_angstrom: np.ndarray
    track_angstrom: np.ndarray
    psi_prior_deg: np.ndarray
    psi_deg: np.ndarray
    class_number: np.ndarray


@dataclass(frozen=True)
class Filaments:
    """The picks on their filaments. `position_angstrom` and `psi_deg` are as in `Segments`.

    The (n,) `is_repeat` marks boxes that duplicate another pick of their filament. They are left unlinked.
    """

    chains: Chains
    position_angstrom: np.ndarray
    psi_deg: np.ndarray
    is_repeat: np.ndarray
    notes: list[str]


@dataclass(frozen=True)
class _Places:
    """(n, 2) positions. Only those with the same (n,) `field`, such as one micrograph, share an origin.

    The (n,) `is_rough` marks boxes whose overlap shows that their positions are only approximate.
    """

    position_angstrom: np.ndarray
    field: np.ndarray
    is_rough: np.ndarray
    notes: list[str]


def find_filaments(
    picks: Picks, read: Reader, pixel_angstrom: float, box_px: int, workers: Workers
) -> Filaments:
    """Find where each box lay in its micrograph, and link the boxes into filaments.

    Args:
        read: gives the (k, box, box) images at (k,) indices into `picks`.
        pixel_angstrom, box_px: those of the images that `read` gives.
    """
    count, box_angstrom = len(picks.stack), box_px * pixel_angstrom
    places = (
        _from_coordinates(picks, read, pixel_angstrom, workers)
        or _from_images(picks, read, pixel_angstrom, workers)
        or _from_tracks(picks)
    )
    if places is None:
        note = "Neither the table nor the images tell which segments are neighbours, so each stands alone."
        psi = _stated_psi(picks, np.full(count, np.nan))
        alone = Chains(np.arange(count), np.zeros(count))
        return Filaments(alone, np.zeros((count, 2)), psi, np.zeros(count, bool), [note])

    position = places.position_angstrom
    chains, notes = _link(picks, places, box_angstrom)
    chains, is_repeat, merging_notes = _merge_repeats(
        places, chains, picks.stack, box_angstrom, read, workers
    )
    if places.is_rough.any():
        position = positions.measure_along(position, chains, places.is_rough, read, pixel_angstrom, workers)
        chains = Chains.from_links(position, chains.links())
    chords = chains.chords(position, box_angstrom / 2)
    is_long = np.linalg.norm(chords, axis=1) > SHORTEST_CHORD_PX * pixel_angstrom
    psi = np.where(is_long, psi_of_direction(chords), np.nan)
    psi = np.where(is_long, psi, _stated_psi(picks, psi))
    return Filaments(chains, position, psi, is_repeat, places.notes + notes + merging_notes)


def _from_coordinates(picks: Picks, read: Reader, pixel_angstrom: float, workers: Workers) -> _Places | None:
    coordinates = picks.coordinates_px
    if coordinates is None:
        return None
    position, is_rough = np.empty_like(coordinates), np.zeros(len(coordinates), bool)
    notes = []
    for extraction in np.unique(picks.extraction):
        among = np.flatnonzero(picks.extraction == extraction)
        stated = _stated_pixel_angstrom(picks, coordinates, among)
        pairs = positions.sample_pairs(coordinates, picks.micrograph, among)
        likely = partial(_likely_pixels_angstrom, picks.side_angstrom[among[0]], stated)
        offsets = measure_offsets(read, pairs, workers)
        calibration = positions.calibrate(coordinates, pairs, offsets, pixel_angstrom, likely)
        if calibration:
            notes += _calibration_notes(calibration, stated)
        elif _contradict_priors(picks, coordinates, among):
            return None
        else:
            calibration = positions.Calibration(stated or pixel_angstrom)
            source = "as the table implies" if stated else "like the images', for the table does not say"
            notes.append(
                "The images do not overlap like boxes from one micrograph, so the coordinates are unchecked. "
                f"Their pixel was taken as {calibration.pixel_angstrom:.4g} Å, {source}."
            )
        position[among], is_rough[among] = calibration.apply(coordinates[among]), not calibration.is_exact
    field = group_numbers(picks.micrograph, picks.extraction)
    return _Places(position, field, is_rough, list(dict.fromkeys(notes)))


def _from_images(picks: Picks, read: Reader, pixel_angstrom: float, workers: Workers) -> _Places | None:
    count = len(picks.stack)
    pairs = successive_pairs(np.arange(count), group_numbers(picks.stack, picks.micrograph))
    found = positions.positions_from_order(pairs, count, read, pixel_angstrom, workers)
    if found is None:
        return None
    note = (
        "There are no usable coordinates, so positions were measured from the overlap of successive images."
    )
    return _Places(*found, np.zeros(count, bool), [note])


def _from_tracks(picks: Picks) -> _Places | None:
    if picks.tube is None or np.isnan(picks.track_angstrom + picks.psi_prior_deg).any():
        return None
    order = np.lexsort((picks.track_angstrom, picks.tube))
    links = successive_pairs(order, picks.tube)
    if not steps(picks.track_angstrom, links).all():
        return None
    moves = np.zeros((len(order), 2))
    moves[links[:, 1]] = (
        steps(picks.track_angstrom, links)[:, None] * axis_frame(picks.psi_prior_deg[links[:, 0]])[0]
    )
    note = "There are no usable coordinates, so positions follow the track lengths and psi priors, unchecked."
    return _Places(sum_along(moves[order], order, picks.tube), picks.tube, np.zeros(len(order), bool), [note])


def _stated_pixel_angstrom(picks: Picks, coordinates: np.ndarray, among: np.ndarray) -> float | None:
    """The pixel size of the coordinates, as the table states or implies it. None if it does neither."""
    micrograph, movie = picks.micrograph_pixel_angstrom[among[0]], picks.movie_pixel_angstrom[among[0]]
    if micrograph > 0:
        return float(micrograph)
    by_tracks = np.nan
    if picks.tube is not None:
        pairs = successive_pairs(
            among[np.lexsort((picks.track_angstrom[among], picks.tube[among]))], picks.tube
        )
        distances = np.maximum(np.linalg.norm(steps(coordinates, pairs), axis=1), 1e-9)
        by_tracks = np.median(steps(picks.track_angstrom, pairs) / distances) if len(pairs) else np.nan
    if movie > 0:
        # The track lengths tell whether the movies were binned, unless they are in a wrong unit.
        binning = np.rint(by_tracks / movie)
        is_binned = 1 < binning <= 4 and abs(by_tracks / (binning * movie) - 1) < SAME_SCALE
        return float(movie * binning if is_binned else movie)
    return float(f"{by_tracks:.6g}") if by_tracks > 0 else None


def _likely_pixels_angstrom(side_angstrom: float, stated: float | None, measured: float) -> list[float]:
    """Exact pixel sizes to try: the nearest that makes the box an even number of pixels, and the table's."""
    cut_px = max(2 * round(side_angstrom / max(measured, 1e-9) / 2), 2)
    return [side_angstrom / cut_px] + ([stated] if stated else [])


def _calibration_notes(calibration: positions.Calibration, stated: float | None) -> list[str]:
    notes = []
    if stated and abs(calibration.pixel_angstrom / stated - 1) > SAME_SCALE:
        notes.append(
            f"The images' overlap shows that the coordinates' pixel is {calibration.pixel_angstrom:.4g} Å, "
            f"not the table's {stated:.4g} Å."
        )
    if calibration.orientation:
        notes.append(
            "The coordinates' axes are flipped or swapped against the images', which was allowed for."
        )
    if not calibration.is_exact:
        notes.append("Boxes lie only near their coordinates, so positions were measured from their overlap.")
    return notes


def _link(picks: Picks, places: _Places, box_angstrom: float) -> tuple[Chains, list[str]]:
    position, count = places.position_angstrom, len(places.field)
    links, untraced, group = np.empty((0, 2), np.intp), np.ones(count, bool), places.field
    note = "There are no tube IDs, so filaments were traced through the positions."
    if picks.tube is not None and (np.bincount(picks.tube)[picks.tube] == 1).mean() > 0.5:
        note = "Most tube IDs name a single segment, so filaments were traced through the positions."
    elif picks.tube is not None:
        group = group_numbers(picks.tube, places.field)
        links, untraced = trace.link_tubes(position, group, box_angstrom)
        note = f"{len(np.unique(group[untraced]))} tube IDs name more than one line, and were traced anew."
    if not untraced.any():
        return Chains.from_links(position, links), []

    among = np.flatnonzero(untraced)
    points, group = position[among], group[among]
    runs = trace.link_by_number(points, group_numbers(group, picks.stack[among]), picks.number[among])
    directions = trace.find_directions(points, group, picks.psi_prior_deg[among], runs, box_angstrom)
    if np.isnan(picks.psi_prior_deg[among]).all() and np.isfinite(picks.psi_deg).any():
        rough = np.full(count, np.nan)
        rough[among] = psi_of_direction(directions)
        directions = trace.find_directions(
            points, group, _stated_psi(picks, rough)[among], runs, box_angstrom
        )
    traced = trace.link_by_geometry(points, group, directions, runs, box_angstrom)
    return Chains.from_links(position, np.concatenate([links, among[traced]])), [note]


def _merge_repeats(
    places: _Places, chains: Chains, stack: np.ndarray, box_angstrom: float, read: Reader, workers: Workers
) -> tuple[Chains, np.ndarray, list[str]]:
    """Merge duplicate picks. Returns the new chains, (n,) True for the redundant boxes, and notes."""
    position, links = places.position_angstrom, chains.links()
    step = float(np.median(steps(chains.track_angstrom, links))) if len(links) else 0.0
    gap = min(JOINED_GAP_STEPS * step, box_angstrom / 2)
    merged = repeats.merge_repeats(position, chains, places.field, repeats.REACH_ANGSTROM, gap)
    field = _split_namesakes(places, stack, merged.is_changed, read, workers)
    if field is not places.field:
        merged = repeats.merge_repeats(position, chains, field, repeats.REACH_ANGSTROM, gap)
    reach = merged.reach_angstrom(int((np.bincount(chains.filament) > 1).sum()))
    if reach > repeats.REACH_ANGSTROM:
        merged = repeats.merge_repeats(position, chains, field, reach, gap)
    is_repeat = merged.is_changed.copy()
    if not is_repeat.any():
        return chains, is_repeat, []
    all_links = [links[~is_repeat[links[:, 0]]]]
    for path in merged.paths:
        is_repeat[path] = False
        all_links.append(np.column_stack([path[:-1], path[1:]]))
    notes = repeats.merging_notes(len(merged.offsets_angstrom), merged.joins)
    return Chains.from_links(position, np.concatenate(all_links)), is_repeat, notes


def _split_namesakes(
    places: _Places, stack: np.ndarray, is_merged: np.ndarray, read: Reader, workers: Workers
) -> np.ndarray:
    """The fields, split by stack where boxes at one place share no noise.

    Micrographs of two sessions may have the same name, and their filaments may then seem to coincide.
    """
    merged, pairs = np.flatnonzero(is_merged), []
    merged = merged[np.argsort(places.field[merged], kind="stable")]
    for own in np.split(merged, np.flatnonzero(np.diff(places.field[merged])) + 1):
        is_first = stack[own] == stack[own[:1]]
        if not is_first.all():
            first, others = own[is_first], own[~is_first]
            distances, nearest = KDTree(places.position_angstrom[first]).query(
                places.position_angstrom[others]
            )
            pairs.append((first[nearest[distances.argmin()]], others[distances.argmin()]))
    if not pairs:
        return places.field
    is_foreign = np.isnan(measure_offsets(read, np.array(pairs), workers)[:, 0])
    split = places.field[np.array(pairs)[is_foreign, 0]]
    return (
        group_numbers(places.field, np.where(np.isin(places.field, split), stack, -1))
        if len(split)
        else places.field
    )


def _contradict_priors(picks: Picks, coordinates: np.ndarray, among: np.ndarray) -> bool:
    """Whether most tubes, from end to end, run otherwise than their psi priors say."""
    if picks.tube is None:
        return False
    order = among[np.lexsort((picks.track_angstrom[among], picks.tube[among]))]
    _, first, counts = np.unique(picks.tube[order], return_index=True, return_counts=True)
    start, middle, end = (order[(first + part)[counts > 1]] for part in (0, counts // 2, counts - 1))
    psi = psi_of_direction(coordinates[end] - coordinates[start])
    differences = np.abs(wrap(picks.psi_prior_deg[middle] - psi, 180))
    return bool((differences > trace.BEND_DEG).sum() > (differences <= trace.BEND_DEG).sum())


def _stated_psi(picks: Picks, known_deg: np.ndarray) -> np.ndarray:
    """(n,) the psi prior, or else an alignment's psi, corrected by the directions `known_deg` (or NaN).

    A non-helical 2D classification leaves each class at an arbitrary angle, so each gets its own offset.
    """
    classes = group_numbers(picks.class_number)
    turns = np.exp(2j * np.radians(np.nan_to_num(picks.psi_deg - known_deg)))
    is_checked = np.isfinite(picks.psi_deg - known_deg)
    checks = np.bincount(classes, is_checked)
    sums = np.bincount(classes, turns.real * is_checked) + 1j * np.bincount(classes, turns.imag * is_checked)
    offsets = np.where(np.abs(sums) >= checks / 2, np.angle(sums, deg=True) / 2, np.nan)
    return np.where(np.isnan(picks.psi_prior_deg), picks.psi_deg - offsets[classes], picks.psi_prior_deg)
