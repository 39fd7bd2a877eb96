"""An amyloid's strips are placed at their true poses, and stay there."""

from dataclasses import replace

import numpy as np
import pytest
from known_strips import Known

from shrec_scipion.core.align.follow import follow
from shrec_scipion.core.align.ribbon import RibbonPlacer, as_ribbon
from shrec_scipion.core.geometry import wrap
from shrec_scipion.core.helix.lattice import Lattice
from shrec_scipion.core.model.track import cut_strip
from shrec_scipion.core.simulate import amyloid_fibril
from shrec_scipion.core.types import Symmetry
from shrec_scipion.core.verdict.compare import stack_alike

IMAGES = {"pixel_angstrom": 2.0, "box_px": 96, "step_angstrom": 50.0, "dose": 40.0, "tilt_spread_deg": 4.0}
FORMS = {"lopsided": Symmetry(4.75, -1.9), "screw": Symmetry(2.375, 179.2)}


@pytest.fixture(scope="module", params=FORMS)
def known(request):
    helix = amyloid_fibril(FORMS[request.param], 45, seed=3)
    return Known(helix, filaments=8, segments_per_filament=18, seed=1, **IMAGES)


def azimuths_deg(track, model):
    """Of the cross-section, at each knot."""
    line = as_ribbon(model).lattice.to_phases[0]
    return np.degrees(line @ [track.rot_rad, track.height_angstrom] / line[0])


def test_every_strip_is_placed_where_refinement_from_the_truth_ends(known):
    model, views = known.fit.model, known.views([None] * len(known.tracks))
    placer, fold = RibbonPlacer(as_ribbon(model), views[0]), round(4.75 / model.symmetry.rise_angstrom)
    for view, true in zip(views, known.fit.tracks):
        found = placer.tracks(view)[0]
        assert found.sense == true.sense
        assert np.median(np.abs(wrap(azimuths_deg(found, model) - azimuths_deg(true, model), 360 / fold))) < 8
        assert abs(np.mean(found.across_angstrom - true.across_angstrom)) < 2.5
        assert np.degrees(found.tilt_rad.mean() - true.tilt_rad.mean()) == pytest.approx(0, abs=2)


def test_strips_of_a_single_piece_get_their_tilts_too(known):
    short = [cut_strip(strip, np.array([100, 255]))[1] for strip in known.sample.strips]
    views = known.sample.with_strips(short).views(known.survey.finest_angstrom)
    placer = RibbonPlacer(as_ribbon(known.fit.model), views[0])
    errors = [
        placer.tracks(view)[0].tilt_rad.mean() - true.tilt_rad.mean()
        for view, true in zip(views, known.tracks)
    ]
    assert np.degrees(np.quantile(np.abs(errors), 0.75)) < 3


def test_a_track_stays_steady_where_the_cross_beta_line_lies_near_a_zero_of_the_ctf():
    """Its steps once overshot there, and the filament then seemed to be of another kind."""
    helix = amyloid_fibril(Symmetry(4.72, -0.8), 48, seed=3)
    level = {**IMAGES, "dose": 25.0, "tilt_spread_deg": 0.3, "astigmatism_angstrom": 0.0}
    shape = {"filaments": 10, "filaments_per_micrograph": 1, "segments_per_filament": 20}
    known = Known(helix, defocus_angstrom=(9500.0, 12000.0), seed=1, **shape, **level)
    ctfs = np.abs([strip.ctf.evaluate(1 / 4.72, 0.0) for strip in known.sample.strips])
    assert ctfs.min() < 0.3
    model = replace(known.fit.model, flexibility=known.model.flexibility)
    view, track = known.views(known.fit.tracks)[ctfs.argmin()], known.fit.tracks[ctfs.argmin()]
    for _ in range(8):
        track = (followed := follow(view, model, track)).track
    assert np.diff(track.height_angstrom).std() < 0.3
    assert followed.likeness > 0.9


@pytest.mark.parametrize(
    ("first", "second", "is_alike"),
    [
        (Symmetry(4.75, -0.8), Symmetry(4.76, 0.81), True),
        (Symmetry(4.75, -0.8, 2), Symmetry(2.375, 179.6), False),
        (Symmetry(4.75, -0.8, 2), Symmetry(4.75, -1.2, 2), False),
        (Symmetry(4.6, -0.8, 2), Symmetry(4.95, -0.86, 2), False),
        (Symmetry(1.583, 119.67), Symmetry(1.583, -120.33), False),
        (Symmetry(1.583, 119.67), Symmetry(1.585, -119.67), True),
    ],
)
def test_only_a_slightly_different_rise_counts_as_the_same_stacking(known, first, second, is_alike):
    bare = known.fit.model.only(np.zeros(len(known.fit.gain), bool))
    models = (replace(bare, lattice=Lattice.of(each)).with_lines() for each in (first, second))
    assert stack_alike(*(replace(known.fit, model=each) for each in models)) == is_alike
