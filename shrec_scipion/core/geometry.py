"""Every convention for angles and origins. They are RELION's.

Images are indexed (y, x) and maps (z, y, x), with their centre at `box // 2`. A map point p is seen at
`euler_matrix(rot, tilt, psi) @ p - origin`. A filament's axis is the map's z: at tilt 90 and psi 0 it
lies along the image's x, with z growing to the left.
"""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
from scipy.spatial.transform import Rotation

from shrec_scipion.core.types import Poses, Result, Symmetry


def wrap(value: Any, period: float = 360.0) -> Any:
    """`value`, moved by whole periods into [-period / 2, period / 2)."""
    return (value + period / 2) % period - period / 2


def unit_phasors(phase: np.ndarray) -> np.ndarray:
    """exp(i phase) in single precision, several times faster than `np.exp`."""
    phase = np.asarray(phase, np.float32)
    phasors = np.empty(phase.shape, np.complex64)
    phasors.real, phasors.imag = np.cos(phase), np.sin(phase)
    return phasors


def euler_matrix(rot_deg: Any, tilt_deg: Any, psi_deg: Any) -> np.ndarray:
    """(..., 3, 3) matrices that take map (x, y, z) to image (x, y, depth)."""
    angles = np.stack(np.broadcast_arrays(rot_deg, tilt_deg, psi_deg), axis=-1)
    matrices = Rotation.from_euler("ZYZ", angles.reshape(-1, 3), degrees=True).as_matrix()
    return matrices.transpose(0, 2, 1).reshape(*angles.shape[:-1], 3, 3)


def axis_frame(psi_deg: Any) -> tuple[np.ndarray, np.ndarray]:
    """Unit vectors (..., 2), as image (x, y), along and across a filament. At psi 0 they are x and y."""
    cos, sin = np.cos(np.radians(psi_deg)), np.sin(np.radians(psi_deg))
    return np.stack([cos, -sin], axis=-1), np.stack([sin, cos], axis=-1)


def psi_of_direction(direction: np.ndarray) -> Any:
    """The psi, in degrees, of a filament that runs along the (..., 2) image vector `direction`."""
    return np.degrees(np.arctan2(-direction[..., 1], direction[..., 0]))


def origin_from_offsets(psi_deg: Any, along_angstrom: Any, across_angstrom: Any) -> np.ndarray:
    """(..., 2) origins of images whose centres lie that far along and across the axis from the map's."""
    along, across = axis_frame(psi_deg)
    return np.asarray(along_angstrom)[..., None] * along + np.asarray(across_angstrom)[..., None] * across


def offsets_from_origin(psi_deg: Any, origin_angstrom: np.ndarray) -> tuple[Any, Any]:
    """The inverse of `origin_from_offsets`: (along, across) in Å."""
    along, across = axis_frame(psi_deg)
    return (origin_angstrom * along).sum(axis=-1), (origin_angstrom * across).sum(axis=-1)


def mirror_map(volume: np.ndarray) -> np.ndarray:
    """The other hand of a map: x becomes -x about `box // 2`."""
    return np.roll(volume[..., ::-1], 1 - volume.shape[-1] % 2, axis=-1)


def mirror_poses(poses: Poses) -> Poses:
    """The poses under which `mirror_map` of a map gives the same images."""
    return replace(poses, rot_deg=wrap(-poses.rot_deg), tilt_deg=180 - poses.tilt_deg)


def mirror_symmetry(symmetry: Symmetry) -> Symmetry:
    """The symmetry of `mirror_map` of a map."""
    return replace(symmetry, twist_deg=-symmetry.twist_deg)


def mirror_result(result: Result) -> Result:
    """The result with every symmetry and range of twist in the other hand."""
    candidates = [
        replace(
            one,
            symmetry=mirror_symmetry(one.symmetry),
            twist_range_deg=(-one.twist_range_deg[1], -one.twist_range_deg[0]),
        )
        for one in result.candidates
    ]
    kinds = [replace(one, symmetry=one.symmetry and mirror_symmetry(one.symmetry)) for one in result.kinds]
    reason = result.reason
    for before, after in zip(result.candidates, candidates):
        reason = reason.replace(str(before.symmetry), str(after.symmetry))
    return replace(result, candidates=candidates, kinds=kinds, reason=reason)
