"""Surface reflectance by eq. 1 of Mishra et al. (2019), fused with the table interpolation that feeds it."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from avng_dask.kernels import sightline as at
from avng_dask.kernels.jit import F, aligned_rows, clamp, exp, formula, kernel, log
from avng_dask.kernels.scattering import DRY_SHARE, LOG_ALBEDO, LOG_PATH, LOG_TRANSMITTANCE, Table, interpolate_row
from avng_dask.nodata import FILL_BELOW, NO_DATA

MAX_WATER_PATH = 40.0
WATER_PATH_SCALE = 0.3
WATER_SPAN = float(np.log1p(MAX_WATER_PATH / WATER_PATH_SCALE))
WATER_DEGREE = 7
DRY_DEGREE = 3


class Channels(NamedTuple):
    """One entry for each band to be corrected."""

    source: np.ndarray
    """Its place on the radiance's band axis."""
    node: np.ndarray
    """The table wavelength below it."""
    blend: np.ndarray
    """How far it lies towards the next, in log wavelength."""
    per_irradiance: np.ndarray
    water: np.ndarray
    dry: np.ndarray
    ozone: np.ndarray


@formula
def water_coordinate(water_path: float) -> float:
    """Maps a water path in g cm-2 onto 0..1, where every band's curve of growth is nearly a polynomial."""
    return log(F(1) + clamp(water_path, 0, MAX_WATER_PATH) * F(1 / WATER_PATH_SCALE)) * F(1 / WATER_SPAN)


@formula
def water_depth(c: tuple[float, ...], z: float) -> float:
    return z * (c[0] + z * (c[1] + z * (c[2] + z * (c[3] + z * (c[4] + z * (c[5] + z * c[6]))))))


@formula
def as_scalars(c: np.ndarray) -> tuple[float, ...]:
    """Lifts a water polynomial into registers, out of the loop."""
    return c[0], c[1], c[2], c[3], c[4], c[5], c[6]


@formula
def _dry_depth(c: tuple[float, ...], root: float) -> float:
    return root * (c[0] + root * (c[1] + root * c[2]))


@formula
def _between(terms: np.ndarray, result: int, node: int, blend: float, x: int) -> float:
    return terms[result, node, x] + blend * (terms[result, node + 1, x] - terms[result, node, x])


@kernel
def water_places(sight: np.ndarray, water_vapour: np.ndarray) -> np.ndarray:
    """Water coordinates of the ground's ray and the haze's."""
    places = aligned_rows(2, len(water_vapour))
    for x in range(len(water_vapour)):
        places[0, x] = water_coordinate(water_vapour[x] * sight[at.WATER, x])
        places[1, x] = water_coordinate(water_vapour[x] * sight[at.HAZE_WATER, x])
    return places


@kernel
def scattering_terms(table: Table, sight: np.ndarray, aod: np.ndarray, scatter: bool) -> np.ndarray:
    if scatter:
        return interpolate_row(table, sight, aod)
    terms = np.full((4, len(table.rayleigh_depth), len(aod)), F(-30), np.float32)
    terms[LOG_TRANSMITTANCE] = 0
    terms[DRY_SHARE] = 0
    return terms


@kernel
def invert_band(
    channels: Channels,
    band: int,
    terms: np.ndarray,
    sight: np.ndarray,
    places: np.ndarray,
    row: np.ndarray,
    out: np.ndarray,
) -> None:
    """One band of one row. Radiance that is NaN, infinite or a fill value gives NaN."""
    radiance, node, blend = row[channels.source[band]], channels.node[band], channels.blend[band]
    water, ozone, per_irradiance = as_scalars(channels.water[band]), channels.ozone[band], channels.per_irradiance[band]
    dry = channels.dry[band, 0], channels.dry[band, 1], channels.dry[band, 2]
    for x in range(len(out)):
        high_gas = ozone * sight[at.OZONE, x]
        ground_gas = high_gas + water_depth(water, places[0, x]) + _dry_depth(dry, sight[at.DRY_ROOT, x])
        haze_gas = high_gas + _dry_depth(dry, sight[at.HAZE_DRY_ROOT, x])
        apparent = radiance[x] * per_irradiance * sight[at.TO_REFLECTANCE, x]
        wet = exp(-water_depth(water, places[1, x]))
        path = exp(_between(terms, LOG_PATH, node, blend, x) - haze_gas)
        path *= wet + _between(terms, DRY_SHARE, node, blend, x) * (F(1) - wet)
        y = (apparent - path) * exp(clamp(ground_gas, -1, 20) - _between(terms, LOG_TRANSMITTANCE, node, blend, x))
        surface = y / clamp(F(1) + exp(_between(terms, LOG_ALBEDO, node, blend, x)) * y, 0.2, 1e30)
        out[x] = surface if (radiance[x] > F(FILL_BELOW)) & (radiance[x] < F(1e20)) else F(np.nan)


@kernel
def invert(
    table: Table,
    channels: Channels,
    radiance: np.ndarray,
    sight: np.ndarray,
    aod: np.ndarray,
    water_vapour: np.ndarray,
    scatter: bool,
) -> np.ndarray:
    """Float reflectance (row, channel, column). Without `scatter`, only gas absorption is removed."""
    out = np.empty((len(radiance), len(channels.source), radiance.shape[2]), np.float32)
    for y in range(len(radiance)):
        terms, places = scattering_terms(table, sight[y], aod[y], scatter), water_places(sight[y], water_vapour[y])
        for band in range(len(channels.source)):
            invert_band(channels, band, terms, sight[y], places, radiance[y], out[y, band])
    return out


@formula
def to_counts(value: float) -> np.int16:
    return np.int16(np.int32(np.rint(clamp(value, -32767, 32767)) if value == value else F(NO_DATA)))


@kernel
def invert_to_counts(
    table: Table,
    channels: Channels,
    radiance: np.ndarray,
    sight: np.ndarray,
    aod: np.ndarray,
    water_vapour: np.ndarray,
    valid: np.ndarray,
    counts_per_unit: np.ndarray,
    floor: np.ndarray,
    out: np.ndarray,
) -> np.ndarray:
    """Fills int16 `out` (band, row, column), and returns where any band is under its `floor`."""
    width = radiance.shape[2]
    under, surface = np.zeros((len(radiance), width), np.bool_), np.empty(width, np.float32)
    for y in range(len(radiance)):
        keep = np.where(valid[y], F(1), F(np.nan))
        terms, places = interpolate_row(table, sight[y], aod[y]), water_places(sight[y], water_vapour[y])
        for band in range(len(channels.source)):
            invert_band(channels, band, terms, sight[y], places, radiance[y], surface)
            scale, lowest = counts_per_unit[band], floor[band]
            for x in range(width):
                out[band, y, x] = to_counts(surface[x] * scale * keep[x])
                under[y, x] |= surface[x] < lowest
    return under
