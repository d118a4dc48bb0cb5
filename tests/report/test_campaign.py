"""The campaign page, in a real browser."""

import json
import shutil
from pathlib import Path

import pytest

from avng_dask.campaign import catalogue
from avng_dask.campaign.index import current_rows
from avng_dask.campaign.ledger import Ledger, Record
from avng_dask.report.campaign import Footprint, UnusedFiles
from avng_dask.report.pages import render_campaign
from avng_dask.storage.location import Location
from tests.campaign.support import FAR, FIRST, SECOND

pytestmark = pytest.mark.slow

BROKEN, WAITING = "ang20160301t060000", "ang20160302t060000"


@pytest.fixture
def page(browser):
    with browser as chromium:
        opened, faults = chromium.new_page(viewport={"width": 1280, "height": 800}), []
        opened.on("pageerror", faults.append)
        opened.on("console", lambda message: "Content Security" in message.text and faults.append(message.text))
        yield opened
        assert faults == []


def listed(page):
    return page.eval_on_selector_all("#lines tbody tr", "rows => rows.map(row => row.id)")


def labels(page):
    return page.locator("#labels text").all_text_contents()


def test_troubles_come_first_and_lines_can_be_sorted_filtered_and_followed(campaign, page):
    out = Location.of(campaign)
    Ledger(out).write(BROKEN, Record("failed", reason="<script>alert(1)</script> is cut off", permanent=True))
    Ledger(out).write(WAITING, Record("waiting", reason="its loc file is missing"))
    catalogue.take_in_notes(out)
    page.goto((campaign / "index.html").as_uri())
    assert "5 lines: 1 failed 1 waiting 3 done" in page.inner_text("#summary") and listed(page)[:3] == [
        BROKEN,
        WAITING,
        FAR,
    ]
    assert "<script>alert(1)</script> is cut off" in page.inner_text(f"#{BROKEN}") and FAR in labels(page)
    page.wait_for_function("() => [...document.images].filter(image => image.naturalWidth).length == 3")
    page.click("th:has-text('Line')")
    assert listed(page) == [FIRST, SECOND, FAR, BROKEN, WAITING]
    for first_or_last in (2, 0):
        page.click("th:has-text('Expected error')")
        assert listed(page).index(FAR) == first_or_last and set(listed(page)[3:]) == {BROKEN, WAITING}
    page.fill("[name=text]", "LOC file")
    assert listed(page) == [WAITING]
    page.fill("[name=text]", "")
    page.fill("[name=end]", "2016-02-11")
    assert sorted(listed(page)) == sorted(labels(page)) == [FIRST, SECOND]
    page.fill("[name=end]", "")
    page.select_option("[name=verdict]", "poor")
    assert listed(page) == [FAR]
    page.click("#shapes a")
    page.click("text=All lines of the campaign")
    page.wait_for_selector(f"#{FAR}.pointed")


def many(three_lines, places):
    """Rows with footprints of 0.02 by 0.1 degrees at these south-west corners."""
    row = current_rows(Location.of(three_lines))[0]
    for number, (west, south) in enumerate(places):
        box = [west, south, west + 0.02, south + 0.1]
        ring = [(box[x], box[y]) for x, y in ((0, 1), (2, 1), (2, 3), (0, 3), (0, 1))]
        footprint = Footprint.of({"geometry": {"type": "Polygon", "coordinates": [ring]}})
        key = f"ang20160210t{number:06}"
        yield row._replace(key=key, name=key, published=row.published._replace(bbox=box, footprint=footprint))


def show(page, rows, folder):
    (folder / "index.html").write_text(render_campaign(list(rows), UnusedFiles(), None))
    page.goto((folder / "index.html").as_uri())


def drawn(page, number):
    return page.eval_on_selector(
        f"#shapes a[href^='ang20160210t{number:06}'] path", "path => path.getBoundingClientRect()"
    )


def test_the_map_is_north_up_true_to_its_bar_and_whole_at_the_antimeridian(three_lines, tmp_path, page):
    show(page, many(three_lines, [(179.98, 60), (-180, 60.05)]), tmp_path)
    west, east = drawn(page, 0), drawn(page, 1)
    assert west["right"] == pytest.approx(east["left"], abs=1.5) and east["top"] < west["top"]
    bar_px = page.eval_on_selector("#bar", "bar => bar.getBBox().width")
    km_per_px = float(page.text_content("#bar-length").removesuffix(" km")) / bar_px
    assert [west[side] * km_per_px for side in ("width", "height")] == pytest.approx([1.11, 11.1], rel=0.05)


def test_two_thousand_lines_are_paged_and_found_by_the_map(three_lines, tmp_path, page):
    show(
        page, many(three_lines, [(70 + number % 50 * 0.3, 10 + number // 50 * 0.4) for number in range(2000)]), tmp_path
    )
    assert len(listed(page)) == 100 and page.locator("#shapes a").count() == 2000
    page.check("[name=mapped]")
    for _ in range(4):
        page.click("#closer")
    assert 0 < len(listed(page)) == page.locator("#shapes a").count() < 30 and set(labels(page)) <= set(listed(page))
    before = set(listed(page))
    page.drag_and_drop(
        "#footprints", "#footprints", source_position={"x": 30, "y": 30}, target_position={"x": 300, "y": 400}
    )
    assert set(listed(page)) != before
    page.click("text=Clear")
    page.wait_for_function("() => document.getElementById('count').textContent.startsWith('2000 of')")
    page.goto((tmp_path / "index.html").as_uri() + "#ang20160210t001500")
    page.wait_for_selector("#ang20160210t001500.pointed")


def test_an_unreadable_outline_is_no_footprint():
    assert {Footprint.of(item).path for item in (None, {}, {"geometry": None}, {"geometry": {"type": "Point"}})} == {""}


def test_the_index_of_an_earlier_release_is_made_again(landscape_product, tmp_path):
    out = Path(shutil.copytree(Path(landscape_product.product).parent, tmp_path / "out"))
    (out / ".listing" / "rows.json").write_text(json.dumps({"format_version": 2, "taken_in": [], "rows": []}))
    catalogue.update_listings(Location.of(out), "ang20160211t060000")
    report = Path(landscape_product.report).relative_to(Path(landscape_product.product).parent)
    assert f'<a href="{report}" class=' in (out / "index.html").read_text()
