"""A table of points, placed by latitude and longitude, by x and y, or by row and column; or of WKT or GeoJSON."""

from __future__ import annotations

import itertools
import math
import re
from collections.abc import Callable
from typing import Any, NamedTuple

import shapely

from avng_dask.errors import AvngError
from avng_dask.formats.tables.cells import Row, number
from avng_dask.formats.tables.layout import Table, fields_of
from avng_dask.formats.tables.positions import LATITUDE, LONGITUDE, Coordinate, has_positions
from avng_dask.formats.tables.sniffer import Source
from avng_dask.formats.tables.titles import band_titles, has_titles
from avng_dask.formats.vectors.gis import MAX_DEPTH, UNSTATED, Feature, Features, from_object
from avng_dask.raster.mapgrid import WGS84
from avng_dask.storage.nesting import parse_json

_MAP_TITLES = (
    r"(utm|map|point)?(x|easting|east)(coord(inate)?|utm)?(m|metres|meters)?|utme",
    r"(utm|map|point)?(y|northing|north)(coord(inate)?|utm)?(m|metres|meters)?|utmn",
)
_PIXEL_TITLES = ((r"(pixel|image)?col(umn)?", r"(pixel|image)?row"), ("sample", "line"))
# A northing in the millions shows what the mark in an easting such as 250,022 means.
_GROUPED = re.compile(r"-?\d{1,2}(?P<mark>[,.])\d{2,3}(?P=mark)\d{3}([,.]\d+)?")
_UNIT = re.compile(r"(?!n/?an?$)\D*[a-z°]\D*", re.IGNORECASE)
_WKT_TITLE = r"wkt(geom)?|(the)?geom(etry)?"
_EARTH_ENGINE_TITLE = ".geo"
_EMPTY_GEOJSON = re.compile(r'"coordinates" *: *\[ *\]')  # what Earth Engine writes for no geometry
_PAIRS = {_MAP_TITLES: UNSTATED} | dict.fromkeys(_PIXEL_TITLES)


class _GeometryColumns(NamedTuple):
    """The columns that hold the positions, and a function from a row to its geometry."""

    read: Callable[[Row], Any]
    columns: list[int | None]
    crs: str | None


def _is_header(cells: list[str]) -> bool:
    is_note = any(re.fullmatch(r"-?[\d.]+", cell) for cell in cells[:2]) and len(cells) <= 4
    if has_positions(cells) or _EARTH_ENGINE_TITLE in map(str.lower, cells):
        return True
    return not is_note and any(has_titles(*each)(cells) for each in (*_PAIRS, [_WKT_TITLE]))


def _point(x: float, y: float, row: Row, name: str) -> Any:
    if math.isnan(x) != math.isnan(y):
        raise AvngError(f"{name}: line {row.line} has only half of a position")
    return None if math.isnan(x) else shapely.Point(x, y)


def _by_angles(table: Table, rows: list[Row], name: str) -> _GeometryColumns:
    east, north = (Coordinate(axis, table, rows, name) for axis in (LONGITUDE, LATITUDE))
    return _GeometryColumns(
        lambda row: _point(east.read(row), north.read(row), row, name), east.columns + north.columns, WGS84
    )


