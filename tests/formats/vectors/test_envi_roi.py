"""ENVI's regions of interest, as text and as XML."""

import numpy as np
import pyproj
import pytest
import shapely

from avng_dask.analysis.maps.sampling import open_labelled
from avng_dask.formats.vectors.shapes import read_shapes
from tests.analysis.cubes import GRID
from tests.analysis.shapes import HOLED, by_gdal, cube, held, on_map, sample
from tests.support import refused

TEXT = """; ENVI Output of ROIs (4.8) [Mon Jan 01 00:00:00 2024]
; Number of ROIs: 3
; File Dimension: 30 x 40
;
; ROI name: soil: dry, bare
; ROI rgb value: {255, 0, 0}
; ROI npts: 2
;
; ROI name: not drawn
; ROI rgb value: {0, 0, 255}
; ROI npts: 0
;
; ROI name: leaf
; ROI rgb value: {0, 255, 0}
; ROI npts: 1
;   ID    X    Y      Map X      Map Y     B1     B2
     1    1    1  250000.00 2550000.00  0.100  0.200
     2    5    8  250020.00 2549965.00  0.100  0.200

     1   30   40  250145.00 2549805.00  0.100  0.500
"""


def test_text_counts_from_one(tmp_path):
    (file := tmp_path / "rois.txt").write_text(TEXT, newline="\r\n")
    assert open_labelled(file)[0].labels() == ["soil: dry, bare", "not drawn", "leaf"]
    assert [held(sample(cube(), file), at) for at in range(3)] == [[(0, 0), (7, 4)], [], [(39, 29)]]


@pytest.mark.parametrize(
    ("right", "wrong", "cause"),
    [
        ("30 x 40", "40 x 30", "an image of 30 lines and 40 samples"),
        ("npts: 1", "npts: 2", "lists 3 pixels, where its header gives 4"),
        ("ID    X    Y", "ID", "no columns titled X and Y"),
        ("2    5    8", "2    ?    8", "line 18"),
    ],
)
def test_text_that_does_not_add_up_is_refused(tmp_path, right, wrong, cause):
    (file := tmp_path / "rois.txt").write_text(TEXT.replace(right, wrong))
    with refused("rois.txt", cause):
        sample(cube(), file)


def save_xml(file, **regions):
    listed = "".join(f'<Region name="{name}" color="1,2,3">{content}</Region>' for name, content in regions.items())
    file.write_text(f'<?xml version="1.0"?>\n<RegionsOfInterest version="1.1">{listed}</RegionsOfInterest>')
    return file


def coordinates(geometry):
    return f"<Coordinates>\n{' '.join(map(str, np.ravel(geometry.coords)))}\n</Coordinates>"


def drawn(polygon, point, system):
    rings = {"Exterior": polygon.exterior, "Interior": polygon.interiors[0]}
    outline = "".join(f"<{side}><LinearRing>{coordinates(ring)}</LinearRing></{side}>" for side, ring in rings.items())
    shapes = f"<Polygon>{outline}</Polygon><Point>{coordinates(point)}</Point>"
    return f"<GeometryDef><CoordSysStr>{system}</CoordSysStr>{shapes}</GeometryDef>"


IN_PIXELS = drawn(HOLED, shapely.Point(4.5, 7.5), "none")
ON_MAP = drawn(*on_map([HOLED, shapely.Point(4.5, 7.5)], degrees=False), pyproj.CRS(GRID.crs).to_wkt("WKT1_ESRI"))
PIXELS = "<PixelDef><SpatialRef>none</SpatialRef><Coordinates>0 0 4 7</Coordinates></PixelDef>"


@pytest.mark.parametrize("region", [IN_PIXELS, ON_MAP], ids=["pixels", "map"])
def test_xml_gives_each_shape_drawn(tmp_path, region):
    file = save_xml(tmp_path / "rois.xml", rice=region)
    assert open_labelled(file)[0].labels() == ["rice", "rice"]
    assert [held(sample(cube(), file), at) for at in (0, 1)] == [by_gdal(HOLED), [(7, 4)]]


def test_xml_of_pixels_says_how_they_are_counted(tmp_path, caplog):
    assert held(sample(cube(), save_xml(tmp_path / "rois.xml", rice=PIXELS)), 0) == [(0, 0), (7, 4)]
    assert "column and row, counted from 0" in caplog.text


def test_xml_that_cannot_be_placed_is_refused(tmp_path):
    cases = {"several coordinate systems": PIXELS, "'odd' is a ThresholdDef": "<ThresholdDef/>"}
    for cause, region in (cases | {"'odd' cannot be read": PIXELS.replace("4 7", "4")}).items():
        with refused("rois.xml", cause):
            read_shapes(save_xml(tmp_path / "rois.xml", rice=ON_MAP, odd=region))
