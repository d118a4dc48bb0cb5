"""Shapes and their attributes, from each kind of file."""

import contextlib
import json
import sqlite3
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
from tests.support import refused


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


def test_labels_that_differ_in_case_or_accent_encoding_are_one(caplog):
    names = ["bl\u00e9", "ble\u0301", "ble"]
    assert read_shapes(collection([HOLED] * 3, names)).labels() == ["bl\u00e9", "bl\u00e9", "ble"] and not caplog.text
    assert read_shapes(collection([HOLED] * 3, ["rice", "Rice", "rice."])).labels() == ["rice", "rice", "rice."]
    assert "'Rice' is taken for 'rice'" in caplog.text and "'rice' and 'rice.' are kept apart" in caplog.text


def test_a_doubtful_class_field_is_asked_for():
    point = {"geometry": {"type": "Point", "coordinates": [1, 2]}, "properties": {"owner": "a", "village": "b"}}
    with pytest.raises(AvngError, match=r"no field 'class'.*owner, village"):
        read_shapes(point).labels()


@pytest.fixture
def edited_geopackage(tmp_path):
    """Still open, as in QGIS, with one edit that is saved to its -wal file and one that is not."""
    (folder := tmp_path / "gis").mkdir()
    with contextlib.closing(sqlite3.connect(save_gis(folder / "plots.gpkg"))) as gis:
        for (trigger,) in gis.execute("SELECT name FROM sqlite_master WHERE type = 'trigger'").fetchall():
            gis.execute(f'DROP TRIGGER "{trigger}"')  # they call GDAL's own functions
        gis.execute("PRAGMA journal_mode = WAL")
        gis.execute("UPDATE plots SET Crop = 'saved' WHERE fid = 1")
        gis.commit()
        gis.execute("UPDATE plots SET Crop = 'unsaved' WHERE fid = 2")
        yield folder


def test_a_geopackages_saved_edits_are_read_and_its_files_left_alone(edited_geopackage, tmp_path):
    before = {file.name: file.read_bytes() for file in edited_geopackage.iterdir()}
    assert b"saved" not in before["plots.gpkg"]
    assert read_shapes(edited_geopackage / "plots.gpkg").labels() == ["saved", NAMES[1]]
    assert {file.name: file.read_bytes() for file in edited_geopackage.iterdir()} == before
    (tmp_path / "link.gpkg").symlink_to(edited_geopackage / "plots.gpkg")
    assert read_shapes(tmp_path / "link.gpkg").labels() == ["saved", NAMES[1]]
    assert read_shapes(save_zip(tmp_path / "plots.zip", before)).labels() == ["saved", NAMES[1]]


def test_a_geopackages_saved_edits_are_read_in_a_bucket(edited_geopackage, s3):
    for name in ("plots.gpkg", "plots.gpkg-wal"):
        (s3 / name).write((edited_geopackage / name).read_bytes())
    assert read_shapes(s3 / "plots.gpkg").labels() == ["saved", NAMES[1]]


def save_zip(file, members):
    with zipfile.ZipFile(file, "w") as archive:
        for name, content in members.items():
            archive.writestr(name, content)
    return file


def kml(*contents):
    return f'<kml xmlns="http://www.opengis.net/kml/2.2"><Document>{"".join(contents)}</Document></kml>'


def placemark(name):
    return f"<Placemark><name>{name}</name><Point><coordinates>72,23</coordinates></Point></Placemark>"


def link(name, target):
    return f"<NetworkLink><name>{name}</name><Link><href>{target}</href></Link></NetworkLink>"


def test_a_kmz_is_read_through_its_links(tmp_path, caplog):
    members = {
        "old.kml": kml(placemark("stale")),
        "doc.kml": kml(placemark("a"), link("rice", "layers/wet%20rice.kml"), link("far", "../outside.kml")),
        "layers/wet rice.kml": kml(placemark("b"), link("back", "../doc.kml"), link("wheat", "wheat.kml")),
        "layers/wheat.kml": kml(placemark("c")),
        "files/style.json": "{}",
    }
    (tmp_path / "outside.kml").write_text(kml(placemark("outside")))
    shapes = read_shapes(file := save_zip(tmp_path / "plots.kmz", members))
    assert shapes.fields == {"name": ("a", "b", "c"), "folder": ("", "rice", "wheat")}
    assert "does not link to old.kml" in caplog.text and "link 'far' leads to another file" in caplog.text
    assert read_shapes(f"{file}#old").labels() == ["stale"]


