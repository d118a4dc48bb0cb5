"""GeoJSON, from a file or from any object that offers it. GDAL's reader would fetch a linked `crs`."""

from __future__ import annotations

import json
from collections.abc import Mapping
from typing import Any

import shapely.geometry

from avng_dask.errors import AvngError
from avng_dask.formats.vectors.features import UNSTATED, Feature, Features, known_crs
from avng_dask.storage.text import decode

_RECORD_MARK = "\x1e"  # RFC 8142


def _documents(text: str, name: str) -> list[Any]:
    """One, or one to a line."""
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
    """A mapping, an object with `__geo_interface__`, or a list of those."""
    features = [_feature(entry, f"{name}: feature {number}") for number, entry in enumerate(_entries(source), 1)]
    first = source[0] if isinstance(source, list | tuple) and source else source
    stated = first.get("crs") if isinstance(first, Mapping) else getattr(first, "crs", None)
    return Features(features, _stated_crs(stated, name))


def read_geojson(data: bytes, name: str) -> Features:
    return from_object(_documents(decode(data, name), name), name)
