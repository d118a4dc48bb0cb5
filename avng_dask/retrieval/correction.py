"""The correction of one block: its atmospheric state, surface reflectance, uncertainty, Rrs and flags."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cache
from typing import NamedTuple

import numpy as np

from avng_dask.atmosphere.geometry import MAX_AOD, aerosol_below
from avng_dask.atmosphere.model import Atmosphere, as_plane
from avng_dask.kernels import viewing_geometry as at
from avng_dask.kernels.counts import Counts, Packing, invert_to_counts
from avng_dask.kernels.inversion import BackgroundRadiance, InterpolatedTable
from avng_dask.kernels.uncertainty import AerosolState, Errors, InputUncertainties
from avng_dask.retrieval import grids
from avng_dask.retrieval.aerosol.solution import AerosolSolution
from avng_dask.retrieval.error_budget import CLIPPED_AOD
from avng_dask.retrieval.instrument_model import calibration_error
from avng_dask.retrieval.pixels import REFLECTANCE_SCALE, AtmosphericState, Selection, from_counts
from avng_dask.retrieval.quality import EDGE_NM, FlagInputs, Flags, Quality, negative_floor, pack_flags, surface_flags
from avng_dask.retrieval.rows import Rows
from avng_dask.retrieval.scene import Scene
from avng_dask.retrieval.setup import Setup
from avng_dask.retrieval.spikes import remove_spikes
from avng_dask.retrieval.terrain import is_poorly_lit, levelled, with_slope_error
from avng_dask.retrieval.water import GLINT_REFLECTANCE, RRS_WINDOW_NM, WaterMask, WaterResult, WaterRetrieval
from avng_dask.retrieval.water_vapour import VapourRetrieval, edge_contrast, pixel_weight

_FILLED_VAPOUR_WEIGHT = 0.5  # under this, more of a pixel's value comes from the field than from itself

# One standard deviation of each input.
_LOCAL_AOD_SHARE = 0.05  # a retrieved field is smoother than the true one
_VAPOUR_G_CM2, _RETRIEVED_VAPOUR_SHARE, _FILLED_VAPOUR_SHARE = 0.03, 0.03, 0.08
_VNIR_VAPOUR_SHARE = 0.12  # real scenes read 2% to 15% drier without the band at 1140 nm
_ADJACENCY_SHARE = 0.1  # of that correction: the environment function is a fit, and ground past the edge unseen
_POORLY_LIT_SHARE = 0.5  # of the reflectance: the correction is cut short there, and the shade's edge unsure


class _Vapour(NamedTuple):
    """Columns in g cm-2."""

    applied: np.ndarray
    of_pixel: np.ndarray
    """From the pixel alone, which shows cloud and shadow."""
    weight: np.ndarray
    """The share of `applied` that is the pixel's own."""


class Water(NamedTuple):
    """A block's water pixels, and what was retrieved there."""

    pixels: Selection
    found: WaterResult


@dataclass(frozen=True)
class Corrected:
    """A corrected block: all that a layer may draw on. Planes are (row, column)."""

    setup: Setup
    scene: Scene
    atmosphere: Atmosphere
    rows: Rows
    state: AtmosphericState
    counts: np.ndarray
    """Reflectance as it is stored, (band, row, column). This thread's next block overwrites it."""
    sigma: np.ndarray
    """One standard deviation of `counts`, likewise. Empty unless a layer needs it."""
    quality: np.ndarray
    water: Water | None
    illumination: np.ndarray | None = None
    """Of the slopes, as `counts` allow for it. None where all ground is taken as flat."""


