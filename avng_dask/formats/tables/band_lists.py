"""Files that list a sensor's bands, one after another: an ENVI header, a table, or one of JPL's wavelength files."""

from __future__ import annotations

import re
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from avng_dask.errors import AvngError
from avng_dask.formats.tables import titles
from avng_dask.formats.tables.cells import as_number, is_comment, is_number, key, number
from avng_dask.formats.tables.sniffer import Source
from avng_dask.formats.tables.spectra import counts_rows, in_nanometres, widths_in_nanometres
from avng_dask.raster.envi_header import Header
from avng_dask.raster.wavelengths import band_centres
from avng_dask.storage import naming
from avng_dask.storage.location import Location
from avng_dask.storage.text import HEADER_BYTES, read_limited

_LABEL = r"(band|channel)(name|id|number|no)?|name|id|index|"
_EDGE_SHARE = 0.5
"""A response falls to nothing at its ends. A column that stays above this share of its peak is something else."""
_WIDEST_SHARE = 0.5
"""Of its centre. No band is wider, so a column of such numbers is something else."""


class BandList(NamedTuple):
    """Bands in their file's order, in nm."""

    wavelength: np.ndarray
    fwhm: np.ndarray | None = None
    names: tuple[str, ...] = ()
    listed_good: np.ndarray | None = None


def read_band_list(file: Location) -> BandList | None:
    """None for a file of anything else, such as spectra or response curves."""
    if naming.is_header(file.name):
        listed: BandList | None = _of_header(file)
    else:
        source = Source(file)
        listed = _titled(source) or _untitled(source)
    if listed is None:
        return None
    if not np.isfinite(listed.wavelength).all() or (listed.fwhm is not None and not (listed.fwhm > 0).all()):
        raise AvngError(f"{file}: each band needs a centre, and a width above zero")
    wavelength = in_nanometres(listed.wavelength, str(file))
    fwhm = None if listed.fwhm is None else widths_in_nanometres(listed.fwhm, wavelength)
    return listed._replace(wavelength=wavelength, fwhm=fwhm)


def _of_header(file: Location) -> BandList:
    header = Header.parse(read_limited(file, HEADER_BYTES), str(file))
    centres, good = band_centres(header), header.per_band("bbl")
    if centres is None:
        raise header.error("'wavelength' is missing")
    names = tuple(header.items("band names"))
    return BandList(centres, header.per_band("fwhm"), names, None if good is None else good != 0)


def _is_centre(title: str) -> bool:
    return titles.is_wavelength(title) or bool(re.fullmatch(r"(?i)(cwl|cent(er|re|ral)).*", title))


def _is_width(title: str) -> bool:
    return titles.is_width(title) or bool(re.fullmatch(r"(?i)(band.?)?widths?([\W_].*)?", title))


def _are_titles(cells: list[str]) -> bool:
    """Whether they head centres and widths, or centres with nothing that could be spectra."""
    others = [cell for cell in cells if not (re.fullmatch(_LABEL, key(cell)) or titles.is_band_list(cell))]
    return any(map(_is_centre, cells)) and (any(map(_is_width, cells)) or len(others) == 1)


def _titled(source: Source) -> BandList | None:
    """From a table with a band to a row."""
    table = source.table(_are_titles)
    rows = [row for row in table.records() if not is_comment(row) and any(map(is_number, row.cells))] if table else []
    if not table or not rows:
        return None

    def column(is_title: Callable[[str], bool]) -> np.ndarray | None:
        at = next((at for at, title in enumerate(table.header.cells) if is_title(title)), None)
        return None if at is None else np.array([number(row, at, source.name) for row in rows])

    centres, good, label = column(_is_centre), column(titles.is_band_list), table.column(_LABEL.rstrip("|"))
    assert centres is not None
    names = tuple(f"B{cell}" if (cell := row.cell(label)).isdecimal() else cell for row in rows)
    return BandList(centres, column(_is_width), names, None if good is None else good != 0)


def _untitled(source: Source) -> BandList | None:
    """From a centre to a line, perhaps after the band's number and before its width; or all centres on one line."""
    cells = [row.cells for row in next(source.sheets()).rows if not is_comment(row)]
    rows = [[as_number(cell) for cell in row if cell] for row in cells]
    if not rows or len({len(row) for row in rows}) > 1 or any(None in row for row in rows):
        return None
    columns = np.array(rows, float).T
    if len(rows) == 1 and (len(columns) > 3 or columns.min() > _WIDEST_SHARE * np.median(columns)):
        return BandList(columns[:, 0])
    if len(columns) > 1 and (counts_rows(columns[0]) or (len(columns) == 3 and (np.diff(columns[0]) == 1).all())):
        columns = columns[1:]
    if len(columns) != 2:
        return BandList(columns[0]) if len(columns) == 1 else None
    centres, widths = columns
    is_curve = widths.min() < _EDGE_SHARE * widths.max() and widths.max() <= 1 < centres.min() / 100
    return None if is_curve or widths.min() <= 0 else BandList(centres, widths)
