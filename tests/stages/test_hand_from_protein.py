"""How the α-helices, the depth and what the user says combine into a hand."""

import numpy as np
import pytest
from alpha_helices import tube

from shrec_scipion import api
from shrec_scipion.core.helix.ranges import as_candidate
from shrec_scipion.core.types import Result, Symmetry
from shrec_scipion.core.verdict.hand import Depth
from shrec_scipion.report import paper
from shrec_scipion.report.hand import hand_caveat
from shrec_scipion.stages.run.hand import choose_hand


def chosen(sigma, depth, mirrored=False, asked=None):
    candidates = [as_candidate(Symmetry(9.0, 101.0), 1, (0.01, 0.01), 50)]
    result = Result("confident", "", "lattice", candidates=candidates, options={"mirrored": mirrored})
    result.measurements["alpha_helix_sigma"] = sigma
    return choose_hand(result, Depth(depth, 0.1, np.zeros(20)), asked, ("right", False), mirrored)


@pytest.mark.parametrize(
    ("sigma", "depth", "mirrored", "hand", "found_mirrored", "advice"),
    [
        (-8, 0, False, "left", None, None),
        (-8, -1, False, "left", 0, None),
        (-8, 1, True, "left", 1, None),
        (-8, 1, False, "left", 1, "and set SHREC_MIRRORED_IMAGES=1"),
        (8, 1, True, "right", 0, "give --no-mirrored. Your facility"),
        (-8, 0.38, False, "left", None, "by 3.8 standard errors, that the images are mirrored"),
        (-4, 1, False, "right", None, None),
        (4, 1, True, "left", None, None),
    ],
)
def test_clear_helices_overrule_the_depth(sigma, depth, mirrored, hand, found_mirrored, advice):
    result = chosen(sigma, depth, mirrored)
    assert (result.hand, result.hand_measured) == (hand, True)
    assert (result.symmetry.twist_deg > 0) == (hand == "right")
    assert result.measurements.get("images_mirrored") == found_mirrored
    assert [advice in note for note in result.notes] == [True] * bool(advice)
    for text in (hand_caveat(result), paper.methods(result), paper.deposition(result)[0].caveat):
        assert ("α-helices" in text, "not tested" in text) == (abs(sigma) > 5, abs(sigma) < 5)


def test_nothing_is_claimed_if_neither_can_tell():
    result = chosen(-4, 0)
    assert (result.hand, result.hand_measured, result.notes) == ("right", False, [])


def test_a_hand_that_is_asked_for_is_given_with_a_warning():
    result = chosen(-8, 0, asked="right")
    assert (result.hand, result.hand_measured) == ("right", False)
    assert "α-helices show the left-handed form" in result.notes[0]


def test_mirrored_images_give_the_true_hand_and_later_steps_keep_it(make_project, tmp_path):
    fields = {"pixel_angstrom": 1.6, "box_px": 112, "filaments": 12, "depth": -1, "snr": 3.0}
    project = make_project(tube(Symmetry(9.0, -101.0), seed=1), **fields)
    result = api.run(project.star, tmp_path / "run", api.Options(threads=1))
    assert (result.hand, result.hand_measured, result.measurements["images_mirrored"]) == ("left", True, 1)
    page = (tmp_path / "run" / "report.html").read_text("utf-8")
    assert "so the images are mirrored" in page and 'alt="Evidence for the hand"' in page
    coarse = api.pose(project.star, tmp_path / "run", tmp_path / "pose", hand="auto", polish=False, threads=1)
    assert (coarse.hand, coarse.hand_measured) == ("left", True)
