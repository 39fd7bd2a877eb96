"""The words, the advice and the page, from folders with known content. The arrays are those of 0.2.1."""

import base64
import shlex
from dataclasses import replace
from html.parser import HTMLParser
from pathlib import Path

import numpy as np
import pytest
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure

from shrec_scipion.cli import build_parser
from shrec_scipion.cli.printing import print_result
from shrec_scipion.core.errors import InputError
from shrec_scipion.core.geometry import in_hand
from shrec_scipion.core.helix.forms import protofilaments
from shrec_scipion.core.helix.lattice import Lattice
from shrec_scipion.core.helix.ranges import as_candidate
from shrec_scipion.core.methods.map.rings import map_pictures
from shrec_scipion.core.simulate import discrete_helix, true_map
from shrec_scipion.core.types import Kind, Result, Symmetry
from shrec_scipion.core.verdict.cause import Cause, Judgement
from shrec_scipion.io import results
from shrec_scipion.io.maps import write_map
from shrec_scipion.report import advice, paper, words
from shrec_scipion.report.figures import FIGURES
from shrec_scipion.report.hand import hand_caveat
from shrec_scipion.report.lines import EXPLAINED, IndexedLine
from shrec_scipion.report.page import _with_code, write_report
from shrec_scipion.report.reasons import COMPARE, RUN_AGAIN, WORDS
from shrec_scipion.stages.run.solution import judged

SYMMETRY, RIVAL = Symmetry(5.0, 55.6), Symmetry(19.0, 41.0, 3)
HOSTILE = "-my <script>alert(1)</script> $(date) 'é' {{ 7 * 7 }}"
RESULT = Result(
    "ambiguous",
    "Two lattices fit.",
    "lattice",
    candidates=[
        as_candidate(each, 900.0 - index, (0.01, 0.05), 50) for index, each in enumerate((SYMMETRY, RIVAL))
    ],
    kinds=[Kind(0.7, 14, 110, "ambiguous", SYMMETRY, True), Kind(0.3, 6, 140, "none", None, False)],
    dropped={f"missing from {HOSTILE}": 30, "ice": 0},
    notes=[HOSTILE],
    measurements={
        "segments": 600,
        "diameter_angstrom": 110,
        "pixel_angstrom": 4,
        "box_px": 64,
        "resolution_angstrom": 9,
        "relion_ready": 1,
    },
    options={"input": f"{HOSTILE}.star", "output": HOSTILE.replace("/", ""), "cn": None},
)

CLOSE = judged(RESULT, Judgement(Cause.CLOSE_RIVAL, sigma=1.5, rivals=(2,)))
CONFIRMED = judged(RESULT, Judgement(Cause.CONFIRMED, sigma=9, share=0.95))


def every_array():
    rng = np.random.default_rng(0)
    angle, images = rng.uniform(0, 360, 60), rng.normal(size=(7, 20, 32))
    return {
        "embedding": np.column_stack([np.cos(np.radians(angle)), np.sin(np.radians(angle))]),
        "embedding_angle_deg": angle,
        "embedding_filament": np.arange(60) // 20,
        "embedding_class": np.zeros(60, int),
        "embedding_defocus_angstrom": rng.uniform(1e4, 2e4, 60),
        "embedding_along_angstrom": np.arange(60) * 30.0,
        "eigenvalues": np.array([1, 1, 4, 4]),
        **{f"spectrum_{name}": np.maximum(images[0], 0) for name in ("observed", "noise", "signal")},
        **dict.fromkeys(("examples_raw", "examples_denoised", "angle_averages"), images),
        **{f"{name}_pixel_angstrom": 4.0 for name in ("spectrum", "image", "cross_section", "view")},
        "angle_averages_deg": np.arange(7) * 50,
        "profile": np.hanning(32),
        "kind_profiles": np.array([np.hanning(32), np.hamming(32)]),
        "profile_across_angstrom": (np.arange(32) - 16) * 6.0,
        "power": rng.exponential(size=(80, 31)),
        "power_z_per_angstrom": np.linspace(0, 0.1, 80),
        "power_r_per_angstrom": np.linspace(-0.1, 0.1, 31),
        "layer_line_z_per_angstrom": np.array([1 / 32.4]),
        "fsc": np.linspace(1, 0, 16),
        "fsc_per_angstrom": np.linspace(0, 0.125, 16),
        "cross_section": images[0, :, :20],
        "filament_crossover_angstrom": np.array([700, 720, np.nan, 690]),
        "views": images[:2],
        "view_number": np.array([3, 1]),
        "scan": images[1],
        "scan_step_angstrom": 4.0,
    }


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("report")
    results.write_result(folder, CLOSE)
    results.write_arrays(folder / results.PLOTS, every_array())
    write_map(folder / results.MAP, true_map(discrete_helix(SYMMETRY, 20, 55), 40, 4.0), 4.0)
    return folder


