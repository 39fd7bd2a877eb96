"""Tables as different programs write them give the segments of the clean one, or a refusal."""

import numpy as np
import pytest
from survey import (
    BOX,
    COORDINATES,
    HELICAL,
    LAYOUT,
    MICROGRAPH_PIXEL,
    PIXEL,
    as_relion_30,
    assert_refused,
    assert_same,
    from_filament_start,
    survey,
    with_two_groups,
)

from shrec_scipion.core.filaments import ctf
from shrec_scipion.core.geometry import wrap

TUBE, TRACK, PRIOR = HELICAL[:3]
ORIGINAL_PIXEL = "rlnMicrographOriginalPixelSize"


@pytest.fixture(scope="module")
def clean(tmp_path_factory):
    return survey().load(tmp_path_factory.mktemp("clean"))


def test_clean_table_gives_the_truth(clean):
    truth, segments = survey(), clean.segments
    assert (segments.pixel_angstrom, segments.box_px, clean.notes, clean.dropped) == (PIXEL, BOX, [], {})
    np.testing.assert_array_equal(segments.filament, truth.filament)
    np.testing.assert_allclose(segments.position_angstrom, truth.centre_angstrom, atol=1e-6)
    np.testing.assert_allclose(segments.psi_deg, truth.rows[PRIOR], atol=2)
    np.testing.assert_array_equal(segments.ctf.defocus_u_angstrom, truth.rows["rlnDefocusU"])
    np.testing.assert_array_equal(segments.ctf.defocus_v_angstrom, truth.rows["rlnDefocusV"])
    np.testing.assert_array_equal(segments.origin_angstrom[:, 1], truth.rows["rlnOriginYAngst"])
    np.testing.assert_array_equal(clean.images.read(slice(None)), np.concatenate(list(truth.stacks.values())))


def shuffled(data):
    return data.take(np.random.default_rng(1).permutation(len(data)))


def stock(data):
    return shuffled(data).without(*HELICAL).set(COORDINATES[0], int).set(COORDINATES[1], int)


def columns_reversed(data):
    data.rows, data.optics = dict(reversed(data.rows.items())), dict(reversed(data.optics.items()))
    return data


def optics_in_rows(data):
    return data.set("rlnVoltage", data.optics.pop("rlnVoltage")[0])


def axes_swapped(data):
    x, y = (data.rows[label] for label in COORDINATES)
    return data.set(COORDINATES[0], y).set(COORDINATES[1], x)


def with_optics(label, value):
    def change(data):
        data.optics[label] = [value]
        return data

    return change


