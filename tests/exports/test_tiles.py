"""What the exports lay out themselves, read back by GDAL and HDF5."""

import itertools

import numpy as np
import pytest
import rasterio
import xarray as xr

from avng_dask.engine.runner import Runner
from avng_dask.errors import DamagedError
from avng_dask.exports.export import write_view
from avng_dask.exports.tiles import Tiler
from avng_dask.raster import zarr
from avng_dask.raster.formats import tiff_layout
from avng_dask.raster.formats.registry import output_format
from avng_dask.raster.mapgrid import MapGrid
from avng_dask.raster.writing import OutputVariable, View
from avng_dask.raster.zarr_dataset import open_stored
from avng_dask.storage.location import Location
from tests.support import refused

GRID = MapGrid("EPSG:32643", (5.0, 0.0, 3e5, 0.0, -5.0, 26e5))
SHAPE = 1100, 530


def stored(folder, dtype="int16", bands=3):
    """Random values in chunks that fit no tile, with a corner of no data whose chunks are not stored."""
    fill = np.nan if dtype.startswith("float") else 0
    values = (np.random.default_rng(1).random((bands, *SHAPE)) * 200 + 1).astype(dtype)
    values[:, :300, :400] = fill
    attrs = {} if dtype.startswith("float") else {"_FillValue": fill}
    spec = zarr.ArraySpec("v", ("name", "y", "x"), values.shape, (2, 150, 200), dtype, fill, attrs, sparse=True)
    where = Location.of(folder / "in.zarr")
    names = zarr.small_array("name", ("name",), np.array([f"b{band}" for band in range(bands)]))
    zarr.commit(where, [spec], where.write_many(spec.encode(values)), [names], {"title": "t", "source": "s"})
    return where, values


def export(where, file, view=None):
    dataset = open_stored(where)
    write_view(Location.of(file), dataset, [OutputVariable.of(dataset, "v")], view or View(SHAPE, GRID))
    return str(file)


@pytest.mark.parametrize("shape", [SHAPE, (200, 200)])
@pytest.mark.parametrize("suffix", [".tif", ".nc", ".hdr"])
def test_the_shares_of_the_work_add_up(suffix, shape, tmp_path):
    dataset, file, shares = open_stored(stored(tmp_path, bands=1)[0]), tmp_path / f"a{suffix}", []
    with Runner.on_threads() as runner:
        source = Tiler(dataset, View(shape, GRID), runner, shares.append)
        output_format(Location.of(file)).write(file, [OutputVariable.of(dataset, "v")], source)
    assert sum(shares) == pytest.approx(1)


@pytest.mark.parametrize(
    ("dtype", "bands", "steps", "classic_bytes"),
    [
        ("int16", 3, [2, 4, 8], 2**32),
        ("int16", 27, [4, 8], 2**32),
        ("uint8", 27, [4, 8], 2**32),
        ("float32", 3, [2, 4, 8], 0),
        ("float64", 1, [2, 4, 8], 2**32),
    ],
)
def test_gdal_reads_every_level_and_finds_them_in_a_cogs_order(
    dtype, bands, steps, classic_bytes, tmp_path, monkeypatch
):
    monkeypatch.setattr(tiff_layout, "CLASSIC_BYTES", classic_bytes)
    where, values = stored(tmp_path, dtype, bands)
    file, offsets = export(where, tmp_path / "a.tif"), []
    for level, step in reversed(list(enumerate([1, *steps], -1))):
        with rasterio.open(file, **({"overview_level": level} if step > 1 else {})) as image:
            np.testing.assert_array_equal(image.read(), values[:, ::step, ::step])
            for ((down, across), _), band in itertools.product(image.block_windows(1), image.indexes):
                offsets.append(int(image.get_tag_item(f"BLOCK_OFFSET_{across}_{down}", "TIFF", band) or 0))
    assert offsets == sorted(offsets) and all(offsets)
    assert len(offsets) - len(set(offsets)) == bands - 1  # one tile holds no data, and its bands share their bytes
    with rasterio.open(file) as image:
        assert image.tags(ns="IMAGE_STRUCTURE")["LAYOUT"] == "COG" and image.overviews(1) == steps
        assert image.crs == GRID.crs and image.transform[:6] == GRID.transform


