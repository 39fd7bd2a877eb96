"""The labels, the table of filaments and the shares of a mixture, against the simulator's truth."""

import json
from dataclasses import replace

import numpy as np
import pytest
from matplotlib.figure import Figure
from matplotlib.text import Text

from shrec_scipion.api import Kind, Result, Symmetry, read_result
from shrec_scipion.cli.printing import print_result
from shrec_scipion.core.geometry import axis_frame, wrap
from shrec_scipion.core.simulate import ICE
from shrec_scipion.core.types import LEFT, RIGHT
from shrec_scipion.core.workers import ALONE
from shrec_scipion.io.results import write_result
from shrec_scipion.report import shares
from shrec_scipion.report.figures import FIGURES
from shrec_scipion.report.source import Source
from shrec_scipion.stages.run import tracked
from shrec_scipion.stages.run.stretches import stretches_of
from shrec_scipion.stages.segments.load import load_particles
from shrec_scipion.stages.segments.straighten import Straightener

NO_LATTICE = 2


@pytest.fixture(scope="module")
def segments(mixed_project, mixed_result):
    """A row for each segment, in the simulation's order, with the columns of its filament."""
    labels = mixed_result.labels()
    labels.index = mixed_project.indices(labels.rlnImageName)
    rows = labels.join(mixed_result.filaments().set_index("shrecStretch"), "shrecStretch", rsuffix="Table")
    return rows.sort_index().assign(true=mixed_project.simulation.kind)


def test_every_segment_has_its_kind_even_at_a_crossing(mixed_result, segments):
    assert (segments.rlnClassNumber == segments.true.map({0: 1, 1: 2, NO_LATTICE: 0, ICE: 0})).all()
    assert (segments.rlnClassNumber == segments.rlnClassNumberTable).all()
    assert (
        0 < mixed_result.dropped[tracked.MISFIT] == (segments.true == 0).sum() - len(mixed_result.particles())
    )


def test_ice_and_unexplained_filament_are_told_apart_and_counted(mixed_project, mixed_result, segments):
    filaments, is_ice = segments[segments.true != ICE], segments.shrecDropReason == "ice"
    reasons = {0: "", 1: tracked.OTHER_KIND, NO_LATTICE: tracked.UNEXPLAINED}
    assert (filaments.shrecDropReason == filaments.true.map(reasons)).all()
    # Straightening aligns the noise of ice, which can then pass for a faint filament.
    assert is_ice[segments.true == ICE].mean() > 0.6
    dropped = mixed_result.dropped_particles().query("shrecDropReason == 'ice'")
    assert set(mixed_project.indices(dropped.rlnImageName)) == set(segments.index[is_ice])
    counts, found = segments.true.value_counts(), read_result(mixed_result.folder).population
    assert (found.kinds, found.filaments) == ([counts[0], counts[1]], [12, 8])
    assert (found.ice, found.unexamined, found.segments) == (is_ice.sum(), 0, len(segments))


@pytest.mark.parametrize("kind", [0, 1])
def test_each_filament_has_its_width_symmetry_length_tilt_and_polarity(
    mixed_project, mixed_result, segments, kind
):
    simulation, own = mixed_project.simulation, segments[segments.true == kind]
    helix, poses = simulation.helices[kind], simulation.poses
    # Widths are measured from the kind's diameter, which may take in a faint tail of its profile.
    diameter = mixed_result.kinds[kind].diameter_angstrom
    assert 0.9 < diameter / (2 * helix.radius_angstrom) < 1.25
    np.testing.assert_allclose(own.shrecWidthAngst, diameter, rtol=0.05)
    np.testing.assert_allclose(own.rlnHelicalRise, helix.symmetry.rise_angstrom, rtol=0.01)
    np.testing.assert_allclose(own.rlnHelicalTwist.abs(), helix.symmetry.twist_deg, atol=0.6)
    np.testing.assert_allclose(own.shrecLengthAngst, 70 * own.shrecSegments, rtol=0.03)
    at = np.searchsorted(poses.segments, own.index)
    assert np.abs(own.shrecTilt.abs() - np.abs(poses.tilt_deg[at] - 90)).mean() < 1.5
    # Which end of the map is up is arbitrary.
    is_forward = np.abs(wrap(poses.psi_deg[at] - simulation.segments.psi_deg[own.index])) < 90
    assert abs(np.mean(own.shrecPolarity * np.where(is_forward, 1, -1))) == 1


