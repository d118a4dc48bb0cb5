"""What the page saves is read by the verbs, and means the pixels that were marked."""

import base64
import io
import json
import zipfile

import numpy as np
import pyogrio.raw
import pyproj
import pytest
import shapely

import avng_dask
from avng_dask.formats.field.libraries import read_library
from avng_dask.raster.mapgrid import MapGrid
from tests.analysis.cubes import save_envi, save_tiff
from tests.viewer.support import GEOMETRIES, LINES, NM, SAMPLES, ask, dataset, image, spectra, truth

OUTLINE = [(-3, 2.2), (11.3, -4), (12.1, 27.7), (6.2, 14.9), (1.7, 28.3)]  # concave, and over two edges
MARKS = [
    {"name": '=oak, "old" <b>', "label": "soil, bare", "corners": OUTLINE},
    {"name": "धान $x^2$", "label": "धान", "corners": [(20.9, 0.1)]},
    {"name": "roof", "label": "", "corners": [(39.2, 29.8)]},
]
NAMES, CLASSES = tuple(mark["name"] for mark in MARKS), ["soil, bare", "धान", "roof"]


def expected():
    rows, columns = np.mgrid[:LINES, :SAMPLES]
    inside = shapely.contains_xy(shapely.Polygon(OUTLINE), columns + 0.5, rows + 0.5)
    return np.array([spectra()[:, inside].mean(axis=1, dtype=float), spectra()[:, 0, 20], spectra()[:, 29, 39]])


def saved(viewer, format, folder, marks=MARKS):
    content = ask(viewer, "save", format=format, marks=marks)
    assert isinstance(content, bytes), content
    if format == "sli":
        zipfile.ZipFile(io.BytesIO(content)).extractall(folder)
    else:
        (folder / f"spectra.{format}").write_bytes(content)
    return folder / f"spectra.{format}"


@pytest.mark.parametrize("geometry", GEOMETRIES)
def test_training_data_hold_the_marked_pixels_and_train_a_classifier(geometry, view, tmp_path, cluster):
    cube = image(geometry, tmp_path)
    file = saved(view(cube), "geojson", tmp_path)
    taken = avng_dask.library(cube, at=file, **cluster)
    np.testing.assert_allclose(taken.reflectance, expected(), atol=1e-6)  # one pixel more would move it by 2e-5
    classes = avng_dask.classify(cube, train=file, method="sam", **cluster)["class"]
    assert json.loads(classes.class_names)[1:] == CLASSES
    assert np.array_equal(classes, truth() + 1)


@pytest.mark.parametrize("format", ["csv", "sli"])
def test_a_library_keeps_names_and_classes_and_serves_the_verbs(format, view, tmp_path, cluster):
    file = saved(view(dataset()), format, tmp_path)
    library = read_library(file)
    assert (library.names, library.labels()) == (NAMES, CLASSES)
    np.testing.assert_allclose(library.values, expected(), atol=1e-6)
    assert np.array_equal(avng_dask.unmix(dataset(), library=file, **cluster).fraction.values.argmax(axis=0), truth())
    assert np.array_equal(avng_dask.classify(dataset(), train=file, method="sam", **cluster)["class"], truth() + 1)


@pytest.mark.parametrize("format", ["csv", "sli"])
def test_rrs_is_saved_as_rrs(format, view, tmp_path):
    assert read_library(saved(view(dataset("rrs")), format, tmp_path, MARKS[1:2])).quantity == "rrs"


def test_a_regions_mean_leaves_out_flagged_pixels_unless_it_has_no_others(view):
    cloud = np.zeros((LINES, SAMPLES), np.uint16)
    cloud[0, :2] = 4
    attrs = {"flag_masks": [1, 2, 4], "flag_meanings": "no_data saturated cloud"}
    viewer = view(dataset().assign(quality=(("y", "x"), cloud, attrs)))
    partly, wholly = (ask(viewer, "region", corners=[(0, 0), (2, 0), (2, rows), (0, rows)]) for rows in (2, 1))
    assert [(each["pixels"], each["used"], each["flagged"]) for each in (partly, wholly)] == [
        (4, 2, False),
        (2, 2, True),
    ]
    np.testing.assert_allclose(partly["spectrum"], spectra()[:, 1, :2].mean(axis=1), atol=1e-6)
    np.testing.assert_allclose(partly["spread"], spectra()[:, 1, :2].std(axis=1), atol=1e-6)


@pytest.mark.parametrize(
    ("name", "corners", "cause"),
    [
        ("a", [(50, 3)], "holds no pixel of the image"),
        ("a", [(1.6, 1.6), (1.9, 1.6), (1.9, 1.9)], "holds no pixel's centre"),
        ("a", [(1, 1), (5, 5), (9, 9)], "holds no pixel"),
        ("fwhm", [(1, 1)], "'fwhm' would not be read back"),
    ],
)
def test_marks_that_cannot_be_saved_are_refused(view, name, corners, cause):
    marks = [*MARKS, {"name": name, "corners": corners}]
    assert cause in ask(view(dataset()), "save", format="csv", marks=marks)["error"]


def pick(viewer, **files):
    return ask(viewer, "picked", files={name: base64.b64encode(content).decode() for name, content in files.items()})


