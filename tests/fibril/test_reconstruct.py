"""The map, from tracks made of the simulator's true poses."""

import os
import shutil
import subprocess
from dataclasses import replace
from functools import lru_cache

import mrcfile
import numpy as np
import pytest
from fibril_tools import SERIAL, straightened, true_track
from scipy import fft, special
from shrec_scipion.core.bessel_table import bessel_table
from shrec_scipion.core.reconstruct.lines import BESSEL_STEP, LayerLines
from shrec_scipion.core.reconstruct.views import Projector, View, unbend
from shrec_scipion.core.tracks import poses_from_tracks

from shrec_scipion.core.geometry import mirror_map
from shrec_scipion.core.parallel.workers import Workers
from shrec_scipion.core.reconstruct import reconstruct
from shrec_scipion.core.simulate import discrete_helix, true_map
from shrec_scipion.core.types import Symmetry
from shrec_scipion.stages.load import load_particles, write_particles
from shrec_scipion.stages.simulate import write_project

HELIX = discrete_helix(Symmetry(19.0, 41.0, 3), 25, 60, seed=2)
RADIUS, BOX, PIXEL = 60.0, 64, 4.0
AXIS = fft.fftfreq(BOX, PIXEL)
FREQUENCY = np.sqrt(AXIS[:, None, None] ** 2 + AXIS[:, None] ** 2 + AXIS**2)


def posed(**fields):
    data = straightened(HELIX, **fields)
    data.tracks = [true_track(strip, data.simulation.poses, HELIX.symmetry) for strip in data.strips]
    return data


def maps_of(strips, tracks, box=BOX, pixel=PIXEL, workers=SERIAL):
    return reconstruct(strips, tracks, HELIX.symmetry, RADIUS, box, pixel, workers)


@lru_cache(maxsize=None)
def true_to_nyquist():
    """The true map without the corners of its transform, which no image shows."""
    return fft.ifftn(fft.fftn(true_map(HELIX, BOX, PIXEL)) * (FREQUENCY < 0.5 / PIXEL)).real


