"""Field files, recognised by their content."""

from __future__ import annotations

import dataclasses
import re

from avng_dask.errors import AvngError
from avng_dask.io import limits, naming
from avng_dask.io.location import Location
from avng_dask.io.text.decoding import decode, read_limited
from avng_dask.io.text.tables import Row, split_rows, workbook_sheets
from avng_dask.validation.observation import Observation
from avng_dask.validation.readers import photometers, soundings, spectra, stations

_FIELD_SUFFIX = re.compile(r"\.(csv|tsv|txt|log|xlsx|sb|html?|lev\d\d|dbf|all)$", re.IGNORECASE)


class UnrecognisedError(AvngError):
    """Not a field file that says where it was measured."""


def read_field_file(file: Location, date_order: str | None = None, *, placed_only: bool = False) -> list[Observation]:
    """With `placed_only`, bare spectra, which say nothing of where they were taken, count as unrecognised."""
    return [dataclasses.replace(found, given_in=str(file)) for found in _read(file, date_order, placed_only)]


def _read(file: Location, date_order: str | None, placed_only: bool) -> list[Observation]:
    if naming.is_header(file.name) or file.is_folder() or file.name == "item.json" or _has_header(file):
        return [Observation(file.name, "reflectance", "cube", str(file))]
    data, name = read_limited(file, limits.FIELD_FILE_BYTES), str(file)
    if data.startswith(b"\xd0\xcf\x11\xe0"):
        raise AvngError(f"{name}: an old .xls workbook; save it as .xlsx or CSV")
    sheets: list[list[Row]] = []
    if data.startswith(b"PK\x03\x04"):
        sheets = workbook_sheets(data, name)
    elif not spectra.is_asd(data):
        text = decode(data, "" if b"\0\0" in data[:1000] else name)
        if "\0" in text[:1000]:
            raise UnrecognisedError(f"{name}: not a format that avng reads")
        if spectra.is_seabass(text):
            return _some(spectra.read_seabass(text, file), name)
        if soundings.is_text_list(text):
            return soundings.read_text_list(text, file)
        sheets = [split_rows(text, name)]
    for rows in sheets:
        for read in (photometers.read_aeronet, photometers.read_microtops, soundings.read_csv, stations.read_table):
            if (found := read(rows, file, date_order)) is not None:
                return _some(found, name)
    if placed_only:
        raise UnrecognisedError(f"{name}: not a field file with positions")
    return [spectra.read_bare_spectrum(file)]


def _has_header(file: Location) -> bool:
    return any((file.parent / f"{stem}.hdr").entry() for stem in {file.name, naming.stem(file.name)})


def _some(found: list[Observation], name: str) -> list[Observation]:
    if not found:
        raise AvngError(f"{name}: holds no valid measurement")
    return found


def read_given(files: list[Location], date_order: str | None) -> list[Observation]:
    """A folder that is no product stands for the field files in it. A spectrum that a table places counts once."""
    found = []
    for file in files:
        if file.is_folder() and not any(
            (file / name).entry() for name in ("item.json", "zarr.json", "l2.zarr/zarr.json")
        ):
            inside, warnings = read_beside(file, date_order)
            if warnings or not inside:
                raise AvngError(warnings[0] if warnings else f"{file}: holds no field file with positions")
            found += inside
        else:
            found += read_field_file(file, date_order)
    placed = {observation.source for observation in found if observation.times}
    return [observation for observation in found if observation.times or observation.source not in placed]


def read_beside(folder: Location, date_order: str | None) -> tuple[list[Observation], list[str]]:
    """Field files in a delivery's folder and its `field` folder, and a warning for each broken one."""
    found, warnings = [], []
    for place in (folder, folder / "field"):
        for name in sorted(place.files(depth=1)):
            if _FIELD_SUFFIX.search(name) and not naming.is_hidden(name) and not name.startswith("~$"):
                try:
                    found += read_field_file(place / name, date_order, placed_only=True)
                except UnrecognisedError:
                    continue
                except AvngError as error:
                    warnings.append(f"A field file was not used: {error}")
    return found, warnings
