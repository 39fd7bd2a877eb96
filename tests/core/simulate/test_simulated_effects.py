"""Each flaw that the simulator can add has the size and the sign that its setting states."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import fft, spatial

from shrec_scipion.core.filaments.ctf import Ctf, wavelength_angstrom
from shrec_scipion.core.geometry import wrap
from shrec_scipion.core.simulate import (
    Experiment,
    dihedral_helix,
    discrete_helix,
    microtubule,
    simulate,
    true_map,
)
from shrec_scipion.core.simulate.filaments import lay_alongside, lay_filament
from shrec_scipion.core.simulate.imaging import expose
from shrec_scipion.core.types import Symmetry

TUBE = discrete_helix(Symmetry(14.0, 47.0, 2), 20, 50)
CLEAN = Experiment(filaments=4, segments_per_filament=10, snr=1e4)
FINE, SHAPE, CTF = Experiment(pixel_angstrom=1.5), (128, 128), Ctf(6000.0, 6000.0)


def laid(seed=0, length_angstrom=2000.0, **fields):
    experiment = Experiment(bend_radius_angstrom=np.inf, tilt_spread_deg=0.0, **fields)
    return lay_filament(TUBE, length_angstrom, 0.0, experiment, np.random.default_rng(seed))


def beads_of(filament, seed=0, **fields):
    return filament.beads(Experiment(**fields), np.random.default_rng(seed))


@pytest.mark.parametrize("depth", [1, -1])
def test_a_bead_at_a_depth_is_a_bead_at_another_defocus(depth):
    bead, nearer = np.array([[90.0, 100.0, 80.0]]), 6000.0 - 80 * depth
    deep, flat = (expose(bead, SHAPE, CTF, replace(FINE, depth=each)) for each in (depth, 0))
    refocused = expose(bead, SHAPE, Ctf(nearer, nearer), FINE)
    assert np.linalg.norm(deep - refocused) < 0.01 * np.linalg.norm(deep - flat)


def test_beam_tilt_turns_the_phases_by_the_textbook_amount():
    bead = np.array([[90.0, 100.0, 0.0]])
    tilted, level = (fft.rfft2(expose(bead, SHAPE, CTF, replace(FINE, beam_tilt_mrad=b))) for b in (2.0, 0.0))
    s = fft.rfftfreq(128, 1.5)[:50]
    turn = -2 * np.pi * 2.7e7 * wavelength_angstrom(300) ** 2 * s**3 * 2e-3
    assert np.angle(tilted[0, :50] / level[0, :50]) == pytest.approx(turn, abs=0.01)
    assert np.angle(tilted[:50, 0] / level[:50, 0]) == pytest.approx(0, abs=0.01)


def test_the_signal_grows_with_the_root_of_the_dose():
    low, middle, high = (simulate(TUBE, replace(CLEAN, dose=dose)).images for dose in (10.0, 40.0, 90.0))
    assert np.abs((high - middle) - (middle - low)).max() < 1e-4 < (middle - low).std()


def test_an_error_of_the_defocus_changes_the_record_and_not_the_images():
    true, wrong = (simulate(TUBE, replace(CLEAN, defocus_error_angstrom=size)) for size in (0.0, 300.0))
    assert np.array_equal(true.images, wrong.images)
    many = Experiment(filaments=200, segments_per_filament=1, filaments_per_micrograph=1)
    true, wrong = (
        simulate(TUBE, replace(many, defocus_error_angstrom=s), False).segments.ctf for s in (0, 300)
    )
    assert np.std(wrong.defocus_angstrom - true.defocus_angstrom) == pytest.approx(300, rel=0.15)
    assert np.std(wrong.defocus_u_angstrom - wrong.defocus_v_angstrom) == pytest.approx(100, rel=0.15)


@pytest.mark.parametrize(("psi_deg", "stretch"), [(0.0, 1.05), (90.0, 1.0)])
def test_anisotropy_stretches_the_images_along_x_alone(psi_deg, stretch):
    level = replace(CLEAN, psi_deg=psi_deg, tilt_spread_deg=0.0, pick_error_angstrom=0.0, anisotropy=0.05)
    images = simulate(TUBE, level).images
    meridian = np.abs(fft.rfft(images.sum(axis=2 if psi_deg else 1), 4096)).mean(axis=0)
    spacing = 1 / fft.rfftfreq(4096, 4.0)[1:]
    near = np.abs(spacing - 14) < 2
    assert spacing[near][meridian[1:][near].argmax()] == pytest.approx(14 * stretch, rel=0.01)


def test_a_worm_like_chain_has_its_persistence_length():
    angles = np.radians([laid(seed, persistence_angstrom=1e5).angles_deg for seed in range(150)])
    length = (angles.shape[1] - 1) * 14
    _, out_of_plane, in_plane = (angles[:, -1] - angles[:, 0]).std(axis=0)
    assert in_plane**2 == pytest.approx(length / 1e5, rel=0.25)
    assert 0.15 < out_of_plane / in_plane < 0.35


def test_traced_picks_follow_a_bend_that_straight_picks_miss():
    def errors(traced):
        bent = Experiment(bend_radius_angstrom=3000.0, pick_error_angstrom=0.0, traced=traced)
        simulation = simulate(TUBE, bent, with_images=False)
        turn = wrap(simulation.segments.psi_deg - simulation.poses.psi_deg, 180)
        return np.linalg.norm(simulation.poses.origin_angstrom, axis=1).max(), np.abs(turn).max()

    # Half a rise along the axis and a pixel's diagonal are left.
    assert np.all(np.array(errors(True)) < (7 + 5.7, 1)) and np.all(np.array(errors(False)) > (20, 5))


def test_disorder_moves_each_ring_as_a_whole():
    filament = laid()
    moves = (beads_of(filament, disorder_angstrom=1.5) - beads_of(filament)).reshape(
        len(filament.centres), -1, 3
    )
    assert moves.std(axis=1).max() < 1e-9
    assert moves.std() == pytest.approx(1.5, rel=0.1)


def test_flattening_varies_between_filaments_and_thins_what_it_widens():
    filament = laid(length_angstrom=100.0)
    flat = [
        beads_of(filament, seed, flattening=0.1, flattening_spread=0.3).std(axis=0) for seed in range(100)
    ]
    along, across, deep = (flat / beads_of(filament).std(axis=0) - 1).T
    assert (across.mean(), across.std()) == pytest.approx((0.1, 0.03), abs=0.007)
    assert np.r_[along, across + deep] == pytest.approx(0, abs=1e-9)


def test_a_neighbour_in_a_raft_keeps_its_distance_round_bends_and_points_either_way():
    filament, senses = laid(persistence_angstrom=2e4), set()
    for seed in range(6):
        other = lay_alongside(filament, 105.0, np.random.default_rng(seed))
        assert spatial.KDTree(filament.centres).query(other.centres)[0] == pytest.approx(105, abs=0.5)
        senses.add(np.sign(np.cos(np.radians(other.angles_deg[0, 2]))))
    assert senses == {1, -1}


@pytest.mark.parametrize("fault", ["raft_share", "dirt_share"])
def test_rafts_and_dirt_add_matter_to_every_filament_and_leave_its_poses(fault):
    plain, faulty = simulate(TUBE, CLEAN), simulate(TUBE, replace(CLEAN, **{fault: 1.0}))
    assert np.array_equal(plain.poses.rot_deg, faulty.poses.rot_deg)
    added = (faulty.images - plain.images).std(axis=(1, 2)) / plain.images.std()
    assert all(added[plain.segments.filament == number].max() > 0.3 for number in range(4))


def test_a_dihedral_helix_is_the_same_turned_over_and_a_plain_one_is_not():
    def match(make):
        volume = true_map(make(TUBE.symmetry, 20, 50), 41, 4.0)[4:-4]
        volume -= volume.mean(axis=0)
        return np.corrcoef(volume.ravel(), volume[::-1, ::-1].ravel())[0, 1]

    assert match(dihedral_helix) > 0.99 and match(discrete_helix) < 0.7


@pytest.mark.parametrize("has_motors", [False, True])
def test_a_microtubules_step_holds_everywhere_but_for_the_motors_at_its_seam(has_motors):
    tube = microtubule(13, 0.0, has_motors)
    assert (tube.step.rise_angstrom, tube.step.twist_deg) == pytest.approx((9.46, -27.69), abs=0.01)
    wall = np.concatenate([tube.beads + np.array([0, 0, 82.0 * turn]) for turn in range(-2, 4)])
    plane = tube.beads[:, :2] @ (1, 1j) * np.exp(1j * np.radians(tube.step.twist_deg))
    stepped = np.column_stack([plane.real, plane.imag, tube.beads[:, 2] + tube.step.rise_angstrom])
    one_motor = (len(tube.beads) - len(microtubule(13, 0.0, False).beads)) / 13
    assert np.sum(spatial.KDTree(wall).query(stepped)[0] > 1e-6) == one_motor
    assert bool(one_motor) == has_motors