class Page(HTMLParser):
    def __init__(self, folder):
        super().__init__()
        self.tags, self.text = [], ""
        write_report(folder)
        self.feed((folder / results.REPORT).read_text(encoding="utf-8"))

    def handle_starttag(self, tag, attributes):
        self.tags.append((tag, dict(attributes)))

    def handle_data(self, data):
        self.text += data


@pytest.fixture(scope="module")
def page(folder):
    return Page(folder)


def drawn(name, folder, **choices):
    figure = Figure(FIGURES[name].size_inches, dpi=40)
    FIGURES[name].draw(figure, folder, **choices)
    return figure


def commands_of(result):
    steps = advice.next_steps(result)
    return [shlex.split(line) for step in steps for line in step.command.replace("\\\n", "").splitlines()]


def test_the_page_holds_every_figure_of_an_earlier_version_and_needs_no_other_file(page):
    images = [attributes for tag, attributes in page.tags if tag == "img"]
    newer = {
        "filament",
        "posed_averages",
        "votes",
        "sharpened",
        "mask",
        "model_fsc",
        "local_resolution",
        "hand",
        "hand_evidence",
        "forecast",
        "population",
        "examples",
        "micrographs",
        "places",
        "spreads",
        "phases",
    }
    titles = {picture.title for name, picture in FIGURES.items() if name not in {*newer, "directions"}}
    assert {image["alt"] for image in images} == titles
    assert all(
        base64.b64decode(image["src"].split(",")[1])[:2] in (b"\x89P", b"\xff\xd8") for image in images
    )
    links = [
        attributes[name] for _, attributes in page.tags for name in ("href", "src") if name in attributes
    ]
    assert all(link.startswith(("data:", "#")) for link in links)


def test_a_window_has_the_caveat_below_its_figure(folder):
    figure = Figure(FIGURES["lattice"].size_inches, dpi=40)
    FIGURES["lattice"].draw_with_caveat(figure, folder, candidate=2)
    FigureCanvasAgg(figure).draw()
    caveat = figure.texts[-1]
    assert "only its lattice is drawn" in caveat.get_text()
    assert caveat.get_window_extent().y1 < figure.axes[0].get_tightbbox().y0


def test_the_verdict_comes_first_and_the_caveats_follow(page):
    order = [
        "Best guess: C1, rise 5.000",
        "mirror image",
        "would settle it",
        "Layer lines",
        "5.0 %",
        "relion_refine_mpi",
        "Shapira",
    ]
    places = [page.text.index(text) for text in order]
    assert places == sorted(places)


def test_names_from_files_stay_text(page):
    assert "script" not in [tag for tag, _ in page.tags]
    assert f"Missing from {HOSTILE}" in page.text


@pytest.mark.parametrize("method", ["lattice", "spectral", "refine", "postprocess"])
def test_the_commands_survive_a_shell_and_are_commands_of_ours(method):
    commands = commands_of(replace(CLOSE if method == "lattice" else CONFIRMED, method=method))
    ours = [build_parser().parse_args(command[1:]) for command in commands if command[0] == "shrec"]
    assert ours
    assert all(str(parsed.output).startswith(RESULT.options["output"]) for parsed in ours)
    if method == "lattice":
        relion = next(command for command in commands if "relion_refine_mpi" in command)
        assert relion[relion.index("--i") + 1] == f"./{RESULT.options['output']}/particles.star"
        assert float(relion[relion.index("--helical_twist_initial") + 1]) == 55.6


