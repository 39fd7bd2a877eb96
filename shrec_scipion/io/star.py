"""STAR files, as text. No value is reformatted, so what is read and written again stays the same.

The `starfile` package is not used here because it rounds numbers, breaks names that hold `#` or `'`, pads
short rows silently and needs several times the file's size in memory.
"""

from __future__ import annotations

import os
import re
from pathlib import Path
from typing import Any, Iterable, Iterator, Mapping

import numpy as np

from shrec_scipion.core.errors import InputError
from shrec_scipion.io.star_rows import join_rows, split_line, split_rows
from shrec_scipion.io.text import decode, encode, read_chunks

ROWS_PER_WRITE = 2000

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
        # Many columns change only from one micrograph to the next.
        starts = np.flatnonzero(np.r_[True, column[1:] != column[:-1]][: len(column)])
        texts = column[starts]
        try:
            if b"_" in texts.tobytes():  # Python would read 1_5 as 15.
                raise ValueError
            values = np.array(list(map(float, texts.tolist())))
        except ValueError:
            values = np.array([self._number(label, row, text) for row, text in zip(starts, texts.tolist())])
        return np.where(np.isfinite(values), values, np.nan).repeat(np.diff(starts, append=len(column)))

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
    block, number = None, 0
    for chunk in read_chunks(path):
        if block and block.add_plain_rows(chunk):
            number += chunk.count(b"\n")
            continue
        for line in chunk.split(b"\n")[:-1]:
            number += 1
            try:
                block = _read_line(line.strip(), block, blocks)
            except ValueError as error:
                raise InputError(f"{path}, line {number}: {error}") from None
        if block:
            block.flush()
    if not blocks:
        raise InputError(f"{path} is not a STAR file: it has no data_ line.")
    return {name: block.finish(path) for name, block in blocks.items()}


def write_star(path: Path, tables: Mapping[str, Table]) -> None:
    """Write blocks by name, as RELION 3.1 and later read them."""
    with open(path, "wb") as file:
        for name, table in tables.items():
            file.write(b"\n# version 30001\n\ndata_%s\n\n" % encode(name))
            file.writelines(_format_list(table) if table.is_list else _format_loop(table))
            file.write(b"\n")


def write_star_in_parts(path: Path, tables: Mapping[str, Table], name: str, parts: Iterable[Table]) -> None:
    """Write `tables` and then a block whose rows come in one or more parts, all with the same columns."""
    parts = iter(parts)
    write_star(path, {**tables, name: next(parts)})
    with open(path, "r+b") as file:
        # To RELION, the blank line after a block ends it.
        file.seek(-1, os.SEEK_END)
        file.writelines(join_rows(list(part.columns.values())) for part in parts)
        file.write(b"\n")


class _Block:
    """A block that is being read. A line that does not belong raises ValueError."""

    def __init__(self) -> None:
        self.is_loop = False
        self.has_rows = False
        self.chunks: dict[str, list[np.ndarray]] = {}
        self.pending: list[list[bytes]] = []

    def add_plain_rows(self, chunk: bytes) -> bool:
        """Take in many lines at once, if they are nothing but rows."""
        columns = split_rows(chunk, len(self.chunks)) if self.has_rows else []
        for chunks, column in zip(self.chunks.values(), columns):
            chunks.append(column)
        return bool(columns)

    def add(self, line: bytes, values: list[bytes]) -> None:
        """Take in one line."""
        if not self.has_rows and line.startswith(b"_") and len(values) == (1 if self.is_loop else 2):
            label = decode(values[0][1:].partition(b"#")[0])
            if label in self.chunks:
                raise ValueError(f"the label {label} appears twice.")
            self.chunks[label] = [np.array(values[1:], "S")]
        elif not self.chunks and values == [b"loop_"]:
            self.is_loop = True
        elif not (self.is_loop and self.chunks):
            raise ValueError(f"expected loop_ or a label, found {_shown(line)}.{_separator_hint(values)}")
        elif len(values) != (width := len(self.chunks)):
            hint = " A name with spaces needs quotes." if len(values) > width else " Is the file cut short?"
            raise ValueError(f"{len(values)} values under {width} labels.{_separator_hint(values) or hint}")
        else:
            self.has_rows = True
            self.pending.append(values)

    def flush(self) -> None:
        """Turn the rows that came line by line into arrays."""
        for chunks, values in zip(self.chunks.values(), zip(*self.pending)):
            chunks.append(np.array(values, "S"))
        self.pending = []

    def finish(self, path: Path) -> Table:
        """The table. Its chunks are let go column by column, to keep the peak of memory low."""
        self.flush()
        columns = {label: np.concatenate(self.chunks.pop(label)) for label in list(self.chunks)}
        return Table(columns, path, is_list=not self.is_loop)


def _read_line(line: bytes, block: _Block | None, blocks: dict[str, _Block]) -> _Block | None:
    """Returns the block that is open after the line."""
    if not block and not line.startswith((b"data_", b"loop_", b"_")):
        return None  # RELION too skips a title above the first block.
    values = split_line(line)
    if len(values) == 1 and line.startswith(b"data_"):
        name = decode(values[0][len(b"data_") :])
        if name in blocks:
            raise ValueError(
                f"a second block is named data_{name}. Join STAR files with relion_star_handler, not as text."
            )
        return blocks.setdefault(name, _Block())
    if not block:
        raise ValueError(f"{_shown(line)} comes before any data_ line.")
    if values:
        block.add(line, values)
    return block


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


def _format_list(table: Table) -> Iterable[bytes]:
    return (b"_%s %s" % (encode(label), join_rows([column])) for label, column in table.columns.items())


def _format_loop(table: Table) -> Iterator[bytes]:
    yield b"loop_\n"
    for position, label in enumerate(table.columns, 1):
        yield b"_%s #%d\n" % (encode(label), position)
    for start in range(0, len(table), ROWS_PER_WRITE):
        yield join_rows([column[start : start + ROWS_PER_WRITE] for column in table.columns.values()])
