"""The model's images, its tracks and its density, against the simulator's."""

from dataclasses import replace

import numpy as np
import pytest
from known_strips import SERIAL, Known
from scipy import fft

from shrec_scipion.core.align.fit import fit_lines
from shrec_scipion.core.align.follow import follow
from shrec_scipion.core.align.refine import Schedule, refine
from shrec_scipion.core.align.tracking import track_strips
from shrec_scipion.core.filaments.curves import Path
from shrec_scipion.core.geometry import is_near, mirror_map, wrap
from shrec_scipion.core.helix.lattice import Lattice
from shrec_scipion.core.maps.density import Density
from shrec_scipion.core.maps.halves import Halves
from shrec_scipion.core.model.projection import Projection, dot
from shrec_scipion.core.model.track import join_poses, on_own_axis, poses_of_track, split_strips
from shrec_scipion.core.model.view import View, unbent_columns
from shrec_scipion.core.simulate import discrete_helix, score_poses, true_map
from shrec_scipion.core.types import Symmetry
from shrec_scipion.core.workers import Workers

HELIX = discrete_helix(Symmetry(19.0, 41.0, 3), 25, 60, seed=2)
BOX, PIXEL = 64, 4.0
AXIS = fft.fftfreq(BOX, PIXEL)
FREQUENCY = np.sqrt(AXIS[:, None, None] ** 2 + AXIS[:, None] ** 2 + AXIS**2)


@pytest.fixture(scope="module")
def steep():
    """Tilt and astigmatism so large that a wrong sign in either would show."""
    return Known(
        HELIX, filaments=10, segments_per_filament=16, tilt_spread_deg=8, astigmatism_angstrom=5000, snr=2
    )