@pytest.mark.parametrize("cause", list(Cause))
def test_every_cause_has_advice_that_the_commands_follow_and_a_row_in_the_manual(cause):
    method = {"MAP": "map", "AVERAGES": "averages", "CIRCLE": "spectral"}.get(
        cause.name.split("_")[0], "lattice"
    )
    result = judged(replace(RESULT, method=method), Judgement(cause, 2, 0.5, 3, 700, (41.0,), (2,)))
    assert "{" not in result.reason + advice.advice(result)
    commands, then = commands_of(result), WORDS[cause].then
    assert bool(commands) == (then != RUN_AGAIN)
    assert any(command[:2] == ["shrec", "pose"] for command in commands) == (then == COMPARE)
    manual = (Path(__file__).parents[2] / "docs" / "verdicts.md").read_text(encoding="utf-8")
    assert f"`{cause.label}`" in manual


def test_the_rival_to_refine_is_the_one_that_the_verdict_names():
    three = replace(RESULT, candidates=[*RESULT.candidates, RESULT.candidates[1]])
    commands = commands_of(judged(three, Judgement(Cause.CLOSE_RIVAL, rivals=(3,))))
    assert [each[each.index("--candidate") + 1] for each in commands if "--candidate" in each] == ["3"]
    unlisted = judged(three, Judgement(Cause.CLOSE_RIVAL, rivals=(2, 3, 7, 8)))
    assert "candidates 2, 3 and 2 more" in unlisted.reason


def test_a_candidate_that_only_tells_alike_subunits_apart_is_marked():
    symmetries = (Symmetry(2.375, -179.4), Symmetry(4.75, 1.2), Symmetry(4.75, 1.2, 2), Symmetry(4.75, 2.4))
    result = replace(RESULT, candidates=[as_candidate(each, 0, (0, 0), 50) for each in symmetries])
    assert words.candidate_table(result, [0, 1, 2, 3])["Behind the first by"] == [
        "",
        "1.0 σ*",
        "2.0 σ",
        "3.0 σ",
    ]


def test_a_microtubule_is_named_and_its_seam_and_hand_are_respected(capsys):
    # 13 straight protofilaments, crossed by a right-handed 3-start helix of 41 Å monomers.
    rows = protofilaments(Lattice(np.array([13, -3]), np.array([0, 1 / 41])), 110)
    candidate = replace(as_candidate(Symmetry(9.46, 27.69), 1, (0, 0), 110), seam=True, protofilaments=rows)
    result = replace(CONFIRMED, candidates=[candidate], kinds=[])
    print_result(result, Path("out"))
    text = capsys.readouterr().out
    assert "13_3 microtubule with a seam" in text and "this is the mirror image" in text
    assert "without imposing the helical symmetry" in text
    assert "mirror" not in hand_caveat(in_hand(result, "left"))
    assert any("--ignore_helical_symmetry" in command for command in commands_of(result))
    assert "symmetry order to apply: 1;" in advice.next_steps(result)[-1].text


def test_the_deposition_has_the_point_group_and_the_twists_sign_as_far_as_it_is_known():
    result = in_hand(replace(CONFIRMED, candidates=[replace(RESULT.candidates[1], dihedral=True)]), "left")
    twist, rise, group = paper.deposition(result)[:3]
    assert (twist.value, rise.value, group.value) == ("-41.000", "19.000", "D3")
    assert "sign is assumed" in twist.caveat and "hand was not determined" in paper.methods(result)
    measured = replace(result, hand_measured=True)
    assert "assumed" not in paper.deposition(measured)[0].caveat
    assert "measured as left" in paper.methods(measured)


