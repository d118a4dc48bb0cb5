"""A cube under many packings, masks and formats reads as netCDF4, xarray or GDAL reads it."""

import subprocess
from pathlib import Path

import numpy as np
import pytest
import rasterio
import xarray as xr
import zarr

import avng_dask
from avng_dask.raster.cube import Cube
from avng_dask.raster.frame import Window
from avng_dask.raster.opening import open_image
from tests.analysis.cubes import as_array, save_envi, save_tiff
from tools.servers import script

pytestmark = pytest.mark.filterwarnings("ignore:Consolidated metadata", "ignore:.*multiple fill values")

NETCDF_CASES = 32
NM = [500.0, 600, 700, 800]
SHAPE = (4, 5, 6)
NAN = np.nan


def ours(source):
    cube = Cube.as_given(open_image(source))
    return cube.read(Window(*(slice(0, size) for size in cube.frame.shape)), np.arange(len(cube.order)))


def assert_same(found, expected, form=""):
    np.testing.assert_allclose(found, expected, rtol=0, atol=1e-6, err_msg=form)


@pytest.fixture(scope="module")
def netcdfs(tmp_path_factory):
    """netCDF4 would change xarray's default engine, so it is only in the CF checker's environment."""
    try:
        python = Path(script("compliance-checker")).resolve().with_name("python")
    except FileNotFoundError:
        pytest.skip("the IOOS compliance-checker, and with it netCDF4, is not installed")
    folder = tmp_path_factory.mktemp("packings")
    subprocess.run([python, Path(__file__).with_name("netcdf4_reference.py"), folder, str(NETCDF_CASES)], check=True)
    return folder


