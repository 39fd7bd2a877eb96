"""STAR files, as text. No value is reformatted, so what is read and written again stays the same.

The syntax is RELION's: one row a line, and `#` or a quote counts only at the start of a value. The
`starfile` package is not used here because it rounds numbers, breaks names that hold `#` or `'`, pads
short rows silently and needs several times the file's size in memory.
"""

from __future__ import annotations

import re
from pathlib import Path
from typing import Any, Iterable, Iterator, Mapping

import numpy as np

from shrec_scipion.core.errors import InputError
from shrec_scipion.io.text import decode, encode, read_lines

# Rows are parsed and written this many at a time, so that few Python objects are alive at once.
ROWS_PER_CHUNK = 10_000
# The longest path that Linux accepts. A column takes the room of its longest value in every row.
LONGEST_VALUE = 4096

_VALUE = re.compile(rb"""(#.*)|"(.*?)(?<!\a)"(?=\s|$)|'(.*?)(?<!\a)'(?=\s|$)|(\S+)""")
_MAYBE_SPECIAL = re.compile(rb"""[#"']""")
_NEEDS_QUOTES = re.compile(rb"""^$|^[#"'_]|^data_|^loop_|\s|\xc2\xa0""")
_NO_BREAK_SPACE = "\xa0".encode()
_NO_NUMBER = (b"", b"?", b".", b"None", b"NA", b"<NA>")


class Table:
    """One block of a STAR file. Labels have no leading underscore.

    Attributes:
        columns: by label, (n,) arrays of bytes.
        path: the file that error messages name.
        is_list: the block is one row, written as pairs of label and value with no `loop_`.
    """

    def __init__(
        self, columns: Mapping[str, Any] | None = None, path: Path | None = None, is_list: bool = False
    ) -> None:
        self.columns: dict[str, np.ndarray] = {}
        self.path = path
        self.is_list = is_list
        for label, values in (columns or {}).items():
            self[label] = values

    def __len__(self) -> int:
        return len(next(iter(self.columns.values()), ()))

    def __contains__(self, label: str) -> bool:
        return label in self.columns

    def __setitem__(self, label: str, values: Any) -> None:
        """Add or replace a column. It takes numbers, strings or bytes: one a row, or one for all."""
        column = _as_bytes(np.atleast_1d(values))
        self.columns[label] = np.broadcast_to(column, (len(self),)) if self.columns else column

    def text(self, label: str) -> list[str]:
        """A column as strings. Bytes that are not UTF-8 become surrogates, as in Python's file names."""
        return [decode(value) for value in self.columns[label].tolist()]

    def numbers(self, label: str) -> np.ndarray:
        """A column as float64, with NaN where it says that the value is missing or infinite."""
        column = self.columns[label]
        try:
            if b"_" in column.tobytes():  # Python would read 1_5 as 15.
                raise ValueError
            values = column.astype(np.float64)
        except ValueError:
            values = np.array([self._number(label, row, value) for row, value in enumerate(column.tolist())])
        return np.where(np.isfinite(values), values, np.nan)

    def take(self, rows: Any) -> Table:
        """A new table of the rows that a NumPy index picks."""
        return Table({label: column[rows] for label, column in self.columns.items()}, self.path, self.is_list)

    def _number(self, label: str, row: int, value: bytes) -> float:
        try:
            return np.nan if value in _NO_NUMBER else float(value.replace(b"_", b"?"))
        except ValueError:
            hint = " Write numbers with a decimal point and no comma." if b"," in value else ""
            raise InputError(
                f"{self.path}: {label} is {_shown(value)} in row {row + 1}, which is not a number.{hint}"
            ) from None


def read_star(path: Path) -> dict[str, Table]:
    """Every block of a file, in order, by the name that follows `data_`."""
    path = Path(path)
    blocks: dict[str, _Block] = {}
    block = None
    for number, line in enumerate(read_lines(path), 1):
        if not block and not line.lstrip().startswith((b"data_", b"loop_", b"_")):
            continue  # RELION too skips a title above the first block.
        if _NO_BREAK_SPACE in line and len(line.split()) == 1 and line[:1] != b'"':
            line = line.replace(_NO_BREAK_SPACE, b" ")  # As text that was copied from a web page has.
        values = _split(line, path, number) if _MAYBE_SPECIAL.search(line) else line.split()
        if not values:
            continue
        if len(values) == 1 and line.lstrip().startswith(b"data_"):
            name = decode(values[0][len(b"data_") :])
            if name in blocks:
                raise InputError(
                    f"{path}, line {number}: a second block is named data_{name}. "
                    "Join STAR files with relion_star_handler --combine, not as text."
                )
            block = blocks[name] = _Block(path)
        elif block:
            block.add(values, line, number)
        else:
            raise InputError(f"{path}, line {number}: {_shown(values[0])} comes before any data_ line.")
    if not blocks:
        raise InputError(f"{path} is not a STAR file: it has no data_ line.")
    return {name: block.finish() for name, block in blocks.items()}


