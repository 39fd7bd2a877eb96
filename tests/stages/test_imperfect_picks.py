"""What repeated picks, typed picks and imperfect micrographs become in the segments and their half sets."""

import mrcfile
import numpy as np
import pandas as pd
import pytest
import starfile
from scipy.spatial import KDTree
from user_files import write_session

from shrec_scipion.api import Extraction, extract
from shrec_scipion.core.errors import InputError
from shrec_scipion.core.extraction import Sizes
from shrec_scipion.core.picks.lines import length_angstrom
from shrec_scipion.core.types import Poses
from shrec_scipion.core.workers import Workers
from shrec_scipion.io.micrographs import lists_micrographs
from shrec_scipion.io.mrc import open_mrc
from shrec_scipion.stages.extract.cutter import Cutter
from shrec_scipion.stages.extract.picked import load_picked, without_repeats
from shrec_scipion.stages.segments.load import load_particles, posed_table

XY, TYPE = ["rlnCoordinateX", "rlnCoordinateY"], "rlnParticleSelectionType"
PIXEL, BOX_PX = 5.0, 48


@pytest.fixture
def session(small_project, tmp_path):
    session = write_session(small_project.simulation, tmp_path / "project")
    session.write_picks("RELION's ends")
    return session


def cut(session, name, spacing=60):
    out = session.folder.parent / name
    result = extract(
        session.star, out, Extraction(box_angstrom=240, spacing_angstrom=spacing), 120, threads=1
    )
    return result, starfile.read(out / "particles.star")["particles"]


def test_a_filament_that_is_picked_twice_is_cut_once(session):
    _, clean = cut(session, "clean")
    for lines in session.lines:
        # The second pick runs the other way, 35 Å to the side, and covers only a part.
        along = lines[0][-1] - lines[0][0]
        lines.append(lines[0][-2:2:-1] + 7 * np.array([along[1], -along[0]]) / np.hypot(*along))
    session.write_picks("RELION's ends")
    result, rows = cut(session, "twice")
    assert result.measurements["filaments"] == 14 and "7 filaments were picked twice" in result.notes[0]
    assert len(rows) == len(clean) and KDTree(clean[XY]).query(rows[XY])[0].max() < 0.1


def test_pieces_of_a_filament_keep_its_whole_length(session):
    whole = [np.hypot(*line[-1] - line[0]) * PIXEL for line in session.lines[0]]
    thirds = [[np.linspace(line[0], line[-1], 4) for line in lines] for lines in session.lines]
    session.lines = [[line[k : k + 2] for line in lines for k in range(3)] for lines in thirds]
    session.write_picks("RELION's ends")
    picked = without_repeats(load_picked(session.star, Extraction()), 120)
    np.testing.assert_allclose(sorted(map(length_angstrom, picked.lines[0])), sorted(whole), atol=2)
    assert picked.notes == ["28 picked filaments begin where another ends, and were joined to it."]


@pytest.mark.parametrize("form", ["in turn", "overlapping", "end to end"])
def test_two_tube_ids_on_one_filament_come_into_one_half_set(session, form):
    _, rows = cut(session, "cut", spacing=30)
    star = session.folder.parent / "cut/particles.star"
    tubes = rows.groupby(["rlnMicrographName", "rlnHelicalTubeID"])
    place, count, truth = tubes.cumcount(), tubes["rlnImageName"].transform("size"), tubes.ngroup().to_numpy()
    is_second = {
        "in turn": place % 2 == 1,
        "overlapping": (place > 2 * count / 3) | ((place > count / 3) & (place % 2 == 1)),
        "end to end": place > count / 2,
    }[form]
    rows["rlnHelicalTubeID"] += 100 * is_second
    starfile.write(
        {
            **starfile.read(star),
            "particles": rows.sample(frac=1, random_state=0).assign(truth=pd.Series(truth)),
        },
        star,
    )

    particles = load_particles(star)
    kept = len(particles.segments)
    poses = Poses(np.arange(kept), *np.zeros((3, kept)), np.zeros((kept, 2)), np.ones(kept))
    posed = posed_table(particles, poses).rows
    for numbers in (particles.segments.filament, posed.numbers("rlnRandomSubset")):
        assert len(set(zip(posed.numbers("truth"), numbers))) == 14
    assert sorted(set(particles.segments.filament)) == list(range(14))
    assert kept + len(particles.dropped.get("picked twice", ())) == len(rows)
    assert particles.track_angstrom.max() == pytest.approx(rows["rlnHelicalTrackLengthAngst"].max(), rel=0.03)
    assert any(("joined" if form == "end to end" else "picked twice") in note for note in particles.notes)


