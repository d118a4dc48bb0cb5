"""The page shows what the files hold."""

import json
import re
import shutil
from pathlib import Path

import numpy as np
import pytest
import xarray as xr

import avng_dask
from avng_dask.formats.field.libraries import read_library
from avng_dask.report.colours import ramp
from tests.viewer.browsing import opened

pytestmark = pytest.mark.slow
AWKWARD = '<img src=x onerror="alert(1)"> $$x^2$$'


def numbers(readouts, place):
    found = [re.findall(r"-?\d[\d.]*(?:e-\d+)?", text) for text in readouts]
    return np.array([each[place] if place < len(each) else np.nan for each in found], float)


def test_a_clicked_pixel_shows_what_the_store_holds(viewed_product, view, browser, tmp_path):
    l2, row, column = avng_dask.open_l2(viewed_product), 93, 21
    pixel, good = l2.isel(y=row, x=column).compute(), l2.good_band.values.astype(bool)
    radiance = xr.open_zarr(viewed_product.l1).radiance[row, :, column].values
    (tmp_path / "own.csv").write_text("wavelength,flat\n" + "".join(f"{nm},0.3\n" for nm in range(350, 2520)))
    with opened(browser, view(viewed_product, library=tmp_path / "own.csv"), l2.quality.shape) as tab:
        page = tab.page
        places = [(y, x) for y in (9, 50, 79, 80, 101) for x in (12, 33, 58)]
        rgb = l2.reflectance.sel(wavelength=[640, 550, 460], method="nearest").values
        shares = np.array([rgb[:, y, x] for y, x in places]) / float(page.get_by_label("Red, high end").input_value())
        drawn = tab.colours([(y + 0.5, x + 0.5) for y, x in places])
        np.testing.assert_allclose(drawn, 255 * shares.clip(0, 1) ** (1 / 1.8), rtol=0.03, atol=2)

        tab.click((row, column))
        assert (page.input_value("#row"), page.input_value("#column")) == (str(row), str(column))
        assert page.text_content("#position").strip() == f"{pixel.latitude:.6f}° N, {pixel.longitude:.6f}° E"
        meanings = zip(l2.quality.flag_masks, l2.quality.flag_meanings.split(), strict=True)
        flags = [name.replace("_", " ") for mask, name in meanings if int(pixel.quality) & mask]
        assert page.locator("#pixel-flags span").all_text_contents() == (flags or ["no flags"])
        for name in ("ndvi", "water_vapour", "aod550", "elevation"):
            assert float(tab.values()[name].split()[0]) == pytest.approx(float(pixel[name]), rel=1e-4)
        shown = tab.readouts("spectrum", len(good))
        np.testing.assert_allclose(numbers(shown, 0), l2.wavelength, atol=0.051)
        np.testing.assert_allclose(numbers(shown, 1), np.where(good, pixel.reflectance, np.nan), atol=1e-6)
        np.testing.assert_allclose(numbers(shown, 2)[good], pixel.reflectance_uncertainty[good], rtol=5e-3)
        np.testing.assert_allclose(numbers(tab.readouts("second", len(good)), 1), radiance, rtol=1e-4)

        page.select_option("#reference", label="flat")
        own = pixel.reflectance.values[good]
        angle = np.arccos(own.sum() / np.linalg.norm(own) / np.sqrt(len(own)))
        assert page.text_content("#angle") == f"Spectral angle {angle:.3f} rad, on {good.sum()} bands, 382-2465 nm"

        page.fill("#name", AWKWARD)
        page.click("#keep")
        page.fill("#label", "field")
        page.click("#draw")
        tab.click((20, 20), (20, 40), (40, 40), (20, 20))
        file = tab.download("csv", tmp_path)
        library = read_library(file)
        assert (library.names, library.labels()) == ((AWKWARD, "field 1"), [AWKWARD, "field"])
        np.testing.assert_allclose(library.values[0], np.where(good, pixel.reflectance, np.nan), atol=1e-6)
        features = json.loads(tab.download("geojson", tmp_path).read_text())["features"]
        place = features[0]["geometry"]["coordinates"]
        np.testing.assert_allclose(place, [pixel.longitude, pixel.latitude], rtol=0, atol=1e-8)
        page.set_input_files("#files", file)
        page.wait_for_selector("optgroup[label='spectra.csv']", state="attached")
        assert page.locator("#reference option:checked").text_content() == AWKWARD

        page.fill("#row", "5")
        page.fill("#column", "30")
        page.press("#column", "Enter")
        page.press("#map", "Shift+ArrowDown")
        tab.settle("inspector")
        assert float(tab.values()["ndvi"]) == pytest.approx(float(l2.ndvi[6, 30]), rel=1e-4)
        assert page.is_hidden("#problem") and not page.locator("img").count()


def test_a_map_has_crisp_pixels_a_key_a_stretch_and_flags(view, browser):
    codes = (np.add.outer(np.arange(9), 2 * np.arange(7)) % 3).astype(np.uint8)
    key = {"flag_values": [0, 1, 2], "class_names": json.dumps(["none", AWKWARD, "rice"])}
    key["flag_colours"] = "#ff0000 #00ff00 #0000ff"
    layers = {
        "class": (("y", "x"), codes, key),
        AWKWARD: (("y", "x"), codes / 2, {"units": AWKWARD, "long_name": AWKWARD}),
        "quality": (("y", "x"), codes & 2, {"flag_masks": [1, 2], "flag_meanings": "no_data saturated"}),
    }
    with opened(browser, view(xr.Dataset(layers)), codes.shape) as tab:
        page = tab.page
        near = (0.04, 0.96)  # to a pixel's edges, where any blur or shift would show
        places = [(y + down, x + across) for y in range(1, 8) for x in range(7) for down in near for across in near]
        under = np.array([codes[int(y), int(x)] for y, x in places])
        assert np.array_equal(tab.colours(places), 255 * np.eye(3)[under])
        assert page.locator("#key li").all_text_contents() == ["none", AWKWARD, "rice"]

        page.select_option("#picture", index=1)
        assert np.array_equal(tab.colours(places), ramp("viridis")[[0, 128, 255]][under])
        page.get_by_label("Layer, high end").fill("0.5")
        page.keyboard.press("Enter")
        plain = tab.colours(places)
        assert np.array_equal(plain, ramp("viridis")[[0, 255, 255]][under])
        page.check("[name=saturated]")
        assert np.array_equal((tab.colours(places) != plain).any(axis=1), under == 2)

        tab.click((1, 0))
        assert tab.values() == {"class": AWKWARD, AWKWARD: f"0.5 {AWKWARD}"}
        page.press("#map", "+")
        page.press("#map", "ArrowDown")  # by 0.15 of the 4.5 rows in view, from row 4.5
        page.press("#map", "Enter")
        tab.settle("inspector")
        assert (page.input_value("#row"), page.input_value("#column")) == ("5", "3")
        page.set_viewport_size({"width": 380, "height": 700})
        assert page.evaluate("document.documentElement.scrollWidth") <= 380 and not page.locator("img").count()


def test_a_lost_chunk_is_one_line_and_the_rest_still_works(viewed_product, view, browser, tmp_path):
    product = Path(shutil.copytree(viewed_product.product, tmp_path / "line"))
    next(product.glob("*/l2.zarr/reflectance/c/1/1/0")).unlink()
    with opened(browser, view(product), (110, 70)) as tab:
        assert re.fullmatch(r".*reflectance/c/1/1/0: .*missing.*", tab.page.text_content("#problem-text"))
        tab.click((15, 30))
        assert "552.2 nm" in tab.values()