def write_star(path: Path, tables: Mapping[str, Table]) -> None:
    """Write blocks by name, as RELION 3.1 and later read them."""
    with open(path, "wb") as file:
        for name, table in tables.items():
            file.write(b"\n# version 30001\n\ndata_%s\n\n" % encode(name))
            file.writelines(_format_list(table) if table.is_list else _format_loop(table))
            file.write(b"\n")


class _Block:
    """A block that is being read."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self.is_loop = False
        self.has_rows = False
        self.chunks: dict[str, list[np.ndarray]] = {}
        self.pending: list[bytes] = []

    def add(self, values: list[bytes], line: bytes, number: int) -> None:
        """Take in the values of line `number`."""
        if self.has_rows:
            self._add_row(values, number)
        elif values == [b"loop_"] and not self.chunks:
            self.is_loop = True
        elif line.lstrip().startswith(b"_") and len(values) == (1 if self.is_loop else 2):
            label = decode(values[0][1:].partition(b"#")[0])
            if label in self.chunks:
                raise InputError(f"{self.path}, line {number}: the label {label} appears twice.")
            self.chunks[label] = []
            self.pending += values[1:]
        elif self.is_loop and self.chunks:
            self.has_rows = True
            self._add_row(values, number)
        else:
            raise InputError(
                f"{self.path}, line {number}: expected loop_ or a label, found {_shown(b' '.join(values))}."
                + _separator_hint(values)
            )

    def finish(self) -> Table:
        """The table. Its chunks are let go column by column, to keep the peak of memory low."""
        self._flush()
        columns = {label: np.concatenate(self.chunks.pop(label)) for label in list(self.chunks)}
        return Table(columns, self.path, is_list=not self.is_loop)

    def _add_row(self, values: list[bytes], number: int) -> None:
        width = len(self.chunks)
        if len(values) != width:
            hint = " A name with spaces needs quotes." if len(values) > width else " Is the file cut short?"
            raise InputError(
                f"{self.path}, line {number}: {len(values)} values under {width} labels."
                + (_separator_hint(values) or hint)
            )
        self.pending += values
        if len(self.pending) >= ROWS_PER_CHUNK * width:
            self._flush()

    def _flush(self) -> None:
        for position, (label, chunks) in enumerate(self.chunks.items()):
            values = self.pending[position :: len(self.chunks)]
            longest = max(map(len, values), default=0)
            if longest > LONGEST_VALUE:
                raise InputError(f"{self.path}: a value of {label} is over {LONGEST_VALUE} characters long.")
            chunks.append(np.array(values, f"S{max(longest, 1)}"))
        self.pending = []


def _split(line: bytes, path: Path, number: int) -> list[bytes]:
    values = []
    for match in _VALUE.finditer(line):
        comment, double_quoted, single_quoted, plain = match.groups()
        if comment:
            break
        if plain and plain[0] in b"\"'":
            raise InputError(f"{path}, line {number}: the quote in {_shown(plain)} is never closed.")
        # RELION puts a bell character before a quote that would otherwise end the value.
        values.append(plain or (double_quoted or single_quoted or b"").replace(b"\a", b""))
    return values


def _separator_hint(values: list[bytes]) -> str:
    if len(values) <= 2 and re.search(b"[,;]", values[0]):
        return " Values must be separated by spaces or tabs, not by commas or semicolons."
    return ""


def _shown(value: bytes, longest: int = 60) -> str:
    return repr(value[:longest].decode("utf-8", "replace"))


def _as_bytes(values: np.ndarray) -> np.ndarray:
    if values.dtype.kind == "S":
        return values
    if values.dtype.kind == "f":
        return np.array([b"%.6f" % value for value in values.tolist()], "S")
    if values.dtype.kind in "biu":
        return np.array([b"%d" % value for value in values.tolist()], "S")
    return np.array([encode(str(value)) for value in values.tolist()], "S")


def _quoted(values: list[bytes]) -> list[bytes]:
    joined = b"\0" + b"\0".join(values) + b"\0"
    marks = (b" ", b"\t", _NO_BREAK_SPACE, b"\0\0", b"\0#", b"\0'", b'\0"', b"\0_", b"\0data_", b"\0loop_")
    if not any(mark in joined for mark in marks):
        return values
    return [
        b'"%s"' % re.sub(rb'"(?=\s)', b'\a"', value) if _NEEDS_QUOTES.search(value) else value
        for value in values
    ]


def _format_list(table: Table) -> Iterable[bytes]:
    return (
        b"_%s %s\n" % (encode(label), _quoted(column.tolist())[0]) for label, column in table.columns.items()
    )


def _format_loop(table: Table) -> Iterator[bytes]:
    yield b"loop_\n"
    for position, label in enumerate(table.columns, 1):
        yield b"_%s #%d\n" % (encode(label), position)
    for start in range(0, len(table), ROWS_PER_CHUNK):
        chunk = [
            _quoted(column[start : start + ROWS_PER_CHUNK].tolist()) for column in table.columns.values()
        ]
        yield b"\n".join(map(b" ".join, zip(*chunk))) + b"\n"
