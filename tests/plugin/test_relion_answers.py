"""What is done to RELION's poses on their way back."""

import numpy as np

from shrec_scipion.core.types import Poses
from shrec_scipion.relion.answers import undo_reversals


def poses(psi_deg, value):
    filled = np.full(3, value)
    return Poses(np.arange(3), filled, 90 + filled, np.array(psi_deg), np.full((3, 2), value), np.ones(3))


def test_only_a_reversed_segment_gets_its_whole_earlier_pose_back():
    kept, count = undo_reversals(poses([12.0, -179.0, -148.0], 2.0), poses([10.0, 179.0, 30.0], 1.0))
    assert count == 1
    assert kept.psi_deg.tolist() == [12, -179, 30]
    assert kept.rot_deg.tolist() == [2, 2, 1]
    assert kept.tilt_deg.tolist() == [92, 92, 91]
    assert kept.origin_angstrom.tolist() == [[2, 2], [2, 2], [1, 1]]
