"""Shapes on a small cube, and the pixels that they hold."""

import dataclasses

import numpy as np
import pyogrio.raw
import pyproj
import rasterio.features
import shapely
import xarray as xr

from avng_dask.analysis.maps import sampling
from avng_dask.analysis.maps.inputs import Input
from avng_dask.engine.runner import Runner
from avng_dask.formats.vectors.shapes import read_shapes
from avng_dask.settings import AnalysisSettings
from tests.analysis.cubes import GRID, as_array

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
    with Runner.for_settings(settings, own_scheduler=True) as runner:
        return sampling.sample_shapes(source.reading(source.cube.good), read_shapes(shapes), runner, **options)


def held(sampled, shape):
    own = sampled.shape == shape
    return list(zip(sampled.rows[own].tolist(), sampled.columns[own].tolist(), strict=True))


def by_gdal(geometry):
    return list(map(tuple, np.argwhere(rasterio.features.rasterize([geometry], (LINES, SAMPLES))).tolist()))


def save_gis(file, layer=None):
    outlines = shapely.to_wkb(on_map([shapely.MultiPolygon([HOLED]), TWO_PARTS], degrees=False))
    columns = [np.array(NAMES, object), np.array([3.0, np.nan])]
    options = {"geometry_type": "MultiPolygon", "crs": GRID.crs, "layer": layer, "encoding": "utf-8"}
    options |= {"driver": "KML"} if file.suffix == ".kml" else {}
    pyogrio.raw.write(file, outlines, columns, ["Crop", "yield"], **options)
    return file
