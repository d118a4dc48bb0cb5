"""A library from whatever the user has: library files, spectrometers' files, tables of targets, or folders of them."""

from __future__ import annotations

import contextlib
import dataclasses
import logging
import math
import os
import re
import zipfile
from collections.abc import Mapping, Sequence
from datetime import UTC, datetime
from typing import TYPE_CHECKING, TypeAlias

import numpy as np

from avng_dask.errors import AvngError, one_line
from avng_dask.formats.field import spectra, stations
from avng_dask.formats.field.reading import is_field_file
from avng_dask.formats.libraries.ecostress_usgs import NoSpectrumError
from avng_dask.formats.libraries.envi import is_sli, read_sli
from avng_dask.formats.libraries.library import Library, from_xarray, merged
from avng_dask.formats.libraries.metadata import joined_if_named, sidecars, with_metadata
from avng_dask.formats.libraries.spectrum import Fix, Spectrum
from avng_dask.formats.libraries.tables import band_row, library_spectra, wavelength_title, with_names_on_top
from avng_dask.formats.tables import titles
from avng_dask.formats.tables.cells import is_record, is_text, key
from avng_dask.formats.tables.layout import NoTableError, Sheet, Table, check_not_wider, fields_of
from avng_dask.formats.tables.sniffer import Source, split_choice
from avng_dask.formats.tables.spectra import Relevance, table_spectra
from avng_dask.formats.tables.titles import band_titles, has_titles
from avng_dask.formats.tables.writing import as_typed
from avng_dask.storage import memory, naming
from avng_dask.storage.location import Location, PathLike
from avng_dask.storage.text import FIELD_FILE_BYTES, read_limited
from avng_dask.storage.zips import opened_zip, read_members

if TYPE_CHECKING:
    import xarray as xr

log = logging.getLogger(__name__)

OneSource: TypeAlias = "PathLike | Location | Library | xr.Dataset | xr.DataArray"
LibrarySource: TypeAlias = "OneSource | Sequence[OneSource]"

_LOCATIONS = (str, os.PathLike, Location)
_STORE_MARKS = ("item.json", "zarr.json", "l2.zarr/zarr.json", ".zgroup")
_NEVER_SPECTRA = re.compile(
    r"\.(tiff?|(geo)?json|gpkg|shp|shx|dbf|prj|cpg|km[lz]|xml|np[yz]|png|jpe?g|pdf|docx?|md|html?|py|ipynb)$"
    r"|metadata\.csv$|^~\$|^readme",
    re.IGNORECASE,
)
_FOLDER_DEPTH = 3
_NAMED_SKIPS = 3
_PICTURE = re.compile(r"\.(jpe?g|png|tiff?|heic|pdf)$", re.IGNORECASE)
_POSITION_TITLE = re.compile(r"y|lat(itude)?|northing|row|line")
_OPTICAL_DEPTH = re.compile(r"\b(ao[dt]\d*|tau)\b", re.IGNORECASE)
_WIDEST_LISTING = 200
_SIDE_COLUMNS = 6
"""More than a field file has beside its one spectrum: deviation, panel, counts and the like."""


def read_library(source: LibrarySource, metadata: PathLike | Location | None = None) -> Library:
    """One library from files, folders of them, Libraries or xarray objects, in the order given.

    `metadata` is a table with a row for each spectrum. `file#name` takes only the spectra of that name or class.
    """
    table = None if metadata is None else Location.of(metadata)
    sources = _each(source)
    if not sources:
        raise AvngError("no library is given")
    parts = [_of_one(each, table) for each in sources]
    library = _of_parts(parts, f"{parts[0].source} and {len(parts) - 1} more")
    if not np.isfinite(library.values).any():
        raise AvngError(f"{library.source}: holds no valid measurement")
    return library if table is None else with_metadata(library, table)


def is_library(where: Location) -> bool:
    """Whether a location holds spectra, even damaged ones, and is no cube, label raster or table of points."""
    file, _ = split_choice(where)
    if file.entry():
        return _is_zipped_library(file) if _is_zip(file.name) else _is_file_of_spectra(file)
    if not file.is_folder():
        return file.name.lower().endswith(".sli")
    if _is_store(file):
        return False
    headers = (file / name for name in file.files(depth=_FOLDER_DEPTH) if naming.is_header(name))
    return all(map(is_sli, headers)) and any(map(_is_file_of_spectra, _in_folder(file)))


def files_read(source: LibrarySource) -> list[Location]:
    """The files that `read_library` may take spectra or metadata from."""
    places = [split_choice(Location.of(each))[0] for each in _each(source) if isinstance(each, _LOCATIONS)]
    files = [place for place in places if place.entry()]
    for folder in (place for place in places if place not in files and place.is_folder() and not _is_store(place)):
        files += filter(_is_file_of_spectra, _in_folder(folder))
    listed = [other for file in files if is_field_file(file) for other in listed_files(file)]
    return [*files, *listed, *(beside for file in files for beside in sidecars(file))]


