"""Every form of CUBE gives the same map, and every form of FILE keeps it and its place."""

import shutil
from pathlib import Path

import dask
import numpy as np
import pytest
import rasterio
import rioxarray  # noqa: F401
import xarray as xr
from PIL import Image

import avng_dask
from avng_dask.raster.frame import Window
from avng_dask.raster.opening import open_image
from avng_dask.storage.location import Location
from tests.analysis.cubes import GRID, TURNED, as_array, at, mixtures, save_as_jpl_netcdf, save_envi, save_tiff
from tests.support import digests, refused, upload, values_of
from tools.scenes import NM

FORMULAS = {"near": "R860", "ratio": "R2200 / R450", "lush": "classes('wet, green': ndvi > 0.6, '=dry': ndvi > 0.3)"}
SHUFFLED = np.random.default_rng(0).permutation(len(NM))


@pytest.fixture(scope="module")
def cube():
    cube = mixtures()[0].round(4)
    cube[:, 0, 0] = np.nan
    return cube


def counts(cube, fill=-9999):
    return np.nan_to_num(np.rint(cube.values * 1e4), nan=fill).astype(np.int16)


def saved(dataset, file, **options):
    dataset.to_zarr(file, **options) if file.suffix == ".zarr" else dataset.to_netcdf(file, **options)
    return file


FORMS = {
    "bil": lambda cube, to: save_envi(to / "a.hdr", cube.fillna(-9999), NM),
    "bsq in micrometres, by its data file": lambda cube, to: save_envi(
        to / "a.hdr", cube, NM / 1000, "bsq"
    ).with_suffix(".img"),
    "bip out of order": lambda cube, to: save_envi(to / "a.hdr", cube.values[SHUFFLED], NM[SHUFFLED], "bip"),
    "counts": lambda cube, to: save_envi(
        to / "a.hdr", counts(cube, -50), NM, reflectance_scale_factor=10000, data_ignore_value=-50
    ),
    "counts that do not say so": lambda cube, to: save_envi(to / "a.hdr", counts(cube, 0), NM),
    "percent": lambda cube, to: save_envi(to / "a.hdr", cube * 100, NM),
    "tiff": lambda cube, to: save_tiff(to / "a.tif", cube, NM),
    "tiff from GDAL": lambda cube, to: save_tiff(to / "a.tif", counts(cube), NM, described=True, nodata=-9999),
    "netcdf": lambda cube, to: saved(cube.transpose("y", "x", "wavelength"), to / "a.nc", engine="h5netcdf"),
    "classic netcdf": lambda cube, to: saved(cube.transpose("x", "wavelength", "y"), to / "a.nc", engine="scipy"),
    "JPL's netcdf": lambda cube, to: save_as_jpl_netcdf(to / "a.nc", cube.fillna(-9999)),
    "zarr 2": lambda cube, to: saved(cube, to / "a.zarr", zarr_format=2),
    "array": lambda cube, to: cube.rename("rfl").transpose("y", "x", "wavelength"),
    "dask": lambda cube, to: cube.chunk(y=5, wavelength=100).to_dataset(),
}


@pytest.mark.parametrize("form", FORMS)
def test_every_form_of_a_cube_gives_the_same_map(form, cube, tmp_path):
    found = avng_dask.derive(FORMS[form](cube, tmp_path), formula=FORMULAS).compute()
    np.testing.assert_allclose(found.near, at(cube, 860), rtol=1e-5)
    np.testing.assert_allclose(found.ratio, at(cube, 2200) / at(cube, 450), rtol=1e-5)
    assert found.rio.crs == GRID.crs and tuple(found.rio.transform())[:6] == GRID.transform


@pytest.mark.parametrize("grid", [GRID, TURNED, None])
@pytest.mark.parametrize("suffix", [".zarr", ".tif", ".hdr", ".nc"])
def test_every_form_of_file_keeps_values_names_and_place(suffix, grid, cube, tmp_path):
    source = save_envi(tmp_path / "a.hdr", cube, NM, grid=grid)
    wanted = avng_dask.derive(source, formula=FORMULAS).compute()
    for _ in range(2):  # a map replaces a map
        made = avng_dask.derive(source, tmp_path / f"map{suffix}", formula=FORMULAS)
    image, whole = open_image(made), Window(slice(0, 12), slice(0, 9))
    for name in FORMULAS:
        np.testing.assert_array_equal(image.variables[name].read(whole)[0], wanted[name])
    assert image.variables["lush"].classes == {0: "none", 1: "wet, green", 2: "=dry"}
    assert (image.frame.grid and (image.frame.grid.crs, pytest.approx(image.frame.grid.transform))) == (
        grid and (grid.crs, grid.transform)
    )
    areas = made.report["areas"]["lush"]
    assert [each["pixels"] for each in areas] == (np.bincount(wanted.lush.values.ravel()[1:])).tolist()
    assert areas[1]["hectares"] == (grid and pytest.approx(areas[1]["pixels"] * 25 / 1e4))
    assert Image.open(made.picture).width > 500 and not list(tmp_path.glob(".avng*"))