def test_the_filaments_differ_in_twist_as_they_truly_do(mixed_project, segments):
    simulation, found, true = mixed_project.simulation, [], []
    poses, symmetry = simulation.poses, simulation.helices[1].symmetry
    for _, own in segments[segments.true == 1].groupby("shrecFilament"):
        ends = np.searchsorted(poses.segments, own.index[[0, -1]])
        subunits = simulation.segments.position_angstrom[own.index[[0, -1]]] - poses.origin_angstrom[ends]
        along = np.diff(subunits, axis=0)[0] @ axis_frame(poses.psi_deg[ends[0]])[0]
        steps = round(along / np.sin(np.radians(poses.tilt_deg[ends[0]])) / symmetry.rise_angstrom)
        true.append(wrap(np.diff(poses.rot_deg[ends])[0] - steps * symmetry.twist_deg) / steps)
        found.append(abs(own.rlnHelicalTwist.iloc[0]) - symmetry.twist_deg)
    assert np.std(np.subtract(found, true)) < 0.5 * np.std(true)


def test_the_first_lines_give_the_shares_and_keep_the_verdict_to_its_kind(mixed_result, segments, capsys):
    print_result(mixed_result, mixed_result.folder)
    page = (mixed_result.folder / "report.html").read_text("utf-8")
    part = segments.shrecDropReason.value_counts(normalize=True)
    expected = (
        f"{part['']:.0%} kind 1, {part[tracked.OTHER_KIND]:.0%} kind 2, {part[tracked.UNEXPLAINED]:.0%} "
        f"unexplained filament and {part['ice']:.0%} ice. The verdict is on kind 1 alone"
    )
    terminal = capsys.readouterr().out.splitlines()
    for text in (" ".join(terminal[:2]), page[page.index("<header>") : page.index("</header>")]):
        assert expected in text and f"{mixed_result.verdict} for kind 1 of 2" in text


def test_an_unexplained_filament_is_of_an_unsolved_kind_only_if_their_widths_match(
    mixed_project, mixed_result
):
    particles = load_particles(mixed_project.star)
    readings = list(map(tracked.Reading.of, Straightener(particles, ALONE).strips(range(25))))
    # The first kind is posed, so that the others are measured apart from it.
    kind = mixed_project.simulation.kind[particles.rows]
    readings = [replace(each, model=0) if kind[each.layout.segments[0]] == 0 else each for each in readings]
    unsolved = Kind(0.3, 8, 160.0, "none", None, False)
    result = replace(mixed_result, kinds=[mixed_result.kinds[0], unsolved])
    for each in stretches_of(readings, result, RIGHT):
        assert each.kind == {0: 1, 1: 2}.get(kind[each.segments[0]], 0)
    assert "kind 2 (not solved)" in shares.sample_words(result)

    # A filament that twists faster than the model does so in either hand.
    faster = replace(readings[0], model=0, excess_twist_deg_per_angstrom=0.1, excess_rise_share=0.0)
    right, left = (stretches_of([faster], result, hand)[0].twist_deg for hand in (RIGHT, LEFT))
    assert right == -left == pytest.approx(result.symmetry.twist_deg + 0.1 * result.symmetry.rise_angstrom)


def test_the_pictures_show_the_filaments_that_they_name(mixed_result):
    source = Source(mixed_result.folder)
    plots, table = source.plots, mixed_result.filaments().set_index("shrecFilament")
    assert np.array_equal(table.rlnClassNumber[plots["example_filament"]], plots["example_class"].clip(0))
    profiles = np.nanmean(plots["example_strips"], axis=2).std(axis=1)
    classes = plots["example_class"]
    assert set(classes) == {1, 2, 0, ICE} and profiles[classes == ICE].max() < profiles[classes > 0].min()

    # The fixture's micrographs are blank but for the segments.
    micrograph = plots["place_micrograph"]
    x, y = (plots["place_xy"] // plots["place_image_binning"][micrograph, None]).astype(int).T
    assert np.abs(plots["place_images"][micrograph, y, x]).min() > 0
    for name in ("kinds", "population", "examples", "micrographs"):
        FIGURES[name].draw(figure := Figure(FIGURES[name].size_inches), source)
        assert "Kind 2" in " ".join(text.get_text() for text in figure.findobj(Text))


def test_families_states_and_unsolved_kinds_are_stored_and_put_into_words(tmp_path):
    tube = Kind(0.4, 8, 200.0, "confident", Symmetry(3.0, 20.0), False, family=1)
    unsolved = Kind(0.1, 3, 90.0, "none", None, False)
    kinds = [replace(tube, solved=True), tube, replace(tube, family=None, state_of=2), unsolved]
    write_result(tmp_path, Result("confident", "", "lattice", kinds=kinds))
    assert json.loads((tmp_path / "result.json").read_text("utf-8"))["kinds"][3]["rise"] is None
    lines = [shares.kind_line(read_result(tmp_path), number) for number in (1, 2, 3, 4)]
    assert "one family with kind 2" in lines[0] and "one family with kind 1" in lines[1]
    assert "same filaments as kind 2" in lines[2] and "family" not in lines[2] + lines[3]
    assert "no symmetry found; 90 Å wide" in lines[3]