SAME = {
    "shuffled rows": shuffled,
    "columns in another order": columns_reversed,
    "RELION 3.0": as_relion_30,
    "two optics groups": with_two_groups,
    "optics groups with gaps, out of order": lambda data: with_two_groups(data, (7, 3)),
    "no optics group in the rows": lambda data: data.without("rlnOpticsGroup"),
    "optics in the rows": optics_in_rows,
    "no box or group name": lambda data: data.without("rlnImageSize", "rlnOpticsGroupName"),
    "pixel size 0": lambda data: data.set("rlnImagePixelSize", 0.0),
    "no pixel size": lambda data: data.without("rlnImagePixelSize"),
    "no Cs or amplitude contrast": lambda data: data.without(
        "rlnSphericalAberration", "rlnAmplitudeContrast"
    ),
    **{f"no {label}": lambda data, label=label: data.without(label) for label in HELICAL},
    "as from Scipion's import": stock,
    "that, with no psi": lambda data: stock(data).without("rlnAnglePsi"),
    "that, with classes at any angle": lambda data: stock(data).set(
        "rlnAnglePsi", np.add(data.rows["rlnAnglePsi"], 50.0 * np.array(data.rows["rlnClassNumber"]))
    ),
    "no micrograph names": lambda data: data.without("rlnMicrographName"),
    "huge tube IDs": lambda data: data.set(TUBE, lambda tube: 2**63 + int(tube)),
    "tube IDs from 0": lambda data: data.set(TUBE, lambda tube: tube - 1),
    "tube IDs as floats": lambda data: data.set(TUBE, float),
    "one tube ID for all": lambda data: data.set(TUBE, 1),
    "a tube ID for each segment": lambda data: data.set(TUBE, np.arange(len(data))),
    "tracks in pixels": lambda data: data.set(TRACK, lambda track: track / PIXEL),
    "tracks all 0": lambda data: data.set(TRACK, 0.0),
    "picks reversed": lambda data: data.set(TRACK, lambda x: 500 - x).set(PRIOR, lambda psi: psi + 180),
    "prior without psi": lambda data: data.without("rlnAnglePsi"),
    "stale priors": lambda data: data.set(PRIOR, 12.0).set("rlnAngleRotPrior", 50.0),
    "unset priors": lambda data: data.set(PRIOR, 999.0),
    "tilt 90": lambda data: data.set("rlnAngleTilt", 90.0).set("rlnAngleTiltPrior", 0.0),
    "stale half-sets": lambda data: data.set("rlnRandomSubset", np.arange(len(data)) % 2 + 1),
    "no pixel for the coordinates": lambda data: stock(data).without(ORIGINAL_PIXEL),
    "super-resolution movies": lambda data: stock(data).set(ORIGINAL_PIXEL, MICROGRAPH_PIXEL / 2),
    "a wrong micrograph pixel": with_optics("rlnMicrographPixelSize", PIXEL),
    "y upside down": lambda data: data.set(COORDINATES[1], lambda y: 4000 - y),
    "x and y swapped": axes_swapped,
}


@pytest.mark.parametrize("form", SAME)
def test_same_segments_as_the_clean_table(form, clean, tmp_path):
    assert_same(SAME[form](survey()).load(tmp_path), clean)


FROM_IMAGES = {
    "no coordinates": lambda data: data.without(*COORDINATES),
    "coordinates all 0": lambda data: data.set(COORDINATES[0], 0.0).set(COORDINATES[1], 0.0),
    "images alone": lambda data: shuffled(data).without(*HELICAL, *COORDINATES, "rlnMicrographName"),
    "coordinates binned and rounded": lambda data: data.set(COORDINATES[0], lambda x: round(x / 2)).set(
        COORDINATES[1], lambda y: round(y / 2)
    ),
}


@pytest.mark.parametrize("form", FROM_IMAGES)
def test_positions_are_measured_where_coordinates_do_not_give_them(form, clean, tmp_path):
    found = FROM_IMAGES[form](survey()).load(tmp_path)
    assert_same(found, clean, position_angstrom=0.5, psi_deg=0.5)
    assert any("measured from" in note for note in found.notes)


def test_boxes_centred_on_the_nearest_pixel(tmp_path):
    data = survey(centre=np.rint)
    np.testing.assert_allclose(
        data.load(tmp_path).segments.position_angstrom, data.centre_angstrom, atol=1e-6
    )


def unshared(data):
    rng = np.random.default_rng(2)
    data.stacks = {name: rng.normal(size=stack.shape).astype("f4") for name, stack in data.stacks.items()}
    return data


TABLE_ALONE = {
    "the movie's pixel": lambda data: data,
    "the micrograph's pixel": lambda data: with_optics("rlnMicrographPixelSize", 2.0)(
        data.set(ORIGINAL_PIXEL, 1.0)
    ),
    "binned movies": lambda data: data.set(ORIGINAL_PIXEL, MICROGRAPH_PIXEL / 2),
    "tracks in a wrong unit": lambda data: data.set(TRACK, lambda track: track / PIXEL),
    "tracks alone": as_relion_30,
}


