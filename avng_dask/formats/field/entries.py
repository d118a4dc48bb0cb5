"""A file's spectra as a library takes them: all of them, in any unit, each with what the file says of it."""

from __future__ import annotations

import dataclasses
import logging
import math
import re
from dataclasses import dataclass, field
from datetime import UTC, datetime

import numpy as np

from avng_dask.errors import AvngError
from avng_dask.formats.field import sli, spectra, stations
from avng_dask.formats.field.source import Source, Table, split_choice, titled
from avng_dask.formats.field.spectrum import Fix, Spectrum
from avng_dask.formats.field.station_values import meaning
from avng_dask.formats.libraries.library_cells import band_titles, fields_of, widths_in_nanometres, without_marks
from avng_dask.formats.libraries.library_shapes import Listed, axis_of, band_row
from avng_dask.formats.libraries.library_tables import library_spectra
from avng_dask.formats.tables import titles
from avng_dask.formats.tables.cells import as_number
from avng_dask.formats.tables.layout import NoTableError, Sheet
from avng_dask.formats.tables.spectra import Standing, table_spectra
from avng_dask.formats.tables.tables import Row, key
from avng_dask.formats.tables.writing import as_typed
from avng_dask.storage.location import Location

log = logging.getLogger(__name__)

_PICTURE = re.compile(r"\.(jpe?g|png|tiff?|heic|pdf)$", re.IGNORECASE)
_PLACES = re.compile(r"y|lat(itude)?|northing|row|line")
_OPTICAL_DEPTH = re.compile(r"\b(ao[dt]\d*|tau)\b", re.IGNORECASE)
_WIDEST_LISTING = 200
_SIDE_COLUMNS = 6
"""More than a field file has beside its one spectrum: deviation, panel, counts and the like."""


@dataclass(frozen=True)
class Entry:
    """Its wavelengths are in the file's order, and may overlap."""

    spectrum: Spectrum
    fwhm: np.ndarray | None = None
    fields: dict[str, str] = field(default_factory=dict)


def _fix_fields(fix: Fix) -> dict[str, str]:
    fields = {}
    if math.isfinite(fix.latitude + fix.longitude):
        fields = {"latitude": f"{fix.latitude:.6f}", "longitude": f"{fix.longitude:.6f}"}
    if fix.time is not None:
        fields["time"] = f"{datetime.fromtimestamp(fix.time, UTC):%Y-%m-%dT%H:%M:%SZ}"
    return fields


def _of_sli(file: Location) -> list[Entry]:
    stored = sli.read_stored(file)
    values = np.array([without_marks(row) for row in stored.values]) / (stored.divisor or 1)
    widths = sli.per_channel(stored.header, "fwhm")
    fwhm = widths_in_nanometres(widths, stored.wavelength) if widths is not None and (widths > 0).all() else None
    said = " ".join(stored.header.fields.get(name, "") for name in ("quantity", "z plot titles", "data units"))
    quantity = "rrs" if titles.says_rrs(said) else "reflectance"
    return [
        Entry(Spectrum(name, sli.FORMAT, name, stored.wavelength, row, quantity=quantity), fwhm)
        for name, row in zip(stored.names, values, strict=True)
    ]


def _listing(source: Source) -> tuple[Table, list[Row]] | None:
    """A table that names a file for each spectrum, and those of its rows that do."""
    if any(line.count(",") > _WIDEST_LISTING for line in source.head):  # which would be slow to search
        return None
    table = source.table(titled(stations.FILE))
    if table is None or band_titles(table.header.cells):
        return None
    if any(map(titles.is_wavelength, table.header.cells)) and table.column("quantity|ao[dt].*") is None:
        return None  # a long table, whose column of files only names its spectra
    at = table.column(stations.FILE)
    rows = [row for row in table.body if as_number(row.cell(at)) is None and not _PICTURE.search(row.cell(at))]
    rows = [row for row in rows if stations.is_record(row) or len(table.keys) == 1]
    names_files = any(re.search(r"\.\w+(#.*)?$", row.cell(at)) for row in rows)
    return (table, rows) if names_files and len(table.keys) > 1 else None


def _listed_file(source: Source, table: Table, row: Row) -> Location:
    return source.file.parent.resolve(row.cell(table.column(stations.FILE)).replace("\\", "/"))


def listed_files(file: Location) -> list[Location]:
    """Those that a table of targets names."""
    if sli.is_library(file) or not (found := _listing(source := Source(file))):
        return []
    return [split_choice(_listed_file(source, found[0], row))[0] for row in found[1]]


