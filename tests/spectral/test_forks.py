"""Work in forked processes. Each case runs in a program of its own, since pytest's workers have threads."""

import subprocess
import sys
import textwrap

import pytest

from shrec_scipion.core.simulate import same_poses
from shrec_scipion.io import results
from shrec_scipion.io.folder import output_folder

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="only Linux forks")

PROGRAM = """
import os, signal, sys, threading, time
from shrec_scipion.core.errors import InputError, ShrecError
from shrec_scipion.io.folder import output_folder
from shrec_scipion.stages.workers import start_workers

with start_workers(2) as workers:
{body}
"""


def command(body):
    return [sys.executable, "-c", PROGRAM.format(body=textwrap.indent(textwrap.dedent(body), " " * 4))]


def printed(body):
    # The limit only turns a deadlock into a failure.
    done = subprocess.run(command(body), capture_output=True, text=True, timeout=600)
    assert done.returncode == 0, done.stderr
    return done.stdout.splitlines()


def test_long_work_goes_to_other_processes_and_comes_back_in_order():
    assert printed(
        """
        def square(n):
            return n * n, set(workers.map(lambda _: os.getpid(), range(3), "nested")) == {os.getpid()}

        print(workers.map(square, range(300), "squares") == [(n * n, True) for n in range(300)])
        print(os.getpid() in workers.map(lambda _: os.getpid(), range(4), "long"))
        print(os.getpid() in workers.map(lambda _: os.getpid(), range(4)))
        """
    ) == ["True", "False", "True"]


def test_a_program_with_threads_of_its_own_is_not_forked():
    assert printed(
        """
        threading.Thread(target=threading.Event().wait, daemon=True).start()
        print(set(workers.map(lambda _: os.getpid(), range(4), "long")) == {os.getpid()})
        """
    ) == ["True"]


def test_an_error_keeps_its_kind_and_a_killed_process_is_told_of():
    unfit, killed, after = printed(
        """
        def refuse(n):
            raise InputError("that file is unfit")

        for fault in (refuse, lambda n: os.kill(os.getpid(), signal.SIGKILL)):
            try:
                workers.map(fault, range(4), "long")
            except ShrecError as error:
                print(type(error).__name__, error)
        print(workers.map(abs, [-1, 2], "long"))
        """
    )
    assert unfit == "InputError that file is unfit"
    assert killed.startswith("ShrecError A worker process was killed")
    assert after == "[1, 2]"


def test_workers_end_with_a_killed_run_and_free_its_folder(tmp_path):
    body = """
        with output_folder(sys.argv[1]):
            workers.map(lambda _: (os.write(1, b"."), time.sleep(3000)), range(2), "long")
        """
    with subprocess.Popen([*command(body), tmp_path], stdout=subprocess.PIPE) as run:
        assert run.stdout.read(2) == b".."
        run.kill()
        # The pipe closes once the last process that holds it has ended.
        assert run.communicate(timeout=600)[0] == b""
    with output_folder(tmp_path) as work:
        (work.path / results.RESULT).touch()
    assert (tmp_path / results.RESULT).exists()


@pytest.mark.parametrize("method", ["spectral", "auto"])
def test_two_processes_give_the_answer_of_one(c3_project, tmp_path, method):
    folders = [tmp_path / "1", tmp_path / "2"]
    for folder in folders:
        words = ["run", c3_project.star, "--method", method, "-o", folder, "--threads", folder.name]
        subprocess.run([sys.executable, "-m", "shrec_scipion", *words], check=True, capture_output=True)
    assert len({results.read_result(folder).reason for folder in folders}) == 1
    assert same_poses(*(c3_project.read_poses(folder / results.PARTICLES) for folder in folders))