def test_other_software_opens_the_maps(cube, tmp_path):
    import spectral

    rule = {"lush": FORMULAS["lush"]}
    stored = xr.open_zarr(avng_dask.derive(cube, tmp_path / "a.zarr", layers="ndvi", formula=rule))
    assert stored.ndvi.dims == ("y", "x") and stored.rio.crs == GRID.crs and stored.lush.dtype == np.uint8
    assert (stored.lush.flag_values, stored.lush.flag_meanings) == ([0, 1, 2], "none wet_green dry")
    with rasterio.open(avng_dask.derive(cube, tmp_path / "a.tif", formula=rule)) as tiff:
        assert (tiff.read(1) == stored.lush).all() and tiff.colormap(1)[1] != tiff.colormap(1)[2]
    classified = spectral.open_image(str(avng_dask.derive(cube, tmp_path / "a.hdr", formula=rule)))
    assert classified.metadata["class names"] == ["none", "wet green", "=dry"]
    assert (classified.read_band(0) == stored.lush).all()
    with xr.open_dataset(avng_dask.derive(cube, tmp_path / "a.nc", layers="ndvi").file) as netcdf:
        np.testing.assert_array_equal(netcdf.ndvi, stored.ndvi)


def test_bad_bands_are_left_out(cube, tmp_path):
    blanked, listed = cube.copy(), abs(NM - 860) > 3
    blanked[abs(NM - 660) < 3] = -0.01
    source = save_envi(tmp_path / "a.hdr", blanked, NM, bbl=listed.astype(int))
    found = avng_dask.derive(source, formula=["near=R861", "red=R661"])
    for name, nm in (("near", 861), ("red", 661)):
        np.testing.assert_array_equal(found[name], at(cube[listed & (abs(NM - 660) >= 3)], nm))
    with refused("a.hdr", "no good band near 1400 nm", "formula 'wet'"):
        avng_dask.derive(source, formula="wet=R1400")
    np.testing.assert_array_equal(avng_dask.derive(source, formula="wet=R1400", all_bands=True).wet, at(cube, 1400))


