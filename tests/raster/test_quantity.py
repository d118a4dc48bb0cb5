"""What values are: radiance is not taken for reflectance, and a unit is judged on the good bands of the whole."""

import json

import numpy as np
import pytest
import xarray as xr

import avng_dask
from avng_dask.bands import Bands
from avng_dask.formats.field.libraries import read_library
from avng_dask.raster.cube import Cube
from avng_dask.raster.opening import open_image
from avng_dask.raster.quantity import declared_radiance, has_gas_bands
from avng_dask.spectroscopy.matching import shipped_references
from avng_dask.viewer.libraries import overlay
from tests.analysis.cubes import GROUNDS, as_array, mixtures, save_envi, save_table
from tests.support import refused
from tools.scenes import NM

RADIANCE = "pasadena/ang20171108t184227/ang20171108t184227_rdn_v2p11_img"
BROAD_NM = [480, 560, 661, 862, 1610, 2200]


@pytest.fixture(scope="module")
def radiance(data):
    """Pasadena's five pixels, with nothing but their values to say what they are."""
    return as_array(np.fromfile(data / RADIANCE, "<f4").reshape(425, 1, 5), np.linspace(376.86, 2500.54, 425), None)


def test_a_delivery_of_radiance_is_refused_by_name(data, tmp_path):
    with refused("_rdn_", "holds radiance", "'ndvi' needs reflectance", "avng process", "--quantity reflectance"):
        avng_dask.derive(data / RADIANCE, tmp_path / "a.zarr", layers="ndvi")
    with refused("_rdn_", "holds radiance", "avng process", "--quantity radiance"):
        avng_dask.view(data / RADIANCE, browser=False, block=False)
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("factor", [0.01, 1000])
@pytest.mark.parametrize("bands", [slice(None), slice(0, 105), slice(0, None, 2), slice(90, None)])
def test_radiance_shows_in_its_gas_bands_whatever_its_unit(factor, bands, radiance):
    with refused("holds radiance", "absorption bands"):
        avng_dask.derive(radiance[bands] * factor, formula="v=R860")


def test_no_reflectance_passes_for_radiance(data):
    bands = Bands.of(NM, np.full(len(NM), 5.6))
    field = read_library(data / "pasadena/field/targets.csv").on(bands)
    for spectrum in [*shipped_references().seen_by(bands), *field, *GROUNDS.values()]:
        assert not has_gas_bands(spectrum[None], bands)
        assert not has_gas_bands(spectrum[None, :105], bands.subset(np.arange(105)))


def test_a_name_counts_only_where_the_spectra_cannot_tell(tmp_path):
    broad = np.float32([6, 5, 3, 9, 1.5, 0.3])[:, None, None] * np.ones((1, 2, 2), "f4")
    with refused("a_rdn_v2.hdr", "its name says so"):
        avng_dask.derive(save_envi(tmp_path / "a_rdn_v2.hdr", broad, BROAD_NM), layers="ndvi")
    for name, values, nm in (("a_rdn_rfl", broad, BROAD_NM), ("grade", broad, BROAD_NM), ("b_rdn", mixtures()[0], NM)):
        assert avng_dask.derive(save_envi(tmp_path / f"{name}.hdr", values, nm), layers="ndvi").ndvi.notnull().all()


@pytest.mark.parametrize("units", ["uW/cm2/nm/sr", "W m-2 sr-1 um-1", "µW/(cm²·sr·nm)", "microwatts/cm^2/nm/steradian"])
def test_units_declare_radiance(units):
    with refused("holds radiance", "its units"):
        avng_dask.derive(mixtures()[0].chunk().assign_attrs(units=units), layers="ndvi")


def test_what_declares_radiance_and_what_does_not():
    assert declared_radiance("toa_radiance", "") and declared_radiance("Lt", "")
    assert not any(declared_radiance(name, units) for name in ("rrs", "grad") for units in ("sr-1", "1/sr", "1", "%"))


def test_the_user_may_insist_on_reflectance(radiance, caplog):
    assert avng_dask.derive(radiance, layers="ndvi", quantity="reflectance").ndvi.notnull().all()
    assert "looks like radiance" in caplog.text


def test_radiance_and_reflectance_are_never_compared(radiance, tmp_path):
    own = radiance.isel(y=0, x=[0, 3]).rename(x="spectrum")
    with refused("holds radiance", "lib.csv needs reflectance"):
        avng_dask.detect(radiance, library=save_table(tmp_path / "lib.csv", GROUNDS), method="angle")
    with refused("the library: holds radiance"):
        avng_dask.detect(mixtures()[0], library=own, method="angle")
    with refused("holds radiance", "'ndvi' needs reflectance"):
        avng_dask.derive(own, layers="ndvi")
    np.testing.assert_allclose(avng_dask.unmix(radiance, library=own).fraction[:, 0, 3], [0, 1], atol=1e-3)


