"""The figures and the page, from a folder with known content."""

import base64
import shlex
from dataclasses import replace
from html.parser import HTMLParser

import numpy as np
import pytest
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from shrec_scipion.core.symmetry.net import as_candidate

from shrec_scipion.cli import build_parser
from shrec_scipion.core.engines.map.rings import map_pictures
from shrec_scipion.core.errors import InputError
from shrec_scipion.core.simulate import discrete_helix, true_map
from shrec_scipion.core.types import Kind, Result, Symmetry
from shrec_scipion.io import results
from shrec_scipion.io.maps import write_map
from shrec_scipion.report import advice, words
from shrec_scipion.report.figures import FIGURES
from shrec_scipion.report.page import write_report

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
    results.write_result(folder, RESULT)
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


def test_the_page_holds_every_figure_and_needs_no_other_file(page):
    images = [attributes for tag, attributes in page.tags if tag == "img"]
    assert [image["alt"] for image in images] == [picture.title for picture in FIGURES.values()]
    assert all(base64.b64decode(image["src"].split(",")[1]).startswith(b"\x89PNG") for image in images)
    assert not any(
        "href" in attributes or (tag != "img" and "src" in attributes) for tag, attributes in page.tags
    )


def test_the_verdict_comes_first_and_the_caveats_follow(page):
    order = [
        "Best guess: C1, rise 5.000",
        "mirror image",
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


@pytest.mark.parametrize("method", ["lattice", "spectral", "averages"])
def test_the_commands_survive_a_shell_and_are_commands_of_ours(method):
    steps = advice.next_steps(replace(RESULT, method=method))
    commands = [shlex.split(line) for step in steps for line in step.command.replace("\\\n", "").splitlines()]
    ours = [build_parser().parse_args(command[1:]) for command in commands if command[0] == "shrec"]
    assert ours
    if method != "averages":
        assert all(str(parsed.output).startswith(RESULT.options["output"]) for parsed in ours)
    if method == "lattice":
        relion = next(command for command in commands if "relion_refine_mpi" in command)
        assert relion[relion.index("--i") + 1] == f"./{RESULT.options['output']}/particles.star"
        assert float(relion[relion.index("--helical_twist_initial") + 1]) == 55.6


def test_a_verdict_of_none_claims_nothing(tmp_path):
    results.write_result(tmp_path, Result("none", "Only ice.", "lattice", measurements={"segments": 9}))
    text = Page(tmp_path).text
    assert "No helical symmetry was found" in text
    assert not any(word in text for word in ("mirror", "relion_refine", "Candidates"))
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
