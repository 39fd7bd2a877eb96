"""Scipion's sets against STAR files, and against what scipion-em-relion makes of the same files."""

from pathlib import Path

import numpy as np
import pytest

from shrec_scipion.core.geometry import wrap
from shrec_scipion.io.particles import read_particle_table
from shrec_scipion.io.star import Table, read_star, write_star

pytestmark = pytest.mark.usefixtures("scipion")
POSE = ("rlnAngleRot", "rlnAngleTilt", "rlnAnglePsi", "rlnOriginXAngst", "rlnOriginYAngst")


def imported(star, folder):
    from pwem.objects import SetOfParticles

    from shrec_scipion.convert.from_star import import_table

    particles = SetOfParticles(filename=str(folder / "imported.sqlite"))
    import_table(read_particle_table(star), particles)
    return reopened(particles)


def reopened(particles):
    particles.write()
    particles.close()
    again = type(particles)(filename=particles.getFileName())
    again.loadAllProperties()
    return again


def changed(particles, change, folder):
    """As a protocol of another plugin would make it."""
    out = type(particles)(filename=str(folder / "changed.sqlite"))
    out.copyInfo(particles)
    out.copyItems(particles, updateItemCallback=lambda particle, _: change(particle))
    return reopened(out)


def exported(particles, folder):
    from shrec_scipion.convert.columns import read_columns
    from shrec_scipion.convert.export import export_particles

    (folder / "export").mkdir()
    export_particles(read_columns(particles), particles, folder / "export")
    return read_star(folder / "export" / "particles.star")


def assert_kept(before, after):
    for label in before.columns:
        if before.text(label) != after.text(label):
            assert label.startswith("rln"), label
            np.testing.assert_array_equal(after.numbers(label), before.numbers(label), label)


@pytest.fixture
def edit(small_project, tmp_path):
    """`edit(function)` gives the true poses' file after the function has changed its blocks."""

    def write(function):
        for path in small_project.folder.iterdir():
            if path.is_dir():
                (tmp_path / path.name).symlink_to(path)
        blocks = read_star(small_project.truth_star)
        blocks = function(blocks) or blocks
        write_star(tmp_path / "edited.star", blocks)
        return tmp_path / "edited.star"

    return write


def many_columns(blocks):
    rows, count = blocks["particles"], len(blocks["particles"])
    blocks["optics"] = blocks["optics"].take([0, 0])
    blocks["optics"]["rlnOpticsGroup"], blocks["optics"]["rlnVoltage"] = [2, 5], [300, 200]
    blocks["optics"]["rlnOpticsGroupName"] = ["first grid", "second"]
    rows["rlnOpticsGroup"] = np.where(np.arange(count) % 2, 2, 5)
    rows["rlnDefocusV"] = rows.numbers("rlnDefocusU") + 250
    rows["rlnHelicalTubeID"] = [
        str(2**70 + tube) for tube in rows.numbers("rlnHelicalTubeID").astype(int).tolist()
    ]
    rows["rlnImageId"] = 7 * np.arange(count)
    rows["filename"], rows["odd.label"], rows["code"] = "it's a note", "1e5", "007"
    return {"general": Table({"rlnComment": ["two words"]}, is_list=True), **blocks}


def relion30(blocks):
    rows, optics = blocks["particles"], blocks["optics"]
    for label in ("rlnOriginX", "rlnOriginY", "rlnHelicalTrackLength"):
        rows[label] = rows.numbers(label + "Angst") / 5
        del rows.columns[label + "Angst"]
    for label in ("rlnVoltage", "rlnSphericalAberration", "rlnAmplitudeContrast"):
        rows[label] = optics.columns[label][0]
    rows["rlnMagnification"], rows["rlnDetectorPixelSize"] = 10000, 5
    del rows.columns["rlnOpticsGroup"]
    return {"particles": rows}


def only_names(blocks):
    kept = ("rlnImageName", "rlnOpticsGroup")
    blocks["particles"] = Table({label: blocks["particles"].columns[label] for label in kept})


@pytest.mark.parametrize("form", [many_columns, relion30, only_names])
def test_import_then_export_keeps_every_row_and_value(edit, form, tmp_path):
    star = edit(form)
    after = exported(imported(star, tmp_path), tmp_path)
    for name, table in read_star(star).items():
        assert_kept(table, after[name])
    for name in after["particles"].text("rlnImageName"):
        assert (tmp_path / "export" / name.partition("@")[2]).is_file()


def test_export_renames_stacks_that_relion_would_misread(odd_project, tmp_path):
    blocks = read_star(odd_project / "particles.star")
    names = [name.replace("@", f"@{odd_project}/") for name in blocks["particles"].text("rlnImageName")]
    blocks["particles"]["rlnImageName"] = names
    write_star(tmp_path / "absolute.star", blocks)
    rows = exported(imported(tmp_path / "absolute.star", tmp_path), tmp_path)["particles"]
    for old, new in zip(names, rows.text("rlnImageName")):
        assert new.startswith(old[:7] + "Particles/")
        assert (tmp_path / "export" / new[7:]).resolve() == Path(old[7:]).resolve()


