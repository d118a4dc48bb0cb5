import csv
import json
import re

import numpy as np
import pandas as pd
import pyogrio.raw
import pyproj
import pytest
import rasterio
import shapely
import xarray as xr
from scipy.stats import entropy
from typer.testing import CliRunner

import avng_dask
from avng_dask.cli import app
from avng_dask.errors import AvngError
from avng_dask.layers.variables import Status
from avng_dask.raster import datasets
from avng_dask.raster.mapgrid import WGS84, MapGrid
from avng_dask.retrieval.quality import Quality
from tests.analysis.cubes import GRID, GROUNDS, TURNED, as_array, mixtures, save_envi, save_tiff
from tests.analysis.shapes import HOLED, LINES, NAMES, SAMPLES, TWO_PARTS, by_gdal, collection, on_map, save_gis

RANDOM = np.random.default_rng(0)
VALUES = np.where(RANDOM.random((LINES, SAMPLES)) < 0.1, np.nan, 1000 + RANDOM.random((LINES, SAMPLES))).astype("f4")
CODES = RANDOM.choice([0, 1, 2, 7], (LINES, SAMPLES), p=[0.1, 0.5, 0.3, 0.1]).astype("u1")
PLOTS = collection(on_map([HOLED, TWO_PARTS]), NAMES)
PIXEL_HECTARES = 0.0025
RULE = "cover=classes(green: ndvi > 0.5, bare: ndvi < 0.25)"


def planes(grid=GRID, raw=False, **named):
    first = next(iter(named.values()))
    coords = as_array(np.zeros((1, *first.shape)), [500], None if raw else grid).isel(wavelength=0, drop=True).coords
    dataset = xr.Dataset({name: (("y", "x"), values) for name, values in named.items()}, coords)
    if raw:
        longitude, latitude = grid.longitude_latitude(np.arange(len(first)), first.shape[1])
        dataset = dataset.assign_coords(longitude=(("y", "x"), longitude), latitude=(("y", "x"), latitude))
    return dataset


def rows_of(file):
    with open(file, encoding="utf-8-sig", newline="") as stream:
        return list(csv.DictReader(stream))


def under(geometry, values):
    return values[tuple(np.transpose(by_gdal(geometry)))]


@pytest.fixture
def small_windows(monkeypatch):
    """The last has one row."""
    monkeypatch.setattr(datasets, "tile_for", lambda lines, samples: (13, 16))


@pytest.mark.parametrize(("grid", "raw"), [(GRID, False), (TURNED, False), (TURNED, True)])
def test_statistics_by_polygon_are_numpys(small_windows, grid, raw):
    zones = collection(on_map([HOLED, TWO_PARTS, shapely.box(50, 0, 60, 9)], grid), [*NAMES, "off"])
    found = avng_dask.summarise(planes(grid, raw, v=VALUES, code=CODES), zones=zones, classes=True)
    for name, geometry in zip(NAMES, (HOLED, TWO_PARTS), strict=True):
        zone, values, codes = found.sel(zone=name), under(geometry, VALUES).astype(float), under(geometry, CODES)
        wanted = [statistic(values) for statistic in (np.nanmean, np.nanstd, np.nanmin, np.nanmax)]
        np.testing.assert_allclose([zone.v_mean, zone.v_sd, zone.v_min, zone.v_max], wanted, rtol=1e-11)
        assert (zone.pixels, zone.v_pixels) == (len(values), np.isfinite(values).sum())
        counts = np.bincount(codes)[[0, 1, 2, 7]]
        np.testing.assert_allclose(zone.code_hectares, counts * PIXEL_HECTARES, rtol=2e-3)
        np.testing.assert_allclose(zone.code_share, counts / counts.sum(), rtol=2e-3)
        assert zone.code_shannon == pytest.approx(entropy(counts[1:]))
    assert found.code.values.tolist() == ["0", "1", "2", "7"]
    assert found.pixels.sel(zone="off") == 0 and np.isnan(found.v_mean.sel(zone="off"))


def test_results_do_not_depend_on_chunks_or_workers(small_windows):
    image = planes(v=VALUES)
    chunked = avng_dask.summarise(image.chunk(y=7, x=4), zones=PLOTS, workers=2)
    xr.testing.assert_identical(chunked, avng_dask.summarise(image, zones=PLOTS, workers=1))