def noisy_percent(spectrum):
    """As a field spectrometer gives it: wild where the air lets no sunlight through."""
    return np.where((NM > 1810) & (NM < 1940), 400 + 300 * np.sin(NM), 100 * spectrum)


def test_noise_in_a_gas_band_does_not_set_a_librarys_scale(tmp_path):
    file = save_table(tmp_path / "field.csv", {name: noisy_percent(values) for name, values in GROUNDS.items()})
    cube = mixtures()[0]
    laid = overlay(read_library(file), Cube.of(open_image(cube)))["values"]
    assert laid[0][40] == pytest.approx(GROUNDS["soil"][40], abs=1e-4)
    found = avng_dask.unmix(cube, library=file, all_bands=True, bands="400-1300,1800-1850,2000-2400", constraint="none")
    assert found.fraction.sum("endmember").max() < 2  # and not near 100


def test_dark_spectra_take_the_scale_of_their_library(tmp_path):
    water = {f"water {n}": np.where(NM < 1000, 1 + n / 10 - NM / 1000, np.nan) for n in range(3)}
    file = save_table(tmp_path / "field.csv", water | {"crop": 100 * GROUNDS["crop"]})
    for source in (file, f"{file}#water 0"):
        assert avng_dask.derive(source, formula="v=R500").v[0] == pytest.approx(0.005, abs=1e-4)


@pytest.mark.parametrize("lazy", [False, True])
@pytest.mark.parametrize(("of_cube", "of_library"), [(1, 100), (100, 1), (1, 10000), (10000, 10000), (1000, 1)])
def test_scale_divides_only_what_needs_it(of_cube, of_library, lazy):
    cube, fractions = mixtures(4, 3)
    library = xr.DataArray(list(GROUNDS.values()), {"spectrum": list(GROUNDS), "wavelength": NM}) * of_library
    cube = (cube.chunk() if lazy else cube) * of_cube
    found = avng_dask.unmix(cube, library=library, scale=max(of_cube, of_library), constraint="none")
    np.testing.assert_allclose(found.fraction, fractions, atol=1e-3)


def test_scale_is_not_applied_on_top_of_a_files_own(tmp_path, caplog):
    counts = np.int16([300, 800, 500, 4500, 2000, 1000])[:, None, None]
    file = save_envi(tmp_path / "a.hdr", counts, BROAD_NM, reflectance_scale_factor=10000)
    assert avng_dask.derive(file, formula="v=R862", scale=10000).v.values.item() == pytest.approx(0.45)
    assert "fractions already" in caplog.text


@pytest.mark.parametrize("scale", [None, 10000])
def test_emits_library_unmixes_without_its_zeroed_bands(scale, data):
    folder = data / "awkward/cubes/emit-unmix"
    cube, library = folder / "emit20250324t221005_jpl_unmix_ex", folder / "basic_endmember_library.csv"
    found = avng_dask.unmix(cube, library=library, constraint="full", scale=scale).fraction
    chosen = avng_dask.unmix(cube, library=library, constraint="full", bands="380-1313,1445-1790,1965-2470").fraction
    np.testing.assert_allclose(found, chosen, atol=1e-4)
    np.testing.assert_allclose(found.mean(["y", "x"]), [0.62, 0.10, 0.10, 0.16, 0.02], atol=0.006)


def test_a_short_spectrum_is_left_out_with_a_warning(data, caplog):
    folder = data / "awkward/cubes/one-short-spectrum"
    cube, library = folder / "cube.hdr", folder / "lib.sli"
    unmixed, detected = avng_dask.unmix(cube, library=library), avng_dask.detect(cube, library=library, method="angle")
    assert unmixed.endmember.values.tolist() == detected.target.values.tolist() == ["soil", "leaf", "water"]
    assert [json.loads(each.report)["spectra_left_out"] for each in (unmixed, detected)] == [["infrared only"]] * 2
    caplog.clear()
    classes = avng_dask.classify(cube, train=library, method="sam")["class"]
    assert [json.loads(classes.class_names)[code] for code in classes.values[0, ::2]] == ["soil", "leaf", "water"]
    assert "left out" in caplog.text and "'infrared only'" in caplog.text
