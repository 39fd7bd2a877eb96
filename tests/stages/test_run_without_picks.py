"""`shrec run` on bare micrographs, and `shrec compare` on what it leaves."""

import re

import pytest
import starfile
from bare_micrographs import PIXEL_ANGSTROM, ROD, SIDE_ANGSTROM, lines_in, micrographs
from user_files import shrec

from shrec_scipion.core.simulate import same_symmetry
from shrec_scipion.core.simulate.micrographs import score_lines
from shrec_scipion.io.results import read_result
from shrec_scipion.io.star import read_star, write_star
from shrec_scipion.report import paper
from shrec_scipion.stages.simulate import write_micrographs


@pytest.fixture(scope="module")
def truths():
    return micrographs([ROD], count=4, lumps=0)


@pytest.fixture(scope="module")
def solved(truths, tmp_path_factory):
    folder = tmp_path_factory.mktemp("bare")
    star = write_micrographs(truths, PIXEL_ANGSTROM, folder)
    assert shrec("run", star, "-o", folder / "grid 1", "--threads", 1, "--target", 4) == 0
    return folder / "grid 1"


@pytest.fixture(scope="module")
def empty(tmp_path_factory):
    folder = tmp_path_factory.mktemp("empty")
    star = write_micrographs(micrographs([ROD], count=1, filaments_per_micrograph=0), PIXEL_ANGSTROM, folder)
    assert shrec("run", star, "-o", folder / "<grid 2>", "--threads", 2) == 0
    return folder / "<grid 2>"


def test_micrographs_with_no_picks_are_traced_and_solved(truths, solved):
    result = read_result(solved)
    assert same_symmetry(result.symmetry, ROD.symmetry) and result.measurements["micrographs"] == 4
    assert "4 Å needs a finer pixel than the 6 Å of these segments." in result.notes
    picks = starfile.read(solved / "shrec_segments/picks.star")
    lines = [lines_in(picks, f"mic{number}.mrc") for number in range(4)]
    assert score_lines(lines, truths, SIDE_ANGSTROM)["recall"] > 0.85
    assert "The filaments on their micrographs" in (solved / "report.html").read_text("utf-8")
    assert not list(solved.glob(".shrec*"))


def test_the_methods_tell_of_tracing_only_for_segments_that_were_traced(solved, empty, tmp_path):
    said = "The filaments were traced automatically"
    assert said in paper.methods(read_result(solved)) and said not in paper.methods(read_result(empty))

    assert shrec("polish", "--from", solved, "-o", tmp_path / "polished", "--threads", 1) == 0
    assert said in paper.methods(read_result(tmp_path / "polished"))

    # The run cannot know who made picks that it is given.
    given = (read_result(solved).options.micrographs, "--picks", solved / "shrec_segments/picks.star")
    assert shrec("pose", *given, "--from", solved, "-o", tmp_path / "given", "--threads", 1) == 0
    assert "traced" not in paper.methods(read_result(tmp_path / "given"))


def test_no_filaments_is_a_verdict_whose_report_shows_the_micrographs(empty):
    result, page = read_result(empty), (empty / "report.html").read_text("utf-8")
    assert result.verdict == "none" and "No filament was found" in result.reason and not result.notes
    assert "1: mic0.mrc" in page and "pick them yourself" in page and not list(empty.glob(".shrec*"))


@pytest.mark.thorough
def test_a_table_with_no_defocus_is_solved_and_a_stopped_run_does_not_trace_again(
    truths, tmp_path, monkeypatch
):
    def stop(*_):
        raise KeyboardInterrupt

    star = write_micrographs(truths, PIXEL_ANGSTROM, tmp_path)
    blocks = read_star(star)
    for label in ("rlnDefocusU", "rlnDefocusV", "rlnDefocusAngle"):
        del blocks["micrographs"].columns[label]
    write_star(star, blocks)
    words = ["run", star, "-o", tmp_path / "out", "--threads", 1]
    with monkeypatch.context() as patch:
        patch.setattr("shrec_scipion.stages.run.entry.solve", stop)
        assert shrec(*words) == 130
    monkeypatch.setattr("shrec_scipion.stages.trace.entry.trace_table", stop)
    assert shrec(*words) == 0
    result = read_result(tmp_path / "out")
    assert same_symmetry(result.symmetry, ROD.symmetry) and not result.measurements["has_ctf"]


def test_runs_are_compared_on_one_page(solved, empty, tmp_path, capsys):
    assert shrec("compare", solved, empty, "-o", tmp_path / "page") == 0
    page = (tmp_path / "page/report.html").read_text("utf-8")
    assert "&lt;grid 2&gt;" in page and "<grid 2>" not in page and "No filament was found" in page
    assert re.search(r"C3, rise 1[89]\.\d+ Å, twist ±4[01]\.\d+°</td><td>\d+%[^<]*</td><td>–</td>", page)
    link = re.search('href="([^"]+grid%201[^"]+)"', page)[1].replace("%20", " ")
    assert (tmp_path / "page" / link).samefile(solved / "report.html")

    assert shrec("compare", solved, tmp_path, "-o", tmp_path / "other") == 2
    assert "finished run" in capsys.readouterr().err and not (tmp_path / "other").exists()
    assert shrec("compare", solved, empty, "-o", solved, "--overwrite") == 2
    assert read_result(solved).candidates
