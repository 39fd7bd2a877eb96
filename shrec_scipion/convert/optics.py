"""The blocks of a STAR file other than its particles, which a set keeps as text."""

from __future__ import annotations

import tempfile
from pathlib import Path
from typing import Any

import numpy as np
from pwem.objects import SetOfMicrographs

from shrec_scipion.io.labels import FLIPPED
from shrec_scipion.io.micrographs import MICROGRAPH_PIXEL
from shrec_scipion.io.particles import GROUP, PIXEL
from shrec_scipion.io.star import Table, read_star, write_star

# Attributes of Scipion's Acquisition.
ACQUISITION = {
    "_voltage": "rlnVoltage",
    "_sphericalAberration": "rlnSphericalAberration",
    "_amplitudeContrast": "rlnAmplitudeContrast",
}


def keep_blocks(particles: Any, blocks: dict[str, Table]) -> None:
    """They go where scipion-em-relion looks for the optics."""
    kept = {name: table for name, table in blocks.items() if name != "particles"}
    particles.getAcquisition().opticsGroupInfo.set(_to_text(kept))


def blocks_of(particles: Any) -> dict[str, Table]:
    """What was kept, brought up to date with the set: Scipion's protocols resize and phase-flip."""
    acquisition = particles.getAcquisition()
    kept = acquisition.opticsGroupInfo.get()
    blocks = _from_text(kept) if kept else {}
    optics = blocks.setdefault("optics", Table({GROUP: [1], "rlnOpticsGroupName": ["opticsGroup1"]}))
    for name, label in ACQUISITION.items():
        if label not in optics and acquisition.getAttributeValue(name) is not None:
            optics[label] = acquisition.getAttributeValue(name)
    # The set describes one group. If none matches it any longer, every image has been changed.
    is_particles, pixel = not isinstance(particles, SetOfMicrographs), particles.getSamplingRate()
    grid = {PIXEL: pixel, "rlnImageSize": particles.getXDim()} if is_particles else {MICROGRAPH_PIXEL: pixel}
    for label, value in grid.items():
        if label not in optics or not np.isclose(optics.numbers(label), value).any():
            optics[label] = value
    if is_particles and "rlnImageDimensionality" not in optics:
        optics["rlnImageDimensionality"] = 2
    if particles.isPhaseFlipped():
        optics[FLIPPED] = 1
    return blocks


def _to_text(blocks: dict[str, Table]) -> str:
    with tempfile.TemporaryDirectory() as folder:
        write_star(Path(folder, "blocks.star"), blocks)
        return Path(folder, "blocks.star").read_text("utf-8", "backslashreplace")


def _from_text(text: str) -> dict[str, Table]:
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "blocks.star").write_text(text, "utf-8")
        return read_star(Path(folder, "blocks.star"))
