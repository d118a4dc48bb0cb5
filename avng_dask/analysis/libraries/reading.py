"""A library from whatever the user has."""

from __future__ import annotations

import dataclasses
import logging
import os
import re
from collections.abc import Sequence
from typing import TYPE_CHECKING, TypeAlias

import numpy as np

from avng_dask.analysis.libraries.arrays import from_xarray
from avng_dask.analysis.libraries.library import Library
from avng_dask.analysis.libraries.merging import merged
from avng_dask.analysis.libraries.metadata import sidecars, with_metadata, with_sidecar
from avng_dask.errors import AvngError
from avng_dask.formats.deliveries.spectral import ascending
from avng_dask.formats.field import sli
from avng_dask.formats.field.entries import Entry, holds_spectra, listed_files, read_entries
from avng_dask.formats.field.reading import is_field_file
from avng_dask.formats.field.source import split_choice
from avng_dask.storage import naming
from avng_dask.storage.location import Location, PathLike

if TYPE_CHECKING:
    import xarray as xr

log = logging.getLogger(__name__)

OneSource: TypeAlias = "PathLike | Location | Library | xr.Dataset | xr.DataArray"
LibrarySource: TypeAlias = "OneSource | Sequence[OneSource]"

_PLACES = (str, os.PathLike, Location)
_STORE_MARKS = ("item.json", "zarr.json", "l2.zarr/zarr.json", ".zgroup")
_NEVER_SPECTRA = re.compile(
    r"\.(tiff?|(geo)?json|gpkg|shp|shx|dbf|prj|cpg|km[lz]|xml|np[yz]|png|jpe?g|pdf|docx?|md|html?|py|ipynb)$"
    r"|metadata\.csv$|^~\$|^readme",
    re.IGNORECASE,
)
_FOLDER_DEPTH = 3
_NAMED_SKIPS = 3


def _of_entry(entry: Entry, source: str) -> Library:
    spectrum = entry.spectrum
    order, wavelength = ascending(spectrum.wavelength)
    fwhm = None if entry.fwhm is None else entry.fwhm[order]
    values = spectrum.values[None, order].astype(float)
    fields: dict[str, tuple[str, ...]] = {title: (cell,) for title, cell in entry.fields.items()}
    return Library(source, (spectrum.name,), wavelength, values, fwhm, spectrum.quantity, fields)


def _of_file(where: Location) -> Library:
    file, choice = split_choice(where)
    library = with_sidecar(merged([_of_entry(entry, str(where)) for entry in read_entries(file)], str(where)), file)
    if not choice:
        return library
    rows = [row for row, names in enumerate(zip(library.names, library.labels(), strict=True)) if choice in names]
    return library.take(rows) if rows else _of_entry(read_entries(file, choice)[0], str(where))


def _holds_spectra(file: Location) -> bool:
    if sli.is_library(file):
        return True
    return not _NEVER_SPECTRA.search(file.name) and is_field_file(file) and holds_spectra(file)


def _in_folder(folder: Location) -> list[Location]:
    """In the order that people count: oak2 before oak10."""

    def natural(name: str) -> list[str]:
        return [part.zfill(20) if part.isdecimal() else part.casefold() for part in re.split(r"(\d+)", name)]

    names = sorted((name for name in folder.files(depth=_FOLDER_DEPTH) if not naming.is_hidden(name)), key=natural)
    return [folder / name for name in names if not naming.is_header(name)]


def _is_store(folder: Location) -> bool:
    return folder.name.endswith(".zarr") or any((folder / name).visible_entry() for name in _STORE_MARKS)


