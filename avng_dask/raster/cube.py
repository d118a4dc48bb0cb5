"""An Image's spectra: as fractions, in order of wavelength, and with the bad bands known."""

from __future__ import annotations

import dataclasses
import logging
import re
from dataclasses import dataclass

import numpy as np

from avng_dask.bands import USABLE_WINDOWS_NM, Bands, in_windows
from avng_dask.errors import AvngError
from avng_dask.raster import maps
from avng_dask.raster.frame import Frame, Window
from avng_dask.raster.image import Image, ImageVariable, Piece, spread_rows
from avng_dask.raster.quantity import (
    RADIANCE_VARIABLE,
    USUAL_COUNTS,
    Quantity,
    apparent_radiance,
    brightness,
    declared_radiance,
    divisor_for,
)
from avng_dask.raster.wavelengths import SOLAR_NM, sorted_bands

log = logging.getLogger(__name__)

_REFLECTANCE = re.compile(r"(surface_)?refl(ectance)?|rfl|rho.*", re.IGNORECASE)
_UNCORRECTED = ("rhot", "rhorc")  # ACOLITE's, beside the surface's rhos
_PROBED_ROWS = (3, 40)  # at the first try, and at the second
_PROBED_COLUMNS = 1024
_FEWEST_TO_JUDGE = 16  # pixels
_CORRECT = "correct it first, with `avng process`"
_INSIST = "give --quantity reflectance if it is that"
_RRS_UNITS = ("sr-1", "1/sr", "sr^-1")


def _spectral_variable(image: Image, quantity: Quantity | None) -> ImageVariable:
    spectral = {name: variable for name, variable in image.variables.items() if variable.bands}
    rrs = [name for name in spectral if name.lower() == "rrs"]
    named = [name for name in spectral if _REFLECTANCE.fullmatch(name)]
    named = [name for name in named if name.lower() not in _UNCORRECTED] or named
    radiance = [name for name in spectral if RADIANCE_VARIABLE.fullmatch(name)]
    asked = rrs if quantity == "rrs" else radiance if quantity == "radiance" else []
    choices = asked or named or rrs or radiance or list(spectral)
    if not choices:
        raise AvngError(f"{image.name}: has no wavelengths, so it is no cube of reflectance; --wavelengths gives them")
    if len(choices) > 1:
        raise AvngError(f"{image.name}: holds several cubes ({', '.join(choices)}); name one 'reflectance'")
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
    """The reflectance, Rrs or radiance of an Image. Its bands are counted in order of wavelength."""

    image: Image
    variable: ImageVariable
    """Its packing gives fractions, or sr-1."""
    bands: Bands
    """Ascending; `valid` marks the good ones."""
    order: np.ndarray
    """Each band's place in the variable."""
    quantity: Quantity
    radiance_sign: str | None = None
    """What showed it to be radiance, if the user did not say that it is."""

    @classmethod
    def as_given(cls, image: Image, quantity: Quantity | None = None) -> Cube:
        """Trusting the file: its values are fractions, and the bands that it does not list as bad are good."""
        variable = _spectral_variable(image, quantity)
        assert variable.bands is not None
        bands, order = sorted_bands(variable.bands, image.name)
        packing = variable.packing._replace(dtype=np.float32)
        if "avng_level" not in image.attrs:
            packing = packing.of_spectra(variable.layers(order[bands.good]), is_integer=variable.is_integer)
        units = str(variable.attrs.get("units", ""))
        says_rrs = variable.name.lower() == "rrs" or units in _RRS_UNITS
        held = quantity or ("rrs" if says_rrs else "reflectance")
        cube = cls(image, dataclasses.replace(variable, packing=packing), bands, order, held)
        return cube if quantity else cube.showing(declared_radiance(variable.name, units))

    def showing(self, radiance_sign: str | None, stated: Quantity | None = None) -> Cube:
        """The cube as radiance, if there is a sign of that. A quantity that the user `stated` stands all the same."""
        if radiance_sign is None or self.quantity == "radiance":
            return self
        if stated is None:
            return dataclasses.replace(self, quantity="radiance", radiance_sign=radiance_sign)
        log.warning("%s: looks like radiance, since %s, but is taken as %s", self.name, radiance_sign, stated)
        return self

    @classmethod
    def of(
        cls,
        image: Image,
        quantity: Quantity | None = None,
        *,
        scale: float | None = None,
        all_bands: bool = False,
        may_be_radiance: bool = False,
    ) -> Cube:
        """Checking the file: some pixels show which bands are blank, and what the values are.

        `scale` is the value that stands for a reflectance of 1, after any scaling that the file states. `all_bands`
        keeps those that are listed as bad, or that lie where the air absorbs. Radiance is refused, unless it is the
        `quantity` or the caller says that it `may_be_radiance`.
        """
        cube = cls.as_given(image, quantity)
        variable, bands, packing = cube.variable, cube.bands, cube.variable.packing
        good = in_windows(bands.wavelength, (SOLAR_NM,)) if all_bands else bands.good
        is_as_we_wrote = image.run is not None or (bool(image.files) and maps.is_map(image.attrs))
        # Our own files need no look, and a lazy cube is computed for one only to keep `scale` from spoiling it.
        is_probed = not (is_as_we_wrote or variable.reader.is_lazy) or scale not in (None, 1)
        spectra = np.zeros((0, len(good)), np.float32)
        if is_probed:
            spectra = _probe(image.frame, variable, cube.order).T
            good = good & _has_signal(spectra.T)
        if not is_as_we_wrote:
            title = f"{image.name.rsplit('/', 1)[-1]} {'' if variable.name == 'reflectance' else variable.name}"
            cube = cube.showing(apparent_radiance(spectra, Bands(bands.wavelength, bands.fwhm, good), title), quantity)
        if not may_be_radiance:
            cube.check_radiance_is_meant()
        if not good.any():
            windows = ", ".join(f"{low}-{high}" for low, high in USABLE_WINDOWS_NM)
            raise AvngError(f"{image.name}: has no good band with data in {windows} nm")
        divisor = divisor_for(brightness(spectra[:, good], bands.wavelength[good]), image.name, cube.quantity, scale)
        are_counts = variable.is_integer and np.all(packing.scale == 1) and cube.quantity != "radiance"
        if are_counts and not is_probed and scale is None:
            log.warning("%s: its whole numbers are no fractions, and are divided by %d", image.name, USUAL_COUNTS)
            divisor = USUAL_COUNTS
        variable = dataclasses.replace(variable, packing=packing.divided_by(divisor))
        return dataclasses.replace(cube, variable=variable, bands=Bands(bands.wavelength, bands.fwhm, good))

    def check_not_radiance(self, needer: str) -> None:
        """Refuses radiance, which `needer`, such as "the layer 'ndvi'", cannot work on."""
        if self.quantity == "radiance":
            since = f", since {self.radiance_sign}," if self.radiance_sign else ","
            insist = f", or {_INSIST}" if self.radiance_sign else ""
            raise AvngError(f"{self.name}: holds radiance{since} and {needer} needs reflectance; {_CORRECT}{insist}")

    def check_radiance_is_meant(self) -> None:
        """Refuses radiance that the user may be taking for reflectance."""
        if self.radiance_sign:
            raise AvngError(
                f"{self.name}: holds radiance, since {self.radiance_sign}; {_CORRECT}, or give --quantity radiance "
                f"to use it as it is, or {_INSIST}"
            )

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
