"""The user's polygons, lines and points with their attributes, from any file or object that holds them."""

from __future__ import annotations

import logging
import math
import os
import re
import unicodedata
import zipfile
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import shapely

from avng_dask.errors import AvngError
from avng_dask.formats.tables.cells import as_number
from avng_dask.formats.tables.sniffer import Source, split_choice
from avng_dask.formats.vectors.envi_roi import is_roi_text, is_roi_xml, read_roi_text, read_roi_xml
from avng_dask.formats.vectors.gis import (
    MAX_BYTES,
    Features,
    Parts,
    as_text,
    crs_member,
    from_object,
    geopackage_parts,
    read_geojson,
    read_gis,
    shapefile_parts,
    suffix_of,
    unzipped,
    zipped_names,
)
from avng_dask.formats.vectors.kml import read_kml, read_kmz
from avng_dask.formats.vectors.points import is_points, read_points
from avng_dask.names import folded, spelt_as_first
from avng_dask.storage.location import Location
from avng_dask.storage.text import FIELD_FILE_BYTES, decode, read_limited

log = logging.getLogger(__name__)

_JSON = (".geojson", ".json", ".geojsonl", ".geojsons")
_FORMATS = (".shp", ".gpkg", ".kml", *_JSON)
_ZIPPED = (".zip", ".kmz")
_TABLES = (".csv", ".tsv", ".txt", ".xlsx")
_CLASS_FIELDS = (
    *("class", "classname", "label", "crop", "croptype", "species", "landcover", "landuse", "lulc", "cover"),
    *("category", "mineral", "type", "classid", "classcode", "classvalue", "name"),
)
_ROI_XML = ".xml"
_ROW_NUMBER = "system:index"  # Earth Engine's
MAX_CROSSINGS = 1000
"""Of a polygon with itself. The time to mend one grows with their square."""
_EDGES_AT_ONCE = 16
_SNIFFED_BYTES = 65_536
_WHOLE = re.compile(r"(-?\d+)\.0+")


def _key(title: str) -> str:
    return re.sub(r"[\W_]", "", folded(title))


def find_field(fields: Collection[str], wanted: str) -> str | None:
    """The field's own spelling, whatever the case and punctuation of `wanted`; None if there is none."""
    return wanted if wanted in fields else next((own for own in fields if _key(own) == _key(wanted)), None)


@dataclass(frozen=True, eq=False)
class Shapes:
    """Geometries, with each one's attributes as text in `fields`."""

    source: str
    """For messages."""
    geometries: np.ndarray
    """Shapely's, (shape,): valid, with x or longitude first. A record without one has an empty one."""
    crs: str | None
    """None for pixel columns and rows, from the image's corner; `UNSTATED` if the file does not say."""
    fields: dict[str, tuple[str, ...]]
    image_shape: tuple[int, int] | None = None
    """The lines and samples of the image whose pixels they count, if the file says."""

    def __len__(self) -> int:
        return len(self.geometries)

    def find_field(self, field: str) -> str | None:
        return find_field(self.fields, field)

    def _cells(self, field: str) -> tuple[str, ...]:
        if (found := self.find_field(field)) is None:
            raise AvngError(f"{self.source}: has no field {field[:60]!r}; it has {self._listed}")
        return self.fields[found]

    @property
    def _listed(self) -> str:
        return ", ".join(self.fields)[:200] or "none"

    def class_field(self) -> str:
        """The field that most likely holds the classes. It raises where that is in doubt."""
        likely = [found for title in _CLASS_FIELDS if (found := self.find_field(title)) and any(self.fields[found])]
        fields = {title: cells for title, cells in self.fields.items() if title != _ROW_NUMBER}
        texts = [title for title, cells in fields.items() if any(as_number(cell) is None for cell in cells)]
        codes = [title for title, cells in fields.items() if len(set(cells)) < len(cells) or _key(title) != "id"]
        if not likely and len(texts) != 1 and not len(fields) == len(codes) == 1:
            raise AvngError(f"{self.source}: has no field 'class'; say which to use, of its fields: {self._listed}")
        return (likely or texts or codes)[0]

    def labels(self, field: str | None = None) -> list[str]:
        """Each shape's value of `field`, by default its class; empty where it has none."""
        cells = self._cells(field or self.class_field())
        return one_spelling([whole[1] if (whole := _WHOLE.fullmatch(cell)) else cell for cell in cells], self.source)

    def numbers(self, field: str) -> np.ndarray:
        """Each shape's value of `field` as a number; NaN where it has none."""
        cells = self._cells(field)
        values = [as_number(cell) for cell in cells]
        if None in values:
            at = values.index(None)
            raise AvngError(f"{self.source}: the {field!r} of shape {at + 1}, {cells[at][:40]!r}, is not a number")
        return np.array([math.nan if value is None else value for value in values])


