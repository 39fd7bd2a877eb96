"""*helical ab initio* on a set that grows, and a run that is stopped and continued."""

from pathlib import Path

import numpy as np
import pytest

from shrec_scipion.core.simulate import Experiment, discrete_helix, same_symmetry, simulate
from shrec_scipion.core.types import Symmetry
from shrec_scipion.io.maps import write_map
from shrec_scipion.io.particles import read_particle_table
from shrec_scipion.stages.simulate import write_project


class Microscope:
    """Stands where an extraction would: it adds micrographs' segments to a run's open output set."""

    def __init__(self, scipion, star):
        from shrec_scipion.convert.columns import read_columns

        self.run = scipion.run("ProtShrecImport", starFile=str(star))
        self.columns, self.given = read_columns(self.run.outputParticles), 0
        self.run.outputParticles.clear()
        self.project = scipion.project

    def deliver(self, micrographs, last=False):
        particles = self.run.outputParticles
        count = int(np.searchsorted(self.columns.values["_micId"], micrographs, side="right"))
        particles.enableAppend()
        self.columns.take(range(self.given, count)).append_to(particles)
        particles.setStreamState(particles.STREAM_CLOSED if last else particles.STREAM_OPEN)
        particles.write()
        particles.close()
        self.project._storeProtocol(self.run)
        self.given = count
        return count


def output_size(run):
    return run.outputParticles.getSize() if run.hasAttribute("outputParticles") else 0


def test_a_growing_set_is_solved_early_and_a_stopped_run_goes_on(scipion, growing_project):
    microscope = Microscope(scipion, growing_project.star)
    microscope.deliver(2)
    run = scipion.new(
        "ProtShrecAbInitio", inputParticles=(microscope.run, "outputParticles"), firstFilaments=2
    )
    scipion.project.launchProtocol(run)
    stream = Path(run._getExtraPath("stream"))
    try:
        # The newest micrograph is held back, and the first is ice: too little for a verdict.
        scipion.wait(run, lambda: list(stream.glob("try_*/result.json")))
        assert run.readResult().verdict != "confident" and not output_size(run)

        early = microscope.deliver(15)
        scipion.wait(run, lambda: len(list(stream.glob("try_*/result.json"))) == 2)
        assert run.readResult().verdict == "confident"
        scipion.wait(run, lambda: output_size(run))
        assert same_symmetry(run.readResult().symmetry, growing_project.symmetry)
        assert run.outputParticles.isStreamOpen() and output_size(run) < early
        tries, first_size = (
            {path: path.stat().st_mtime_ns for path in stream.glob("try_*/*")},
            output_size(run),
        )

        scipion.project.stopProtocol(run)
        microscope.deliver(17)
        scipion.project.launchProtocol(run)
        scipion.wait(run, lambda: output_size(run) > first_size)
        total = microscope.deliver(18, last=True)
        scipion.wait(run, run.isFinished)
    finally:
        if run.isActive():
            scipion.project.stopProtocol(run)

    assert tries == {path: path.stat().st_mtime_ns for path in stream.glob("try_*/*")}, "it searched again"
    assert run.outputParticles.isStreamClosed() and run.outputVolume.hasHalfMaps()
    assert output_size(run) + len(run.outputDropped) == total
    score = growing_project.score(scipion.export(run))
    assert score.covered > 0.85 and score.polarity > 0.98 and score.lattice_angstrom < 1.5


@pytest.fixture
def growing_project(tmp_path):
    """Eighteen micrographs of two filaments each. The first holds only noise."""
    helix = discrete_helix(Symmetry(5.0, 55.6, 1), 20, 55, seed=1)
    experiment = Experiment(filaments=36, segments_per_filament=12, step_angstrom=70.0, snr=1.0, seed=5)
    project = write_project(simulate(helix, experiment), tmp_path)
    stack = read_particle_table(project.star).stacks[0]
    write_map(stack.path, np.random.default_rng(0).normal(size=stack.shape), experiment.pixel_angstrom)
    return project
