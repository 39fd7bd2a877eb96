"""The report of real runs on a simulated helix: its figures against the truth, and its page in Chromium."""

import json
import os
import shutil

import numpy as np
import pytest
from matplotlib.figure import Figure
from scipy import ndimage
from selenium import webdriver
from selenium.webdriver.chrome.service import Service
from selenium.webdriver.common.by import By
from selenium.webdriver.common.keys import Keys
from selenium.webdriver.support.select import Select

from shrec_scipion.api import Options, Symmetry, polish, pose, run
from shrec_scipion.cli import main
from shrec_scipion.core.simulate import ICE, Experiment, discrete_helix, simulate
from shrec_scipion.io import results
from shrec_scipion.io.star import read_star, write_star
from shrec_scipion.report.figures import FIGURES
from shrec_scipion.report.lines import UNEXPLAINED, indexed_lines
from shrec_scipion.report.source import Source
from shrec_scipion.stages.simulate import write_project

pytestmark = pytest.mark.whole_run

TRUE = Symmetry(19.0, 41.0, 3)
HOSTILE = "<img src=x onerror=alert(1)> $^$ 顕微鏡 "
LARGEST_BYTES = 5_000_000


@pytest.fixture(scope="module")
def project(tmp_path_factory):
    """Two of its filaments are bare ice, and its micrographs have names that look like markup."""
    experiment = Experiment(filaments=14, ice_share=0.15, seed=1)
    simulation = simulate(discrete_helix(TRUE, 25, 60, seed=2), experiment)
    project = write_project(simulation, tmp_path_factory.mktemp("project"), with_map=False)
    blocks = read_star(project.star)
    names = blocks["particles"].text("rlnMicrographName")
    blocks["particles"]["rlnMicrographName"] = [HOSTILE + os.path.basename(name) for name in names]
    write_star(project.star, blocks)
    return project


@pytest.fixture(scope="module")
def right(project):
    run(project.star, project.folder / "right", Options(threads=1))
    return Source(project.folder / "right")


@pytest.fixture(scope="module")
def polished(project, right):
    """In the other hand."""
    polish(right.folder, project.folder / "polished", hand="left", threads=1)
    return Source(project.folder / "polished")


@pytest.fixture(scope="module")
def wrong(project, polished):
    """Posed as the best rival with no rotational symmetry. A closer rival shares most of the true lines."""
    rank = 1 + [each.symmetry.cn for each in polished.result.candidates].index(1)
    pose(project.star, polished.folder, project.folder / "wrong", candidate=rank, threads=1)
    return Source(project.folder / "wrong")


@pytest.fixture(scope="module")
def browser(need):
    need("chromium", "chromedriver")
    options = webdriver.ChromeOptions()
    options.binary_location = shutil.which("chromium")
    flags = ["headless", "disable-gpu", "disable-dev-shm-usage", "window-size=1100,900"]
    flags += ["disable-background-networking", "disable-component-update", "no-first-run"]
    # Chromium's sandbox refuses to run as root, as in a container.
    for flag in flags + ["no-sandbox"] * (os.geteuid() == 0):
        options.add_argument(f"--{flag}")
    options.set_capability("goog:loggingPrefs", {"browser": "ALL", "performance": "ALL"})
    with webdriver.Chrome(options, Service(shutil.which("chromedriver"))) as driver:
        yield driver


def drawn(name, source, **choices):
    figure = Figure(FIGURES[name].size_inches, dpi=40)
    FIGURES[name].draw(figure, source, **choices)
    return figure


def text_of(source):
    return (source.folder / results.REPORT).read_text(encoding="utf-8")


def opened(browser, source):
    """Load the page, and give the addresses that it asked for and what it wrote to the console."""
    browser.get("about:blank")
    for kind in ("performance", "browser"):
        browser.get_log(kind)
    browser.get((source.folder / results.REPORT).as_uri())
    events = [json.loads(entry["message"])["message"] for entry in browser.get_log("performance")]
    sent = [
        each["params"]["request"]["url"] for each in events if each["method"] == "Network.requestWillBeSent"
    ]
    return [url for url in sent if not url.startswith("data:")], browser.get_log("browser")


