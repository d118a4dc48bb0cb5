"""A summary's table as CSV, as an Excel workbook, or with its zones' outlines as a GeoPackage."""

from __future__ import annotations

import io
import json
import math
import tempfile
import warnings
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from avng_dask.errors import AvngError, printable
from avng_dask.formats.tables.writing import table_bytes
from avng_dask.storage.location import Location

_WORKBOOK_LIMITS = 2**20 - 1, 2**14  # rows and columns
_GEOPACKAGE_COLUMNS = 1990  # SQLite's limit is 2000
_LONGEST_CELL = 32_767


class Outlines(NamedTuple):
    """A geometry for each row. `crs` is None for pixel columns and rows."""

    geometries: np.ndarray
    crs: str | None


class Table(NamedTuple):
    columns: Mapping[str, Sequence[Any]]
    report: dict[str, Any]
    outlines: Callable[[], Outlines | None]


def _csv(table: Table, file: Location) -> bytes:
    return table_bytes(list(table.columns), zip(*table.columns.values(), strict=True), keep_numbers=True)


def _workbook(table: Table, file: Location) -> bytes:
    """The table, and on a second sheet its warnings and provenance."""
    from openpyxl import Workbook
    from openpyxl.cell import WriteOnlyCell

    shape = len(next(iter(table.columns.values()))), len(table.columns)
    if any(size > limit for size, limit in zip(shape, _WORKBOOK_LIMITS, strict=True)):
        raise AvngError(f"{file}: {shape[0]:,} rows of {shape[1]:,} columns are too many for a workbook; write a .csv")
    book = Workbook(write_only=True)
    summary, notes = book.create_sheet("summary"), book.create_sheet("provenance")

    def cell(sheet: Any, value: Any) -> Any:
        if not isinstance(value, str):
            return float(str(value)) if math.isfinite(value) else None  # by its digits, so a float32 stays 0.3
        made = WriteOnlyCell(sheet, printable(value)[:_LONGEST_CELL])
        made.data_type = "s"  # or one that starts with = would be a formula
        return made

    provenance = table.report["provenance"]
    facts = [(name, provenance[name]) for name in ("command", "release")]
    facts += [("warning", warning) for warning in table.report["warnings"]]
    facts += [(name[:-1], json.dumps(each)) for name in ("sources", "inputs") for each in provenance[name]]
    for sheet, rows in ((summary, (list(table.columns), *zip(*table.columns.values(), strict=True))), (notes, facts)):
        for row in rows:
            sheet.append([cell(sheet, value) for value in row])
    book.save(buffer := io.BytesIO())
    return buffer.getvalue()


def _distinct_in_any_case(titles: Sequence[str]) -> list[str]:
    """As SQLite wants them, and unlike the two columns that a GeoPackage has of its own."""
    taken, found = {"fid", "geom"}, []
    for title in map(printable, titles):
        while title.lower() in taken:
            title += "_"
        taken.add(title.lower())
        found.append(title)
    return found


def _geopackage(table: Table, file: Location) -> bytes:
    import shapely
    from pyogrio.raw import write

    if len(table.columns) > _GEOPACKAGE_COLUMNS:
        raise AvngError(f"{file}: {len(table.columns):,} columns are too many for a GeoPackage; choose --variables")
    arrays = [np.asarray(cells) for cells in table.columns.values()]
    arrays = [each.astype(object) if each.dtype.kind == "U" else each for each in arrays]
    placed: dict[str, Any] = {"geometry": None}
    if outlines := table.outlines():
        placed = {"geometry": shapely.to_wkb(outlines.geometries), "geometry_type": "Unknown", "crs": outlines.crs}
    notes = {"avng_provenance": json.dumps(table.report["provenance"])}
    with tempfile.TemporaryDirectory(prefix="avng-") as folder, warnings.catch_warnings(action="ignore"):
        made, fields = Path(folder, "summary.gpkg"), _distinct_in_any_case(list(table.columns))
        write(made, field_data=arrays, fields=fields, layer="summary", driver="GPKG", dataset_metadata=notes, **placed)
        return made.read_bytes()


WRITERS = {".csv": _csv, ".xlsx": _workbook, ".gpkg": _geopackage}


def writer_for(file: Location) -> Callable[[Table, Location], bytes] | None:
    """None if the name is not that of a table."""
    return next((write for suffix, write in WRITERS.items() if file.name.lower().endswith(suffix)), None)