@dataclass(frozen=True)
class Corrector:
    """Corrects the blocks of one line, once its scene is solved."""

    setup: Setup
    scene: Scene
    atmosphere: Atmosphere
    vapour: VapourRetrieval
    water_mask: WaterMask
    water: WaterRetrieval
    uncertainty: UncertaintyModel | None

    @classmethod
    def of(cls, setup: Setup, scene: Scene, *, with_sigma: bool = False) -> Corrector:
        """`with_sigma` has the uncertainty of each reflectance worked out too."""
        atmosphere = setup.in_flight(scene.spectral.shift_nm, scene.spectral.co2_ppm, local=scene.spectral.local)
        atmosphere = atmosphere.with_aerosol(setup.aerosols.scattering(scene.aerosol.choice.model))
        vapour = VapourRetrieval.of(atmosphere, setup.settings.water_vapour_method)
        water = WaterRetrieval.of(atmosphere, setup.info.bands.between(*RRS_WINDOW_NM), setup.settings.water_method)
        uncertainty = UncertaintyModel.of(setup, atmosphere, scene.aerosol) if with_sigma else None
        return cls(setup, scene, atmosphere, vapour, WaterMask.of(atmosphere), water, uncertainty)

    def correct(self, rows: Rows) -> Corrected:
        """Water first, then water vapour, then reflectance; the flags come last, since they need the reflectance."""
        scene, radiance = self.scene, rows.radiance
        smooth = AtmosphericState(
            self.atmosphere.viewing_array(rows.geometry, rows.info.earth_sun_distance),
            grids.bilinear(scene.aerosol.aod, *rows.places),
            scene.vapour.at(*rows.places, rows.geometry.ground_km),
            scene.background.of(rows) if scene.background else None,
        )
        is_water = self.water_mask.find(radiance, smooth, rows.valid)
        contrast = edge_contrast(np.where(rows.valid, radiance[:, self.atmosphere.bands.nearest(EDGE_NM)], np.nan))
        interpolated = self.atmosphere.interpolated(smooth.viewing, smooth.aod, "block terms")
        vapour = self._water_vapour(radiance, smooth, interpolated, contrast, is_water)
        state = smooth._replace(water_vapour=vapour.applied)
        illumination = levelled(scene.terrain.illumination(rows), is_water) if scene.terrain else None
        counts = self._reflectance(rows, state, interpolated, vapour, illumination)
        water, water_flags = self._water(radiance, state, is_water)

        def reflectance(wavelength_nm: float) -> np.ndarray:
            return from_counts(counts.reflectance[self.atmosphere.bands.nearest(wavelength_nm)])

        inputs = FlagInputs(cache(reflectance), vapour.of_pixel, smooth.water_vapour, contrast)
        flags = surface_flags(self.atmosphere, radiance, state.viewing[:, at.TO_REFLECTANCE], inputs, is_water)
        if illumination is not None:
            if (cloud := flags[Quality.CLOUD] & rows.valid).any():  # it shows only in the reflectance
                illumination = levelled(illumination, cloud)
                counts = self._reflectance(rows, state, interpolated, vapour, illumination)
            flags[Quality.POORLY_LIT] = is_poorly_lit(illumination, rows)
        flags |= self._aerosol_flags(rows, state.aod) | water_flags
        # Where all pixels lean on the field alike, it is their own mean, and came from nowhere else.
        is_vapour_filled = vapour.weight < _FILLED_VAPOUR_WEIGHT * scene.assessment.vapour_weight
        flags |= {Quality.NEGATIVE: counts.below_floor < 0, Quality.WATER_VAPOUR_FILLED: is_vapour_filled}
        flags[Quality.BAD_PIXEL] = scene.instrument.faults.mask(rows.block.detector_column)
        quality = pack_flags(flags, rows.valid)
        cubes = counts.reflectance, counts.sigma
        return Corrected(self.setup, scene, self.atmosphere, rows, state, *cubes, quality, water, illumination)

    def _aerosol_flags(self, rows: Rows, aod: np.ndarray) -> Flags:
        field, outside = self.scene.aerosol, rows.geometry.outside_table
        if field.source != "retrieved":
            return {
                Quality.OUTSIDE_TABLE: outside,
                Quality.AOD_DEFAULT: np.full_like(outside, field.source == "default"),
            }
        y, x = rows.places
        return {
            Quality.OUTSIDE_TABLE: outside | (aod > CLIPPED_AOD),
            Quality.AOD_FILLED: field.is_filled[y // grids.BOX, x // grids.BOX],
        }

    def _water_vapour(
        self,
        radiance: np.ndarray,
        smooth: AtmosphericState,
        interpolated: InterpolatedTable,
        contrast: np.ndarray,
        is_water: np.ndarray,
    ) -> _Vapour:
        field = smooth.water_vapour
        if self.scene.vapour.source == "given":
            return _Vapour(field, field, np.ones_like(field))
        is_close = self.scene.vapour.source == "retrieved"
        estimate = self.vapour.retrieve(
            radiance, smooth.viewing, smooth.aod, field, is_close=is_close, interpolated=interpolated
        )
        estimate.reliability[is_water] = 0
        # The papers' band ratios are given pixel by pixel, as they print them.
        share = pixel_weight(estimate, field, contrast) if self.vapour.method == "fit" else estimate.reliability
        of_pixel = np.where(estimate.reliability == 1, estimate.column, field)
        return _Vapour(field + share * (estimate.column - field), of_pixel, share)

    def _reflectance(
        self,
        rows: Rows,
        state: AtmosphericState,
        interpolated: InterpolatedTable,
        vapour: _Vapour,
        illumination: np.ndarray | None,
    ) -> Counts:
        is_smoothed = vapour.weight < _FILLED_VAPOUR_WEIGHT
        gain, floor = self.scene.polishing.gain, negative_floor(rows.info.bands.wavelength)
        counts = invert_to_counts(
            interpolated,
            self.atmosphere.channels(interpolated.nodes),
            rows.radiance,
            state.background or BackgroundRadiance.by_pixel(rows.radiance),
            state.viewing,
            as_plane(state.aod, state.viewing),
            as_plane(state.water_vapour, state.viewing),
            rows.valid,
            Packing(gain / np.float32(REFLECTANCE_SCALE), floor, 1 / REFLECTANCE_SCALE),
            illumination,
            self.uncertainty.uncertainties(rows, state, is_smoothed, illumination) if self.uncertainty else None,
        )
        remove_spikes(self.scene.polishing.spike_filters, counts.reflectance)
        return counts

    def _water(self, radiance: np.ndarray, state: AtmosphericState, is_water: np.ndarray) -> tuple[Water | None, Flags]:
        if not is_water.any():
            return None, {}
        pixels = Selection.where(is_water)
        found = self.water.retrieve(radiance, state, pixels, self.setup.settings.aod)
        glint = pixels.unpack(found.glint > GLINT_REFLECTANCE, np.zeros_like(is_water))
        return Water(pixels, found), {Quality.WATER: is_water, Quality.GLINT: glint}


@dataclass(frozen=True)
class UncertaintyModel:
    """The uncertainties of the correction's inputs, for one line."""

    atmosphere: Atmosphere
    alternative: Atmosphere
    """With the aerosol model that is one standard deviation away."""
    aerosol: AerosolSolution
    read_variance: np.ndarray
    shot_factor: np.ndarray
    calibration: np.ndarray

    @classmethod
    def of(cls, setup: Setup, atmosphere: Atmosphere, aerosol: AerosolSolution) -> UncertaintyModel:
        other = atmosphere.with_aerosol(setup.aerosols.scattering(aerosol.choice.alternative))
        noise = setup.instrument.noise
        by_band = noise.read_variance, noise.shot_factor, calibration_error(atmosphere.bands.wavelength)
        return cls(atmosphere, other, aerosol, *(term.astype(np.float32) for term in by_band))

    def uncertainties(
        self, rows: Rows, state: AtmosphericState, is_vapour_filled: np.ndarray, illumination: np.ndarray | None
    ) -> InputUncertainties:
        """For one block, as the kernel takes them."""
        vapour_share = np.where(is_vapour_filled, _FILLED_VAPOUR_SHARE, _RETRIEVED_VAPOUR_SHARE)
        vapour_share = np.maximum(vapour_share, _VNIR_VAPOUR_SHARE * self.atmosphere.bands.is_vnir)
        shade_share = 0 if illumination is None else _POORLY_LIT_SHARE * is_poorly_lit(illumination, rows)
        errors = Errors(
            self.read_variance,
            self.shot_factor,
            self.calibration,
            state.background is not None,
            _ADJACENCY_SHARE,
            as_plane(_VAPOUR_G_CM2 + state.water_vapour * (1 + vapour_share), state.viewing),
            as_plane(shade_share, state.viewing),
        )
        turned = None if illumination is None else with_slope_error(illumination, rows)
        return InputUncertainties(errors, (self._perturbed_aod(state), self._perturbed_model(rows, state)), turned)

    def _perturbed_aod(self, state: AtmosphericState) -> AerosolState:
        local_error = _LOCAL_AOD_SHARE * state.aod * (self.aerosol.source == "retrieved")
        error = np.hypot(np.float32(self.aerosol.error), local_error)
        moved = state.aod + np.where(state.aod + error > MAX_AOD, -error, error)
        return AerosolState(self.atmosphere.kernel_table, state.viewing, as_plane(moved, state.viewing))

    def _perturbed_model(self, rows: Rows, state: AtmosphericState) -> AerosolState:
        viewing, scale_height_km = state.viewing.copy(), self.alternative.scattering.scale_height_km
        viewing[:, at.AEROSOL_BELOW] = aerosol_below(rows.geometry.height_km, scale_height_km)
        aod = np.minimum(state.aod * self.aerosol.choice.alternative_aod_ratio, MAX_AOD)
        return AerosolState(self.alternative.kernel_table, viewing, as_plane(aod, viewing))