@pytest.mark.parametrize(
    ("found", "value", "caveat"),
    [
        ({}, "9.0 Å", ""),
        ({"resolution_is_bound": 1}, "9.0 Å or better", "finest detail that was fitted. Polishing goes"),
        ({"resolution_is_bound": 1, "resolution_angstrom": 8.2}, "8.2 Å or better", "limit set by the pixel"),
        ({"resolution_is_bound": 0, "resolution_angstrom": 8.0}, "8.0 Å", ""),
        ({"resolution_angstrom": 8.0}, "8.0 Å or better", "limit set by the pixel"),
        ({"resolution_angstrom": 454.7}, "454.7 Å", "do not trust"),
        ({"halves_apart": 0}, "9.0 Å", "Optimistic"),
    ],
)
def test_a_resolution_that_is_a_limit_or_worthless_says_so(found, value, caveat):
    fact = words.facts(replace(CONFIRMED, measurements={**RESULT.measurements, **found}))[-1]
    assert fact.value == value and caveat in fact.caveat and bool(caveat) == bool(fact.caveat)


def test_a_coarse_maps_b_factor_is_marked():
    def caveat(resolution_angstrom):
        found = {"bfactor_angstrom2": -700, "resolution_angstrom": resolution_angstrom}
        return words.facts(replace(CONFIRMED, measurements=found))[0].caveat

    assert "over-sharpened" in caveat(8.0) and not caveat(3.5)


@pytest.mark.parametrize(
    ("orders", "differs"), [((-3, 11), False), ((11,), False), ((3, 13), True), ((4,), True), ((), True)]
)
def test_candidates_differ_on_a_line_by_the_size_of_its_orders(orders, differs):
    first, rival = (IndexedLine(1 / 41, False, EXPLAINED, each) for each in ((3, -11), orders))
    assert rival.differs_from(first) == first.differs_from(rival) == differs


def test_a_verdict_of_none_claims_nothing(tmp_path):
    results.write_result(tmp_path, Result("none", "Only ice.", "lattice", measurements={"segments": 9}))
    text = Page(tmp_path).text
    assert "No helical symmetry was found" in text
    assert not any(word in text for word in ("mirror", "relion_refine", "Candidate", "EMDB"))
    assert not any(picture.available(tmp_path) for picture in FIGURES.values())
    with pytest.raises(InputError, match="holds nothing"):
        drawn("fsc", tmp_path)


def test_each_colouring_of_the_embedding_differs(folder):
    pictures = set()
    for colour in ("angle", "filament", "class", "defocus"):
        pictures.add(FigureCanvasAgg(drawn("embedding", folder, colour=colour)).print_to_buffer()[0])
    assert len(pictures) == 4


@pytest.mark.parametrize(("candidate", "symmetry"), [(None, SYMMETRY), (2, RIVAL)])
def test_the_rings_lie_on_the_layer_lines_of_the_candidate_asked_for(folder, candidate, symmetry):
    heights = drawn("layer_lines", folder, candidate=candidate).axes[0].lines[0].get_ydata()
    orders = symmetry.cn * np.arange(-30, 31)[:, None]
    m = heights * symmetry.rise_angstrom + orders * symmetry.twist_deg / 360
    assert len(heights) > 5
    assert np.abs(m - np.rint(m)).min(axis=0).max() < 1e-9
    with pytest.raises(InputError, match="1 to 2, not 3"):
        drawn("lattice", folder, candidate=3)


def test_a_right_handed_helix_climbs_to_the_right_on_the_unrolled_wall():
    z, y, x = np.indices((40,) * 3) - 20.0
    wall = map_pictures(np.exp(-((np.hypot(x, y) - 12) ** 2) / 4) * np.cos(np.arctan2(y, x) - z / 8), 2.0)
    assert wall["wall_radius_angstrom"] == pytest.approx(24, abs=2)
    azimuth = np.linspace(-np.pi, np.pi, wall["wall"].shape[1], endpoint=False)
    ridge = np.angle(wall["wall"] @ np.exp(1j * azimuth))
    assert ridge == pytest.approx((np.arange(40) - 20) / 8, abs=0.02)


@pytest.mark.parametrize(
    ("value", "error", "text"),
    [(21.8034, 0.034, "21.803 ± 0.034"), (1.40816, 1e-7, "1.4082 ± 0.0001"), (703.2, 25, "703 ± 25")],
)
def test_digits_follow_the_error(value, error, text):
    assert words.with_error(value, error) == text


def test_a_command_in_a_sentence_is_set_as_code_and_the_rest_stays_text():
    assert _with_code("Run `shrec pose` on <b>") == "Run <code>shrec pose</code> on &lt;b&gt;"
