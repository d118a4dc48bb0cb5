"""Nothing that is shown misleads."""

import json
import re
from pathlib import Path

import numpy as np
import pytest
import rasterio
import xarray as xr
from playwright.sync_api import expect
from typer.testing import CliRunner

import avng_dask
from avng_dask.cli import app
from avng_dask.raster.mapgrid import MapGrid
from tests.analysis.cubes import GRID, TURNED, as_array, save_envi, save_table, save_tiff
from tests.campaign.support import FAR
from tests.support import refused
from tests.viewer.browsing import opened
from tests.viewer.support import LINES, NM, SAMPLES, ask, dataset, image, spectra, truth

pytestmark = pytest.mark.slow
SHAPE, STRIPES = (LINES, SAMPLES), [(15.5, 5.5), (15.5, 20.5), (15.5, 35.5)]
expect.set_options(timeout=60_000)


def test_each_plot_is_fitted_to_what_is_in_view(landscape_product, view, browser):
    l2 = avng_dask.open_l2(landscape_product)
    row, column = np.argwhere(np.isfinite(l2.rrs[20].values))[500]
    with opened(browser, view(landscape_product), l2.quality.shape) as tab:
        page = tab.page
        tab.click((row, column))
        radiance = tab.axes("second")
        page.select_option("#curve", "Rrs")
        first = [tab.axes(chart) for chart in ("spectrum", "second")]
        assert first[0][3] < 0.2 and first[1][3] == pytest.approx(1.05 * np.nanmax(l2.rrs[:, row, column]), rel=0.05)
        assert first[1][3] < radiance[3] / 20
        box = page.locator("#spectrum").bounding_box()
        start, end = ((box["x"] + across, box["y"] + 60) for across in (75, 105))
        tab.drag(start, end)
        low, high, bottom, top = tab.axes("spectrum")
        shown = l2.reflectance[:, row, column].sel(wavelength=slice(low, high)).values
        assert 100 < high - low < 250 and tab.axes("second")[:2] == [low, high]
        assert (bottom, top) == pytest.approx((shown.min(), shown.max()), abs=0.06 * np.ptp(shown))
        page.mouse.dblclick(*end)
        assert [tab.axes(chart) for chart in ("spectrum", "second")] == first


def test_a_pictures_name_stretch_and_readout_stay_true(view, browser):
    cube = dataset().assign(height=(("y", "x"), 100.0 + truth()))
    with opened(browser, view(cube), SHAPE) as tab:
        page, true_colour = tab.page, tab.colours(STRIPES)
        page.get_by_label("Red", exact=True).select_option("860.0 nm")
        assert page.locator("#picture option:checked").text_content() == "Three bands"
        assert (tab.colours(STRIPES) != true_colour).any()
        page.select_option("#picture", label="True colour")
        assert np.array_equal(tab.colours(STRIPES), true_colour)

        page.select_option("#picture", label="One band")
        high = page.get_by_label("Layer, high end")
        tab.settle()
        high.fill("0.123")
        page.keyboard.press("Enter")
        page.get_by_label("Layer", exact=True).select_option("900.0 nm")
        tab.settle()
        assert (high.input_value(), page.locator("#stretch option:checked").text_content()) == ("0.123", "As typed")
        page.click("#restretch")
        tab.settle()
        assert float(high.input_value()) > 0.4 and page.input_value("#stretch") == "2"

        page.mouse.move(*tab.on_screen(*STRIPES[1]))
        expect(page.locator("#cursor")).to_contain_text("column 20: 0.")
        page.select_option("#picture", label="height")
        expect(page.locator("#cursor")).to_have_text("row 15, column 20: 101")
        page.mouse.move(5, 5)
        expect(page.locator("#cursor")).to_be_empty()


def test_the_image_cannot_be_zoomed_or_dragged_away(view, browser):
    with opened(browser, view(dataset()), SHAPE) as tab:
        page, middle = tab.page, tab.on_screen(15, 20)
        page.mouse.move(*middle)
        for turn, button in ((-1e5, "#zoom-in"), (1e5, "#zoom-out")):
            page.mouse.wheel(0, turn)
            expect(page.locator(button)).to_be_disabled()
        for _ in range(3):
            tab.drag(middle, (middle[0] + 250, middle[1]))
        page.mouse.move(middle[0] + 20, middle[1])
        expect(page.locator("#cursor")).to_contain_text("column 2:")  # half as large, with its edge in the middle


