"""Other sensors' bands, by name or from a file of responses, and the weights that resample spectra to them."""

from __future__ import annotations

import functools
import re
from dataclasses import dataclass, replace
from importlib import resources
from typing import NamedTuple

import numpy as np

from avng_dask.bands import Bands
from avng_dask.errors import AvngError
from avng_dask.formats.field.libraries import read_library
from avng_dask.formats.libraries.envi import is_sli
from avng_dask.formats.libraries.grid import Curve, Grid, Weights
from avng_dask.formats.libraries.library import Library
from avng_dask.formats.tables.band_lists import BandList, read_band_list
from avng_dask.storage.location import Location, PathLike

_LISS_IV_NM = {"B2": (520, 590), "B3": (620, 680), "B4": (770, 860)}
"""As in chapter 13 of the science report, which prints no response, so each band is flat between its edges."""
_MEASURED = ("sentinel-2a", "sentinel-2b", "landsat-9", "landsat-8", "landsat-7", "landsat-5", "aster", "modis")
SENSORS = ("liss-iv", *_MEASURED)
_ALIASES = {
    "liss-iv": "liss4",
    "sentinel-2a": "sentinel2|sentinel|s2a?|msi",
    "sentinel-2b": "s2b",
    "landsat-8": "landsat|l8|(landsat8?)?oli",
    "landsat-9": "l9|(landsat9)?oli2",
    "landsat-7": "l7|(landsat7)?etm",
    "landsat-5": "l5|(landsat5)?tm",
}
_FAINT = 0.02


class Resampling(NamedTuple):
    """The weights that simulate a sensor's `bands` from a cube's."""

    bands: Bands
    names: tuple[str, ...]
    matrix: np.ndarray
    """(new band, band). Each row sums to 1, and is 0 at bands that are not valid."""


@dataclass(frozen=True, eq=False)
class Sensor:
    """A sensor's bands, in nm, each with a measured response curve or else Gaussian."""

    name: str
    bands: Bands
    band_names: tuple[str, ...]
    curves: tuple[Curve, ...] = ()
    """One for each band, or none if the bands are Gaussian."""

    @classmethod
    def of_curves(cls, name: str, band_names: tuple[str, ...], curves: tuple[Curve, ...]) -> Sensor:
        bands = Bands.of(np.array([curve.centre for curve in curves]), np.array([curve.fwhm for curve in curves]))
        return cls(name, bands, band_names, curves)

    def _from(self, grid: Grid) -> Weights:
        return grid.to_curves(self.curves) if self.curves else grid.to_bands(self.bands)

    def _kept(self, is_covered: np.ndarray, wavelength: np.ndarray, what: str) -> np.ndarray:
        """The indices of the covered bands, in order of wavelength. It is an error if there are none."""
        if not is_covered.any():
            span = f" ({wavelength.min():.0f}-{wavelength.max():.0f} nm)" if len(wavelength) else ""
            raise AvngError(f"{what}{span} are too few or too broad to cover any band of {self.name}")
        order = np.argsort(self.bands.wavelength, kind="stable")
        return order[is_covered[order]]

    def weights(self, bands: Bands) -> Resampling:
        """The resampling from the valid ones of `bands` to those of the sensor's bands that they cover."""
        order = np.argsort(bands.wavelength, kind="stable")
        shares, least = self._from(Grid.of(bands.wavelength[order], bands.fwhm[order]))
        shares = shares[:, np.argsort(order)] * bands.valid
        kept = self._kept(shares.sum(axis=1) >= least, bands.wavelength[bands.valid], "the usable bands")
        matrix = shares[kept] / shares[kept].sum(axis=1, keepdims=True)
        return Resampling(self.bands.subset(kept), tuple(self.band_names[band] for band in kept), matrix)

    def resample(self, library: Library) -> Library:
        """A library resampled to those of the sensor's bands that any of its spectra covers."""
        values = self._from(library.grid).apply(library.values)
        kept = self._kept(np.isfinite(values).any(axis=0), library.wavelength, f"{library.source}: its bands")
        wavelength, fwhm = self.bands.wavelength[kept], self.bands.fwhm[kept]
        return replace(library, wavelength=wavelength, values=values[:, kept], fwhm=fwhm)


@functools.cache
def _shipped(name: str) -> Sensor:
    if name == "liss-iv":
        flat = tuple(Curve(np.array(edges, float), np.ones(2)) for edges in _LISS_IV_NM.values())
        return Sensor.of_curves(name, tuple(_LISS_IV_NM), flat)
    with (resources.files(__package__) / "data" / "responses.npz").open("rb") as file, np.load(file) as table:
        keys = [key for key in table.files if key.startswith(f"{name} ")]
        curves = tuple(Curve(*table[key].astype(float)) for key in keys)
    return Sensor.of_curves(name, tuple(key.split()[1] for key in keys), curves)


def _known(text: str) -> str | None:
    plain = re.sub(r"[-_ +]", "", text.lower())
    return next(
        (name for name in SENSORS if plain == name.replace("-", "") or re.fullmatch(_ALIASES.get(name, name), plain)),
        None,
    )


def find_sensor(name_or_file: PathLike | Location) -> Sensor:
    """One of SENSORS by name; or from a table of response curves, one of centres and widths, or an ENVI header."""
    if isinstance(name_or_file, str) and (name := _known(name_or_file)):
        return _shipped(name)
    file = Location.of(name_or_file)
    if not file.entry():
        raise AvngError(f"{name_or_file}: is no file of responses, and none of the sensors {', '.join(SENSORS)}")
    listed = None if is_sli(file) else read_band_list(file)
    return _gaussian(listed, file) if listed else _of_library(file)


# Files of responses


def _numbered(count: int) -> tuple[str, ...]:
    return tuple(f"B{band}" for band in range(1, count + 1))


def _gaussian(listed: BandList, file: Location) -> Sensor:
    """Without widths, each band is as wide as the spacing."""
    wavelength, fwhm, names = listed.wavelength, listed.fwhm, listed.names
    if fwhm is None:
        ascending, place = np.unique(wavelength, return_inverse=True)
        grid = Grid.of(ascending)
        fwhm = (grid.high - grid.low)[place]
    is_named = len(names) == len(wavelength) and all(names)
    return Sensor(file.name, Bands.of(wavelength, fwhm), names if is_named else _numbered(len(wavelength)))


def _are_curves(table: Library) -> bool:
    """Whether a library holds response curves, which fall to nothing at most of their ends as spectra do not."""
    values = np.nan_to_num(table.values)
    return len(values) == 1 or bool((values[:, [0, -1]] <= _FAINT * values.max(axis=1, keepdims=True)).mean() >= 0.5)


def _of_library(file: Location) -> Sensor:
    """From a library of response curves, or with the bands of an ENVI library of spectra."""
    table = read_library(file)
    if not _are_curves(table):
        if is_sli(file):
            return Sensor(file.name, table.bands, _numbered(len(table.wavelength)))
        raise AvngError(f"{file}: its columns are no response curves; title centres 'wavelength' and widths 'fwhm'")
    responses = np.maximum(np.nan_to_num(table.values), 0)
    if empty := [name for name, response in zip(table.names, responses, strict=True) if not response.any()]:
        raise AvngError(f"{file}: the band {empty[0][:40]!r} has no response above zero")
    return Sensor.of_curves(file.name, table.names, tuple(Curve(table.wavelength, response) for response in responses))
