"""The pixels that shapes hold."""

import numpy as np
import pytest
import shapely

from avng_dask.errors import AvngError
from tests.analysis.cubes import GRID, TURNED
from tests.analysis.shapes import HOLED, LINES, SAMPLES, TWO_PARTS, by_gdal, collection, cube, held, on_map, sample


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


def test_in_raw_geometry_a_point_lies_on_a_pixel_within_its_reach():
    near, far = (shapely.Point(SAMPLES - 0.5 + distance, 6.5) for distance in (0.88, 0.96))
    sampled = sample(cube(TURNED, raw=True), collection(on_map([near, far], TURNED)))
    assert [held(sampled, 0), held(sampled, 1)] == [[(6, SAMPLES - 1)], []]
