"""CUBE as the verbs take it: an image, or a table of spectra that stands for one."""

from __future__ import annotations

import dataclasses
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from avng_dask.analysis.libraries.library import Library
from avng_dask.analysis.libraries.reading import is_library, read_library
from avng_dask.analysis.maps.angles import ANGLES
from avng_dask.analysis.maps.tables import table_as_cube
from avng_dask.engine.runner import Arrays
from avng_dask.errors import AvngError
from avng_dask.layers.finished import Angles
from avng_dask.raster.cube import Cube, Quantity
from avng_dask.raster.frame import Window
from avng_dask.raster.image import Image, ImageVariable, Piece
from avng_dask.raster.opening import open_image
from avng_dask.raster.variable import choose_bands
from avng_dask.retrieval.quality import Quality
from avng_dask.settings import AnalysisSettings
from avng_dask.storage.location import Location

QUALITY = "quality"


class Spectra(NamedTuple):
    """One window's pixels, row after row."""

    values: np.ndarray
    """float32 (band, pixel), with NaN for no data."""
    wanted: np.ndarray
    """Not flagged, and not the zeros that stand for no data."""
    quality: np.ndarray | None
    angles: Angles | None

    @property
    def usable(self) -> np.ndarray:
        """Wanted, and with a value in every band."""
        return self.wanted & np.isfinite(self.values.sum(axis=0))

    def of(self, chosen: np.ndarray) -> np.ndarray:
        """The values of the pixels that are marked."""
        return self.values if chosen.all() else self.values.compress(chosen, axis=1)


@dataclass(frozen=True)
class Unpacker:
    """The worker's half of a `Reading`."""

    key: str
    masked: int

    def __call__(self, read: Arrays, unmasked: int = 0) -> Spectra:
        values = read[self.key].reshape(len(read[self.key]), -1)
        wanted = np.ones(values.shape[1], bool)
        if len(values) > 1 and (is_zero := values[0] == 0).any():
            wanted[is_zero] = values[:, is_zero].any(axis=0)
        quality = (
            np.nan_to_num(read[QUALITY], nan=Quality.NO_DATA).astype(np.uint16).ravel() if QUALITY in read else None
        )
        if quality is not None:
            wanted &= quality & np.uint16(self.masked & ~unmasked) == 0
        angles = Angles(*read[ANGLES].reshape(len(Angles._fields), -1)) if ANGLES in read else None
        return Spectra(values, wanted, quality, angles)


@dataclass(frozen=True)
class Reading:
    """Some bands of a cube, with its flags."""

    cube: Cube
    index: np.ndarray
    masked: Quality
    angles: ImageVariable | None = None

    @property
    def unpack(self) -> Unpacker:
        return Unpacker(self.cube.quantity, int(self.masked))

    def pieces(self, window: Window) -> dict[str, Piece]:
        pieces: dict[str, Piece] = {self.cube.quantity: self.cube.piece(window, self.index)}
        for key, variable in ((QUALITY, self.cube.quality), (ANGLES, self.angles)):
            if variable:
                pieces[key] = variable.piece(window)
        return pieces


@dataclass(frozen=True)
class Input:
    cube: Cube
    settings: AnalysisSettings
    table: Library | None = None
    """If one stands for the cube, which then has a spectrum to a row."""

    @classmethod
    def open(cls, source: Any, settings: AnalysisSettings) -> Input:
        if _is_table(source):
            return cls.of_table(read_library(source), settings)
        return cls(_cube(open_image(source), settings.quantity, settings), settings)

    @classmethod
    def of_table(cls, table: Library, settings: AnalysisSettings) -> Input:
        return cls(table_as_cube(table, settings), settings, table)

    @property
    def is_object(self) -> bool:
        return not self.cube.image.files

    def reading(self, index: np.ndarray, angles: ImageVariable | None = None) -> Reading:
        masked = Quality.NO_DATA | sum(Quality[name.upper()] for name in self.settings.mask)
        return Reading(self.cube, index, masked, angles)

    def as_quantity(self, quantity: Quantity) -> Input:
        """Its own Rrs or reflectance if it has both, as a product has; otherwise itself."""
        has_both = all(name in self.cube.image.variables for name in ("reflectance", "rrs"))
        if quantity == self.cube.quantity or not has_both:
            return self
        return dataclasses.replace(self, cube=_cube(self.cube.image, quantity, self.settings))

    def chosen_bands(self, wanted: str | Sequence[float] | None) -> np.ndarray:
        """The good bands, or those of them that `wanted` names: wavelengths and ranges in nm."""
        good = self.cube.good
        if wanted is None:
            return good
        try:
            return good[np.sort(choose_bands(self.cube.bands.wavelength[good], wanted))]
        except AvngError as error:
            raise AvngError(f"{self.cube.name}: {error}") from None


def _cube(image: Image, quantity: Quantity | None, settings: AnalysisSettings) -> Cube:
    return Cube.of(image, quantity, scale=settings.scale, all_bands=settings.all_bands)


def _is_table(source: Any) -> bool:
    if isinstance(source, xr.Dataset | xr.DataArray):
        arrays = [source] if isinstance(source, xr.DataArray) else source.data_vars.values()
        return "wavelength" in source.dims and all(array.ndim <= 2 for array in arrays)
    return isinstance(source, Library | list | tuple) or is_library(Location.of(source))