def _by_numbers(table: Table, rows: list[Row], name: str) -> _GeometryColumns:
    titles, crs = next(pair for pair in _PAIRS.items() if has_titles(*pair[0])(table.header.cells))
    for pattern in titles:
        if len(alike := [title for title in table.keys if re.fullmatch(pattern, title)]) > 1:
            raise AvngError(f"{name}: two columns give the same coordinate: {', '.join(alike)}; keep one")
    columns = [table.column(pattern) for pattern in titles]
    groupings = (_GROUPED.fullmatch(row.cell(column)) for row in rows for column in columns)
    mark = next((found["mark"] for found in groupings if found), "")

    def read(row: Row) -> Any:
        row = Row(row.line, [cell.replace(mark, "") for cell in row.cells])
        x, y = (number(row, column, name) for column in columns)
        return _point(x, y, row, name) if crs else _point(x // 1 + 0.5, y // 1 + 0.5, row, name)

    return _GeometryColumns(read, columns, crs)


def _nesting(wkt: str) -> int:
    return max(itertools.accumulate(1 if mark == "(" else -1 for mark in re.findall(r"[()]", wkt)), default=0)


def _by_wkt(column: int | None, name: str) -> _GeometryColumns:
    def read(row: Row) -> Any:
        if _nesting(row.cell(column)) > MAX_DEPTH:  # GEOS reads by recursion, and would crash
            raise AvngError(f"{name}: line {row.line} is nested too deeply, beyond the limit of {MAX_DEPTH} levels")
        try:
            return shapely.from_wkt(row.cell(column) or None)
        except shapely.errors.ShapelyError:
            raise AvngError(f"{name}: line {row.line}: {row.cell(column)[:40]!r} is no WKT geometry") from None

    return _GeometryColumns(read, [column], UNSTATED)


def _by_geojson(column: int | None, rows: list[Row], name: str) -> _GeometryColumns:
    """As Earth Engine exports a table. A geometry that is not in degrees has a `crs` of its own."""

    def parsed(row: Row) -> Features:
        where = f"{name}: line {row.line}"
        return from_object([parse_json(row.cell(column), where)], where)

    by_line = {row.line: parsed(row) for row in rows if _has_outline(row.cell(column))}
    geometries = {line: each.geometry for line, found in by_line.items() for each in found.features}
    systems = {found.crs for found in by_line.values()}
    if len(systems) > 1:
        raise AvngError(f"{name}: its geometries are in several coordinate systems; export them in one")
    return _GeometryColumns(lambda row: geometries.get(row.line), [column], next(iter(systems), UNSTATED))


def _has_outline(cell: str) -> bool:
    return bool(cell) and not _EMPTY_GEOJSON.search(cell)


def _geometry_columns(table: Table, rows: list[Row], name: str) -> _GeometryColumns:
    titles = [title.lower() for title in table.header.cells]
    column = titles.index(_EARTH_ENGINE_TITLE) if _EARTH_ENGINE_TITLE in titles else table.column(_WKT_TITLE)
    outlines = [row.cell(column) for row in rows if _has_outline(row.cell(column))]
    if any(cell.startswith("{") for cell in outlines):
        return _by_geojson(column, rows, name)
    if any("(" in cell for cell in outlines):
        return _by_wkt(column, name)
    if has_positions(table.header.cells):
        return _by_angles(table, rows, name)
    if any(has_titles(*pair)(titles) for pair in _PAIRS):
        return _by_numbers(table, rows, name)
    if _EARTH_ENGINE_TITLE in titles and not outlines:
        raise AvngError(f"{name}: its column .geo holds no geometry; in Earth Engine, sample with `geometries: true`")
    return _by_wkt(column, name)


def _without_units(table: Table) -> Table:
    """Drops a row of units under the titles. An angle's unit joins its title, as it may give the hemisphere."""
    titles, units = table.header.cells, table.body[0] if table.body else Row(0, [])
    angles = [at for at, title in enumerate(titles) if LATITUDE.is_title(title) or LONGITUDE.is_title(title)]
    columns = angles or [at for pair in _PAIRS for pattern in pair if (at := table.column(pattern)) is not None]
    if not columns or not all(_UNIT.fullmatch(units.cell(at)) for at in columns):
        return table
    joined = table.with_units_row(angles)
    return joined if has_positions(joined.header.cells) else table.with_units_row(())


def is_points(source: Source) -> bool:
    """Whether a table gives positions, and is not a table of spectra, which may give them too."""
    table = source.table(_is_header)
    return table is not None and not band_titles(table.header.cells) and table.column("wavelength.*") is None


def read_points(source: Source) -> Features:
    """A feature for each row, with the other columns as its properties."""
    table, name = source.table(_is_header), source.name
    if table is None:
        raise AvngError(f"{name}: has no columns titled latitude and longitude, x and y, or row and column")
    table = _without_units(table)
    rows = table.records()
    geometry = _geometry_columns(table, rows, name)
    fields = fields_of(table.header, rows, skipped={column for column in geometry.columns if column is not None})
    features = [
        Feature(geometry.read(row), {title: cells[at] for title, cells in fields.items()})
        for at, row in enumerate(rows)
    ]
    return Features(features, geometry.crs)
