"""A real, headless Scipion and the real RELION. Scipion is imported only once its variables are set."""

import os
import re
import shutil
import sys
import time
from pathlib import Path

import pytest

from shrec_scipion.core.simulate import discrete_helix
from shrec_scipion.core.types import Symmetry
from shrec_scipion.io.star import read_star, write_star

# Its name is as hard on shells and on RELION's parser as a user's can be.
ODD_NAME = "my data #1 (50%) $HOME `id`; it's é"
HOSTS = "[localhost]\nPARALLEL_COMMAND = mpirun -np %_(JOB_NODES)d %_(COMMAND)s\n"
DATABASES = (".sqlite", ".db")
SMALL_HELIX = discrete_helix(Symmetry(19.0, 41.0, 3), 25, 60, seed=2)
SMALL_EXPERIMENT = {
    "filaments": 14,
    "segments_per_filament": 12,
    "box_px": 48,
    "pixel_angstrom": 5.0,
    "step_angstrom": 70.0,
    "snr": 1.0,
    "seed": 5,
}


def pytest_collection_modifyitems(items):
    """Scipion's scheduler sleeps for minutes, which other workers can use if it starts first."""
    items.sort(key=lambda item: item.path.name != "test_templates.py")


@pytest.fixture(scope="session")
def need():
    """`need("program")` skips a test without it or, in CI, fails it."""

    def check(*programs):
        for program in programs:
            if not shutil.which(program):
                (pytest.fail if os.environ.get("CI") else pytest.skip)(f"{program} is not installed")

    return check


@pytest.fixture(scope="session")
def _path():
    """Scipion runs whichever Python is first on PATH. `tests/bin` keeps MPI on loopback."""
    folders = (Path(__file__).with_name("bin"), Path(sys.executable).parent, os.environ["PATH"])
    return os.pathsep.join(map(str, folders))


@pytest.fixture(scope="module")
def with_relion(need, _path):
    need("relion_refine", "relion_refine_mpi", "mpirun")
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("PATH", _path)
        yield


@pytest.fixture(scope="session")
def small_project(make_project):
    """As little as RELION and the search need: about 170 segments of 48 pixels at 5 Å, of a C3 tube."""
    return make_project(SMALL_HELIX, **SMALL_EXPERIMENT)


@pytest.fixture(scope="session")
def odd_project(small_project, tmp_path_factory):
    """The folder of a copy of it, under a name full of special characters."""
    return Path(shutil.copytree(small_project.folder, tmp_path_factory.mktemp("odd") / ODD_NAME))


@pytest.fixture(scope="session")
def _scipion_variables(tmp_path_factory, _path):
    home = tmp_path_factory.mktemp("scipion")
    (home / "config").mkdir()
    (home / "config" / "hosts.conf").write_text(HOSTS)
    (home / "data" / "projects").mkdir(parents=True)
    variables = {
        "PATH": _path,
        "SCIPION_HOME": str(home),
        "SCIPION_USER_DATA": str(home / "data"),
        "SCIPION_CONFIG": str(home / "config" / "scipion.conf"),
        "SCIPION_LOCAL_CONFIG": str(home / "config" / "scipion.conf"),
        "SCIPION_DOMAIN": "pwem",
        "SCIPION_NOTIFY": "False",
        "SCIPION_TEST_NOSYNC": "True",
        "OPENBLAS_NUM_THREADS": "1",
    }
    relion = shutil.which("relion_refine")
    return {**variables, "RELION_HOME": str(Path(relion).parents[1])} if relion else variables


@pytest.fixture(scope="module")
def scipion(_scipion_variables, request):
    """A project for one test file. The working directory is its folder, as Scipion requires."""
    with pytest.MonkeyPatch.context() as patch:
        for name, value in _scipion_variables.items():
            patch.setenv(name, value)
        patch.chdir(_scipion_variables["SCIPION_HOME"])
        from pyworkflow.project import Manager

        project = Manager().createProject(request.path.stem)
        patch.chdir(project.path)
        yield Driver(project)


class Driver:
    """Launches protocols as the GUI does: each in a process of its own."""

    def __init__(self, project):
        self.project = project

    def new(self, name, **fields):
        """A pointer is given as a run, or as (run, name of its output)."""
        from pyworkflow.protocol import Protocol

        protocol = self.project.newProtocol(self.project.getDomain().getProtocols()[name])
        for field, value in fields.items():
            if isinstance(value, tuple):
                getattr(protocol, field).set(value[0])
                getattr(protocol, field).setExtended(value[1])
            else:
                assert isinstance(value, Protocol) == getattr(protocol, field).isPointer()
                getattr(protocol, field).set(value)
        if protocol.allowThreads and "numberOfThreads" not in fields:
            protocol.numberOfThreads.set(1)
        return protocol

    def run(self, name, **fields):
        protocol = self.new(name, **fields)
        assert protocol.validate() == []
        self.project.launchProtocol(protocol, wait=True)
        assert protocol.isFinished(), self.log(protocol)
        return protocol

    def wait(self, protocol, condition, nap_seconds=0.5):
        """Until the condition holds of a running protocol. Only a hang would reach the limit."""
        limit = time.monotonic() + 1500
        while not condition():
            assert not (protocol.isFailed() or protocol.isFinished()) and time.monotonic() < limit, self.log(
                protocol
            )
            time.sleep(nap_seconds)
            self.project._updateProtocol(protocol)

    def export(self, run, output="outputParticles"):
        """A set as a STAR file, for the simulator to score."""
        from shrec_scipion.convert.columns import images_of, read_columns
        from shrec_scipion.convert.to_star import write_input

        star, source = Path(run._getExtraPath(f"{output}.star")).absolute(), getattr(run, output)
        write_input(read_columns(source), images_of(source), star)
        # The scorer reads with the starfile package, which a folder's odd name would trip.
        rows = read_star(star)["particles"]
        rows["rlnImageName"] = [re.sub("@.*/", "@", name) for name in rows.text("rlnImageName")]
        write_star(star, {"particles": rows})
        return star

    @staticmethod
    def log(protocol):
        paths = sorted(Path(protocol._getLogsPath()).glob("*.*"))
        texts = [path.read_text(errors="replace")[-3000:] for path in paths if path.suffix not in DATABASES]
        return "\n".join([f"{protocol}: {protocol.getStatus()}", *texts])
