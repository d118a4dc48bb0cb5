"""Side files that let GDAL place a Zarr array whose coordinates cannot state its grid.

GDAL 3.12 takes a Zarr array's transform from `x` and `y` alone, which a rotated grid lacks. It does read ground control
points from an .aux.xml, and four corners fix an affine transform exactly.
"""

from __future__ import annotations

import itertools
from collections.abc import Mapping
from typing import Any
from xml.etree.ElementTree import Element, SubElement, tostring


def control_points(name: str, shape: tuple[int, ...], mapping: Mapping[str, Any]) -> dict[str, bytes]:
    """The side file, by its key, of the array `name` whose grid `mapping` has these attributes; none if needless.

    The last two axes of `shape` are rows and columns.
    """
    c, a, b, f, d, e = map(float, mapping["GeoTransform"].split())
    lines, samples = shape[-2:]
    if b == d == 0 and min(lines, samples) > 1:  # GDAL needs two coordinates for a pixel's size
        return {}
    root = Element("PAMDataset")
    view = f"AsClassicDataset({len(shape) - 1},{len(shape) - 2}) view of /{name}"  # GDAL's name for it as a raster
    raster = SubElement(SubElement(root, "DerivedDataset", name=view), "PAMDataset")
    points = SubElement(raster, "GCPList", Projection=mapping["spatial_ref"])
    for number, (row, column) in enumerate(itertools.product((0, lines), (0, samples)), 1):
        x, y = a * column + b * row + c, d * column + e * row + f
        SubElement(points, "GCP", Id=str(number), Pixel=str(column), Line=str(row), X=repr(x), Y=repr(y))
    return {f"{name}/zarr.json.aux.xml": tostring(root, "utf-8")}
