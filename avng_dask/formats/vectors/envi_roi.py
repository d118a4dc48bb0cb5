"""Readers of ENVI's regions of interest (ROIs): its export as text, and the XML of ENVI 5.

An ROI's name is its field `name`.
"""

from __future__ import annotations

import logging
import re
from collections.abc import Iterator
from typing import Any
from xml.etree import ElementTree

import numpy as np
import shapely

from avng_dask.errors import AvngError
from avng_dask.formats.vectors.gis import Feature, Features, known_crs, parse_xml

log = logging.getLogger(__name__)

_TEXT_MARK = re.compile(r'^[ \t"]*; *(ENVI Output of ROIs|Number of ROIs:|ROI name:)', re.IGNORECASE | re.MULTILINE)
_NOTE = re.compile(r"; *(ROI name|ROI npts|File Dimension) *:(.*)", re.IGNORECASE)
_TITLES = re.compile(r";?\s*(?P<id>ID[\s,]+)?(?P<file>File )?X[\s,]+(File )?Y\b", re.IGNORECASE)
_FROM_ZERO = "%s: its pixels are taken as column and row, counted from 0; check the result against ENVI's display"


def is_roi_text(head: str) -> bool:
    return bool(_TEXT_MARK.search(head))


def is_roi_xml(head: str) -> bool:
    return "<RegionsOfInterest" in head


def _pixel(line: str, number: int, titles: re.Match[str] | None, name: str) -> tuple[float, float]:
    """The column and row, from 0, on one line of the text."""
    if titles is None:
        raise AvngError(f"{name}: has no columns titled X and Y; export the ROIs with their pixels' locations")
    first, origin = int(bool(titles["id"])), 0 if titles["file"] else 1
    try:
        x, y = map(float, line.replace(",", " ").split(None, 3)[first : first + 2])
    except ValueError:
        raise AvngError(f"{name}: line {number} has no X and Y: {line[:40]!r}") from None
    return x - origin, y - origin


def _whole_numbers(notes: list[str], count: int, name: str) -> list[list[int]]:
    """The `count` numbers in each of `notes`."""
    found = [[int(digits) for digits in re.findall(r"\d{1,12}", note)] for note in notes]
    if any(len(numbers) != count for numbers in found):
        raise AvngError(f"{name}: an 'ROI npts' or 'File Dimension' of its header is not readable")
    return found


def read_roi_text(text: str, name: str) -> Features:
    """A feature for each ROI. The header has each one's name and size, and their pixels follow in that order."""
    notes: dict[str, list[str]] = {"roi name": [], "roi npts": [], "file dimension": []}
    titles, pixels = None, []
    for number, padded in enumerate(text.split("\n"), 1):
        line = padded.strip(' \t,"')
        if note := _NOTE.match(line):
            notes[note[1].lower()].append(note[2].strip())
        elif found := _TITLES.match(line):
            titles = found
        elif line and not line.startswith(";") and notes["roi name"]:
            pixels.append(_pixel(line, number, titles, name))
    names, sizes = notes["roi name"], [size for (size,) in _whole_numbers(notes["roi npts"], 1, name)]
    if len(names) != len(sizes) or sum(sizes) != len(pixels):
        raise AvngError(
            f"{name}: lists {len(pixels)} pixels, where its header gives {sum(sizes)} for {len(names)} ROIs; "
            "is it cut off, or edited?"
        )
    if titles and titles["file"]:
        log.warning(_FROM_ZERO, name)
    centres = np.split(np.floor(np.reshape(pixels, (-1, 2))) + 0.5, np.cumsum(sizes)[:-1])
    features = [
        Feature(shapely.multipoints(own) if len(own) else None, {"name": roi})
        for roi, own in zip(names, centres, strict=False)  # with no ROI, `split` still gives one part
    ]
    shapes = [(lines, samples) for samples, lines in _whole_numbers(notes["file dimension"], 2, name)]
    return Features(features, None, shapes[0] if shapes else None)


def _coordinates(element: ElementTree.Element) -> np.ndarray:
    numbers = element.findtext(".//{*}Coordinates", "").replace(",", " ").split()
    return np.array(numbers, float).reshape(-1, 2)


def _geometries(definition: ElementTree.Element) -> Iterator[Any]:
    """The polygons, lines and points of a GeometryDef."""
    for part in definition:
        kind = part.tag.rpartition("}")[2]
        if kind == "Polygon":
            holes = [_coordinates(ring) for ring in part.iterfind("{*}Interior/{*}LinearRing")]
            yield from (shapely.Polygon(_coordinates(ring), holes) for ring in part.iterfind("{*}Exterior"))
        elif kind in ("LineString", "Polyline"):
            yield shapely.LineString(_coordinates(part))
        elif kind in ("Point", "MultiPoint"):
            yield shapely.MultiPoint(_coordinates(part))
        elif kind != "CoordSysStr":
            raise ValueError(f"a {kind} is no known shape")


def _drawn(region: ElementTree.Element, name: str) -> Iterator[tuple[Any, str]]:
    """Each shape of a Region, with the text of its coordinate system; that is empty for pixels."""
    for definition in region:
        kind = definition.tag.rpartition("}")[2]
        if kind == "GeometryDef":
            stated = definition.findtext("{*}CoordSysStr", "").strip()
            yield from ((shape, "" if stated.lower() == "none" else stated) for shape in _geometries(definition))
        elif kind == "PixelDef":
            yield shapely.MultiPoint(np.floor(_coordinates(definition)) + 0.5), ""
        elif kind.endswith("Def"):
            raise AvngError(f"{name}: the ROI {region.get('name', '')[:60]!r} is a {kind}; convert it to pixels")


def read_roi_xml(text: str, name: str) -> Features:
    """A feature for each shape that was drawn, so that an ROI's polygons can be held out one by one."""
    root = parse_xml(text, name)
    if not root.tag.endswith("RegionsOfInterest"):
        raise AvngError(f"{name}: is no file of ENVI ROIs, which is the only .xml that holds shapes")
    features, stated = [], set()
    for region in root.iterfind("{*}Region"):
        roi = region.get("name", "")
        try:
            drawn = list(_drawn(region, name))
        except (ValueError, shapely.errors.ShapelyError) as error:
            raise AvngError(f"{name}: the ROI {roi[:60]!r} cannot be read: {str(error)[:80]}") from None
        features += [Feature(shape, {"name": roi}) for shape, _ in drawn] or [Feature(None, {"name": roi})]
        stated |= {system for _, system in drawn}
    systems = {known_crs(system, name) if system else None for system in stated}
    if len(systems) > 1:
        raise AvngError(f"{name}: its ROIs are in several coordinate systems, or some in pixels; save each kind apart")
    if root.find("{*}Region/{*}PixelDef") is not None:
        log.warning(_FROM_ZERO, name)
    return Features(features, next(iter(systems), None))
