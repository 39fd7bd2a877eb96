"""The algebra of helical nets."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from shrec_scipion.core.symmetry.net import layer_lines, net_points, same_net, spanned_by

from shrec_scipion.core.engines.map.fitting import subgroups, supergroups
from shrec_scipion.core.geometry import wrap
from shrec_scipion.core.types import Symmetry

seeded = settings(max_examples=60, derandomize=True, deadline=None, database=None)
symmetries = st.builds(
    lambda rise, share, cn: Symmetry(rise, share * 360 / cn, cn),
    st.floats(1, 40),
    st.floats(-0.499, 0.499),
    st.integers(1, 8),
)


@seeded
@given(symmetries)
def test_every_layer_line_is_in_phase_on_every_subunit(symmetry):
    order, height = layer_lines(symmetry, 150, 1 / 4)
    azimuth, z = net_points(symmetry, 100)
    assert len(order)
    assert np.abs(wrap(np.outer(order, azimuth / 360) + np.outer(height, z), 1)).max() < 1e-6


@seeded
@given(symmetries, st.lists(st.integers(-4, 4), min_size=3, max_size=3), st.sampled_from((1, -1)))
def test_any_basis_of_waves_gives_the_symmetry_back(symmetry, shears, sign):
    cn, rise = symmetry.cn, symmetry.rise_angstrom
    waves = np.array([[sign * cn, -sign * cn * symmetry.twist_deg / 360 / rise], [0, 1 / rise]])
    for shear in shears:
        waves = np.array([waves[1], waves[0] + shear * waves[1]])
    assert same_net(spanned_by(waves[:, 0].round(), waves[:, 1]), symmetry)


@seeded
@given(symmetries)
def test_a_net_is_a_subgroup_of_each_of_its_supergroups(symmetry):
    for denser in supergroups(symmetry):
        assert any(same_net(symmetry, each) for each in subgroups(denser))


def test_waves_that_run_the_same_way_span_nothing():
    assert spanned_by((1, 2), (1 / 23, 2 / 23)) is None


def test_tobacco_mosaic_virus_has_its_known_lines():
    order, height = layer_lines(Symmetry(69 / 49, 360 * 3 / 49), 90, 1 / 20)
    spacing = dict(zip(order, 1 / height))
    assert [spacing[-1], spacing[16], spacing[-17]] == pytest.approx([23, 69, 34.5])
