"""Conversions of poses undo one another, for any pose."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from shrec_scipion.core import geometry
from shrec_scipion.core.types import Poses

SEEDED = settings(derandomize=True, database=None, deadline=None, max_examples=60)
ANGLE, LENGTH = st.floats(-720, 720), st.floats(-200, 200)


@SEEDED
@given(ANGLE, LENGTH, LENGTH)
def test_offsets_and_origins(psi, along, across):
    origin = geometry.origin_from_offsets(psi, along, across)
    np.testing.assert_allclose(geometry.offsets_from_origin(psi, origin), (along, across), atol=1e-9)
    # Seen from the other end, both offsets change sign.
    np.testing.assert_allclose(geometry.offsets_from_origin(psi + 180, origin), (-along, -across), atol=1e-9)


@SEEDED
@given(ANGLE, ANGLE)
def test_psi_and_direction(rot, psi):
    along = geometry.axis_frame(psi)[0]
    assert abs(geometry.wrap(geometry.psi_of_direction(along) - psi)) < 1e-9
    np.testing.assert_allclose(geometry.euler_matrix(rot, 90, psi)[:2, 2], -along, atol=1e-9)


@SEEDED
@given(ANGLE, st.floats(0, 180), ANGLE)
def test_mirrored_pose_shows_the_mirrored_point_in_the_same_place(rot, tilt, psi):
    poses = Poses(*(np.array([value]) for value in (0, rot, tilt, psi, (1.0, 2.0), 1)))
    once = geometry.mirror_poses(poses)
    first, mirrored, back = (
        geometry.euler_matrix(each.rot_deg, each.tilt_deg, each.psi_deg)[0]
        for each in (poses, once, geometry.mirror_poses(once))
    )
    np.testing.assert_allclose(mirrored[:2] * [-1, 1, 1], first[:2], atol=1e-9)
    np.testing.assert_allclose(back, first, atol=1e-9)


@pytest.mark.parametrize("box", [8, 9])
def test_mirror_keeps_the_centre_of_odd_and_even_maps(box):
    volume = np.random.default_rng(0).normal(size=(box,) * 3)
    mirrored = geometry.mirror_map(volume)
    np.testing.assert_array_equal(mirrored[..., box // 2 + 3], volume[..., box // 2 - 3])
    np.testing.assert_array_equal(geometry.mirror_map(mirrored), volume)
