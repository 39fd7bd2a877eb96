"""The simulator is the yardstick of every other test, so its truth is checked against RELION and itself."""

import os
import shutil
import subprocess
from dataclasses import replace

import mrcfile
import numpy as np
import pytest
from scipy import ndimage

from shrec_scipion.core.geometry import axis_frame, euler_matrix, mirror_poses, offsets_from_origin, wrap
from shrec_scipion.core.simulate import (
    ICE,
    Experiment,
    amyloid_fibril,
    discrete_helix,
    same_symmetry,
    score_poses,
    simulate,
    true_map,
)
from shrec_scipion.core.types import Symmetry

TUBE = discrete_helix(Symmetry(14.0, 47.0, 2), 20, 50)
CLEAN = Experiment(filaments=4, segments_per_filament=12, snr=1e4)


def correlation(first, second):
    return np.corrcoef(first.ravel(), second.ravel())[0, 1]


def expected_image(volume, simulation, index):
    """The middle of the true map's projection at a true pose, under its CTF."""
    poses, box, pixel = simulation.poses, len(volume), simulation.experiment.pixel_angstrom
    matrix = euler_matrix(poses.rot_deg[index], poses.tilt_deg[index], poses.psi_deg[index]).T[::-1, ::-1]
    seen = np.r_[0, poses.origin_angstrom[index, ::-1] / pixel] - box // 2
    image = ndimage.affine_transform(volume, matrix, box // 2 + matrix @ seen).sum(axis=0)
    frequency = np.fft.fftfreq(box, pixel)
    ctf = simulation.segments.ctf[index].evaluate(frequency, frequency[:, None])
    return np.fft.ifft2(np.fft.fft2(image) * ctf).real


@pytest.mark.parametrize("helix", [TUBE, amyloid_fibril(Symmetry(2.375, 179.4), 45)], ids=["tube", "fibril"])
@pytest.mark.parametrize("box", [48, 49])
def test_images_are_projections_of_the_true_map_at_the_true_poses(helix, box):
    simulation = simulate(helix, replace(CLEAN, box_px=box, tilt_spread_deg=8.0, astigmatism_angstrom=3000.0))
    volume, middle = true_map(helix, box, 4.0), np.s_[12:36, 12:36]
    for index in range(0, len(simulation.images), 17):
        assert (
            correlation(expected_image(volume, simulation, index)[middle], simulation.images[index][middle])
            > 0.9
        )


@pytest.mark.skipif(not (shutil.which("relion_reconstruct") or os.environ.get("CI")), reason="needs RELION")
def test_relion_reconstructs_the_true_map_from_the_true_poses(make_project, tmp_path):
    project = make_project(TUBE, snr=100.0, box_px=48, astigmatism_angstrom=4000.0)
    words = ["relion_reconstruct", "--i", project.truth_star, "--o", tmp_path / "map.mrc", "--ctf"]
    subprocess.run(words, cwd=project.folder, check=True, capture_output=True)
    # The mean along the axis is right whatever the poses.
    found, true = (
        mrcfile.read(path)[12:36, 10:38, 10:38] for path in (tmp_path / "map.mrc", project.truth_map)
    )
    assert correlation(found - found.mean(axis=0), true - true.mean(axis=0)) > 0.85


def test_overlapping_segments_share_their_pixels():
    simulation = simulate(TUBE, Experiment(filaments=1))
    x, y = np.rint(np.diff(simulation.segments.position_angstrom[:2], axis=0)[0] / 4).astype(int)
    moved = np.roll(simulation.images[0], (-y, -x), axis=(0, 1))
    assert np.array_equal(moved[10:-10, 10:-10], simulation.images[1, 10:-10, 10:-10])


def test_the_seed_alone_decides_and_the_truth_needs_no_images():
    experiment = Experiment(filaments=3, break_share=0.5, noise_colour=2.0)
    first, again, blind = (
        simulate(TUBE, experiment),
        simulate(TUBE, experiment),
        simulate(TUBE, experiment, False),
    )
    assert np.array_equal(first.images, again.images)
    assert np.array_equal(first.poses.rot_deg, blind.poses.rot_deg)
    assert not np.array_equal(first.images[0], simulate(TUBE, replace(experiment, seed=1)).images[0])


def test_shares_are_met_exactly():
    experiment = Experiment(filaments=20, kind_shares=(0.75, 0.25), ice_share=0.2, reversed_share=0.5)
    simulation = simulate([TUBE, TUBE], experiment, with_images=False)
    firsts = np.unique(simulation.segments.filament, return_index=True)[1]
    assert np.bincount(simulation.kind[firsts] - ICE).tolist() == [4, 12, 4]
    assert np.array_equal(simulation.poses.segments, np.flatnonzero(simulation.kind != ICE))
    forwards = simulate(TUBE, replace(CLEAN, reversed_share=0.0), with_images=False)
    assert np.abs(wrap(forwards.segments.psi_deg - forwards.poses.psi_deg)).max() < 5


def test_signal_and_noise_have_the_stated_sizes():
    level = Experiment(psi_deg=0.0, snr=2.0, defocus_angstrom=(15000.0, 15000.0), pick_error_angstrom=0.0)
    images = simulate(TUBE, level).images
    assert np.mean(images[:, :8] ** 2) == pytest.approx(1, abs=0.05)
    assert np.mean(images[:, 20:45] ** 2) == pytest.approx(3, rel=0.15)
    coloured = simulate(TUBE, Experiment(ice_share=1.0, noise_colour=5.0)).images
    power = (np.abs(np.fft.rfft(coloured)) ** 2).mean(axis=(0, 1))
    assert coloured.std() == pytest.approx(1, abs=0.03)
    assert power[1] > 1.8 * power[-2]


def test_dark_contrast_is_the_negative():
    bright, dark = (simulate(TUBE, replace(CLEAN, contrast=sign)).images for sign in (1, -1))
    assert correlation(bright, dark) < -0.99


@pytest.mark.parametrize("fault", ["crossing_share", "break_share"])
def test_crossings_and_breaks_change_the_segments_marked_damaged(fault):
    whole, faulty = simulate(TUBE, CLEAN), simulate(TUBE, replace(CLEAN, **{fault: 0.5}))
    struck = np.unique(faulty.segments.filament[faulty.damaged])
    assert len(struck) == 2
    changed = np.array([correlation(*pair) < 0.97 for pair in zip(whole.images, faulty.images)])
    assert changed[faulty.damaged].all()
    assert not changed[~np.isin(faulty.segments.filament, struck)].any()


def test_flattening_and_neighbours_put_density_further_from_the_axis():
    def spread(**fault):
        simulation = simulate(TUBE, replace(CLEAN, **fault))
        poses, grid = simulation.poses, 4.0 * (np.indices((64, 64))[::-1] - 32)
        across = np.einsum("nc,cyx->nyx", axis_frame(poses.psi_deg)[1], grid)
        across += offsets_from_origin(poses.psi_deg, poses.origin_angstrom)[1][:, None, None]
        return np.sqrt(np.average(across**2, weights=simulation.images**2))

    plain = spread()
    assert spread(flattening=0.2) / plain == pytest.approx(1.2, abs=0.06)
    assert spread(neighbour_share=1.0) / plain > 2


def test_rise_and_twist_vary_between_filaments_as_stated():
    def rates(**spreads):
        experiment = Experiment(filaments=60, tilt_spread_deg=0.0, twist_wander_deg=0.0, **spreads)
        simulation = simulate(amyloid_fibril(Symmetry(4.75, 1.0), 40), experiment, with_images=False)
        members = [simulation.segments.filament == number for number in range(60)]
        turns = [np.unwrap(np.radians(simulation.poses.rot_deg[own])) for own in members]
        return np.abs([np.degrees(turn[-1] - turn[0]) / 30 / (len(turn) - 1) for turn in turns])

    assert rates(rise_spread=0.05).std() * 4.75 == pytest.approx(0.05, rel=0.3)
    assert rates(twist_spread_deg=15.0).std() * 1000 == pytest.approx(15, rel=0.3)


def test_scores_forgive_what_images_leave_open_and_nothing_else():
    simulation = simulate(TUBE, Experiment(), with_images=False)
    true, rng = simulation.poses, np.random.default_rng(0)
    subunit = rng.integers(-2, 3, len(true))
    step = TUBE.symmetry.rise_angstrom * euler_matrix(true.rot_deg, true.tilt_deg, true.psi_deg)[:, :2, 2]
    moved = replace(
        true,
        rot_deg=true.rot_deg + 33 - subunit * TUBE.symmetry.twist_deg + 180 * rng.integers(2, size=len(true)),
        origin_angstrom=true.origin_angstrom - (subunit + 0.3)[:, None] * step,
    )
    upside_down = replace(
        moved, rot_deg=-moved.rot_deg, tilt_deg=180 - moved.tilt_deg, psi_deg=moved.psi_deg + 180
    )
    for same in (moved, mirror_poses(moved), upside_down):
        scores = score_poses(same, simulation)
        assert (scores.polarity, scores.within_6_deg) == (1, 1)
        assert max(scores.lattice_angstrom, scores.axis_angstrom) < 1e-6

    blurred = score_poses(replace(true, rot_deg=true.rot_deg + rng.normal(0, 6, len(true))), simulation)
    radius = np.hypot(*TUBE.beads[:, :2].T).mean()
    assert blurred.within_6_deg == pytest.approx(0.68, abs=0.07)
    assert blurred.lattice_angstrom == pytest.approx(0.674 * np.radians(6) * radius, rel=0.2)
    assert score_poses(replace(true, psi_deg=simulation.segments.psi_deg), simulation).polarity < 0.6


def test_symmetries_match_in_either_hand_and_at_any_turn_of_the_axis():
    true = Symmetry(21.8, 29.4, 6)
    assert same_symmetry(Symmetry(21.9, -29.3, 6), true)
    assert same_symmetry(Symmetry(21.8, 89.4, 6), true)
    for other in (None, Symmetry(21.8, 29.4, 3), Symmetry(22.2, 29.4, 6), Symmetry(21.8, 28.5, 6)):
        assert not same_symmetry(other, true)
