"""Wavelengths in band names, overlapping bands, gain files and scaled fill."""

import numpy as np
import pytest
import rasterio.shutil
import xarray as xr

import avng_dask
from avng_dask.bands import Bands
from avng_dask.formats.deliveries import assembly
from tests.formats.deliveries.support import CLASSIC_FILL, DIVISORS, GRID, IMG, gain_text, orthorectify, write_counts
from tests.support import edit, refused, small_scene
from tools.scenes import LINE, NM, write_envi

OVERLAPPING = np.r_[0:57, 57:63:2, 58:63:2, 63:425]


@pytest.mark.parametrize(
    "name",
    [
        lambda nm: f"{nm} Nanometers",
        lambda nm: f"{nm / 1000:.5f} Micrometers",
        lambda nm: f"Band 7 ({nm} Nanometers)",
        lambda nm: f"b7_{nm}nm".replace("_", " "),
        lambda nm: f"Resize (Band 7:ang_rdn_v2.1) ({nm:.4f})",
        str,
    ],
)
def test_wavelengths_in_band_names(name, folder):
    write_envi(folder / IMG, small_scene().radiance, {"band names": [name(nm) for nm in NM]})
    np.testing.assert_array_equal(avng_dask.open_delivery(folder).wavelength, NM)


@pytest.mark.parametrize("name", ["Band {}", "{}"])
def test_band_numbers_are_not_wavelengths(name, folder):
    write_envi(folder / IMG, small_scene().radiance, {"band names": [name.format(n + 1) for n in range(425)]})
    with refused(f"{IMG}.hdr", "'wavelength' is missing"):
        avng_dask.open_delivery(folder)


@pytest.mark.filterwarnings("ignore::rasterio.errors.NotGeoreferencedWarning")
def test_a_cube_that_went_through_gdal(folder, tmp_path):
    write_envi(tmp_path / "a", small_scene().radiance, {"wavelength": NM, "wavelength units": "Nanometers"})
    rasterio.shutil.copy(tmp_path / "a", tmp_path / "a.tif", driver="GTiff")
    rasterio.shutil.copy(tmp_path / "a.tif", folder / IMG, driver="ENVI")
    line = avng_dask.open_delivery(folder)
    np.testing.assert_array_equal(line.wavelength, NM)
    np.testing.assert_array_equal(line.radiance, small_scene().radiance)


def in_order(order):
    scene = small_scene()
    scene.radiance, scene.bands = scene.radiance[:, order], scene.bands.subset(order)
    return scene


@pytest.mark.parametrize("order", [OVERLAPPING, np.arange(425)[::-1]])
def test_bands_out_of_order_give_the_clean_l2(order, bench, clean):
    l2 = bench.l2(in_order(order))
    xr.testing.assert_equal(l2, clean)
    assert l2.run_key == clean.run_key


def test_two_bands_at_one_wavelength(tmp_path):
    scene = small_scene()
    scene.bands = Bands.of(np.where(np.arange(425) == 57, NM[56], NM), scene.bands.fwhm)
    line = avng_dask.open_delivery(scene.write(tmp_path))
    np.testing.assert_array_equal(line.radiance.sel(wavelength=NM[56], method="nearest"), scene.radiance[:, 56])


def test_a_dataset_with_bands_out_of_order(folder, clean):
    l2 = avng_dask.correct(avng_dask.open_delivery(folder).isel(wavelength=OVERLAPPING))
    np.testing.assert_array_equal(l2.reflectance, clean.reflectance)


@pytest.mark.slow
def test_a_product_stored_with_bands_out_of_order_opens_in_order(bench, monkeypatch):
    monkeypatch.setattr(assembly, "in_wavelength_order", lambda cube: cube)
    product = bench.process(in_order(OVERLAPPING))
    stored = xr.open_zarr(product.l2)
    assert not stored.indexes["wavelength"].is_monotonic_increasing
    xr.testing.assert_equal(avng_dask.open_l2(product).reflectance, stored.reflectance.sortby("wavelength"))
    np.testing.assert_array_equal(avng_dask.open_delivery(product.l1).radiance, small_scene().radiance)