def test_plots_break_where_bands_lack_and_an_angle_names_its_bands(view, browser, tmp_path):
    cube = dataset().isel(wavelength=np.r_[:15, 30:44])
    library = save_table(tmp_path / "short.csv", {"flat": np.full(301, 0.3)}, np.arange(350, 651))
    with opened(browser, view(cube, library=library), SHAPE) as tab:
        tab.click((3, 3))
        tab.page.select_option("#reference", label="flat")
        assert re.fullmatch(
            r"Spectral angle 0\.\d+ rad, on 1[12] bands, 420-6[24]0 nm", tab.page.text_content("#angle")
        )
        assert tab.axes("spectrum")[1] > 1280
        lines = tab.page.evaluate(
            """Bokeh.index.roots[0].model.renderers.filter(each => each.glyph.type === "Line")
                .map(each => [...each.data_source.data.y].findIndex(Number.isNaN))"""
        )
        assert lines[-1] == 15
        tab.draw((3.0, 3.1), (3.2, 2.6), (2.6, 2.7))
        assert tab.page.text_content("#position") == "1 pixel"


def test_a_key_lists_what_occurs_and_flags_have_one(view, browser):
    codes = np.resize(np.arange(0, 50, 2, dtype=np.uint8), SHAPE)
    key = {"flag_values": list(range(50)), "flag_meanings": " ".join(f"kind_{code}" for code in range(50))}
    flags = {"flag_masks": [1, 4, 32], "flag_meanings": "no_data cloud water"}
    layers = {"class": (("y", "x"), codes, key), "quality": (("y", "x"), np.uint16([0, 36, 32])[truth()], flags)}
    with opened(browser, view(xr.Dataset(layers)), SHAPE) as tab:
        page, entries = tab.page, tab.page.locator("#key li")
        assert entries.all_text_contents() == [f"kind_{code}" for code in range(0, 50, 2)]
        assert "25 others not seen" in page.text_content("#unseen")
        assert page.evaluate("(key => key.scrollHeight <= key.clientHeight)(document.getElementById('key'))")
        places = [(10.5, column + 0.5) for column in range(3)]
        plain = tab.colours(places)
        entries.nth(1).hover()
        assert (tab.colours(places) == plain).all(axis=1).tolist() == [False, True, False]

        page.mouse.move(5, 5)
        page.select_option("#picture", label="quality")
        drawn = [f"rgb({red}, {green}, {blue})" for red, green, blue in tab.colours(STRIPES)]
        assert entries.all_text_contents() == ["no flags", "cloud", "water"] and page.is_hidden("#bar")
        assert page.locator("#key .swatch").evaluate_all("all => all.map(each => each.style.background)") == drawn
        assert "ground is hidden" in page.get_attribute("label:has([name=cloud])", "title")


def test_a_files_own_colours_are_used(view, browser, tmp_path):
    colours, codes = [[10, 20, 30], [200, 100, 0], [0, 250, 250]], truth().astype(np.uint8)[None]
    envi = save_envi(tmp_path / "a.hdr", codes, classes=3, class_names=["a", "b", "c"], class_lookup=np.ravel(colours))
    with opened(browser, view(envi), SHAPE) as tab:
        assert tab.colours(STRIPES).tolist() == colours
    with rasterio.open(save_tiff(tmp_path / "a.tif", codes, photometric="palette"), "r+") as tiff:
        tiff.write_colormap(1, dict(enumerate(map(tuple, colours))))
    (band,) = ask(view(tmp_path / "a.tif"), "description")["variables"]
    assert [entry["colour"] for entry in band["key"][:3]] == ["#0a141e", "#c86400", "#00fafa"]


@pytest.mark.parametrize(
    ("grid", "north", "is_mirrored"),
    [(GRID, 0, False), (TURNED, 36.9, False), (MapGrid(GRID.crs, (5.0, 0, 250000.0, 0, 5.0, 2550000.0)), 180, True)],
)
def test_north_and_a_scale_are_shown(grid, north, is_mirrored, view, browser, tmp_path):
    with opened(browser, view(save_tiff(tmp_path / "a.tif", spectra(), NM, grid)), SHAPE) as tab:
        page = tab.page
        expect(page.locator("#bearings")).to_be_visible()
        turn = float(page.evaluate("document.getElementById('north').style.getPropertyValue('--turn')")[:-3])
        assert abs((np.degrees(turn) - north + 180) % 360 - 180) < 1.5  # the grid's north is 1 degree off
        assert page.is_visible("#mirrored") == is_mirrored
        pixel = tab.on_screen(0, 1)[0] - tab.on_screen(0, 0)[0]
        metres = 5 * page.locator("#scale-bar").bounding_box()["width"] / pixel
        assert float(page.text_content("#distance").removesuffix(" m")) == pytest.approx(metres, rel=0.02)


