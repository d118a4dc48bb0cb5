"""The cloud retrieval: which pixels are cloud, and their phase, optical depth, droplet radius, pressure and type."""

from __future__ import annotations

from collections.abc import Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from avng_dask.atmosphere.geometry import Geometry
from avng_dask.atmosphere.model import Atmosphere, Broadbands
from avng_dask.kernels import viewing_geometry as at
from avng_dask.kernels.clouds import DEPTH, Optics
from avng_dask.models.cloud.fit import (
    ALL_KINDS,
    CloudFit,
    Library,
    SurfaceComponent,
    cost_of_no_cloud,
    first_guess,
    first_guesses,
    fit_clouds,
    general_surfaces,
    hidden_surfaces,
    line_surfaces,
    measurement,
    window,
)
from avng_dask.models.cloud.table import angles_of, optics_at
from avng_dask.models.cloud.top import CloudTop, TopRetrieval
from avng_dask.models.inversion import Table
from avng_dask.nodata import has_data
from avng_dask.retrieval.pixels import AtmosphericState, Selection, apparent
from avng_dask.retrieval.quality import FlagInputs, is_cloud
from avng_dask.retrieval.rows import FILL_GEOMETRY
from avng_dask.retrieval.samples import SampledState
from avng_dask.retrieval.scene import Scene
from avng_dask.retrieval.setup import Setup

# At the sensor, a cloud that can be told from the ground is at least this bright in the blue and the infrared.
_SCREEN_WINDOWS_NM = ((395, 405), (445, 455), (1235, 1245))
_SCREEN_BLUE, _SCREEN_INFRARED, _SCREEN_VIOLET_OVER_BLUE = 0.14, 0.08, 0.8

MOST_MISFIT = 1.5
"""Errors as large as those allowed for pass it in one pixel of 300."""

_LEAST_DEPTH, _RADII_UM = 2.8, (4, 30)
# How much better than ground a cloud must fit, in -2 log of the evidence: with height or droplets' bands, or neither.
_ODDS_WITH_SIGNS, _ODDS_ALONE = 10, 35
# Droplets darken 1510 against 1655 nm, and 2085 against 2220 nm. Grey roofs and concrete do not. The first fall and
# twice the second add up to three or more times the cloud's own fall from 1655 to 1557 nm.
_LEAST_BANDS = 1.5
# Sulphates and clays have bands at 1750 and 2170-2220 nm that no cloud has, and that a thick one would hide.
_HIDES_GROUND_DEPTH, _OFF_THE_GROUND_KM = 6, 1.0
_LEAST_1750_OVER_1655, _LEAST_2170_OVER_SIDES, _MOST_2085_OVER_2220 = 0.85, 0.97, 1.04

# Ice's absorption coefficient in cm-1, from the index of Warren and Brandt (2008).
_ICE_NM = (865, 1040, 1240, 1550, 1620, 1650, 1680, 2100, 2130, 2160, 2220, 2260)
_ICE_ABSORPTION = (0.03, 0.28, 1.24, 34.2, 20.2, 18.0, 15.3, 48.6, 31.0, 21.0, 12.6, 11.6)
_WATER_ROUNDS, _ICE_ROUNDS = 2, 4  # the first guess is made for water
_ICE_TRIED_FROM_MISFIT = 1.1
_ICE_ODDS = 6  # in -2 log of the evidence: 20 to 1
_BRIGHTER_THAN_GROUND_DEPTH = 12  # no ground of the prior comes near so thick a cloud, so none is tried
_LEAST_CLOUD_SHARE = 0.2

_LEAST_CLEAR_SHARE = 0.1  # with less, it is likely cloud that the line's AOD was retrieved from
_BRIGHT_FOR_OXYGEN = 0.15  # over darker ground, aerosol fills the A band in
_FLAT_FOR_OXYGEN = 1.05

TYPES = (
    *("cumulus", "stratocumulus", "stratus"),
    *("altocumulus", "altostratus", "nimbostratus"),
    *("cirrus", "cirrostratus", "deep_convection"),
)
"""ISCCP's nine: low, middle and high; each thin, medium and thick."""

_DEPTH_EDGES = (3.6, 23)
_PRESSURE_EDGES_HPA = (680, 440)


class Detection(NamedTuple):
    """Whether each pixel is cloud. The quality flag misses thin, low cloud, and takes some white minerals for cloud."""

    is_possible: np.ndarray
    """A cloud fits the spectrum: of droplets, or else well off the ground."""
    is_cloud: np.ndarray
    """No ground does nearly as well, or the quality flag says so; and it is no mineral."""


def may_be_cloud(atmosphere: Atmosphere, radiance: np.ndarray, to_reflectance: np.ndarray) -> np.ndarray:
    """A screen that spares most pixels the fit. Cloud stays bright into the violet, where soil and paint darken."""
    violet, blue, infrared = apparent(Broadbands.of(atmosphere, _SCREEN_WINDOWS_NM), radiance, to_reflectance)
    return (blue > _SCREEN_BLUE) & (infrared > _SCREEN_INFRARED) & (violet > _SCREEN_VIOLET_OVER_BLUE * blue)


