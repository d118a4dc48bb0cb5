"""What a scene does not know, put through its sample spectra: the causes of a line's expected reflectance error.

Each cause is the change that one standard deviation of an input makes to a sample's reflectance, as the RMS over the
verdict's window, and then the mean over the samples. The flags' shares come from the samples too, so that a lazy
correction knows them before any block is corrected.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from avng_dask.atmosphere import geometry as limits
from avng_dask.atmosphere.aerosols import AerosolModel
from avng_dask.atmosphere.geometry import MAX_AOD, Geometry
from avng_dask.kernels import viewing_geometry as at
from avng_dask.kernels.inversion import BackgroundRadiance
from avng_dask.retrieval.aerosol.solution import AerosolSolution
from avng_dask.retrieval.pixels import AtmosphericState
from avng_dask.retrieval.quality import EDGE_NM, FlagInputs, Flags, Quality, negative_floor, surface_flags
from avng_dask.retrieval.rows import Rows
from avng_dask.retrieval.samples import SampledState, SampleSpectra
from avng_dask.retrieval.setup import Setup
from avng_dask.retrieval.terrain import Shading, levelled, shade_response
from avng_dask.retrieval.verdict import (
    HIDDEN_GROUND_ERROR,
    USUAL_PER_AOD,
    WINDOW_NM,
    ExpectedError,
    flag_warnings,
    soot_warnings,
    sunlight_error,
)
from avng_dask.retrieval.water import WaterMask
from avng_dask.retrieval.water_vapour import VapourEstimate, VapourField, VapourRetrieval, edge_contrast, pixel_weight

CLIPPED_AOD = MAX_AOD - 0.02
"""A retrieval that ends this near the table's edge wanted to go past it."""

_SHADING_NM = (865, 1650)  # there is little skylight, and the sum differs less between covers than either
_CIRRUS_NM = 1380  # only cirrus sends light there, and it is as bright in the visible

# One standard deviation of each.
_METHOD_ERROR = 0.002  # the table against direct 6S runs, and 6S against MODTRAN
_NO_SWIR_ERROR = 0.004  # how real scenes change when they are cut off at 1040 nm
_ASSUMED_VAPOUR_G_CM2 = 1.5
_ASSUMED_ELEVATION_KM = 0.8
_SLOPE_CORRECTION_SHARE = 0.2  # of the terrain correction: slopes, their registration, and ground that is not matt

_ALLOWED_ERRORS = 2  # standard deviations
_DARKEST_QUANTILE = 0.02  # lower ones may be a detector's faults
_SCATTERING_FIELDS = [
    *(at.SUN_COSINE, at.VIEW_COSINE, at.SCATTERING_COSINE, at.SCATTERING_ANGLE, at.PRESSURE, at.AIR_BELOW),
    *(at.AEROSOL_BELOW, at.SUN, at.VIEW_ALONG, at.VIEW_SQUARE, at.GROUND, at.HEIGHT),
]


class Neighbourhoods(NamedTuple):
    """What only their neighbours can tell of the sample spectra. The last axis of each field is the sample."""

    contrast: np.ndarray
    """As `edge_contrast` gives it."""
    shading: np.ndarray
    """The fields of `Shading`, whether or not terrain is corrected."""

    @classmethod
    def of(cls, rows: Rows, samples: SampleSpectra, shading: np.ndarray) -> Neighbourhoods:
        y, x = (samples.rows - rows.first_row) // rows.step, samples.columns
        plane = np.where(rows.valid, rows.radiance[:, rows.info.bands.nearest(EDGE_NM)], np.nan)
        if rows.step == 1:
            contrast = edge_contrast(plane)
        else:  # thinned rows are not neighbours
            contrast = np.concatenate([edge_contrast(row[None]) for row in plane])
        return cls(contrast[y, x], shading)

    @classmethod
    def join(cls, parts: list[Neighbourhoods]) -> Neighbourhoods:
        return cls(*(np.concatenate(field, axis=-1) for field in zip(*parts, strict=True)))


class Assessment(NamedTuple):
    """What the sample spectra say of the corrected line."""

    expected_error: ExpectedError
    warnings: list[str]
    vapour_weight: float
    """The `pixel_weight` that is typical of the pixels on which the line's vapour field rests."""
    error_if_sooty: float = 0.0
    """Of reflectance, as the expected error is defined. 0 if soot is ruled out."""


