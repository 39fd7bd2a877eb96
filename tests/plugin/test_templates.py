"""Each template, from Scipion's own command to its last protocol.

Scipion's scheduler waits half a minute or more at each protocol, so all three are started together.
"""

import subprocess
import sys
from pathlib import Path

import pytest

import shrec_scipion
from shrec_scipion.core.simulate import same_symmetry

from .checks import likeness
from .conftest import Driver

TEMPLATES = {"paper": ["cn=3", "diameter=125"], "no_guess": [], "quick_screen": []}


@pytest.fixture(scope="module")
def started(scipion, small_project, with_relion):
    from pyworkflow.project import Manager

    folder = Path(shrec_scipion.__file__).with_name("templates")
    assert {path.name.split(".")[0] for path in folder.iterdir()} == set(TEMPLATES)
    try:
        for name, answers in TEMPLATES.items():
            command = [sys.executable, "-m", "scipion", "template", folder / f"{name}.json.template"]
            command += [f"star={small_project.star}", *answers, f"project_name={name}", "--nogui"]
            # The runs outlive the command, and would hold a pipe open.
            with open(scipion.project.getPath(f"{name}.log"), "w") as log:
                subprocess.run(command, stdin=subprocess.DEVNULL, stdout=log, stderr=log, check=True)
        yield
    finally:
        for name in filter(Manager().hasProject, TEMPLATES):
            project = Manager().loadProject(name)
            for run in project.getRuns():
                if run.isActive():
                    project.stopProtocol(run)


def finished_runs(name):
    """By class, once all have ended well. A run that is only saved is about to be scheduled."""
    from pyworkflow.project import Manager

    driver = Driver(Manager().loadProject(name))
    runs = driver.project.getRuns()
    for run in runs:
        driver.wait(run, run.isFinished)
        assert run.getOutputsSize(), f"{run} left nothing to go on with: {run.summary()}"
    return driver, {run.getClassName(): run for run in runs}


def check_refinement(driver, runs, project):
    from shrec_scipion.convert.volumes import symmetry_of

    refined, sharpened = runs["ProtShrecRefine"], runs["ProtShrecPostprocess"]
    assert same_symmetry(symmetry_of(sharpened.outputVolume), project.symmetry)
    score = project.score(driver.export(refined))
    assert score.covered > 0.95 and score.polarity > 0.98 and score.lattice_angstrom < 1.5
    assert sharpened.readResult().measurements["resolution_angstrom"] < 13
    assert likeness(sharpened.outputVolume.getFileName(), refined.outputVolume.getFileName()) > 0.9
    for run in runs.values():
        assert "ERROR" not in " ".join(run.summary() + run.methods())


def test_quick_screen(started, small_project):
    _, runs = finished_runs("quick_screen")
    result = runs["ProtShrecAbInitio"].readResult()
    assert result.verdict == "confident" and same_symmetry(result.symmetry, small_project.symmetry)
    assert "C3" in (runs["ProtShrecAbInitio"].resultFolder() / "report.html").read_text(encoding="utf-8")


def test_no_guess(started, small_project):
    check_refinement(*finished_runs("no_guess"), small_project)


def test_paper(started, small_project):
    driver, runs = finished_runs("paper")
    assert small_project.score(driver.export(runs["ProtShrecAssign"])).within_6_deg > 0.9
    check_refinement(driver, runs, small_project)