@pytest.mark.parametrize("source", TABLE_ALONE)
def test_without_overlap_the_table_gives_the_scale(source, clean, tmp_path):
    found = TABLE_ALONE[source](unshared(survey())).load(tmp_path)
    np.testing.assert_allclose(from_filament_start(found), from_filament_start(clean), atol=1e-3)
    assert any("unchecked" in note for note in found.notes)


@pytest.mark.parametrize("coordinates", ["missing", "random"])
def test_without_overlap_or_coordinates_tracks_give_the_positions(coordinates, clean, tmp_path):
    data = unshared(survey()).without(*COORDINATES)
    if coordinates == "random":
        for label, values in zip(COORDINATES, np.random.default_rng(3).uniform(0, 300, (2, len(data)))):
            data.set(label, values)
    found = data.load(tmp_path)
    np.testing.assert_array_equal(found.segments.filament, clean.segments.filament)
    np.testing.assert_allclose(from_filament_start(found), from_filament_start(clean), atol=MICROGRAPH_PIXEL)


def test_with_nothing_to_go_by_each_segment_stands_alone(tmp_path):
    data = unshared(survey()).without(*HELICAL, *COORDINATES)
    segments = data.load(tmp_path).segments
    np.testing.assert_array_equal(segments.filament, np.arange(len(data)))
    np.testing.assert_allclose(segments.psi_deg, data.rows["rlnAnglePsi"], atol=1e-5)
    assert np.isnan(data.without("rlnAnglePsi").load(tmp_path).segments.psi_deg).all()


def test_lone_segment_gets_the_angle_of_its_class(tmp_path):
    data = survey((*LAYOUT, (2, (150.0, 150.0), 70.0, 1))).without(*HELICAL)
    data.set("rlnAnglePsi", np.add(data.rows["rlnAnglePsi"], 50.0 * np.array(data.rows["rlnClassNumber"])))
    assert abs(wrap(data.load(tmp_path).segments.psi_deg[-1] - 70, 180)) < 3


@pytest.mark.parametrize("form", [lambda data: data, stock], ids=["tube IDs", "stock"])
@pytest.mark.parametrize("rows", [range(14), range(1), [0, 1, 2, 14, 15, 16, 39, 40, 41]], ids=str)
def test_few_or_short_filaments(rows, form, tmp_path):
    data = survey().take(list(rows))
    expected = np.unique(data.filament, return_inverse=True)[1]
    np.testing.assert_array_equal(form(data).load(tmp_path).segments.filament, expected)


def test_repeated_rows_are_dropped_whatever_their_order(tmp_path):
    data = survey()
    count = len(data)
    data.take([*range(count), 3, 3, 20])
    data.rows["rlnClassNumber"][-1] = 9
    first = data.load(tmp_path)
    assert len(first.segments) == count and len(first.dropped["duplicate"]) == 3
    assert_same(data.take(np.arange(len(data))[::-1]).load(tmp_path), first)


def test_a_pick_extracted_twice_counts_once(clean, tmp_path):
    found = survey((*LAYOUT, LAYOUT[-1])).load(tmp_path)
    assert_same(found, clean)
    assert len(found.dropped["duplicate"]) == LAYOUT[-1][-1]


@pytest.mark.parametrize(
    ("label", "reason"), [("rlnDefocusU", "no defocus"), (COORDINATES[1], "no coordinates")]
)
def test_row_that_lacks_a_value_is_dropped(label, reason, tmp_path):
    data = survey()
    data.rows[label][5] = "nan"
    found = data.load(tmp_path)
    assert list(found.dropped[reason]) == [5] and list(found.rows) == [*range(5), *range(6, len(data))]


