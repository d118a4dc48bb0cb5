"""The two kinds of layer: those that need radiance, and those that need only reflectance. See docs/development.md."""

from __future__ import annotations

from abc import ABC, abstractmethod
from typing import Any, Literal, NamedTuple

import numpy as np

from avng_dask.bands import Bands
from avng_dask.errors import AvngError
from avng_dask.layers.variables import Plane, Values, Variable
from avng_dask.raster.zarr import SmallArray
from avng_dask.retrieval.correction import Corrected
from avng_dask.retrieval.pixels import from_counts
from avng_dask.retrieval.quality import Quality
from avng_dask.retrieval.rows import FILL_GEOMETRY, Rows
from avng_dask.retrieval.samples import SampledState
from avng_dask.retrieval.scene import Scene
from avng_dask.retrieval.setup import Setup
from avng_dask.retrieval.water import RRS_WINDOW_NM
from avng_dask.science import ScienceSettings

_REACH_NM = 25


class Layer(ABC):
    """`survey` runs on each block of radiance, `fit` once for the line, and `map` on each corrected block.

    What `fit` returns is saved, so that a stopped run resumes: make it of arrays, plain values and NamedTuples.
    """

    name: str
    """As `--products` takes it."""
    summary: str
    """For `--help`."""
    variables: tuple[Variable, ...]
    needs_nm: tuple[float, ...] = ()
    """A line with no band near one of these is refused."""
    needs_sigma: bool = False
    """Whether it reads `Corrected.sigma`, which costs time."""
    optional: bool = True
    of_atmosphere: bool = False
    """Whether it maps the air and not the ground, which decides its place in the report."""

    def survey(self, rows: Rows, setup: Setup) -> Any:
        """What `fit` needs from one block."""
        return None

    def fit(self, surveys: list[Any], setup: Setup, scene: Scene, sampled: SampledState) -> Any:
        """What `map` needs to know of the whole line, from the blocks' `surveys` in order."""
        return None

    def warnings(self, fit: Any) -> list[str]:
        """Sentences for the log and the report."""
        return []

    @abstractmethod
    def map(self, block: Corrected, fit: Any) -> Values:
        """Each variable's values for a block. A plane is filled afterwards where there is no data."""

    def small_arrays(self, scene: Scene) -> list[SmallArray]:
        """Stored arrays that are not by pixel."""
        return []

    def check_bands(self, bands: Bands, source: object) -> None:
        """Raises an error that names the `source` if these bands cannot serve."""
        for wavelength in self.needs_nm:
            if not bands.covers(wavelength, np.maximum(_REACH_NM, bands.fwhm / 2)):
                raise AvngError(f"{source}: has no band near {wavelength:g} nm, which the layer '{self.name}' needs")


class Angles(NamedTuple):
    """By pixel, in degrees. Relative azimuth is 0 with the sun behind the sensor."""

    sun_zenith: np.ndarray
    view_zenith: np.ndarray
    relative_azimuth: np.ndarray
    incidence_cosine: np.ndarray
    """Of the sun on the slope."""

    @classmethod
    def of(cls, rows: Rows) -> Angles:
        sun_zenith, view_zenith, relative_azimuth, _, _ = rows.geometry
        return cls(sun_zenith, view_zenith, relative_azimuth, rows.slopes.incidence_cosine)

    @classmethod
    def at_nadir(cls, sun_zenith: np.ndarray) -> Angles:
        """Over flat ground."""
        zero = np.zeros_like(sun_zenith)
        return cls(sun_zenith, zero, zero, np.cos(np.radians(sun_zenith)))

    def at(self, index: Any) -> Angles:
        return Angles(*(field[index] for field in self))


class Pixels(NamedTuple):
    """Some pixels, in the bands that a layer chose."""

    values: np.ndarray
    """float32 (band, pixel), all finite: reflectance, or Rrs in sr-1 if that is the layer's `quantity`."""
    bands: Bands
    quality: np.ndarray | None = None
    """None for a cube that has no flags, where a layer must tell from the spectrum where it applies."""
    angles: Angles | None = None
    """Given to a layer that `needs_sun`."""

    def at(self, index: np.ndarray) -> Pixels:
        quality = None if self.quality is None else self.quality[index]
        return Pixels(self.values.take(index, axis=1), self.bands, quality, self.angles and self.angles.at(index))