@pytest.mark.parametrize("seed", range(NETCDF_CASES))
def test_cf_packing_reads_as_in_netcdf4_from_a_file_a_store_or_xarray(seed, netcdfs, tmp_path):
    file, expected = netcdfs / f"{seed}.nc", np.load(netcdfs / f"{seed}.npy")
    as_stored = xr.load_dataset(file, decode_cf=False)
    as_stored.drop_encoding().to_zarr(tmp_path / "a.zarr", zarr_format=2 + seed // 8 % 2)
    forms = {"file": file, "store": tmp_path / "a.zarr", "as stored": as_stored, "decoded": xr.load_dataset(file)}
    for form, source in forms.items():
        assert_same(ours(source), expected, f"{form}: {as_stored.reflectance.attrs}")


@pytest.mark.parametrize("seed", range(8))
def test_what_xarray_packs_into_zarr_reads_as_in_xarray(seed, tmp_path):
    random = np.random.default_rng(seed)
    cube = as_array(np.where(random.random(SHAPE) < 0.2, NAN, random.uniform(0.01, 0.99, SHAPE)), NM)
    counts = np.iinfo(("i1", "u1", "i2", "u2")[seed % 4])
    scale, fill = 1 / (counts.max - counts.min), random.choice([counts.min, counts.max])
    encoding = {"dtype": counts.dtype, "scale_factor": scale, "add_offset": -counts.min * scale, "_FillValue": fill}
    cube.to_zarr(tmp_path / "a.zarr", zarr_format=2 + seed // 4, encoding={"reflectance": encoding})
    decoded = xr.open_zarr(tmp_path / "a.zarr")
    for source in (tmp_path / "a.zarr", decoded):
        assert_same(ours(source), decoded.reflectance.values)


def as_in_gdal(file):
    with rasterio.open(file) as image:
        scales, offsets = (np.reshape(terms, (-1, 1, 1)) for terms in (image.scales, image.offsets))
        return image.read(masked=True).astype(float).filled(NAN) * scales + offsets


@pytest.mark.parametrize("seed", range(30))
def test_geotiff_and_envi_read_as_in_gdal(seed, tmp_path):
    random, dtype = np.random.default_rng(seed), np.dtype(("u1", "i2", "u2", "i4", "f4")[seed % 5])
    low, high = (0, 1) if dtype.kind == "f" else (np.iinfo(dtype).min, np.iinfo(dtype).max)
    has_offset = random.random() < 0.5
    stored = random.uniform(low if has_offset else 0, high, SHAPE).astype(dtype)
    scales = random.uniform(0.5, 1, len(NM)) / (high - low)
    offsets = (0.01 - low * scales) * has_offset
    fill = [None, 0, low, high, stored[0, 0, 0].item()][seed // 5 % 5]
    if fill is not None:
        stored[random.random(SHAPE) < 0.2] = fill
    layout = {"interleave": random.choice(["band", "pixel"]), "photometric": "minisblack"}
    tiff = save_tiff(tmp_path / "a.tif", stored, NM, nodata=fill, **layout)
    with rasterio.Env(GDAL_TIFF_INTERNAL_MASK=seed % 2 == 0), rasterio.open(tiff, "r+") as image:
        image.scales, image.offsets = scales, offsets
        if fill is None:
            image.write_mask(random.random(SHAPE[1:]) < 0.8)
    fields = {"data_gain_values": scales, "data_offset_values": offsets}
    fields |= {} if fill is None else {"data_ignore_value": fill}
    envi = save_envi(tmp_path / "b.hdr", stored, NM, random.choice(["bil", "bip", "bsq"]), **fields)
    for file in (tiff, envi.with_suffix(".img")):
        assert_same(ours(file), as_in_gdal(file), file.name)


def saved(stored, file, **attrs):
    cube = as_array(np.zeros((2, 1, len(stored))), NM[:2]).copy(data=np.tile(stored, (2, 1, 1)))
    cube.assign_attrs(attrs).to_netcdf(file, engine="h5netcdf")
    return file


@pytest.mark.parametrize(
    ("stored", "attrs", "expected"),
    [
        (np.int16([-5, 5000, 12000]), {"scale_factor": 1e-4, "valid_range": [0.0, 1.0]}, [NAN, 0.5, NAN]),
        (np.int16([-5, 5000, 12000]), {"scale_factor": 1e-4, "valid_range": [0.0, 10000.0]}, [NAN, 0.5, NAN]),
        (np.int16([-5, 5000, 12000]), {"scale_factor": 1e-4, "valid_max": 1.1}, [-0.0005, 0.5, NAN]),
        (np.int16([-9999, 5000, -32768]), {"scale_factor": 1e-4, "_FillValue": -32768}, [NAN, 0.5, NAN]),
        (np.int8([-56, 100, -1]), {"scale_factor": 0.005, "valid_range": np.int16([0, 250])}, [1, 0.5, NAN]),
        (np.uint8([255, 100, 0]), {"scale_factor": 0.002}, [0.51, 0.2, 0]),
        (np.uint8([255, 100, 0]), {"scale_factor": 0.002, "_Unsigned": "false"}, [-0.002, 0.2, 0]),
        (np.float32([-1, 0.5, 1e20]), {"missing_value": np.float64([-1, 1e20])}, [NAN, 0.5, NAN]),
    ],
)
def test_attributes_that_bend_the_conventions_are_read_as_meant(stored, attrs, expected, tmp_path):
    file = saved(stored, tmp_path / "a.nc", **attrs)
    assert_same(ours(file)[0, 0], expected)


def test_a_range_in_counts_does_not_blank_what_was_computed_from_them(tmp_path):
    attrs = {"scale_factor": 2.75e-5, "add_offset": -0.2, "valid_range": np.uint16([7273, 43636])}
    decoded = xr.load_dataset(saved(np.uint16([7272, 20000]), tmp_path / "a.nc", **attrs)).reflectance
    assert_same(ours(decoded)[0, 0], [NAN, 0.35])
    computed = decoded.where(decoded > 0)
    assert "valid_range" in computed.attrs
    assert_same(ours(computed)[0, 0], [NAN, 0.35])


def test_an_unsigned_missing_value_that_xarray_overlooks_is_no_data(tmp_path):
    attrs = {"scale_factor": 1e-5, "_Unsigned": "true", "_FillValue": np.int16(0), "missing_value": np.int16(-1)}
    counts = xr.DataArray(
        np.int16([[[0, -1, -15536]]] * 2), {"wavelength": NM[:2]}, ("wavelength", "y", "x"), attrs=attrs
    )
    assert_same(ours(xr.decode_cf(counts.to_dataset(name="rfl")))[0, 0], [NAN, NAN, 0.5])


@pytest.mark.parametrize(
    ("attrs", "cause"),
    [
        ({"scale_factor": "small"}, "scale_factor is not a number"),
        ({"add_offset": NAN}, "add_offset is not a number"),
        ({"scale_factor": [1.0, 2, 3]}, "scale_factor"),
        ({"valid_range": [0, 1, 2]}, "valid_range is not two numbers"),
        ({"valid_min": 9, "valid_max": 1}, "valid range runs from 9 down to 1"),
    ],
)
def test_a_packing_that_makes_no_sense_is_refused(attrs, cause, tmp_path):
    with pytest.raises(avng_dask.AvngError, match=rf"a\.nc.*reflectance.*{cause}"):
        ours(saved(np.int16([1, 2]), tmp_path / "a.nc", **attrs))


@pytest.mark.parametrize(("fill_value", "expected"), [(255, NAN), (0, 0)])
def test_absent_chunks_of_zarr_3_are_no_data_if_its_fill_value_is_a_mark(fill_value, expected, tmp_path):
    group = zarr.create_group(tmp_path / "a.zarr")
    group.create_array("wavelength", data=np.array(NM), dimension_names=["wavelength"])
    layout = {"shape": (4, 2, 1), "chunks": (4, 1, 1), "dimension_names": ["wavelength", "y", "x"]}
    cube = group.create_array("rfl", dtype="u1", fill_value=fill_value, attributes={"scale_factor": 0.01}, **layout)
    cube[:, 0] = 50
    for source in (tmp_path / "a.zarr", xr.open_zarr(tmp_path / "a.zarr", consolidated=False)):
        assert_same(ours(source)[0, :, 0], [0.5, expected])


FLAT_FORMS = {
    "floats": lambda values, to: save_envi(to / "a.hdr", np.float32(values), NM),
    "counts that do not say so": lambda values, to: save_envi(to / "a.hdr", np.int16(np.rint(values * 1e4)), NM),
    "tiff": lambda values, to: save_tiff(to / "a.tif", values, NM, nodata=-9999),
    "array": lambda values, to: as_array(values, NM),
    "dask": lambda values, to: as_array(values, NM).chunk(wavelength=1),
}


@pytest.mark.parametrize("form", FLAT_FORMS)
def test_jpls_flat_fill_is_no_data_and_dark_water_is_not(form, tmp_path):
    spectra = [[-0.005] * 4, [0.03, 0.01, -0.005, -0.005], [0.05, 0.08, 0.1, 0.45], [0.1, 0.2, 0.3, 0.4]]
    source = FLAT_FORMS[form](np.transpose(spectra)[:, None].repeat(2, axis=1), tmp_path)
    assert_same(avng_dask.derive(source, formula="v=R800").v[0], [NAN, -0.005, 0.45, 0.4])
    assert_same(avng_dask.mosaic([source]).reflectance[-1, 0], [NAN, -0.005, 0.45, 0.4])


@pytest.mark.parametrize("name", ["jpl-l2-edge-fill/*.hdr", "nodata-zero-with-offset/cube.tif"])
def test_awkward_fills_at_the_edge_are_no_data(name, data):
    ndvi = avng_dask.derive(next((data / "awkward/cubes").glob(name)), layers="ndvi").ndvi.values
    np.testing.assert_allclose(ndvi, [[NAN] * 3 + [0.8] * 3] * 6, atol=1e-3)


def test_counts_packed_over_their_whole_range_are_data(data):
    found = avng_dask.derive(data / "awkward/cubes/packed-int16/ocean.nc", formula="v=R550").v.values
    assert_same(found, np.full((6, 7), 0.004))