def _each(source: LibrarySource) -> list[OneSource]:
    return list(source) if isinstance(source, Sequence) and not isinstance(source, str) else [source]


def _of_one(source: OneSource, metadata: Location | None) -> Library:
    if isinstance(source, Library):
        return source
    if not isinstance(source, _LOCATIONS):
        if not hasattr(source, "coords"):
            raise AvngError(f"a library is a location or an xarray object, and not a {type(source).__name__}")
        return from_xarray(source).without_zeroed_bands()
    where = Location.of(source)
    file, _ = split_choice(where)
    if not file.entry() and file.is_folder():
        return _of_folder(where, metadata)
    if file.entry() and _is_zip(file.name):
        return _of_zip(where)
    if file.entry() and (file.name.lower().endswith(".npz") or not is_field_file(file)):
        raise AvngError(f"{file}: is no library: not an ENVI .sli, a table of spectra or a spectrometer's file")
    return _of_file(where)


def _of_parts(parts: list[Library], source: str) -> Library:
    """Several libraries as one. Fractions are never mixed with values in an unknown unit."""
    if len(parts) == 1:
        return parts[0]
    scaled, plain = ([part for part in parts if part.is_scaled is kind] for kind in (True, False))
    if scaled and plain:
        raise AvngError(
            f"{scaled[0].source}: has values near {scaled[0].brightness:.3g} and no unit, where "
            f"{plain[0].source} has fractions; put % or x10000 in its titles, or give a 'reflectance scale factor'"
        )
    return merged(parts, source)


# Folders


def _of_folder(folder: Location, metadata: Location | None) -> Library:
    """The spectra of every file in a folder and its subfolders, with the fields of its metadata.csv."""
    if _is_store(folder):
        raise AvngError(f"{folder}: is a cube, not a library; take spectra from it with `avng library build --at`")
    files = [file for file in _in_folder(folder) if file != metadata]
    found = [file for file in files if _is_file_of_spectra(file)]
    # A file that a table of targets lists counts as the table has it, and not again.
    accounted_for = {other for file in found for other in (*listed_files(file), *sidecars(file)) if other not in found}
    accounted_for |= {other for file in found for other in listed_files(file)}
    found = [file for file in found if file not in accounted_for]
    if not found:
        raise AvngError(f"{folder}: holds no file of spectra")
    own_table = folder / "metadata.csv"
    used = {*found, *accounted_for, own_table}
    if skipped := [file.name for file in files if file not in used and not _NEVER_SPECTRA.search(file.name)]:
        log.warning(
            "%s: no spectra are in %d of its files, such as %s", folder, len(skipped), ", ".join(skipped[:_NAMED_SKIPS])
        )
    parts = [_with_folder(_of_file(file), file, folder) for file in found]
    library = _of_parts(parts, str(folder))
    return with_metadata(library, own_table) if own_table in files else library


def _with_folder(library: Library, file: Location, top: Location) -> Library:
    """With the file's subfolder of `top` as a field, since people file spectra by class."""
    if file.parent == top:
        return library
    inside = (file.parent.url.removeprefix(f"{top.url}/"),) * len(library.names)
    return dataclasses.replace(library, metadata={"folder": inside} | library.metadata)


def _in_folder(folder: Location) -> list[Location]:
    """A folder's files, but for headers and hidden ones, in the order that people count: oak2 before oak10."""

    def natural(name: str) -> list[str]:
        return [part.zfill(20) if part.isdecimal() else part.casefold() for part in re.split(r"(\d+)", name)]

    names = sorted((name for name in folder.files(depth=_FOLDER_DEPTH) if not naming.is_hidden(name)), key=natural)
    return [folder / name for name in names if not naming.is_header(name)]


def _is_store(folder: Location) -> bool:
    return folder.name.endswith(".zarr") or any((folder / name).visible_entry() for name in _STORE_MARKS)


def _is_file_of_spectra(file: Location) -> bool:
    if is_sli(file):
        return True
    return not _NEVER_SPECTRA.search(file.name) and is_field_file(file) and holds_spectra(file)


# Files in memory, and zip files


def library_of_files(files: Mapping[str, bytes]) -> Library:
    """Reads files, given by name, as one library. Headers, metadata and listed files go with their owner."""
    unpacked: dict[str, bytes] = {}
    for name, content in files.items():
        unpacked |= _unzipped(content, name) if _is_zip(name) else {name: content}
    folder = memory.HeldFile.folder(unpacked)
    held = [folder / name for name in unpacked]
    try:
        own = [file for file in held if not naming.is_header(file.name)] or held
        parts = {side.name for file in own for side in sidecars(file) if not holds_spectra(side)}
        parts |= {other.name for file in own if file.name not in parts for other in listed_files(file)}
        return read_library([file for file in own if file.name not in parts])
    except AvngError as error:
        raise AvngError(one_line(error).replace(f"{memory.ROOT}/", "")) from None


