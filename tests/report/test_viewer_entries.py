"""What the viewer offers for a folder, in a real Scipion project. `tests/protocols` opens its windows."""

import os
import time
from pathlib import Path

import numpy as np
import pytest

from shrec_scipion.core.types import Result
from shrec_scipion.io import results
from shrec_scipion.io.maps import write_map
from shrec_scipion.io.star import Table, write_star


@pytest.fixture
def viewer(scipion):
    """That of a refinement, which has its angles in the particle file alone."""
    from shrec_scipion.viewers import ShrecViewer

    protocol = scipion.new("ProtShrecRefine")
    protocol.setWorkingDir("Runs/it's $HOME `id`")
    folder = protocol.resultFolder()
    folder.mkdir(parents=True, exist_ok=True)
    results.write_result(folder, Result("ambiguous", "It converged.", "refine"))
    write_map(folder / results.MAP, np.zeros((8, 8, 8)), 4.0)
    rows = Table({})
    rows["rlnAngleRot"], rows["rlnAngleTilt"] = np.array([5.0, 5.0, 275.0]), np.array([91.0, 91.0, 80.0])
    write_star(folder / results.PARTICLES, {"particles": rows})
    viewer = ShrecViewer(project=scipion.project)
    viewer.setProtocol(protocol)
    return viewer


def test_a_refinements_angular_distribution_comes_from_its_particles(viewer):
    from matplotlib.figure import Figure

    from shrec_scipion.report.figures import FIGURES

    assert viewer.hasAttribute("directions") and not viewer.hasAttribute("layer_lines")
    figure = Figure()
    FIGURES["directions"].draw(figure, viewer.protocol.resultFolder())
    counts = figure.axes[0].images[0].get_array()
    # Columns are 10° wide from -180°, and rows 1.5° high from 75°.
    assert (counts[10, 18], counts[3, 9], counts.sum()) == (2, 1, 3)


def test_chimerax_is_given_the_map_whatever_the_projects_path(viewer, tmp_path, monkeypatch):
    """ChimeraX cannot be installed without accepting its licence, so a script takes its place."""
    program, copy = tmp_path / "ChimeraX", tmp_path / "opened.mrc"
    program.write_text(f'#!/bin/sh\ncp "$1" {copy}.part && mv {copy}.part {copy}\n')
    program.chmod(0o755)
    monkeypatch.setenv("PATH", f"{tmp_path}{os.pathsep}{os.environ['PATH']}")
    (view,) = viewer._getVisualizeDict()["chimerax"]("chimerax")
    view.show()
    # It runs in the background. Only a failure would reach the limit.
    limit = time.monotonic() + 60
    while not copy.exists() and time.monotonic() < limit:
        time.sleep(0.05)
    assert copy.read_bytes() == Path(viewer.protocol.resultFolder(), results.MAP).read_bytes()


def test_without_chimerax_the_viewer_says_where_the_map_is(viewer, tmp_path, monkeypatch):
    monkeypatch.setenv("PATH", str(tmp_path))
    (view,) = viewer._getVisualizeDict()["chimerax"]("chimerax")
    assert "ChimeraX was not found" in view.getMessage() and view.getMessage().endswith(results.MAP)
