"""Finding a filament's axis from its equator.

Averaged along its length, a helix gives a symmetric profile. Each short block of a roughly straightened
filament is matched to the mean profile of all, and a smooth curve is put through the matches.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Sequence

import numpy as np
from scipy import fft, ndimage

from shrec_scipion.core.ctf import Ctf
from shrec_scipion.core.curves import smooth_curve

BLOCK_ANGSTROM = 100.0
# The resolution of each round of matching. The first must bridge the error of the picks.
ROUNDS_ANGSTROM = (50.0, 30.0, 15.0, 10.0)
# How far from the picks the axis is sought, as a share of the box.
LARGEST_OFFSET = 0.22
# The typical angle between the picks and the axis, in radians.
TYPICAL_SLOPE = 0.04
# A filament with this share of its profile's power off the mean profile is of another kind.
FOREIGN_SHARE = 0.4
PROFILE_SIGMA = 4.5


@dataclass(frozen=True)
class Blocks:
    """One filament's profiles.

    Attributes:
        spectra: (b, v) transforms across the axis, of the mean of each block's columns.
        fill: (b,) the share of a whole block that each holds.
        along_angstrom: (b,) their centres.
        transfer: (v,) the size of the CTF at `frequencies`, in 1/Å.
    """

    spectra: np.ndarray
    fill: np.ndarray
    along_angstrom: np.ndarray
    transfer: np.ndarray
    frequencies: np.ndarray

    @staticmethod
    def of(image: np.ndarray, covered: np.ndarray, pixel_angstrom: float, ctf: Ctf) -> Blocks:
        """The blocks of a (height, length) stitched image."""
        columns = np.flatnonzero(covered)
        count = max(3, round(len(covered) * pixel_angstrom / BLOCK_ANGSTROM))
        starts = np.unique(columns * count // len(covered), return_index=True)[1]
        sizes = np.diff(np.r_[starts, len(columns)])
        profiles = np.add.reduceat(image[:, columns], starts, axis=1).T / sizes[:, None]
        frequencies = fft.rfftfreq(len(image), pixel_angstrom)
        used = (frequencies > 0) & (frequencies < 1 / ROUNDS_ANGSTROM[-1])
        return Blocks(
            fft.rfft(fft.ifftshift(profiles, axes=1))[:, used],
            sizes * pixel_angstrom / BLOCK_ANGSTROM,
            np.add.reduceat(columns, starts) / sizes * pixel_angstrom,
            np.abs(ctf.evaluate(0.0, frequencies[used])),
            frequencies[used],
        )

    def centred(self, offsets_angstrom: np.ndarray) -> np.ndarray:
        """`spectra`, with an axis that lies at these (b,) offsets moved to the middle."""
        return self.spectra * np.exp(2j * np.pi * np.outer(offsets_angstrom, self.frequencies))

    def trial_offsets(self) -> np.ndarray:
        """The offsets, in Å, at which the axis is sought."""
        count = int(LARGEST_OFFSET / self.frequencies[0] / (ROUNDS_ANGSTROM[-1] / 5))
        return np.arange(-count, count + 1) * ROUNDS_ANGSTROM[-1] / 5


@dataclass(frozen=True)
class Template:
    """The mean profile's real, CTF-corrected transform, its weight, and a whole block's variance. All (v,)."""

    equator: np.ndarray
    weight: np.ndarray
    variance: np.ndarray

    @staticmethod
    def of(filaments: Sequence[Blocks], offsets: Sequence[np.ndarray]) -> Template:
        """The mean of filaments whose axes lie at these offsets."""
        spectra = np.concatenate([blocks.centred(offset) for blocks, offset in zip(filaments, offsets)])
        fill = np.concatenate([blocks.fill for blocks in filaments])[:, None]
        transfer = np.concatenate([np.tile(blocks.transfer, (len(blocks.fill), 1)) for blocks in filaments])
        weight = (fill * transfer**2).sum(axis=0) + 1e-9
        equator = (fill * transfer * spectra.real).sum(axis=0) / weight
        # The imaginary part holds no symmetric signal, so mixed kinds and ice do not inflate it.
        variance = 2 * (fill * spectra.imag**2).mean(axis=0)
        return Template(equator, weight, ndimage.gaussian_filter1d(variance, 1.5) + 1e-12)


def _likeliest_course(blocks: Blocks, matched: np.ndarray) -> np.ndarray:
    """The offsets of the best chain of matches from end to end, by dynamic programming."""
    trials = blocks.trial_offsets()
    scores = (matched @ np.exp(2j * np.pi * np.outer(blocks.frequencies, trials))).real
    # Model error bounds what one block can prove, so that a crossing cannot pull the course away.
    scores /= max(1.0, np.median(scores.max(axis=1)) / 20)
    scores -= 2 * (trials / max(trials[-1], 1)) ** 2
    jumps = 0.5 * ((trials[:, None] - trials) / TYPICAL_SLOPE) ** 2
    total, origins = scores[0], []
    for score, distance in zip(scores[1:], np.diff(blocks.along_angstrom)):
        options = total - jumps / distance**2
        origins.append(options.argmax(axis=1))
        total = score + options.max(axis=1)
    course = [int(total.argmax())]
    for origin in reversed(origins):
        course.append(origin[course[-1]])
    return trials[course[::-1]]


def follow(
    blocks: Blocks, template: Template, wanted_angstrom: np.ndarray, resolution_angstrom: float = 0.0
) -> np.ndarray:
    """The axis' offset, in Å, at the wanted distances along the filament."""
    model = template.equator * blocks.transfer * (blocks.frequencies * resolution_angstrom < 1)
    gain = 2 * blocks.fill[:, None] * model / template.variance
    turn = 2 * np.pi * blocks.frequencies
    information = (gain * model * turn**2).sum(axis=1) + 1e-6
    offsets = _likeliest_course(blocks, blocks.spectra * gain)
    for _ in range(3):
        slope = -(blocks.centred(offsets).imag * gain * turn).sum(axis=1)
        offsets = offsets + np.clip(slope / information, -ROUNDS_ANGSTROM[-1] / 4, ROUNDS_ANGSTROM[-1] / 4)
    return smooth_curve(blocks.along_angstrom, offsets, 1 / information, wanted_angstrom)


