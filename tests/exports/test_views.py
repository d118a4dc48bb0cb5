"""A NetCDF line exports on the grid of its own lookup table."""

import h5netcdf
import numpy as np
import pyproj
import pytest
import rasterio

import avng_dask
from avng_dask.raster.mapgrid import WGS84, transformer
from tests.formats.deliveries.support import write_netcdf
from tests.support import refused, small_scene

CRS, WEST, NORTH, SIZE = "EPSG:32643", 295_000.0, 2_545_000.0, 5.0
# The raw grid on its side, inside a frame of empty cells; odd rows are marked as infill.
SAMPLE, LINE = (np.pad(index * np.where(np.arange(8) % 2, -1, 1)[:, None], 1) for index in np.indices((8, 6)) + 1)


def with_lookup(folder, kind="RDN", line=LINE, transform=(WEST, SIZE, 0, NORTH, 0, -SIZE)):
    write_netcdf(folder, small_scene())
    with h5netcdf.File(next(folder.glob(f"*{kind}.nc")), "a") as root:
        root.dimensions.update({"northing": 10, "easting": 8})
        root.create_variable("easting", ("easting",), data=WEST + SIZE * (np.arange(8) + 0.5))
        root.create_variable("northing", ("northing",), data=NORTH - SIZE * (np.arange(10) + 0.5))
        for name, values in (("line", line), ("sample", SAMPLE)):
            root.create_variable(f"geolocation_lookup_table/{name}", ("northing", "easting"), data=values, fillvalue=0)
        mapping = root.create_variable("transverse_mercator", (), "i4")
        mapping.attrs["spatial_ref"] = pyproj.CRS(CRS).to_wkt("WKT1_GDAL")
        if transform:
            mapping.attrs["GeoTransform"] = np.bytes_(" ".join(map(str, transform)))
    return folder


def exported(product, file, **options):
    avng_dask.export(product, file, variable="elevation", north_up=True, **options)
    name = {".tif": file, ".hdr": file.with_suffix(".img"), ".nc": f"NETCDF:{file}:elevation"}[file.suffix]
    with rasterio.open(name) as read:
        assert read.crs == CRS
        return read.read(1, masked=True).filled(np.nan), read.transform


def on_the_map():
    return np.pad(small_scene().loc[:, 2].T, 1, constant_values=np.nan)


@pytest.mark.parametrize("form", [{}, {"kind": "OBS"}, {"transform": None}])
def test_exports_lie_on_the_tables_grid(form, tmp_path, bench):
    product = bench.process(with_lookup(tmp_path / "line", **form))
    for suffix in (".tif", ".hdr", ".nc"):
        values, transform = exported(product, tmp_path / f"a{suffix}")
        assert transform == rasterio.Affine(SIZE, 0, WEST, 0, -SIZE, NORTH)
        np.testing.assert_array_equal(values, on_the_map())


def test_a_box_and_a_resolution(tmp_path, bench):
    product = bench.process(with_lookup(tmp_path / "line"))
    box = transformer(CRS, WGS84).transform_bounds(WEST + 10, NORTH - 30, WEST + 25, NORTH - 15)
    values, transform = exported(product, tmp_path / "a.tif", bbox=box)
    assert (transform.c, transform.f) == (WEST + 10, NORTH - 15)
    np.testing.assert_array_equal(values, on_the_map()[3:6, 2:5])
    np.testing.assert_array_equal(exported(product, tmp_path / "b.tif", resolution=2.5)[0][::2, ::2], on_the_map())
    with refused("no pixel lies in the box"):
        exported(product, tmp_path / "c.tif", bbox=(74, 20, 75, 21))


@pytest.mark.slow
def test_the_table_changes_no_l2_and_travels_with_l1(tmp_path, bench):
    product = bench.process(with_lookup(tmp_path / "line"))
    plain = bench.l2(write_netcdf(tmp_path / "plain", small_scene()))
    assert avng_dask.open_l2(product).run_key == plain.run_key
    np.testing.assert_array_equal(exported(bench.process(product.l1), tmp_path / "a.tif")[0], on_the_map())


def test_a_table_that_points_outside_is_named_and_not_used(tmp_path, bench, caplog):
    product = bench.process(with_lookup(tmp_path / "line", line=2 * LINE))
    assert "lookup table points outside" in caplog.text
    assert set(small_scene().loc[:, 2].ravel()) <= set(exported(product, tmp_path / "a.tif")[0].ravel())


@pytest.mark.parametrize(
    ("resolution", "cause"),
    [
        (5e-5, "times as fine"),
        (0.02, "times as fine"),
        (1e-320, "times as fine"),
        (1e4, "more than all"),
        (1e300, "more"),
    ],
)
@pytest.mark.parametrize("verb", [avng_dask.export, avng_dask.mosaic])
def test_an_absurd_resolution_is_refused_before_anything_is_written(
    verb, resolution, cause, landscape_product, tmp_path
):
    with refused("usually metres", f"resolution of {resolution:g}", cause):
        verb(landscape_product.product, tmp_path / "a.tif", resolution=resolution)
    assert list(tmp_path.iterdir()) == []
