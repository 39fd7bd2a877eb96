"""Work in forked processes. Each case runs in a program of its own, since pytest's workers have threads."""

import subprocess
import sys
import textwrap

import pytest

from shrec_scipion.io import results
from shrec_scipion.io.folder import output_folder

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="only Linux forks")

PROGRAM = """
import os, pathlib, signal, sys, threading, time
from shrec_scipion.core.errors import InputError, ShrecError
from shrec_scipion.io.folder import output_folder
from shrec_scipion.runtime.workers import start_workers

def refuse():
    raise InputError("that file is unfit")

{before}
try:
    with start_workers({threads}) as workers:
{body}
except Exception as error:
    answer = type(error).__name__, str(error)
print(*answer)
"""


def command(body, threads=2, before=""):
    """Every rank runs `body`. The one that goes on after it prints its `answer`, or the error."""
    body = textwrap.indent(textwrap.dedent(body), " " * 8)
    return [sys.executable, "-c", PROGRAM.format(body=body, threads=threads, before=before)]


def printed(body, **options):
    # The limit only turns a deadlock into a failure.
    done = subprocess.run(command(body, **options), capture_output=True, text=True, timeout=600)
    assert done.returncode == 0, done.stderr
    [line] = done.stdout.splitlines()
    return line


def test_every_rank_works_and_gets_all_answers_in_order_and_only_the_first_goes_on():
    body = """
        def square(n):
            return n * n, set(workers.map(lambda _: os.getpid(), range(3), "nested")) == {os.getpid()}

        is_right = workers.map(square, range(300), "squares") == [(n * n, True) for n in range(300)]
        seen = dict(workers.map(lambda _: (os.getpid(), is_right), range(workers.ranks)))
        answer = workers.ranks > 1, len(seen) == workers.ranks, all(seen.values()), workers.is_leader
        """
    assert printed(body, threads=3) == "True True True True"


def test_what_writes_is_done_once(tmp_path):
    body = f"""
        def write(word):
            with open({str(tmp_path / "words")!r}, "a") as file:
                file.write(word)
            return os.getpid()

        leader = workers.from_leader(lambda: write("L"))
        workers.each_once(write, "abcde")
        answer = [set(workers.map(lambda _: leader, range(2))) == {{os.getpid()}}]
        """
    assert printed(body) == "True"
    assert sorted((tmp_path / "words").read_text()) == list("Labcde")


def test_a_rank_that_is_held_up_loses_its_items_to_another(tmp_path):
    body = f"""
        def square(number):
            while workers.is_leader and not pathlib.Path({str(tmp_path)!r}, "2").exists():
                time.sleep(0.01)
            pathlib.Path({str(tmp_path)!r}, str(number)).touch()
            return number**2, workers.is_leader

        pairs = workers.map(square, range(30))
        answer = [value for value, _ in pairs] == [n**2 for n in range(30)], sum(own for _, own in pairs)
        """
    assert printed(body) == "True 1"


def test_no_item_is_lost_in_rounds_of_any_size_or_after_a_failed_one():
    body = """
        import random
        sizes, answer = random.Random(0), [0]
        for _ in range(200):
            count, unfit = sizes.randrange(20), sizes.randrange(60)
            try:
                found = workers.map(lambda n: refuse() if n == unfit else -n, range(count))
                answer[0] += found == [-n for n in range(count)]
            except InputError:
                answer[0] += unfit < count
        """
    assert printed(body, threads=3) == "200"


def test_a_program_with_threads_of_its_own_is_not_forked():
    before = "threading.Thread(target=threading.Event().wait, daemon=True).start()"
    assert printed("answer = workers.ranks, workers.threads", before=before) == "1 2"


@pytest.mark.parametrize(
    ("fault", "message"),
    [
        ("workers.is_leader or refuse()", "InputError that file is unfit"),
        ("workers.is_leader and refuse()", "InputError that file is unfit"),
        ("workers.map(lambda n: 1 / (n - 1), range(2))", "ZeroDivisionError"),
        ("workers.is_leader and workers.map(abs, range(5))", "ShrecError The ranks are out of step"),
        (
            "workers.is_leader or os.kill(os.getpid(), signal.SIGKILL)",
            "ShrecError A worker process was killed",
        ),
    ],
)
def test_the_error_of_any_rank_reaches_the_caller_once(fault, message):
    assert printed(f"{fault}\nanswer = workers.map(abs, range(4))").startswith(message)


def test_workers_end_with_a_killed_run_and_free_its_folder(tmp_path):
    body = """
        import contextlib
        with contextlib.ExitStack() as stack:
            workers.from_leader(lambda: stack.enter_context(output_folder(sys.argv[1])))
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
