"""When a run may go on without some of its input, and how it says what is missing."""

from __future__ import annotations

from typing import Sequence

# The loss of whole micrographs biases nothing, and a tenth of them adds 5 % to every standard error.
# More than that is likelier a disk that is not mounted, or a copy that has not ended.
LARGEST_LOST_SHARE = 0.1
NAMES_SHOWN = 5


def is_bearable(lost: float, total: float) -> bool:
    """Whether the answer will be as good without the lost part."""
    return lost <= LARGEST_LOST_SHARE * total


def listed(names: Sequence[object]) -> str:
    """The first few names, and how many more there are."""
    shown = ", ".join(repr(str(name)) for name in names[:NAMES_SHOWN])
    return shown + (f" and {len(names) - NAMES_SHOWN:,} more" if len(names) > NAMES_SHOWN else "")
