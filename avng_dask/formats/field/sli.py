"""ENVI spectral libraries: a one-band image with a spectrum to a line."""

from __future__ import annotations

import dataclasses
import re
from typing import NamedTuple

import numpy as np

from avng_dask.errors import AvngError
from avng_dask.formats.field.spectrum import Spectrum
from avng_dask.formats.tables.spectra import in_nanometres, without_fill
from avng_dask.raster.formats.envi import EnviRaster
from avng_dask.raster.formats.envi_header import Header
from avng_dask.raster.raster import read_rows
from avng_dask.storage import limits, naming
from avng_dask.storage.location import Location
from avng_dask.storage.text import decode, read_limited

FORMAT = "ENVI spectral library"
_DATA_SUFFIXES = (".sli", ".SLI", ".slb", ".lib", ".spl", ".esl", ".img", ".dat")
_LIBRARY_MARK = re.compile(r"^\s*(file[ _]type\s*=.*spectral library|spectra[ _]names\s*=)", re.IGNORECASE | re.M)


def _header_file(file: Location) -> Location | None:
    if naming.is_header(file.name):
        return file
    stems = [file.name, *(file.name.removesuffix(end) for end in _DATA_SUFFIXES if file.name.endswith(end))]
    headers = (file.parent / f"{stem}{end}" for stem in stems for end in (".hdr", ".HDR"))
    return next((header for header in headers if header.entry()), None)


def _library_header(file: Location) -> Location | None:
    header = _header_file(file)
    entry = header.entry() if header else None
    if header is None or entry is None or entry.size > limits.HEADER_BYTES:
        return None
    return header if _LIBRARY_MARK.search(decode(header.read())) else None


def is_library(file: Location) -> bool:
    return file.name.lower().endswith(".sli") or _library_header(file) is not None


def _data_file(header: Location) -> Location:
    stem = header.name[: -len(".hdr")]
    for suffix in (*_DATA_SUFFIXES, ""):
        if (file := header.parent / f"{stem}{suffix}").entry():
            return file
    raise AvngError(f"{header}: its data file (.sli) is missing")


def per_channel(header: Header, key: str) -> np.ndarray | None:
    """A library's channels are its samples, where an image's are its bands."""
    as_image = dataclasses.replace(header, fields=header.fields | {"bands": str(header.integer("samples"))})
    return as_image.per_band(key)


def _values(header: Header, file: Location) -> np.ndarray:
    """(spectrum, channel), as stored."""
    entry = file.entry()
    if entry is None:
        raise AvngError(f"{file}: no such file")
    if entry.size > limits.FIELD_FILE_BYTES:
        raise AvngError(f"{file}: {entry.size:,} bytes is over the limit of {limits.FIELD_FILE_BYTES:,}")
    if header.integer("bands", 1) != 1:
        raise header.error("a spectral library must have 'bands = 1'")
    one_band = dataclasses.replace(header, fields={"bands": "1", "interleave": "bsq"} | header.fields)
    raster = EnviRaster.from_header(one_band, file, entry.size)
    if "byte order" not in header.fields:
        raster = raster.with_likelier_byte_order()
    return read_rows(raster, 0, header.integer("lines"))[:, 0]


class Stored(NamedTuple):
    header: Header
    names: list[str]
    wavelength: np.ndarray
    """In nm, in the file's order."""
    values: np.ndarray
    """(spectrum, channel), not yet divided; NaN in channels that are listed as bad."""
    divisor: float | None


def read_stored(file: Location) -> Stored:
    """`file` is the header or the data."""
    header_file = _header_file(file)
    if header_file is None:
        raise AvngError(f"{file}: {'its header (.hdr) is missing' if file.entry() else 'no such file'}")
    header = Header.parse(read_limited(header_file, limits.HEADER_BYTES), str(header_file))
    values = _values(header, _data_file(file) if file == header_file else file)
    wavelength, listed_good = per_channel(header, "wavelength"), per_channel(header, "bbl")
    if wavelength is None:
        raise header.error("'wavelength' is missing")
    names = header.items("spectra names") or [f"spectrum {number}" for number in range(1, len(values) + 1)]
    if len(names) != len(values):
        raise header.error(f"'spectra names' has {len(names)} names for {len(values)} spectra")
    scale = header.fields.get("reflectance scale factor")
    divisor = header.number("reflectance scale factor", scale) if scale else None
    if divisor is not None and not 0 < divisor < np.inf:
        raise header.error("'reflectance scale factor' must be above zero")
    values = values.astype(float)
    if listed_good is not None:
        values[:, listed_good == 0] = np.nan
    wavelength = in_nanometres(wavelength, header.name, header.fields.get("wavelength units", ""))
    return Stored(header, names, wavelength, values, divisor)


def read_library(file: Location) -> list[Spectrum]:
    stored = read_stored(file)
    values = without_fill(stored.values, stored.divisor) / (stored.divisor or 1)
    wavelength, order = np.unique(stored.wavelength, return_index=True)
    # ENVI writes a factor of 1 whatever the values are, so that one proves nothing.
    stated = None if stored.divisor == 1 else stored.divisor
    return [
        Spectrum(name, FORMAT, name, wavelength, row[order], divisor=stated)
        for name, row in zip(stored.names, values, strict=True)
    ]
