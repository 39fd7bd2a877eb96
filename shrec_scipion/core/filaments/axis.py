"""Finding a filament's axis from its equator.

Averaged along its length, a helix gives a symmetric profile. Each short block of a roughly straightened
filament is matched to the mean profile of all, and a smooth curve is put through the matches.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial
from typing import Sequence

import numpy as np
from scipy import fft, ndimage

from shrec_scipion.core.filaments.ctf import Ctf
from shrec_scipion.core.filaments.curves import Path, Points, Stiffness, best_chain
from shrec_scipion.core.filaments.profile import STEP_ANGSTROM, Profile, outlier_weights
from shrec_scipion.core.geometry import unit_phasors
from shrec_scipion.core.workers import ALONE, Workers

BLOCK_ANGSTROM = 80.0
# The resolution of each round of matching. The first must bridge the error of the picks.
ROUNDS_ANGSTROM = (50.0, 30.0, 15.0, 10.0)
# The coarsest pixel that holds the last round, clear of Nyquist.
PROFILE_PIXEL_ANGSTROM = 0.45 * ROUNDS_ANGSTROM[-1]
# How far from the picks the axis is sought, as a share of the box.
LARGEST_OFFSET = 0.22
# A line of symmetry is sought within this share of that. Further out it could be the gap beside a neighbour.
MIRROR_SHARE = 0.5
# The typical angle between the picks and the axis, in radians.
TYPICAL_SLOPE = 0.05
# At most this many widths. Each needs this many filaments, which its profile fits better by this factor.
MOST_WIDTHS, FEWEST_FILAMENTS, CLEARLY_BETTER = 3, 3, 1.25
# Flattened tubes, and those with a strand or two more or fewer, differ from the mean width by this share.
WIDTH_RANGE = 0.12
# Two profiles are one kind's if their radii are within this share, or they correlate so well within both.
SAME_WIDTH, SAME_PROFILE = 0.1, 0.9
# A feature of the mean profile is believed at this many standard deviations.
PROFILE_SIGMA = 4.5
# The errors of this many filaments' picks cancel in their mean.
MANY_FILAMENTS = 12
# Filaments are off their axes if another alignment leaves their odd part weaker by this factor.
OFF_AXIS_POWER = 1.5
# The stiffness is estimated from this many filaments.
STIFFNESS_FILAMENTS = 16


@dataclass(frozen=True)
class Blocks:
    """One filament's profiles.

    Attributes:
        spectra: (b, v) transforms across the axis, of the mean of each block's columns.
        fill: (b,) the share of a whole block that each holds.
        along_angstrom: (b,) their centres.
        path_angstrom: (b,) how far the path along which they were cut has bent to the side.
        image: (height, length) what they were cut from, with pixels of `pixel_angstrom`.
        ctf: (v,) the microscope's, with its sign, at `frequencies` in 1/Å.
    """

    spectra: np.ndarray
    fill: np.ndarray
    along_angstrom: np.ndarray
    path_angstrom: np.ndarray
    ctf: np.ndarray
    frequencies: np.ndarray
    image: np.ndarray
    pixel_angstrom: float

    @staticmethod
    def of(image: np.ndarray, covered: np.ndarray, path: Path, ctf: Ctf) -> Blocks:
        """The blocks of a (height, length) image that was stitched along this path."""
        columns, pixel_angstrom = np.flatnonzero(covered), path.step_angstrom
        count = max(3, round(len(covered) * pixel_angstrom / BLOCK_ANGSTROM))
        starts = np.unique(columns * count // len(covered), return_index=True)[1]
        sizes = np.diff(np.r_[starts, len(columns)])
        profiles = np.add.reduceat(image[:, columns], starts, axis=1).T / sizes[:, None]
        frequencies = fft.rfftfreq(len(image), pixel_angstrom)
        used = (frequencies > 0) & (frequencies < 1 / ROUNDS_ANGSTROM[-1])
        centres = np.add.reduceat(columns, starts) / sizes
        return Blocks(
            fft.rfft(fft.ifftshift(profiles, axes=1))[:, used],
            sizes * pixel_angstrom / BLOCK_ANGSTROM,
            centres * pixel_angstrom,
            np.interp(centres, np.arange(len(covered)), path.sideways_angstrom),
            ctf.evaluate(0.0, frequencies[used]),
            frequencies[used],
            image,
            pixel_angstrom,
        )

    @property
    def transfer(self) -> np.ndarray:
        """(v,) what is left of the CTF after phase flipping."""
        return np.abs(self.ctf)

    def centred(self, offsets_angstrom: np.ndarray) -> np.ndarray:
        """`spectra`, with an axis that lies at these (b,) offsets moved to the middle."""
        return self.spectra * np.exp(2j * np.pi * np.outer(offsets_angstrom, self.frequencies))

    def centred_image(self, offsets_angstrom: np.ndarray) -> np.ndarray:
        """The same for `image`."""
        offsets = np.interp(
            np.arange(self.image.shape[1]) * self.pixel_angstrom, self.along_angstrom, offsets_angstrom
        )
        ramp = unit_phasors(2 * np.pi * np.outer(fft.rfftfreq(len(self.image), self.pixel_angstrom), offsets))
        return fft.irfft(fft.rfft(self.image, axis=0) * ramp, len(self.image), axis=0)

    def trial_offsets(self) -> np.ndarray:
        """The offsets, in Å, at which the axis is sought."""
        count = int(LARGEST_OFFSET / self.frequencies[0] / (ROUNDS_ANGSTROM[-1] / 5))
        return np.arange(-count, count + 1) * ROUNDS_ANGSTROM[-1] / 5


def soundness(centred: np.ndarray, fill: np.ndarray) -> np.ndarray:
    """(b,) weights from 0 to 1 for the (b, v) spectra of centred blocks, with `Blocks.fill`.

    A filament's profile is even, so a strong odd part is something else: the edge of a blank area or of
    carbon, or a steep gradient. A few such blocks can outweigh all the others in a plain mean.
    """
    power = fill * (centred.imag**2).sum(axis=1)
    return outlier_weights(power, np.median(power))


@dataclass(frozen=True)
class Template:
    """What the profile of a centred block is like. All are (v,).

    Attributes:
        equator, weight: the mean's real, CTF-corrected transform, and the squared CTF that went into it.
        variance: of a block's transform, from its odd part, which holds none of the mean.
        even_variance: the same from its even part. That of a fibril with two protofilaments is far larger,
            so each of its blocks is symmetric about the axis, however unlike the mean it is.
    """

    equator: np.ndarray
    weight: np.ndarray
    variance: np.ndarray
    even_variance: np.ndarray
    frequencies: np.ndarray

    @staticmethod
    def of(filaments: Sequence[Blocks], offsets: Sequence[np.ndarray]) -> Template:
        """The mean of filaments whose axes lie at these offsets."""
        spectra = np.concatenate([blocks.centred(offset) for blocks, offset in zip(filaments, offsets)])
        fill = np.concatenate([blocks.fill for blocks in filaments])
        fill = (fill * soundness(spectra, fill))[:, None]
        transfer = np.concatenate([np.tile(blocks.transfer, (len(blocks.fill), 1)) for blocks in filaments])
        weight = (fill * transfer**2).sum(axis=0) + 1e-9
        equator = (fill * transfer * spectra.real).sum(axis=0) / weight
        odd, even = (
            ndimage.gaussian_filter1d(2 * (fill * part**2).mean(axis=0), 1.5) + 1e-30
            for part in (spectra.imag, spectra.real - transfer * equator)
        )
        odd += 1e-12 * odd.max()
        # Two variances of so many blocks differ by this much by chance.
        ratio, chance = np.log(even / odd), PROFILE_SIGMA / np.sqrt(len(fill))
        return Template(
            equator, weight, odd, odd * np.exp(ratio - ratio.clip(-chance, chance)), filaments[0].frequencies
        )

    @property
    def profile(self) -> Profile:
        return Profile.of_equator(self.equator, self.weight, self.frequencies)

    def alone(self, radius_angstrom: float, wider_angstrom: float = 0.0) -> Template:
        """Without the neighbours that lie beyond this radius, and with the walls so much further out."""
        across = np.arange(0.5, radius_angstrom + wider_angstrom + ROUNDS_ANGSTROM[-1])
        # A rod is stretched evenly. In a tube the wall moves as a whole, and the lumen takes up the change.
        wall_angstrom = np.abs(self.profile.values - self.profile.values[-1]).argmax() * STEP_ANGSTROM
        stretched = max(radius_angstrom - wall_angstrom, 2 * abs(wider_angstrom), STEP_ANGSTROM)
        seen = across - wider_angstrom * np.minimum(across / (stretched + wider_angstrom), 1)
        values = np.cos(2 * np.pi * np.outer(np.r_[radius_angstrom, seen], self.frequencies)) @ self.equator
        values = (values[1:] - values[0]) * np.minimum(1 + (radius_angstrom - seen) / ROUNDS_ANGSTROM[-1], 1)
        waves = np.cos(2 * np.pi * np.outer(self.frequencies, across))
        return replace(self, equator=4 * self.frequencies[0] * waves @ values)

    def widths(self, radius_angstrom: float) -> list[Template]:
        """`alone` at each likely width. Too narrow a template would match one wall only."""
        step = ROUNDS_ANGSTROM[-1] / 2
        count = round(WIDTH_RANGE * radius_angstrom / step)
        return [self.alone(radius_angstrom, number * step) for number in range(-count, count + 1)]


def _likeliest_course(blocks: Blocks, matched: np.ndarray, mirrored: np.ndarray) -> np.ndarray:
    """The offsets of the best chain of matches from end to end, by dynamic programming."""
    trials = blocks.trial_offsets()
    phase = (2 * np.pi * np.outer(blocks.frequencies, trials)).astype(np.float32)
    scores = matched.real @ np.cos(phase) - matched.imag @ np.sin(phase)
    scores += mirrored.real @ np.cos(2 * phase) - mirrored.imag @ np.sin(2 * phase)
    # Model error bounds what one block can prove, so that a crossing cannot pull the course away.
    scores /= max(1.0, np.median(scores.max(axis=1) - scores.mean(axis=1)) / 20)
    scores -= 2 * (trials / max(trials[-1], 1)) ** 2
    jumps = (0.5 * ((trials[:, None] - trials) / TYPICAL_SLOPE) ** 2).astype(np.float32)
    looseness = (np.diff(blocks.along_angstrom) ** -2).astype(np.float32)
    return trials[best_chain(scores.astype(np.float32), (jumps * each for each in looseness))]


def match(blocks: Blocks, template: Template, resolution_angstrom: float = 0.0) -> Points:
    """The axis' offset in each block, from the path along which it was cut."""
    used = blocks.fill[:, None] * (blocks.frequencies * resolution_angstrom < 1)
    odd, even, model = template.variance, template.even_variance, template.equator * blocks.transfer
    # A block z has the log likelihood gain Re(z) + symmetry Re(z²).
    gain, symmetry, turn = (
        2 * used * model / even,
        used * (1 / odd - 1 / even) / 2,
        2 * np.pi * blocks.frequencies,
    )
    information = used @ ((2 * model**2 / odd + (even - odd) ** 2 / (even * odd)) * turn**2) + 1e-6
    offsets = _likeliest_course(blocks, blocks.spectra * gain, blocks.spectra**2 * symmetry)
    for _ in range(3):
        centred = blocks.centred(offsets)
        slope = -(centred.imag * (gain + 4 * symmetry * centred.real)) @ turn
        offsets = offsets + np.clip(slope / information, -ROUNDS_ANGSTROM[-1] / 4, ROUNDS_ANGSTROM[-1] / 4)
    return Points(blocks.along_angstrom, offsets, 1 / information)


