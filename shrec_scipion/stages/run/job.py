"""What follows the search, for one kind of filament: posing, polishing and writing the folder."""

from __future__ import annotations

import math
import time
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

from shrec_scipion.core.filaments.ctf import Ctf
from shrec_scipion.core.geometry import in_hand, wrap
from shrec_scipion.core.maps.halves import Halves
from shrec_scipion.core.model.track import Track
from shrec_scipion.core.records import RecordedOptions
from shrec_scipion.core.search.registry import AUTO
from shrec_scipion.core.settings import described
from shrec_scipion.core.types import CONFIDENT, LEFT, RIGHT, Result, Strip
from shrec_scipion.core.verdict.cause import Cause, Judgement
from shrec_scipion.core.verdict.hand import Depth
from shrec_scipion.core.verdict.settings import VERDICT
from shrec_scipion.core.workers import Workers
from shrec_scipion.io import results
from shrec_scipion.io.checkpoints import read_checkpoint, write_checkpoint
from shrec_scipion.io.folder import Work
from shrec_scipion.io.models import Models, write_models
from shrec_scipion.report import notes
from shrec_scipion.runtime.progress import step
from shrec_scipion.stages.run import setbacks
from shrec_scipion.stages.run.examples import examples
from shrec_scipion.stages.run.finish import outcome_of, with_refined_symmetry
from shrec_scipion.stages.run.flipping import correct_flipping
from shrec_scipion.stages.run.hand import choose_hand, with_alpha_helices
from shrec_scipion.stages.run.options import Options
from shrec_scipion.stages.run.outcome import Outcome, of_search_alone
from shrec_scipion.stages.run.polish import POLISH, Polisher, Progress
from shrec_scipion.stages.run.pose import Posing, pose_all, restitcher, scaled_models
from shrec_scipion.stages.run.publish import publish
from shrec_scipion.stages.run.setbacks import surviving
from shrec_scipion.stages.run.solution import Solution, judged, with_contradictions
from shrec_scipion.stages.run.stretches import stretches_of, without_model
from shrec_scipion.stages.run.tracked import Reading, Tracked
from shrec_scipion.stages.segments.load import Particles
from shrec_scipion.stages.segments.straighten import Straightener

POLISHING = "polishing.npz"
NO_RESOLUTION = (
    "No resolution is stated, since the images clearly favour another symmetry. The half maps agree to "
    "{:.1f} Å, but both can be wrong in the same way."
)
TOO_MANY_LINES = (
    "The map ends at {:.1f} Å: beyond that, this helix has too many layer lines for the polishing. "
    "RELION can go on from these poses."
)