def _of_folder(folder: Location, metadata: Location | None) -> Library:
    if _is_store(folder):
        raise AvngError(f"{folder}: is a cube, not a library; take spectra from it with `avng library build --at`")
    files = [file for file in _in_folder(folder) if file != metadata]
    found = [file for file in files if _holds_spectra(file)]
    # A file that a table of targets lists counts as the table has it, and not again.
    spoken_for = {other for file in found for other in (*listed_files(file), *sidecars(file)) if other not in found}
    spoken_for |= {other for file in found for other in listed_files(file)}
    found = [file for file in found if file not in spoken_for]
    if not found:
        raise AvngError(f"{folder}: holds no file of spectra")
    own_table = folder / "metadata.csv"
    used = {*found, *spoken_for, own_table}
    if skipped := [file.name for file in files if file not in used and not _NEVER_SPECTRA.search(file.name)]:
        log.warning(
            "%s: no spectra are in %d of its files, such as %s", folder, len(skipped), ", ".join(skipped[:_NAMED_SKIPS])
        )
    parts = [_with_folder(_of_file(file), file, folder) for file in found]
    library = _of_parts(parts, str(folder))
    return with_metadata(library, own_table) if own_table in files else library


def _with_folder(library: Library, file: Location, top: Location) -> Library:
    """People file spectra by class, so a subfolder's name is kept."""
    if file.parent == top:
        return library
    inside = (file.parent.url.removeprefix(f"{top.url}/"),) * len(library.names)
    return dataclasses.replace(library, metadata={"folder": inside} | library.metadata)


def _of_parts(parts: list[Library], source: str) -> Library:
    if len(parts) == 1:
        return parts[0]
    scaled, plain = ([part for part in parts if part.is_scaled is kind] for kind in (True, False))
    if scaled and plain:
        raise AvngError(
            f"{scaled[0].source}: has values near {np.nanmedian(scaled[0].values):.3g} and no unit, where "
            f"{plain[0].source} has fractions; put % or x10000 in its titles, or give a 'reflectance scale factor'"
        )
    return merged(parts, source)


def _of_one(source: OneSource, metadata: Location | None) -> Library:
    if isinstance(source, Library):
        return source
    if not isinstance(source, _PLACES):
        if not hasattr(source, "coords"):
            raise AvngError(f"a library is a location or an xarray object, and not a {type(source).__name__}")
        return from_xarray(source)
    where = Location.of(source)
    file, _ = split_choice(where)
    if not file.entry() and file.is_folder():
        return _of_folder(where, metadata)
    if file.entry() and (file.name.lower().endswith(".npz") or not is_field_file(file)):
        raise AvngError(f"{file}: is no library: not an ENVI .sli, a table of spectra or a spectrometer's file")
    return _of_file(where)


def _each(source: LibrarySource) -> list[OneSource]:
    return list(source) if isinstance(source, Sequence) and not isinstance(source, str) else [source]


def files_read(source: LibrarySource) -> list[Location]:
    """Those that `read_library` may take spectra or metadata from."""
    places = [split_choice(Location.of(each))[0] for each in _each(source) if isinstance(each, _PLACES)]
    files = [place for place in places if place.entry()]
    for folder in (place for place in places if place not in files and place.is_folder() and not _is_store(place)):
        files += filter(_holds_spectra, _in_folder(folder))
    listed = [other for file in files if is_field_file(file) for other in listed_files(file)]
    return [*files, *listed, *(beside for file in files for beside in sidecars(file))]


def read_library(source: LibrarySource, metadata: PathLike | Location | None = None) -> Library:
    """From files, folders of them, Libraries or xarray objects. `metadata` is a table with a row for each spectrum."""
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
    """As against a cube, a product, a label raster, or points without spectra. A damaged library is still one."""
    file, _ = split_choice(where)
    if file.entry():
        return _holds_spectra(file)
    if not file.is_folder():
        return file.name.lower().endswith(".sli")
    if _is_store(file):
        return False
    headers = (file / name for name in file.files(depth=_FOLDER_DEPTH) if naming.is_header(name))
    return all(map(sli.is_library, headers)) and any(map(_holds_spectra, _in_folder(file)))