def joined_fields(sources: Sequence[Shapes]) -> dict[str, tuple[str, ...]]:
    """The fields of the sources' shapes in turn, empty where a source lacks one."""
    fields: dict[str, tuple[str, ...]] = {}
    before = 0
    for shapes in sources:
        spellings = {_key(title): title for title in fields if title not in shapes.fields}
        renamed = {title if title in fields else spellings.pop(_key(title), title): title for title in shapes.fields}
        for title in dict.fromkeys([*fields, *renamed]):
            cells = shapes.fields[renamed[title]] if title in renamed else ("",) * len(shapes)
            fields[title] = fields.get(title, ("",) * before) + cells
        before += len(shapes)
    return fields


def one_spelling(labels: list[str], source: str) -> list[str]:
    """Labels that differ only by case or accent encoding, spelt as the first of them is.

    Case can matter, as in the symbols of a geological map, so that gets a warning. `source` is for messages.
    """
    respelt = spelt_as_first(labels)
    for label, first in dict(zip(labels, respelt, strict=True)).items():
        if unicodedata.normalize("NFC", label) != unicodedata.normalize("NFC", first):
            log.warning("%s: %r is taken for %r; rename one if they differ", source, label[:60], first[:60])
    without_stop: dict[str, str] = {}
    for label in dict.fromkeys(respelt):
        if (other := without_stop.setdefault(folded(label).rstrip("."), label)) != label:
            log.warning("%s: %r and %r are kept apart; respell one if they are alike", source, other, label)
    return respelt


def _is_tangled(geometry: Any) -> bool:
    """Whether a polygon in it crosses itself more than MAX_CROSSINGS times. Counting stops there."""
    if shapely.get_type_id(geometry) >= shapely.GeometryType.MULTIPOINT:
        return any(map(_is_tangled, shapely.get_parts(geometry)))
    corners, ring = shapely.get_coordinates(shapely.get_rings(geometry), return_index=True)
    edges = shapely.linestrings(np.stack([corners[:-1], corners[1:]], axis=1)[ring[:-1] == ring[1:]])
    tree, pairs = shapely.STRtree(edges), 0
    for first in range(0, len(edges), _EDGES_AT_ONCE):
        pairs += tree.query(edges[first : first + _EDGES_AT_ONCE], predicate="crosses").shape[1]
        if pairs > 2 * MAX_CROSSINGS:  # each is found from both of its edges
            return True
    return False


def _made_valid(geometry: Any) -> Any:
    """Repairs a geometry. Parts that overlap are joined, where `make_valid` alone would cut the overlap out."""
    parts = shapely.make_valid(shapely.get_parts(geometry))
    whole = shapely.union_all(parts)
    areas = [part for part in shapely.get_parts(whole) if part.area > 0]  # without the spikes of a slipped click
    return shapely.union_all(areas) if areas else whole


def _checked(found: Features, name: str) -> Shapes:
    geometries = np.empty(len(found.features), object)
    geometries[:] = [shapely.Point() if each.geometry is None else each.geometry for each in found.features]
    geometries = shapely.force_2d(geometries)
    is_empty = shapely.is_empty(geometries)
    if is_empty.all():
        raise AvngError(f"{name}: holds no polygons, lines or points")
    if is_empty.any():
        log.warning("%s: %d of %d records have no position", name, is_empty.sum(), len(is_empty))
    corners, owner = shapely.get_coordinates(geometries, return_index=True)
    if len(broken := owner[~np.isfinite(corners).all(axis=1)]):
        raise AvngError(f"{name}: shape {broken[0] + 1} has a coordinate that is not a number")
    for at in np.flatnonzero(~shapely.is_valid(geometries)):
        if _is_tangled(geometries[at]):
            raise AvngError(
                f"{name}: shape {at + 1} crosses itself more often than the limit of {MAX_CROSSINGS:,}; "
                "are its corners out of order?"
            )
        geometries[at] = _made_valid(geometries[at])
    titles = dict.fromkeys(title for each in found.features for title in each.properties)
    fields = {str(title): tuple(as_text(each.properties.get(title)) for each in found.features) for title in titles}
    return Shapes(name, geometries, found.crs, fields, found.image_shape)