def detect(
    top: CloudTop, fitted: CloudFit, is_ice: np.ndarray, flagged: np.ndarray, no_cloud_cost: np.ndarray
) -> Detection:
    depth, radius = np.exp(fitted.state)
    raised = top.height_km > _OFF_THE_GROUND_KM
    droplets = ~is_ice & (radius > _RADII_UM[0]) & (radius < _RADII_UM[1])
    possible = (droplets | raised) & (fitted.misfit < MOST_MISFIT) & (depth > _LEAST_DEPTH)

    at_1655, at_2131, at_2220 = (top.reflectance[window(nm)] for nm in (1655, 2131, 2220))
    at_1510, at_1750, at_2085, at_2170 = top.diagnostic
    own_fall = fitted.black[window(1655)] - fitted.black[window(1557)]
    has_bands = (at_1655 - at_1510) + 2 * (at_2220 - at_2085) > _LEAST_BANDS * own_fall
    least_odds = np.where(has_bands | raised, _ODDS_WITH_SIGNS, _ODDS_ALONE)
    evident = possible & (no_cloud_cost - fitted.cost > least_odds)

    mineral = (at_1750 < _LEAST_1750_OVER_1655 * at_1655) | (at_2085 > _MOST_2085_OVER_2220 * at_2220)
    mineral |= at_2170 < _LEAST_2170_OVER_SIDES * (at_2131 + at_2220) / 2
    mineral &= (depth > _HIDES_GROUND_DEPTH) & ~raised
    return Detection(possible, (flagged | evident) & ~mineral)


class Clouds(NamedTuple):
    """By pixel, as the last axis."""

    fitted: CloudFit
    is_ice: np.ndarray
    pressure_hpa: np.ndarray
    detection: Detection


class Phases(NamedTuple):
    water: Optics
    ice: Optics
    """As spheres, which absorb as crystals do but scatter otherwise."""


@lru_cache(maxsize=2)
def _phases(wavelength_nm: tuple[float, ...]) -> Phases:
    wavelength = np.array(wavelength_nm)
    return Phases(optics_at(wavelength), optics_at(wavelength, np.interp(wavelength, _ICE_NM, _ICE_ABSORPTION)))


def phases_for(tops: TopRetrieval) -> Phases:
    return _phases(tuple(tops.wavelength_nm))


def retrieve(
    tops: TopRetrieval,
    top: CloudTop,
    flagged: np.ndarray,
    surfaces: Sequence[SurfaceComponent],
    guesses: Table,
) -> Clouds:
    """Fits each pixel as water and, if that fits poorly, as ice; then decides whether it is cloud at all."""
    phases, measured = phases_for(tops), measurement(top)
    angles = angles_of(top.geometry.sun_zenith, top.geometry.view_zenith, top.geometry.relative_azimuth)
    guess = first_guess(guesses, measured)
    fitted = fit_clouds(phases.water, surfaces, measured, angles, guess, _WATER_ROUNDS)

    is_ice = np.zeros(len(fitted.cost), bool)
    if len(tried := np.flatnonzero(fitted.misfit > _ICE_TRIED_FROM_MISFIT)):
        as_ice = fit_clouds(phases.ice, surfaces, measured[..., tried], angles[:, tried], guess[:, tried], _ICE_ROUNDS)
        is_ice[tried] = better = as_ice.cost < fitted.cost[tried] - _ICE_ODDS
        for field, of_ice in zip(fitted, as_ice, strict=True):
            field[..., is_ice] = of_ice[..., better]

    no_cloud = np.full_like(fitted.cost, np.inf)
    if len(thin := np.flatnonzero(~flagged & (fitted.state[DEPTH] < np.log(_BRIGHTER_THAN_GROUND_DEPTH)))):
        no_cloud[thin] = cost_of_no_cloud(surfaces, measured[..., thin])
    cloud_share = (fitted.black[window(750)] / top.reflectance[window(750)]).clip(_LEAST_CLOUD_SHARE, 1)
    return Clouds(fitted, is_ice, tops.pressure_hpa(top, cloud_share), detect(top, fitted, is_ice, flagged, no_cloud))


