"""Finding a filament's axis from its equator.

Averaged along its length, a helix gives a symmetric profile. Each short block of a roughly straightened
filament is matched to the mean profile of all, and a smooth curve is put through the matches.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Sequence

import numpy as np
from scipy import fft, ndimage

from shrec_scipion.core.filaments.ctf import Ctf
from shrec_scipion.core.filaments.curves import best_chain, smooth_curve
from shrec_scipion.core.parallel.workers import Workers

BLOCK_ANGSTROM = 100.0
# The resolution of each round of matching. The first must bridge the error of the picks.
ROUNDS_ANGSTROM = (50.0, 30.0, 15.0, 10.0)
# The coarsest pixel that holds the last round, clear of Nyquist.
PROFILE_PIXEL_ANGSTROM = 0.45 * ROUNDS_ANGSTROM[-1]
# How far from the picks the axis is sought, as a share of the box.
LARGEST_OFFSET = 0.22
# The typical angle between the picks and the axis, in radians.
TYPICAL_SLOPE = 0.04
# Another width needs this many filaments, which its profile fits better by this factor.
MOST_WIDTHS, FEWEST_FILAMENTS, CLEARLY_BETTER = 3, 3, 1.25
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
    """The mean profile's real, CTF-corrected transform, its weight and a block's variance. All (v,)."""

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
    phase = (2 * np.pi * np.outer(blocks.frequencies, trials)).astype(np.float32)
    scores = matched.real @ np.cos(phase) - matched.imag @ np.sin(phase)
    # Model error bounds what one block can prove, so that a crossing cannot pull the course away.
    scores /= max(1.0, np.median(scores.max(axis=1)) / 20)
    scores -= 2 * (trials / max(trials[-1], 1)) ** 2
    jumps = (0.5 * ((trials[:, None] - trials) / TYPICAL_SLOPE) ** 2).astype(np.float32)
    looseness = (np.diff(blocks.along_angstrom) ** -2).astype(np.float32)
    return trials[best_chain(scores.astype(np.float32), (jumps * each for each in looseness))]


def match(
    blocks: Blocks, template: Template, resolution_angstrom: float = 0.0
) -> tuple[np.ndarray, np.ndarray]:
    """The axis' offset in each block, in Å, and its variance."""
    model = template.equator * blocks.transfer * (blocks.frequencies * resolution_angstrom < 1)
    gain = 2 * blocks.fill[:, None] * model / template.variance
    turn = 2 * np.pi * blocks.frequencies
    information = (gain * model * turn**2).sum(axis=1) + 1e-6
    offsets = _likeliest_course(blocks, blocks.spectra * gain)
    for _ in range(3):
        slope = -(blocks.centred(offsets).imag * gain * turn).sum(axis=1)
        offsets = offsets + np.clip(slope / information, -ROUNDS_ANGSTROM[-1] / 4, ROUNDS_ANGSTROM[-1] / 4)
    return offsets, 1 / information


def _score(blocks: Blocks, template: Template, offsets: np.ndarray) -> float:
    """Nats for the template, at its best contrast, against no filament at all."""
    model = template.equator * blocks.transfer
    overlap = blocks.fill @ blocks.centred(offsets).real @ (model / template.variance)
    return max(overlap, 0) ** 2 / (blocks.fill.sum() * (model**2 / template.variance).sum() + 1e-30)


def follow(blocks: Blocks, templates: Sequence[Template], wanted_angstrom: np.ndarray) -> np.ndarray:
    """The axis' offset, in Å, at the wanted distances along the filament, by the template that fits best."""
    matches = [match(blocks, template) for template in templates]
    best = np.argmax([_score(blocks, template, found[0]) for template, found in zip(templates, matches)])
    return smooth_curve(blocks.along_angstrom, *matches[best], wanted_angstrom)


def _common_template(filaments: Sequence[Blocks]) -> Template:
    """The profile that most filaments share, found by aligning them to their mean again and again."""
    template = Template.of(filaments, [np.zeros(len(blocks.fill)) for blocks in filaments])
    for resolution in ROUNDS_ANGSTROM:
        matches = [match(blocks, template, resolution) for blocks in filaments]
        offsets = [offsets for offsets, _ in matches]
        if resolution == ROUNDS_ANGSTROM[-1]:
            # Blocks aligned one by one are aligned to their own noise too, which would sharpen the mean.
            offsets = [
                smooth_curve(b.along_angstrom, *m, b.along_angstrom) for b, m in zip(filaments, matches)
            ]
        template = Template.of(filaments, offsets)
    return template


def find_templates(filaments: Sequence[Blocks], workers: Workers) -> list[Template]:
    """One profile for each width of filament, the commonest first.

    A filament of another width locks one wall onto the common profile. So it lies far from its picks or fits
    poorly, and such filaments seed the next profile.
    """
    templates = [_common_template(filaments)]
    variance, count = templates[0].variance, len(filaments)

    def fitted(members: np.ndarray) -> Template:
        return replace(_common_template([filaments[index] for index in members]), variance=variance)

    def scored(template: Template) -> tuple[np.ndarray, np.ndarray]:
        offsets = [match(blocks, template)[0] for blocks in filaments]
        scores = [_score(blocks, template, offset) for blocks, offset in zip(filaments, offsets)]
        return np.array(scores), np.array([abs(offset.mean()) for offset in offsets])

    best, distance = scored(templates[0])
    scores, lengths = [best], np.array([blocks.fill.sum() for blocks in filaments])
    while len(templates) < MOST_WIDTHS and count >= 4 * FEWEST_FILAMENTS:
        seeds = (np.argsort(oddness)[: count // 5] for oddness in (-distance, best / lengths))
        trials = workers.map(lambda seed: scored(fitted(seed))[0], seeds, "Looking for other widths")
        score = max(trials, key=lambda trial: np.maximum(trial, best).sum())
        # Even in ice, a profile gains about a nat a frequency on the filaments that it was made from.
        members = np.flatnonzero(score > np.maximum(CLEARLY_BETTER * best, len(variance) / 2))
        if len(members) < FEWEST_FILAMENTS or (score - best)[members].sum() < 3 * len(variance):
            break
        kind = np.argmax(scores, axis=0)
        kind[members] = len(templates)
        groups = [np.flatnonzero(kind == number) for number in np.argsort(-np.bincount(kind), kind="stable")]
        if min(len(group) for group in groups) < FEWEST_FILAMENTS:
            break
        templates = [fitted(group) for group in groups]
        scores, distances = (list(each) for each in zip(*map(scored, templates)))
        best, distance = np.max(scores, axis=0), np.choose(np.argmax(scores, axis=0), distances)
    return templates


def shows_a_filament(filaments: Sequence[Blocks]) -> bool:
    """Whether the mean profile stands out before any alignment, which would find one in pure noise too."""
    template = Template.of(filaments, [np.zeros(len(blocks.fill)) for blocks in filaments])
    chi_squared = 2 * template.equator**2 * template.weight / template.variance
    return bool(chi_squared.max() > PROFILE_SIGMA**2)
