"""The template from bare micrographs to maps, in a real Scipion, while the micrographs arrive."""

from pathlib import Path

import pytest
from bare_micrographs import PIXEL_ANGSTROM, ROD, micrographs

import shrec_scipion
from shrec_scipion.core.simulate import same_symmetry
from shrec_scipion.io.star import read_star, write_star
from shrec_scipion.stages.simulate import write_micrographs

TEMPLATE = Path(shrec_scipion.__file__).with_name("templates") / "session.json.template"
LATER = ("ProtShrecPose", "ProtShrecPolish", "ProtShrecSelect")


def assert_refused(scipion, run, words):
    """Each later protocol offers such a run, and has one complaint of this one."""
    for name in LATER:
        later = scipion.new(name, inputRun=run)
        assert run.getClassName() in later.getParam("inputRun").pointerClass.get().split(", ")
        assert later.validate() == [f"{run.getRunName()} {words}"]


def places(particles):
    """Each segment's image, with its micrograph and its position there."""
    return {
        (one.getIndex(), Path(one.getFileName()).resolve(strict=True)): (
            one.getMicId(),
            one.getCoordinate().getMicName(),
            one.getCoordinate().getPosition(),
        )
        for one in particles
    }


def load_template(scipion, **answers):
    """The import, the tracing and the solving, as Scipion makes them from the answers."""
    from pyworkflow.template import LocalTemplate

    template = LocalTemplate("shrec", str(TEMPLATE))
    template.replaceEnvVariables()
    template.parseContent()
    for alias, value in answers.items():
        template.setParamValue(alias, str(value))
    runs = list(scipion.project.loadProtocols(template.createTemplateFile()).values())
    for run in runs[1:]:
        run.numberOfThreads.set(1)
    return runs


def follow_session(scipion, star, first, **answers):
    """Deliver the `first` micrographs, stop at the first result, and go on. Returns that and the run."""
    blocks, growing = read_star(star), star.with_name("growing.star")

    def deliver(count):
        write_star(growing, {**blocks, "micrographs": blocks["micrographs"].take(slice(count))})

    deliver(first)
    imported, traced, solved = runs = load_template(scipion, star=growing, wait=60, **answers)
    solved.firstMicrographs.set(first - 1)
    launch, said = scipion.project.launchProtocol, set()

    def has_a_verdict():
        said.update(line for line in solved.summary() if line.startswith("*Now:*"))
        return solved.readResult()

    try:
        launch(imported)
        scipion.wait(imported, lambda: imported.hasAttribute("outputCTF"))
        launch(traced)
        scipion.wait(traced, lambda: traced.hasAttribute("outputCoordinates"))
        launch(solved)
        scipion.wait(solved, has_a_verdict)
        early, summary = solved.readResult(), "\n".join(solved.summary())
        assert f"*So far*, from {first - 1} micrographs" in summary and "Collected: *" in summary
        assert_refused(scipion, solved, "has not finished.")

        scipion.project.stopProtocol(solved)
        deliver(None)
        launch(solved)
        scipion.wait(imported, lambda: imported.outputCTF.getSize() == len(blocks["micrographs"]))
        # Scipion closes the outputs of a run that is stopped, which ends the session.
        scipion.project.stopProtocol(imported)
        scipion.wait(solved, solved.isFinished)
    finally:
        for run in runs:
            if run.isActive():
                scipion.project._updateProtocol(run)
            if run.isActive():
                scipion.project.stopProtocol(run)
    print(*sorted(said), summary, *solved.summary(), sep="\n")
    return early, solved


def test_the_template_joins_its_three_protocols(scipion, tmp_path):
    (tmp_path / "ctf.star").touch()
    imported, traced, solved = load_template(scipion, star=tmp_path / "ctf.star", wait=5, resolution=0.1)
    assert imported.validate() == [] and imported.waitMinutes.get() == 5
    sources = (traced.inputMicrographs, solved.inputCoordinates, solved.inputCTF)
    assert [one.getObjValue().getObjId() for one in sources] == [
        one.getObjId() for one in (imported, traced, imported)
    ]
    assert all(one.getExtended() in one.getObjValue()._possibleOutputs for one in sources)
    assert solved._validate() == ["The resolution must be from 0.5 to 1,000 Å, not 0.1."]
    assert_refused(scipion, solved, "has not finished.")
    solved.setFinished()
    assert_refused(scipion, solved, "has ended with no result. See its summary.")


@pytest.mark.thorough
def test_a_session_gives_an_early_verdict_and_goes_on_after_a_stop(scipion, tmp_path):
    star = write_micrographs(micrographs([ROD], count=6, lumps=0), PIXEL_ANGSTROM, tmp_path / "my grid")
    early, run = follow_session(scipion, star, 4, resolution=15)
    result = run.readResult()
    assert same_symmetry(early.symmetry, ROD.symmetry) and same_symmetry(result.symmetry, ROD.symmetry)
    assert result.measurements["micrographs"] == 6 and "So far" not in " ".join(run.summary())
    assert run.outputVolume.hasHalfMaps() and run.outputParticles.hasAlignmentProj()
    assert len(run.outputParticles) == result.measurements["segments_posed"]
    assert len(run.outputParticles.getUniqueValues("_micId")) == 6
    assert not list(Path(run._getExtraPath("session")).rglob("*.mrc*"))

    posed = scipion.run("ProtShrecPose", inputRun=run)
    polished = scipion.run("ProtShrecPolish", inputRun=run)
    chosen = scipion.run("ProtShrecSelect", inputRun=run)
    chosen_later = scipion.run("ProtShrecSelect", inputRun=polished)
    own = places(run.outputParticles)
    for later in (posed, polished, chosen, chosen_later):
        particles, found = later.outputParticles, places(later.outputParticles)
        assert particles.hasAlignmentProj() and particles.hasCTF() and particles._helicalCn.get() == 3
        assert particles.getSamplingRate() == run.outputParticles.getSamplingRate()
        shared = found.keys() & own.keys()
        assert len(shared) > 0.9 * len(own) and all(found[image] == own[image] for image in shared)
    assert places(chosen.outputParticles) == own
    assert posed.outputVolume.hasHalfMaps() and polished.readResult().measurements["polished"]
