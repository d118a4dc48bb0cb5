"""The correction of one block: its air, its reflectance, its water and its flags."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cache
from typing import NamedTuple

import numpy as np

from avng_dask.atmosphere.model import Atmosphere, as_plane
from avng_dask.atmosphere.sight import MAX_AOD
from avng_dask.kernels import sightline as at
from avng_dask.kernels.counts import Counts, Packing, invert_to_counts
from avng_dask.kernels.inversion import Around, Scattered
from avng_dask.retrieval import boxes
from avng_dask.retrieval.clouds import EDGE_NM, Surface
from avng_dask.retrieval.doubts import Doubter
from avng_dask.retrieval.pixels import REFLECTANCE_SCALE, Air, Selection, from_counts
from avng_dask.retrieval.quality import Flags, Quality, negative_floor, pack_flags, surface_flags
from avng_dask.retrieval.rows import Rows
from avng_dask.retrieval.scene import Scene
from avng_dask.retrieval.setup import Setup
from avng_dask.retrieval.terrain import is_poorly_lit, levelled
from avng_dask.retrieval.vapour_field import edge_contrast, own_share
from avng_dask.retrieval.water import GLINT_REFLECTANCE, RRS_WINDOW_NM, WaterResult, WaterRetrieval
from avng_dask.retrieval.water_mask import WaterMask
from avng_dask.retrieval.water_vapour import VapourRetrieval

_CLIPPED_AOD = MAX_AOD - 0.02  # a retrieval that ends this near the table's edge wanted to go past it
_OWN_VAPOUR_SHARE = 0.5  # under this, more of a pixel's value comes from its surroundings than from itself


class _Vapour(NamedTuple):
    applied: np.ndarray
    own: np.ndarray
    """As the pixel alone has it, which tells of cloud and shadow."""
    filled: np.ndarray


class Water(NamedTuple):
    pixels: Selection
    found: WaterResult


@dataclass(frozen=True)
class Corrected:
    """All that a layer may draw on. Planes are (row, column)."""

    setup: Setup
    scene: Scene
    atmosphere: Atmosphere
    rows: Rows
    air: Air
    counts: np.ndarray
    """Reflectance as it is stored, (band, row, column). This thread's next block overwrites it."""
    sigma: np.ndarray
    """One standard deviation of `counts`, likewise. Empty unless a layer needs it."""
    quality: np.ndarray
    water: Water | None
    lighting: np.ndarray | None = None
    """Of the slopes, as `counts` allow for it. None where all ground is taken as flat."""


