"""Readers of GeoJSON, KML, Shapefiles and GeoPackages, plain or zipped.

No file can lead a reader elsewhere. GDAL would fetch a GeoJSON's linked `crs` and a KML's schemas, so those two are
parsed here. For the others it sees only a private copy of files whose first bytes were checked.
"""

from __future__ import annotations

import datetime
import io
import json
import math
import re
import tempfile
import warnings
import zipfile
import zlib
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path, PurePosixPath
from typing import Any, NamedTuple
from xml.etree import ElementTree

import numpy as np
import shapely
import shapely.geometry

from avng_dask.errors import AvngError
from avng_dask.raster.mapgrid import WGS84, crs_text
from avng_dask.storage.location import Location
from avng_dask.storage.text import decode, read_limited

UNSTATED = "unstated"
"""For a `crs`: the image will tell whether these are degrees, its own map's units, or pixels."""
MAX_BYTES = 256 * 2**20
SHAPEFILE_PARTS = (".shp", ".shx", ".dbf", ".prj", ".cpg")
_SIGNATURES = {".shp": b"\0\0\x27\x0a", ".gpkg": b"SQLite format 3\0"}
_RECORD_MARK = "\x1e"  # RFC 8142
_PREFIX = re.compile(r"(</?|\s)[A-Za-z]\w*:(?=\w+(?:[\s/]*>|\s*=\s*[\"']|\s+[\w:]+=))")
Parts = Mapping[str, bytes]
"""A file and its companions, by suffix."""


class Feature(NamedTuple):
    geometry: Any
    """Shapely's, or None."""
    properties: Mapping[str, Any]


class Features(NamedTuple):
    """What each reader gives, before it is checked. `crs` is None for pixel columns and rows."""

    features: list[Feature]
    crs: str | None


def as_text(value: Any) -> str:
    """An attribute as text; empty if it has no value. 3.0 becomes "3", as a GIS makes floats of a field with gaps."""
    if isinstance(value, float | np.floating):
        return "" if not math.isfinite(value) else str(int(value)) if float(value).is_integer() else str(value)
    if isinstance(value, np.datetime64) and np.isnat(value):
        return ""
    return "" if value is None else value.isoformat() if isinstance(value, datetime.date) else str(value).strip()


def known_crs(stated: Any, name: str) -> str:
    """The text of a coordinate system as pyproj takes it, or UNSTATED. `name` is the file's, for messages."""
    import pyproj

    try:
        crs = pyproj.CRS.from_user_input(stated)
    except pyproj.exceptions.CRSError:
        raise AvngError(f"{name}: its coordinate system, {str(stated)[:60]!r}, is unknown") from None
    is_placeholder = crs.is_engineering or crs.name.lower().startswith("undefined")  # as a GeoPackage has for none
    return UNSTATED if is_placeholder else crs_text(crs.to_2d())


def _documents(text: str, name: str) -> list[Any]:
    """The JSON documents in `text`: one, or a sequence of them."""
    decoder, found, at = json.JSONDecoder(strict=False), [], 0
    text = text.replace(_RECORD_MARK, " ").rstrip()
    try:
        while at < len(text):
            while text[at].isspace():
                at += 1
            document, at = decoder.raw_decode(text, at)
            found.append(document)
    except (ValueError, RecursionError) as error:
        raise AvngError(f"{name}: not valid JSON: {error}") from None
    return found


def _stated_crs(member: Any, name: str) -> str:
    """The `crs` member of the 2008 specification, which GIS programs still write."""
    if not member:
        return UNSTATED
    if isinstance(member, Mapping):
        properties = member.get("properties")
        stated = properties.get("name") or properties.get("code") if isinstance(properties, Mapping) else None
        if not stated:
            raise AvngError(f"{name}: its 'crs' names no coordinate system; give a name such as EPSG:32643")
        return known_crs(stated, name)
    return known_crs(member, name)


def _feature(entry: Any, where: str) -> Feature:
    entry = getattr(entry, "__geo_interface__", entry)
    if not isinstance(entry, Mapping) or not entry.keys() & {"geometry", "coordinates", "geometries"}:
        raise AvngError(f"{where} is no GeoJSON feature or geometry")
    geometry, properties = entry.get("geometry", entry), entry.get("properties") or {}
    if not isinstance(properties, Mapping):
        raise AvngError(f"{where}: its 'properties' are not names with values")
    if entry.get("id") is not None and "id" not in map(str.lower, map(str, properties)):
        properties = {**properties, "id": entry["id"]}
    try:
        return Feature(shapely.geometry.shape(geometry) if geometry else None, properties)
    except (shapely.errors.ShapelyError, ValueError, TypeError, LookupError, AttributeError) as error:
        raise AvngError(f"{where}: its geometry cannot be read: {str(error)[:80]}") from None


def _entries(document: Any) -> list[Any]:
    document = getattr(document, "__geo_interface__", document)
    if isinstance(document, Mapping) and isinstance(document.get("features"), list | tuple):
        return list(document["features"])
    if isinstance(document, list | tuple):
        return [entry for each in document for entry in _entries(each)]
    return [document]


