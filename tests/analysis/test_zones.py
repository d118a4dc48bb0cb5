"""Shapes in every form, and the pixels that they hold."""

import dataclasses
import json
import zipfile
from types import SimpleNamespace

import numpy as np
import pyogrio.raw
import pyproj
import pytest
import rasterio.features
import shapely
import xarray as xr

from avng_dask.analysis.maps import sampling
from avng_dask.analysis.maps.inputs import Input
from avng_dask.engine.runner import Runner
from avng_dask.errors import AvngError
from avng_dask.formats.vectors.shapes import is_shapes, read_shapes
from avng_dask.settings import AnalysisSettings
from avng_dask.storage.location import Location
from tests.analysis.cubes import GRID, TURNED, as_array, save_table

LINES, SAMPLES = 40, 30
HOLED = shapely.box(2.2, 3.2, 12.2, 20.2).difference(shapely.box(5.2, 6.2, 8.2, 9.2))
TWO_PARTS = shapely.MultiPolygon([shapely.Point(10, 18).buffer(4.1), shapely.Point(27, 36).buffer(6.3)])
NAMES = ["गेहूँ", "=rice"]


def cube(grid=GRID, raw=False):
    """Its bands hold each pixel's row and column."""
    rows, columns = np.indices((LINES, SAMPLES))
    array = as_array(np.stack([rows, columns, rows * 0 + 1]) / 100, [550, 660, 860], None if raw else grid)
    if raw:
        longitude, latitude = grid.longitude_latitude(np.arange(LINES), SAMPLES)
        array = array.assign_coords(longitude=(("y", "x"), longitude), latitude=(("y", "x"), latitude))
    return xr.Dataset({"reflectance": array})


def on_map(geometry, grid=GRID, degrees=True):
    def convert(corners):
        x, y = grid.centres(corners[:, 1] - 0.5, corners[:, 0] - 0.5)
        return np.column_stack(pyproj.Transformer.from_crs(grid.crs, 4326, True).transform(x, y) if degrees else (x, y))

    return shapely.transform(geometry, convert)


def collection(geometries, names=None, **members):
    features = [
        {"type": "Feature", "geometry": geometry.__geo_interface__, "properties": {"crop": name}}
        for geometry, name in zip(geometries, names or map(str, range(len(geometries))), strict=True)
    ]
    return {"type": "FeatureCollection", "features": features, **members}


def sample(image, shapes, tile=(7, 11), **options):
    settings = AnalysisSettings(progress=False)
    source = Input.open(image, settings)
    tiled = dataclasses.replace(source.cube.image, frame=dataclasses.replace(source.cube.frame, tile=tile))
    source = dataclasses.replace(source, cube=dataclasses.replace(source.cube, image=tiled))
    with Runner(settings, own_scheduler=True) as runner:
        return sampling.sample_shapes(source.reading(source.cube.good), read_shapes(shapes), runner, **options)


def held(sampled, shape):
    own = sampled.shape == shape
    return list(zip(sampled.rows[own].tolist(), sampled.columns[own].tolist(), strict=True))


def by_gdal(geometry):
    return list(map(tuple, np.argwhere(rasterio.features.rasterize([geometry], (LINES, SAMPLES))).tolist()))


@pytest.mark.parametrize(("grid", "raw"), [(GRID, False), (TURNED, False), (TURNED, True)])
def test_overlapping_shapes_hold_what_gdal_burns_and_specks_take_the_pixel_under_them(grid, raw):
    speck, point, line = shapely.box(4.6, 7.6, 4.9, 7.9), shapely.Point(29.7, 6.9), [(1.5, 30.5), (4.5, 30.5)]
    shapes = [HOLED, TWO_PARTS, speck, point, shapely.LineString(line), shapely.Point(33, 5)]
    sampled = sample(cube(grid, raw), collection(on_map(shapes, grid)))
    assert [held(sampled, 0), held(sampled, 1)] == [by_gdal(HOLED), by_gdal(TWO_PARTS)]
    assert [held(sampled, at) for at in (2, 3, 4, 5)] == [[(7, 4)], [(6, 29)], [(30, at) for at in range(1, 5)], []]
    np.testing.assert_allclose(sampled.values[:, :2] * 100, np.column_stack([sampled.rows, sampled.columns]), 1e-6)