def _of_listing(source: Source, table: Table, rows: list[Row]) -> list[Entry]:
    label = next((at for pattern in stations.NAMES if (at := table.column(pattern)) is not None), None)
    choice, unit, quantity = (table.column(title) for title in (stations.CHOICE, stations.UNIT, "quantity|variable"))
    fields = fields_of(table.header, rows, {label, choice, unit, quantity})
    entries = []
    for count, row in enumerate(rows):
        if any(row.cells[len(table.keys) :]):
            raise AvngError(f"{source.name}: line {row.line} has more cells than the table has columns")
        stated = meaning(row.cell(quantity))
        said = f"{row.cell(unit)} {stated.unit if stated else ''}"
        kind = stated.quantity if stated else "rrs" if titles.says_rrs(said) else None
        file = _listed_file(source, table, row)
        spectrum = spectra.read_one(file, kind, titles.stated_divisor(said) == 100, row.cell(choice))
        name = as_typed(row.cell(label)) or row.cell(choice) or file.name.rsplit(".", 1)[0]
        own = {title: cells[count] for title, cells in fields.items()}
        entries.append(Entry(dataclasses.replace(spectrum, name=name), fields=own))
    return entries


def _one_target(sheet: Sheet, listed: list[Listed], source: Source) -> Listed | None:
    """The spectrum of a table that is about one target, as its titles "reflectance" and "sd" show."""

    def is_unnamed(title: str) -> bool:
        said = titles.Title.of(title)
        is_measurement = said.is_plain or (len(listed) > 1 and (said.says_reflectance or said.says_mean))
        return is_measurement or bool(re.fullmatch(r"column \d", title))

    plain = [each for each in listed if is_unnamed(each.name)]
    if len(listed) == 1 or not plain or len(listed) > _SIDE_COLUMNS:
        return plain[0] if len(listed) == len(plain) == 1 else None
    try:
        columns = table_spectra(sheet, source.name)
    except AvngError:
        return None
    targets = [at for at, column in enumerate(columns) if column.standing is not Standing.ASIDE]
    if len(targets) != 1 or len(columns) != len(listed) or not any(listed[targets[0]] is each for each in plain):
        return None
    aside = ", ".join(repr(column.title[:40]) for column in columns if column.standing is Standing.ASIDE)
    log.warning("%s: is read as one target's spectrum, without %s", source.name, aside)
    return dataclasses.replace(listed[targets[0]], is_rrs=columns[targets[0]].is_rrs)


def _of_tables(source: Source) -> list[Entry]:
    found = []
    for sheet in source.sheets():
        try:
            listed = library_spectra(sheet, source.name)
        except NoTableError:  # a workbook's other sheets may hold notes
            continue
        only = _one_target(sheet, listed, source)
        found += [dataclasses.replace(only, name=source.stem)] if only else listed
    if not found:
        raise NoTableError(source.name)
    entries = []
    for each in found:
        quantity = "rrs" if each.is_rrs else "reflectance"
        spectrum = Spectrum(each.name, "plain table", each.name, each.wavelength, each.values, quantity=quantity)
        entries.append(Entry(spectrum, each.fwhm, each.fields))
    return entries


def read_entries(file: Location, choice: str = "") -> list[Entry]:
    """In the file's order. `choice` picks one as `file#choice` does for `validate`."""
    if choice:
        return [Entry(spectra.read_one(file, choice=choice))]
    if sli.is_library(file):
        return _of_sli(file)
    source = Source(file)
    if (own := spectra.in_own_format(source)) is not None:
        return [Entry(spectrum, fields=_fix_fields(spectrum.fix)) for spectrum in spectra.targets_of(file, own)]
    listing = _listing(source)
    return _of_listing(source, *listing) if listing else _of_tables(source)


def holds_spectra(file: Location) -> bool:
    """Whether a text file, workbook or instrument's file is meant to, even if it is damaged."""
    source = Source(file)
    try:
        if spectra.in_own_format(source) is not None:
            return True
    except AvngError as error:
        return "is no spectrum" not in str(error)  # the USGS library's own file of wavelengths
    try:
        sheets = source.sheets()
        if _listing(source) or any(band_row(sheet) is not None for sheet in sheets):
            return True
        if titled_rows := [sheet.rows[axis[0]] for sheet in sheets if (axis := axis_of(sheet))]:
            return not all(_OPTICAL_DEPTH.search(" ".join(row.cells)) for row in titled_rows)
        is_placed = any(
            _PLACES.fullmatch(key(cell)) for sheet in sheets for row in sheet.rows[:1] for cell in row.cells
        )
        return not is_placed and any(library_spectra(sheet, source.name) for sheet in sheets[:1])
    except AvngError:
        return False