def _score(blocks: Blocks, template: Template, offsets: np.ndarray) -> float:
    """The log likelihood of the template, at its best contrast, over that of no filament."""
    model = template.equator * blocks.transfer
    overlap = blocks.fill @ blocks.centred(offsets).real @ (model / template.variance)
    return max(overlap, 0) ** 2 / (blocks.fill.sum() * (model**2 / template.variance).sum() + 1e-30)


def best_score(blocks: Blocks, templates: Sequence[Template], variance: np.ndarray) -> float:
    """The log likelihood of the template that fits best, over that of no filament, at this (v,) noise."""
    return max(
        _score(blocks, replace(each, variance=variance), match(blocks, each).sideways_angstrom)
        for each in templates
    )


def amplitude(blocks: Blocks, templates: Sequence[Template], offsets: np.ndarray) -> float:
    """How much of the best template the filament has, about an axis at these (b,) offsets. 1 is all of it."""
    scores = [_score(blocks, each, offsets) for each in templates]
    best = templates[int(np.argmax(scores))]
    whole = blocks.fill.sum() * ((best.equator * blocks.transfer) ** 2 / best.variance).sum()
    return float(np.sqrt(max(scores) / (whole + 1e-30)))


def best_match(blocks: Blocks, templates: Sequence[Template], resolution_angstrom: float = 0.0) -> Points:
    """The axis' distance from a straight line, in each block, by the template that fits best."""
    matches = [match(blocks, template, resolution_angstrom) for template in templates]
    scores = [_score(blocks, each, found.sideways_angstrom) for each, found in zip(templates, matches)]
    best = matches[int(np.argmax(scores))]
    return replace(best, sideways_angstrom=best.sideways_angstrom + blocks.path_angstrom)