def own_template(blocks: Blocks, template: Template) -> Template | None:
    """The filament's own symmetric profile, if that is clearly not the common one."""
    course = follow(blocks, template, blocks.along_angstrom)
    length = blocks.fill.sum()
    mean = blocks.fill @ blocks.centred(course) / length
    precision = length / template.variance
    trials = blocks.trial_offsets()
    trials = np.linspace(trials[0], trials[-1], 4 * len(trials))
    symmetric = (mean * np.exp(2j * np.pi * np.outer(trials, blocks.frequencies))).real
    own = symmetric[np.argmax(symmetric**2 @ precision)]
    model = template.equator * blocks.transfer
    shared = max((mean.real * model) @ precision, 0) ** 2 / max(model**2 @ precision, 1e-30)
    # Noise alone gives each frequency a half; a profile must be far above that to stand by itself.
    power = own**2 @ precision - len(own) / 2
    if power - shared < max(FOREIGN_SHARE * power, 2 * len(own)):
        return None
    weight = length * blocks.transfer**2
    return replace(template, equator=own * blocks.transfer / (blocks.transfer**2 + 1e-3), weight=weight)


def common_template(filaments: Sequence[Blocks]) -> Template:
    """The profile that most filaments share, found by aligning them to their mean again and again."""
    template = Template.of(filaments, [np.zeros(len(blocks.fill)) for blocks in filaments])
    for resolution in ROUNDS_ANGSTROM:
        offsets = [follow(blocks, template, blocks.along_angstrom, resolution) for blocks in filaments]
        template = Template.of(filaments, offsets)
    return template


def shows_a_filament(filaments: Sequence[Blocks]) -> bool:
    """Whether the mean profile stands out before any alignment, which would find one in pure noise too."""
    template = Template.of(filaments, [np.zeros(len(blocks.fill)) for blocks in filaments])
    chi_squared = 2 * template.equator**2 * template.weight / template.variance
    return bool(chi_squared.max() > PROFILE_SIGMA**2)
