"""A radiance cube's bands: where a header states their wavelengths, and putting them in order."""

from __future__ import annotations

import re
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from avng_dask.raster.formats.envi_header import Header
from avng_dask.raster.raster import Raster
from avng_dask.storage.location import Location

_NUMBER = r"(?<![\w.])(\d+(?:\.\d*)?(?:e[-+]?\d+)?)"
_IN_BAND_NAME = (
    _NUMBER + r"[\s_]*(?:nanomet|micromet|micron|[nuµμ]m\b)",  # GDAL's "376.44 Nanometers"
    r"\((\d+\.\d+)[^()\d]*\)$",  # ENVI's "Resize (Band 1:file) (376.4400)"
    r"^(\d+\.\d+|\d{3,4})$",
)
_TIE_NM = 1e-4
"""Added to the second of two equal wavelengths, since an index must be unique."""


class Cube(NamedTuple):
    raster: Raster
    wavelength: np.ndarray
    fwhm: np.ndarray
    listed_good: np.ndarray


def band_centres(header: Header) -> np.ndarray | None:
    """In the header's own unit. GDAL drops `wavelength`, and keeps the values in `band names`."""
    if "wavelength" in header.fields:
        return header.per_band("wavelength")
    names = header.items("band names")
    return centres_in_names(names) if len(names) == header.integer("bands") else None


def centres_in_names(names: list[str]) -> np.ndarray | None:
    for pattern in _IN_BAND_NAME:
        found = [match[1] for name in names if (match := re.search(pattern, name, re.IGNORECASE))]
        if len(found) == len(names):
            return np.array(found, float)
    return None


def ascending(wavelength: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The order that sorts the bands, and their wavelengths in nm, each greater than the last."""
    order = np.argsort(wavelength, kind="stable")
    centres = wavelength[order].astype(float)
    for band in range(1, len(centres)):
        if centres[band] <= centres[band - 1]:
            centres[band] = round(centres[band - 1] + _TIE_NM, 4)
    return order, centres


def is_ascending(wavelength: np.ndarray) -> bool:
    return bool((np.diff(wavelength) > 0).all())


def in_wavelength_order(cube: Cube) -> Cube:
    """The spectrometers of AVIRIS Classic overlap, so its wavelengths step back three times."""
    if is_ascending(cube.wavelength):
        return cube
    order, centres = ascending(cube.wavelength)
    return Cube(_Reordered(cube.raster, order), centres, cube.fwhm[order], cube.listed_good[order])


@dataclass(frozen=True)
class _Reordered:
    stored: Raster
    order: np.ndarray

    @property
    def file(self) -> Location:
        return self.stored.file

    @property
    def shape(self) -> tuple[int, int, int]:
        return self.stored.shape

    @property
    def has_rows_apart(self) -> bool:
        return self.stored.has_rows_apart

    def read(self, start: int, out: np.ndarray) -> np.ndarray:
        self.stored.read(start, out)
        moved = np.flatnonzero(self.order != np.arange(len(self.order)))
        out[:, moved] = out[:, self.order[moved]]
        return out
