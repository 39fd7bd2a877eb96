"""Printing on a terminal whose locale has no Å."""

from __future__ import annotations

import codecs
import io
import sys
import unicodedata

HANDLER = "shrec-plain"
PLAIN = {"°": " deg", "±": "+/-", "×": "x", "−": "-", "–": "-", "µ": "u", "σ": "sigma"}


def print_in_any_locale() -> None:
    """Let the standard streams spell out what their encoding lacks."""
    codecs.register_error(HANDLER, _spelled)
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors=HANDLER)


def _spelled(error: UnicodeError) -> tuple[bytes, int]:
    if not isinstance(error, UnicodeEncodeError):
        raise error
    character = error.object[error.start]
    # A surrogate stands for a byte of a file name, which goes out as it came in.
    plain = unicodedata.normalize("NFKD", PLAIN.get(character, character)).encode("ascii", "ignore")
    if "\udc80" <= character <= "\udcff":
        plain = character.encode("ascii", "surrogateescape")
    return plain or b"?", error.start + 1
