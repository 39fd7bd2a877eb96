"""The columns that give RELION the poses and the filaments."""

from __future__ import annotations

import numpy as np

from shrec_scipion.core.geometry import wrap
from shrec_scipion.core.picks.chains import group_numbers, numbers_within, steps, successive_pairs
from shrec_scipion.core.types import Poses
from shrec_scipion.io.labels import MICROGRAPH, TRACK, TUBE
from shrec_scipion.io.star import Table

CONFIDENCE, DROP_REASON = "shrecConfidence", "shrecDropReason"
FLIP_RATIO_LABEL = "rlnAnglePsiFlipRatio"

# RELION's value for 'not yet known'. Its local searches keep the polarity regardless; global ones try both.
FLIP_RATIO = 0.5
# Left by an earlier job, these would turn or shift the new poses.
STALE_LABELS = ("rlnAnglePsiFlip", "rlnOriginZ", "rlnOriginZAngst", "rlnOriginZPrior", "rlnOriginZPriorAngst")
# Rounded coordinates make a measured track this much longer or shorter than the picked one.
TRACK_TOLERANCE = 0.1


def set_poses(rows: Table, poses: Poses, pixel_angstrom: np.ndarray) -> None:
    """Write the poses, and the angles again as priors, into their m rows. `pixel_angstrom` is (m,)."""
    angles = {"Rot": wrap(poses.rot_deg), "Tilt": poses.tilt_deg, "Psi": wrap(poses.psi_deg)}
    for name, values in angles.items():
        rows[f"rlnAngle{name}"] = np.asarray(values, float)
        rows[f"rlnAngle{name}Prior"] = rows.columns[f"rlnAngle{name}"]
    for axis, values in zip("XY", np.asarray(poses.origin_angstrom, float).T):
        rows[f"rlnOrigin{axis}Angst"] = values
        rows[f"rlnOrigin{axis}PriorAngst"] = 0.0
        if f"rlnOrigin{axis}" in rows:
            rows[f"rlnOrigin{axis}"] = values / pixel_angstrom
    clear_origin_priors(rows)
    rows[FLIP_RATIO_LABEL] = FLIP_RATIO
    for label in STALE_LABELS:
        if label in rows:
            rows[label] = 0
    rows[CONFIDENCE] = np.asarray(poses.confidence, float)


def clear_origin_priors(rows: Table) -> None:
    """Set them to 0, which is what RELION takes when there are none.

    A helical refinement turns any other value again for each shift that it tries (`ml_optimiser.cpp`).
    """
    for label in (f"rlnOrigin{axis}Prior{unit}" for axis in "XY" for unit in ("", "Angst")):
        if label in rows:
            rows[label] = 0.0


def set_filaments(
    rows: Table, filament: np.ndarray, track_angstrom: np.ndarray, pixel_angstrom: np.ndarray
) -> None:
    """Write tube IDs and track lengths into m rows, unless those that are there say the same already."""
    micrograph = group_numbers(rows.columns[MICROGRAPH]) if MICROGRAPH in rows else np.zeros(len(rows), int)
    tube = group_numbers(micrograph, filament)
    if not _has_tubes(rows, micrograph, tube):
        rows[TUBE] = numbers_within(micrograph, tube) + 1
    if not _has_tracks(rows, filament, track_angstrom):
        rows[TRACK] = track_angstrom
        if "rlnHelicalTrackLength" in rows:
            rows["rlnHelicalTrackLength"] = track_angstrom / pixel_angstrom


def half_sets(filament: np.ndarray, track_angstrom: np.ndarray, box_angstrom: float) -> np.ndarray:
    """(m,) 1 or 2, by filament. If that leaves a half empty: by turns, or by stretches of a lone filament."""
    half = filament % 2
    if len(np.unique(half)) == 1:
        half = group_numbers(filament) % 2
    if len(np.unique(half)) == 1:
        # Each border lets the halves share a box of noise, so stretches are long.
        track = track_angstrom - track_angstrom.min()
        stretches = 2 * max(round(track.max() / (8 * box_angstrom)), 1)
        half = (stretches * track / (track.max() + 1e-6)).astype(int) % 2
    return half + 1


def _has_tubes(rows: Table, micrograph: np.ndarray, tube: np.ndarray) -> bool:
    # RELION reads a 32-bit integer, and refuses one below 1.
    if TUBE not in rows or not np.char.isdigit(rows.columns[TUBE]).all():
        return False
    stated = rows.numbers(TUBE)
    if not ((stated >= 1) & (stated < 2**31)).all():
        return False
    counts = {
        group.max(initial=0)
        for group in (tube, group_numbers(micrograph, stated), group_numbers(tube, stated))
    }
    return len(counts) == 1


def _has_tracks(rows: Table, filament: np.ndarray, track_angstrom: np.ndarray) -> bool:
    if TRACK not in rows or np.isnan(stated := rows.numbers(TRACK)).any():
        return False
    links = successive_pairs(np.lexsort((track_angstrom, filament)), filament)
    theirs, ours = (
        np.bincount(filament[links[:, 0]], steps(track, links)) for track in (stated, track_angstrom)
    )
    return bool(np.abs(np.abs(theirs) - ours).sum() <= TRACK_TOLERANCE * ours.sum())
