"""Finding the stacks that a STAR file names, wherever the project now is."""

from __future__ import annotations

import os
import re
import unicodedata
from pathlib import Path
from typing import Iterator

from shrec_scipion.core.errors import InputError
from shrec_scipion.io.text import decode, encode

# Two stacks that agree in size and in these bytes count as copies. The header before them holds a date.
COMPARED_BYTES = slice(1024, 1 << 16)
LEGACY_CODE_PAGES = ("cp1252", "mac_roman", "cp437", "cp1250", "cp1251", "shift_jis", "gbk")


def locate_stacks(names: list[str], star: Path, origin: Path | None = None) -> tuple[list[Path], list[str]]:
    """The absolute path of each name, and notes on those that were not where the name says.

    A name is tried from the working directory, from the STAR file's folder and from each folder above
    that. Failing those, its leading folders are left off one by one, as a moved project needs.
    `origin` is the STAR file from which this one was made; its folders are tried too.
    """
    star = Path(star)
    files = (Path(os.path.abspath(star)), star.resolve(), Path(os.path.abspath(origin or star)))
    roots = list(dict.fromkeys([Path.cwd(), *(folder for file in files for folder in file.parents)]))
    known: dict[str, Path] = {}
    paths: list[Path] = []
    notes: list[str] = []
    owners: dict[Path, str] = {}
    for name in names:
        # Stacks of one folder are most likely still together, which saves look-ups on a network disk.
        folder, base = os.path.split(name)
        if folder in known and os.path.isfile(known[folder] / base):
            path = known[folder] / base
        else:
            path = _search(name, roots, star)
            known[folder] = path.parent
        if os.path.normpath(owners.setdefault(path, name)) != os.path.normpath(name) and not (
            _is_as_named(path, name) and _is_as_named(path, owners[path])
        ):
            raise InputError(f"{star}: {owners[path]!r} and {name!r} cannot both be {path}; one is missing.")
        if not notes and not _is_as_named(path, name):
            notes.append(f"Stacks were found under other paths than the table's: {name!r} is {str(path)!r}.")
        paths.append(path)
    return paths, notes


def _is_as_named(path: Path, name: str) -> bool:
    parts = tuple(part for part in Path(os.path.normpath(name)).parts if part != "..")
    return path.parts[len(path.parts) - len(parts) :] == parts


def _search(name: str, roots: list[Path], star: Path) -> Path:
    spellings = [Path(spelling).parts for spelling in dict.fromkeys(_spellings(name))]
    for left_off in range(max(map(len, spellings))):
        for parts in spellings:
            tried = dict.fromkeys(root.joinpath(*parts[left_off:]) for root in roots)
            found = [path for path in tried if os.path.isfile(path)]
            for other in found[1:]:
                if _start(other) != _start(found[0]):
                    raise InputError(
                        f"{star}: {name!r} could be {found[0]} or {other}, which differ. "
                        "Run from the project's folder, with the STAR file inside it."
                    )
            if found:
                return found[0]
    raise InputError(
        f"{star}: the stack {name!r} was not found from the working directory, nor from the STAR file's "
        "folder or any above it. Run from the RELION project's folder."
    )


def _spellings(name: str) -> Iterator[str]:
    # RELION's ':mrcs' names the format, and cryoSPARC's exports begin with '>'.
    plain = re.sub(r"^>|:mrcs?$", "", name).replace("\\", "/")
    texts = [name, plain]
    if decode(encode(plain)) != encode(plain).decode("utf-8", "replace"):
        texts += [encode(plain).decode(page, "replace") for page in LEGACY_CODE_PAGES]
    for text in texts:
        for form in (text, unicodedata.normalize("NFC", text), unicodedata.normalize("NFD", text)):
            yield form
            if form.endswith((".mrc", ".mrcs")):
                yield form[:-1] if form.endswith("s") else form + "s"


def _start(path: Path) -> tuple[int, bytes]:
    try:
        with open(path, "rb") as file:
            return os.fstat(file.fileno()).st_size, file.read(COMPARED_BYTES.stop)[COMPARED_BYTES]
    except OSError as error:
        raise InputError(f"{path} cannot be read: {error.strerror}.") from error