@pytest.mark.parametrize("spacing", [0.7, 6])
@pytest.mark.parametrize("suffix", [".tif", ".nc", ".hdr"])
def test_a_turned_view_takes_each_pixel_from_its_place(suffix, spacing, tmp_path):
    where, values = stored(tmp_path)
    down, across = np.indices((300, 1030)) * spacing
    row, column = (0.8 * down + 0.6 * across).astype(int), (0.8 * across - 0.6 * down).astype(int)
    is_outside = (row >= SHAPE[0]) | (column < 0) | (column >= SHAPE[1])
    row[is_outside] = -1
    export(where, tmp_path / f"a{suffix}", View(row.shape, GRID, lookup=lambda *window: (row[window], column[window])))
    name = {".tif": tmp_path / "a.tif", ".hdr": tmp_path / "a.img", ".nc": f"NETCDF:{tmp_path / 'a.nc'}:v"}[suffix]
    with rasterio.open(name) as image:
        expected = np.where(is_outside, 0, values[:, row, np.where(is_outside, 0, column)])
        np.testing.assert_array_equal(image.read(masked=True).filled(0), expected)


def two_corners(folder, size, bands):
    """A square store with one chunk of sevens in its first corner, and one in its last."""
    spec = zarr.ArraySpec(
        "v", ("name", "y", "x"), (bands, size, size), (1, 256, 256), "int16", -1, {"_FillValue": -1}, sparse=True
    )
    where, sevens = Location.of(folder / "in.zarr"), np.full((1, 256, 256), 7)
    chunks = where.write_many([*spec.encode(sevens), *spec.encode(sevens, size - 256, size - 256)])
    names = zarr.small_array("name", ("name",), np.array([f"b{band}" for band in range(bands)]))
    zarr.commit(where, [spec], chunks, [names], {"title": "t", "source": "s"})
    return where


def test_a_sparse_geotiff_costs_little_more_than_its_index(tmp_path):
    size = 256 * 200
    file = export(two_corners(tmp_path, size, 1), tmp_path / "a.tif", View((size, size), GRID))
    assert (tmp_path / "a.tif").stat().st_size < 20 * 200**2
    with rasterio.open(file) as image:
        assert image.read(1, window=((size - 257, size - 255),) * 2).tolist() == [[-1, -1], [-1, 7]]
    with rasterio.open(file, overview_level=7) as coarsest:
        assert np.argwhere(coarsest.read(1) != -1).tolist() == [[0, 0], [199, 199]]


@pytest.mark.parametrize(("name", "cause"), [("a.tif", "limit of 16,777,216"), ("a.hdr", "GB free")])
def test_a_file_that_would_be_too_large_though_empty_is_refused(name, cause, tmp_path):
    with refused(name, cause):
        export(two_corners(tmp_path, 256, 2), tmp_path / name, View((10**8, 10**8), GRID))


def test_direct_reading_agrees_with_zarr(tmp_path):
    where, _ = stored(tmp_path, bands=5)
    ours, theirs = open_stored(where).v, xr.open_zarr(where.url, mask_and_scale=False, chunks=None).v
    for key in (
        np.s_[:2, 300:450, 200:400],
        np.s_[3, 700, 7],
        np.s_[[4, 0, 1], 290:310, -1],
        np.s_[::-2, [1099, 3, 500], [410, 405, 2]],
        np.s_[1, ::7, 190:450:3],
        np.s_[:, 5:5],
    ):
        np.testing.assert_array_equal(ours[key], theirs[key], strict=True)


@pytest.mark.parametrize("suffix", [".tif", ".nc", ".hdr"])
def test_a_lost_chunk_stops_the_export_and_leaves_no_file(suffix, tmp_path):
    where, _ = stored(tmp_path)
    (where / "v/c/1/6/1").remove()
    with pytest.raises(DamagedError, match="v/c/1/6/1: this chunk is missing"):
        export(where, tmp_path / "out" / f"a{suffix}")
    assert not any((tmp_path / "out").iterdir())