@dataclass(frozen=True)
class Corrector:
    setup: Setup
    scene: Scene
    atmosphere: Atmosphere
    vapour: VapourRetrieval
    water_mask: WaterMask
    water: WaterRetrieval
    doubter: Doubter | None

    @classmethod
    def of(cls, setup: Setup, scene: Scene, *, with_sigma: bool = False) -> Corrector:
        atmosphere = setup.in_flight(scene.spectral.shift_nm, scene.spectral.co2_ppm, local=scene.spectral.local)
        atmosphere = atmosphere.under(setup.aerosols.scattering(scene.haze.choice.aerosol))
        vapour = VapourRetrieval.of(atmosphere, setup.settings.water_vapour_method)
        water = WaterRetrieval.of(atmosphere, setup.info.bands.between(*RRS_WINDOW_NM), setup.settings.water_method)
        doubter = Doubter.of(setup, atmosphere, scene.haze) if with_sigma else None
        return cls(setup, scene, atmosphere, vapour, WaterMask.of(atmosphere), water, doubter)

    def correct(self, rows: Rows) -> Corrected:
        scene, radiance = self.scene, rows.radiance
        smooth = Air(
            self.atmosphere.sight(rows.geometry, rows.info.earth_sun_distance),
            boxes.bilinear(scene.haze.applied, *rows.places),
            scene.vapour.at(*rows.places, rows.geometry.ground_km),
            scene.surroundings.of(rows) if scene.surroundings else None,
        )
        is_water = self.water_mask.find(radiance, smooth, rows.valid)
        contrast = edge_contrast(np.where(rows.valid, radiance[:, self.atmosphere.bands.nearest(EDGE_NM)], np.nan))
        scattered = self.atmosphere.scattered(smooth.sight, smooth.aod, "block terms")
        vapour = self._water_vapour(radiance, smooth, scattered, contrast, is_water)
        air = smooth._replace(water_vapour=vapour.applied)
        lighting = levelled(scene.relief.lighting(rows), is_water) if scene.relief else None
        counts = self._reflectance(rows, air, scattered, vapour, lighting)
        water, water_flags = self._water(radiance, air, is_water)

        def reflectance(wavelength_nm: float) -> np.ndarray:
            return from_counts(counts.reflectance[self.atmosphere.bands.nearest(wavelength_nm)])

        surface = Surface(cache(reflectance), vapour.own, smooth.water_vapour, contrast)
        flags = surface_flags(self.atmosphere, radiance, air.sight[:, at.TO_REFLECTANCE], surface, is_water)
        if lighting is not None:
            if (cloud := flags[Quality.CLOUD] & rows.valid).any():  # it shows only in the reflectance
                lighting = levelled(lighting, cloud)
                counts = self._reflectance(rows, air, scattered, vapour, lighting)
            flags[Quality.POORLY_LIT] = is_poorly_lit(lighting, rows)
        flags |= self._aerosol_flags(rows, air.aod) | water_flags
        flags |= {Quality.NEGATIVE: counts.below_floor < 0, Quality.WATER_VAPOUR_FILLED: vapour.filled}
        quality = pack_flags(flags, rows.valid)
        cubes = counts.reflectance, counts.sigma
        return Corrected(self.setup, scene, self.atmosphere, rows, air, *cubes, quality, water, lighting)

    def _aerosol_flags(self, rows: Rows, aod: np.ndarray) -> Flags:
        field, outside = self.scene.haze, rows.geometry.outside_table
        if field.source != "retrieved":
            return {
                Quality.OUTSIDE_TABLE: outside,
                Quality.AOD_DEFAULT: np.full_like(outside, field.source == "default"),
            }
        y, x = rows.places
        return {
            Quality.OUTSIDE_TABLE: outside | (aod > _CLIPPED_AOD),
            Quality.AOD_FILLED: np.isnan(field.own[y // boxes.BOX, x // boxes.BOX]),
        }

    def _water_vapour(
        self, radiance: np.ndarray, smooth: Air, scattered: Scattered, contrast: np.ndarray, is_water: np.ndarray
    ) -> _Vapour:
        field = smooth.water_vapour
        if self.scene.vapour.source == "given":
            return _Vapour(field, field, np.zeros_like(is_water))
        is_close = self.scene.vapour.source == "retrieved"
        measured = self.vapour.retrieve(
            radiance, smooth.sight, smooth.aod, field, is_close=is_close, scattered=scattered
        )
        measured.trust[is_water] = 0
        # The papers' band ratios are given pixel by pixel, as they print them.
        share = own_share(measured, field, contrast) if self.vapour.method == "fit" else measured.trust
        own = np.where(measured.trust == 1, measured.column, field)
        return _Vapour(field + share * (measured.column - field), own, share < _OWN_VAPOUR_SHARE)

    def _reflectance(
        self, rows: Rows, air: Air, scattered: Scattered, vapour: _Vapour, lighting: np.ndarray | None
    ) -> Counts:
        gain, floor = self.scene.polishing.gain, negative_floor(rows.info.bands.wavelength)
        return invert_to_counts(
            scattered,
            self.atmosphere.channels(scattered),
            rows.radiance,
            air.around or Around.by_pixel(rows.radiance),
            air.sight,
            as_plane(air.aod, air.sight),
            as_plane(air.water_vapour, air.sight),
            rows.valid,
            Packing(gain / np.float32(REFLECTANCE_SCALE), floor, 1 / REFLECTANCE_SCALE),
            lighting,
            self.doubter.doubts(rows, air, vapour.filled, lighting) if self.doubter else None,
        )

    def _water(self, radiance: np.ndarray, air: Air, is_water: np.ndarray) -> tuple[Water | None, Flags]:
        if not is_water.any():
            return None, {}
        pixels = Selection.where(is_water)
        found = self.water.retrieve(radiance, air, pixels, self.setup.settings.aod)
        glint = pixels.unpack(found.glint > GLINT_REFLECTANCE, np.zeros_like(is_water))
        return Water(pixels, found), {Quality.WATER: is_water, Quality.GLINT: glint}