def shown(browser, name):
    """The pictures of one figure that a reader sees."""
    images = browser.find_elements(By.CSS_SELECTOR, f"figure.{name} img")
    return [image.get_attribute("src") for image in images if image.is_displayed()]


def test_the_page_loads_whole_with_no_request_and_no_error(browser, right):
    assert opened(browser, right) == ([(right.folder / results.REPORT).as_uri()], [])
    widths = browser.execute_script("return [...document.images].map(image => image.naturalWidth)")
    assert len(widths) > 15 and min(widths) > 500
    assert (right.folder / results.REPORT).stat().st_size < LARGEST_BYTES
    assert HOSTILE in browser.find_element(By.CSS_SELECTOR, "figure.places").text


def test_the_table_of_filaments_sorts_and_filters(browser, right):
    def column(heading):
        return browser.execute_script(
            """const table = document.querySelector('#filaments table');
            const at = [...table.rows[0].cells].findIndex(cell => cell.textContent == arguments[0]);
            const seen = [...table.tBodies[0].rows].filter(row => row.offsetHeight);
            return seen.map(row => row.cells[at].textContent)""",
            heading,
        )

    opened(browser, right)
    widths, names = column("Width (Å)"), column("Micrograph")
    # Ice has no width.
    ice = widths.count("")
    assert len(widths) == 14 and ice > 0 and names[0].startswith(HOSTILE)
    for is_falling in (False, True):
        browser.find_element(By.XPATH, "//button[.='Width (Å)']").click()
        assert column("Width (Å)") == [
            *sorted(filter(None, widths), key=float, reverse=is_falling),
            *[""] * ice,
        ]
    Select(browser.find_element(By.NAME, "kind")).select_by_visible_text("Ice")
    assert column("Why it was left out") == ["ice"] * ice
    Select(browser.find_element(By.NAME, "kind")).select_by_visible_text("Kind 1")
    lengths = sorted(map(float, column("Length (Å)")))
    browser.find_element(By.NAME, "least").send_keys(str(lengths[2]))
    browser.find_element(By.NAME, "most").send_keys(str(lengths[-3]), Keys.ENTER)
    within = [each for each in lengths if lengths[2] <= each <= lengths[-3]]
    assert sorted(map(float, column("Length (Å)"))) == within != lengths
    assert browser.find_element(By.NAME, "count").text == f"{len(within)} of 14 rows"
    assert browser.get_log("browser") == []


def test_the_browser_would_see_a_request_or_an_error(browser, right, tmp_path):
    (tmp_path / results.REPORT).write_text('<img src="missing.png">')
    requests, console = opened(browser, Source(tmp_path))
    assert requests[-1].endswith("missing.png") and console


def test_a_click_or_a_key_switches_the_figures_with_scripts_off(browser, right):
    browser.execute_cdp_cmd("Emulation.setScriptExecutionDisabled", {"value": True})
    try:
        opened(browser, right)
        first = [shown(browser, name) for name in ("layer_lines", "lattice")]
        browser.find_element(By.CSS_SELECTOR, "tr.row2 label").click()
        second = [shown(browser, name) for name in ("layer_lines", "lattice")]
        browser.switch_to.active_element.send_keys(Keys.ARROW_LEFT)
        assert [shown(browser, name) for name in ("layer_lines", "lattice")] == first
    finally:
        browser.execute_cdp_cmd("Emulation.setScriptExecutionDisabled", {"value": False})
    assert all(len(one) == len(other) == 1 and one != other for one, other in zip(first, second))


def test_print_shows_every_candidate(browser, right):
    opened(browser, right)
    browser.execute_cdp_cmd("Emulation.setEmulatedMedia", {"media": "print"})
    try:
        assert len(set(shown(browser, "layer_lines"))) == right.candidate_count > 1
    finally:
        browser.execute_cdp_cmd("Emulation.setEmulatedMedia", {"media": ""})


def test_the_page_of_a_rival_opens_on_that_rival(browser, wrong):
    opened(browser, wrong)
    lattices = browser.find_elements(By.CSS_SELECTOR, "figure.lattice")
    displayed = [index for index, each in enumerate(lattices) if each.is_displayed()]
    assert displayed == [wrong.result.chosen] != [0]


