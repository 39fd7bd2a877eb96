"""What a written table must say of its images, so that RELION takes them as we did."""

from __future__ import annotations

import numpy as np

from shrec_scipion.io.columns import NOMINAL_VOLTAGE_KV, USUAL
from shrec_scipion.io.labels import CTF_PREMULTIPLIED, DEFOCUS, FLIPPED
from shrec_scipion.io.particles import ParticleTable
from shrec_scipion.io.star import Table


def state_assumptions(table: ParticleTable) -> None:
    """Write in the values of the CTF that were assumed. RELION would stop, or assume others."""
    for label, usual in {"rlnVoltage": NOMINAL_VOLTAGE_KV, **USUAL}.items():
        _fill(table.optics, label, _by_group(table, label, usual))
    for label in (FLIPPED, CTF_PREMULTIPLIED):
        if label in table.optics:
            _fill(table.optics, label, _by_group(table, label, 0).astype(int))
    if DEFOCUS in table.rows:
        _fill(table.rows, "rlnDefocusV", table.rows.columns[DEFOCUS])
        _fill(table.rows, "rlnDefocusAngle", 0.0)
    if "rlnPhaseShift" in table.rows:
        _fill(table.rows, "rlnPhaseShift", 0.0)


def mark_phase_flipped(table: ParticleTable) -> None:
    """Say that all images are phase-flipped."""
    table.optics[FLIPPED] = 1
    if FLIPPED in table.rows:
        table.rows[FLIPPED] = 1


def _by_group(table: ParticleTable, label: str, otherwise: float) -> np.ndarray:
    values, by_group = table.numbers(label), np.full(len(table.optics), float(otherwise))
    by_group[table.group[np.isfinite(values)]] = values[np.isfinite(values)]
    return by_group


def _fill(table: Table, label: str, values: object) -> None:
    """Values that are there keep their text."""
    if label not in table:
        table[label] = values
    elif (is_missing := np.isnan(table.numbers(label))).any():
        table[label] = np.where(is_missing, Table({label: values}).columns[label], table.columns[label])
