"""Going on after an unforeseen error in a late step, so that the symmetry that was found is not lost."""

from __future__ import annotations

from contextlib import contextmanager
from typing import Iterator

from shrec_scipion.core.errors import ShrecError
from shrec_scipion.core.workers import ALONE, Workers
from shrec_scipion.runtime.log import LOG, brief, log_failure

# What was being done, and what the result lacks without it.
FLIPPING = "Checking for phase flipping", "the images were taken as their table states"
POLISHING = "Polishing", "any poses and map are those of the search, at its coarser pixel"
POSING = "Posing the segments", "this result has the symmetry, but no poses and no map"
MAPS = "Making the map and its FSC", "this result has no map and states no resolution"
TABLES = "Writing the poses", "this result has none"
SORTING = "Measuring each filament", "the table of filaments has only their places and lengths"
FIGURES = "Preparing a figure", "the report lacks it"
REPORT = "Drawing the report", "it has only the text"


@contextmanager
def surviving(step: tuple[str, str], notes: list[str], workers: Workers = ALONE) -> Iterator[None]:
    """If the block fails unforeseen, log the traceback, add a note to `notes` and go on after the block.

    Bad input, a full disk and a lost worker still end the run, which then keeps its checkpoints.
    Give `workers` if every rank runs the block.
    """
    try:
        yield
    except (ShrecError, OSError):
        raise
    except Exception as error:
        doing, loss = step
        log_failure(f"{doing} failed", error)
        # A rank that failed alone, outside shared work, is out of step. This meeting finds that out.
        workers.map(str, ())
        notes.append(f"{doing} failed ({brief(error)}), so {loss}. The details are in {LOG}.")