@dataclass(frozen=True)
class CorrectedSamples:
    """The sample spectra as the line will be corrected."""

    setup: Setup
    sampled: SampledState
    aerosol: AerosolSolution
    vapour: VapourField
    background: np.ndarray | None
    """Its radiance, (band, sample)."""
    illumination: np.ndarray | None
    """That they are corrected for."""
    spectra: np.ndarray
    """Surface reflectance, (sample, band)."""
    neighbourhoods: Neighbourhoods

    @np.errstate(all="ignore")
    def assess(self) -> Assessment:
        if not len(self.spectra):  # the line's data lie between the samples
            error = _without_samples(self.aerosol)
            return Assessment(error, error.warnings, 1.0)
        flags, vapour_weight = self._flags()
        shares = {str(flag.name).lower(): float(mask.mean()) for flag, mask in flags.items()}
        by_sample = {flag: mask[0] for flag, mask in flags.items()}
        error, error_if_sooty = self._expected_error(by_sample), self._error_if_sooty(_is_ground(by_sample))
        of_soot = soot_warnings(error_if_sooty, self.aerosol.choice.unapplied_soot)
        return Assessment(error, [*error.warnings, *flag_warnings(shares), *of_soot], vapour_weight, error_if_sooty)

    def _flags(self) -> tuple[Flags, float]:
        """As the pass sets them, and the typical weight of a pixel's own water vapour."""
        sampled, samples, bands = self.sampled, self.sampled.samples, self.sampled.atmosphere.bands
        atmosphere, radiance, viewing, aod = sampled.atmosphere, sampled.radiance, sampled.viewing, sampled.aod[None]
        field, estimate = self._vapour_field, self._own_vapour
        background = None if self.background is None else BackgroundRadiance.by_pixel(self.background[None].copy())
        state, contrast = AtmosphericState(viewing, aod, field, background), self.neighbourhoods.contrast[None]
        is_water = WaterMask.of(atmosphere).find(radiance, state, np.ones(aod.shape, bool))

        is_measured = (estimate.reliability == 1) & ~is_water & (self.vapour.source != "given")
        is_weighed = self.setup.settings.water_vapour_method == "fit"  # band ratios are kept pixel by pixel
        weight = pixel_weight(estimate, field, contrast)[is_measured & is_weighed]

        def reflectance(wavelength_nm: float) -> np.ndarray:
            return self.spectra[None, :, bands.nearest(wavelength_nm)]

        inputs = FlagInputs(reflectance, np.where(is_measured, estimate.column, field), field, contrast)
        flags = surface_flags(atmosphere, radiance, viewing[:, at.TO_REFLECTANCE], inputs, is_water)
        flags[Quality.WATER] = is_water
        floor = negative_floor(self.setup.info.bands.wavelength)
        flags[Quality.NEGATIVE] = np.atleast_2d((self.spectra < floor).any(axis=1))
        flags[Quality.OUTSIDE_TABLE] = samples.geometry.outside_table | self._is_aod_clipped
        return flags, float(np.average(weight, weights=weight)) if weight.any() else 1.0

    @cached_property
    def _vapour_field(self) -> np.ndarray:
        samples = self.sampled.samples
        return self.vapour.at(samples.rows[None], samples.columns[None], samples.geometry.ground_km)

    @cached_property
    def _own_vapour(self) -> VapourEstimate:
        state = self.sampled
        retrieval = VapourRetrieval.of(state.atmosphere, self.setup.settings.water_vapour_method)
        return retrieval.retrieve(state.radiance, state.viewing, state.aod, self._vapour_field)

    @property
    def _is_aod_clipped(self) -> np.ndarray:
        return (self.sampled.aod > CLIPPED_AOD) & (self.aerosol.source == "retrieved")

    def _expected_error(self, flags: Flags) -> ExpectedError:
        clouded = flags[Quality.CLOUD] | flags[Quality.SHADOW]
        saturated = flags[Quality.SATURATED] & ~clouded
        is_ground = _is_ground(flags)
        is_land = is_ground & ~flags[Quality.WATER]
        on_ground = partial(_mean_on_ground, is_ground)
        of_aod, of_given_aod = on_ground(self._aod_error()), on_ground(self._given_aod_error())
        causes = {
            "aod": of_aod,
            "given_aod": of_given_aod,
            "aerosol_type": on_ground(self._aerosol_type_error()),
            "slopes" if self.setup.settings.terrain else "terrain": on_ground(self._slope_error(is_land)),
            "outside_table": on_ground(self._geometry_error() + HIDDEN_GROUND_ERROR * self._is_aod_clipped),
            "sun": on_ground(sunlight_error(self.setup.info.warnings) * _rms(self._reflectance)),
            "negative": max(self._negative_error(is_ground) - of_given_aod, 0),  # it may show the same error
            "cloud": HIDDEN_GROUND_ERROR * clouded.mean() + on_ground(flags[Quality.CIRRUS] * self._cirrus()),
            "saturated": HIDDEN_GROUND_ERROR * saturated.mean(),
            "no_swir": _NO_SWIR_ERROR * self.setup.info.bands.is_vnir,
            "method": _METHOD_ERROR,
        }
        if vapour_error := self._vapour_error():
            wetter = np.maximum(self._window.water_vapour + vapour_error, 0)
            causes["water_vapour"] = on_ground(self._change(replace(self._window, water_vapour=wetter)))
        if not self.setup.info.has_elevation and self.setup.settings.elevation is None:
            geometry = self.sampled.samples.geometry
            higher = geometry._replace(ground_km=geometry.ground_km + _ASSUMED_ELEVATION_KM)
            causes["elevation"] = on_ground(self._change_with_scattering_of(higher))
        return ExpectedError.of(causes, of_aod / self.aerosol.error)

    @cached_property
    def _window(self) -> SampledState:
        """The state in the bands of the verdict's window."""
        index = self.sampled.atmosphere.bands.between(*WINDOW_NM)
        return replace(self.sampled, atmosphere=self.sampled.atmosphere.subset(index))

    @cached_property
    def _reflectance(self) -> np.ndarray:
        return self._window.reflectance(self.background, self.illumination)

    def _change(self, state: SampledState) -> np.ndarray:
        """By sample: how far the reflectance under another `state` lies from ours."""
        return _rms(state.reflectance(self.background, self.illumination) - self._reflectance)

    def _aod_error(self) -> np.ndarray:
        aod, error = self._window.aod, self.aerosol.error
        return self._change(replace(self._window, aod=aod + np.where(aod + error > MAX_AOD, -error, error)))

    def _given_aod_error(self) -> np.ndarray:
        """From an AOD of --aod or --atmosphere, as far as the line, or its typical box, rules that out."""
        aerosol, prior = self.aerosol, self.setup.prior.aod550
        if aerosol.own and prior:
            departures = _beyond_error(
                np.array([aerosol.own.mean - prior.mean]), np.hypot(aerosol.own.error, prior.error)
            )
        else:
            departures = _beyond_error(aerosol.box_aod - aerosol.aod, aerosol.box_error) * (aerosol.source == "given")
        if not (departures.size and (departure := float(np.median(departures)))):
            return np.zeros(len(self.spectra))
        return self._change(replace(self._window, aod=(self._window.aod + departure).clip(0, MAX_AOD)))

    def _vapour_error(self) -> float:
        """In g cm-2, for a column that the line did not measure. A given one is judged by the samples' own."""
        if self.vapour.source == "retrieved":
            return 0.0
        if self.vapour.source == "given":
            measured = self._own_vapour.column[self._own_vapour.reliability == 1]
            return float(np.median(measured)) - self.vapour.typical if measured.size else 0.0
        known = self.setup.prior.water_vapour
        return known.error if known else _ASSUMED_VAPOUR_G_CM2

    def _aerosol_type_error(self) -> np.ndarray:
        return self._change_with_aerosol(self.aerosol.choice.alternative, self.aerosol.choice.alternative_aod_ratio)

    def _error_if_sooty(self, is_ground: np.ndarray) -> float:
        soot = self.aerosol.choice.soot
        return _mean_on_ground(is_ground, self._change_with_aerosol(*soot)) if soot else 0.0

    def _change_with_aerosol(self, model: AerosolModel, aod_ratio: float) -> np.ndarray:
        state = self._window
        other = state.atmosphere.with_aerosol(self.setup.aerosols.scattering(model))
        viewing = other.viewing_array(state.samples.geometry, self.setup.info.earth_sun_distance)
        aod = np.minimum(state.aod * aod_ratio, MAX_AOD)
        return self._change(replace(state, atmosphere=other, viewing=viewing, aod=aod))

    def _slope_error(self, is_land: np.ndarray) -> np.ndarray:
        """What correcting for the slopes would change, as far as the image shows shade; or a share of what it did."""
        shading = Shading(*self.neighbourhoods.shading)
        if not shading.hidden_sky.any() or self.setup.info.simulated:  # the simulator's slopes cast no shade
            return np.zeros(len(is_land))
        sloping = self._window.reflectance(self.background, levelled(shading.illumination(1), ~is_land[None]))
        change = np.minimum(_rms(sloping - self._window.reflectance(self.background)), HIDDEN_GROUND_ERROR)
        if self.setup.settings.terrain:
            return _SLOPE_CORRECTION_SHARE * change
        brightness = self.spectra[:, [self.sampled.atmosphere.bands.nearest(nm) for nm in _SHADING_NM]].sum(axis=1)
        _, most = shade_response(shading.sun_ratio[is_land], brightness[is_land])
        return most * change

    def _geometry_error(self) -> np.ndarray:
        """Beyond its edge the table is held constant. It would have changed about as much as it does just inside."""
        geometry = self.sampled.samples.geometry
        if not geometry.outside_table.any():
            return np.zeros(len(self.spectra))
        mirrored = Geometry(
            _mirrored_zenith(geometry.sun_zenith, limits.MAX_SUN_ZENITH),
            _mirrored_zenith(geometry.view_zenith, limits.MAX_VIEW_ZENITH),
            geometry.relative_azimuth,
            np.minimum(abs(geometry.ground_km), 2 * limits.MAX_GROUND_KM - geometry.ground_km),
            np.maximum(geometry.height_km, 2 * limits.MIN_HEIGHT_KM - geometry.height_km),
        )
        return self._change_with_scattering_of(mirrored) * geometry.outside_table[0]

    def _change_with_scattering_of(self, geometry: Geometry) -> np.ndarray:
        """The sunlight and the gases stay as they are."""
        viewing = self._window.viewing.copy()
        viewing[:, _SCATTERING_FIELDS] = self._window.atmosphere.viewing_array(geometry)[:, _SCATTERING_FIELDS]
        return self._change(replace(self._window, viewing=viewing))

    def _negative_error(self, is_ground: np.ndarray) -> float:
        """Too much path radiance shows only on the darkest ground, but is taken from every pixel."""
        spectra = self._reflectance[is_ground & np.isfinite(self._reflectance).all(axis=1)]
        return float(_rms(np.minimum(np.quantile(spectra, _DARKEST_QUANTILE, axis=0), 0))) if len(spectra) else 0.0

    def _cirrus(self) -> np.ndarray:
        """The reflectance that cirrus adds."""
        state, band = self.sampled, self.sampled.atmosphere.bands.nearest(_CIRRUS_NM)
        return state.radiance[0, band] * state.viewing[0, at.TO_REFLECTANCE] / state.atmosphere.irradiance[band]