@pytest.mark.parametrize(("name", "twist_deg"), [("right", TRUE.twist_deg), ("polished", -TRUE.twist_deg)])
def test_every_line_is_labelled_with_an_order_that_the_true_symmetry_allows(request, name, twist_deg):
    source = request.getfixturevalue(name)
    lines = indexed_lines(source, 1)
    clear = [line for line in lines if not line.is_faint]
    assert len(clear) > 5 and all(line.orders and line.state != UNEXPLAINED for line in clear)
    turns = np.array([line.orders[0] * twist_deg / 360 + line.height_per_angstrom * 19.0 for line in clear])
    assert np.abs(turns - np.rint(turns)).max() < 0.03
    labels = [text.get_text() for text in drawn("layer_lines", source).axes[0].texts]
    assert all(line.spacing in labels and line.words in labels for line in lines)


def test_the_true_symmetry_predicts_the_other_half_of_the_spectrum_best(right):
    def likeness(number):
        image = np.asarray(drawn("layer_lines", right, candidate=number).axes[0].images[0].get_array())
        return np.corrcoef(image.ravel(), image[:, ::-1].ravel())[0, 1]

    first, *others = map(likeness, range(1, right.candidate_count + 1))
    assert 0.8 < first < 0.999 and first > max(others)


@pytest.mark.parametrize("name", ["right", "polished"])
def test_the_dots_lie_on_the_subunits_of_the_wall_in_either_hand(request, name):
    source = request.getfixturevalue(name)
    wall, step = source.plots["candidate_walls"][0], source.plots["candidate_wall_step_angstrom"]
    azimuth, height = drawn("lattice", source).axes[1].lines[0].get_data()
    places = np.array([height / step + len(wall) // 2, (azimuth / 360 + 0.5) * wall.shape[1]])
    inside = (places[0] > 0) & (places[0] < len(wall) - 1)
    values = ndimage.map_coordinates(wall, places[:, inside], order=1, mode="grid-wrap")
    assert len(values) > 10 and values.min() > np.percentile(wall, 98)


def test_a_wrong_symmetry_leaves_more_in_the_averages_and_its_page_warns(right, wrong):
    def left_over(source):
        data, model = source.plots["posed_averages"], source.plots["model_averages"]
        # Noise falls with the root of the count.
        return np.mean((data - model).std(axis=(1, 2)) * np.sqrt(source.plots["posed_average_counts"]))

    assert left_over(wrong) > 1.2 * left_over(right)
    assert (
        np.corrcoef(right.plots["posed_averages"].ravel(), right.plots["model_averages"].ravel())[0, 1] > 0.9
    )
    for warning in ("Do not build on it", "A wrong symmetry can score as well"):
        assert warning in text_of(wrong) and warning not in text_of(right)


def test_the_dropped_dots_are_the_picks_on_ice(project, right):
    rows = read_star(project.star)["particles"]
    xy = np.column_stack([rows.numbers("rlnCoordinateX"), rows.numbers("rlnCoordinateY")])
    on_ice = project.simulation.kind == ICE
    assert on_ice.any()
    assert {*map(tuple, right.plots["place_xy"][right.plots["place_fate"] > 0])} == {*map(tuple, xy[on_ice])}


def test_polishing_has_its_own_figures_which_a_later_posing_does_not_inherit(polished, wrong):
    assert all(
        text in text_of(polished) for text in ("Report on the final map", "within a soft mask", 'alt="Mask"')
    )
    assert polished.has("fsc_unmasked") and not wrong.has("fsc_unmasked")


def test_relions_sharpening_has_a_report(with_relion, right, tmp_path):
    assert main(["postprocess", "--from", str(right.folder), "-o", str(tmp_path / "sharp")]) == 0
    source = Source(tmp_path / "sharp")
    resolution = f"{source.measured('resolution_angstrom'):.1f} Å"
    expected = ("Sharpening report", resolution, 'alt="Mask"', f"shrec flip --from {source.folder}")
    assert all(text in text_of(source) for text in expected)


def test_ice_still_shows_what_was_measured(ice_project, tmp_path):
    assert run(ice_project.star, tmp_path, Options(threads=1)).verdict == "none"
    available = {name for name, picture in FIGURES.items() if picture.available(tmp_path)}
    assert available == {"filament", "layer_lines", "places", "profile", "examples"}
    assert "No layer line stands above the noise" in text_of(Source(tmp_path))
