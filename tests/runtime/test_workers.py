"""Threads, and ranks under the real `mpirun`."""

import importlib.util
import os
import shutil
import subprocess
import sys
import textwrap
import threading
from pathlib import Path

import pytest
from threadpoolctl import threadpool_info, threadpool_limits

from shrec_scipion.core.errors import InputError
from shrec_scipion.core.simulate import same_poses
from shrec_scipion.core.workers import Workers
from shrec_scipion.io import results
from shrec_scipion.runtime.workers import start_workers

# This wrapper keeps the launcher on loopback.
MPIRUN = Path(__file__).parents[1] / "bin" / "mpirun"
HAS_MPI = shutil.which("mpirun") and importlib.util.find_spec("mpi4py")
needs_mpi = pytest.mark.skipif(not (HAS_MPI or os.environ.get("CI")), reason="needs mpirun and mpi4py")

PROGRAM = """
import os, signal, sys
from shrec_scipion.core.errors import InputError, ShrecError
from shrec_scipion.runtime.workers import start_workers

def refuse():
    raise InputError("that file is unfit")

try:
    with start_workers(2) as workers:
{body}
except ShrecError as error:
    print(error, file=sys.stderr)
    sys.exit(2 if isinstance(error, InputError) else 1)
print(answer)
"""


def mpirun(ranks, *words):
    # The limit only turns a deadlock into a failure.
    words = [MPIRUN, "-n", ranks, sys.executable, *words]
    return subprocess.run([str(word) for word in words], capture_output=True, text=True, timeout=900)


def run_ranks(ranks, body):
    return mpirun(ranks, "-c", PROGRAM.format(body=textwrap.indent(textwrap.dedent(body), " " * 8)))


@pytest.mark.parametrize("threads", [1, 3])
def test_answers_come_in_order_and_nested_work_adds_no_threads(threads):
    workers = Workers(threads)

    def outer(number):
        assert set(workers.map(lambda _: threading.get_ident(), range(4))) == {threading.get_ident()}
        return number**2

    assert workers.map(outer, iter(range(9)), "squares") == [number**2 for number in range(9)]
    assert workers.map(outer, []) == []


def test_threads_really_run_together():
    meeting = threading.Barrier(3, timeout=600)
    assert sorted(Workers(3).map(lambda _: meeting.wait(), range(3))) == [0, 1, 2]


def test_an_error_reaches_the_caller_and_the_workers_stay_usable():
    workers = Workers(2)
    with pytest.raises(ZeroDivisionError):
        workers.map(lambda number: 1 / number, range(-3, 3))
    assert workers.map(abs, [-1, 2]) == [1, 2]


def test_blas_keeps_to_one_thread():
    with threadpool_limits(2), start_workers(1):
        assert {pool["num_threads"] for pool in threadpool_info()} == {1}


def test_ranks_without_mpi4py_get_a_message(monkeypatch):
    monkeypatch.setenv("OMPI_COMM_WORLD_SIZE", "2")
    monkeypatch.setitem(sys.modules, "mpi4py", None)
    with pytest.raises(InputError, match="mpi4py"), start_workers():
        pass


@needs_mpi
def test_ranks_share_the_items_and_only_the_leader_speaks():
    done = run_ranks(
        3,
        """
        pairs = workers.map(lambda n: (n * n, os.getpid()), range(8))
        alone = workers.from_leader(lambda: workers.map(lambda n: os.getpid(), range(4)))
        try:
            workers.map(lambda n: n == 1 and refuse(), range(2))
        except InputError:
            seen = workers.map(lambda n: len(set(alone)), range(3))
        answer = [square for square, _ in pairs], len({pid for _, pid in pairs}), seen
        """,
    )
    assert done.stdout == "([0, 1, 4, 9, 16, 25, 36, 49], 3, [1, 1, 1])\n", done.stderr


@needs_mpi
@pytest.mark.parametrize(("ranks", "threads"), [(2, 1), (3, 2)])
def test_a_rank_that_is_held_up_loses_its_items_to_another(tmp_path, ranks, threads):
    done = run_ranks(
        ranks,
        f"""
        import pathlib, time
        workers.threads, folder = {threads}, pathlib.Path({str(tmp_path)!r})
        # The first of the leader's items that it has no thread left for.
        freeing = {ranks * threads}

        def square(number):
            while workers.is_leader and not (folder / str(freeing)).exists():
                time.sleep(0.01)
            (folder / str(number)).touch()
            return number**2, workers.is_leader

        pairs = workers.map(square, range(30))
        answer = [value for value, _ in pairs] == [n**2 for n in range(30)], pairs[0][1], pairs[24][1]
        """,
    )
    assert done.stdout == "(True, True, False)\n", done.stderr


@needs_mpi
@pytest.mark.parametrize(("ranks", "threads"), [(2, 1), (4, 2)])
def test_no_item_is_lost_in_rounds_of_any_size_or_after_a_failed_one(ranks, threads):
    done = run_ranks(
        ranks,
        f"""
        import random, time
        workers.threads, sizes, answer = {threads}, random.Random(0), 0

        def negated(number, unfit):
            time.sleep(0.001 * (number % 3 == 0))
            return refuse() if number == unfit else -number

        for _ in range(200):
            count, unfit = sizes.randrange(20), sizes.randrange(60)
            try:
                answer += workers.map(lambda n: negated(n, unfit), range(count)) == [-n for n in range(count)]
            except InputError:
                answer += unfit < count
        """,
    )
    assert (done.returncode, done.stdout) == (0, "200\n"), done.stderr


@needs_mpi
@pytest.mark.parametrize(
    ("fault", "status", "message"),
    [
        ("workers.is_leader or refuse()", 2, "that file is unfit"),
        ("workers.map(lambda n: 1 / (n - 1), range(2))", 1, "MPI rank 1 failed: ZeroDivisionError"),
        ("workers.is_leader and workers.map(abs, range(5))", 1, "out of step"),
        ("workers.is_leader or os.kill(os.getpid(), signal.SIGKILL)", 137, "signal 9"),
    ],
)
def test_a_failing_rank_ends_the_job_with_one_message(fault, status, message):
    done = run_ranks(2, f"{fault}\nanswer = workers.map(abs, range(4))")
    assert done.returncode == status
    assert (done.stdout + done.stderr).count(message) == 1
    assert "[0, 1, 2, 3]" not in done.stdout


@needs_mpi
@pytest.mark.parametrize("method", [pytest.param("spectral", marks=pytest.mark.thorough), "auto"])
@pytest.mark.whole_run
def test_two_forks_and_two_ranks_give_the_answer_of_one_process(helix_project, tmp_path, method):
    words = ["-m", "shrec_scipion", "run", helix_project.star, "--method", method, "-o"]
    folders = [tmp_path / name for name in ("1", "2", "mpi")]
    for folder in folders[:2]:
        subprocess.run(
            [sys.executable, *words, folder, "--threads", folder.name], check=True, capture_output=True
        )
    done = mpirun(2, *words, folders[2])
    assert done.returncode == 0, done.stderr
    [reason] = {results.read_result(folder).reason for folder in folders}
    assert done.stdout.count(reason) == 1
    one, *others = (helix_project.read_poses(folder / results.PARTICLES) for folder in folders)
    assert all(same_poses(one, other) for other in others)
