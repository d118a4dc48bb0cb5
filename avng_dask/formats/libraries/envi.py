"""ENVI spectral libraries (.sli): a one-band image with a spectrum to a line. Readers take the header or the data."""

from __future__ import annotations

import dataclasses
import re
from typing import Any, NamedTuple

import numpy as np

from avng_dask.errors import AvngError
from avng_dask.formats.libraries.library import Library, on_one_line
from avng_dask.formats.libraries.metadata import Contents, sidecar_bytes, sidecar_of
from avng_dask.formats.libraries.spectrum import Spectrum
from avng_dask.formats.tables import titles
from avng_dask.formats.tables.spectra import in_nanometres, stated_widths, without_fill, without_fill_in_any_unit
from avng_dask.raster.envi_header import Header, format_header
from avng_dask.raster.formats.envi import data_variable
from avng_dask.raster.quantity import declared_radiance
from avng_dask.storage import naming
from avng_dask.storage.location import Location
from avng_dask.storage.text import FIELD_FILE_BYTES, HEADER_BYTES, decode, read_limited
from avng_dask.version import __version__

_FORMAT = "ENVI spectral library"
_DATA_SUFFIXES = (".sli", ".SLI", ".slb", ".lib", ".spl", ".esl", ".img", ".dat")
_LIBRARY_MARK = re.compile(r"^\s*(file[ _]type\s*=.*spectral library|spectra[ _]names\s*=)", re.IGNORECASE | re.M)
_NOT_IN_HEADER = str.maketrans({",": " ", ";": " ", "{": "(", "}": ")"})


def _header_file(file: Location) -> Location | None:
    if naming.is_header(file.name):
        return file
    stems = [file.name, *(file.name.removesuffix(end) for end in _DATA_SUFFIXES if file.name.endswith(end))]
    headers = (file.parent / f"{stem}{end}" for stem in stems for end in (".hdr", ".HDR"))
    return next((header for header in headers if header.entry()), None)


def _library_header(file: Location) -> Location | None:
    header = _header_file(file)
    entry = header.entry() if header else None
    if header is None or entry is None or entry.size > HEADER_BYTES:
        return None
    return header if _LIBRARY_MARK.search(decode(header.read())) else None


def is_sli(file: Location) -> bool:
    """Whether a file is the data or the header of an ENVI spectral library, and not of an image."""
    return file.name.lower().endswith(".sli") or _library_header(file) is not None


def _data_file(header: Location) -> Location:
    stem = header.name[: -len(".hdr")]
    for suffix in (*_DATA_SUFFIXES, ""):
        if (file := header.parent / f"{stem}{suffix}").entry():
            return file
    raise AvngError(f"{header}: its data file (.sli) is missing")


def _per_channel(header: Header, key: str) -> np.ndarray | None:
    """A header's list with a value for each channel. A library's channels are its samples, and not its bands."""
    as_image = dataclasses.replace(header, fields=header.fields | {"bands": str(header.integer("samples"))})
    return as_image.per_band(key)


def _values(header: Header, file: Location) -> np.ndarray:
    """The data as (spectrum, channel), before any reflectance scale factor."""
    entry = file.entry()
    if entry is None:
        raise AvngError(f"{file}: no such file")
    if entry.size > FIELD_FILE_BYTES:
        raise AvngError(f"{file}: {entry.size:,} bytes is over the limit of {FIELD_FILE_BYTES:,}")
    if header.integer("bands", 1) != 1:
        raise header.error("a spectral library must have 'bands = 1'")
    one_band = dataclasses.replace(header, fields={"bands": "1", "interleave": "bsq"} | header.fields)
    return data_variable(one_band, file, entry.size).read_rows(0, header.integer("lines"))[:, 0]


class _Stored(NamedTuple):
    header: Header
    names: list[str]
    wavelength: np.ndarray
    """In nm, in the file's order."""
    values: np.ndarray
    """(spectrum, channel), not yet divided; NaN in channels that are listed as bad."""
    divisor: float | None


def _read_stored(file: Location) -> _Stored:
    header_file = _header_file(file)
    if header_file is None:
        raise AvngError(f"{file}: {'its header (.hdr) is missing' if file.entry() else 'no such file'}")
    header = Header.parse(read_limited(header_file, HEADER_BYTES), str(header_file))
    values = _values(header, _data_file(file) if file == header_file else file)
    wavelength, listed_good = _per_channel(header, "wavelength"), _per_channel(header, "bbl")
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
    return _Stored(header, names, wavelength, values, divisor)


def sli_spectra(file: Location) -> list[Spectrum]:
    """Each spectrum as a field measurement, whose unit is known only if the header has a scale factor."""
    stored = _read_stored(file)
    values = without_fill(stored.values, stored.divisor) / (stored.divisor or 1)
    wavelength, order = np.unique(stored.wavelength, return_index=True)
    # ENVI writes a factor of 1 whatever the values are, so that one proves nothing.
    stated = None if stored.divisor == 1 else stored.divisor
    return [
        Spectrum(name, _FORMAT, name, wavelength, row[order], divisor=stated)
        for name, row in zip(stored.names, values, strict=True)
    ]


def read_sli(file: Location) -> Library:
    """The whole library, in whatever unit it has."""
    stored = _read_stored(file)
    values = np.array([without_fill_in_any_unit(row) for row in stored.values]) / (stored.divisor or 1)
    widths = _per_channel(stored.header, "fwhm")
    fwhm = None if widths is None else stated_widths(widths, stored.wavelength)
    unit = " ".join(stored.header.fields.get(name, "") for name in ("quantity", "z plot titles", "data units"))
    library = Library.of(str(file), stored.names, stored.wavelength, values, fwhm=fwhm, is_rrs=titles.says_rrs(unit))
    is_radiance = "radiance" in titles.words(unit) or declared_radiance("", unit)
    return dataclasses.replace(library, quantity="radiance") if is_radiance else library


def sli_files(file: Location) -> list[Location]:
    """The files that a library at `file` takes up: its sidecar, its data, and its header under either name."""
    return [sidecar_of(file), file, file.parent / f"{file.name}.hdr", file.parent / f"{file.name[:-4]}.hdr"]


def as_sli(library: Library, file: Location) -> Contents:
    """What to write for a library at `file`: float32 data, the header, and a sidecar if it has metadata."""
    names = [on_one_line(name.translate(_NOT_IN_HEADER)) or "spectrum" for name in library.names]
    fields: dict[str, Any] = {
        "description": f"{{Spectral library; avng-dask {__version__}}}",
        "file type": "ENVI Spectral Library",
        "wavelength units": "Nanometers",
        "z plot titles": ["Wavelength", "Rrs (1/sr)" if library.quantity == "rrs" else library.quantity.title()],
        "spectra names": names,
        "wavelength": library.wavelength.round(6),
    }
    if library.fwhm is not None:
        fields["fwhm"] = library.fwhm.round(6)
    if not (is_known := np.isfinite(library.values).any(axis=0)).all():
        fields["bbl"] = is_known.astype(int)
    header = format_header((len(names), 1, len(library.wavelength)), "f4", "bsq", fields).encode()
    if len(header) > HEADER_BYTES:
        raise AvngError(f"{file}: the names of {len(names):,} spectra are too much for a header; average them first")
    sidecar = sidecar_bytes(library, names, with_quantity=False)
    return dict(zip(sli_files(file), (sidecar, library.values.astype("<f4").tobytes(), None, header), strict=True))