@pytest.mark.slow
def test_a_product_is_read_only_in_the_bands_needed_and_without_flagged_pixels(landscape_product, tmp_path):
    product = Path(shutil.copytree(landscape_product.product, tmp_path / "line"))
    l2 = avng_dask.open_l2(landscape_product)
    groups = {str(abs(l2.wavelength.values - nm).argmin() // 25) for nm in (862, 661)}
    for group in next(product.glob("*/l2.zarr/reflectance/c")).iterdir():
        if group.name not in groups:
            shutil.rmtree(group)
    near, red = at(l2.reflectance, 862), at(l2.reflectance, 661)
    ndvi, is_water = (near - red) / (abs(near) + abs(red)), l2.quality.values & 32 > 0
    made = xr.open_zarr(avng_dask.derive(product, tmp_path / "a.zarr", layers="ndvi", mask="water"))
    assert 0 < is_water.mean() < 1
    np.testing.assert_allclose(made.ndvi, np.where(is_water, np.nan, ndvi), atol=1e-5)
    np.testing.assert_array_equal(made.latitude, l2.latitude)
    with refused("reflectance/c/", "this chunk is missing"):
        avng_dask.derive(product, tmp_path / "a.zarr", layers="ndii")
    assert "ndvi" in xr.open_zarr(tmp_path / "a.zarr") and not list(tmp_path.glob(".avng*"))
    with rasterio.open(avng_dask.derive(product, tmp_path / "a.tif", layers="ndvi", mask="none")) as tiff:
        place = rasterio.warp.transform(
            "EPSG:4326", tiff.crs, [l2.longitude.values[99, 7]], [l2.latitude.values[99, 7]]
        )
        assert next(tiff.sample(np.transpose(place)))[0] == pytest.approx(ndvi[99, 7], abs=1e-5)
    exported = avng_dask.export(landscape_product, tmp_path / "cube.nc", bands="600-900")
    for same in (exported, l2):
        np.testing.assert_allclose(avng_dask.derive(same, layers="ndvi", mask="water").ndvi, made.ndvi, atol=1e-6)


def test_a_lazy_cube_stays_lazy(cube):
    def refuse(*_, **__):
        raise AssertionError("computed")

    with dask.config.set(scheduler=refuse):
        found = avng_dask.derive(cube.chunk(y=5).isel(y=slice(2, 9)), layers="ndvi")
    assert found.ndvi.chunks and (found.y == cube.y[2:9]).all()


@pytest.mark.slow
def test_maps_do_not_depend_on_chunks_workers_or_buckets(cluster, s3, tmp_path):
    chosen = np.r_[10:100:9, 360]
    cube = as_array(mixtures(420, 5)[0].values[chosen], NM[chosen])
    (folder := tmp_path / "in").mkdir()
    source, formula = save_envi(folder / "a.hdr", cube, NM[chosen]), "f=R830/R650+depth(470,790)"
    wanted = values_of(avng_dask.derive(source, tmp_path / "a.zarr", formula=formula, workers=1, dashboard_address=""))
    save_tiff(folder / "a.tif", cube, NM[chosen])
    cube.to_netcdf(folder / "a.nc")
    bucket = upload(folder, s3 / "in")
    assert values_of(avng_dask.derive(f"{bucket}/a.hdr", f"{s3}/a.zarr", formula=formula, **cluster)) == wanted
    for number, same in enumerate((f"{bucket}/a.tif", f"{bucket}/a.nc", cube.chunk(y=33, wavelength=4), cube)):
        made = avng_dask.derive(same, f"{s3}/{number}.tif", formula=formula, **cluster)
        found = open_image(made).variables["f"].read(Window(slice(0, 420), slice(0, 5)))[0]
        np.testing.assert_array_equal(found, xr.open_zarr(tmp_path / "a.zarr").f)
    assert not any(".avng-" in name for name in Location.of(s3).files())


def test_a_wide_cube_is_worked_in_tiles(tmp_path):
    values = np.random.default_rng(0).uniform(0.1, 0.5, (2, 270, 2700))
    made = xr.open_zarr(avng_dask.derive(as_array(values, [660, 860]), tmp_path / "a.zarr", formula="f=R860-R660"))
    assert made.f.encoding["chunks"] == (256, 256)
    np.testing.assert_allclose(made.f, values[1] - values[0], atol=1e-6)


def test_nothing_but_an_earlier_map_is_replaced(cube, tmp_path):
    source = save_envi(tmp_path / "a.hdr", cube, NM)
    save_tiff(tmp_path / "mine.tif", cube, NM)
    cube.to_zarr(tmp_path / "mine.zarr", consolidated=False)
    for name in ("map.png", "other.img"):
        (tmp_path / name).write_text("mine")
    before = digests(tmp_path)
    for name, cause in (
        ("a.hdr", "is an input"),
        ("mine.tif", "no earlier map"),
        ("mine.zarr", "no earlier map"),
    ):
        with refused(name, cause):
            avng_dask.derive(source, tmp_path / name, layers="ndvi")
    with refused("other.img", "no earlier map"):
        avng_dask.derive(source, tmp_path / "other.hdr", layers="ndvi")
    assert Path(avng_dask.derive(source, tmp_path / "map.nc", layers="ndvi").picture).name == "map.nc.png"
    assert before.items() < digests(tmp_path).items()


@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (lambda cube, to: to / "none.hdr", "none.hdr: no such file"),
        (lambda cube, to: to, "is a folder"),
        (lambda cube, to: save_envi(to / "a.hdr", cube), "a.hdr: has no wavelengths"),
        (lambda cube, to: save_envi(to / "a.hdr", cube, np.arange(425) + 1), "are not solar"),
        (
            lambda cube, to: save_envi(to / "a.hdr", cube[:80], NM[:80]),
            "has no band near 862 nm, which the layer 'ndvi'",
        ),
        (lambda cube, to: cube.rename("radiance"), "holds radiance"),
        (lambda cube, to: cube.expand_dims(time=2), "choose one image"),
    ],
)
def test_what_is_no_cube_is_refused(make, cause, cube, tmp_path):
    with refused(cause):
        avng_dask.derive(make(cube, tmp_path), tmp_path / "map.zarr", layers="ndvi")


@pytest.mark.parametrize("name", ["a.tif", "a.nc"])
def test_a_file_that_is_cut_off_is_refused(name, cube, tmp_path):
    file = save_tiff(tmp_path / name, cube, NM) if name == "a.tif" else saved(cube, tmp_path / name)
    file.write_bytes(file.read_bytes()[:60_000])
    with refused(name, "cut off"):
        avng_dask.derive(file, tmp_path / "map.zarr", layers="ndvi")
