"""A raster's bands: their wavelengths and widths as files state them, their order, and choosing among them."""

from __future__ import annotations

import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from avng_dask.bands import Bands, in_windows
from avng_dask.errors import AvngError
from avng_dask.raster.envi_header import Header

SOLAR_NM = (250, 3000)
SPECTROMETER_WIDTHS_NM = (0.5, 50)
"""The band widths that an imaging spectrometer may have."""

_LARGEST_WAVELENGTH_UM = 20
_LARGEST_WIDTH_UM = 0.4
_TIE_NM = 1e-4  # added to the second of two equal wavelengths, since an index must be unique
_FURTHEST_CHOICE_NM = 15
_WIDEST_GUESS = 0.07  # of the wavelength, as with Landsat and Sentinel-2
_MOST_STEPS_BACK = 0.1  # of all steps; more, and the bands are in no order

_NG_SPACING_NM, _NG_SPACING_TOLERANCE_NM = 5, 0.1
# AVIRIS-NG's band width (nm) by wavelength, from its 2017 calibration.
_NG_WAVELENGTH = (377, 700, 1000, 1300, 1600, 1900, 2200, 2500)
_NG_FWHM = (5.585, 5.73, 5.778, 5.79, 5.8, 5.834, 5.906, 6.022)

_NUMBER = r"(?<![\w.])(\d+(?:\.\d*)?(?:e[-+]?\d+)?)"
_IN_BAND_NAME = (
    _NUMBER + r"[\s_]*(?:nanomet|micromet|micron|[nuµμ]m\b)",  # GDAL's "376.44 Nanometers"
    r"\((\d+\.\d+)[^()\d]*\)$",  # ENVI's "Resize (Band 1:file) (376.4400)"
    r"^(\d+\.\d+|\d{3,4})$",
)


class StatedBands(NamedTuple):
    """Bands as a file has them: in any order, and in nm or micrometres."""

    wavelength: np.ndarray
    fwhm: np.ndarray | None = None
    listed_good: np.ndarray | None = None

    def subset(self, index: np.ndarray) -> StatedBands:
        fwhm, listed_good = (None if values is None else values[index] for values in (self.fwhm, self.listed_good))
        return StatedBands(self.wavelength[index], fwhm, listed_good)


def centres_in_names(names: list[str]) -> np.ndarray | None:
    """The wavelength in each band name, in its own unit; None unless they all hold one in the same form."""
    for pattern in _IN_BAND_NAME:
        found = [match[1] for name in names if (match := re.search(pattern, name, re.IGNORECASE))]
        if len(found) == len(names):
            return np.array(found, float)
    return None


def band_centres(header: Header) -> np.ndarray | None:
    """An ENVI header's wavelengths, in its own unit. GDAL drops `wavelength`, and keeps the values in `band names`."""
    if "wavelength" in header.fields:
        return header.per_band("wavelength")
    names = header.items("band names")
    return centres_in_names(names) if len(names) == header.integer("bands") else None


def centres_in_nanometres(wavelength: np.ndarray) -> np.ndarray:
    """From nm or micrometres. The unit is told by size, which cannot mislead as a missing or wrong label can."""
    return np.round(wavelength * (1000 if wavelength.max() < _LARGEST_WAVELENGTH_UM else 1), 4)


def ascending(wavelength: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The order that sorts the bands, and their wavelengths in nm, each greater than the last."""
    order = np.argsort(wavelength, kind="stable")
    centres = wavelength[order].astype(float)
    for band in range(1, len(centres)):
        if centres[band] <= centres[band - 1]:
            centres[band] = round(centres[band - 1] + _TIE_NM, 4)
    return order, centres


def _usual_spacing(wavelength: np.ndarray) -> float:
    """The median step in nm. It follows the file's order if it can, which keeps overlapping spectrometers apart."""
    steps = np.diff(wavelength)
    if not steps.size:
        return 0.0
    is_ordered = min(np.mean(steps < 0), np.mean(steps > 0)) <= _MOST_STEPS_BACK
    return float(np.median(abs(steps) if is_ordered else np.diff(np.sort(wavelength))))


def guessed_widths(wavelength: np.ndarray) -> np.ndarray:
    """Each band's FWHM in nm, for a file that states none. `wavelength` is in nm, in the file's order.

    AVIRIS-NG's bands get its calibrated widths, and another spectrometer's get their usual spacing. The bands of a
    multispectral sensor get the distance to their nearer neighbour.
    """
    spacing = _usual_spacing(wavelength)
    if abs(spacing - _NG_SPACING_NM) < _NG_SPACING_TOLERANCE_NM:
        return np.round(np.interp(wavelength, _NG_WAVELENGTH, _NG_FWHM), 4)
    if SPECTROMETER_WIDTHS_NM[0] <= spacing <= SPECTROMETER_WIDTHS_NM[1]:
        return np.round(np.full(len(wavelength), spacing), 4)
    order, centres = ascending(wavelength)
    steps = np.diff(centres)
    nearer = np.minimum(np.r_[steps, np.inf], np.r_[np.inf, steps])
    widths = np.minimum(np.maximum(nearer, np.median(nearer)), _WIDEST_GUESS * centres)
    return widths[np.argsort(order)]


def sorted_bands(stated: StatedBands, name: str) -> tuple[Bands, np.ndarray]:
    """The bands in nm and ascending, and each one's place in the file `name`. Good solar bands are `valid`."""
    if not np.isfinite(stated.wavelength).all():
        raise AvngError(f"{name}: a wavelength is not a number")
    centres = centres_in_nanometres(stated.wavelength)
    order, wavelength = ascending(centres)
    solar = in_windows(wavelength, (SOLAR_NM,))
    is_counting = np.array_equal(stated.wavelength, np.arange(len(order)) + 1) and len(order) > 1
    if not solar.any() or is_counting:
        raise AvngError(
            f"{name}: wavelengths {stated.wavelength.min():g} to {stated.wavelength.max():g} are not solar nm or um"
        )
    if stated.fwhm is not None and (stated.fwhm > 0).all():
        fwhm = stated.fwhm * (1000 if np.median(stated.fwhm) < _LARGEST_WIDTH_UM else 1)
    else:
        fwhm = guessed_widths(centres)
    listed = solar if stated.listed_good is None else solar & stated.listed_good[order]
    return Bands(wavelength, fwhm[order], listed), order


def choose_bands(wavelength: np.ndarray, wanted: str | Sequence[float] | None) -> np.ndarray:
    """The places of the `wanted` bands: wavelengths in nm, or text like "450,2000-2400". None is all, ascending."""
    if wanted is None:
        return np.argsort(wavelength, kind="stable")
    chosen: list[int] = []
    for item in wanted.split(",") if isinstance(wanted, str) else map(str, wanted):
        found = re.fullmatch(r"\s*(\d+\.?\d*)\s*(?:[-:]\s*(\d+\.?\d*)\s*)?", item)
        if not found:
            raise AvngError(f"bands: {item!r} is neither a wavelength in nm nor a range like 2000-2400")
        if found[2]:
            index = np.flatnonzero((wavelength >= float(found[1])) & (wavelength <= float(found[2])))
        else:
            gap = abs(wavelength - float(found[1]))
            index = np.flatnonzero(gap == min(gap.min(), _FURTHEST_CHOICE_NM))[:1]
        if not index.size:
            raise AvngError(
                f"bands: none lies at {item.strip()} nm; they span {wavelength.min():.0f} to {wavelength.max():.0f}"
            )
        chosen += index.tolist()
    return np.array(list(dict.fromkeys(chosen)))