def test_joined_zones_count_a_shared_pixel_once(monkeypatch):
    monkeypatch.setattr("avng_dask.analysis.zones.cover.BATCH_PIXELS", 10)
    zones = collection(on_map([HOLED, shapely.Point(1.5, 1.5), TWO_PARTS]), ["a", "b", "a"])
    found = avng_dask.summarise(planes(code=CODES), zones=zones, by="crop")
    assert found.zone.values.tolist() == ["a", "b"]
    assert found.pixels.values.tolist() == [len(by_gdal(HOLED | TWO_PARTS)), 1]


@pytest.mark.parametrize("suffix", [".zarr", ".tif", ".hdr", ".nc"])
def test_our_maps_give_one_table_in_every_format(tmp_path, suffix):
    cube = mixtures(LINES, SAMPLES)[0]
    cube[:, :6] = np.nan
    made = avng_dask.derive(cube, tmp_path / f"map{suffix}", layers="ndvi", formula=RULE)
    found = avng_dask.summarise(made, zones=PLOTS)
    lazy = avng_dask.summarise(avng_dask.derive(cube, layers="ndvi", formula=RULE), zones=PLOTS)
    xr.testing.assert_allclose(found, lazy)
    areas = made.report["areas"]["cover"]
    assert avng_dask.summarise(made).cover_pixels.values.tolist() == [[row["pixels"] for row in areas]]


def test_an_unlisted_zero_is_no_data():
    image = planes(crop=CODES)
    image.crop.attrs = {"flag_values": [1, 2, 7, 9], "flag_meanings": "rice wheat gram jute"}
    found = avng_dask.summarise(image).isel(zone=0)
    assert found.crop_share.sel(crop="rice") == pytest.approx((CODES == 1).sum() / (CODES > 0).sum())
    assert (found.crop_richness, found.crop_hectares.sel(crop="jute")) == (3, 0)


def test_the_command_keeps_names_as_text_and_spares_the_users_files(tmp_path):
    names = ["none", "=1+1", "धान, wet"]
    raster = save_envi(tmp_path / "classes.hdr", CODES[None] % 3, class_names=[name.replace(",", "") for name in names])
    (zones := tmp_path / "plots.geojson").write_text(json.dumps(PLOTS))
    command = ["summarise", str(raster), str(tmp_path / "out.csv"), "--zones", str(zones), "--json"]
    for _ in range(2):
        assert json.loads(CliRunner().invoke(app, command).stdout)["zones"] == 2
    first, second = rows_of(tmp_path / "out.csv")
    assert (first["zone"], second["zone"], second["crop"]) == (NAMES[0], "'=rice", "'=rice")
    assert float(first["band_1_धान wet_hectares"]) == pytest.approx((under(HOLED, CODES) == 2).sum() * PIXEL_HECTARES)
    (own := tmp_path / "own.csv").write_text("zone,yield\na,3\n")
    with pytest.raises(AvngError, match="is there already"):
        avng_dask.summarise(raster, own)


@pytest.mark.slow
def test_from_a_bucket_to_a_bucket_on_a_cluster(tmp_path, s3, cluster):
    raster = save_tiff(tmp_path / "map.tif", VALUES[None])
    plots = save_gis(tmp_path / "plots.shp")
    for file in list(tmp_path.iterdir()):
        (s3 / file.name).write(file.read_bytes())
    avng_dask.summarise(str(s3 / raster.name), str(s3 / "plots.csv"), zones=str(s3 / plots.name), **cluster)
    avng_dask.summarise(raster, tmp_path / "plots.csv", zones=plots)
    assert (s3 / "plots.csv").read() == (tmp_path / "plots.csv").read_bytes()


def test_each_label_of_a_stack_has_its_columns(tmp_path):
    fractions = mixtures(LINES, SAMPLES)[1]
    image = planes(v=VALUES).assign(fraction=(("endmember", "y", "x"), fractions))
    image = image.assign_coords(endmember=["soil", "metal roof", "lawn"])
    wanted = under(HOLED, fractions[1]).mean()
    found = avng_dask.summarise(image, zones=PLOTS, variables="fraction")
    assert found.fraction_mean.sel(fraction="metal roof")[0] == pytest.approx(wanted) and "v_mean" not in found
    row = rows_of(avng_dask.summarise(image, tmp_path / "plots.csv", zones=PLOTS))[0]
    assert float(row["fraction_metal roof_mean"]) == pytest.approx(wanted)


def test_a_bare_cube_gives_mean_spectra():
    cube = mixtures()[0]
    cube[:, 0] = 0
    found = avng_dask.summarise(cube).reflectance_mean[0]
    np.testing.assert_allclose(
        found, cube.sel(wavelength=found.reflectance.values, method="nearest")[:, 1:].mean(("y", "x")), 1e-5
    )


