"""Whatever stops a run, nothing is lost and nothing half-written looks finished."""

import logging
import shutil
import signal
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from shrec_scipion.core.errors import InputError, ShrecError
from shrec_scipion.core.types import Result
from shrec_scipion.io.folder import output_folder
from shrec_scipion.io.maps import write_map
from shrec_scipion.io.results import write_result
from shrec_scipion.io.star import Table, write_star


def finish(out, names=("result.json", "map.mrc"), text="old", **options):
    with output_folder(out, **options) as work:
        for name in names:
            (work.path / name).write_text(text)


def content(out):
    """Beside the log, which every finished run leaves."""
    paths = [path for path in out.iterdir() if path.name != "shrec.log"]
    return {path.name: path.is_file() and path.read_text() for path in paths}


def test_result_appears_only_at_the_end(tmp_path):
    out = tmp_path / "new" / "a b; $(c)"
    with output_folder(out) as work:
        (work.path / "result.json").write_text("done")
        (work.checkpoints / "stage").write_text("")
        assert not (out / "result.json").exists()
    assert content(out) == {"result.json": "done"}


def test_the_log_is_kept_with_a_result_and_after_a_fault_of_the_program(tmp_path):
    with output_folder(tmp_path / "good"):
        logging.getLogger("shrec_scipion.stages").info("A step")
    assert "A step" in (tmp_path / "good/shrec.log").read_text()
    with pytest.raises(ZeroDivisionError), output_folder(tmp_path / "bad"):
        raise ZeroDivisionError
    assert "ZeroDivisionError" in (tmp_path / "bad/.shrec-unfinished/shrec.log").read_text()


def test_result_is_replaced_only_when_asked_and_then_wholly(tmp_path):
    (tmp_path / "notes.txt").write_text("mine")
    finish(tmp_path)
    with pytest.raises(InputError, match=r"already holds a result.*--overwrite"):
        finish(tmp_path, text="new")
    assert content(tmp_path)["map.mrc"] == "old"
    finish(tmp_path, ["result.json"], "new", overwrite=True)
    assert content(tmp_path) == {"result.json": "new", "notes.txt": "mine"}


@pytest.mark.parametrize(
    ("method", "left"),
    [
        ("classify", {"class002.mrc", "mask.mrc"}),
        ("postprocess", {"class001.mrc", "class002.mrc", "model.star"}),
        ("lattice", {"class001.mrc", "class002.mrc", "mask.mrc", "model.star", "relion.log"}),
    ],
)
def test_overwriting_takes_away_what_the_earlier_step_wrote_unless_it_is_read(method, left, tmp_path):
    write_result(tmp_path, Result("confident", "", method))
    for name in ("class001.mrc", "class002.mrc", "mask.mrc", "model.star", "relion.log"):
        (tmp_path / name).touch()
    finish(tmp_path, ["result.json"], overwrite=True, inputs=[tmp_path / "class002.mrc"])
    assert set(content(tmp_path)) == {"result.json", *left}


@pytest.mark.parametrize("name", ["particles.star", "other.txt"])
def test_users_file_of_the_same_name_is_kept(name, tmp_path):
    (tmp_path / name).write_text("mine")
    with pytest.raises(InputError, match=name):
        finish(tmp_path, [name, "result.json"])
    assert content(tmp_path) == {name: "mine"}


def test_input_is_kept_even_with_overwrite(tmp_path):
    (tmp_path / "particles.star").write_text("mine")
    (tmp_path / "link.star").symlink_to("particles.star")
    with pytest.raises(InputError, match="is an input"):
        finish(tmp_path, overwrite=True, inputs=[tmp_path / "link.star"])
    assert content(tmp_path)["particles.star"] == "mine"


def test_file_cannot_be_the_folder(tmp_path):
    (tmp_path / "file").touch()
    for out in (tmp_path / "file", tmp_path / "file" / "below"):
        with pytest.raises(InputError, match="cannot be the output folder"):
            finish(out)


def test_ctrl_c_leaves_things_as_they_were(tmp_path):
    finish(tmp_path / "old")
    for out in (tmp_path / "old", tmp_path / "new"):
        with pytest.raises(KeyboardInterrupt), output_folder(out, overwrite=True) as work:
            (work.path / "result.json").write_text("half")
            # A job in the background ignores the signal itself.
            signal.default_int_handler(signal.SIGINT, None)
    assert content(tmp_path / "old") == {"result.json": "old", "map.mrc": "old"}
    assert not (tmp_path / "new").exists()


@pytest.mark.skipif(not Path("/dev/full").exists(), reason="needs Linux's device that is always full")
@pytest.mark.parametrize(
    "write",
    [
        lambda path: write_map(path, np.ones((8, 8, 8)), 1.0),
        lambda path: write_star(path, {"": Table({"a": [1]})}),
    ],
    ids=["map", "table"],
)
def test_full_disk_is_reported_and_keeps_the_old_result(write, tmp_path):
    finish(tmp_path)
    with pytest.raises(ShrecError, match="No space left") as caught, output_folder(tmp_path, True) as work:
        (work.path / "file").symlink_to("/dev/full")
        write(work.path / "file")
    assert not isinstance(caught.value, InputError)
    assert content(tmp_path) == {"result.json": "old", "map.mrc": "old"}


HOLDER = """
import sys
from shrec_scipion.io.folder import output_folder
with output_folder(sys.argv[1], fingerprint="same") as work:
    (work.checkpoints / "stage").touch()
    (work.path / "result.json").touch()
    print(flush=True)
    sys.stdin.read()
"""


def test_folder_is_in_use_until_its_run_is_killed_and_then_continues(tmp_path):
    out = tmp_path / "out"
    with subprocess.Popen(
        [sys.executable, "-c", HOLDER, out], stdin=subprocess.PIPE, stdout=subprocess.PIPE
    ) as run:
        run.stdout.readline()
        with pytest.raises(InputError, match="in use"):
            finish(out, overwrite=True)
        run.kill()
    assert not (out / "result.json").exists()
    shutil.copytree(out, tmp_path / "copy")
    for folder, fingerprint, kept in ((out, "same", True), (tmp_path / "copy", "other", False)):
        with output_folder(folder, fingerprint=fingerprint) as work:
            assert (work.checkpoints / "stage").exists() == kept
        assert content(folder) == {}
