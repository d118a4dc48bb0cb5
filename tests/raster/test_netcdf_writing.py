"""What a .nc file keeps of its grid, and what it leaves out of a sparse one."""

import h5py
import numpy as np
import pytest
import rasterio
import xarray as xr

import avng_dask
from avng_dask.exports.export import write_view
from avng_dask.raster import zarr
from avng_dask.raster.mapgrid import WGS84, MapGrid, transformer
from avng_dask.raster.opening import open_image
from avng_dask.raster.writing import OutputVariable, View
from avng_dask.raster.zarr_dataset import open_stored
from avng_dask.storage.location import Location
from tests.analysis.cubes import GRID, as_array

ODD = MapGrid(GRID.crs, (5.3, 0.0, 250000.25, 0.0, -5.3, 2550000.75))


def patch(value, shape=(4, 5), grid=GRID):
    return as_array(np.full((2, *shape), value), [660, 860], grid)


@pytest.mark.parametrize("shape", [(4, 5), (1, 5), (4, 1)])
def test_the_grid_comes_back_with_its_exact_pixel_size(shape, tmp_path):
    made = avng_dask.derive(patch(0.25, shape, ODD), tmp_path / "a.nc", formula="v=R860")
    found = open_image(made).frame.grid.transform
    assert found == pytest.approx(ODD.transform, abs=1e-8) and (found[0], found[4]) == (5.3, -5.3)


def test_a_file_with_axes_and_a_geotransform_as_earlier_releases_wrote_keeps_its_grid(tmp_path):
    file = avng_dask.derive(patch(0.25), tmp_path / "a.nc", formula="v=R860").file
    with h5py.File(file, "r+") as root:
        root["crs"].attrs["GeoTransform"] = root["crs"].attrs.pop("avng_geotransform")
    assert open_image(file).frame.grid == GRID


def test_a_sparse_mosaic_stores_only_the_chunks_under_its_lines(tmp_path):
    apart = 20_000  # pixels each way
    far = MapGrid(GRID.crs, (5.0, 0.0, 250000.0 + 5 * apart, 0.0, -5.0, 2550000.0 - 5 * apart))
    file = avng_dask.mosaic([patch(0.25), patch(0.5, grid=far)], tmp_path / "a.nc", brdf=False).file
    with h5py.File(file) as root:
        counts = {name: root[name].id.get_num_chunks() for name in ("reflectance", "source_line", "longitude")}
    assert counts == {"reflectance": 4, "source_line": 2, "longitude": 2}
    with xr.open_dataset(file) as mosaic:
        diagonal = mosaic.isel(x=xr.Variable("at", [1, 9000, apart + 1]), y=xr.Variable("at", [1, 9000, apart + 1]))
        for place, (value, line) in enumerate([(0.25, 1), (np.nan, 0), (0.5, 2)]):
            pixel = diagonal.isel(at=place)
            np.testing.assert_allclose([pixel.reflectance[0], pixel.source_line], [value, line])
        degrees = transformer(GRID.crs, WGS84).transform(float(pixel.x), float(pixel.y))
        np.testing.assert_allclose([pixel.longitude, pixel.latitude], degrees, rtol=1e-12)


@pytest.mark.parametrize(("origin", "stored_fill"), [((0, 0), 1), ((130, 250), 1), ((0, 0), 4)])
def test_flags_that_are_left_out_read_as_their_fill_and_stay_integers(origin, stored_fill, tmp_path):
    flags = np.full((700, 800), stored_fill, "u2")
    flags[380:460, 590:610] = 2
    attrs = {"flag_masks": [1, 2, 4], "flag_meanings": "no_data one other"}
    spec = zarr.ArraySpec("v", ("y", "x"), flags.shape, (150, 200), "uint16", stored_fill, attrs, sparse=True)
    store, file, wanted = Location.of(tmp_path / "in.zarr"), tmp_path / "a.nc", flags[origin[0] :, origin[1] :]
    zarr.commit(store, [spec], store.write_many(spec.encode(flags)), [], {"title": "t", "source": "s"})
    dataset = open_stored(store)
    write_view(Location.of(file), dataset, [OutputVariable.of(dataset, "v")], View(wanted.shape, GRID, origin))
    with xr.open_dataset(file) as ours, rasterio.open(f"NETCDF:{file}:v") as gdal:
        np.testing.assert_array_equal(ours.v, wanted, strict=True)
        np.testing.assert_array_equal(gdal.read(1), wanted)
        assert np.isfinite(ours.longitude).all()
