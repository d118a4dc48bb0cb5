"""A library as the bytes of an ENVI .sli or of a table, each with its sidecar."""

from __future__ import annotations

import re
from typing import Any

import numpy as np

from avng_dask.analysis.libraries.library import Library
from avng_dask.analysis.libraries.metadata import FULL_NAME, KEY, QUANTITY, sidecar_of
from avng_dask.errors import AvngError
from avng_dask.formats.libraries.library_cells import is_about_bands, unique_title
from avng_dask.formats.tables import titles
from avng_dask.formats.tables.writing import table_bytes
from avng_dask.raster.formats.envi_header import format_header
from avng_dask.storage import limits
from avng_dask.storage.location import Location
from avng_dask.version import __version__

Contents = dict[Location, bytes | None]
"""In the order of writing, so that the file which readers open comes last. None is a file that must not be there."""

_NOT_IN_HEADER = str.maketrans({",": " ", ";": " ", "{": "(", "}": ")"})


def files_of(file: Location) -> list[Location]:
    """Those that a library at `file` takes up."""
    if not file.name.lower().endswith(".sli"):
        return [sidecar_of(file), file]
    return [sidecar_of(file), file, file.parent / f"{file.name}.hdr", file.parent / f"{file.name[:-4]}.hdr"]


def _sidecar(library: Library, names: list[str], *, with_quantity: bool) -> bytes | None:
    fields = {KEY: tuple(names)}
    if fields[KEY] != library.names:
        fields[FULL_NAME] = library.names
    if with_quantity:
        fields[QUANTITY] = (library.quantity,) * len(names)
    for title, cells in library.metadata.items():
        fields[unique_title(title, {*fields, FULL_NAME})] = cells
    return table_bytes(list(fields), zip(*fields.values(), strict=True), keep_numbers=True) if len(fields) > 1 else None


def _on_one_line(name: str) -> str:
    return " ".join("".join(letter if letter.isprintable() else " " for letter in name).split())


def as_sli(library: Library, file: Location) -> Contents:
    names = [_on_one_line(name.translate(_NOT_IN_HEADER)) or "spectrum" for name in library.names]
    fields: dict[str, Any] = {
        "description": f"{{Spectral library; avng-dask {__version__}}}",
        "file type": "ENVI Spectral Library",
        "wavelength units": "Nanometers",
        "z plot titles": ["Wavelength", "Rrs (1/sr)" if library.quantity == "rrs" else "Reflectance"],
        "spectra names": names,
        "wavelength": library.wavelength.round(6),
    }
    if library.fwhm is not None:
        fields["fwhm"] = library.fwhm.round(6)
    if not (is_known := np.isfinite(library.values).any(axis=0)).all():
        fields["bbl"] = is_known.astype(int)
    header = format_header((len(names), 1, len(library.wavelength)), "f4", "bsq", fields).encode()
    if len(header) > limits.HEADER_BYTES:
        raise AvngError(f"{file}: the names of {len(names):,} spectra are too much for a header; average them first")
    sidecar = _sidecar(library, names, with_quantity=False)
    return dict(zip(files_of(file), (sidecar, library.values.astype("<f4").tobytes(), None, header), strict=True))


def _column_titles(library: Library) -> list[str]:
    """The names, except those that would be read back as a unit, or as something other than a spectrum's name."""
    names = [_on_one_line(name) or "spectrum" for name in library.names]
    if library.is_scaled or all(map(titles.stated_divisor, names)):
        names = [f"spectrum {at}" if titles.stated_divisor(name) else name for at, name in enumerate(names, 1)]
    is_alone = len(names) == 1

    def is_taken(name: str) -> bool:
        is_unnamed = titles.Title.of(name).is_plain or re.fullmatch(r"column \d", name)
        return is_about_bands(name) or bool(is_alone and is_unnamed)

    return [f"{name} spectrum" if is_taken(name) else name for name in names]


def as_csv(library: Library, file: Location) -> Contents:
    """A wavelength column, and one column a spectrum. It keeps no widths."""
    names = _column_titles(library)
    short = library.values.astype("f4")
    values = short if np.array_equal(short, library.values, equal_nan=True) else library.values
    rows = ([wavelength, *band] for wavelength, band in zip(library.wavelength, values.T, strict=True))
    sidecar = _sidecar(library, names, with_quantity=library.quantity == "rrs")
    return dict(zip(files_of(file), (sidecar, table_bytes(["wavelength", *names], rows)), strict=True))
