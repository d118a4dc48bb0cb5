import itertools
import re
from pathlib import Path

import numpy as np
import pytest
from matplotlib.axes import Axes
from matplotlib.colors import to_rgb

import avng_dask
from avng_dask.layers.minerals import MINERALS
from avng_dask.raster.products.product import Run
from avng_dask.report import figures, pages, terms
from avng_dask.report.colours import key_colours, levels_of
from avng_dask.retrieval.quality import TERRAIN_FLAG_NAMES
from avng_dask.simulation import surfaces
from avng_dask.storage.records import read_arrays
from tests.support import small_scene
from tests.validation.support import FINE, NOW, targets

NAMES = ["<script>document.title='run'</script>", "=1+1", r"$\bad{$ {{7*7}}"]


@pytest.mark.slow
@pytest.mark.parametrize("width", [1366, 390])
def test_pages_work_offline_fit_the_screen_and_keep_names_as_text(width, bench, tmp_path, browser):
    product = bench.process(small_scene(), products="ch4,o2a")
    rows = [(name, 2, 1, NOW, "reflectance", surfaces.soil(FINE)) for name in NAMES]
    table = targets(tmp_path, *rows, (NAMES[0], 9e4, 1, NOW, "aod550", 0.1))
    assert [matchup["name"] for matchup in avng_dask.validate(product, table)["matchups"]] == NAMES
    avng_dask.calibrate(product, table)
    with browser as chromium:
        page, requests = chromium.new_page(viewport={"width": width, "height": 800}), []
        page.on("request", lambda request: requests.append(request.url))
        page.goto((Path(product.product).parent / "index.html").as_uri())
        assert page.evaluate("document.documentElement.scrollWidth") <= width
        page.click("td a")
        page.wait_for_load_state()
        text = page.inner_text("body")
        assert all(name in text for name in NAMES) and page.locator("script").count() == 0
        assert text.index("What to do") < text.index("True colour") < text.index("Methane") < text.index("Provenance")
        assert page.evaluate("document.documentElement.scrollWidth") <= width
        assert (
            page.evaluate("[...document.images].filter(image => image.naturalWidth).length")
            == page.locator("img").count()
            > 10
        )
        fetched = {url.rsplit("/", 1)[-1] for url in requests if not url.startswith("data:")}
        assert fetched - {"thumbnail.png"} == {"index.html", "report.html"}


def test_the_report_gives_the_expected_error_by_cause_and_the_instrument(landscape_product):
    page, facts = Path(landscape_product.report).read_text(), avng_dask.info(landscape_product)
    assert f"expected error of reflectance is <b>{facts['expected_error']:.3f}</b>" in page
    assert all(words in page for words in ("the uncertain AOD", "noisy band", "Bad detector elements", "Smile"))


def test_a_simulated_scene_says_so(landscape_product):
    assert "simulated scene" in Path(landscape_product.report).read_text()


@pytest.mark.slow
def test_the_report_leads_with_the_field_result_and_explains_itself(bench, tmp_path, browser):
    product = bench.process(small_scene(), products="ndvi,minerals,ch4", aod=0.2)
    page = Path(product.report)
    assert "has not been checked against field data" in page.read_text()
    soil, water = surfaces.soil(FINE), surfaces.water_rrs(FINE)
    rows = ("soil", 2, 1, NOW, "reflectance", soil + 0.1), ("lake", 2, 7, NOW, "rrs", water)
    report = avng_dask.validate(product, targets(tmp_path, *rows))
    with browser as chromium:
        tab = chromium.new_page(viewport={"width": 1280, "height": 800})
        tab.goto(page.as_uri())
        result, advice = tab.locator("#field-result"), tab.locator("#advice")
        rmse = report["statistics"]["reflectance"]["rmse"]
        assert f"Reflectance disagrees: it differs by {rmse:.2g} (RMSE) from 1 measurement." in result.inner_text()
        assert "Rrs agrees" in result.inner_text() and "Check the match-ups" in advice.inner_text()
        assert result.bounding_box()["y"] < advice.bounding_box()["y"] < 300
        assert tab.locator("h2").first.inner_text() == "Field match-ups"
        explained = {name for term in tab.locator(".terms dt").all_inner_texts() for name in term.split(", ")}
        titles = tab.locator(".scroll:has(+ .terms) th:not(.text)").all_inner_texts()
        assert len(titles) > 15 and {title.split(",")[0] for title in titles} <= explained
        assert tab.locator(".keys dd").count() == tab.locator(".keys dd small").count() + (
            "not examined" in page.read_text()
        )
        assert all(tab.locator("#flags + div td.note").all_inner_texts())
        text = tab.inner_text("body")
    order = [text.index(words) for words in ("\nAtmosphere\n", "Methane", "\nLand and water\n", "NDVI", "Minerals")]
    assert order == sorted(order) and not re.search(r"\b1 (bare )?(pixel|band|line|column|warning|measurement)s", text)


def test_every_flag_is_explained():
    assert list(terms.FLAGS) == list(TERRAIN_FLAG_NAMES.values())


def test_the_green_sample_is_drawn_in_green_and_the_polishing_gain_is_explained(landscape_product, monkeypatch):
    drawn, run = {}, Run.find(landscape_product)
    monkeypatch.setattr(Axes, "legend", lambda _, lines, names, **__: drawn.update(zip(names, lines, strict=True)))
    report = run.report_json.read_json()
    report["scene"]["polishing"] = "applied"
    plots = pages._spectral_plots(report, run.info(), read_arrays(run.overview))
    red, green, blue = to_rgb(next(line for name, line in drawn.items() if name.startswith("green")).get_color())
    assert green > 2 * max(red, blue) and len({line.get_color() for line in drawn.values()}) == 4
    assert plots[-1].title == "Polishing gain" and "spikes" in plots[-1].about


def test_no_line_is_drawn_across_lacking_bands():
    wavelength, values = figures.with_breaks(np.r_[2000:2050:5, 400:450:5], np.arange(20))
    assert np.flatnonzero(np.isnan(values)).tolist() == [10] and wavelength[[9, 11]].tolist() == [445, 2000]


def test_the_colours_of_a_key_can_be_told_apart():
    from skimage.color import deltaE_ciede2000, rgb2lab

    colours = rgb2lab(levels_of(key_colours(range(len(MINERALS)))) / 255)
    assert min(deltaE_ciede2000(*pair) for pair in itertools.combinations(colours, 2)) > 15