@pytest.mark.slow
def test_a_products_flagged_pixels_are_left_out(landscape_product):
    l2 = avng_dask.open_l2(landscape_product)
    is_land = (l2.quality.values & (Quality.WATER | Quality.NO_DATA)) == 0
    found, every = (avng_dask.summarise(landscape_product, mask=mask) for mask in ("water", "none"))
    assert found.pixels == is_land.sum() < every.pixels
    assert found.water_vapour_mean.item() == pytest.approx(np.nanmean(l2.water_vapour.values[is_land]), rel=1e-5)
    assert not {"reflectance_mean", "quality_mean", "longitude_mean"} & set(found)


@pytest.mark.parametrize("grid", [GRID, TURNED])
def test_a_shannon_map_has_a_pixel_for_each_cell(tmp_path, grid):
    raster = save_tiff(tmp_path / "species.tif", CODES[None], grid=grid)
    made = avng_dask.summarise(raster, tmp_path / "diversity.tif", cell=100, classes=True)
    blocks = [[CODES[top : top + 20, left : left + 20].ravel() for left in (0, 20)] for top in (0, 20)]
    wanted = [[entropy(np.bincount(block)[1:]) for block in row] for row in blocks]
    with rasterio.open(made.file) as tiff, rasterio.open(raster) as source:
        np.testing.assert_allclose(tiff.read(1), wanted, rtol=1e-6)
        assert tiff.xy(1, 1, offset="ul") == pytest.approx(source.xy(20, 20, offset="ul")) and tiff.crs == source.crs
    rows = rows_of(avng_dask.summarise(raster, tmp_path / "cells.csv", cell=100, classes=True))
    assert [float(row["hectares"]) for row in rows] == pytest.approx([1, 0.5, 1, 0.5])
    assert [float(row["band_1_shannon"]) for row in rows] == pytest.approx(np.ravel(wanted))


@pytest.mark.parametrize("raw", [False, True])
def test_cells_are_in_metres_without_a_metric_grid(small_windows, raw):
    grid = TURNED if raw else MapGrid(WGS84, (5e-5, 0, 72.56, 0, -5e-5, 23.04))
    found = avng_dask.summarise(planes(grid, raw, code=CODES), cell=50)
    x, y = pyproj.Transformer.from_crs(WGS84, GRID.crs, True).transform(
        *grid.longitude_latitude(np.arange(LINES), SAMPLES)
    )
    for cell in map(found.isel, ({"zone": 0}, {"zone": 7})):
        inside = (abs(x - 1e-4 - cell.x.item()) < 25) & (abs(y - 1e-4 - cell.y.item()) < 25)
        assert cell.code_mean == pytest.approx(CODES[inside].mean())
    assert found.pixels.sum() == CODES.size
    assert found.hectares.sum() == pytest.approx(3 if raw else 1200 * 5.125 * 5.537e-4, rel=2e-3)


def trapezoid():
    """Wetness between known edges, with water and a few wild pixels."""
    random = np.random.default_rng(1)
    ndvi, wetness = random.uniform(0.1, 0.85, (150, 120)), random.random((150, 120))
    dry, wet = -0.3 + 0.7 * ndvi, 0.2 + 0.4 * ndvi
    index = dry + wetness * (wet - dry)
    ndvi[:8], index[:8], index[20, :30] = -0.4, 0.9, 50
    return planes(ndvi=ndvi, ndii=index, msi=1 - index), wetness


def test_known_edges_are_found_and_swci_is_the_wetness(tmp_path):
    image, wetness = trapezoid()
    made = avng_dask.summarise(image, tmp_path / "swci.zarr", edges="ndii,msi")
    lines = [(row["intercept"], row["slope"]) for row in made.report["edges"]]
    np.testing.assert_allclose(lines, [(-0.3, 0.7), (0.2, 0.4), (1.3, -0.7), (0.8, -0.4)], atol=0.012)
    for swci in xr.open_zarr(made.file)[["swci_ndii", "swci_msi"]].data_vars.values():
        np.testing.assert_allclose(swci[21:], wetness[21:], atol=0.025)
        assert swci[:8].isnull().all()
    by_plot = avng_dask.summarise(image, edges="ndii", zones=PLOTS)
    assert by_plot.swci_ndii_mean[0] == pytest.approx(
        np.nanmean(under(HOLED, xr.open_zarr(made.file).swci_ndii.values))
    )


