"""Between the lines of a STAR file and its values.

The syntax is RELION's: one row a line, and `#` or a quote counts only at the start of a value.
"""

from __future__ import annotations

import re

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

# The longest path that Linux accepts. A column takes the room of its longest value in every row.
LONGEST_VALUE = 4096

_NO_BREAK_SPACE = "\xa0".encode()
# RELION puts a bell character before a quote that would otherwise end the value.
_VALUE = re.compile(rb"""(#.*)|"(.*?)(?<!\a)"(?=\s|$)|'(.*?)(?<!\a)'(?=\s|$)|(\S+)""")
_NEEDS_QUOTES = re.compile(rb"""^$|^[#"'_]|^data_|^loop_|\s|\xc2\xa0""")
_IS_SPECIAL_START = np.isin(np.arange(256), list(b"#\"'_\0"))


def split_line(line: bytes) -> list[bytes]:
    """The values of any line, without quotes or comment. Raises ValueError with the fault."""
    if _NO_BREAK_SPACE in line and len(line.split()) == 1 and not line.startswith(b'"'):
        line = line.replace(_NO_BREAK_SPACE, b" ")  # As in text that was copied from a web page.
    values = []
    for comment, double_quoted, single_quoted, plain in _VALUE.findall(line):
        if comment:
            break
        if plain.startswith((b'"', b"'")):
            raise ValueError("a quote is never closed.")
        values.append(plain or (double_quoted or single_quoted).replace(b"\a", b""))
    if max(map(len, values), default=0) > LONGEST_VALUE:
        raise ValueError(f"a value is over {LONGEST_VALUE} characters long.")
    return values


def split_rows(chunk: bytes, width: int) -> list[np.ndarray]:
    """The columns, as arrays of bytes, if every line is `width` plain values. Else an empty list."""
    data = np.frombuffer(b" " + chunk + bytes(LONGEST_VALUE), np.uint8)
    is_text = data > ord(" ")
    starts, ends = (np.flatnonzero(is_text[1:] != is_text[:-1]) + 1).reshape(-1, 2).T
    line_ends = np.flatnonzero(data == ord("\n"))
    # With one column a row could be the data_ line of the next block.
    if width == 1 or not 0 < len(starts) == width * len(line_ends) or (ends - starts).max() > LONGEST_VALUE:
        return []
    is_aligned = np.searchsorted(starts, line_ends) == width * np.arange(1, len(line_ends) + 1)
    if not is_aligned.all() or _IS_SPECIAL_START[data[starts]].any():
        return []
    columns = []
    for start, length in zip(starts.reshape(-1, width).T, (ends - starts).reshape(-1, width).T):
        longest = length.max()
        characters = sliding_window_view(data, longest)[start] * (np.arange(longest) < length[:, None])
        columns.append(np.ascontiguousarray(characters).view(f"S{longest}")[:, 0])
    return columns


def join_rows(columns: list[np.ndarray]) -> bytes:
    """The lines that hold these (n,) arrays of bytes."""
    space = np.full((len(columns[0]), 1), ord(" "), np.uint8)
    characters = np.hstack([part for column in columns for part in (_characters(_quoted(column)), space)])
    characters[:, -1] = ord("\n")
    return characters.tobytes().replace(b"\0", b"")


def _characters(column: np.ndarray) -> np.ndarray:
    """(n, longest) bytes, padded with zeros."""
    return np.ascontiguousarray(column).view(np.uint8).reshape(len(column), -1)


def _quoted(column: np.ndarray) -> np.ndarray:
    text = column.tobytes()
    is_plain = not (
        any(space in text for space in (b" ", b"\t", _NO_BREAK_SPACE[1:]))
        or _IS_SPECIAL_START[_characters(column)[:, 0]].any()
        or (b"_" in text and (b"data_" in text or b"loop_" in text))
    )
    if is_plain:
        return column
    return np.array(
        [
            b'"%s"' % re.sub(rb'"(?=\s)', b'\a"', value) if _NEEDS_QUOTES.search(value) else value
            for value in column.tolist()
        ]
    )
