"""What a log file and a terminal are told while a run goes on. The clock is the test's own."""

import logging
import sys

import pytest

from shrec_scipion.core.types import Symmetry
from shrec_scipion.core.workers import Workers
from shrec_scipion.runtime import progress
from shrec_scipion.runtime.log import handled_by


def search(seconds_an_item):
    """A search of 60 items, in which one lattice takes the lead half way."""
    now = [0.0]
    display = progress.Display(lambda: now[0])

    def work(item):
        now[0] += seconds_an_item
        if item == 30:
            extra = {"leader": Symmetry(4.75, -1.2, 2), "reached": "40% of the budget is spent"}
            logging.getLogger("shrec_scipion.core.search.queue").info("a trial", extra=extra)

    with handled_by(display, logging.INFO):
        progress.step("Searching")
        Workers(1, display.counting).map(work, range(60), "Fitting")
    return display


def test_a_log_gets_few_whole_lines_and_the_last_can_be_read_back(capsys):
    display = search(seconds_an_item=1)
    said = capsys.readouterr().err
    assert said.splitlines()[0] == "Progress: Searching. Fitting: 10 of 60, about 50 s left."
    assert len(said.splitlines()) == 6
    assert progress.latest_in(said + "Progress: half a li") == (
        "Searching. Fitting: 51 of 60, about 9 s left. 40% of the budget is spent. "
        "Leading so far: C2, rise 4.75 Å, twist ±1.2°."
    )
    display.end(has_finished=True)
    assert progress.latest_in(said + capsys.readouterr().err) is None


def test_a_short_run_says_only_what_is_announced(capsys):
    search(seconds_an_item=0.1).end(has_finished=True)
    with progress.displayed():
        progress.announce("This needs 3 GB.")
    assert capsys.readouterr().err == "This needs 3 GB.\n"


@pytest.mark.parametrize("has_finished", [True, False])
def test_a_terminal_keeps_the_steps_and_the_leaders_and_ends_on_a_clean_line(
    capsys, monkeypatch, has_finished
):
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    search(seconds_an_item=1).end(has_finished)
    said = capsys.readouterr().err
    left_on_screen = [line.split(progress.CLEAR_LINE)[-1] for line in said.split("\n")]
    assert left_on_screen == ["Searching", "Leading so far: C2, rise 4.75 Å, twist ±1.2°", ""]
    assert "Fitting: 45 of 60, about 15 s left. 40% of the budget is spent." in said
