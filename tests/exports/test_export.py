import json
from pathlib import Path

import numpy as np
import pystac.validation
import pytest
import rasterio
import rioxarray  # noqa: F401
import shapely
import xarray as xr
from rasterio.warp import transform as reproject

import avng_dask
from avng_dask.raster.products.stac import footprint
from avng_dask.simulation import surfaces
from tests.analysis.cubes import as_array, save_envi, save_tiff
from tests.support import digests, refused
from tools import scenes
from tools.accuracy import Bench
from tools.scenes import LINE, NM

MARK, PIXEL_M, RED = (13, 5), 5.0, scenes.BANDS.nearest(650)


def marked_scene():
    ground = scenes.side_by_side([surfaces.soil(NM, 0.2)], 30, 18)
    ground[MARK[0], :, MARK[1]] = 0.6
    return scenes.by_own_model(ground)


@pytest.fixture(scope="module", params=[42, -15, 0, "raw"])
def marked(request, cluster, tmp_path_factory):
    """A product, its CRS, and where GDAL puts the marked pixel in the source."""
    scratch, scene = tmp_path_factory.mktemp("marked"), marked_scene()
    map_info = f"UTM, 1, 1, 300000, 7545000, 5, 5, 43, South, WGS-84, units=Meters, rotation={request.param}"
    folder = scene.write(scratch / "line", fields={} if request.param == "raw" else {"map info": [map_info]})
    if request.param == "raw":
        crs, (x, y) = (
            "EPSG:32643",
            np.ravel(reproject("EPSG:4326", "EPSG:32643", *scene.loc[MARK[0], :2, MARK[1], None])),
        )
    else:
        with rasterio.open(folder / f"{LINE}_rdn_v2_img") as source:
            crs, (x, y) = source.crs, source.xy(*MARK)
    return Bench(None, scratch, cluster).process(folder), crs, (x, y), request.param


def test_l2_places_the_mark_where_gdal_does(marked, tmp_path):
    product, crs, place, kind = marked
    l2 = xr.open_zarr(product.l2)
    ours = reproject("EPSG:4326", crs, [float(l2.longitude[MARK])], [float(l2.latitude[MARK])])
    assert np.hypot(*(np.ravel(ours) - place)) < 0.01
    if kind != "raw":
        assert l2.reflectance.rio.crs == crs
        np.testing.assert_allclose(
            l2.reflectance.rio.transform() @ (MARK[1] + 0.5, MARK[0] + 0.5), place, atol=0.01, rtol=0
        )
        # rasterio's GDAL 3.10 predates Zarr 3, so it is shown the same attributes in a Zarr 2 store.
        l2[["water_vapour"]].drop_encoding().load().to_zarr(
            tmp_path / "v2.zarr", zarr_format=2, encoding={"water_vapour": {"compressors": None}}
        )
        with rasterio.open(f'ZARR:"{tmp_path / "v2.zarr"}":/water_vapour') as plane:
            assert plane.crs == crs and plane.read(1)[MARK] == l2.water_vapour[MARK]


@pytest.mark.parametrize("suffix", [".tif", ".hdr", ".nc"])
def test_exports_place_the_mark_within_half_a_pixel(suffix, marked, tmp_path):
    product, crs, place, kind = marked
    file = Path(avng_dask.export(product, tmp_path / f"a{suffix}", north_up=kind == "raw"))
    name = {".tif": file, ".hdr": file.with_suffix(".img"), ".nc": f"NETCDF:{file}:reflectance"}[suffix]
    with rasterio.open(name) as exported:
        red = exported.read(RED + 1, masked=True).filled(0) * exported.scales[RED]
        assert exported.crs == crs and exported.count == 425
        assert np.hypot(*(np.mean(exported.xy(*np.nonzero(red > 0.5)), axis=1) - place)) < PIXEL_M / 2
        assert red[exported.index(*place)] == pytest.approx(float(avng_dask.open_l2(product).reflectance[(RED, *MARK)]))
        area = np.count_nonzero(red) * abs(exported.transform.determinant)
        assert area == pytest.approx(30 * 18 * PIXEL_M**2, rel=0.08)


def test_geotiff_is_a_north_up_cog_that_describes_its_bands(marked, tmp_path):
    with rasterio.open(avng_dask.export(marked[0], tmp_path / "a.tif", bands="650,550,2000-2020")) as tif:
        assert tif.tags(ns="IMAGE_STRUCTURE")["LAYOUT"] == "COG"
        assert tif.transform.b == tif.transform.d == 0 > tif.transform.e
        assert (tif.nodata, tif.scales[0], tif.count) == (-32768, 1e-4, 6)
        assert [round(float(tif.tags(band)["wavelength"])) for band in (1, 2, 3)] == [652, 552, 2005]


@pytest.mark.parametrize("suffix", [".tif", ".hdr"])
def test_a_box_cuts_around_the_mark(suffix, marked, tmp_path):
    product, crs, place, _ = marked
    (longitude,), (latitude,) = reproject(crs, "EPSG:4326", *np.reshape(place, (2, 1)))
    box = longitude - 1e-4, latitude - 1e-4, longitude + 1e-4, latitude + 1e-4
    avng_dask.export(product, tmp_path / f"a{suffix}", bands=[650], bbox=box, north_up=marked[3] == "raw")
    with rasterio.open(tmp_path / ("a.tif" if suffix == ".tif" else "a.img")) as cut:
        assert max(cut.shape) <= 8
        assert cut.read(1)[cut.index(*place)] * cut.scales[0] == pytest.approx(
            float(avng_dask.open_l2(product).reflectance[(RED, *MARK)])
        )


