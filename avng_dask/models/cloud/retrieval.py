"""From the top of what may be a cloud to its phase, depth, radius and pressure."""

from __future__ import annotations

from collections.abc import Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from avng_dask.kernels.clouds import DEPTH, Optics
from avng_dask.models.cloud import fit
from avng_dask.models.cloud.detection import Verdict, judge
from avng_dask.models.cloud.grounds import Ground, window
from avng_dask.models.cloud.optics import angles_of, optics_at
from avng_dask.models.cloud.top import Top, TopFinder
from avng_dask.models.inversion import Table

# Ice's absorption coefficient in cm-1, from the index of Warren and Brandt (2008).
_ICE_NM = (865, 1040, 1240, 1550, 1620, 1650, 1680, 2100, 2130, 2160, 2220, 2260)
_ICE_ABSORPTION = (0.03, 0.28, 1.24, 34.2, 20.2, 18.0, 15.3, 48.6, 31.0, 21.0, 12.6, 11.6)
_WATER_ROUNDS, _ICE_ROUNDS = 2, 4  # the first guess is made for water
_ICE_TRIED_FROM_MISFIT = 1.1
_ICE_ODDS = 6  # in -2 log of the evidence: 20 to 1
_BRIGHTER_THAN_GROUND_DEPTH = 12  # no ground of the prior comes near so thick a cloud, so none is tried
_LEAST_CLOUD_SHARE = 0.2


class Clouds(NamedTuple):
    """By pixel, as the last axis."""

    fitted: fit.Fitted
    is_ice: np.ndarray
    pressure_hpa: np.ndarray
    verdict: Verdict


class Phases(NamedTuple):
    water: Optics
    ice: Optics
    """As spheres, which absorb as crystals do but scatter otherwise."""


@lru_cache(maxsize=2)
def _phases(wavelength_nm: tuple[float, ...]) -> Phases:
    wavelength = np.array(wavelength_nm)
    return Phases(optics_at(wavelength), optics_at(wavelength, np.interp(wavelength, _ICE_NM, _ICE_ABSORPTION)))


def phases_for(finder: TopFinder) -> Phases:
    return _phases(tuple(finder.wavelength_nm))


def retrieve(finder: TopFinder, top: Top, flagged: np.ndarray, grounds: Sequence[Ground], guesses: Table) -> Clouds:
    phases, seen = phases_for(finder), fit.with_errors(top)
    angles = angles_of(top.geometry.sun_zenith, top.geometry.view_zenith, top.geometry.relative_azimuth)
    guess = fit.first_guess(guesses, seen)
    fitted = fit.fit_clouds(phases.water, grounds, seen, angles, guess, _WATER_ROUNDS)

    is_ice = np.zeros(len(fitted.cost), bool)
    if len(tried := np.flatnonzero(fitted.misfit > _ICE_TRIED_FROM_MISFIT)):
        as_ice = fit.fit_clouds(phases.ice, grounds, seen[..., tried], angles[:, tried], guess[:, tried], _ICE_ROUNDS)
        is_ice[tried] = better = as_ice.cost < fitted.cost[tried] - _ICE_ODDS
        for field, of_ice in zip(fitted, as_ice, strict=True):
            field[..., is_ice] = of_ice[..., better]

    no_cloud = np.full_like(fitted.cost, np.inf)
    if len(thin := np.flatnonzero(~flagged & (fitted.state[DEPTH] < np.log(_BRIGHTER_THAN_GROUND_DEPTH)))):
        no_cloud[thin] = fit.cost_of_no_cloud(grounds, seen[..., thin])
    cloud_share = (fitted.black[window(750)] / top.reflectance[window(750)]).clip(_LEAST_CLOUD_SHARE, 1)
    return Clouds(fitted, is_ice, finder.pressure_hpa(top, cloud_share), judge(top, fitted, is_ice, flagged, no_cloud))
