"""Shapes and their attributes, from each kind of file."""

import json
import zipfile
from types import SimpleNamespace

import numpy as np
import pyproj
import pytest
import shapely

from avng_dask.errors import AvngError
from avng_dask.formats.vectors.shapes import is_shapes, read_shapes
from avng_dask.storage.location import Location
from tests.analysis.cubes import save_table
from tests.analysis.shapes import HOLED, NAMES, TWO_PARTS, by_gdal, collection, cube, held, on_map, sample, save_gis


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