def smooth_offsets(blocks: Blocks, axis: Points, stiffness: Stiffness) -> np.ndarray:
    """(b,) the offset of a smooth axis through the points of `best_match`."""
    return stiffness.smooth(axis, blocks.along_angstrom) - blocks.path_angstrom


def _mirror_offset(blocks: Blocks) -> float:
    """The offset, in Å, about which the filament's mean profile is most nearly symmetric."""
    trials = blocks.trial_offsets() * MIRROR_SHARE
    profile = blocks.fill @ blocks.spectra * np.sqrt(blocks.frequencies)
    return trials[np.argmax((np.exp(4j * np.pi * np.outer(trials, blocks.frequencies)) @ profile**2).real)]


def common_template(filaments: Sequence[Blocks], workers: Workers = ALONE) -> Template:
    """The profile that most filaments share.

    The search starts from the picks. Those of a few filaments can be so far off that it locks onto one wall,
    so it is then also started from each filament's own line of symmetry.
    """
    if len(filaments) < FEWEST_FILAMENTS:
        return _aligned_mean(filaments, list(map(_mirror_offset, filaments)), workers)
    picked = _aligned_mean(filaments, [0.0] * len(filaments), workers)
    if len(filaments) >= MANY_FILAMENTS:
        return picked
    mirrored = _aligned_mean(filaments, list(map(_mirror_offset, filaments)), workers)
    return mirrored if picked.variance.sum() > OFF_AXIS_POWER * mirrored.variance.sum() else picked


