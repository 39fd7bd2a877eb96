"""Checking the stated voltage, pixel size and defocus against the Thon rings, before the search.

The rings measure wavelength × defocus / pixel size². If most micrographs are off by one factor, the voltage,
the pixel size or the unit of the defocus is wrong. A micrograph that is off alone has a failed CTF fit.
"""

from __future__ import annotations

import logging
from dataclasses import dataclass, fields, replace
from typing import Any, Callable

import numpy as np

from shrec_scipion.core.filaments.ctf import PHASE_FLIPPED, RAW, Ctf, wavelength_angstrom
from shrec_scipion.core.filaments.thon import BAND_ANGSTROM
from shrec_scipion.core.picks.chains import group_numbers
from shrec_scipion.core.types import Contradiction
from shrec_scipion.core.workers import Workers
from shrec_scipion.io import columns, optics
from shrec_scipion.io.labels import MICROGRAPH
from shrec_scipion.io.missing import listed
from shrec_scipion.io.text import decode
from shrec_scipion.stages.segments.flipping_check import STATED_DEFOCUS
from shrec_scipion.stages.segments.load import Particles
from shrec_scipion.stages.segments.rings import SEEN, Rings, common_factor, evenly, measure_rings, refit
from shrec_scipion.stages.segments.straighten import FLIPPING_LEAD, Straightener

log = logging.getLogger(__name__)

# So many micrographs decide on the voltage and the pixel size. The rest are read only if these show rings.
SAMPLE_MICROGRAPHS = 48
VOLTAGES_KV = (80.0, 100.0, 120.0, 200.0, 300.0)
ANGSTROM_PER_NM = 10.0
# A reading fits if it gives the rings' factor within this share. Neighbouring voltages differ by 10 %.
READING_TOLERANCE = 0.04
# The binning that is most often left out of a pixel size.
BINNING = 2
FAILED_FIT = "failed CTF fit"


def check_optics(particles: Particles, workers: Workers, phase_flipped: bool | None = None) -> Particles:
    """The particles with the CTFs that their rings show, in `segments` and in `table`.

    If the rings contradict nothing, or there are none, the same object is returned.

    Args:
        phase_flipped: whether the images are, if that is known better than the table knows it. A CTF that
            has been used to flip phases cannot be corrected.
    """
    state = particles.segments.ctf.state
    # Premultiplied images have the rings of the stated CTF, right or wrong.
    checked = np.flatnonzero(np.isin(state, (RAW, PHASE_FLIPPED)))
    if len(checked) == 0:
        return particles
    is_flipped = state == PHASE_FLIPPED if phase_flipped is None else np.full(len(state), phase_flipped)
    micrograph = columns.micrograph_numbers(particles.table, particles.rows)
    voltage, pixel = particles.segments.ctf.voltage_kv, particles.images.stored_pixel_angstrom
    lost: list[np.ndarray] = []
    for session in _split(checked, group_numbers(voltage, pixel, is_flipped)):
        check = _Check(particles, workers, _split(session, micrograph), bool(is_flipped[session[0]]))
        lost += check.run()
        particles = check.particles
    return _without(particles, np.concatenate(lost)) if lost else particles


def checked_straightener(
    particles: Particles,
    workers: Workers,
    phase_flipped: bool | None,
    straightener_of: Callable[[Particles], Straightener],
) -> tuple[Particles, Straightener]:
    """The particles after `check_optics`, and their straightener.

    Only the straightener can tell that images are phase-flipped with no mark in the table, or marked wrongly.
    That decides whether a CTF can be corrected, so the check is then made again.
    """
    checked = check_optics(particles, workers, phase_flipped)
    straightener = straightener_of(checked)
    if checked is particles or phase_flipped is not None or straightener.flipping_lead < FLIPPING_LEAD:
        return checked, straightener
    # Images that were flipped with a failed fit can hide the flipping of the rest, until they are left out.
    again = check_optics(particles, workers, not particles.is_flipped)
    second = straightener_of(again)
    if particles.is_flipped != second.phase_flipped or particles.is_flipped != straightener.phase_flipped:
        return again, second
    return checked, straightener


@dataclass(frozen=True)
class _Failure:
    """A micrograph whose rings contradict its defocus. `fitted` is the CTF to use instead, if any."""

    members: np.ndarray
    stated_angstrom: float
    shown_angstrom: float
    fitted: Ctf | None


