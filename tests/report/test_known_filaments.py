"""The hint that a lattice is a well-known filament's."""

import json
from dataclasses import replace

import pytest

from shrec_scipion.core.geometry import in_hand
from shrec_scipion.core.helix.known import KNOWN, resemblance
from shrec_scipion.core.helix.ranges import as_candidate
from shrec_scipion.core.types import Result, Symmetry
from shrec_scipion.io import results
from shrec_scipion.report.hand import known_filament
from shrec_scipion.report.page import write_report

MIRRORED_ACTIN = Symmetry(27.4, 166.7)


def result_of(symmetry, width_angstrom):
    candidates = [as_candidate(symmetry, 1, (0.01, 0.01), width_angstrom / 2)]
    found = {"diameter_angstrom": width_angstrom, "pixel_angstrom": 1.1}
    return Result("confident", "", "lattice", candidates=candidates, measurements=found)


@pytest.mark.parametrize("known", KNOWN, ids=lambda known: known.source)
def test_each_entry_is_told_from_the_others_and_from_its_mirror_image(known):
    result = result_of(known.symmetry, known.width_angstrom or 100)
    for each, same_hand in ((result, True), (in_hand(result, "left"), False)):
        match = resemblance(each)
        assert (match.known, match.same_hand, match.true_pixel_angstrom) == (known, same_hand, None)


def test_a_bare_microtubule_is_known_by_its_protofilaments():
    monomers = Symmetry(41 / 13, 4 * 360 / 13)
    assert "13 protofilaments" in resemblance(result_of(monomers, 270)).known.name


@pytest.mark.parametrize("factor", [0.5, 0.97, 1.3])
def test_a_common_factor_gives_the_true_pixel(factor):
    result = result_of(Symmetry(1.408 * factor, 22.03), 185 * factor)
    assert resemblance(result).true_pixel_angstrom == pytest.approx(1.1 / factor)
    assert f"{1.1 / factor:.4g} Å and not 1.1 Å" in known_filament(result)


@pytest.mark.parametrize(
    ("symmetry", "width_angstrom"),
    [
        (Symmetry(19.0, 41.0, 3), 150),
        (Symmetry(1.408, 22.03, 2), 180),
        (Symmetry(1.408, 22.03), 400),
        (Symmetry(2.8, 22.03), 180),
    ],
    ids=["another lattice", "another Cn", "another width", "the rise alone is doubled"],
)
def test_other_filaments_get_no_name(symmetry, width_angstrom):
    assert known_filament(result_of(symmetry, width_angstrom)) == ""


def test_the_hint_reaches_the_files_and_changes_nothing(tmp_path):
    result = result_of(MIRRORED_ACTIN, 100)
    results.write_result(tmp_path, result)
    write_report(tmp_path)
    saved = json.loads((tmp_path / results.RESULT).read_text("utf-8"))
    assert (saved["resembles"]["name"], saved["resembles"]["same_hand"]) == ("F-actin", False)
    assert results.read_result(tmp_path) == result
    assert "set --hand to left" in (tmp_path / results.REPORT).read_text("utf-8")


@pytest.mark.parametrize(("method", "command"), [("lattice", "polish"), ("refine", "flip"), ("map", "flip")])
def test_our_own_map_adopts_a_hand_by_polishing_so_that_it_can_be_deposited(method, command):
    hint = known_filament(replace(result_of(MIRRORED_ACTIN, 100), method=method))
    assert hint.endswith(f"`shrec {command}`.")


def test_a_measured_hand_is_not_to_be_flipped_on_a_hint():
    hint = known_filament(replace(result_of(MIRRORED_ACTIN, 100), hand_measured=True))
    assert "whether the images are mirrored" in hint and "`shrec" not in hint