def test_a_centre_on_a_shared_edge_goes_to_one_polygon():
    halves = [shapely.Polygon([(0, 0), (10, 10), corner]) for corner in ((0, 10), (10, 0))]
    sampled = sample(cube(), collection(on_map(halves, degrees=False)))
    assert sorted(held(sampled, 0) + held(sampled, 1)) == by_gdal(shapely.box(0, 0, 10, 10))


def test_invalid_rings_are_mended():
    bow_tie = shapely.Polygon([(0, 0), (10, 10.2), (10, 0), (0, 10.2)])
    overlapping = shapely.MultiPolygon([shapely.box(0, 0, 4, 4), shapely.box(2, 0, 6, 4)])
    sampled = sample(cube(None), collection([bow_tie, overlapping]))
    assert [held(sampled, 0), held(sampled, 1)] == [by_gdal(bow_tie), by_gdal(shapely.box(0, 0, 6, 4))]


def test_the_globe_holds_every_pixel():
    assert len(sample(cube(), shapely.box(-180, -90, 180, 90)).shape) == LINES * SAMPLES


def test_thinning_is_bounded_and_does_not_depend_on_windows(monkeypatch):
    monkeypatch.setattr(sampling, "_MOST_VALUES", 3 * 61)
    shapes = collection(on_map([HOLED, TWO_PARTS, shapely.Point(3, 3)]))
    small, whole = (sample(cube(), shapes, tile, most_per_shape=50) for tile in ((7, 11), (LINES, SAMPLES)))
    assert np.bincount(small.shape).tolist() == [30, 30, 1]
    assert all(np.array_equal(*pair) for pair in zip(small, whole, strict=True))
    assert np.bincount(sample(cube(), shapes, most_per_shape=5).shape).tolist() == [5, 5, 1]


def save_gis(file, layer=None):
    outlines = shapely.to_wkb(on_map([shapely.MultiPolygon([HOLED]), TWO_PARTS], degrees=False))
    columns = [np.array(NAMES, object), np.array([3.0, np.nan])]
    options = {"geometry_type": "MultiPolygon", "crs": GRID.crs, "layer": layer, "encoding": "utf-8"}
    options |= {"driver": "KML"} if file.suffix == ".kml" else {}
    pyogrio.raw.write(file, outlines, columns, ["Crop", "yield"], **options)
    return file


@pytest.mark.parametrize("suffix", [".shp", ".zip", ".gpkg", ".kml", ".geojson"])
def test_each_format_gives_the_same_pixels_and_names(tmp_path, suffix):
    file = tmp_path / f"plots{suffix}"
    save_gis(file.with_suffix(".shp") if suffix == ".zip" else file)
    if suffix == ".zip":
        parts = list(tmp_path.iterdir())
        with zipfile.ZipFile(file, "w") as archive:
            for part in parts:
                archive.write(part, f"survey/{part.name.upper()}")
            archive.writestr("__MACOSX/survey/._PLOTS.SHP", "")
    shapes = read_shapes(file)
    assert is_shapes(Location.of(file))
    assert (shapes.labels(), shapes.labels("yield")) == (NAMES, ["3", ""])
    np.testing.assert_array_equal(shapes.numbers("Yield"), [3, np.nan])
    assert [held(sample(cube(), file), at) for at in (0, 1)] == [by_gdal(HOLED), by_gdal(TWO_PARTS)]


def test_a_layer_is_chosen_by_name(tmp_path):
    file = tmp_path / "survey.gpkg"
    for layer in ("plots", "wards"):
        save_gis(file, layer)
    with pytest.raises(AvngError, match=r"several layers.*plots, wards"):
        read_shapes(file)
    assert len(read_shapes(f"{file}#wards")) == 2


