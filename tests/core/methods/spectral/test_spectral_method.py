"""The spectral method on simulated particles, against their truth."""

from dataclasses import replace
from functools import lru_cache

import numpy as np
import pytest
import starfile

from shrec_scipion.core.errors import InputError
from shrec_scipion.core.methods.spectral.options import REPAIRS, SpectralOptions
from shrec_scipion.core.simulate import discrete_helix, score_poses
from shrec_scipion.core.types import AMBIGUOUS, CONFIDENT, NONE, Symmetry
from shrec_scipion.core.workers import Workers
from shrec_scipion.stages.run.options import Options
from shrec_scipion.stages.segments.load import load_particles
from shrec_scipion.stages.segments.straighten import Straightener
from shrec_scipion.stages.spectral.method import NO_LINES, run_spectral


@lru_cache(maxsize=None)
def aligned(star):
    particles = load_particles(star)
    return particles, Straightener(particles, Workers())


def solve(project, cn=None, star=None, **options):
    """The outcome and its scores."""
    particles, straightener = aligned(star or project.star)
    asked = Options("spectral", cn or project.symmetry.cn, spectral=SpectralOptions(**options))
    outcome = run_spectral(particles, straightener, asked, Workers())
    if outcome.poses is None:
        return outcome, None
    own = project.indices(particles.table.rows.text("rlnImageName"))[particles.rows]
    return outcome, score_poses(
        replace(outcome.poses, segments=own[outcome.poses.segments]), project.simulation
    )


def with_rows(project, chosen, folder):
    blocks = starfile.read(project.star)
    blocks["particles"] = blocks["particles"][chosen]
    starfile.write(blocks, folder / "some.star")
    (folder / "Extract").symlink_to(project.folder / "Extract")
    return folder / "some.star"


def test_angles_and_polarity_of_a_one_start_helix(helix_project):
    outcome, scores = solve(helix_project)
    assert outcome.result.verdict == CONFIDENT
    assert (scores.covered, scores.polarity) == (1, 1)
    assert scores.within_6_deg > 0.75
    assert outcome.poses.confidence.mean() == pytest.approx(scores.within_6_deg, abs=0.2)
    symmetry = helix_project.symmetry
    pitch = 360 * symmetry.rise_angstrom / symmetry.twist_deg
    assert outcome.result.measurements["line_spacing_angstrom"] == pytest.approx(pitch, rel=0.01)


def test_the_followed_helix_comes_out_right_handed(helix_project):
    outcome, _ = solve(helix_project)
    poses, segments = outcome.poses, aligned(helix_project.star)[0].segments
    same = np.flatnonzero(np.diff(segments.filament[poses.segments]) == 0)
    steps = np.diff(segments.position_angstrom[poses.segments], axis=0)[same]
    psi = np.radians(poses.psi_deg[same])
    # z falls along psi, and the view turns against the helix.
    climb = -(steps[:, 0] * np.cos(psi) - steps[:, 1] * np.sin(psi))
    symmetry = helix_project.symmetry
    slip = np.diff(poses.rot_deg)[same] + climb * symmetry.twist_deg / symmetry.rise_angstrom
    assert np.cos(np.radians(slip)).mean() > 0.99


def test_few_landmarks_place_the_rest(c3_project):
    outcome, scores = solve(c3_project, landmarks=100)
    assert outcome.result.measurements["landmarks"] == 100
    assert outcome.result.verdict == CONFIDENT
    assert (scores.covered, scores.polarity) == (1, 1)
    assert scores.within_6_deg > 0.9


def test_a_sheath_whose_two_families_share_a_height_has_no_filament_backwards(make_project):
    """At a twist near 30°, orders +6 and -6 overlap, and no one profile fits all filaments."""
    sheath = discrete_helix(Symmetry(23.824, 29.01, 6), 51, 114, seed=10)
    sizes = {
        "filaments": 24,
        "segments_per_filament": 14,
        "box_px": 90,
        "pixel_angstrom": 4.2,
        "step_angstrom": 70,
    }
    flaws = {"length_spread": 0.3, "snr": 0.1, "tilt_spread_deg": 6, "flattening": 0.03}
    _, scores = solve(make_project(sheath, seed=10, **sizes, **flaws))
    assert (scores.covered, scores.polarity) == (1, 1)


