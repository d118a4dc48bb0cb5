"""A table of points, placed by latitude and longitude, by x and y, or by row and column; or of WKT outlines."""

from __future__ import annotations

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
from avng_dask.formats.vectors.gis import UNSTATED, Feature, Features
from avng_dask.raster.mapgrid import WGS84

_MAP_TITLES = (
    r"(utm|map|point)?(x|easting|east)(coord(inate)?|utm)?(m|metres|meters)?|utme",
    r"(utm|map|point)?(y|northing|north)(coord(inate)?|utm)?(m|metres|meters)?|utmn",
)
_PIXEL_TITLES = ((r"(pixel|image)?col(umn)?", r"(pixel|image)?row"), ("sample", "line"))
# A northing in the millions shows what the mark in an easting such as 250,022 means.
_GROUPED = re.compile(r"-?\d{1,2}(?P<mark>[,.])\d{2,3}(?P=mark)\d{3}([,.]\d+)?")
_UNIT = re.compile(r"(?!n/?an?$)\D*[a-z°]\D*", re.IGNORECASE)
_WKT_TITLE = r"wkt(geom)?|(the)?geom(etry)?"
_PAIRS = {_MAP_TITLES: UNSTATED} | dict.fromkeys(_PIXEL_TITLES)


class _GeometryColumns(NamedTuple):
    """The columns that hold the positions, and a function from a row to its geometry."""

    read: Callable[[Row], Any]
    columns: list[int | None]
    crs: str | None


def _is_header(cells: list[str]) -> bool:
    is_note = any(re.fullmatch(r"-?[\d.]+", cell) for cell in cells[:2]) and len(cells) <= 4
    return has_positions(cells) or (not is_note and any(has_titles(*each)(cells) for each in (*_PAIRS, [_WKT_TITLE])))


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


def _by_outline(table: Table, name: str) -> _GeometryColumns:
    column = table.column(_WKT_TITLE)

    def read(row: Row) -> Any:
        try:
            return shapely.from_wkt(row.cell(column) or None)
        except shapely.errors.ShapelyError:
            raise AvngError(f"{name}: line {row.line}: {row.cell(column)[:40]!r} is no WKT geometry") from None

    return _GeometryColumns(read, [column], UNSTATED)


def _geometry_columns(table: Table, rows: list[Row], name: str) -> _GeometryColumns:
    if (column := table.column(_WKT_TITLE)) is not None and any("(" in row.cell(column) for row in rows):
        return _by_outline(table, name)
    if has_positions(table.header.cells):
        return _by_angles(table, rows, name)
    is_paired = any(has_titles(*titles)(table.header.cells) for titles in _PAIRS)
    return _by_numbers(table, rows, name) if is_paired else _by_outline(table, name)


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
