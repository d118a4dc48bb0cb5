import numpy as np
import pytest

from avng_dask.formats.deliveries.delivery import in_nanometres
from avng_dask.raster.envi_header import Header
from avng_dask.raster.wavelengths import (
    StatedBands,
    band_centres,
    bands_in_tags,
    centres_in_names,
    guessed_widths,
    sorted_bands,
)
from tests.support import refused
from tools.scenes import NM

OVERLAPPING = np.r_[np.arange(370, 670, 9.7), np.arange(655, 1270, 9.6), np.arange(1253, 2500, 10.0)]


@pytest.mark.parametrize(("wavelength", "extremes"), [(NM, (5.585, 6.022)), (OVERLAPPING, (10, 10))])
def test_cubes_and_deliveries_guess_the_same_widths(wavelength, extremes):
    bands, order = sorted_bands(StatedBands(wavelength), "a cube")
    np.testing.assert_array_equal(bands.fwhm, in_nanometres("a delivery", wavelength, None)[1][order])
    assert (bands.fwhm.min(), bands.fwhm.max()) == pytest.approx(extremes, abs=1e-3)


def test_the_order_of_the_bands_changes_no_width():
    shuffled = np.random.default_rng(0).permutation(len(NM))
    np.testing.assert_array_equal(guessed_widths(NM[shuffled]), guessed_widths(NM)[shuffled])


def test_multispectral_bands_are_no_wider_than_such_sensors_have_them():
    landsat = np.array([2200.0, 480, 560, 655, 865, 1610])
    np.testing.assert_allclose(guessed_widths(landsat), 0.07 * landsat)


THREE = np.array([480.0, 865.0, 2200.0])


def in_nm(stated):
    return sorted_bands(stated, "a cube")[0]


@pytest.mark.parametrize(
    "name",
    [
        *("Band_{nm:.0f}", "B{nm:.0f}", "{nm:.0f}", "X{nm:.1f}", "Rrs_{nm:.0f}", "rhos_{nm:.0f}", "wl {um}"),
        *("{nm:.2f} Nanometers", "B{band}_{nm:.0f}nm", "Band 10{band} - {nm:.0f} nm", "{nm:.0f},0 nm", "{um} µm"),
        *("{low:.0f}-{high:.0f} nm", "{m:e} m", "{m:e}", "Resize (Band {band}:file) ({nm:.4f})", "{nm:.0f}nm_10m"),
    ],
)
def test_wavelengths_are_found_in_band_names(name, caplog):
    names = [
        name.format(band=band, nm=nm, um=nm / 1e3, m=nm / 1e9, low=nm - 30, high=nm + 30)
        for band, nm in enumerate(THREE, 1)
    ]
    np.testing.assert_allclose(in_nm(StatedBands(centres_in_names(names, "a cube"))).wavelength, THREE)
    assert not caplog.records


@pytest.mark.parametrize(
    "names",
    [
        ["Band_1", "Band_2", "Band_3"],
        ["B2", "B3", "B8"],
        ["B2_10m", "B3_10m", "B11_20m"],
        ["B008", "B120", "B224"],
        [f"Band {number}" for number in range(300, 426)],
        [str(number) for number in range(260, 426)],
        [f"reflectance_{number}" for number in range(285)],
        ["2019", "2020", "2021"],
        ["aod_550", "aod_870"],
        ["Band_480", "slope"],
    ],
)
def test_band_numbers_and_other_names_are_no_wavelengths(names):
    assert centres_in_names(names, "a cube") is None


def test_labels_that_could_be_band_numbers_get_a_warning(caplog):
    assert centres_in_names(["Rrs_443", "Rrs_865"], "a.tif").tolist() == [443, 865] and not caplog.records
    assert centres_in_names(["Band_443", "Band_865"], "a.tif").tolist() == [443, 865]
    assert "a.tif: its bands' labels 443 to 865 have no unit" in caplog.text


@pytest.mark.parametrize("numbers", [range(6), range(1, 701), [1, 2, 3, 4, 5, 7], range(100, 426)])
def test_band_numbers_that_are_stated_as_wavelengths_are_refused(numbers):
    with refused("a cube", "band numbers"):
        in_nm(StatedBands(np.array(numbers, float)))


def test_a_header_may_say_that_its_wavelengths_are_an_index():
    text = b"ENVI\nbands = 3\nwavelength units = Index\nwavelength = {400, 401, 402}"
    assert band_centres(Header.parse(text, "a.hdr")) is None


@pytest.mark.parametrize("per_nm", [1, 1e-3, 1e-6, 1e-9])
@pytest.mark.parametrize("key", ["wavelength", "CENTRAL_WAVELENGTH_UM", "center_wavelength", "NETCDF_DIM_wavelength"])
def test_tags_give_bands_in_any_unit(key, per_nm):
    tags = [{"wavelength_min": "400", "wavelength_units": "x", key: f"{nm * per_nm:g}"} for nm in THREE]
    whole = {"FWHM": "{" + ", ".join([f"{10 * per_nm:g}"] * 3) + "}", "bbl": "[1, 0, 1]"}
    bands = in_nm(bands_in_tags(tags, whole, ["", "", ""], "a.tif"))
    np.testing.assert_allclose([bands.wavelength, bands.fwhm, bands.valid], [THREE, [10] * 3, [1, 0, 1]])


def test_the_band_names_that_gdal_keeps_in_a_files_tags_are_read():
    whole = {f"Band_{band}": f"{nm} Nanometers" for band, nm in enumerate(THREE, 1)}
    np.testing.assert_array_equal(bands_in_tags([{}] * 3, whole, [""] * 3, "a.tif").wavelength, THREE)