@pytest.mark.parametrize("alignment", ["Projection", "2D"])
def test_matrices_agree_with_scipion_em_relion(edit, alignment, tmp_path, monkeypatch):
    from pwem.objects import SetOfParticles
    from relion.convert import readSetOfParticles

    def flatten(blocks):
        if alignment == "2D":
            blocks["particles"]["rlnAngleRot"] = 0

    star = edit(flatten)
    monkeypatch.chdir(tmp_path)
    theirs = SetOfParticles(filename="stock.sqlite")
    readSetOfParticles(str(star), theirs, alignType=alignment)
    theirs, ours = reopened(theirs), imported(star, tmp_path)
    assert ours.getAlignment() == alignment
    for one, other in zip(ours, theirs):
        np.testing.assert_allclose(
            one.getTransform().getMatrix(), other.getTransform().getMatrix(), atol=1e-9
        )
        assert one.getCTF().equalAttributes(other.getCTF())
        assert one.getCoordinate().getPosition() == other.getCoordinate().getPosition()

    # Their particles carry no angle columns, so these come from the matrices.
    before, after = read_star(star)["particles"], exported(theirs, tmp_path)["particles"]
    for label in POSE if alignment == "Projection" else POSE[2:]:
        assert np.abs(wrap(after.numbers(label) - before.numbers(label))).max() < 1e-5


def test_what_another_protocol_changed_wins_over_the_imported_columns(small_project, tmp_path):
    def change(particle):
        particle.getTransform().setMatrix(np.eye(4))
        particle.getCTF().setStandardDefocus(15000, 14000, 10)
        particle.setClassId(4)

    before = read_star(small_project.truth_star)["particles"]
    particles = changed(imported(small_project.truth_star, tmp_path), change, tmp_path)
    particles.setSamplingRate(10)
    particles.setIsPhaseFlipped(True)
    after = exported(particles, tmp_path)
    rows, optics = after["particles"], after["optics"]
    for label, value in {
        "rlnAnglePsi": 0,
        "rlnOriginXAngst": 0,
        "rlnDefocusU": 15000,
        "rlnClassNumber": 4,
    }.items():
        assert set(rows.numbers(label)) == {value}
    assert "rlnAngleRot" not in rows and "rlnAngleRotPrior" not in rows
    assert rows.text("rlnHelicalTubeID") == before.text("rlnHelicalTubeID")
    assert (optics.numbers("rlnImagePixelSize"), optics.numbers("rlnCtfDataArePhaseFlipped")) == (10, 1)


@pytest.mark.parametrize("change", [0.001, 30.0])
def test_a_refined_defocus_and_the_optics_come_back_with_the_poses(edit, change, tmp_path):
    from shrec_scipion.convert.columns import read_columns
    from shrec_scipion.convert.from_star import append_answer
    from shrec_scipion.convert.to_star import write_input

    def v_above_u(blocks):
        blocks["particles"]["rlnDefocusV"] = blocks["particles"].numbers("rlnDefocusU") + 250
        blocks["optics"]["rlnCtfDataArePhaseFlipped"] = 1

    source, star = imported(edit(v_above_u), tmp_path), tmp_path / "answer.star"
    write_input(read_columns(source), source, star)
    answer = read_star(star)
    rows, optics = answer["particles"], answer["optics"]
    before = {label: rows.numbers(label) for label in ("rlnDefocusU", "rlnDefocusV", "rlnDefocusAngle")}
    for label, values in before.items():
        rows[label] = values + change
    optics["rlnMagMat00"], optics["rlnCtfDataArePhaseFlipped"] = 1.01, 0
    write_star(star, answer)
    posed = type(source)(filename=str(tmp_path / "posed.sqlite"))
    posed.copyInfo(source)
    append_answer(star, read_columns(source), posed)
    posed = reopened(posed)

    kept = change if change > 1 else 0
    assert posed.getFirstItem().getCTF().getDefocusU() == pytest.approx(
        before["rlnDefocusV"][0] + kept, abs=1e-4
    )
    assert source.isPhaseFlipped() and not posed.isPhaseFlipped()
    after = exported(posed, tmp_path)
    for label, values in before.items():
        np.testing.assert_allclose(after["particles"].numbers(label), values + kept, atol=1e-4, rtol=0)
    assert after["optics"].numbers("rlnMagMat00") == 1.01
    assert after["optics"].numbers("rlnCtfDataArePhaseFlipped") == 0


def test_disabled_particles_are_left_out(small_project, tmp_path):
    particles = imported(small_project.star, tmp_path)
    first = particles.getFirstItem().clone()
    first.setEnabled(False)
    particles.update(first)
    names = read_star(small_project.star)["particles"].text("rlnImageName")
    assert exported(reopened(particles), tmp_path)["particles"].text("rlnImageName") == names[1:]


def test_stacks_in_other_formats_are_converted(small_project, tmp_path):
    from pwem.emlib.image import ImageHandler

    def move(particle):
        spider = tmp_path / f"{Path(particle.getFileName()).stem}.stk"
        if not spider.exists():
            ImageHandler().convertStack(particle.getFileName(), str(spider))
        particle.setFileName(str(spider))

    exported(changed(imported(small_project.star, tmp_path), move, tmp_path), tmp_path)
    before, after = (
        read_particle_table(star) for star in (small_project.star, tmp_path / "export/particles.star")
    )
    images = [next(table.stacks[table.stack[-1]].sections([table.number[-1]])) for table in (before, after)]
    np.testing.assert_array_equal(*images)
