"""Finding the tracks of many strips under a fixed model."""

from __future__ import annotations

from dataclasses import replace
from functools import partial
from typing import Sequence

import numpy as np

from shrec_scipion.core.align.follow import Followed, follow
from shrec_scipion.core.align.piecewise import PiecewisePlacer
from shrec_scipion.core.align.place import Placer
from shrec_scipion.core.align.registers import Registers
from shrec_scipion.core.align.ribbon import RibbonPlacer, as_ribbon
from shrec_scipion.core.filaments.profile import brightness, shows_profile
from shrec_scipion.core.helix.bessel import TYPICAL_TILT_RAD
from shrec_scipion.core.model.model import HelixModel
from shrec_scipion.core.model.sample import Sample
from shrec_scipion.core.model.track import Track
from shrec_scipion.core.model.view import View
from shrec_scipion.core.types import Strip
from shrec_scipion.core.workers import Workers

# A strip is placed afresh if its lines have less than this share of the usual amplitude.
DOUBTFUL_LIKENESS = 0.85
# A tilt of this many times the median is an outlier.
ODD_TILT = 4.0
# The stage may be tilted if the LEVEL_SHARE quantile of the tilts exceeds RANGE_END of the range searched.
LEVEL_SHARE, RANGE_END = 0.9, 0.75
# Straightening mistakes a line of order 1 for a bend if its period is longer than this.
LOPSIDED_ANGSTROM = 2000.0
# So much filament is one task for a worker.
BATCH_ANGSTROM = 25_000.0


def track_strips(sample: Sample, model: HelixModel, steep: bool = True) -> list[Followed]:
    """One result per strip, with no prior pose: each is placed, judged stretch by stretch, and refined.

    `steep` is as in `follow_all`. It is slow on strips that are of another kind.
    """
    resolution, workers = model.basis.resolution_angstrom, sample.workers
    followed = follow_all(model, sample.views(resolution), [None] * len(sample.strips), workers, steep=steep)
    for afresh in (doubtful(sample.strips, model, followed), None):
        tracks = [each.track for each in followed]
        followed = follow_all(model, sample.views(resolution, tracks), tracks, workers, afresh, True)
    return followed


def follow_all(
    model: HelixModel,
    views: Sequence[View],
    tracks: Sequence[Track | None],
    workers: Workers,
    afresh: np.ndarray | None = None,
    judge_fit: bool = False,
    steep: bool = False,
) -> list[Followed]:
    """Take one step on each track, and place the strips that need it.

    Args:
        tracks: one for each view. A strip with None is placed.
        afresh: (f,) True for strips to place again. The better of the old and the new track is kept.
        judge_fit: decide again which stretches fit.
        steep: try steep tilts when placing, even if the tracks do not suggest a tilted stage.
    """
    placing = np.array([track is None for track in tracks]) | (False if afresh is None else afresh)
    plain = model.of_subunits()
    placer = _placer(plain, views[0]) if placing.any() else None
    # If a lopsided filament hardly twists, straightening has centred its mass and not its helical axis.
    is_lopsided = bool(np.any((np.abs(plain.orders) == 1) & (np.abs(plain.heights) * LOPSIDED_ANGSTROM < 1)))
    seam = model.subunits and Registers(model, model.subunits)

    def best(index: int) -> Followed:
        view, track = views[index], tracks[index]
        if placer is None or not placing[index]:
            assert track is not None
            return follow(view, model, track, judge_fit)
        placed = [
            follow(view, plain, each)
            for each in placer.tracks(view, track, sideways=track is not None or is_lopsided)
        ]
        if len(placed) == 1 and track is None and not (judge_fit or seam):
            return placed[0]
        starts = [seam.best(view, each.track) if seam else each.track for each in placed]
        starts = [replace(each, fits=track.fits) for each in starts] if track else starts
        trials = [follow(view, model, each, judge_fit) for each in (*starts, track) if each]
        trials.sort(key=lambda each: -each.evidence)
        rivals = [each.evidence for each in trials if each.track.sense != trials[0].track.sense]
        if not rivals:
            return trials[0]
        decided = replace(trials[0].track, polarity_lead=trials[0].evidence - rivals[0])
        return replace(trials[0], step=replace(trials[0].step, track=decided))

    followed = workers.map(best, range(len(views)), "Following filaments")
    if placer and (steep or _fill_the_range(followed, placer)):
        return _with_steep_tracks(model, placer, views, followed, workers)
    return followed


def _placer(model: HelixModel, view: View) -> PiecewisePlacer:
    ribbon = as_ribbon(model)
    return RibbonPlacer(ribbon, view) if ribbon else Placer(model, view)


def _fill_the_range(followed: Sequence[Followed], placer: PiecewisePlacer) -> bool:
    """Whether so many tilts lie near the end of the placer's range that others may lie beyond it."""
    tilts = [abs(each.track.tilt_rad.mean()) for each in followed if each.shows_helix]
    return bool(tilts and np.quantile(tilts, LEVEL_SHARE) > RANGE_END * placer.reach_rad)


def _with_steep_tracks(
    model: HelixModel,
    level: PiecewisePlacer,
    views: Sequence[View],
    followed: Sequence[Followed],
    workers: Workers,
) -> list[Followed]:
    """Each strip's track, or a steeper one than `level` tries, if that fits better."""
    plain, seam = model.of_subunits(), model.subunits and Registers(model, model.subunits)
    tilts = np.array([abs(each.track.tilt_rad.mean()) for each in followed])
    strips = [view.strip for view in views]
    may_be_steep = doubtful(strips, model, followed) | (tilts > RANGE_END * level.reach_rad)
    # Tilt does not change a filament's profile, so a strip that shows no profile is ice and is skipped.
    tried = np.flatnonzero(may_be_steep & shows_profile(strips))

    def placed(placer: PiecewisePlacer, index: int) -> Followed:
        # A track that shows no helix has no reliable axis or stretches to start from.
        view, start = views[index], followed[index].track if followed[index].shows_helix else None
        found = follow(view, plain, placer.tracks(view, start)[0])
        return follow(view, model, seam.best(view, found.track)) if seam and found.shows_helix else found

    best = list(followed)
    for placer in level.steeper() if len(tried) else ():
        for index, found in zip(tried, workers.map(partial(placed, placer), tried, "Trying steep tilts")):
            if found.shows_helix and found.evidence > best[index].evidence:
                best[index] = found
    return best


def contrasts(strips: Sequence[Strip], model: HelixModel, followed: Sequence[Followed]) -> np.ndarray:
    """(f,) how strong each strip's layer lines should be, as a share of the model's."""
    fitted = np.array([each.track.contrast for each in followed])
    # A slow helix's equator varies between filaments, so a track's contrast comes from the lines alone.
    return np.maximum(fitted, brightness(strips)) if model.is_bunched else fitted


def doubtful(strips: Sequence[Strip], model: HelixModel, followed: Sequence[Followed]) -> np.ndarray:
    """(f,) True for the tracks that may be wrong: they fit poorly, only in part, or at an odd tilt."""
    likeness, tilts = np.array([(each.likeness, np.abs(each.track.tilt_rad).mean()) for each in followed]).T
    is_sound = [each.shows_helix and each.track.fits.mean() > DOUBTFUL_LIKENESS**2 for each in followed]
    usual = np.quantile(likeness, 0.7) * np.minimum(contrasts(strips, model, followed), 1)
    return (
        ~np.array(is_sound)
        | (likeness < DOUBTFUL_LIKENESS * usual)
        | (tilts > ODD_TILT * np.median(tilts) + TYPICAL_TILT_RAD / 2)
    )
