"""The reader of KML and KMZ. GDAL would fetch a file's schemas and links, so it is parsed here."""

from __future__ import annotations

import logging
import posixpath
import re
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple
from urllib.parse import unquote
from xml.etree import ElementTree

import shapely

from avng_dask.errors import AvngError
from avng_dask.formats.vectors.gis import MAX_BYTES, Feature, Features, parse_xml, zipped_names
from avng_dask.raster.mapgrid import WGS84
from avng_dask.storage.text import decode
from avng_dask.storage.zips import opened_zip, read_members

log = logging.getLogger(__name__)

_PREFIX = re.compile(r"(</?|\s)[A-Za-z]\w*:(?=\w+(?:[\s/]*>|\s*=\s*[\"']|\s+[\w:]+=))")
_MAIN = "doc.kml"


class _Link(NamedTuple):
    """A NetworkLink, which stands for a folder that holds another file's placemarks."""

    target: str
    folder: str | None


def _positions(element: ElementTree.Element) -> list[tuple[float, float]]:
    text = re.sub(r"\s*,\s*", ",", element.findtext(".//{*}coordinates") or "")
    return [(float(longitude), float(latitude)) for longitude, latitude, *_ in (at.split(",") for at in text.split())]


def _geometry(mark: ElementTree.Element) -> Any:
    """The geometry of a KML placemark."""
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


def _contents(element: ElementTree.Element, folder: str | None) -> Iterator[Feature | _Link]:
    kind = element.tag.rpartition("}")[2]
    if kind == "Placemark":
        yield Feature(_geometry(element), _properties(element, folder))
    elif kind == "NetworkLink":
        yield _Link(element.findtext(".//{*}href", "").strip(), element.findtext("{*}name") or folder)
    else:
        folder = element.findtext("{*}name") if kind == "Folder" else folder
        for child in element:
            yield from _contents(child, folder)


def _parsed(data: bytes, folder: str | None, name: str) -> list[Feature | _Link]:
    text = _PREFIX.sub(r"\1", decode(data, name))  # ArcGIS uses prefixes that it does not declare
    try:
        return list(_contents(parse_xml(text, name), folder))
    except (ValueError, shapely.errors.ShapelyError) as error:
        raise AvngError(f"{name}: not readable KML: {str(error)[:80]}") from None


def _placemarks(documents: Mapping[str, bytes], first: str, seen: set[str], name: str) -> list[Feature]:
    """Those of the document `first`, and of the `documents` that it links to. Each is read once, and joins `seen`."""
    features, queue = [], [_Link(first, None)]
    seen.add(first)
    for member, folder in queue:
        for found in _parsed(documents[member], folder, name):
            if isinstance(found, Feature):
                features.append(found)
                continue
            target = posixpath.normpath(posixpath.join(posixpath.dirname(member), found.target.replace("\\", "/")))
            target = target if target in documents else unquote(target)
            if target not in documents:  # its address is not logged, as it may hold a key
                log.warning("%s: its link %r leads to another file, which is not read", name, (found.folder or "")[:60])
            elif target not in seen:
                seen.add(target)
                queue.append(_Link(target, found.folder))
    return features


def read_kml(data: bytes, name: str) -> Features:
    return Features(_placemarks({_MAIN: data}, _MAIN, set(), name), WGS84)


def read_kmz(data: bytes, name: str) -> Features:
    """Reads doc.kml and the files that it links to, as Google Earth does; or every KML file, if those hold nothing."""
    with opened_zip(data, name) as archive:
        documents = read_members(archive, zipped_names(archive, [".kml"]), MAX_BYTES, name)
    seen = set[str]()
    features = _placemarks(documents, _MAIN, seen, name) if _MAIN in documents else []
    if not features:
        for member in documents:
            features += [] if member in seen else _placemarks(documents, member, seen, name)
    elif unlinked := [member for member in documents if member not in seen]:
        message = "%s: %s does not link to %s, which is left out; to read such a file, put #NAME after the KMZ's name"
        log.warning(message, name, _MAIN, ", ".join(unlinked)[:200])
    return Features(features, WGS84)