@pytest.mark.parametrize("is_same_micrograph", [True, False])
def test_two_extractions_are_merged_only_if_their_micrographs_share_more_than_a_name(
    session, tmp_path, is_same_micrograph
):
    _, first = cut(session, "first")
    for number, lines in enumerate(session.lines):
        session.lines[number] = [line + 2 for line in lines]
        if not is_same_micrograph:
            with mrcfile.open(session.folder / f"Micrographs/mic{number}.mrc", "r+") as file:
                file.data[:] = np.random.default_rng(100 + number).normal(size=file.data.shape)
    session.write_picks("RELION's ends")
    _, second = cut(session, "second")
    second["rlnHelicalTubeID"] += 2
    for name, rows in (("first", first), ("second", second)):
        rows["rlnImageName"] = rows["rlnImageName"].str.replace("@", f"@{name}/")
    blocks = {**starfile.read(tmp_path / "first/particles.star"), "particles": pd.concat([first, second])}
    starfile.write(blocks, tmp_path / "joined.star")
    assert len(set(load_particles(tmp_path / "joined.star").segments.filament)) == (
        14 if is_same_micrograph else 28
    )


def test_the_types_of_picks_reach_the_segments(session):
    for number, lines in enumerate(session.lines[1:], 1):
        rows = [(*xy, 2 + tube) for tube, line in enumerate(lines) for xy in line[[0, -1]]]
        starfile.write(
            pd.DataFrame(rows, columns=[*XY, TYPE]),
            session.folder / f"Micrographs/mic{number}_manualpick.star",
        )
    _, rows = cut(session, "out")
    is_typed = rows["rlnMicrographName"] != "Micrographs/mic0.mrc"
    np.testing.assert_array_equal(rows[TYPE], (1 + rows["rlnHelicalTubeID"]) * is_typed)


def test_segments_that_touch_a_blank_part_are_left_out(session, tmp_path):
    _, clean = cut(session, "clean")
    edge = int(session.lines[3][0][:, 0].max())
    with mrcfile.open(session.folder / "Micrographs/mic3.mrc", "r+") as file:
        file.data[:, edge:] = 0
    result, rows = cut(session, "out")
    (note,) = result.notes
    assert note.startswith(f"{len(clean) - len(rows)} segments were left out") and "mic3.mrc" in note
    before, after = (table[table["rlnMicrographName"].str.contains("mic3")] for table in (clean, rows))
    assert after[XY[0]].max() + BOX_PX / 2 <= edge
    assert len(after) >= (before[XY[0]] + BOX_PX / 2 < edge - 32).sum() > 0
    images = [mrcfile.read(tmp_path / name / "shrec_segments/mic3.mrcs") for name in ("clean", "out")]
    np.testing.assert_allclose(images[1], images[0][before[XY[0]].isin(after[XY[0]])], atol=1e-3)

    # A run that finds the stack already there must leave out the same rows.
    cutter = Cutter(load_picked(session.star, Extraction()), Sizes(120, 240, 2, 60), True)
    assert cutter.write_stacks([3], tmp_path / "out", Workers()) == []
    assert len(cutter.places(3).tube) == len(after)


def test_a_flip_of_the_picks_is_in_the_result(session):
    for number, lines in enumerate(session.lines):
        for line in lines:
            line[:, 1] = open_mrc(session.folder / f"Micrographs/mic{number}.mrc").shape[1] - line[:, 1]
    session.write_picks("RELION's ends")
    result, _ = cut(session, "out")
    assert [each.note for each in result.contradictions] == result.notes and "flip" in result.notes[0]


@pytest.mark.parametrize(
    ("kind", "mean", "deviation"), [("u1", 128, 30), ("u1", 100, 60), ("i1", 0, 30), ("i1", 40, 25)]
)
def test_bytes_are_read_as_they_were_meant(session, kind, mean, deviation):
    path, limits = session.folder / "Micrographs/mic1.mrc", np.iinfo(kind)
    image = mrcfile.read(path)
    levels = (
        (mean + deviation * (image - image.mean()) / image.std()).clip(limits.min, limits.max).astype(kind)
    )
    mrcfile.write(path, levels.view("i1"), overwrite=True, voxel_size=PIXEL)
    np.testing.assert_array_equal(next(open_mrc(path).sections([0])), levels)
    notes = load_picked(session.star, Extraction()).notes
    assert ["0 to 255" in note and "mic1.mrc" in note for note in notes] == [True] * (kind == "u1")


@pytest.mark.parametrize("block", ["", "particles"])
def test_particles_with_no_images_and_no_coordinates_are_not_taken_for_micrographs(tmp_path, block):
    star = tmp_path / "segments.star"
    star.write_text(
        f"data_{block}\nloop_\n_rlnMicrographName\n_rlnDefocusU\n_rlnHelicalTubeID\na.mrc 9000 1\n"
    )
    assert not lists_micrographs(star)
    with pytest.raises(InputError, match="has no column rlnImageName"):
        load_particles(star)