def test_warnings_reach_the_page_and_name_options_that_view_has(view, browser, tmp_path, caplog):
    cube = save_envi(tmp_path / "a.hdr", 1e4 * spectra(), NM)
    library = save_table(tmp_path / "percent.csv", {"flat": np.full(len(NM), 30.0)}, NM)
    with opened(browser, view(cube, library=library), SHAPE) as tab:
        warnings = tab.page.locator("#warnings li").all_inner_texts()
        assert (
            tab.page.locator("#warnings li").first.is_visible() and warnings == caplog.messages and len(warnings) == 2
        )
        tab.page.set_input_files("#files", library)
        expect(tab.page.locator("#problem-text")).to_contain_text(re.compile("^percent.csv: .* divided by 100"))
    (option,) = set(re.findall(r"--\w+", " ".join(warnings)))
    assert option in CliRunner().invoke(app, ["view", "--help"]).stdout
    assert ask(view(dataset(), library=library, scale=300), "libraries")[0]["values"][0][5] == pytest.approx(0.1)


def test_a_lines_verdict_is_on_its_page_and_on_its_maps(three_lines, view, browser, tmp_path):
    report = json.loads(next(Path(three_lines / FAR).rglob("report.json")).read_text())
    ndvi = avng_dask.derive(three_lines / FAR, tmp_path / "ndvi.tif", layers="ndvi")
    assert ask(view(ndvi), "description")["of_lines"]["verdicts"] == ["poor"]
    with opened(browser, view(three_lines / FAR), (6, 8)) as tab:
        assert tab.page.text_content("#verdicts") == "Verdict: poor"
        text = tab.page.inner_text("#warnings")
        assert all(warning in text for warning in report["warnings"]) and "options of `avng process`" in text


def test_two_dates_on_other_grids_share_a_view_a_stretch_and_a_plot(view, browser):
    moved = MapGrid(GRID.crs, (5.0, 0, 250000.0, 0, -5.0, 2550000.0 - 5 * 10))
    first, second = as_array(spectra(), NM), as_array(0.5 * spectra()[:, 10:], NM, moved)
    with opened(browser, view(first, compare=second), SHAPE) as tab:
        page, places = tab.page, [(15.5, 15.5), (15.5, 25.5), (5.5, 25.5)]
        _, theirs, uncovered = tab.colours(places)
        assert uncovered.tolist() == [0x26, 0x2D, 0x34]
        swipe = page.locator("#swipe").bounding_box()
        tab.drag((swipe["x"] + 6, 300), tab.on_screen(15, 38))
        np.testing.assert_allclose(theirs, tab.colours(places)[1] * 0.5 ** (1 / 1.8), atol=2)  # one stretch for both

        tab.click((15, 25))
        values = re.fullmatch(r"420.0 nm: (\S+); B (\S+)", tab.readouts("spectrum", 1)[0]).groups()
        assert np.float32(values) == pytest.approx(spectra()[0, 15, 25] * np.array([1, 0.5]), rel=1e-4)
        tab.click((5, 25))
        assert "B: not here" in page.text_content("#pixel-flags")

        page.select_option("#layout", "beside")
        page.press("#map", "+")
        box, read = page.locator("#map").bounding_box(), []
        for pane in (0.25, 0.75):
            page.mouse.move(box["x"] + pane * box["width"] + 20, box["y"] + box["height"] / 2 + 8)
            tab.settle()
            read.append(page.text_content("#cursor").split(": "))
        assert read[0][0] == read[1][0] == "row 15, column 21"
        assert float(read[0][1].split(",")[0]) == pytest.approx(2 * float(read[1][1].split(",")[0]), rel=2e-3)
        page.select_option("#picture", label="Colour infrared")
        assert page.locator("#picture-b option:checked").text_content() == "Colour infrared"
        page.uncheck("#linked")
        page.select_option("#picture-b", label="One band")
        assert page.locator("#picture option:checked").text_content() == "Colour infrared"


def test_radiance_is_compared_with_its_reflectance(viewed_product, view, browser):
    radiance = xr.open_zarr(viewed_product.l1).radiance[93, :, 21].values
    with opened(browser, view(viewed_product, compare=viewed_product.l1), (110, 70)) as tab:
        assert float(tab.page.get_by_label("B's red, high end").input_value()) > 2  # a stretch of its own
        tab.click((93, 21))
        assert tab.page.input_value("#curve") == "B: Radiance"
        assert float(tab.readouts("second", 31)[30].split(": ")[1]) == pytest.approx(radiance[30], rel=1e-4)


def test_raw_geometry_is_compared_by_position_and_other_ground_is_refused(view, tmp_path):
    raw = image("raw", tmp_path)
    facts = ask(view(raw, compare=raw.isel(y=slice(4, None), x=slice(None, None, -1))), "pixel", row=9, column=3)
    assert (facts["other"]["row"], facts["other"]["column"]) == (5, 36)
    assert facts["other"]["spectrum"] == facts["spectrum"]
    with refused("covers none of the ground"):
        view(raw, compare=as_array(spectra(), NM))