def from_object(source: Any, name: str) -> Features:
    """Reads GeoJSON from a mapping, an object with `__geo_interface__`, or a list of those."""
    features = [_feature(entry, f"{name}: feature {number}") for number, entry in enumerate(_entries(source), 1)]
    first = source[0] if isinstance(source, list | tuple) and source else source
    stated = first.get("crs") if isinstance(first, Mapping) else getattr(first, "crs", None)
    return Features(features, _stated_crs(stated, name))


def read_geojson(data: bytes, name: str) -> Features:
    return from_object(_documents(decode(data, name), name), name)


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


def suffix_of(name: str) -> str:
    return PurePosixPath(name).suffix.lower()


def chosen_layer(layers: Sequence[str], choice: str, name: str) -> str:
    """The layer that the user's `choice` names, which may be empty if there is only one."""
    if choice in layers or (len(layers) == 1 and not choice):
        return choice or layers[0]
    if not layers:
        raise AvngError(f"{name}: holds no shapes")
    cause = f"has no layer {choice[:60]!r}" if choice else "holds several layers"
    raise AvngError(f"{name}: {cause}; put #NAME after the file's name, for one of {', '.join(layers)[:200]}")


def shapefile_parts(file: Location) -> Parts:
    stem, parts = PurePosixPath(file.name).stem, {}
    for suffix in SHAPEFILE_PARTS:
        spellings = (file.parent / f"{stem}{ending}" for ending in (suffix, suffix.upper()))
        if found := next((part for part in spellings if part.visible_entry()), None):
            parts[suffix] = read_limited(found, MAX_BYTES)
    return parts


def zipped_names(archive: zipfile.ZipFile, suffixes: Sequence[str]) -> list[str]:
    """The members that have one of `suffixes`, without the resource forks that macOS adds."""
    names = (name for name in archive.namelist() if not PurePosixPath(name).name.startswith("._"))
    return [name for name in names if suffix_of(name) in suffixes]


def unzipped(data: bytes, suffixes: Sequence[str], choice: str, name: str) -> tuple[str, Parts]:
    """The suffix of the one file of shapes in a zip file, and its parts."""
    try:
        archive = zipfile.ZipFile(io.BytesIO(data))
        members = zipped_names(archive, suffixes)
        stems = [PurePosixPath(member).stem for member in members]
        layers = stems if len(set(stems)) == len(stems) else members
        main = PurePosixPath(members[layers.index(chosen_layer(layers, choice, name))])
        wanted = {str(main.with_suffix(suffix)).lower() for suffix in (main.suffix, *SHAPEFILE_PARTS)}
        parts = [member for member in archive.infolist() if member.filename.lower() in wanted]
        if sum(member.file_size for member in parts) > MAX_BYTES:
            raise AvngError(f"{name}: unpacks to more than the limit of {MAX_BYTES:,} bytes")
        return main.suffix.lower(), {suffix_of(member.filename): archive.read(member) for member in parts}
    except (zipfile.BadZipFile, zlib.error, RuntimeError, EOFError) as error:
        raise AvngError(f"{name}: not a readable zip file: {error}") from None


def _read_layer(file: Path, choice: str, name: str) -> Features:
    import pyogrio

    layers = [str(layer) for layer, kind in pyogrio.list_layers(file) if kind]
    about, _, outlines, columns = pyogrio.raw.read(file, layer=chosen_layer(layers, choice, name), force_2d=True)
    features = [
        Feature(geometry, {title: column[row] for title, column in zip(about["fields"], columns, strict=True)})
        for row, geometry in enumerate(shapely.from_wkb(outlines))
    ]
    return Features(features, known_crs(about["crs"], name) if about["crs"] else UNSTATED)


def read_gis(suffix: str, parts: Parts, choice: str, name: str) -> Features:
    """Reads the layer `choice` of a Shapefile or a GeoPackage."""
    from pyogrio.errors import DataLayerError, DataSourceError

    kind = "Shapefile" if suffix == ".shp" else "GeoPackage"
    if not parts.get(suffix, b"").startswith(_SIGNATURES[suffix]):
        raise AvngError(f"{name}: is no {kind}")
    if suffix == ".shp" and ".shx" not in parts:
        raise AvngError(f"{name}: its .shx file is missing; a Shapefile is its .shp, .shx, .dbf and .prj together")
    with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings(action="ignore"):
        for ending, data in parts.items():
            Path(folder, f"shapes{ending}").write_bytes(data)
        try:
            found = _read_layer(Path(folder, f"shapes{suffix}"), choice, name)
        except (DataSourceError, DataLayerError, shapely.errors.ShapelyError, UnicodeError) as error:
            raise AvngError(f"{name}: not a readable {kind}: {str(error).replace(folder, '')[:120]}") from None
    if suffix == ".shp" and len(parts[".shp"]) < 2 * int.from_bytes(parts[".shp"][24:28]):  # its length, in words
        raise AvngError(f"{name}: the file is cut off")
    if ".prj" in parts and parts[".prj"].strip() and found.crs == UNSTATED and b"LOCAL_CS" not in parts[".prj"]:
        raise AvngError(f"{name}: its .prj file is not a readable coordinate system")
    return found
