"""Amyloids are sorted and centred by their own kind before any model is fitted."""

from dataclasses import replace

import numpy as np
import pytest
from known_strips import SERIAL, Known, true_track

from shrec_scipion.core.model.view import unbent_columns
from shrec_scipion.core.search.kinds.windows import window_groups
from shrec_scipion.core.search.slow.section import find_sections
from shrec_scipion.core.search.survey import Survey
from shrec_scipion.core.simulate import amyloid_fibril
from shrec_scipion.core.types import Symmetry

LOPSIDED = amyloid_fibril(Symmetry(4.73, -0.88), 51.4, seed=319358162)
PAIR = amyloid_fibril(Symmetry(4.8, -0.78, 2), 43.7, seed=808876621)
IMAGES = {"pixel_angstrom": 4.0, "box_px": 64, "step_angstrom": 100.0, "dose": 20.0, "twist_spread_deg": 10.0}


@pytest.fixture(scope="module")
def mixed():
    return Known(
        (LOPSIDED, PAIR), filaments=36, segments_per_filament=15, kind_shares=(0.6, 0.4), seed=1, **IMAGES
    )


def kinds_of(known):
    return np.array([known.simulation.kind[strip.segments[0]] for strip in known.sample.strips])


def test_polymorphs_of_one_width_and_one_crossover_fall_into_two_groups(mixed):
    groups = window_groups(mixed.sample, mixed.survey.radius_angstrom)
    assert len({*zip(kinds_of(mixed), groups)}) == len(set(groups)) == 2


@pytest.mark.parametrize("helix", [LOPSIDED, PAIR], ids=["lopsided", "two protofilaments"])
def test_one_amyloid_at_many_defoci_is_one_group(helix):
    known = Known(helix, filaments=32, segments_per_filament=15, seed=2, **IMAGES)
    assert np.bincount(window_groups(known.sample, known.survey.radius_angstrom)).max() >= 30


def test_filaments_that_are_too_short_to_compare_get_no_group():
    known = Known(PAIR, filaments=4, segments_per_filament=2, seed=2, **IMAGES)
    assert (window_groups(known.sample, known.survey.radius_angstrom) == -1).all()


def test_two_protofilaments_among_lopsided_fibrils_are_centred_and_show_their_two_fold_axis(mixed):
    """They were once centred on one protofilament, and called C1."""
    own = np.flatnonzero(kinds_of(mixed) == 1)
    mixed.straightener.guide_by_own_profile(own)
    strips = mixed.straightener.strips(own)
    errors = [true_track(strip, mixed.simulation.poses, PAIR.symmetry).across_angstrom for strip in strips]
    assert np.sqrt(np.mean(np.concatenate(errors) ** 2)) < 2
    assert find_sections(Survey(strips, None, SERIAL))[0].model.symmetry.cn == 2


def test_a_two_fold_axis_is_found_beside_the_point_that_straightening_has_followed():
    known = Known(PAIR, filaments=16, segments_per_filament=15, seed=3, **IMAGES)
    strips = []
    for strip, track in zip(known.sample.strips, known.tracks):
        along = np.arange(len(strip.covered)) * strip.pixel_angstrom
        turn = np.radians(PAIR.symmetry.twist_deg) / PAIR.symmetry.rise_angstrom
        azimuth = track.at(track.rot_rad - turn * track.height_angstrom, along)
        swing_px = track.sense * 8 * np.cos(azimuth) / strip.pixel_angstrom
        columns = unbent_columns(strip.image, swing_px, len(strip.image))
        strips.append(replace(strip, image=np.fft.fftshift(np.fft.irfft(columns, axis=0), 0).astype("f4")))
    lopsided, even = sorted(
        find_sections(Survey(strips, 50.0, SERIAL)), key=lambda fit: fit.model.symmetry.cn
    )
    assert (lopsided.model.symmetry.cn, even.model.symmetry.cn) == (1, 2)
    assert abs(even.model.symmetry.twist_deg) == pytest.approx(0.78, abs=0.08)
