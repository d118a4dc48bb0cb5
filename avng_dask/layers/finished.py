"""Layers that need no radiance, and so run on a finished cube as well as within the correction."""

from __future__ import annotations

from abc import abstractmethod
from typing import Any, Literal, NamedTuple

import numpy as np

from avng_dask.bands import Bands
from avng_dask.layers.base import Layer
from avng_dask.layers.variables import Plane, Values
from avng_dask.retrieval.correction import Corrected
from avng_dask.retrieval.pixels import from_counts
from avng_dask.retrieval.quality import Quality
from avng_dask.retrieval.rows import FILL_GEOMETRY, Rows
from avng_dask.retrieval.samples import SampledState
from avng_dask.retrieval.scene import Scene
from avng_dask.retrieval.setup import Setup
from avng_dask.retrieval.water import RRS_WINDOW_NM
from avng_dask.science import ScienceSettings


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
    """None for a cube that has no flags, where a layer must tell its own ground from the spectrum."""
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
    """`prepare` runs once for a cube, and `of_pixels` on each block of it."""

    variables: tuple[Plane, ...]
    quantity: Literal["reflectance", "rrs"] = "reflectance"
    """Of a product, Rrs is that of its water pixels. Of another cube of reflectance, it is every pixel's over pi."""
    needs_sun: bool = False
    uses_sun: bool = False
    """It is given the angles where they are known, and does without them elsewhere."""
    left_out: Quality = Quality(0)
    """Flags under which the layer has no meaning."""
    judges: Quality = Quality(0)
    """Flags that its own ground can raise in error. It is given those pixels, and tells for itself."""

    def bands(self, bands: Bands, settings: ScienceSettings) -> np.ndarray:
        """The only ones that are read. `bands` ascend and may be few or broad; `valid` marks the good ones."""
        return np.array([bands.nearest(wavelength) for wavelength in self.needs_nm])

    def prepare(self, bands: Bands, conditions: Conditions) -> Any:
        """Tables for the chosen bands. Make them of arrays, plain values and NamedTuples, as any `fit`."""
        return None

    @abstractmethod
    def of_pixels(self, pixels: Pixels, prepared: Any) -> Values:
        """Each variable by pixel. There is at least one pixel, and none may sway another's result."""

    def planes(self, pixels: Pixels, wanted: np.ndarray, prepared: Any) -> Values:
        """For every pixel, finite or not: `of_pixels` where the layer applies, and its fill elsewhere."""
        applies = wanted & np.isfinite(pixels.values).all(axis=0)
        if pixels.quality is not None and self.left_out:
            applies &= pixels.quality & np.uint16(self.left_out) == 0
        planes: Values = {plane: np.full(len(applies), plane.fill, plane.dtype) for plane in self.variables}
        if applies.any():
            found = self.of_pixels(pixels if applies.all() else pixels.at(np.flatnonzero(applies)), prepared)
            for plane, values in found.items():
                planes[plane][applies] = values
        return planes

    def _offered(self, setup: Setup) -> Bands:
        info = setup.info
        good = Bands(info.bands.wavelength, info.bands.fwhm, info.good_band)
        return good.subset(info.bands.between(*RRS_WINDOW_NM)) if self.quantity == "rrs" else good

    def fit(self, surveys: list[Any], setup: Setup, scene: Scene, air: SampledState) -> Any:
        offered, sampled = self._offered(setup), air.samples.geometry.sun_zenith
        sun_zenith = float(np.rint(np.median(sampled if sampled.size else FILL_GEOMETRY.sun_zenith)))
        return self.prepare(offered.subset(self.bands(offered, setup.settings)), Conditions(setup.settings, sun_zenith))

    def map(self, block: Corrected, fit: Any) -> Values:
        offered, shape = self._offered(block.setup), block.quality.shape
        index = self.bands(offered, block.setup.settings)
        values = _rrs(block, index) if self.quantity == "rrs" else from_counts(block.counts[index])
        angles = (
            Angles(*(field.ravel() for field in Angles.of(block.rows))) if self.needs_sun or self.uses_sun else None
        )
        pixels = Pixels(values.reshape(len(index), -1), offered.subset(index), block.quality.ravel(), angles)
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
