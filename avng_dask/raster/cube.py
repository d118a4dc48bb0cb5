"""An Image's spectra: as fractions, in order of wavelength, and with the bad bands known."""

from __future__ import annotations

import dataclasses
import logging
import re
from dataclasses import dataclass
from typing import Literal

import numpy as np

from avng_dask.bands import USABLE_WINDOWS_NM, Bands, in_windows
from avng_dask.errors import AvngError
from avng_dask.formats.deliveries.spectral import ascending
from avng_dask.raster import maps
from avng_dask.raster.frame import Frame, Window
from avng_dask.raster.image import Image, ImageVariable, Piece, StatedBands
from avng_dask.raster.raster import spread_rows

log = logging.getLogger(__name__)

Quantity = Literal["reflectance", "rrs"]

_REFLECTANCE = re.compile(r"(surface_)?refl(ectance)?|rfl|rho.*", re.IGNORECASE)
_RADIANCE = re.compile(r"radiance|rdn|rad", re.IGNORECASE)
_LARGEST_MICROMETRES, _LARGEST_WIDTH_MICROMETRES = 20, 0.4
_SOLAR_NM = (250, 3000)
_WIDEST_GUESS = 0.07  # of the wavelength, as with Landsat and Sentinel-2
_PROBED_ROWS, _PROBED_PIXELS, _FEWEST_TO_JUDGE = (3, 40), 1024, 16
_LARGEST_FRACTION, _LARGEST_PERCENT = 2.0, 130.0
_USUAL_COUNTS = 10_000
_RRS_UNITS = ("sr-1", "1/sr", "sr^-1")


def sorted_bands(stated: StatedBands, name: str) -> tuple[Bands, np.ndarray]:
    """In nm and ascending, and each one's place in the file. The unit is told by size, as a label may be wrong."""
    if not np.isfinite(stated.wavelength).all():
        raise AvngError(f"{name}: a wavelength is not a number")
    in_micrometres = stated.wavelength.max() < _LARGEST_MICROMETRES
    order, wavelength = ascending(np.round(stated.wavelength * (1000 if in_micrometres else 1), 4))
    solar = in_windows(wavelength, (_SOLAR_NM,))
    is_counting = np.array_equal(stated.wavelength, np.arange(len(order)) + 1) and len(order) > 1
    if not solar.any() or is_counting:
        raise AvngError(
            f"{name}: wavelengths {stated.wavelength.min():g} to {stated.wavelength.max():g} are not solar nm or um"
        )
    if stated.fwhm is not None and (stated.fwhm > 0).all():
        is_small = np.median(stated.fwhm) < _LARGEST_WIDTH_MICROMETRES
        fwhm = stated.fwhm[order] * (1000 if is_small else 1)
    else:
        fwhm = guessed_widths(wavelength)
    listed = solar if stated.listed_good is None else solar & stated.listed_good[order]
    return Bands(wavelength, fwhm, listed), order


def guessed_widths(wavelength: np.ndarray) -> np.ndarray:
    """The distance to the nearer neighbour, but no less than is usual, since spectrometers overlap."""
    steps = np.diff(wavelength)
    nearer = np.minimum(np.r_[steps, np.inf], np.r_[np.inf, steps])
    return np.minimum(np.maximum(nearer, np.median(nearer)), _WIDEST_GUESS * wavelength)


def guessed_divisor(values: np.ndarray, name: str) -> float:
    """For spectra whose file does not say that they are percent or counts."""
    known = values[np.isfinite(values)]
    if not len(known) or np.median(known) <= _LARGEST_FRACTION:
        return 1.0
    divisor = 100 if np.percentile(known, 99) <= _LARGEST_PERCENT else _USUAL_COUNTS
    log.warning(
        "%s: values near %.3g are no fractions, and are divided by %d; --scale sets that",
        name,
        np.median(known),
        divisor,
    )
    return divisor


def _spectral_variable(image: Image, quantity: Quantity | None) -> ImageVariable:
    spectral = {name: variable for name, variable in image.variables.items() if variable.bands}
    rrs = [name for name in spectral if name.lower() == "rrs"]
    named = [name for name in spectral if _REFLECTANCE.fullmatch(name)]
    choices = (rrs if quantity == "rrs" else []) or named or rrs or list(spectral)
    if not choices:
        raise AvngError(f"{image.name}: has no wavelengths, so it is no cube of reflectance")
    if len(choices) > 1:
        raise AvngError(f"{image.name}: holds several cubes ({', '.join(choices)}); name one 'reflectance'")
    if _RADIANCE.fullmatch(choices[0]):
        raise AvngError(f"{image.name}: holds radiance; correct it first, with `avng process`")
    return spectral[choices[0]]