def helical_part(volume):
    """The tube's middle, less its mean along the axis, which is right whatever the poses."""
    grid = (np.arange(BOX) - BOX // 2) * PIXEL
    window = np.cos(np.pi / 2 * np.clip(grid / (0.35 * np.ptp(grid)), -1, 1)) ** 2
    tube = np.hypot(grid[:, None], grid) < 70
    return (volume - np.average(volume, axis=0, weights=window)) * window[:, None, None] * tube


def correlation(first, second):
    return np.corrcoef(helical_part(first).ravel(), helical_part(second).ravel())[0, 1]


def volume_of(model):
    return Density(model).volume(BOX, BOX, PIXEL)


def true_volume(resolution_angstrom):
    return fft.ifftn(fft.fftn(true_map(HELIX, BOX, PIXEL)) * (FREQUENCY * resolution_angstrom < 1)).real


def image_of(view, model, track):
    return Projection(view, model, track).model_image()


def poses_under(known, tracks):
    parts = zip(known.sample.strips, tracks)
    return join_poses([poses_of_track(*each, HELIX.symmetry, np.ones(len(each[1].fits))) for each in parts])


def test_true_tracks_give_the_true_poses_back(steep):
    found, true = poses_under(steep, steep.tracks), steep.simulation.poses
    for name in ("rot_deg", "tilt_deg", "psi_deg"):
        assert np.median(np.abs(wrap(getattr(found, name) - getattr(true, name)[found.segments]))) < 0.3
    assert np.median(np.abs(found.origin_angstrom - true.origin_angstrom[found.segments])) < 0.2


def test_a_path_that_is_moved_onto_the_axis_gives_the_same_poses(steep):
    strip, track = steep.sample.strips[0], steep.tracks[0]
    track = replace(track, across_angstrom=6 * np.sin(track.along_angstrom / 300))
    layout, centred = on_own_axis(strip, track)
    before, after = (
        poses_of_track(*each, HELIX.symmetry, 1.0 * track.fits)
        for each in ((strip, track), (layout, centred))
    )
    assert after.psi_deg == pytest.approx(before.psi_deg)
    assert after.origin_angstrom == pytest.approx(before.origin_angstrom)
    centres = steep.simulation.segments.positions_of(strip.segments)
    across = Path(layout.path_angstrom, layout.pixel_angstrom).locate(centres)[1]
    assert not centred.across_angstrom.any() and across == pytest.approx(layout.across_angstrom, abs=0.05)


def test_the_model_predicts_a_filament_that_it_was_not_fitted_to(steep):
    posed = list(zip(steep.views(steep.tracks), steep.tracks))
    steepest = int(np.argmax([abs(track.tilt_rad[0]) for track in steep.tracks]))
    view, track = posed.pop(steepest)
    model = fit_lines(replace(steep.model, rings=0 * steep.model.rings), posed, SERIAL, 8)[0]

    def power(image):
        """Of what varies along the filament, over that of the noise."""
        left = view.whitened(image)[view.covered, 1:]
        inside = np.hypot(view.along_frequency, view.across[1:]) * view.resolution_angstrom < 1
        return left.var(axis=0).sum() / (2 * inside.mean(axis=0).sum())

    assert power(None) > 1.3
    assert power(image_of(view, model, track)) < 1.02
    assert power(image_of(view, model, replace(track, tilt_rad=-track.tilt_rad))) > 1.15


@pytest.mark.parametrize(("is_flipped", "depth"), [(True, 0), (False, 0), (False, 1)])
def test_back_projection_is_the_adjoint_of_projection(steep, is_flipped, depth):
    random, strip, track = np.random.default_rng(depth), steep.sample.strips[0], steep.tracks[0]
    ramp = np.linspace(-1, 1, len(track.fits))
    track = replace(track, tilt_rad=0.1 * ramp, defocus_angstrom=None if is_flipped else 900 * ramp)
    view = View(replace(strip, is_flipped=is_flipped), steep.sample.noise, 8.4, track, depth)
    projection = Projection(view, steep.model, track)
    transforms = (random.normal(size=(*steep.model.transforms().shape, 2)) @ (1, 1j)).astype(np.complex64)
    image = projection.image(projection.slices(transforms))
    other = image + (random.normal(0, image.std(), (*image.shape, 2)) @ (1, 1j)).astype(np.complex64)
    back = projection.onto_transforms(projection.sums(other))
    assert np.vdot(transforms, back).real == pytest.approx(dot(image, other).sum(), rel=1e-3)


def test_another_origin_hand_or_basis_gives_the_same_image(steep):
    view, model, track = steep.views(steep.tracks)[0], steep.model, steep.tracks[0]
    image = image_of(view, model, track)
    for other in (
        image_of(view, model.moved(0.7, 5.0), track.moved(0.7, 5.0)),
        image_of(view, model.mirrored(), track.mirrored()),
        image_of(view, model.rebased(np.array([[2, 1], [1, 1]])), track),
    ):
        assert np.linalg.norm(other - image) < 1e-3 * np.linalg.norm(image)


def test_unbending_turns_fine_lines_square_to_the_axis():
    rows, columns = np.mgrid[-32:32, :200].astype(np.float32)
    axis = 0.04 * (columns[0] - 100)

    def filament(across, along):
        return np.exp(-((across / 10) ** 2)) * np.cos(2 * np.pi * along / 2.4)

    bent = filament(rows - axis, columns + 0.04 * (rows - axis)).astype(np.float32)
    straight = np.fft.fftshift(np.fft.irfft(unbent_columns(bent, axis, 33), axis=0), 0)
    assert np.abs(straight - filament(rows, columns))[:, 20:-20].max() < 0.08


def test_the_density_is_the_true_one_and_of_its_hand(steep):
    volume, true = volume_of(steep.model), true_volume(steep.survey.finest_angstrom)
    assert correlation(volume, true) > 0.95
    assert correlation(volume, mirror_map(true)) < 0.5
    assert correlation(volume_of(steep.model.mirrored()), mirror_map(true)) > 0.95
    assert np.corrcoef(volume.mean(axis=0).ravel(), true.mean(axis=0).ravel())[0, 1] > 0.9


def test_threads_change_nothing(steep):
    posed = list(zip(steep.views(steep.tracks), steep.tracks))
    one, two = (fit_lines(steep.model, posed, Workers(threads))[0].rings for threads in (1, 2))
    assert np.array_equal(one, two)


def test_a_track_that_is_a_little_off_comes_back(steep):
    view, true = steep.views(steep.tracks)[0], steep.tracks[0]
    track = replace(true.moved(0.04, 1.0), tilt_rad=true.tilt_rad + 0.03)
    for _ in range(4):
        track = follow(view, steep.model, track).track
    errors = [
        getattr(track, name) - getattr(true, name) for name in ("rot_rad", "height_angstrom", "tilt_rad")
    ]
    assert np.all(np.abs(np.mean(errors, axis=1)) < (0.008, 0.2, 0.008))


def test_strips_are_posed_with_no_start(steep):
    followed = track_strips(steep.sample, steep.model)
    assert [each.track.sense for each in followed] == [track.sense for track in steep.tracks]
    tilts = [(each.track.tilt_rad - true.tilt_rad).mean() for each, true in zip(followed, steep.tracks)]
    assert np.degrees(np.abs(tilts)).max() < 1
    scores = score_poses(poses_under(steep, [each.track for each in followed]), steep.simulation)
    assert scores.covered > 0.95 and scores.lattice_angstrom < 0.4 and scores.axis_angstrom < 0.3


def test_ice_shows_no_helix_and_crossings_are_left_out(steep):
    known = Known(HELIX, filaments=8, ice_share=0.25, crossing_share=1.0, snr=2, seed=1)
    followed, simulation = track_strips(known.sample, steep.model), known.simulation
    is_real = [simulation.kind[strip.segments[0]] == 0 for strip in known.sample.strips]
    assert [each.shows_helix for each in followed] == is_real
    posed = np.isin(np.arange(len(simulation.kind)), poses_under(known, [f.track for f in followed]).segments)
    assert posed[simulation.damaged].mean() < 0.4
    assert posed[(simulation.kind == 0) & ~simulation.damaged].mean() > 0.85


def test_refinement_mends_a_lattice_that_is_a_little_off(steep):
    true = steep.model.lattice
    wrong = Lattice.of(Symmetry(19.05, 41.2, 3))
    tracks = [track.reindexed(true, wrong) for track in steep.tracks]
    fit = refine(
        steep.sample, replace(steep.model, lattice=wrong), tracks=tracks, schedule=Schedule(6, tolerance=0.1)
    )
    assert is_near(fit.model.symmetry, HELIX.symmetry, 0.001, 0.04)


def test_a_long_strip_is_split_with_every_segment_in_its_place():
    known = Known(HELIX, filaments=1, segments_per_filament=100, step_angstrom=50.0, length_spread=0.0)
    [whole] = known.survey.strips
    parts = split_strips([whole])
    assert len(parts) == 2 and np.array_equal(np.hstack([part.image for part in parts]), whole.image)
    found, true = poses_under(known, known.tracks), known.simulation.poses
    assert sorted(found.segments) == list(true.segments)
    assert np.median(np.abs(found.origin_angstrom - true.origin_angstrom[found.segments])) < 0.5


def claimed_angstrom(known, tracks):
    halves = Halves.fit(known.sample, [known.model] * 2, tracks)
    return halves.correlation(BOX * PIXEL).resolution_angstrom(), volume_of(halves.merged[0])


def test_wrong_angles_claim_no_resolution(steep):
    """The mean around the axis is the same in both halves to the finest shell, and must not count."""
    random = np.random.default_rng(0)
    tracks = [track.moved(*random.normal(0, (3, 30), (len(track.fits), 2)).T) for track in steep.tracks]
    assert claimed_angstrom(steep, steep.tracks)[0] < 9
    assert (claimed_angstrom(steep, tracks)[0] or np.inf) > 25


def test_the_claimed_resolution_is_borne_out_by_the_true_map():
    known = Known(HELIX, filaments=10, segments_per_filament=16, snr=0.3, b_factor_angstrom2=900, seed=5)
    claimed, volume = claimed_angstrom(known, known.tracks)
    found, true = (fft.fftn(helical_part(each)) for each in (volume, true_map(HELIX, BOX, PIXEL, 900)))

    def agreement(resolution):
        a, b = (each[np.abs(FREQUENCY - 1 / resolution) < 1.5 * AXIS[1]] for each in (found, true))
        return np.vdot(a, b).real / np.linalg.norm(a) / np.linalg.norm(b)

    assert claimed > 1.2 * 2 * PIXEL
    assert agreement(1.15 * claimed) > 0.5 > agreement(claimed / 1.3)


def test_one_filament_gives_two_halves(steep):
    halves = Halves.fit(steep.sample.part([0]), [steep.model] * 2, steep.tracks[:1])
    first, second = map(volume_of, halves.models)
    true = true_volume(steep.survey.finest_angstrom)
    assert min(correlation(first, true), correlation(second, true)) > 0.4
    assert correlation(first, second) < 0.95