def test_an_overlay_stretches_inverts_weighs_and_ranks(tmp_path):
    rising = np.linspace(0, 1, LINES * SAMPLES).reshape(LINES, SAMPLES)
    other = save_tiff(tmp_path / "moisture.tif", VALUES[None])
    weights = {"green": -3, "band_1": 1}
    low, high = np.nanpercentile(VALUES.astype(float), (2, 98))
    least, most = np.percentile(rising[np.isfinite(VALUES)], (2, 98))
    wanted = (3 * (1 - ((rising - least) / (most - least)).clip(0, 1)) + ((VALUES - low) / (high - low)).clip(0, 1)) / 4
    found = avng_dask.summarise([planes(green=rising), other], overlay=weights)
    np.testing.assert_allclose(found.overlay, wanted, atol=1e-5)
    ranks = np.where(np.isnan(wanted), 0, np.digitize(wanted, np.arange(9) / 9))
    np.testing.assert_array_equal(found["rank"], ranks)
    (row,) = rows_of(
        avng_dask.summarise([planes(green=rising), other], tmp_path / "ranks.csv", overlay="green=-3,band_1")
    )
    assert [int(row[f"rank_{rank}_pixels"]) for rank in range(1, 10)] == np.bincount(ranks.ravel())[1:].tolist()


@pytest.mark.parametrize(
    ("image", "file", "options", "message"),
    [
        (planes(v=VALUES), "a.csv", {"zones": PLOTS, "cell": 50}, "not both"),
        (planes(v=VALUES), "a.tif", {"zones": PLOTS}, "is a table"),
        (planes(v=VALUES), "a.ods", {}, "suffix must be .csv"),
        (planes(v=VALUES), "a.csv", {"cell": 0}, "above 0"),
        (planes(v=VALUES), "a.csv", {"cell": 2}, "pixels of 5 m are larger"),
        (planes(None, v=VALUES), "a.csv", {"cell": 50}, "has no place on the map"),
        (planes(v=VALUES), "a.csv", {"variables": "ndvi"}, "no variable 'ndvi'; it has v"),
        (planes(v=VALUES), "a.csv", {"classes": True}, "no class codes"),
        (planes(v=VALUES), "a.csv", {"zones": PLOTS, "by": "ward"}, "no field 'ward'; it has crop"),
        (planes(v=VALUES * np.nan), "a.csv", {}, "has no data"),
        (planes(v=VALUES), "a.tif", {"overlay": "v=heavy"}, "write NAME=WEIGHT"),
        (planes(v=VALUES), "a.tif", {"overlay": "v=0,5"}, "write NAME=WEIGHT"),
        (planes(v=VALUES * 0), "a.tif", {"overlay": "v"}, "one value throughout"),
        (planes(v=VALUES), "a.tif", {"edges": "v"}, "no variable 'ndvi'"),
        (planes(v=VALUES, ndvi=VALUES * 0 + 0.5), "a.tif", {"edges": "v"}, "from bare soil to dense cover"),
        ([planes(v=VALUES), planes(TURNED, w=VALUES)], "a.csv", {}, "is not on the grid"),
    ],
)
def test_refusals(tmp_path, image, file, options, message):
    with pytest.raises(AvngError, match=message):
        avng_dask.summarise(image, tmp_path / file, **options)
    assert not list(tmp_path.iterdir())


def test_a_class_that_the_file_declares_as_no_data_is_not_counted(data, tmp_path):
    raster = data / "awkward" / "cubes" / "class-map-no-data" / "classes.hdr"
    (row,) = rows_of(avng_dask.summarise(raster, tmp_path / "a.csv"))
    assert (row["pixels"], float(row["band_1_sludge_share"])) == ("2", 0.5)


def test_several_files_of_zones_are_all_used(tmp_path):
    raster = save_tiff(tmp_path / "map.tif", VALUES[None])
    (first := tmp_path / "a.geojson").write_text(json.dumps(collection(on_map([HOLED]), ["rice"])))
    (second := tmp_path / "b.csv").write_text("row,column,Crop,owner\n30,20,RICE,Asha\n31,20,gram,Ravi\n")
    command = ["summarise", str(raster), str(tmp_path / "out.csv"), "--zones", str(first), "--zones", str(second)]
    assert CliRunner().invoke(app, command).exit_code == 0
    rows = rows_of(tmp_path / "out.csv")
    assert [(row["crop"], row["owner"]) for row in rows] == [("rice", ""), ("RICE", "Asha"), ("gram", "Ravi")]
    found = avng_dask.summarise(planes(v=CODES + 1.0), zones=[first, second], by="crop")
    rice = np.r_[under(HOLED, CODES), CODES[30, 20]]
    assert found.zone.values.tolist() == ["rice", "gram"]
    np.testing.assert_allclose(found.v_mean - 1, [rice.mean(), CODES[31, 20]], atol=1e-5)
    with pytest.raises(AvngError, match=r"b\.csv: cannot join"):
        avng_dask.summarise(planes(raw=True, v=VALUES), zones=[first, second])


