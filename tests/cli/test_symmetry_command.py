"""`shrec symmetry`, from files to files."""

import numpy as np
import pytest

from shrec_scipion.cli import main
from shrec_scipion.core.simulate import discrete_helix, same_symmetry, true_map
from shrec_scipion.core.types import Symmetry
from shrec_scipion.io.maps import write_map
from shrec_scipion.io.results import read_result

TRUE = Symmetry(9.0, -70.0)


@pytest.fixture(scope="module")
def volume():
    return true_map(discrete_helix(TRUE, 12, 36), 64, 3.5)


def test_a_map_gives_a_result_and_a_report_at_the_given_pixel(volume, tmp_path, capsys):
    write_map(tmp_path / "a map.mrc", volume, 1.0)
    assert main(["symmetry", str(tmp_path / "a map.mrc"), "-o", str(tmp_path / "out"), "--pixel", "3.5"]) == 0
    result = read_result(tmp_path / "out")
    assert (result.verdict, result.method) == ("confident", "map")
    assert same_symmetry(result.symmetry, TRUE)
    assert set(result.settings["map"]["support_count"]) == {"value", "unit", "reason"}
    assert "About the axis" in (tmp_path / "out/shrec.log").read_text(encoding="utf-8")
    assert "confident" in capsys.readouterr().out
    flag = f"--helical_twist_initial {result.symmetry.twist_deg:.6g}"
    assert flag in (tmp_path / "out/report.html").read_text(encoding="utf-8")


def test_a_stack_is_read_as_averages(volume, tmp_path):
    images = np.array([volume.sum(axis=1), volume.sum(axis=2).T])
    write_map(
        tmp_path / "classes.mrcs",
        images + np.random.default_rng(0).normal(0, images.std() / 5, images.shape),
        3.5,
    )
    assert main(["symmetry", str(tmp_path / "classes.mrcs"), "-o", str(tmp_path / "out")]) == 0
    result = read_result(tmp_path / "out")
    assert (result.verdict, result.method) == ("ambiguous", "averages")
    assert result.measurements["images"] == 2
    assert result.settings["averages"]["misfit_share"]["value"] > 0
    assert "Layer lines" in (tmp_path / "out/report.html").read_text(encoding="utf-8")


@pytest.mark.parametrize(
    ("values", "options", "cause"),
    [
        (np.ones((32, 32, 32)), [], "is blank"),
        (np.eye(32)[None].repeat(5, axis=0), [], "name it .mrcs"),
        (np.eye(8), [], "each side needs"),
        (np.eye(32), ["--diameter", "500"], "does not fit"),
    ],
)
def test_unfit_input_is_refused_by_name_and_leaves_nothing(values, options, cause, tmp_path, capsys):
    write_map(tmp_path / "bad.mrc", values, 3.0)
    assert main(["symmetry", str(tmp_path / "bad.mrc"), "-o", str(tmp_path / "out"), *options]) == 2
    message = capsys.readouterr().err
    assert cause in message
    assert "bad.mrc" in message
    assert not (tmp_path / "out").exists()