@dataclass(frozen=True)
class Job:
    """One run's input, choices and folder.

    Attributes:
        recorded: the `options` of its result.
        began: when it did, by `time.perf_counter`.
        known_hand: the hand to take if the images show none, and whether an earlier run has measured it.
        hold_lattice: rise and twist stay as they are, so that poses from several runs can be joined.
    """

    particles: Particles
    straightener: Straightener
    options: Options
    recorded: dict[str, Any]
    work: Work
    workers: Workers
    began: float
    known_hand: tuple[str, bool] = (RIGHT, False)
    hold_lattice: bool = False

    def of_kind(self, number: int, first: Result) -> Job:
        """That of another kind, which has a folder inside the first one's."""
        name = f"{results.KIND}{number}"
        work = Work(self.work.path / name, self.work.checkpoints / name)
        for folder in (work.path, work.checkpoints):
            self.workers.from_leader(partial(folder.mkdir, exist_ok=True))
        recorded = {**first.options, "output": str(Path(self.recorded["output"], name))}
        return replace(
            self,
            work=work,
            recorded=recorded,
            particles=replace(self.particles, extracted=None),
            options=replace(self.options, symmetry=None),
        )

    def finish(self, solution: Solution, polish: bool) -> Result:
        """Pose the segments under the solution's chosen candidate, and write everything."""
        failures: list[str] = []
        outcome, models = None, solution.models
        if models.candidates:
            step("Posing the segments", solution.result.symmetry)
            with surviving(setbacks.POSING, failures, self.workers):
                solution = replace(solution, models=scaled_models(models, self.straightener, self.workers))
                with surviving(setbacks.FLIPPING, failures, self.workers):
                    correct_flipping(solution, self.straightener, self.workers)
                outcome, models = self._best_posed(solution, polish, failures)
        outcome = outcome or self._symmetry_alone(solution)
        if not outcome.result.candidates:
            with surviving(setbacks.SORTING, failures, self.workers):
                outcome.stretches = without_model(self.straightener, self.workers)
        outcome.result.notes[:0] = failures
        return self.write(outcome, models if outcome.result.candidates else None)

    def _best_posed(self, solution: Solution, polish: bool, failures: list[str]) -> tuple[Outcome, Models]:
        """Polished if that is asked for and succeeds."""
        # Before the hand is chosen, which only a confident result may claim.
        solution = replace(
            solution, result=with_contradictions(solution.result, self.straightener.contradictions)
        )
        if polish:
            with surviving(setbacks.POLISHING, failures, self.workers):
                return self._posed(solution, polish=True)
        return self._posed(solution, polish=False)

    def _symmetry_alone(self, solution: Solution) -> Outcome:
        """What the search found, with no poses and no map."""
        result = solution.result
        if not result.candidates:
            return Outcome(result, plots=solution.plots)
        known, is_measured = self.known_hand
        hand = self._asked_hand(result) or known
        result = replace(in_hand(result, hand), hand_measured=is_measured and hand == known)
        return Outcome(result, plots=of_search_alone(solution.plots))

    def _posed(self, solution: Solution, polish: bool) -> tuple[Outcome, Models]:
        found = (
            self._polished(solution)
            if polish
            else pose_all(self.straightener, solution, self.hold_lattice, self.workers)
        )
        if not found:
            result = judged(replace(solution.result, candidates=[], kinds=[]), Judgement(Cause.NOT_POSED))
            return Outcome(result, plots=solution.plots), solution.models
        posing, halves = found
        searched, solution = solution.result, with_refined_symmetry(solution, posing)
        asked = self._asked_hand(solution.result)
        result = with_alpha_helices(solution.result, halves)
        result = choose_hand(result, posing.depth, asked, self.known_hand, bool(self.options.mirrored))
        if posing.magnification is not None:
            (xx, xy), (_, yy) = posing.magnification.tolist()
            result.measurements["anisotropy_deg"] = math.degrees(math.atan2(2 * xy, xx - yy)) / 2
        if polish:
            result.settings = {**result.settings, "polish": described(POLISH)}
        segments = self.straightener.segments
        outcome = outcome_of(result, solution, posing, halves, segments, polish, self.workers)
        with surviving(setbacks.SORTING, outcome.result.notes, self.workers):
            outcome.stretches = stretches_of(posing.tracked.readings, searched, result.hand)
        if _is_rejected(solution):
            _withhold_resolution(outcome.result)
        return outcome, solution.models

    def write(self, outcome: Outcome, models: Models | None = None) -> Result:
        """Add what every method reports, and write the folder."""
        step("Writing the result", outcome.result.symmetry)
        straightener = self.straightener
        result = with_contradictions(outcome.result, straightener.contradictions)
        measurements = straightener.measurements
        measurements.update(result.measurements)
        measurements["seconds"] = round(time.perf_counter() - self.began, 1)
        result = replace(
            result,
            options=RecordedOptions(result.options, **self.recorded),
            measurements=measurements,
            notes=straightener.notes + result.notes + notes.of_measurements(measurements),
        )
        outcome.plots.update(straightener.plots)
        if outcome.stretches:
            with surviving(setbacks.FIGURES, result.notes, self.workers):
                outcome.plots.update(examples(straightener, outcome.stretches))

        if models:
            self.workers.from_leader(lambda: write_models(self.work.path, models))
        return publish(self.work.path, self.particles, replace(outcome, result=result), self.workers)

    def _asked_hand(self, result: Result) -> str | None:
        """That of `--hand` or else of `--symmetry`. `result` is right-handed."""
        if self.options.hand != AUTO:
            return self.options.hand
        if not self.options.symmetry:
            return None
        (_, given, cn), found = self.options.symmetry, result.candidates[result.chosen].symmetry.twist_deg
        return RIGHT if abs(wrap(given - found, 360 / cn)) <= abs(wrap(given + found, 360 / cn)) else LEFT

    def _polished(self, solution: Solution) -> tuple[Posing, Halves] | None:
        path, workers = self.work.checkpoints / POLISHING, self.workers
        pixel = self.straightener.segments.pixel_angstrom
        progress = workers.from_leader(
            lambda: read_checkpoint(path, (Progress, Posing, Tracked, Reading, Strip, Ctf, Track, Depth))
        )

        def save(progress: Progress) -> None:
            workers.from_leader(lambda: write_checkpoint(path, progress))

        if progress:
            solution.result.notes.append(notes.POLISHING_CONTINUED)
        else:
            found = pose_all(self.straightener, solution, self.hold_lattice, workers)
            if found is None:
                return None
            searched = solution.models.candidates[solution.result.chosen].basis.resolution_angstrom
            progress = Progress.after(found[0], searched, pixel)
            del found
            save(progress)
        posing = progress.posing
        stitcher = restitcher(self.straightener, posing.models[0], pixel)
        if posing.magnification is not None:
            stitcher = replace(stitcher, magnification=posing.magnification)
        self.straightener.forget_strips()
        step(f"Polishing at {pixel:.3g} Å a pixel", solution.result.symmetry)
        halves = Polisher(stitcher, progress, workers, save).polish()
        if progress.finest_angstrom > 2 * pixel:
            solution.result.notes.append(TOO_MANY_LINES.format(progress.finest_angstrom))
        return posing, halves


def _is_rejected(solution: Solution) -> bool:
    """Whether the search found the chosen candidate clearly worse than the first."""
    result, leads = solution.result, solution.plots.get("candidate_lead_sigma", ())
    if result.chosen < len(leads):
        return bool(result.chosen and leads[result.chosen] >= VERDICT.lead_sigma)
    return bool(result.chosen and result.judgement and result.judgement.verdict == CONFIDENT)


def _withhold_resolution(result: Result) -> None:
    """Other Bessel orders on the same layer lines fit both halves alike, so their FSC is as good."""
    result.measurements.pop("resolution_standard_angstrom", None)
    if "resolution_angstrom" in result.measurements:
        agreed = result.measurements["halves_agree_angstrom"] = result.measurements.pop("resolution_angstrom")
        result.notes.append(NO_RESOLUTION.format(agreed))
