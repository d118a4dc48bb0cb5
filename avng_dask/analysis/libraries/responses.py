"""A sensor's bands, as a user gives them."""

from __future__ import annotations

import dataclasses
import re
from typing import NamedTuple

import numpy as np

from avng_dask.analysis.libraries.library import Library
from avng_dask.analysis.libraries.reading import read_library
from avng_dask.analysis.libraries.resampling import Curve, Grid
from avng_dask.bands import Bands
from avng_dask.errors import AvngError
from avng_dask.formats.deliveries.spectral import band_centres
from avng_dask.formats.field import sli
from avng_dask.formats.field.source import Source, Table
from avng_dask.formats.field.stations import is_record
from avng_dask.formats.libraries.library_cells import is_width, widths_in_nanometres
from avng_dask.formats.tables import titles
from avng_dask.formats.tables.cells import as_number, number
from avng_dask.formats.tables.spectra import in_nanometres
from avng_dask.raster.formats.envi_header import Header
from avng_dask.storage import limits, naming
from avng_dask.storage.location import Location
from avng_dask.storage.text import read_limited

_FAINT = 0.02
_EDGE_SHARE = 0.5
"""A response falls to nothing at its ends. A column that stays above this share of its peak is something else."""


class Response(NamedTuple):
    names: tuple[str, ...]
    bands: Bands | tuple[Curve, ...]


def _numbered(count: int) -> tuple[str, ...]:
    return tuple(f"B{band}" for band in range(1, count + 1))


def _gaussian(centres: np.ndarray, widths: np.ndarray | None, names: tuple[str, ...], name: str) -> Response:
    if not np.isfinite(centres).all() or (widths is not None and not (widths > 0).all()):
        raise AvngError(f"{name}: each band needs a centre, and a width above zero")
    wavelength = in_nanometres(centres, name)
    if widths is None:
        ascending, place = np.unique(wavelength, return_inverse=True)
        grid = Grid.of(ascending)
        fwhm = (grid.high - grid.low)[place]
    else:
        fwhm = widths_in_nanometres(widths, wavelength)
    is_named = len(names) == len(centres) and all(names)
    return Response(names if is_named else _numbered(len(centres)), Bands.of(wavelength, fwhm))


def _of_header(file: Location) -> Response:
    header = Header.parse(read_limited(file, limits.HEADER_BYTES), str(file))
    centres = band_centres(header)
    if centres is None:
        raise header.error("'wavelength' is missing")
    return _gaussian(centres, header.per_band("fwhm"), tuple(header.items("band names")), header.name)


def _is_centre(title: str) -> bool:
    return titles.is_wavelength(title) or bool(re.fullmatch(r"(?i)(cwl|cent(er|re|ral)).*", title))


def _is_any_width(title: str) -> bool:
    return is_width(title) or bool(re.fullmatch(r"(?i)(band.?)?widths?([\W_].*)?", title))


def _column(table: Table, at: int, name: str) -> np.ndarray:
    return np.array([number(row, at, name) for row in table.body])


def _band_names(table: Table) -> tuple[str, ...]:
    at = table.column(r"(band|channel)(name|id|number|no)?|name|id")
    cells = (row.cell(at) for row in table.body)
    return tuple(f"B{cell}" if cell.isdecimal() else cell for cell in cells)


def _listed(source: Source) -> Response | None:
    """A band to a row: its centre and its width."""
    table = source.table(lambda cells: any(map(_is_centre, cells)) and any(map(_is_any_width, cells)))
    rows = [row for row in table.body if is_record(row) and re.search(r"\d", "".join(row.cells))] if table else []
    if table and rows:
        table = dataclasses.replace(table, body=rows)
        centre = next(at for at, title in enumerate(table.header.cells) if _is_centre(title))
        width = next(at for at, title in enumerate(table.header.cells) if _is_any_width(title))
        centres, widths = (_column(table, at, source.name) for at in (centre, width))
        return _gaussian(centres, widths, _band_names(table), source.name)
    return None


def _untitled(source: Source) -> Response | None:
    """JPL's wavelength files: a centre and a width to a line, perhaps after the band's number."""
    rows = [[as_number(cell) for cell in row.cells] for row in source.sheets()[0].rows]
    if not rows or {len(row) for row in rows} not in ({1}, {2}, {3}) or any(None in row for row in rows):
        return None
    columns = np.array(rows, float).T
    if len(columns) == 1:
        return _gaussian(columns[0], None, (), source.name)
    if len(columns) == 3 and not (np.diff(columns[0]) == 1).all():
        return None
    centres, widths = columns[-2:]
    is_curve = widths.min() < _EDGE_SHARE * widths.max() and widths.max() <= 1 < centres.min() / 100
    return None if is_curve or widths.min() <= 0 else _gaussian(centres, widths, (), source.name)


def _are_curves(table: Library) -> bool:
    """Responses fall to nothing at most of their ends, and spectra do not."""
    values = np.nan_to_num(table.values)
    return len(values) == 1 or bool((values[:, [0, -1]] <= _FAINT * values.max(axis=1, keepdims=True)).mean() >= 0.5)


def _of_library(file: Location) -> Response:
    table = read_library(file)
    if not _are_curves(table):
        if sli.is_library(file):
            return Response(_numbered(len(table.wavelength)), table.bands)
        raise AvngError(f"{file}: its columns are no response curves; title centres 'wavelength' and widths 'fwhm'")
    responses = np.maximum(np.nan_to_num(table.values), 0)
    if empty := [name for name, response in zip(table.names, responses, strict=True) if not response.any()]:
        raise AvngError(f"{file}: the band {empty[0][:40]!r} has no response above zero")
    return Response(table.names, tuple(Curve(table.wavelength, response) for response in responses))


def read_response(file: Location) -> Response:
    if sli.is_library(file):
        return _of_library(file)
    if naming.is_header(file.name):
        return _of_header(file)
    source = Source(file)
    return _listed(source) or _untitled(source) or _of_library(file)