class Conditions(NamedTuple):
    """What holds for a whole cube."""

    settings: ScienceSettings
    sun_zenith: float | None = None
    """The typical one, in whole degrees. Given to a layer that `needs_sun`."""


class ReflectanceLayer(Layer):
    """A layer that needs no radiance, and so runs on a finished cube as well as within the correction.

    `prepare` runs once for a cube, and `of_pixels` on each block of it.
    """

    variables: tuple[Plane, ...]
    quantity: Literal["reflectance", "rrs"] = "reflectance"
    """Of a product, Rrs is that of its water pixels. Of another cube of reflectance, it is every pixel's over pi."""
    needs_sun: bool = False
    uses_sun: bool = False
    """It is given the angles where they are known, and does without them elsewhere."""
    excluded_flags: Quality = Quality(0)
    """Flags under which the layer has no meaning."""
    rechecked_flags: Quality = Quality(0)
    """Flags that its own targets can raise in error. It is given those pixels, and decides for itself."""

    def bands(self, bands: Bands, settings: ScienceSettings) -> np.ndarray:
        """The indices of the only bands that are read. `bands` ascend and may be few or broad; the good are `valid`."""
        return np.array([bands.nearest(wavelength) for wavelength in self.needs_nm])

    def prepare(self, bands: Bands, conditions: Conditions) -> Any:
        """Tables for the chosen bands. Make them of arrays, plain values and NamedTuples, as any `fit`."""
        return None

    @abstractmethod
    def of_pixels(self, pixels: Pixels, prepared: Any) -> Values:
        """Each variable by pixel. There is at least one pixel, and none may affect another's result."""

    def planes(self, pixels: Pixels, wanted: np.ndarray, prepared: Any) -> Values:
        """For every pixel, finite or not: `of_pixels` where the layer applies, and its fill elsewhere."""
        applies = wanted & np.isfinite(pixels.values).all(axis=0)
        if pixels.quality is not None and self.excluded_flags:
            applies &= pixels.quality & np.uint16(self.excluded_flags) == 0
        planes: Values = {plane: np.full(len(applies), plane.fill, plane.dtype) for plane in self.variables}
        if applies.any():
            found = self.of_pixels(pixels if applies.all() else pixels.at(np.flatnonzero(applies)), prepared)
            for plane, values in found.items():
                planes[plane][applies] = values
        return planes

    def _available_bands(self, setup: Setup) -> Bands:
        """The bands that a layer may choose from, within the correction."""
        info = setup.info
        good = Bands(info.bands.wavelength, info.bands.fwhm, info.good_band)
        return good.subset(info.bands.between(*RRS_WINDOW_NM)) if self.quantity == "rrs" else good

    def fit(self, surveys: list[Any], setup: Setup, scene: Scene, sampled: SampledState) -> Any:
        available, zeniths = self._available_bands(setup), sampled.samples.geometry.sun_zenith
        sun_zenith = float(np.rint(np.median(zeniths if zeniths.size else FILL_GEOMETRY.sun_zenith)))
        return self.prepare(
            available.subset(self.bands(available, setup.settings)), Conditions(setup.settings, sun_zenith)
        )

    def map(self, block: Corrected, fit: Any) -> Values:
        available, shape = self._available_bands(block.setup), block.quality.shape
        index = self.bands(available, block.setup.settings)
        values = _rrs(block, index) if self.quantity == "rrs" else from_counts(block.counts[index])
        angles = (
            Angles(*(field.ravel() for field in Angles.of(block.rows))) if self.needs_sun or self.uses_sun else None
        )
        pixels = Pixels(values.reshape(len(index), -1), available.subset(index), block.quality.ravel(), angles)
        return {
            plane: found.reshape(shape) for plane, found in self.planes(pixels, block.rows.valid.ravel(), fit).items()
        }


def _rrs(block: Corrected, index: np.ndarray) -> np.ndarray:
    """(band, row, column), and NaN off the water."""
    rrs = np.full((len(index), *block.quality.shape), np.nan, np.float32)
    if block.water is not None:
        for plane, band in zip(rrs, index, strict=True):
            block.water.pixels.unpack(block.water.found.rrs[:, band], plane)
    return rrs