@pytest.mark.parametrize(
    ("change", "field", "expected"),
    [
        (with_optics("rlnCtfDataArePhaseFlipped", 1), "state", ctf.PHASE_FLIPPED),
        (with_optics("rlnCtfDataAreCtfPremultiplied", 1), "state", ctf.PREMULTIPLIED),
        (with_optics("rlnCtfDataAreCtfPremultiplied", 0), "state", ctf.RAW),
        (lambda data: data.without("rlnDefocusU", "rlnDefocusV", "rlnVoltage"), "state", ctf.NO_CTF),
        (lambda data: data.set("rlnDefocusU", 0.0), "state", ctf.NO_CTF),
        (lambda data: data.set("rlnPhaseShift", 85.0), "phase_shift_deg", 85),
        (lambda data: data.set("rlnVoltage", 200.0), "voltage_kv", 200),
        (lambda data: as_relion_30(data.set("rlnSphericalAberration", 0.01)), "cs_mm", 0.01),
    ],
)
def test_ctf_follows_the_table(change, field, expected, tmp_path):
    assert set(getattr(change(survey()).load(tmp_path).segments.ctf, field)) == {expected}


def test_each_optics_group_has_its_own_microscope(tmp_path):
    data = with_two_groups(survey(), (7, 3)).set("rlnVoltage", [300.0, 200.0])
    np.testing.assert_array_equal(
        data.load(tmp_path).segments.ctf.voltage_kv, np.where(data.filament < 2, 300, 200)
    )


def micrographs_table(data):
    return data.without("rlnImageName", *COORDINATES).text().replace("data_particles", "data_micrographs")


def no_pixel_anywhere(data):
    data.header_pixel = 0
    return data.without("rlnImagePixelSize")


REFUSED = {
    "no rows": (lambda data: data.take([]), "no rows"),
    "micrographs": (micrographs_table, "lists micrographs"),
    "coordinates": (lambda data: data.without("rlnImageName"), "Extract the segments"),
    "classes": (lambda data: "data_model_classes\nloop_\n_rlnReferenceImage\n1@a.mrcs\n", "_data.star"),
    "subtomograms of RELION 4": (lambda data: data.set("rlnTomoName", "TS_01"), "subtomograms"),
    "subtomograms of RELION 3": (lambda data: data.set("rlnImageDimensionality", 3), "subtomograms"),
    "volumes by name": (lambda data: data.set("rlnImageName", lambda name: name[7:]), "no image number"),
    "image 0": (lambda data: data.set("rlnImageName", lambda name: "0" + name[6:]), "from 1"),
    "image past the end": (lambda data: data.set("rlnImageName", lambda name: "9" + name), "has only 26"),
    "an undefined optics group": (lambda data: data.set("rlnOpticsGroup", 2), "not defined"),
    "an optics group twice": (lambda data: with_two_groups(data, (1, 1)), "same rlnOpticsGroup"),
    "groups not told apart": (
        lambda data: with_two_groups(data).without("rlnOpticsGroup"),
        "2 optics groups",
    ),
    "rescaled stacks": (lambda data: data.set("rlnImageSize", 96), "rescaled"),
    "no pixel size anywhere": (no_pixel_anywhere, "no pixel size"),
    "pixel in metres": (lambda data: data.set("rlnImagePixelSize", "3e-10"), "pixel size"),
    "defocus in µm": (lambda data: data.set("rlnDefocusU", 1.25), "not µm"),
    "defocus of the other sign": (lambda data: data.set("rlnDefocusU", -9000.0), "negative"),
    "voltage in volts": (lambda data: data.set("rlnVoltage", 300000), "voltage"),
    "no voltage": (lambda data: data.without("rlnVoltage"), "rlnVoltage"),
    "contrast in percent": (lambda data: data.set("rlnAmplitudeContrast", 10), "amplitude contrast"),
    "absurd coordinates": (lambda data: data.set(COORDINATES[0], "1e30"), "rlnCoordinateX"),
}


@pytest.mark.parametrize("form", REFUSED)
def test_refusal_names_the_file_and_the_cause(form, tmp_path):
    data, (change, cause) = survey(), REFUSED[form]
    changed = change(data)
    assert_refused(data.write(tmp_path, changed.encode() if isinstance(changed, str) else None), cause)