def helical_part(volume):
    """The tube's middle, less its mean along the axis, which is right whatever the poses."""
    grid = (np.arange(len(volume)) - len(volume) // 2) * PIXEL
    window = np.cos(np.pi / 2 * np.clip(grid / (0.35 * np.ptp(grid)), -1, 1)) ** 2
    tube = np.hypot(grid[:, None], grid) < RADIUS + 10
    return (volume - np.average(volume, axis=0, weights=window)) * window[:, None, None] * tube


def correlation(first, second):
    return np.corrcoef(helical_part(first).ravel(), helical_part(second).ravel())[0, 1]


@pytest.fixture(scope="module")
def steep():
    """Tilt and astigmatism so large that a wrong sign in either would show."""
    return posed(filaments=10, segments_per_filament=16, tilt_spread_deg=12, astigmatism_angstrom=5000, snr=2)


@pytest.fixture(scope="module")
def steep_maps(steep):
    return maps_of(steep.strips, steep.tracks)


def test_bessel_table_agrees_with_scipy():
    table = bessel_table(90, 110.0, BESSEL_STEP)
    exact = special.jv(np.arange(0, 91, 5)[:, None], np.arange(0, table.shape[1], 7) * BESSEL_STEP)
    assert np.abs(table[::5, ::7] - exact).max() < 1e-4


@pytest.mark.parametrize("seed", range(4))
def test_back_projection_is_the_adjoint_of_projection(steep, seed):
    random, strip = np.random.default_rng(seed), steep.strips[seed]
    symmetry = Symmetry(random.uniform(3, 30), random.uniform(-180, 180), seed + 1)
    lines = LayerLines(symmetry, RADIUS, 0.5 / PIXEL, len(strip.image) * PIXEL)
    projector = Projector(lines, View(strip, steep.tracks[seed]))
    rings = random.normal(size=(len(lines), lines.ring_count, 2)) @ (1, 1j)
    projected = projector.project(lines.transforms(rings))
    columns = projected + random.normal(0, projected.std(), projected.shape)
    back = lines.onto_rings(projector.back_project(columns))
    assert np.vdot(rings, back).real == pytest.approx(np.vdot(projected, columns), rel=1e-3)


def test_unbending_turns_fine_lines_square_to_the_axis():
    rows, columns = np.mgrid[-32:32, :200].astype(np.float32)
    axis = 0.04 * (columns[0] - 100)

    def filament(across, along):
        return np.exp(-((across / 10) ** 2)) * np.cos(2 * np.pi * along / 2.4)

    bent = filament(rows - axis, columns + 0.04 * (rows - axis)).astype(np.float32)
    assert np.abs(unbend(bent, axis) - filament(rows, columns))[:, 20:-20].max() < 0.08


def test_the_map_is_the_true_one_and_of_its_hand(steep_maps):
    true = true_to_nyquist()
    assert steep_maps.full.dtype == np.float32
    assert correlation(steep_maps.full, true) > 0.95
    assert correlation(steep_maps.full, mirror_map(true)) < 0.5
    assert np.corrcoef(steep_maps.full.mean(axis=0).ravel(), true.mean(axis=0).ravel())[0, 1] > 0.9
    assert steep_maps.resolution_angstrom < 1.1 * 2 * PIXEL


def test_tilt_is_used(steep, steep_maps):
    wrong = maps_of(steep.strips, [replace(track, tilt_deg=180 - track.tilt_deg) for track in steep.tracks])
    true = true_to_nyquist()
    assert correlation(wrong.full, true) < correlation(steep_maps.full, true) - 0.1


def test_a_finer_grid_with_an_odd_box_holds_the_same_map(steep, steep_maps):
    fine = maps_of(steep.strips, steep.tracks, 2 * BOX + 1, PIXEL / 2)
    assert fine.resolution_angstrom >= 2 * PIXEL
    difference = fine.half1[:-1:2, :-1:2, :-1:2] - steep_maps.half1
    assert difference.std() < 0.02 * steep_maps.half1.std()


def test_threads_change_nothing(steep, steep_maps):
    assert np.array_equal(maps_of(steep.strips, steep.tracks, workers=Workers(2)).full, steep_maps.full)


def test_stretches_that_do_not_fit_are_left_out(steep):
    spoilt, tracks = [], []
    for strip, track in zip(steep.strips, steep.tracks):
        columns = np.abs(np.arange(len(strip.covered)) - 80)
        noise = np.random.default_rng(strip.filament).normal(0, 100, strip.image.shape) * (columns < 10)
        spoilt.append(replace(strip, image=(strip.image + noise).astype(np.float32)))
        tracks.append(replace(track, fits=columns > 25))
    assert correlation(maps_of(spoilt, tracks).full, true_to_nyquist()) > 0.9


def test_one_filament_gives_two_halves(steep):
    maps, true = maps_of(steep.strips[:1], steep.tracks[:1]), true_to_nyquist()
    assert min(correlation(maps.half1, true), correlation(maps.half2, true)) > 0.4
    assert correlation(maps.half1, maps.half2) < 0.95


def test_wrong_angles_claim_no_resolution(steep):
    """The mean around the axis is the same in both halves to the finest shell, and must not count."""
    random = np.random.default_rng(0)
    drifts = [np.cumsum(random.normal(0, 60, len(track.rot_deg))) for track in steep.tracks]
    tracks = [replace(track, rot_deg=drift) for track, drift in zip(steep.tracks, drifts)]
    assert maps_of(steep.strips, tracks).resolution_angstrom > 25


def test_the_claimed_resolution_is_borne_out_by_the_true_map():
    data = posed(filaments=10, segments_per_filament=16, snr=0.3, b_factor_angstrom2=900, seed=5)
    maps = maps_of(data.strips, data.tracks)
    found, true = (fft.fftn(helical_part(each)) for each in (maps.full, true_map(HELIX, BOX, PIXEL, 900)))

    def agreement(resolution):
        a, b = (each[np.abs(FREQUENCY - 1 / resolution) < 1.5 * AXIS[1]] for each in (found, true))
        return np.vdot(a, b).real / np.linalg.norm(a) / np.linalg.norm(b)

    assert maps.resolution_angstrom > 1.2 * 2 * PIXEL
    assert agreement(1.15 * maps.resolution_angstrom) > 0.5 > agreement(maps.resolution_angstrom / 1.3)


@pytest.mark.skipif(not (shutil.which("relion_reconstruct") or os.environ.get("CI")), reason="needs RELION")
def test_relion_makes_the_same_map_from_the_same_poses(steep, steep_maps, tmp_path):
    project, symmetry = write_project(steep.simulation, tmp_path), HELIX.symmetry
    poses = poses_from_tracks(steep.strips, steep.tracks, symmetry)
    particles = load_particles(project.star)
    # The loader has its own order of segments.
    place = {image.tobytes(): row for row, image in enumerate(particles.images.read(np.arange(len(poses))))}
    rows = np.array([place[steep.simulation.images[index].tobytes()] for index in poses.segments])
    write_particles(particles, replace(poses, segments=rows), tmp_path / "posed.star")
    words = (
        f"relion_reconstruct --i posed.star --o map.mrc --ctf --sym C{symmetry.cn} --nr_helical_asu 3 "
        f"--helical_rise {symmetry.rise_angstrom} --helical_twist {symmetry.twist_deg}"
    )
    subprocess.run(words.split(), cwd=tmp_path, check=True, capture_output=True)
    assert correlation(mrcfile.read(tmp_path / "map.mrc"), steep_maps.full) > 0.9