def test_a_picked_library_is_laid_on_the_cubes_bands(view, tmp_path):
    viewer = view(dataset())
    saved(viewer, "sli", tmp_path)
    envi = pick(viewer, **{file.name: file.read_bytes() for file in tmp_path.iterdir()})
    assert envi["names"] == list(NAMES)
    np.testing.assert_allclose(envi["values"], expected(), atol=2e-6)
    table = "wavelength,ramp\n" + "".join(f"{nm / 1000},{nm / 20}\n" for nm in range(350, 1001))  # um and percent
    values = np.array(pick(viewer, **{"ramp.csv": table.encode()})["values"][0], float)
    np.testing.assert_allclose(values[NM < 970], NM[NM < 970] / 2000, atol=1e-4)
    assert np.isnan(values[NM > 1020]).all()
    assert pick(viewer, **{"notes.txt": b"no spectra"})["error"].startswith("notes.txt: ")
    assert "spectra.sli" in pick(viewer, **{"spectra.sli": (tmp_path / "spectra.sli").read_bytes()})["error"]


def test_a_picked_table_reaches_no_file_that_was_not_picked(view, tmp_path):
    spectrum = ("wavelength,reflectance\n" + "".join(f"{nm},0.25\n" for nm in NM)).encode()
    (tmp_path / "own.csv").write_bytes(spectrum)
    (tmp_path / "targets.csv").write_text(f"name,file\nlawn,{tmp_path / 'own.csv'}\n")
    assert read_library(tmp_path / "targets.csv").names == ("lawn",)
    viewer, table = view(dataset()), {"targets.csv": (tmp_path / "targets.csv").read_bytes()}
    assert pick(viewer, **table) == {"error": "own.csv: a table lists this file, so pick it too"}
    assert pick(viewer, **table, **{"own.csv": spectrum})["names"] == ["lawn"]
    assert "error" in pick(viewer, **{str(tmp_path / "own.csv"): b""})


def reopened(viewer, *files):
    return ask(viewer, "training", files={file.name: base64.b64encode(file.read_bytes()).decode() for file in files})


def held(mark):
    rows, columns = np.mgrid[:LINES, :SAMPLES]
    corners = mark["corners"]
    outline = shapely.Polygon(corners, mark.get("holes")) if corners[1:] else shapely.Point(np.floor(corners[0]) + 0.5)
    return shapely.intersects_xy(outline, columns + 0.5, rows + 0.5)


@pytest.mark.parametrize("geometry", GEOMETRIES)
def test_saved_outlines_open_as_the_same_pixels(geometry, view, tmp_path):
    ring = {
        "name": "ring",
        "corners": [(20, 5), (30, 5), (30, 15), (20, 15)],
        "holes": [[(23, 8), (27, 8), (25, 12.2)]],
    }
    viewer, marks = view(image(geometry, tmp_path)), [*MARKS, ring]
    found = reopened(viewer, saved(viewer, "geojson", tmp_path, marks))
    assert (found["fields"], found["class_field"]) == (["name", "class"], "class")
    for mark, label in zip(marks, [*CLASSES, "ring"], strict=True):
        parts = [held(each) for each in found["marks"] if each["cells"] == [mark["name"], label]]
        assert np.array_equal(np.any(parts, axis=0), held(mark))


def test_points_shapefiles_and_label_rasters_open_as_marks(view, tmp_path):
    viewer = view(image("north-up", tmp_path))
    (tmp_path / "points.csv").write_text("row;column;crop\n3;4;Rice\n5;6;rice\n99;6;far\n")
    points = reopened(viewer, tmp_path / "points.csv")
    assert [(each["corners"], each["cells"][-1]) for each in points["marks"]] == [
        ([[4.5, 3.5]], "Rice"),
        ([[6.5, 5.5]], "Rice"),
    ]
    assert any("1 of its 3 shapes lie off" in warning for warning in points["warnings"])
    grid, lines = MapGrid("EPSG:32643", (5.0, 0, 300_000.0, 0, -5.0, 2_600_000.0)), tmp_path / "track.shp"
    track = shapely.to_wkb([shapely.LineString([(300_002, 2_599_997), (300_018, 2_599_997)])])
    pyogrio.raw.write(lines, track, [np.array(["road"], object)], ["kind"], geometry_type="LineString", crs=grid.crs)
    (road,) = reopened(viewer, *tmp_path.glob("track.*"))["marks"]
    assert road["cells"] == ["road"] and np.argwhere(held(road)).tolist() == [[0, 0], [0, 1], [0, 2], [0, 3]]
    labels = truth().astype(np.uint8)[None]
    for raster in (save_tiff(tmp_path / "a.tif", labels, grid=grid), save_envi(tmp_path / "b.hdr", labels, grid=grid)):
        patches = reopened(viewer, *tmp_path.glob(f"{raster.stem}.*"))["marks"]
        assert np.array_equal(sum(int(each["cells"][0]) * held(each) for each in patches), truth())
    assert "holds spectra, and no outlines" in reopened(viewer, saved(viewer, "csv", tmp_path))["error"]
    (tmp_path / "bad.geojson").write_text("{")
    assert reopened(viewer, tmp_path / "bad.geojson")["error"].startswith("bad.geojson: ")


@pytest.mark.parametrize("lone", [{"y": [7]}, {"x": [7]}])
def test_a_region_of_a_lone_row_or_column_is_saved_with_its_area(lone, view, tmp_path):
    cube = image("raw", tmp_path).isel(lone)
    corners = [(2, -1), (6, -1), (6, 2), (2, 2)] if "y" in lone else [(-1, 2), (-1, 6), (2, 6), (2, 2)]
    file = saved(view(cube), "geojson", tmp_path, [{"name": "a", "corners": corners}])
    outline = shapely.geometry.shape(json.loads(file.read_text())["features"][0]["geometry"])
    assert abs(pyproj.Geod(ellps="WGS84").geometry_area_perimeter(outline)[0]) == pytest.approx(4 * 25, rel=0.5)
    assert np.flatnonzero(shapely.contains_xy(outline, cube.longitude.values, cube.latitude.values)).tolist() == [
        2,
        3,
        4,
        5,
    ]