def test_one_short_filament_shows_its_layer_line(make_project):
    project = make_project(filaments=1, segments_per_filament=28, snr=0.15, tilt_spread_deg=6, seed=5)
    found = solve(project)[0].result.measurements
    pitch = 360 * project.symmetry.rise_angstrom / project.symmetry.twist_deg
    assert (found["line_spacing_angstrom"], found["line_order"]) == (pytest.approx(pitch, rel=0.02), 1)


def test_a_wrong_cn_is_not_confident(c3_project):
    result = solve(c3_project, cn=1)[0].result
    assert result.verdict == AMBIGUOUS
    assert "looks like 3" in result.reason


def test_a_perfect_ring_of_another_order_is_not_confident(make_project):
    # The one-start helix has a pitch of 5 Å, which these pixels cannot show.
    outcome, scores = solve(make_project(discrete_helix(Symmetry(2.2, 157.0), 30, 60)))
    assert outcome.result.measurements["line_coherence"] > 0.9
    assert scores.within_6_deg < 0.2
    assert outcome.result.verdict == AMBIGUOUS


def test_a_broken_circle_is_not_confident(helix_project, tmp_path):
    poses, symmetry = helix_project.simulation.poses, helix_project.symmetry
    psi = np.radians(poses.psi_deg)
    along = poses.origin_angstrom[:, 0] * np.cos(psi) - poses.origin_angstrom[:, 1] * np.sin(psi)
    view = (poses.rot_deg + along * symmetry.twist_deg / symmetry.rise_angstrom) % 360
    result = solve(helix_project, star=with_rows(helix_project, view < 220, tmp_path))[0].result
    assert result.verdict == AMBIGUOUS
    assert "broken" in result.reason


@pytest.mark.parametrize("name", ["ice_project", "tube_project"])
def test_no_helix_gives_none_and_keeps_the_plots(name, request):
    outcome, _ = solve(request.getfixturevalue(name))
    assert outcome.result.verdict == NONE
    assert outcome.poses is None
    assert np.isfinite(outcome.plots["embedding"]).all()


def test_ice_among_filaments_is_left_out(make_project):
    outcome, scores = solve(make_project(filaments=16, ice_share=0.25, contrast=-1))
    assert (scores.covered, scores.junk_kept, scores.polarity) == (1, 0, 1)
    assert len(outcome.dropped[NO_LINES]) > 0


def test_segments_that_do_not_overlap_get_their_own_polarity(make_project):
    lone = make_project(filaments=150, segments_per_filament=1, form="bare", snr=2.0)
    _, scores = solve(lone)
    assert scores.polarity > 0.9
    assert scores.within_6_deg > 0.5


def test_the_paper_as_written_runs_and_is_not_trusted(make_project):
    project = make_project(form="classified")
    outcome, scores = solve(project, without=tuple(REPAIRS))
    assert outcome.result.verdict != CONFIDENT
    assert scores is None or scores.polarity < 0.7


def test_without_polarity_the_picked_directions_stay(helix_project):
    outcome, scores = solve(helix_project, without=("polarity",))
    assert outcome.result.verdict == AMBIGUOUS
    assert scores.polarity < 0.8


def test_the_2d_alignment_is_needed_only_without_the_axis_repair(helix_project):
    with pytest.raises(InputError, match="2D alignment"):
        solve(helix_project, without=("axis",))


def test_too_few_segments_are_refused(helix_project, tmp_path):
    star = with_rows(helix_project, np.arange(len(helix_project.simulation.images)) < 6, tmp_path)
    with pytest.raises(InputError, match="there are 6"):
        solve(helix_project, star=star)
