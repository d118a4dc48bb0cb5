"""The correction of one block: its air, its reflectance, its water and its flags."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from avng_dask.atmosphere.model import Atmosphere, as_plane
from avng_dask.atmosphere.sight import MAX_AOD, sight_array
from avng_dask.kernels import sightline as at
from avng_dask.kernels.buffers import scratch
from avng_dask.kernels.inversion import invert_to_counts
from avng_dask.retrieval import boxes
from avng_dask.retrieval.pixels import REFLECTANCE_SCALE, Selection
from avng_dask.retrieval.quality import Flags, Quality, negative_floor, pack_flags, surface_flags
from avng_dask.retrieval.rows import Rows
from avng_dask.retrieval.scene import Scene
from avng_dask.retrieval.setup import Setup
from avng_dask.retrieval.water import GLINT_REFLECTANCE, RRS_WINDOW_NM, WaterResult, WaterRetrieval
from avng_dask.retrieval.water_mask import WaterMask
from avng_dask.retrieval.water_vapour import VapourRetrieval

_CLIPPED_AOD = MAX_AOD - 0.02  # a retrieval that ends this near the table's edge wanted to go past it
_OWN_VAPOUR_TRUST = 0.5  # under this, more of a pixel's value comes from its surroundings than from itself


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
    sight: np.ndarray
    aod: np.ndarray
    water_vapour: np.ndarray
    counts: np.ndarray
    """Reflectance as it is stored, (band, row, column). This thread's next block overwrites it."""
    quality: np.ndarray
    water: Water | None


@dataclass(frozen=True)
class Corrector:
    setup: Setup
    scene: Scene
    atmosphere: Atmosphere
    vapour: VapourRetrieval
    water_mask: WaterMask
    water: WaterRetrieval

    @classmethod
    def of(cls, setup: Setup, scene: Scene) -> Corrector:
        atmosphere = setup.in_flight(scene.spectral.shift_nm, scene.spectral.co2_ppm)
        vapour = VapourRetrieval.of(atmosphere, setup.settings.water_vapour_method)
        water = WaterRetrieval.of(atmosphere, setup.info.bands.between(*RRS_WINDOW_NM), setup.settings.water_method)
        return cls(setup, scene, atmosphere, vapour, WaterMask.of(atmosphere), water)

    def correct(self, rows: Rows) -> Corrected:
        sight = sight_array(rows.geometry, rows.info.earth_sun_distance)
        aod = boxes.bilinear(self.scene.aerosol.applied, *rows.places)
        background = boxes.bilinear(self.scene.vapour.background, *rows.places)
        is_water = self.water_mask.find(rows.radiance, sight, background, rows.valid)
        vapour, vapour_flags = self._water_vapour(rows, sight, aod, background, is_water)
        counts, negative = self._reflectance(rows, sight, aod, vapour)
        water, water_flags = self._water(rows, sight, vapour, is_water)
        dryness = vapour / background
        kinds = surface_flags(self.atmosphere, rows.radiance, sight[:, at.TO_REFLECTANCE], counts, dryness, is_water)
        flags = self._aerosol_flags(rows, aod) | vapour_flags | water_flags | kinds | {Quality.NEGATIVE: negative}
        quality = pack_flags(flags, rows.valid)
        return Corrected(self.setup, self.scene, self.atmosphere, rows, sight, aod, vapour, counts, quality, water)

    def _aerosol_flags(self, rows: Rows, aod: np.ndarray) -> Flags:
        field, outside = self.scene.aerosol, rows.geometry.outside_table
        if field.source != "retrieved":
            return {
                Quality.OUTSIDE_TABLE: outside,
                Quality.AOD_DEFAULT: np.full_like(outside, field.source == "default"),
            }
        y, x = rows.places
        return {
            Quality.OUTSIDE_TABLE: outside | (aod > _CLIPPED_AOD),
            Quality.AOD_FILLED: np.isnan(field.retrieved[y // boxes.BOX, x // boxes.BOX]),
        }

    def _water_vapour(
        self, rows: Rows, sight: np.ndarray, aod: np.ndarray, background: np.ndarray, is_water: np.ndarray
    ) -> tuple[np.ndarray, Flags]:
        if self.scene.vapour.source == "given":
            return background, {}
        measured, trust = self.vapour.retrieve(rows.radiance, sight, aod, background)
        trust[is_water] = 0
        return background + trust * (measured - background), {Quality.WATER_VAPOUR_FILLED: trust < _OWN_VAPOUR_TRUST}

    def _reflectance(
        self, rows: Rows, sight: np.ndarray, aod: np.ndarray, vapour: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Counts, and where any of them is negative by more than noise."""
        counts = scratch("reflectance", (rows.radiance.shape[1], *rows.valid.shape), np.int16)
        negative = invert_to_counts(
            *self.atmosphere.kernel_tables,
            rows.radiance,
            sight,
            as_plane(aod, sight),
            as_plane(vapour, sight),
            rows.valid,
            self.scene.polishing.gain / np.float32(REFLECTANCE_SCALE),
            negative_floor(rows.info.bands.wavelength),
            counts,
        )
        return counts, negative

    def _water(
        self, rows: Rows, sight: np.ndarray, vapour: np.ndarray, is_water: np.ndarray
    ) -> tuple[Water | None, Flags]:
        if not is_water.any():
            return None, {}
        pixels = Selection.where(is_water)
        found = self.water.retrieve(rows.radiance, sight, vapour, pixels, self.setup.settings.aod)
        glint = pixels.unpack(found.glint > GLINT_REFLECTANCE, np.zeros_like(is_water))
        return Water(pixels, found), {Quality.WATER: is_water, Quality.GLINT: glint}