def _aligned_mean(
    filaments: Sequence[Blocks], starts_angstrom: Sequence[float], workers: Workers
) -> Template:
    """Align the filaments to their mean again and again, starting with each at this offset from its picks."""
    offsets = [np.full(len(each.fill), start) for each, start in zip(filaments, starts_angstrom)]
    template = Template.of(filaments, offsets)
    stiffness = Stiffness()
    for number, resolution in enumerate(ROUNDS_ANGSTROM):
        axes = workers.map(
            partial(best_match, templates=[template], resolution_angstrom=resolution), filaments
        )
        if number == len(ROUNDS_ANGSTROM) // 2:
            stiffness = Stiffness.likeliest(axes[:STIFFNESS_FILAMENTS], swings=False, workers=workers)
        # Blocks aligned one by one are aligned to their own noise too, which would sharpen the mean.
        offsets = [smooth_offsets(*pair, stiffness) for pair in zip(filaments, axes)]
        template = Template.of(filaments, offsets)
    return template


def templates_by_width(filaments: Sequence[Blocks], common: Template, workers: Workers) -> list[Template]:
    """One profile for each width of filament, the commonest first.

    A filament of another width locks one wall onto the common profile. So it lies far from its picks or fits
    poorly, and such filaments seed the next profile. So do the brightest few: a rare thick kind can make half
    of the common profile, and then fits that best of all.
    """
    templates = [common]
    variance, count = templates[0].variance, len(filaments)

    def fitted(members: np.ndarray) -> Template:
        return replace(
            _aligned_mean([filaments[index] for index in members], [0.0] * len(members), ALONE),
            variance=variance,
        )

    def scored(template: Template) -> tuple[np.ndarray, np.ndarray]:
        offsets = workers.map(lambda blocks: match(blocks, template).sideways_angstrom, filaments)
        scores = [_score(blocks, template, offset) for blocks, offset in zip(filaments, offsets)]
        return np.array(scores), np.array([abs(offset.mean()) for offset in offsets])

    best, distance = scored(templates[0])
    scores, lengths = [best], np.array([blocks.fill.sum() for blocks in filaments])
    while len(templates) < MOST_WIDTHS and count >= 4 * FEWEST_FILAMENTS:
        seeds = [np.argsort(oddness)[: count // 5] for oddness in (-distance, best / lengths)]
        seeds.append(np.argsort(-best / lengths)[:FEWEST_FILAMENTS])
        trials = workers.map(lambda seed: scored(fitted(seed))[0], seeds, "Looking for other widths")
        score = max(trials, key=lambda trial: np.maximum(trial, best).sum())
        # Even in ice, a profile gains a log likelihood of about 1 a frequency on its own filaments.
        members = np.flatnonzero(score > np.maximum(CLEARLY_BETTER * best, len(variance) / 2))
        if len(members) < FEWEST_FILAMENTS or (score - best)[members].sum() < 3 * len(variance):
            break
        kind = np.argmax(scores, axis=0)
        kind[members] = len(templates)
        groups = [np.flatnonzero(kind == number) for number in np.argsort(-np.bincount(kind), kind="stable")]
        if min(len(group) for group in groups) < FEWEST_FILAMENTS:
            break
        # The known profiles are compared as they are without the new one's filaments.
        refitted = [fitted(group) for group in groups]
        new = next(each for each, group in zip(refitted, groups) if members[0] in group)
        others = [each for each in refitted if each is not new]
        if not _is_another_width(new, others, [filaments[index] for index in members]):
            break
        templates = refitted
        scores, distances = (list(each) for each in zip(*map(scored, templates)))
        best, distance = np.max(scores, axis=0), np.choose(np.argmax(scores, axis=0), distances)
    return templates


def _is_another_width(new: Template, known: Sequence[Template], members: Sequence[Blocks]) -> bool:
    """Whether the new profile is of another width, and not of filaments with neighbours or of pairs."""
    contrast = known[0].profile.contrast
    own, *others = (each.profile.times(contrast) for each in (new, *known))
    # Under their own profile, filaments come back to their picks.
    offset, before = (
        np.mean([abs(match(blocks, each).sideways_angstrom.mean()) for blocks in members])
        for each in (new, known[0])
    )

    def differs(other: Profile) -> bool:
        inside = own.across_angstrom < min(own.radius_angstrom, other.radius_angstrom)
        is_alike = np.corrcoef(own.values[inside], other.values[inside])[0, 1] > SAME_PROFILE
        return abs(own.radius_angstrom / other.radius_angstrom - 1) > SAME_WIDTH and not is_alike

    return bool(
        offset < min(own.radius_angstrom / 4, before + ROUNDS_ANGSTROM[-1] / 5) and all(map(differs, others))
    )


def flipping_lead(filaments: Sequence[Blocks], template: Template) -> float:
    """The log likelihood that phases were flipped once too often or too seldom, over that they are right.

    Filaments at different defoci then disagree on the sign of the equator beyond the CTF's first zero.
    """
    # Axes that were matched on finer detail would hide a wrong sign by a shift of half its period.
    coarse = [match(blocks, template, ROUNDS_ANGSTROM[1]) for blocks in filaments]
    offsets = [Stiffness().smooth(points, points.along_angstrom) for points in coarse]
    spectra = np.array([each.fill @ each.centred(offset).real for each, offset in zip(filaments, offsets)])
    ctfs, template = np.array([blocks.ctf for blocks in filaments]), Template.of(filaments, offsets)
    terms = np.array([spectra * ctfs, spectra * np.abs(ctfs)])
    weights = np.array([blocks.fill.sum() for blocks in filaments])[:, None] * ctfs**2
    fitted = terms.sum(axis=1, keepdims=True) * weights / (weights.sum(axis=0) + 1e-30)
    # Filaments that hardly twist each have a profile of their own, so they scatter by more than their noise.
    scatter = 2 * ((terms - fitted) ** 2).sum(axis=1).min(axis=0)
    wrong, right = terms.sum(axis=1) ** 2
    return float(((wrong - right) / np.maximum(template.weight * template.variance, scatter)).sum())


def shows_a_filament(filaments: Sequence[Blocks]) -> bool:
    """Whether the mean profile stands out before any alignment, which would find one in pure noise too."""
    template = Template.of(filaments, [np.zeros(len(blocks.fill)) for blocks in filaments])
    chi_squared = 2 * template.equator**2 * template.weight / template.variance
    return bool(chi_squared.max() > PROFILE_SIGMA**2)
