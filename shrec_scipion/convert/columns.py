"""The particles of a Scipion set as columns, which can be converted a whole column at a time."""

from __future__ import annotations

import re
from dataclasses import dataclass
from operator import attrgetter
from typing import Any, Container, Iterable, Sequence
from urllib.parse import quote, unquote

import numpy as np
from pwem.objects import Particle, SetOfClasses
from pyworkflow.object import Float, Integer, String

from shrec_scipion.core.errors import InputError
from shrec_scipion.io.star import Table

# A STAR column is kept in the attribute `_label`, as scipion-em-relion does. Labels of other programs
# get a prefix, so that none can take the place of one of Scipion's own attributes.
OWN_LABEL = re.compile(r"(rln|shrec)\w+", re.ASCII)
FOREIGN_PREFIX = "_star_"

# Numbers that Scipion's database would give back with the same meaning: no leading zeros, no overflow.
INTEGER = re.compile(r"0|-?[1-9]\d{0,14}")
DECIMAL = re.compile(rf"-?\d+\.\d+([eE][-+]?\d\d?)?|-?\de-\d\d|{INTEGER.pattern}")


@dataclass
class Columns:
    """n particles.

    Attributes:
        template: a particle that has every attribute.
        values: n values by attribute name, such as `_ctfModel._defocusU`, as the database holds them.
    """

    template: Particle
    ids: list[int]
    values: dict[str, list[Any]]

    def __len__(self) -> int:
        return len(self.ids)

    def has(self, name: str) -> bool:
        """Whether every particle has a value of this attribute."""
        return name in self.values and None not in self.values[name]

    def numbers(self, name: str) -> np.ndarray:
        """An attribute as floats, with NaN where it has no value."""
        return np.array(self.values[name], float)

    def take(self, rows: Sequence[int]) -> Columns:
        """The particles at these positions."""
        values = {name: [column[row] for row in rows] for name, column in self.values.items()}
        return Columns(self.template.clone(), [self.ids[row] for row in rows], values)

    def without(self, ids: Container[int]) -> Columns:
        """The particles that have other ids."""
        return self.take([row for row, own in enumerate(self.ids) if own not in ids]) if ids else self

    def stored_table(self) -> Table:
        """The STAR columns that the particles carry."""
        table = Table()
        for name, column in self.values.items():
            label = _label_of(name)
            if label and any(value is not None for value in column):
                missing = "" if isinstance(getattr(self.template, name), String) else "0"
                table[label] = [missing if value is None else str(value) for value in column]
        return table

    def store(self, table: Table, labels: Iterable[str]) -> None:
        """Let the particles carry these columns of a table that has one row for each."""
        for label in labels:
            name = _name_of(label)
            texts = [value.decode("utf-8", "backslashreplace") for value in table.columns[label].tolist()]
            if isinstance(getattr(self.template, name, None), String):
                kind = String
            elif all(map(INTEGER.fullmatch, texts)):
                kind = Integer
            else:
                kind = Float if all(map(DECIMAL.fullmatch, texts)) else String
            setattr(self.template, name, kind())
            self.values[name] = texts

    def forget_all_but(self, table: Table) -> None:
        """Remove the STAR columns that `table` does not have."""
        for name in list(self.values):
            label = _label_of(name)
            if label and label not in table:
                del self.values[name]
                delattr(self.template, name)

    def append_to(self, particles: Any) -> None:
        """Add the particles to a set, under their own ids."""
        particle = self.template.clone()
        setters = [attrgetter(name)(particle).set for name in self.values]
        for identifier, *row in zip(self.ids, *self.values.values()):
            particle.setObjId(identifier)
            for set_value, value in zip(setters, row):
                set_value(value)
            particles.append(particle)


def images_of(source: Any) -> Any:
    """The set that says what the particles of a set, or of classes, have in common."""
    return source.getImages() if isinstance(source, SetOfClasses) else source


def read_columns(source: Any, limit: int | None = None) -> Columns:
    """The enabled particles of a set, or of the enabled classes of a set of classes, in order of id."""
    is_classes = isinstance(source, SetOfClasses)
    template, found = None, {}
    for part in source.iterItems() if is_classes else [source]:
        if part.isEmpty() or (is_classes and not part.isEnabled()):
            continue
        if template is None:
            template = part.getFirstItem().clone()
            names = list(template.getObjDict())
        found.update(_read_rows(part, names, limit))
    if not found:
        raise InputError("The input holds no particles.")
    ids = sorted(found)
    columns = zip(*(found[identifier] for identifier in ids))
    return Columns(template, ids, {name: list(column) for name, column in zip(names, columns)})


def _read_rows(particles: Any, names: list[str], limit: int | None) -> dict[int, tuple[Any, ...]]:
    """Rows are taken as the filter sees them: building an object from each is ten times slower."""
    stored = {row["label_property"]: row["column_name"] for row in particles._getMapper().db.getClassRows()}
    keys = [stored.get(name) for name in names]
    rows = {}

    def collect(row: Any) -> bool:
        if row["enabled"]:
            rows[row["id"]] = tuple(key and row[key] for key in keys)
        return False

    list(particles.iterItems(rowFilter=collect, limit=limit))
    return rows


def _name_of(label: str) -> str:
    if OWN_LABEL.fullmatch(label):
        return "_" + label
    return FOREIGN_PREFIX + quote(label, safe="", errors="surrogateescape").replace(".", "%2E")


def _label_of(name: str) -> str | None:
    if name.startswith(FOREIGN_PREFIX):
        return unquote(name[len(FOREIGN_PREFIX) :], errors="surrogateescape")
    return name[1:] if OWN_LABEL.fullmatch(name[1:]) else None
