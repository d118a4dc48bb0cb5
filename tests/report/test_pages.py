from pathlib import Path

import pytest

import avng_dask
from avng_dask.simulation import surfaces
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
        assert text.index("warnings") < text.index("True colour") < text.index("Methane") < text.index("Provenance")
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