def _is_zip(name: str) -> bool:
    return name.lower().endswith(".zip")


def _is_zipped_library(file: Location) -> bool:
    """By its list of members alone, since a zip file may as well be a delivery or a Shapefile."""
    try:
        with file.open() as stream, zipfile.ZipFile(stream) as archive:
            return any(name.lower().endswith(".sli") for name in archive.namelist())
    except zipfile.BadZipFile:
        return False


def _unzipped(content: bytes, name: str) -> dict[str, bytes]:
    """The files in the zip file `name` that can be part of a library, without their folders."""

    def is_wanted(path: str) -> bool:
        is_other = _NEVER_SPECTRA.search(path.rsplit("/", 1)[-1]) and not path.endswith("metadata.csv")
        return not (is_other or path.endswith("/") or naming.is_hidden(path) or naming.is_archive(path))

    with opened_zip(content, name) as archive:
        members = read_members(archive, list(filter(is_wanted, archive.namelist())), FIELD_FILE_BYTES, name)
    files = {path.rsplit("/", 1)[-1]: data for path, data in members.items()}
    if not files:
        raise AvngError(f"{name}: holds no file of spectra")
    if len(files) < len(members):
        raise AvngError(f"{name}: holds two files of one name; unpack it, and give the folder")
    return files


def _of_zip(where: Location) -> Library:
    """As the viewer saves an ENVI library, with its header and its table of classes."""
    file, choice = split_choice(where)
    files = _unzipped(read_limited(file, FIELD_FILE_BYTES), str(file))
    try:
        library = dataclasses.replace(library_of_files(files), source=str(where))
    except AvngError as error:
        raise AvngError(f"{file}: {error}") from None
    if choice and not (rows := _rows_called(library, choice)):
        raise AvngError(f"{file}: has no spectrum or class {choice[:60]!r}; `avng library list` shows them")
    return library.take(rows) if choice else library


# Single files


def _rows_called(library: Library, choice: str) -> list[int]:
    """The spectra that have this name or class."""
    return [row for row, names in enumerate(zip(library.names, library.labels(), strict=True)) if choice in names]


def _of_file(where: Location) -> Library:
    file, choice = split_choice(where)
    library = _with_sidecar(merged(_parts_of(file), str(where)).without_zeroed_bands(), file)
    if not choice:
        return library
    rows = _rows_called(library, choice)
    return library.take(rows) if rows else _of_spectrum(spectra.read_one(file, choice=choice), str(where))


def _of_spectrum(spectrum: Spectrum, source: str) -> Library:
    return Library.of(source, [spectrum.name], spectrum.wavelength, spectrum.values, is_rrs=spectrum.quantity == "rrs")


def _parts_of(file: Location) -> list[Library]:
    """All of a file's spectra in its order, in any unit, and with what the file says of each."""
    if is_sli(file):
        return [read_sli(file)]
    source = Source(file)
    if (own := spectra.in_own_format(source)) is not None:
        targets = spectra.targets_of(file, own)
        return [_of_spectrum(target, source.name).with_fields(_fix_fields(target.fix)) for target in targets]
    listing = _listing(source)
    return _of_listing(file, listing) if listing else _of_tables(source)


def _fix_fields(fix: Fix) -> dict[str, str]:
    fields = {}
    if math.isfinite(fix.latitude + fix.longitude):
        fields = {"latitude": f"{fix.latitude:.6f}", "longitude": f"{fix.longitude:.6f}"}
    if fix.time is not None:
        fields["time"] = f"{datetime.fromtimestamp(fix.time, UTC):%Y-%m-%dT%H:%M:%SZ}"
    return fields


def _with_sidecar(library: Library, file: Location) -> Library:
    """With the fields of the first table beside `file` that names its spectra."""
    for beside in sidecars(file):
        is_meant = beside.name.endswith("metadata.csv")
        # STEM.csv may be the same library as a table, or have nothing to do with it.
        if (is_meant or not holds_spectra(beside)) and (joined := joined_if_named(library, beside)):
            return joined
        if is_meant:
            log.warning("%s: names none of the spectra of %s, and is not used", beside, file.name)
    return library


def _of_tables(source: Source) -> list[Library]:
    found = []
    for sheet in map(with_names_on_top, source.sheets()):
        with contextlib.suppress(NoTableError):  # a workbook's other sheets may hold notes
            listed = library_spectra(sheet)
            only = _one_target(sheet, listed)
            found += [dataclasses.replace(only, names=(source.stem,))] if only else listed
    if not found:
        raise NoTableError(source.name)
    return found


