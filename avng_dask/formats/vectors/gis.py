"""Readers of GeoJSON, Shapefiles and GeoPackages, plain or zipped; and what the readers of shapes share.

No file can lead a reader elsewhere. GDAL would fetch a GeoJSON's linked `crs`, so that is parsed here. For the others
it sees only a private copy of files whose first bytes were checked.
"""

from __future__ import annotations

import contextlib
import datetime
import json
import math
import sqlite3
import tempfile
import warnings
import zipfile
from collections.abc import Mapping, Sequence
from pathlib import Path, PurePosixPath
from typing import Any, NamedTuple
from xml.etree import ElementTree

import numpy as np
import shapely
import shapely.geometry

from avng_dask.errors import AvngError
from avng_dask.raster.mapgrid import crs_text
from avng_dask.storage.location import Location
from avng_dask.storage.nesting import check_depth, too_deep
from avng_dask.storage.text import decode, read_limited
from avng_dask.storage.zips import opened_zip, read_members

UNSTATED = "unstated"
"""For a `crs`: the image will tell whether these are degrees, its own map's units, or pixels."""
MAX_BYTES = 256 * 2**20
MAX_DEPTH = 200
"""Of nested XML elements or WKT brackets."""
SHAPEFILE_PARTS = (".shp", ".shx", ".dbf", ".prj", ".cpg")
_SIGNATURES = {".shp": b"\0\0\x27\x0a", ".gpkg": b"SQLite format 3\0"}
_RECORD_MARK = "\x1e"  # RFC 8142
_JOURNALS = (".gpkg-wal", ".gpkg-journal")
"""While a GIS has the file open, SQLite keeps saved edits in the first, or what undoes unsaved ones in the second."""
_SNAPSHOT_TRIES = 3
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
    image_shape: tuple[int, int] | None = None
    """The lines and samples of the image whose pixels they count, if the file says."""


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
    except RecursionError:
        raise too_deep(name) from None
    except ValueError as error:
        raise AvngError(f"{name}: not valid JSON: {error}") from None
    check_depth(found, name)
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


def crs_member(source: Any) -> Any:
    """The coordinate system as a GeoJSON mapping or an object such as a GeoDataFrame states it, or None."""
    return source.get("crs") if isinstance(source, Mapping) else getattr(source, "crs", None)


def from_object(source: Any, name: str) -> Features:
    """Reads GeoJSON from a mapping, an object with `__geo_interface__`, or a list of those."""
    features = [_feature(entry, f"{name}: feature {number}") for number, entry in enumerate(_entries(source), 1)]
    first = source[0] if isinstance(source, list | tuple) and source else source
    return Features(features, _stated_crs(crs_member(first), name))


def read_geojson(data: bytes, name: str) -> Features:
    return from_object(_documents(decode(data, name), name), name)


def parse_xml(text: str, name: str) -> ElementTree.Element:
    """The root element. Entities and deep nesting are refused, since either lets a small file cost much."""
    if "<!ENTITY" in text:
        raise AvngError(f"{name}: defines XML entities, which shapes have no use for")
    try:
        root = ElementTree.fromstring(text.strip())
    except ElementTree.ParseError as error:
        raise AvngError(f"{name}: not readable XML: {str(error)[:80]}") from None
    level = [root]
    for _ in range(MAX_DEPTH):
        level = [child for element in level for child in element]
    if level:
        raise AvngError(f"{name}: is nested too deeply, beyond the limit of {MAX_DEPTH} levels")
    return root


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


def geopackage_parts(file: Location) -> Parts:
    """A GeoPackage with its journals, as they were at one moment."""
    real = Location.of(Path(file.url).resolve()) if file.is_local else file  # SQLite follows links before it names them
    for _ in range(_SNAPSHOT_TRIES):
        before, parts = file.entry(), {".gpkg": read_limited(file, MAX_BYTES)}
        for suffix in _JOURNALS:
            journal = real.parent / f"{real.name}{suffix.removeprefix('.gpkg')}"
            if journal.visible_entry():
                with contextlib.suppress(FileNotFoundError):  # merged into the file just now, which the check sees
                    parts[suffix] = read_limited(journal, MAX_BYTES)
        if file.entry() == before:
            return parts
    raise AvngError(f"{file}: keeps changing while it is read; try again when it has been saved")


def zipped_names(archive: zipfile.ZipFile, suffixes: Sequence[str]) -> list[str]:
    """The members that have one of `suffixes`, without the resource forks that macOS adds."""
    names = (name for name in archive.namelist() if not PurePosixPath(name).name.startswith("._"))
    return [name for name in names if suffix_of(name) in suffixes]


def unzipped(data: bytes, suffixes: Sequence[str], choice: str, name: str) -> tuple[str, Parts]:
    """The suffix of the one file of shapes in a zip file, and its parts."""
    with opened_zip(data, name) as archive:
        members = zipped_names(archive, suffixes)
        stems = [PurePosixPath(member).stem for member in members]
        layers = stems if len(set(stems)) == len(stems) else members
        main = PurePosixPath(members[layers.index(chosen_layer(layers, choice, name))])
        wanted = {str(main.with_suffix(suffix)).lower() for suffix in (main.suffix, *SHAPEFILE_PARTS, *_JOURNALS)}
        own = [member for member in archive.namelist() if member.lower() in wanted]
        parts = read_members(archive, own, MAX_BYTES, name)
    return main.suffix.lower(), {suffix_of(member): content for member, content in parts.items()}


def _apply_journals(copy: Path) -> None:
    """Has SQLite bring our copy of a GeoPackage to its last saved state, which GDAL, only reading, may not."""
    with contextlib.closing(sqlite3.connect(copy)) as database:
        database.execute("PRAGMA journal_mode = DELETE")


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
            if suffix == ".gpkg" and parts.keys() & _JOURNALS:
                _apply_journals(Path(folder, "shapes.gpkg"))
            found = _read_layer(Path(folder, f"shapes{suffix}"), choice, name)
        except (DataSourceError, DataLayerError, sqlite3.Error, shapely.errors.ShapelyError, UnicodeError) as error:
            raise AvngError(f"{name}: not a readable {kind}: {str(error).replace(folder, '')[:120]}") from None
    if suffix == ".shp" and len(parts[".shp"]) < 2 * int.from_bytes(parts[".shp"][24:28]):  # its length, in words
        raise AvngError(f"{name}: the file is cut off")
    if ".prj" in parts and parts[".prj"].strip() and found.crs == UNSTATED and b"LOCAL_CS" not in parts[".prj"]:
        raise AvngError(f"{name}: its .prj file is not a readable coordinate system")
    return found