class CloudLine(NamedTuple):
    """What the cloud retrieval learns once from a line's samples: its surfaces, and whether its AOD can be believed."""

    surfaces: list[SurfaceComponent]
    guesses: Table
    library: Library
    assumed_aod: float | None = None
    """None where the line's own AOD serves."""
    mean_radiance: np.ndarray | None = None
    """By band, of cloud and ground alike. None where each cloud is taken as its own background."""
    oxygen_gain: float = 1.0
    is_overcast: bool = False

    def clouds_at(
        self,
        tops: TopRetrieval,
        pixels: Selection,
        radiance: np.ndarray,
        geometry: Geometry,
        state: AtmosphericState,
        flagged: np.ndarray,
    ) -> tuple[CloudTop, Clouds]:
        """`flagged` says for each of the `pixels` whether the quality flag calls it cloud."""
        if self.assumed_aod is not None:
            state = state._replace(aod=np.full_like(state.aod, self.assumed_aod))
        top = tops.find(pixels, radiance, geometry, state, self.mean_radiance)
        return top, retrieve(tops, top, flagged, self.surfaces, self.guesses)


def fit_line(setup: Setup, scene: Scene, sampled: SampledState) -> CloudLine:
    """From the line's sample spectra."""
    tops = TopRetrieval.of(sampled.atmosphere, setup.info.earth_sun_distance)
    general = _with_tables(list(general_surfaces()), tops, sampled.samples.geometry)
    if not sampled.aod.size:
        return general
    assumed_aod = None if scene.aerosol.source == "given" else setup.settings.default_aod
    mean_radiance = _mean(sampled.radiance[0]) if setup.settings.adjacency else None
    overcast = general._replace(surfaces=list(general_surfaces(ALL_KINDS)), assumed_aod=assumed_aod)
    broken = general._replace(mean_radiance=mean_radiance)

    flagged = _flagged_samples(scene, sampled)
    spectra = tops.windows.reflectance(sampled.radiance, sampled.viewing, sampled.aod, sampled.water_vapour)[:, 0]
    tried = flagged | may_be_cloud(sampled.atmosphere, sampled.radiance, sampled.viewing[:, at.TO_REFLECTANCE])[0]
    clear = ~flagged & np.isfinite(spectra).all(axis=0)
    if tried.any():
        # Until the cloud is known, it is unknown whether the line's AOD came from clear ground. So try both.
        state = AtmosphericState(sampled.viewing, sampled.aod[None], sampled.water_vapour[None], None)
        inputs = Selection.where(tried[None]), sampled.radiance, sampled.samples.geometry, state, flagged[tried]
        (_, unbroken), (_, patchy) = (line.clouds_at(tops, *inputs) for line in (overcast, broken))
        clear[tried] &= ~(unbroken.detection.is_possible | patchy.detection.is_possible)
        probabilities = unbroken.fitted.probabilities[:, unbroken.detection.is_cloud]
        if clear.mean() < _LEAST_CLEAR_SHARE and probabilities.size:
            line = _with_tables(hidden_surfaces(probabilities.mean(axis=1)), tops, sampled.samples.geometry)
            return line._replace(assumed_aod=assumed_aod, is_overcast=True)

    line = _with_tables(line_surfaces(spectra[:, clear]), tops, sampled.samples.geometry)
    before, after = spectra[window(750)], spectra[window(780)]
    oxygen_gain = tops.gain_for(sampled, clear & (before > _BRIGHT_FOR_OXYGEN) & (after < _FLAT_FOR_OXYGEN * before))
    return line._replace(mean_radiance=mean_radiance, oxygen_gain=oxygen_gain)


def _with_tables(surfaces: list[SurfaceComponent], tops: TopRetrieval, sampled: Geometry) -> CloudLine:
    """With tables for the line's median sun and view."""
    usual = Geometry.of(*map(np.median, sampled if sampled.sun_zenith.size else FILL_GEOMETRY))
    water = phases_for(tops).water
    angles = angles_of(usual.sun_zenith[0], usual.view_zenith[0], usual.relative_azimuth[0])
    return CloudLine(surfaces, first_guesses(water, angles, surfaces), Library.of(water, angles, surfaces))


def _mean(radiance: np.ndarray) -> np.ndarray:
    present = has_data(radiance)
    return (radiance.sum(axis=1, where=present, dtype=float) / np.maximum(present.sum(axis=1), 1)).astype(np.float32)


def _flagged_samples(scene: Scene, sampled: SampledState) -> np.ndarray:
    """Which samples the quality flag would call cloud."""
    samples, spectra = sampled.samples, sampled.reflectance(None)
    field = scene.vapour.at(samples.rows, samples.columns, samples.geometry.ground_km)[0]

    def reflectance(wavelength_nm: float) -> np.ndarray:
        return spectra[:, sampled.atmosphere.bands.nearest(wavelength_nm)]

    return is_cloud(FlagInputs(reflectance, sampled.water_vapour, field, np.zeros_like(field)))


def isccp_type(depth: np.ndarray, pressure_hpa: np.ndarray) -> np.ndarray:
    """1 for the first of `TYPES`, and 0 where either is unknown."""
    level, thickness = np.digitize(pressure_hpa, _PRESSURE_EDGES_HPA), np.digitize(depth, _DEPTH_EDGES)
    return np.where(np.isfinite(depth + pressure_hpa), 1 + 3 * level + thickness, 0).astype(np.uint8)