def test_an_object_brings_its_own_crs():
    mercator = pyproj.Transformer.from_crs(4326, 3857, True)
    moved = shapely.transform(on_map(HOLED), lambda corners: np.column_stack(mercator.transform(*corners.T)))
    frame = SimpleNamespace(__geo_interface__=collection([moved]), crs=pyproj.CRS(3857))
    assert held(sample(cube(), frame), 0) == by_gdal(HOLED)


@pytest.mark.parametrize(
    "table",
    [
        "Plots of 2016\n\nClass;Lat (°N);Long\nrice;{latitude};{longitude}\n",
        "species,Easting (m),Northing (m)\nrice,250022,2549963\n",
        "species;x;y\n;m;m\nrice;250.022;2.549.963,5\n",
        "crop,lat,lon\n,deg N,deg E\nrice,{latitude},{longitude}\n",
        "x,y,label\n{longitude},{latitude},rice\n",
        "row\tcol\twhat\n7\t4\trice\n",
        'WKT,crop\n"POINT ({longitude} {latitude})",rice\n',
    ],
)
def test_tables_of_points(tmp_path, table):
    point, file = on_map(shapely.Point(4.5, 7.5)), tmp_path / "points.csv"
    file.write_text(table.format(longitude=point.x, latitude=point.y), "utf-8")
    assert is_shapes(Location.of(file))
    assert (read_shapes(file).labels(), held(sample(cube(), file), 0)) == (["rice"], [(7, 4)])


def test_spectra_and_products_are_not_shapes(tmp_path):
    bands = range(400, 900, 10)
    (tmp_path / "rows.csv").write_text(f"name,lat,lon,{','.join(map(str, bands))}\na,23,72{',0.1' * len(bands)}\n")
    (tmp_path / "item.json").write_text(json.dumps({"stac_version": "1.1.0", "geometry": HOLED.__geo_interface__}))
    save_table(tmp_path / "columns.csv", {"x": [1, 2, 3], "y": [1, 2, 3]}, [500, 600, 700])
    assert not any(is_shapes(Location.of(file)) for file in tmp_path.iterdir())


@pytest.mark.parametrize(
    ("image", "shapes", "message"),
    [
        (cube(), shapely.transform(on_map(HOLED), lambda corners: corners[:, ::-1]), "latitude and longitude.*swapped"),
        (cube(raw=True), shapely.Point(23.0405, 72.5602), "none of its shapes lies on"),
        (cube(), shapely.Point(10, 10), "they span x 10 to 10.*it spans x 72.5"),
        (cube(None), on_map(HOLED), "has no place on the map"),
        (cube(raw=True), on_map(HOLED, degrees=False), "are not degrees"),
        (cube(), collection([HOLED], crs={"type": "link", "properties": {"href": "a.prj"}}), "names no coordinate"),
        (cube(), {"type": "Polygon", "coordinates": [[[1, 2]]]}, "feature 1: its geometry cannot be read"),
        (cube(), collection([]), "holds no polygons"),
        (cube() * np.nan, on_map(HOLED), "no data|no good band"),
    ],
)
def test_refusals(image, shapes, message):
    with pytest.raises(AvngError, match=message):
        sample(image, shapes)


def test_a_file_is_never_handed_to_gdal_as_another_format(tmp_path):
    (tmp_path / "plots.gpkg").write_text(json.dumps(collection([HOLED])))
    with pytest.raises(AvngError, match="is no GeoPackage"):
        read_shapes(tmp_path / "plots.gpkg")


def test_labels_that_differ_in_case_get_a_warning(caplog):
    assert read_shapes(collection([HOLED, HOLED], ["rice", "Rice"])).labels() == ["rice", "Rice"]
    assert "'rice' and 'Rice' are kept apart" in caplog.text


def test_a_doubtful_class_field_is_asked_for():
    point = {"geometry": {"type": "Point", "coordinates": [1, 2]}, "properties": {"owner": "a", "village": "b"}}
    with pytest.raises(AvngError, match=r"no field 'class'.*owner, village"):
        read_shapes(point).labels()