@dataclass(frozen=True)
class _Reading:
    """What could make the rings lie at `factor` times the stated defocus. The header is a stack's."""

    factor: float
    stated_kv: float
    stated_pixel_angstrom: float
    header_pixel_angstrom: float

    @property
    def is_in_nm(self) -> bool:
        return self._fits(ANGSTROM_PER_NM)

    @property
    def is_header_right(self) -> bool:
        header = self.header_pixel_angstrom
        return header > 0 and self._fits((self.stated_pixel_angstrom / header) ** 2)

    @property
    def voltage_kv(self) -> float | None:
        """The usual voltage that explains the factor, unless the header's pixel size does."""
        stated = wavelength_angstrom(self.stated_kv)
        fitting = [kv for kv in VOLTAGES_KV if self._fits(wavelength_angstrom(kv) / stated)]
        return fitting[0] if fitting and not self.is_header_right else None

    def contradiction(self, done: str, is_used: bool) -> Contradiction:
        """`done` says what was done about it, and `is_used` whether the run follows the rings."""
        seen = f"The Thon rings lie as if the defocus were {self.factor:.2f} times what the table says."
        if self.is_in_nm:
            return Contradiction(STATED_DEFOCUS, f"{seen} It seems to be in nm. {done}", is_used)
        # The rings cannot tell a wrong voltage from a wrong pixel size, which would make the rise wrong.
        scale, stated = self.factor**-0.5, self.stated_pixel_angstrom
        causes = f"a pixel size of {stated * scale:.3g} Å instead of {stated:g}"
        if self.is_header_right:
            causes += ", as the stacks' headers say"
        if self.voltage_kv:
            causes = f"a voltage of {self.voltage_kv:g} kV instead of {self.stated_kv:g}, or {causes}"
        note = (
            f"{seen} That fits {causes}. {done} If the pixel size is wrong, the true rise and every other "
            f"length are {scale:.3g} times those given here."
        )
        subject = "the stated voltage or pixel size" if self.voltage_kv else "the stated pixel size"
        return Contradiction(subject, note + " Correct the input's table and run again." * is_used, False)

    def _fits(self, factor: float) -> bool:
        return bool(abs(self.factor / factor - 1) < READING_TOLERANCE)


