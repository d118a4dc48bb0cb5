"""The placemarks of Google Earth's KML. GDAL's reader would fetch the schemas that a file links to."""

from __future__ import annotations

import re
from collections.abc import Iterator
from typing import Any
from xml.etree import ElementTree

import shapely

from avng_dask.errors import AvngError
from avng_dask.formats.vectors.features import Feature, Features
from avng_dask.raster.mapgrid import WGS84
from avng_dask.storage.text import decode

_PREFIX = re.compile(r"(</?|\s)[A-Za-z]\w*:(?=\w+(?:[\s/]*>|\s*=\s*[\"']|\s+[\w:]+=))")


def _positions(element: ElementTree.Element) -> list[tuple[float, float]]:
    text = re.sub(r"\s*,\s*", ",", element.findtext(".//{*}coordinates") or "")
    return [(float(longitude), float(latitude)) for longitude, latitude, *_ in (at.split(",") for at in text.split())]


def _geometry(mark: ElementTree.Element) -> Any:
    parts = [shapely.MultiPoint(_positions(point)) for point in mark.iterfind(".//{*}Point")]
    parts += [shapely.LineString(_positions(line)) for line in mark.iterfind(".//{*}LineString")]
    polygons = [shapely.Polygon(_positions(ring)) for ring in mark.iterfind("{*}LinearRing")]
    for polygon in mark.iterfind(".//{*}Polygon"):
        holes = [_positions(ring) for ring in polygon.iterfind("{*}innerBoundaryIs/{*}LinearRing")]
        polygons += [shapely.Polygon(_positions(ring), holes) for ring in polygon.iterfind("{*}outerBoundaryIs")]
    parts = polygons or parts  # a point beside a polygon only carries its label
    return parts[0] if len(parts) == 1 else shapely.GeometryCollection(parts)


def _properties(mark: ElementTree.Element, folder: str | None) -> dict[str, Any]:
    own = {"name": mark.findtext("{*}name"), "description": mark.findtext("{*}description"), "folder": folder}
    properties: dict[str, Any] = {title: text for title, text in own.items() if text}
    properties |= {data.get("name", ""): data.findtext("{*}value") for data in mark.iterfind(".//{*}Data")}
    return properties | {data.get("name", ""): data.text for data in mark.iterfind(".//{*}SimpleData")}


def _placemarks(element: ElementTree.Element, folder: str | None = None) -> Iterator[Feature]:
    kind = element.tag.rpartition("}")[2]
    if kind == "Placemark":
        yield Feature(_geometry(element), _properties(element, folder))
        return
    for child in element:
        yield from _placemarks(child, element.findtext("{*}name") if kind == "Folder" else folder)


def read_kml(data: bytes, name: str) -> Features:
    text = _PREFIX.sub(r"\1", decode(data, name).strip())  # ArcGIS uses prefixes that it does not declare
    if "<!ENTITY" in text:
        raise AvngError(f"{name}: defines XML entities, which KML has no use for")
    try:
        return Features(list(_placemarks(ElementTree.fromstring(text))), WGS84)
    except (ElementTree.ParseError, ValueError, RecursionError, shapely.errors.ShapelyError) as error:
        raise AvngError(f"{name}: not readable KML: {str(error)[:80]}") from None
