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
from avng_dask.raster import maps
from avng_dask.raster.frame import Frame, Window
from avng_dask.raster.image import Image, ImageVariable, Piece, spread_rows
from avng_dask.raster.wavelengths import SOLAR_NM, sorted_bands

log = logging.getLogger(__name__)

Quantity = Literal["reflectance", "rrs"]

_REFLECTANCE = re.compile(r"(surface_)?refl(ectance)?|rfl|rho.*", re.IGNORECASE)
_RADIANCE = re.compile(r"radiance|rdn|rad", re.IGNORECASE)
_PROBED_ROWS = (3, 40)  # at the first try, and at the second
_PROBED_COLUMNS = 1024
_FEWEST_TO_JUDGE = 16  # pixels
_LARGEST_FRACTION, _LARGEST_PERCENT = 2.0, 130.0
_USUAL_COUNTS = 10_000
_RRS_UNITS = ("sr-1", "1/sr", "sr^-1")


def guessed_divisor(values: np.ndarray, name: str) -> float:
    """What turns `values` into fractions, where their file `name` does not say that they are percent or counts."""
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
    left = max(frame.samples - _PROBED_COLUMNS, 0) // 2
    columns = slice(left, min(left + _PROBED_COLUMNS, frame.samples))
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
    """For each band of `spectra` (band, pixel), whether it holds data.

    Processors write no data, or one value of zero or less, into the bands that they give up.
    """
    if not spectra.shape[1]:
        return np.ones(len(spectra), bool)
    is_blank = (spectra == spectra[:, :1]).all(axis=1) & (spectra[:, 0] <= 0) & (spectra.shape[1] >= _FEWEST_TO_JUDGE)
    return (np.isfinite(spectra).mean(axis=1) > 0.5) & ~is_blank


@dataclass(frozen=True)
class Cube:
    """The reflectance or Rrs of an Image. Its bands are counted in order of wavelength."""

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
        """Checking the file: some pixels show which bands are blank, and whether the values are fractions.

        `scale` is the value that stands for a reflectance of 1, after any scaling that the file states. `all_bands`
        keeps those that are listed as bad, or that lie where the air absorbs.
        """
        given = cls.as_given(image, quantity)
        variable, bands, packing = given.variable, given.bands, given.variable.packing
        good = in_windows(bands.wavelength, (SOLAR_NM,)) if all_bands else bands.good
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
        variable = dataclasses.replace(variable, packing=packing.divided_by(scale or 1))
        return dataclasses.replace(given, variable=variable, bands=Bands(bands.wavelength, bands.fwhm, good))

    @property
    def title(self) -> str:
        """The flight id or the file's name. It has no folder, so a map does not depend on where its input lay."""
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
        """The quality flags, if they are ours; another processor's mean other things."""
        flags = self.image.variables.get("quality")
        return flags if flags and str(flags.attrs.get("flag_meanings", "")).startswith("no_data saturated") else None

    def piece(self, window: Window, index: np.ndarray) -> Piece:
        return self.variable.piece(window, self.order[index])

    def read(self, window: Window, index: np.ndarray) -> np.ndarray:
        """float32 (band, row, column) of the bands `index`, with NaN for no data."""
        return self.variable.read(window, self.order[index])
