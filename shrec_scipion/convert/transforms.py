"""Scipion's 4 × 4 matrices and RELION's angles and origins, as scipion-em-relion relates them."""

from __future__ import annotations

import json

import numpy as np

from shrec_scipion.core.geometry import euler_matrix
from shrec_scipion.io.labels import ANGLES, ORIGINS
from shrec_scipion.io.star import Table
from shrec_scipion.relion.answers import has_poses, read_poses

MATRIX = "_transform._matrix"


def matrices_from_table(table: Table, pixel_angstrom: float) -> np.ndarray | None:
    """(n, 4, 4), or None if the rows do not say how the filaments lie. Psi's prior stands in for psi."""
    if "rlnAnglePsi" not in table and "rlnAnglePsiPrior" not in table:
        return None
    poses, projection = read_poses(table), has_poses(table)
    psi = poses.psi_deg if "rlnAnglePsi" in table else np.nan_to_num(table.numbers("rlnAnglePsiPrior"))
    rotations = euler_matrix(poses.rot_deg * projection, poses.tilt_deg * projection, psi).transpose(0, 2, 1)
    shifts_px = np.column_stack([poses.origin_angstrom, np.zeros(len(table))]) / pixel_angstrom
    matrices = np.tile(np.eye(4), (len(table), 1, 1))
    matrices[:, :3, :3] = rotations
    # A 2D alignment does not turn its shift.
    matrices[:, :3, 3] = np.einsum("nij,nj->ni", rotations, shifts_px) if projection else shifts_px
    return matrices


def table_from_matrices(matrices: np.ndarray, pixel_angstrom: float) -> Table:
    """The inverse of `matrices_from_table`. A set's flag is not to be trusted, so the matrices decide."""
    rotations, shifts = matrices[:, :3, :3], pixel_angstrom * matrices[:, :3, 3]
    # Xmipp mirrors a 2D alignment by negating the first row and [2, 2], which leaves this row as it was.
    in_plane_psi = np.arctan2(rotations[:, 1, 0], rotations[:, 1, 1])
    if np.allclose(np.abs(rotations[:, 2, 2]), 1):
        return Table({ANGLES[2]: np.degrees(in_plane_psi), **dict(zip(ORIGINS, shifts.T))})
    sin_tilt = np.hypot(rotations[:, 0, 2], rotations[:, 1, 2])
    is_end_on = np.isclose(sin_tilt, 0)
    angles = (
        np.where(is_end_on, 0, np.arctan2(rotations[:, 1, 2], rotations[:, 0, 2])),
        np.arctan2(sin_tilt, rotations[:, 2, 2]),
        np.where(is_end_on, in_plane_psi, np.arctan2(rotations[:, 2, 1], -rotations[:, 2, 0])),
    )
    origins = np.einsum("nji,nj->in", rotations, shifts)
    return Table({**dict(zip(ANGLES, np.degrees(angles))), **dict(zip(ORIGINS, origins))})


def matrices_to_text(matrices: np.ndarray) -> list[str]:
    """As Scipion's database holds them."""
    return [json.dumps(matrix) for matrix in matrices.tolist()]


def matrices_from_text(texts: list[str]) -> np.ndarray:
    """The inverse of `matrices_to_text`."""
    return np.array([json.loads(text) for text in texts], float)