def _one_target(sheet: Sheet, listed: list[Library]) -> Library | None:
    """The spectrum of a table that is about one target, as its titles "reflectance" and "sd" show."""

    def is_unnamed(title: str) -> bool:
        said = titles.Title.of(title)
        is_measurement = said.is_plain or (len(listed) > 1 and (said.says_reflectance or said.says_mean))
        return is_measurement or bool(re.fullmatch(r"column \d", title))

    plain = [each for each in listed if is_unnamed(each.names[0])]
    if len(listed) == 1 or not plain or len(listed) > _SIDE_COLUMNS:
        return plain[0] if len(listed) == len(plain) == 1 else None
    try:
        columns = table_spectra(sheet)
    except AvngError:
        return None
    targets = [at for at, column in enumerate(columns) if column.relevance is not Relevance.ANCILLARY]
    if len(targets) != 1 or len(columns) != len(listed) or listed[targets[0]] not in plain:
        return None
    aside = ", ".join(repr(column.title[:40]) for column in columns if column.relevance is Relevance.ANCILLARY)
    log.warning("%s: is read as one target's spectrum, without %s", sheet.name, aside)
    return dataclasses.replace(listed[targets[0]], quantity="rrs" if columns[targets[0]].is_rrs else "reflectance")


def holds_spectra(file: Location) -> bool:
    """Whether a text file, workbook or instrument's file is meant to hold spectra, even if it is damaged."""
    source = Source(file)
    try:
        if spectra.in_own_format(source) is not None:
            return True
    except AvngError as error:
        return not isinstance(error, NoSpectrumError)
    try:
        sheets = [with_names_on_top(sheet) for sheet in source.sheets()]
        if _listing(source) or any(band_row(sheet) is not None for sheet in sheets):
            return True
        if titled_rows := [sheet.rows[axis[0]] for sheet in sheets if (axis := wavelength_title(sheet))]:
            return not all(_OPTICAL_DEPTH.search(" ".join(row.cells)) for row in titled_rows)
        is_placed = any(
            _POSITION_TITLE.fullmatch(key(cell)) for sheet in sheets for row in sheet.rows[:1] for cell in row.cells
        )
        return not is_placed and any(library_spectra(sheet) for sheet in sheets[:1])
    except AvngError:
        return False


# Tables of targets, which name a file for each spectrum


def _listing(source: Source) -> Table | None:
    """The table, if the file is one of targets, with only those of its rows that name a spectrum's file."""
    if any(line.count(",") > _WIDEST_LISTING for line in source.head):  # which would be slow to search
        return None
    table = source.table(has_titles(stations.FILE))
    if table is None or band_titles(table.header.cells):
        return None
    if any(map(titles.is_wavelength, table.header.cells)) and table.column("quantity|ao[dt].*") is None:
        return None  # a long table, whose column of files only names its spectra
    at = table.column(stations.FILE)
    rows = [row for row in table.body if is_record(row) and is_text(row.cell(at))]
    rows = [row for row in rows if not _PICTURE.search(row.cell(at))]
    names_files = any(re.search(r"\.\w+(#.*)?$", row.cell(at)) for row in rows)
    return dataclasses.replace(table, body=rows) if names_files and len(table.keys) > 1 else None


def listed_files(file: Location) -> list[Location]:
    """The files that a table of targets names; none for any other file."""
    if is_sli(file) or not (table := _listing(Source(file))):
        return []
    at = table.column(stations.FILE)
    return [split_choice(stations.listed_file(file, row.cell(at)))[0] for row in table.body]


def _of_listing(table_file: Location, table: Table) -> list[Library]:
    """A library of one spectrum for each row, with the row's other cells as its fields."""
    label, at = stations.name_column(table), table.column(stations.FILE)
    choice, unit, quantity = (table.column(title) for title in (stations.CHOICE, stations.UNIT, "quantity|variable"))
    fields = fields_of(table.header, table.body, {label, choice, unit, quantity})
    found = []
    for count, row in enumerate(table.body):
        check_not_wider(row, len(table.keys), str(table_file))
        stated = stations.meaning(row.cell(quantity))
        said = f"{row.cell(unit)} {stated.unit if stated else ''}"
        kind = stated.quantity if stated else "rrs" if titles.says_rrs(said) else None
        file = stations.listed_file(table_file, row.cell(at))
        spectrum = spectra.read_one(file, kind, titles.stated_divisor(said) == 100, row.cell(choice))
        name = as_typed(row.cell(label)) or row.cell(choice) or file.name.rsplit(".", 1)[0]
        library = _of_spectrum(dataclasses.replace(spectrum, name=name), str(file))
        found.append(library.with_fields({title: cells[count] for title, cells in fields.items()}))
    return found
