"""Text files, however an editor saved them."""

from __future__ import annotations

import codecs
import io
import os
from contextlib import closing
from pathlib import Path
from typing import Generator, Iterator

from shrec_scipion.core.errors import InputError

CHARACTERS_PER_READ = 1 << 19

# UTF-32 comes first, because its little-endian mark begins with UTF-16's.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32-le"),
    (codecs.BOM_UTF32_BE, "utf-32-be"),
    (codecs.BOM_UTF16_LE, "utf-16-le"),
    (codecs.BOM_UTF16_BE, "utf-16-be"),
)
# Byte-order marks, also of files that were joined, and the end-of-file mark of DOS.
_INVISIBLE = ("\ufeff", "\x1a")


def encode(text: str) -> bytes:
    """UTF-8, with the bytes that `decode` could not read put back."""
    return text.encode("utf-8", "surrogateescape")


def decode(data: bytes) -> str:
    """The inverse of `encode`."""
    return data.decode("utf-8", "surrogateescape")


def file_name(text: str) -> str:
    """A name from a table as the system takes it: its bytes count, whatever the locale makes of them."""
    return os.fsdecode(encode(text))


def read_chunks(path: Path) -> Generator[bytes, None, None]:
    """A file in pieces of many whole lines. Each line ends in a line feed.

    UTF-16 and UTF-32 become UTF-8. Other bytes stay as they are, since no mark tells a legacy code page.
    """
    try:
        with open(path, "rb") as file:
            encoding = _encoding(file.peek(4)[:4])
            errors = "surrogateescape" if encoding == "utf-8" else "strict"
            with io.TextIOWrapper(file, encoding, errors, newline=None) as stream:
                yield from _chunks(stream, path)
    except OSError as error:
        raise InputError(f"{path} cannot be read: {error.strerror}.") from error
    except UnicodeError as error:
        raise InputError(f"{path} is not a text file, or is damaged: {error}.") from error


def first_lines(path: Path) -> bytes:
    """The top of a file: the first two of those pieces, since a short file's last line may be the second."""
    with closing(read_chunks(path)) as chunks:
        return next(chunks) + next(chunks, b"")


def _chunks(stream: io.TextIOWrapper, path: Path) -> Iterator[bytes]:
    unfinished = b""
    for text in iter(lambda: stream.read(CHARACTERS_PER_READ), ""):
        if "\0" in text or len(unfinished) > CHARACTERS_PER_READ:
            raise InputError(f"{path} is not a text file, or is damaged.")
        for character in _INVISIBLE:
            text = text.replace(character, "")
        lines, end, unfinished = (unfinished + encode(text)).rpartition(b"\n")
        yield lines + end
    yield unfinished + b"\n"


def _encoding(start: bytes) -> str:
    for mark, encoding in _MARKS:
        if start.startswith(mark):
            return encoding
    # Without a mark, UTF-16 shows in the zero byte of each ASCII character.
    zeros = [byte == 0 for byte in start]
    if zeros == [False, True, False, True]:
        return "utf-16-le"
    return "utf-16-be" if zeros == [True, False, True, False] else "utf-8"