def test_raw_geometry_leaves_envi_and_netcdf_unresampled(landscape_product, tmp_path):
    l2 = avng_dask.open_l2(landscape_product)
    with xr.open_dataset(avng_dask.export(landscape_product, tmp_path / "a.nc", bands="500-600")) as netcdf:
        np.testing.assert_array_equal(netcdf.reflectance, l2.reflectance.sel(wavelength=slice(500, 600)))
        np.testing.assert_array_equal(netcdf.reflectance.latitude, l2.latitude)
        np.testing.assert_array_equal(netcdf.quality, l2.quality)
    avng_dask.export(landscape_product, tmp_path / "b.hdr", variable="rrs")
    with pytest.warns(rasterio.errors.NotGeoreferencedWarning), rasterio.open(tmp_path / "b.img") as envi:
        np.testing.assert_allclose(envi.read(masked=True).filled(np.nan), l2.rrs, rtol=1e-6)
        assert {"wavelength", "fwhm", "bbl"} <= envi.tags(ns="ENVI").keys()
    np.testing.assert_array_equal(np.fromfile(tmp_path / "b_loc.img").reshape(3, *l2.latitude.shape)[1], l2.latitude)


def test_tiles_join_without_seams_and_go_to_s3(landscape_product, s3, tmp_path):
    avng_dask.export(landscape_product, str(s3 / "a.tif"), variable="elevation", resolution=0.6)
    (tmp_path / "a.tif").write_bytes((s3 / "a.tif").read())
    l2 = avng_dask.open_l2(landscape_product)
    with rasterio.open(tmp_path / "a.tif") as tif:
        assert min(tif.shape) > 1024 and tif.overviews(1)
        rows, columns = rasterio.transform.rowcol(
            tif.transform, *reproject("EPSG:4326", tif.crs, l2.longitude.values.ravel(), l2.latitude.values.ravel())
        )
        np.testing.assert_array_equal(tif.read(1)[rows, columns], l2.elevation.values.ravel())


@pytest.mark.parametrize(
    ("name", "options", "cause"),
    [
        ("a.png", {}, "suffix"),
        ("a.tif", {"variable": "colour"}, "no layer 'colour'"),
        ("a.tif", {"bands": "12"}, "none lies at 12 nm"),
        ("a.tif", {"bands": "red"}, "neither a wavelength"),
        ("a.tif", {"bbox": (73.5, 20, 74, 21)}, "no pixel lies in the box"),
        ("a.nc", {"bbox": (73.5, 20, 74, 21)}, "no pixel lies in the box"),
        ("a.nc", {"bbox": (5, 5, 1, 1)}, "west, south, east, north"),
    ],
)
def test_bad_requests_leave_no_file(name, options, cause, landscape_product, tmp_path):
    with refused(cause):
        avng_dask.export(landscape_product, tmp_path / name, **options)
    assert not any(tmp_path.iterdir())


@pytest.mark.parametrize("name", ["dem.tif", "dem.hdr", "dem.nc"])
def test_an_export_replaces_only_an_export(name, landscape_product, tmp_path):
    save = {"dem.tif": save_tiff, "dem.hdr": save_envi}.get(name, lambda file, dem: as_array(dem, [1]).to_netcdf(file))
    save(tmp_path / name, np.ones((1, 4, 4), np.float32))
    before = digests(tmp_path)
    with refused(name, "no earlier export"):
        avng_dask.export(landscape_product, tmp_path / name, variable="elevation")
    assert digests(tmp_path) == before
    for _ in range(2):
        avng_dask.export(landscape_product, tmp_path / "ours" / name, variable="elevation")


def test_stac_item_is_valid_and_its_footprint_is_true(marked):
    product = Path(marked[0].product)
    (item,) = pystac.Catalog.from_file(product.parent / "catalog.json").get_items()
    pystac.validation.validate_dict(
        json.loads((product / "item.json").read_text()), extensions=[]
    )  # core schemas ship with pystac
    assert all(Path(asset.get_absolute_href()).exists() for asset in item.assets.values())
    l2, outline = avng_dask.open_l2(product), shapely.geometry.shape(item.geometry)
    pixels = shapely.multipoints(np.column_stack([l2.longitude.values.ravel(), l2.latitude.values.ravel()]))
    assert outline.contains(pixels) and outline.area < 1.2 * pixels.convex_hull.area


def test_a_footprint_splits_at_the_antimeridian():
    edges = np.array([[[179.99, 0], [-179.99, 0]], [[179.99, 0.01], [-179.99, 0.01]]])
    outline = footprint(edges, 600)
    assert len(outline.geoms) == 2 and outline.area == pytest.approx(2e-4, rel=0.05)


@pytest.mark.filterwarnings("ignore::rasterio.errors.NotGeoreferencedWarning")
def test_gdal_reads_raw_netcdf_the_right_way_up(landscape_product, tmp_path):
    file, l2 = avng_dask.export(landscape_product, tmp_path / "a.nc", bands=[650]), avng_dask.open_l2(landscape_product)
    for name in ("water_vapour", "latitude"):
        with rasterio.open(f"NETCDF:{file}:{name}") as read:
            np.testing.assert_array_equal(read.read(1, masked=True).filled(np.nan), l2[name])
    with rasterio.open(f"NETCDF:{file}:reflectance") as read:
        np.testing.assert_allclose(read.read(1) * read.scales[0], l2.reflectance[RED], atol=1e-6)
        assert read.transform.is_identity and read.tags(ns="GEOLOCATION")  # so gdalwarp goes by the positions