def _probe(frame: Frame, variable: ImageVariable, index: np.ndarray) -> np.ndarray:
    """(band, pixel): some pixels with data, from a few rows, or from more if those are empty."""
    found = np.zeros((len(index), 0), np.float32)
    left = max(frame.samples - _PROBED_PIXELS, 0) // 2
    columns = slice(left, min(left + _PROBED_PIXELS, frame.samples))
    height = max(min(_FEWEST_TO_JUDGE * 4 // frame.samples, frame.lines), 1)
    for count in _PROBED_ROWS:
        starts = spread_rows(frame.lines - height + 1, count)
        rows = [variable.read(Window(slice(start, start + height), columns), index) for start in starts]
        spectra = np.concatenate(rows, axis=1).reshape(len(index), -1)
        found = spectra[:, (spectra > 0).any(axis=0)]
        if found.shape[1] >= min(_FEWEST_TO_JUDGE, frame.lines * frame.samples):
            break
    return found


def _has_signal(spectra: np.ndarray) -> np.ndarray:
    """By band. Processors write no data, or one value of zero or less, into the bands that they give up."""
    if not spectra.shape[1]:
        return np.ones(len(spectra), bool)
    is_blank = (spectra == spectra[:, :1]).all(axis=1) & (spectra[:, 0] <= 0) & (spectra.shape[1] >= _FEWEST_TO_JUDGE)
    return (np.isfinite(spectra).mean(axis=1) > 0.5) & ~is_blank


@dataclass(frozen=True)
class Cube:
    image: Image
    variable: ImageVariable
    """Its packing gives fractions, or sr-1."""
    bands: Bands
    """Ascending; `valid` marks the good ones."""
    order: np.ndarray
    """Each band's place in the variable."""
    quantity: Quantity

    @classmethod
    def as_given(cls, image: Image, quantity: Quantity | None = None) -> Cube:
        """Trusting the file: its values are fractions, and the bands that it does not list as bad are good."""
        variable = _spectral_variable(image, quantity)
        assert variable.bands is not None
        bands, order = sorted_bands(variable.bands, image.name)
        # Zero is also a real value; a pixel of nothing but zeros is no data in any case.
        packing = variable.packing._replace(fill=variable.packing.fill or None, dtype=np.float32)
        says_rrs = variable.name.lower() == "rrs" or variable.attrs.get("units") in _RRS_UNITS
        quantity = quantity or ("rrs" if says_rrs else "reflectance")
        return cls(image, dataclasses.replace(variable, packing=packing), bands, order, quantity)

    @classmethod
    def of(
        cls, image: Image, quantity: Quantity | None = None, *, scale: float | None = None, all_bands: bool = False
    ) -> Cube:
        """`scale` is the value that stands for a reflectance of 1, after any scaling that the file states."""
        given = cls.as_given(image, quantity)
        variable, bands, packing = given.variable, given.bands, given.variable.packing
        good = in_windows(bands.wavelength, (_SOLAR_NM,)) if all_bands else bands.good
        is_as_we_wrote = image.run is not None or (bool(image.files) and maps.is_map(image.attrs))
        if not is_as_we_wrote and not variable.reader.is_lazy:
            spectra = _probe(image.frame, variable, given.order)
            good = good & _has_signal(spectra)
            scale = scale or guessed_divisor(spectra[good], image.name)
        elif scale is None and variable.is_integer and np.all(packing.scale == 1):
            log.warning("%s: its whole numbers are no fractions, and are divided by %d", image.name, _USUAL_COUNTS)
            scale = _USUAL_COUNTS
        if not good.any():
            windows = ", ".join(f"{low}-{high}" for low, high in USABLE_WINDOWS_NM)
            raise AvngError(f"{image.name}: has no good band with data in {windows} nm")
        packing = packing._replace(scale=packing.scale / (scale or 1), offset=packing.offset / (scale or 1))
        variable = dataclasses.replace(variable, packing=packing)
        return dataclasses.replace(given, variable=variable, bands=Bands(bands.wavelength, bands.fwhm, good))

    @property
    def title(self) -> str:
        """With no folder, so that a map does not depend on where its input lay."""
        return str(self.image.attrs.get("flight_id") or self.name.rsplit("/", 1)[-1])

    @property
    def name(self) -> str:
        return self.image.name

    @property
    def frame(self) -> Frame:
        return self.image.frame

    @property
    def good(self) -> np.ndarray:
        """The places of the good bands."""
        return np.flatnonzero(self.bands.valid)

    @property
    def quality(self) -> ImageVariable | None:
        """Our own flags; another's mean other things."""
        flags = self.image.variables.get("quality")
        return flags if flags and str(flags.attrs.get("flag_meanings", "")).startswith("no_data saturated") else None

    def piece(self, window: Window, index: np.ndarray) -> Piece:
        return self.variable.piece(window, self.order[index])

    def read(self, window: Window, index: np.ndarray) -> np.ndarray:
        """float32 (band, row, column)"""
        return self.variable.read(window, self.order[index])