def _without_samples(aerosol: AerosolSolution) -> ExpectedError:
    return ExpectedError.of({"aod": USUAL_PER_AOD * aerosol.total_error, "method": _METHOD_ERROR}, USUAL_PER_AOD)


def _is_ground(flags: Flags) -> np.ndarray:
    return ~(flags[Quality.CLOUD] | flags[Quality.SHADOW] | flags[Quality.SATURATED])


def _mean_on_ground(is_ground: np.ndarray, error: np.ndarray) -> float:
    """Over all the samples. Those that show no ground count as 0, since they have causes of their own."""
    return float(np.where(is_ground, np.nan_to_num(error), 0).mean())


def _rms(spectra: np.ndarray) -> np.ndarray:
    """Over the last axis, which is the band."""
    return np.sqrt(np.mean(np.square(spectra), axis=-1, dtype=float))


def _beyond_error(departure: np.ndarray, error: np.ndarray) -> np.ndarray:
    """Each departure that is known, less in quadrature what its standard `error` allows."""
    excess = np.sign(departure) * np.sqrt(np.maximum(departure**2 - (_ALLOWED_ERRORS * error) ** 2, 0))
    return excess[np.isfinite(excess)]


def _mirrored_zenith(zenith: np.ndarray, edge: float) -> np.ndarray:
    """A zenith angle beyond the table's `edge` goes as far inside it, in air mass. The others stay."""
    airmass = 2 / np.cos(np.radians(edge)) - 1 / np.cos(np.radians(zenith))
    return np.where(zenith > edge, np.degrees(np.arccos(1 / np.maximum(airmass, 1))), zenith)