def test_a_kmz_without_a_main_file_is_read_whole(tmp_path):
    file = save_zip(tmp_path / "plots.kmz", {"a.kml": kml(placemark("a")), "b.kml": kml(placemark("b"))})
    assert read_shapes(file).labels() == ["a", "b"]


def test_many_placemarks_in_an_unnamed_folder(tmp_path):
    names = tuple(map(str, range(20_000)))
    (file := tmp_path / "plots.kml").write_text(kml("<Folder>", *map(placemark, names), "</Folder>"))
    assert read_shapes(file).fields == {"name": names}


def earth_engine(file, *geometries):
    cells = (json.dumps(geometry, separators=(",", ":")).replace('"', '""') for geometry in geometries)
    rows = "".join(f'1_{at}_0,{at},"{cell}"\n' for at, cell in enumerate(cells))
    file.write_text(f"system:index,lc,.geo\n{rows}")
    return file


def test_earth_engines_csv(tmp_path):
    file, nothing = tmp_path / "table.csv", {"type": "MultiPoint", "coordinates": []}
    point = {"geodesic": False, **on_map(shapely.Point(4.5, 7.5)).__geo_interface__}
    earth_engine(file, point, nothing, on_map(HOLED).__geo_interface__)
    assert is_shapes(Location.of(file)) and read_shapes(file).labels() == ["0", "1", "2"]
    assert [held(sample(cube(), file), at) for at in range(3)] == [[(7, 4)], [], by_gdal(HOLED)]
    file.write_text(file.read_text().replace(".geo", ".GEO"))
    assert len(read_shapes(file)) == 3
    projected = {**point, "crs": {"type": "name", "properties": {"name": "EPSG:32611"}}}
    assert read_shapes(earth_engine(file, projected)).crs == "EPSG:32611"
    for geometries, cause in (([nothing], "geometries: true"), ([point, projected], "several coordinate systems")):
        with refused("table.csv", cause):
            read_shapes(earth_engine(file, *geometries))


def test_a_tangled_ring_is_refused_and_a_slip_is_mended():
    tangle = shapely.Polygon(np.random.default_rng(0).random((300, 2)))
    for geometry in (tangle, shapely.GeometryCollection([shapely.MultiPolygon([tangle]), shapely.Point(0, 0)])):
        with refused("shape 2 crosses itself", "1,000"):
            read_shapes([HOLED, geometry])
    bow_tie = shapely.segmentize(shapely.LineString([(0, 0), (2, 2), (2, 0), (0, 2), (0, 0)]), 0.003)
    assert read_shapes(shapely.Polygon(bow_tie.coords)).geometries[0].area == pytest.approx(2)


POINT = '{"type": "Point", "coordinates": [1, 2]}'
NESTED = {
    "lists.geojson": ("", "[", POINT, "]", ""),
    "collections.geojson": ("", '{"type": "GeometryCollection", "geometries": [', POINT, "]}", ""),
    "properties.geojson": (f'{{"geometry": {POINT}, "properties": ', '{"a": ', "1", "}", "}"),
    "folders.kml": ("<kml>", "<Folder>", placemark("a"), "</Folder>", "</kml>"),
    "rois.xml": ("<RegionsOfInterest>", "<Region>", "", "</Region>", "</RegionsOfInterest>"),
    "wkt.csv": ("class,WKT\na,", "GEOMETRYCOLLECTION(", "POINT(1 2)", ")", ""),
    "geo.csv": ('class,.geo\na,"{""a"":', "[", "1", "]", '}"'),
}


@pytest.mark.parametrize("name", NESTED)
def test_deep_nesting_is_refused(tmp_path, name):
    before, opening, middle, closing, after = NESTED[name]
    depth = 5000 if name == "wkt.csv" else 50_000  # a CSV's cell holds only so much
    (tmp_path / name).write_text(before + opening * depth + middle + closing * depth + after)
    with refused(name, "is nested", "levels"):
        read_shapes(tmp_path / name)


def test_a_deeply_nested_object_is_refused():
    geometry = json.loads(POINT)
    for _ in range(5000):
        geometry = {"type": "GeometryCollection", "geometries": [geometry]}
    with refused("nested too deeply"):
        read_shapes(geometry)
