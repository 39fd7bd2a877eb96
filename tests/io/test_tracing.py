"""Filaments are rebuilt from coordinates in crowded, gappy and shuffled micrographs."""

import numpy as np
import pytest

from shrec_scipion.core.geometry import psi_of_direction, wrap
from shrec_scipion.core.picks import Picks, find_filaments
from shrec_scipion.core.picks.overlap import measure_offsets
from shrec_scipion.core.workers import Workers

BOX, PIXEL = 32, 12.0


def lines(scene, rng, step, count=40, radius=1e5):
    """(filaments, count, 2) positions in Å and their (filaments, count) psi."""
    heading = rng.uniform(0, np.pi)
    if scene == "crossing":
        headings = heading + np.radians([0, 25, 70, 120])
        middles = rng.normal(0, 200, 4) + 1j * rng.normal(0, 200, 4)
    else:
        headings = np.full(4, heading)
        middles = (70j * np.arange(4) + rng.uniform(-200, 200, 4)) * np.exp(1j * heading)
    tangents = np.exp(1j * (headings[:, None] + step * (np.arange(count) - count / 2) / radius))
    points = step * tangents.cumsum(axis=1)
    points += (middles + 9000 + 9000j - points[:, count // 2])[:, None]
    return np.stack([points.real, points.imag], -1), -np.angle(tangents, deg=True)


def trace(scene, step=37, stray=0, kept=1.0, numbered=False, psi_known=False, tubes=False, **shape):
    """The true filaments of 10 micrographs, the true psi, and what is found."""
    rng = np.random.default_rng(0)
    position, psi = (np.array(part) for part in zip(*(lines(scene, rng, step, **shape) for _ in range(10))))
    micrograph, truth = np.indices(psi.shape)[0].ravel(), np.arange(psi.size) // psi.shape[-1]
    position, psi = position.reshape(-1, 2) + rng.normal(0, stray, (psi.size, 2)), psi.ravel()
    number = np.arange(psi.size) if numbered else rng.permutation(psi.size)
    rows = np.lexsort((number, micrograph))
    rows = rows[rng.random(len(rows)) < kept]
    unknown, zeros = np.full(len(rows), np.nan), np.zeros(len(rows), int)
    picks = Picks(
        stack=micrograph[rows],
        number=number[rows],
        micrograph=micrograph[rows],
        extraction=zeros,
        tube=np.unique(truth[rows], return_inverse=True)[1] if tubes else None,
        coordinates_px=position[rows],
        micrograph_pixel_angstrom=zeros + 1.0,
        movie_pixel_angstrom=unknown,
        side_angstrom=zeros + BOX * PIXEL,
        track_angstrom=unknown,
        psi_prior_deg=unknown,
        psi_deg=(psi + rng.normal(0, 3, psi.size) + 180 * rng.integers(2, size=psi.size))[rows]
        if psi_known
        else unknown,
        class_number=zeros,
    )
    found = find_filaments(
        picks, lambda indices: np.zeros((len(indices), BOX, BOX), "f4"), PIXEL, BOX, Workers()
    )
    return truth[rows], psi[rows], found


SCENES = {
    "crossing, numbered, with gaps": ("crossing", dict(numbered=True, kept=0.3), 0.995),
    "side by side, numbered, with gaps": ("parallel", dict(numbered=True, kept=0.3), 0.995),
    "crossing": ("crossing", {}, 0.97),
    "crossing, with psi": ("crossing", dict(psi_known=True), 0.97),
    "crossing, with gaps and psi": ("crossing", dict(kept=0.4, psi_known=True), 0.97),
    "crossing, stray picks, with psi": ("crossing", dict(stray=4, psi_known=True), 0.97),
    "side by side": ("parallel", {}, 0.99),
    "side by side, closer than the step": ("parallel", dict(step=82, psi_known=True), 0.97),
    "side by side, with gaps and psi": ("parallel", dict(kept=0.4, psi_known=True), 0.97),
    "bent": ("crossing", dict(radius=2000, psi_known=True), 0.97),
    "tiny steps": ("parallel", dict(step=4.75, count=100), 0.99),
    "tube IDs, stray picks, gaps": ("crossing", dict(tubes=True, stray=4, kept=0.3, radius=2000), 0.995),
    "tube IDs, bent into a hook": ("crossing", dict(tubes=True, radius=1000, count=110), 0.995),
}


@pytest.mark.parametrize("name", SCENES)
def test_filaments_are_rebuilt(name):
    scene, options, linked_share = SCENES[name]
    truth, psi, found = trace(scene, **options)
    links = found.chains.links()
    is_right = truth[links[:, 0]] == truth[links[:, 1]]
    members = np.zeros((found.chains.filament.max() + 1, truth.max() + 1))
    np.add.at(members, (found.chains.filament, truth), 1)
    strangers = members.sum(axis=1) - members.max(axis=1)
    # Where filaments cross, a box lies on both and may go to either. Beyond that none may change filament.
    assert strangers.max() <= (3 if scene == "crossing" and not {"numbered", "tubes"} & set(options) else 0)
    assert is_right.sum() >= linked_share * (len(truth) - len(set(truth)))
    assert np.nanmedian(np.abs(wrap(found.psi_deg - psi, 180))) < 2
    moves = np.diff(found.position_angstrom[links], axis=1)[:, 0]
    assert np.nanmedian(np.abs(wrap(psi_of_direction(moves) - found.psi_deg[links[:, 0]]))) < 10


@pytest.mark.parametrize("offset", [(3.3, -1.6), (-20.5, 9.25), (40.0, -2.5), (-5.75, -37.1)])
def test_offset_of_two_boxes_even_past_half_the_box(offset):
    transform = np.fft.fft2(np.random.default_rng(0).normal(size=(256, 256)))
    frequency = np.fft.fftfreq(256)
    shift = np.exp(2j * np.pi * (offset[0] * frequency + offset[1] * frequency[:, None]))
    first, second = (np.fft.ifft2(each).real.astype("f4") for each in (transform, transform * shift))
    images = np.array([first[64:128, 64:128], second[64:128, 64:128], first[160:224, 160:224]])
    found = measure_offsets(images.__getitem__, np.array([[0, 1], [1, 0], [0, 2]]), Workers())
    np.testing.assert_allclose(found, [offset, np.negative(offset), [np.nan] * 2], atol=0.2)


def test_boxes_that_show_the_same_helix_but_other_noise_do_not_overlap(helix_project):
    images = helix_project.simulation.images[:20]
    apart = np.random.default_rng(0).normal(0, 1.5 * images.std(), images.shape).astype("f4") + images
    pairs = np.column_stack([np.arange(19), np.arange(1, 20)])
    assert np.isfinite(measure_offsets(images.__getitem__, pairs, Workers())).mean() > 0.9
    assert np.isnan(measure_offsets(apart.__getitem__, pairs, Workers())).all()