GAIN_FILES = {
    "_rdn_v2_gain": gain_text().encode(),
    "rdn_e.gain": gain_text("  {gain:.4f}\t {channel}.000").replace("\n", "\r\n").encode("utf-16"),
    "_gains.csv": gain_text("{channel},{gain:.0f}", "channel,gain\n").encode("utf-8-sig"),
    "_gain.csv": gain_text("{nm};{gain:.1f}", "425 bands\n").replace(".", ",").encode(),
    "_gain.txt": gain_text("{gain:e}", "# divisors\n\n").encode(),
    "_inverse_gain": gain_text("{inverse:.10f} {channel}").encode(),
    "_reversed_gain": "\n".join(gain_text().split("\n")[::-1]).encode(),
    "_row_gain": ", ".join(map(str, DIVISORS)).encode(),
}


@pytest.mark.parametrize("name", GAIN_FILES)
def test_gain_files(name, folder):
    expected = write_counts(folder)
    (folder / f"{LINE}{name}").write_bytes(GAIN_FILES[name])
    np.testing.assert_allclose(avng_dask.open_delivery(folder).radiance, expected, rtol=1e-6)


def test_a_whole_classic_delivery(tmp_path):
    """Orthorectified big-endian counts in BIP, with overlapping bands, among the files that come with them."""
    usual, root, name = orthorectify(tmp_path / "usual", "igm", "ort_"), tmp_path / "classic", "f160210t01p00r05rdn_e"
    expected, scene = avng_dask.open_delivery(usual), in_order(OVERLAPPING)
    counts = np.rint(expected.radiance.values[:, OVERLAPPING] * DIVISORS[:, None])
    counts = np.nan_to_num(counts, nan=CLASSIC_FILL).astype("i2").byteswap()
    write_envi(root / f"{name}_sc01_ort_img", counts, scene.spectral_fields | GRID.header_fields(), "bip")
    edit(root / f"{name}_sc01_ort_img.hdr", "byte order = 0", "byte order = 1")
    for file in set(usual.iterdir()) - set(usual.glob("*_img*")):
        (root / file.name.replace(f"{LINE}_rdn_v2", name)).write_bytes(file.read_bytes())
    for other in (".gain", ".spc", ".rcc", "_eph", "_lonlat_eph", "_ort.plog", "_ortho.readme"):
        (root / f"{name}{other}").write_text(gain_text() if other == ".gain" else "1 2 3\n")
    line = avng_dask.open_delivery(root)
    np.testing.assert_allclose(line.radiance, expected.radiance, rtol=0, atol=0.501 / DIVISORS.min())
    xr.testing.assert_equal(line.drop_vars(["radiance", "time"]), expected.drop_vars(["radiance", "time"]))


def test_a_gain_file_of_any_name_can_be_named(folder, tmp_path):
    expected = write_counts(folder)
    (tmp_path / "factors.dat").write_text(gain_text())
    line = avng_dask.open_delivery(folder, gain_file=tmp_path / "factors.dat")
    np.testing.assert_allclose(line.radiance, expected, rtol=1e-6)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (gain_text()[:-11], "424 gains for 425 bands"),
        (gain_text("{gain} 5 {channel}"), "one column of gains"),
        (gain_text().replace("1200.0", "1,200"), "line 311"),
        (gain_text().replace("1200.0", "1.200"), "cannot be one sensor's"),
        (gain_text().replace("600.0 211", "0 211"), "cannot be one sensor's"),
        ("", "no rows"),
    ],
)
def test_bad_gain_files(text, cause, folder):
    write_counts(folder)
    (folder / f"{LINE}_gain").write_text(text)
    with refused(f"{LINE}_gain", cause):
        avng_dask.open_delivery(folder)


@pytest.mark.parametrize("fill", [-9999 * np.linspace(0.9, 1.1, 425), -9999 / DIVISORS, CLASSIC_FILL / DIVISORS])
def test_scaled_fill_is_no_data(fill, tmp_path):
    scene, expected = small_scene(), small_scene().radiance
    scene.radiance[:4], expected[:4] = fill[:, None], np.nan
    scene.radiance[5, 100, 2], expected[5, 100, 2] = -9500, np.nan
    read = avng_dask.open_delivery(scene.write(tmp_path)).radiance
    np.testing.assert_array_equal(read, expected)
