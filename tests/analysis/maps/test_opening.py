"""What the user says of a cube that its file does not: its wavelengths, and that it is radiance."""

import json

import numpy as np
import pytest
import xarray as xr

import avng_dask
from tests.analysis.cubes import as_array, mixtures, polygons, save_envi, save_tiff
from tests.support import refused

NM = [480, 560, 862, 661, 1610, 2200]  # not in order
LEAF = np.float32([0.03, 0.08, 0.45, 0.05, 0.2, 0.1])[:, None, None] * np.ones((1, 4, 4), "f4")
LISTS = {
    "column.txt": "\n".join(map(str, NM)),
    "row.csv": ",".join(map(str, NM)),
    "titled.csv": "Wavelength (nm)\n" + "\n".join(map(str, NM)),
    "numbered.csv": "band;centre\n" + "\n".join(f"{at};{nm}" for at, nm in enumerate(NM, 1)),
    "numbered.txt": "# ours\n" + "\n".join(f"{at} {nm}" for at, nm in enumerate(NM, 1)),
    "jpl.txt": "\n".join(f"{at}  {nm / 1000}  0.01" for at, nm in enumerate(NM)),
    "widths.csv": "fwhm,wavelength\n" + "\n".join(f"10,{nm}" for nm in NM),
    "other.hdr": f"ENVI\nbands = 6\nwavelength = {{{', '.join(map(str, NM))}}}\n",
}
RADIANCE = "pasadena/ang20171108t184227/ang20171108t184227_rdn_v2p11_img"


def listed(folder, name="column.txt"):
    (folder / name).write_text(LISTS[name])
    return folder / name


@pytest.mark.parametrize("name", LISTS)
def test_wavelengths_come_in_any_list(name, tmp_path):
    found = avng_dask.derive(save_envi(tmp_path / "a.hdr", LEAF), layers="ndvi", wavelengths=listed(tmp_path, name))
    np.testing.assert_allclose(found.ndvi, 0.8, rtol=1e-6)


def test_wavelengths_serve_any_cube(tmp_path):
    bare = xr.DataArray(LEAF, dims=("band", "y", "x"), name="values")
    bare.to_netcdf(tmp_path / "a.nc", engine="h5netcdf")
    for cube in (bare, tmp_path / "a.nc", save_tiff(tmp_path / "a.tif", LEAF)):
        for wavelengths in (NM, np.array(NM) / 1000, xr.DataArray(NM)):
            np.testing.assert_allclose(avng_dask.derive(cube, layers="ndvi", wavelengths=wavelengths).ndvi, 0.8, 1e-6)


def test_wavelengths_serve_the_other_verbs(tmp_path):
    cube, told = save_tiff(tmp_path / "a.tif", LEAF), {"wavelengths": listed(tmp_path)}
    (plots := tmp_path / "plots.geojson").write_text(json.dumps(polygons([("a", 0, 0, 2, 2)])))
    taken = avng_dask.library(cube, at=plots, **told).reflectance
    assert taken.sel(wavelength=862).item() == pytest.approx(0.45)
    assert avng_dask.mosaic([cube], **told).reflectance.sel(wavelength=862).mean() == pytest.approx(0.45, abs=1e-3)
    assert avng_dask.summarise(cube, **told).reflectance_mean.max() == pytest.approx(0.45)
    avng_dask.view(cube, browser=False, block=False, **told).close()


def test_wavelengths_that_do_not_fit_are_told(tmp_path, caplog):
    with refused("a.hdr", "no wavelengths", "--wavelengths"):
        avng_dask.derive(save_envi(tmp_path / "a.hdr", LEAF), layers="ndvi")
    with refused("column.txt: has 6 wavelengths", "b.hdr has 5 bands"):
        avng_dask.derive(save_envi(tmp_path / "b.hdr", LEAF[:5]), layers="ndvi", wavelengths=listed(tmp_path))
    (tmp_path / "notes.txt").write_text("blue\ngreen\n")
    with refused("notes.txt", "lists no wavelengths"):
        avng_dask.derive(tmp_path / "a.hdr", layers="ndvi", wavelengths=tmp_path / "notes.txt")
    found = avng_dask.derive(as_array(LEAF, sorted(NM)), layers="ndvi", wavelengths=NM)
    assert found.ndvi[0, 0] == pytest.approx(0.8) and "states other wavelengths" in caplog.text


@pytest.fixture
def radiance(data, tmp_path):
    """Pasadena's five pixels in each of four rows, on a map grid, and their values."""
    values = np.fromfile(data / RADIANCE, "<f4").reshape(425, 1, 5).repeat(4, axis=1)
    return save_envi(tmp_path / "line.hdr", values, np.linspace(376.86, 2500.54, 425)), values


def test_radiance_is_used_as_it_is_when_it_is_meant(radiance, tmp_path):
    (file, values), told = radiance, {"quantity": "radiance"}
    (plots := tmp_path / "plots.geojson").write_text(json.dumps(polygons([("a", 0, 0, 2, 1), ("b", 0, 3, 2, 4)])))
    verbs = {
        "formula": lambda **told: avng_dask.derive(file, formula="v=R552", **told).v[0, 0],
        "mosaic": lambda **told: avng_dask.mosaic([file], **told).radiance[35, 0, 0],
        "library": lambda **told: avng_dask.library(file, tmp_path / "a.sli", at=plots, **told).reflectance[0, 35],
    }
    for verb in verbs.values():
        with refused("line.hdr", "holds radiance", "--quantity radiance"):
            verb()
        assert verb(**told) == pytest.approx(values[35, 0, 0], rel=1e-3)
    assert avng_dask.library(tmp_path / "a.sli").reflectance.quantity == "radiance"
    assert avng_dask.detect(file, library=tmp_path / "a.sli", method="angle", **told).score[1, 0, 3] < 1e-3
    assert any(name.startswith("radiance") for name in avng_dask.summarise(file, **told).data_vars)
    assert "radiance" in avng_dask.transform(file, to="landsat", **told)
    avng_dask.view(file, browser=False, block=False, **told).close()
    with refused("holds radiance", "'ndvi' needs reflectance"):
        avng_dask.derive(file, layers="ndvi", **told)


def test_a_fit_needs_no_reflectance_but_its_model_keeps_to_its_quantity(radiance, tmp_path, caplog):
    file, model = radiance[0], tmp_path / "pca.npz"
    fitted = avng_dask.transform(file, to="pca", components=2, bands="500-520", save_model=model)
    assert json.loads(fitted.report)["quantity"] == "radiance" and "holds radiance" in caplog.text
    np.testing.assert_allclose(avng_dask.transform(file, model=model).pca, fitted.pca)
    with refused("pca.npz", "was fitted to radiance", "holds reflectance"):
        avng_dask.transform(mixtures()[0], model=model)
    avng_dask.transform(mixtures()[0], to="pca", components=2, save_model=tmp_path / "other.npz")
    with refused("holds radiance", "other.npz needs reflectance"):
        avng_dask.transform(file, model=tmp_path / "other.npz")