@dataclass
class _Check:
    """Micrographs of one voltage and pixel size, each as the indices of its segments."""

    particles: Particles
    workers: Workers
    micrographs: list[np.ndarray]
    is_flipped: bool

    def run(self) -> list[np.ndarray]:
        """Correct `particles`, and return the micrographs to leave out."""
        sample = self._sample()
        factor = self._factor(sample)
        log.info("Thon rings: shown over stated defocus is %s", f"{factor:.3f}" if factor else "not known")
        if factor and factor != 1:
            self._mend_all(factor)
            if self.is_flipped:
                return []
            sample = self._sample()
        elif not factor and all(rings.score < SEEN for rings in sample.values()):
            return []

        def failure_of(number: int) -> _Failure | None:
            return self._failure(number, sample.get(number) or self._rings(number))

        found = self.workers.map(failure_of, range(len(self.micrographs)), "Checking the defocus")
        is_confirmed = bool(factor) or any(rings.confirms for rings in sample.values())
        return self._mend_each([each for each in found if each], is_confirmed)

    def _factor(self, sample: dict[int, Rings]) -> float | None:
        factor = common_factor(list(sample.values()))
        is_band_cut = 2 * self.particles.images.pixel_angstrom < BAND_ANGSTROM[1]
        if is_band_cut and (factor is None or factor < 1 / BINNING):
            # If the table forgot a binning, most rings lie beyond the band, at what passes for finer detail.
            binned = common_factor(list(self._sample(BINNING).values()))
            if binned and binned < BINNING:
                return binned / BINNING**2
        return factor

    def _rings(self, number: int, binning: int = 1) -> Rings:
        images, ctf = self.particles.images, self.particles.segments.ctf
        stored = binning * images.stored_pixel_angstrom
        images = replace(images, pixel_angstrom=binning * images.pixel_angstrom, stored_pixel_angstrom=stored)
        return measure_rings(images, ctf, self.micrographs[number])

    def _sample(self, binning: int = 1) -> dict[int, Rings]:
        # A micrograph in focus or beyond has no ratio to its rings.
        stated = self.particles.segments.ctf.defocus_angstrom
        numbers = np.flatnonzero([stated[members].min() > 0 for members in self.micrographs])
        chosen = evenly(numbers, SAMPLE_MICROGRAPHS).tolist() if len(numbers) else []
        return dict(zip(chosen, self.workers.map(lambda number: self._rings(number, binning), chosen)))

    def _failure(self, number: int, rings: Rings) -> _Failure | None:
        if rings.objection < SEEN:
            return None
        members = self.micrographs[number]
        fitted = refit(self.particles.images, self.particles.segments.ctf, members, rings)
        shown = float(fitted.defocus_angstrom) if fitted else rings.shown_angstrom
        if rings.is_near(shown, rings.stated_angstrom):
            return None
        return _Failure(members, rings.stated_angstrom, shown, None if self.is_flipped else fitted)

    def _mend_all(self, factor: float) -> None:
        """Follow rings that lie at `factor` times the stated defocus in most micrographs."""
        members, ctf = np.concatenate(self.micrographs), _copy(self.particles.segments.ctf)
        images, first = self.particles.images, members[0]
        reading = _Reading(
            factor,
            float(ctf.voltage_kv[first]),
            float(images.stored_pixel_angstrom[first]),
            images.stacks[images.stack[first]].pixel_angstrom[0],
        )
        if self.is_flipped:
            done = (
                "The images are phase-flipped, perhaps with the wrong CTF, so nothing was changed. "
                "Correct the table, extract without phase flipping and run again."
            )
            self._report(reading.contradiction(done, is_used=False))
            return
        if reading.voltage_kv:
            ctf.voltage_kv[members] = reading.voltage_kv
            done = f"{reading.voltage_kv:g} kV was used, and is written with the particles."
        else:
            scale = ANGSTROM_PER_NM if reading.is_in_nm else factor
            ctf.defocus_u_angstrom[members] *= scale
            ctf.defocus_v_angstrom[members] *= scale
            done = f"Every defocus was multiplied by {scale:.3g}, and is written so with the particles."
        self._use(ctf)
        self._report(reading.contradiction(done, is_used=True))

    def _mend_each(self, failures: list[_Failure], is_confirmed: bool) -> list[np.ndarray]:
        """`is_confirmed`: other micrographs show that the voltage and the pixel size are right."""
        mended, lost = (
            [each for each in failures if each.fitted],
            [each for each in failures if not each.fitted],
        )
        doubt = " No other micrograph confirms the voltage and the pixel size, so check those too."
        if mended:
            ctf = _copy(self.particles.segments.ctf)
            for each in mended:
                for name in ("defocus_u_angstrom", "defocus_v_angstrom", "astigmatism_deg"):
                    getattr(ctf, name)[each.members] = np.round(getattr(each.fitted, name), 1)
            self._use(ctf)
            note = (
                f"{self._described(mended)} The rings' defocus was used, and is written with the particles."
            )
            self._report(Contradiction(STATED_DEFOCUS, note + doubt * (not is_confirmed), is_confirmed))
        if not lost:
            return []
        if not is_confirmed or len(lost) == len(self.micrographs):
            note = f"{self._described(lost)} Nothing was changed. Fit the CTF again.{doubt}"
            self._report(Contradiction(STATED_DEFOCUS, note, False))
            return []
        why = (
            "they were phase-flipped with it" if self.is_flipped else "the rings are too faint for a new fit"
        )
        count = sum(len(each.members) for each in lost)
        note = f"{self._described(lost)} The {count:,} segments with that defocus were left out, since {why}."
        self._report(Contradiction(STATED_DEFOCUS, note, True))
        return [each.members for each in lost]

    def _described(self, failures: list[_Failure]) -> str:
        names, first = [self._name(each.members[0]) for each in failures], failures[0]
        values = f"{first.shown_angstrom / 1e4:.2f} µm, not the stated {first.stated_angstrom / 1e4:.2f} µm"
        if len(failures) == 1:
            return f"The Thon rings of {listed(names)} show a defocus of {values}."
        log.info("The Thon rings contradict the defocus of %s", ", ".join(names))
        return (
            f"The Thon rings contradict the defocus of {len(names):,} micrographs: {listed(names)}. "
            f"The first shows {values}."
        )

    def _name(self, segment: int) -> str:
        table, row = self.particles.table, self.particles.rows[segment]
        if MICROGRAPH in table.rows:
            return decode(table.rows.columns[MICROGRAPH][row])
        return table.stack_names[table.stack[row]]

    def _use(self, ctf: Ctf) -> None:
        particles = self.particles
        table = optics.with_ctf(particles.table, particles.rows, ctf)
        self.particles = replace(particles, segments=replace(particles.segments, ctf=ctf), table=table)

    def _report(self, found: Contradiction) -> None:
        self.particles = replace(self.particles, contradictions=(*self.particles.contradictions, found))


def _copy(ctf: Ctf) -> Ctf:
    return Ctf(*(np.array(getattr(ctf, each.name)) for each in fields(Ctf)))


def _split(indices: np.ndarray, labels: np.ndarray) -> list[np.ndarray]:
    """The indices, grouped by their labels and otherwise in order."""
    ordered = indices[np.argsort(labels[indices], kind="stable")]
    return np.split(ordered, np.flatnonzero(np.diff(labels[ordered])) + 1)


def _without(particles: Particles, lost: np.ndarray) -> Particles:
    """The particles less some segments, which join the dropped rows."""
    segments, kept = particles.segments, np.setdiff1d(np.arange(len(particles.rows)), lost)
    by_segment: dict[str, Any] = {
        name: value[kept] for name, value in vars(segments).items() if isinstance(value, (np.ndarray, Ctf))
    }
    by_segment["filament"] = np.unique(by_segment["filament"], return_inverse=True)[1]
    return replace(
        particles,
        segments=replace(segments, **by_segment),
        images=particles.images.take(kept),
        dropped={**particles.dropped, FAILED_FIT: particles.rows[lost]},
        rows=particles.rows[kept],
        track_angstrom=particles.track_angstrom[kept],
    )