def test_each_object_in_a_list_of_zones_keeps_its_own_crs():
    projected = collection(on_map([TWO_PARTS], degrees=False), crs=GRID.crs)
    found = avng_dask.summarise(planes(v=CODES + 1.0), zones=[collection(on_map([HOLED]), crs=WGS84), projected])
    np.testing.assert_allclose(found.v_mean - 1, [under(each, CODES).mean() for each in (HOLED, TWO_PARTS)], atol=1e-5)


def test_poor_fits_are_left_out_unless_asked():
    status = np.where(np.arange(SAMPLES) < 3, Status.POOR_FIT, Status.FITTED) * np.ones((LINES, 1), "u1")
    water = planes(chlorophyll_a=np.where(status == Status.POOR_FIT, 9, 0.25), water_quality_status=status)
    found, with_them = (avng_dask.summarise(water, poor_fits=each) for each in (False, True))
    assert found.chlorophyll_a_mean == 0.25 and found.chlorophyll_a_pixels == LINES * (SAMPLES - 3)
    assert json.loads(found.report)["poor_fits_left_out_of"] == ["chlorophyll_a"]
    assert with_them.chlorophyll_a_mean == pytest.approx(water.chlorophyll_a.values.mean())


def test_a_count_of_resampled_pixels_is_told(tmp_path):
    cube = mixtures()[0]
    raw = as_array(cube.values, grid=None).assign_coords(planes(TURNED, raw=True, v=cube.values[0]).coords)
    own, resampled = (
        avng_dask.summarise(avng_dask.derive(raw, tmp_path / name, layers="ndvi"), tmp_path / f"{name}.csv").report
        for name in ("a.nc", "b.tif")
    )
    assert own["pixels"] == 12 * 9 and not own["warnings"]
    assert resampled["pixels_are_resampled"] and "not the sensor's" in resampled["warnings"][0]


def test_ground_that_was_not_examined_is_not_counted_as_without_a_mineral(tmp_path):
    grounds = np.array([GROUNDS[name] for name in ("crop", "crop", "crop", "clay")] + [np.full(425, 0.3)])
    made = avng_dask.derive(as_array(grounds.T[:, None]), tmp_path / "a.tif", layers="minerals")
    (row,) = rows_of(avng_dask.summarise(made, tmp_path / "a.csv"))
    counts = {title: int(cell) for title, cell in row.items() if re.fullmatch("mineral_[a-z]+_pixels", title)}
    assert counts.items() >= {"mineral_none_pixels": 1, "mineral_montmorillonite_pixels": 1}.items()
    assert "mineral_gypsum_pixels" not in counts and row["mineral_status_not_examined_pixels"] == "3"
    assert [each["pixels"] for each in made.report["areas"]["mineral"] if each["name"] == "none"] == [1]


@pytest.mark.parametrize("zoning", [{"zones": collection(on_map([HOLED, TWO_PARTS]), ["=1+1", "Été"])}, {"cell": 100}])
def test_a_workbook_and_a_geopackage_hold_the_csvs_table(zoning, tmp_path):
    for suffix in (".csv", ".xlsx", ".gpkg"):
        avng_dask.summarise(planes(v=VALUES), tmp_path / f"a{suffix}", **zoning)
    table, book = pd.read_csv(tmp_path / "a.csv"), pd.read_excel(tmp_path / "a.xlsx", None)
    about, _, outlines, fields = pyogrio.raw.read(tmp_path / "a.gpkg")
    for other in (book["summary"], pd.DataFrame(dict(zip(about["fields"], fields, strict=True)))):
        pd.testing.assert_frame_equal(other.select_dtypes("number"), table.select_dtypes("number"), check_dtype=False)
        assert "cell" in zoning or list(other.zone) == ["=1+1", "Été"]
    assert book["provenance"].columns[1].startswith("avng summarise")
    to_map = pyproj.Transformer.from_crs(about["crs"], GRID.crs, always_xy=True).transform
    for outline, mean in zip(shapely.from_wkb(outlines), table.v_mean, strict=True):
        held = shapely.contains_xy(
            shapely.transform(outline, to_map, interleaved=False), *GRID.centres(*np.indices(VALUES.shape))
        )
        assert np.nanmean(VALUES[held], dtype=float) == pytest.approx(mean, abs=0.02)
