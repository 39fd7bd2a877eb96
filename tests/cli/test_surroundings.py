"""The command in an ASCII locale, in another project's folder, and on a full disk."""

import os
import shutil
import subprocess
import sys

import pytest
from user_files import shrec

from shrec_scipion.io.results import read_result

ASCII = {**os.environ, "LC_ALL": "C", "PYTHONUTF8": "0", "PYTHONCOERCECLOCALE": "0"}


def in_ascii(*words):
    done = subprocess.run([sys.executable, "-m", "shrec_scipion", *words], env=ASCII, capture_output=True)
    assert done.returncode == 0 and b"Traceback" not in done.stderr, done.stderr
    return done.stdout


def test_help_and_a_run_in_an_ascii_locale(small_project, tmp_path):
    assert b"diameter, in A" in in_ascii("run", "--help")
    folder = shutil.copytree(small_project.folder, tmp_path / "Léa")
    (folder / "Extract").rename(folder / "Extraît")
    star = folder / "particles.star"
    star.write_text(star.read_text().replace("Extract/", "Extraît/"), encoding="utf-8")
    said = in_ascii("run", star, "-o", folder / "out", "--threads", "1")
    assert b" A, twist" in said and b" deg" in said and os.fsencode(folder / "out") in said
    assert os.path.isfile(read_result(folder / "out").options["input"])


@pytest.mark.thorough
def test_the_demo_runs_in_a_project_with_stacks_of_the_same_names(small_project, tmp_path, monkeypatch):
    monkeypatch.chdir(small_project.folder)
    assert shrec("demo", "-o", tmp_path / "demo", "--threads", 1) == 0
    assert shrec("flip", "--from", tmp_path / "demo", "-o", tmp_path / "flipped") == 0


def test_an_archive_on_a_full_disk_leaves_no_traceback():
    code = (
        "import numpy; from shrec_scipion.io.results import write_arrays\n"
        "try: write_arrays('/dev/full', {'a': numpy.ones(50_000)})\n"
        "except OSError as error: print(error.strerror)"
    )
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    assert "No space" in done.stdout and not done.stderr