def _read_file(where: Location) -> Features:
    (file, choice), name = split_choice(where), str(where)
    suffix = suffix_of(file.name)
    if suffix not in (*_FORMATS, *_ZIPPED, *_TABLES, _ROI_XML):
        cause = "is no GeoJSON, Shapefile (.shp or .zip), GeoPackage, KML, ENVI ROI (.xml or .txt), CSV or .xlsx file"
        cause += ", by its suffix"
        raise AvngError(f"{file}: {cause if file.visible_entry() or file.is_folder() else 'no such file'}")
    if suffix in _TABLES:
        table = Source(file)
        return read_roi_text(table.text, name) if is_roi_text(table.text[:_SNIFFED_BYTES]) else read_points(table)
    parts: Parts = geopackage_parts(file) if suffix == ".gpkg" else {suffix: read_limited(file, MAX_BYTES)}
    if suffix == _ROI_XML:
        return read_roi_xml(decode(parts[suffix], name), name)
    if suffix == ".kmz" and not choice:
        return read_kmz(parts[suffix], name)
    if suffix in _ZIPPED:
        (suffix, parts), choice = unzipped(parts[suffix], _FORMATS, choice, name), ""
    elif suffix == ".shp":
        parts = shapefile_parts(file)
    if suffix in _JSON:
        return read_geojson(parts[suffix], name)
    return read_kml(parts[suffix], name) if suffix == ".kml" else read_gis(suffix, parts, choice, name)


def read_shapes(source: Any) -> Shapes:
    """A file, which may end in #LAYER; or GeoJSON as a mapping, or from an object such as a GeoDataFrame."""
    if isinstance(source, Shapes):
        return source
    where = Location.of(source) if isinstance(source, str | os.PathLike | Location) else None
    name = str(where or "the given shapes")
    try:
        return _checked(_read_file(where) if where else from_object(source, name), name)
    except RecursionError:  # from Python objects; a file's depth is checked as it is parsed
        raise AvngError(f"{name}: is nested too deeply to be read") from None


def separate_sources(given: Any) -> list[Any]:
    """The sources in an argument that may list several. A list of plain GeoJSON features or geometries is one."""

    def is_plain_geojson(each: Any) -> bool:
        return (isinstance(each, dict | list | tuple) or hasattr(each, "__geo_interface__")) and not crs_member(each)

    return list(given) if isinstance(given, list | tuple) and not all(map(is_plain_geojson, given)) else [given]


def _head(file: Location) -> str:
    with file.open() as stream:
        return decode(stream.read(_SNIFFED_BYTES))


def is_rois(file: Location) -> bool:
    """Whether a file holds ENVI's ROIs. Their text can hold spectra too, and so pass for a library."""
    suffix = suffix_of(file.name)
    if suffix not in (_ROI_XML, *_TABLES) or not file.visible_entry():
        return False
    return is_roi_xml(_head(file)) if suffix == _ROI_XML else is_roi_text(_head(file))


def _holds_geojson(file: Location) -> bool:
    head = _head(file)
    return '"coordinates"' in head and '"stac_version"' not in head and file.name != "item.json"


def _zips_shapes(file: Location) -> bool:
    with file.open() as stream:
        try:
            return bool(zipped_names(zipfile.ZipFile(stream), [each for each in _FORMATS if each != ".json"]))
        except zipfile.BadZipFile:
            return False


def is_shapes(where: Location) -> bool:
    """Whether a file is for `read_shapes`, and is no library, raster or model."""
    file, _ = split_choice(where)
    suffix = suffix_of(file.name)
    if is_rois(file):
        return True
    if suffix not in (".json", ".zip", *_TABLES):
        return suffix in (*_FORMATS, *_ZIPPED)
    if (entry := file.visible_entry()) is None:
        return False
    if suffix in _TABLES:
        return entry.size <= FIELD_FILE_BYTES and is_points(Source(file))
    return _holds_geojson(file) if suffix == ".json" else _zips_shapes(file)
