"""Surface reflectance by eq. 1 of Mishra et al. (2019), fused with the table interpolation that feeds it.

Eq. 1 takes the ground as uniform. Here, as in 6S (Vermote et al. 1997), only the direct share f of the upward light is
the pixel's own. With y = (apparent - path) / transmittance for the pixel, and y' the same for its surroundings,

    reflectance = (y - (1 - f) y') / (f (1 + spherical albedo y'))

Given the `lighting` of slopes, that is divided by each one's share of the light on flat ground. Given None, numba
compiles the kernels without that step.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from avng_dask.kernels import sightline as at
from avng_dask.kernels.buffers import padded_scratch, zero_padded_scratch
from avng_dask.kernels.jit import F, clamp, exp, filling_kernel, formula, log
from avng_dask.kernels.prefetching import prefetch
from avng_dask.kernels.scattering import (
    DIRECT_SHARE,
    DRY_SHARE,
    LOG_ALBEDO,
    LOG_PATH,
    LOG_TRANSMITTANCE,
    RESULTS,
    Table,
)
from avng_dask.kernels.terrain import relative_light, slope_light
from avng_dask.nodata import FILL_BELOW

MAX_WATER_PATH = 40.0
WATER_PATH_SCALE = 0.3
WATER_SPAN = float(np.log1p(MAX_WATER_PATH / WATER_PATH_SCALE))
WATER_DEGREE = 7
DRY_DEGREE = 3
LENGTHENING_PER_AOD = 0.065
"""Scattered light goes a longer way through the vapour. From MODTRAN's rural haze, up to an AOD of 0.8."""

# Rows of `work`. `aim_rays` fills these for a row of pixels,
GROUND_PLACE, HAZE_PLACE, GROUND_DRY, HAZE_DRY, OZONE, TO_REFLECTANCE = range(6)
# and `invert_band` these for one band of it: y is radiance x GAIN - OFFSET, and AROUND is y'.
GAIN, OFFSET, ALBEDO, DIRECT, AROUND, SURFACE, WORK_ROWS = range(6, 13)
_MOST_GAS_DEPTH = 20
_LEAST_TRAPPING = 0.2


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


class Scattered(NamedTuple):
    """The 6S table, interpolated for some pixels at their AOD."""

    table: Table
    nodes: np.ndarray
    """The places of its wavelengths in the whole table."""
    terms: np.ndarray


class Around(NamedTuple):
    """The radiance of the surroundings: for row y, `blend[y]` of the way from line `upper[y]` to `lower[y]`."""

    lines: np.ndarray
    """(line, band, column), with the bands of the cube that it goes with."""
    upper: np.ndarray
    lower: np.ndarray
    blend: np.ndarray

    @classmethod
    def by_pixel(cls, cube: np.ndarray) -> Around:
        """Given the radiance itself, the ground is taken as uniform."""
        rows = np.arange(len(cube))
        return cls(cube, rows, rows, np.zeros(len(cube), np.float32))


@formula
def water_coordinate(water_path: float) -> float:
    """Maps a water path in g cm-2 onto 0..1, where every band's curve of growth is nearly a polynomial."""
    return log(F(1) + clamp(water_path, 0, MAX_WATER_PATH) * F(1 / WATER_PATH_SCALE)) * F(1 / WATER_SPAN)


@formula
def water_depth(c: tuple[float, ...], z: float) -> float:
    return z * (c[0] + z * (c[1] + z * (c[2] + z * (c[3] + z * (c[4] + z * (c[5] + z * c[6]))))))


@formula
def water_slope(c: tuple[float, ...], z: float) -> float:
    return c[0] + z * (
        F(2) * c[1] + z * (F(3) * c[2] + z * (F(4) * c[3] + z * (F(5) * c[4] + z * (F(6) * c[5] + z * F(7) * c[6]))))
    )


@formula
def as_scalars(c: np.ndarray) -> tuple[float, ...]:
    """Lifts a water polynomial into registers, out of the loop."""
    return c[0], c[1], c[2], c[3], c[4], c[5], c[6]


@formula
def _dry_depth(c: tuple[float, ...], root: float) -> float:
    return root * (c[0] + root * (c[1] + root * c[2]))


@formula
def between(terms: np.ndarray, result: int, node: int, blend: float, x: int) -> float:
    return terms[result, node, x] + blend * (terms[result, node + 1, x] - terms[result, node, x])


@formula
def water_airmass(sight: np.ndarray, aod: np.ndarray, x: int) -> float:
    return sight[at.WATER, x] * (F(1) + F(LENGTHENING_PER_AOD) * aod[x])


@filling_kernel
def aim_rays(sight: np.ndarray, aod: np.ndarray, water_vapour: np.ndarray, work: np.ndarray) -> None:
    """Water coordinates of the ground's ray and the haze's, and aligned copies of what else each band reads."""
    for x in range(len(water_vapour)):
        work[GROUND_PLACE, x] = water_coordinate(water_vapour[x] * water_airmass(sight, aod, x))
        work[HAZE_PLACE, x] = water_coordinate(water_vapour[x] * sight[at.HAZE_WATER, x])
    copied = (GROUND_DRY, at.DRY_ROOT), (HAZE_DRY, at.HAZE_DRY_ROOT), (OZONE, at.OZONE)
    for row, field in (*copied, (TO_REFLECTANCE, at.TO_REFLECTANCE)):
        for x in range(len(water_vapour)):
            work[row, x] = sight[field, x]


@formula
def trapping(albedo: float, around: float) -> float:
    return clamp(F(1) + albedo * around, _LEAST_TRAPPING, 1e30)


@filling_kernel
def invert_band(
    channels: Channels,
    band: int,
    terms: np.ndarray,
    row: np.ndarray,
    upper_row: np.ndarray,
    lower_row: np.ndarray,
    row_blend: float,
    work: np.ndarray,
    light: np.ndarray | None,
) -> None:
    """One band of one row, whose surroundings lie between two more. Radiance that is not data gives NaN.

    The loops are short, so that the processor overlaps several turns of each. The last one's rows arrive meanwhile.
    """
    radiance, node, blend = row[channels.source[band]], channels.node[band], channels.blend[band]
    upper, lower = upper_row[channels.source[band]], lower_row[channels.source[band]]
    water, ozone, per_irradiance = as_scalars(channels.water[band]), channels.ozone[band], channels.per_irradiance[band]
    dry, padded = (channels.dry[band, 0], channels.dry[band, 1], channels.dry[band, 2]), work.shape[1]
    prefetch(radiance)
    for x in range(padded):
        wet = exp(-water_depth(water, work[HAZE_PLACE, x]))
        work[OFFSET, x] = wet + between(terms, DRY_SHARE, node, blend, x) * (F(1) - wet)
    prefetch(upper)
    for x in range(padded):
        haze_gas = ozone * work[OZONE, x] + _dry_depth(dry, work[HAZE_DRY, x])
        work[OFFSET, x] *= exp(between(terms, LOG_PATH, node, blend, x) - haze_gas)
    prefetch(lower)
    for x in range(padded):
        gas = ozone * work[OZONE, x] + water_depth(water, work[GROUND_PLACE, x]) + _dry_depth(dry, work[GROUND_DRY, x])
        per_transmittance = exp(clamp(gas, -1, _MOST_GAS_DEPTH) - between(terms, LOG_TRANSMITTANCE, node, blend, x))
        work[OFFSET, x] *= per_transmittance
        work[GAIN, x] = per_irradiance * work[TO_REFLECTANCE, x] * per_transmittance
    for x in range(padded):
        work[ALBEDO, x] = exp(between(terms, LOG_ALBEDO, node, blend, x))
        work[DIRECT, x] = between(terms, DIRECT_SHARE, node, blend, x)
    for x in range(len(radiance)):
        own = radiance[x] * work[GAIN, x] - work[OFFSET, x]
        around = (upper[x] + row_blend * (lower[x] - upper[x])) * work[GAIN, x] - work[OFFSET, x]
        direct, trapped = work[DIRECT, x], trapping(work[ALBEDO, x], around)
        surface = (own - around + direct * around) / (direct * trapped)
        if light is not None:
            surface /= relative_light(light, node, blend, x, around, trapped)
        work[AROUND, x] = around
        work[SURFACE, x] = surface if (radiance[x] > F(FILL_BELOW)) & (radiance[x] < F(1e20)) else F(np.nan)


@filling_kernel
def _invert(
    channels: Channels,
    radiance: np.ndarray,
    around: Around,
    sight: np.ndarray,
    aod: np.ndarray,
    water_vapour: np.ndarray,
    terms: np.ndarray,
    light: np.ndarray | None,
    work: np.ndarray,
    out: np.ndarray,
) -> None:
    for y in range(len(radiance)):
        aim_rays(sight[y], aod[y], water_vapour[y], work)
        upper, lower = around.lines[around.upper[y]], around.lines[around.lower[y]]
        lit = None if light is None else light[y]
        for band in range(len(channels.source)):
            invert_band(channels, band, terms[y], radiance[y], upper, lower, around.blend[y], work, lit)
            for x in range(out.shape[2]):
                out[y, band, x] = work[SURFACE, x]


def without_scattering(table: Table, shape: tuple[int, ...]) -> np.ndarray:
    """What `interpolate` would give for air that only absorbs, over pixels of this `shape`."""
    terms = padded_scratch("terms", shape[0], RESULTS, len(table.rayleigh_depth), shape[1])
    terms[:, [LOG_PATH, LOG_ALBEDO]] = -30
    terms[:, [LOG_TRANSMITTANCE, DRY_SHARE]] = 0
    terms[:, DIRECT_SHARE] = 1
    return terms


def work_rows(width: int) -> np.ndarray:
    return zero_padded_scratch("work", WORK_ROWS, width)


def invert(
    scattered: Scattered,
    channels: Channels,
    radiance: np.ndarray,
    around: Around,
    sight: np.ndarray,
    aod: np.ndarray,
    water_vapour: np.ndarray,
    lighting: np.ndarray | None = None,
) -> np.ndarray:
    """Float reflectance (row, channel, column)."""
    out = np.empty((len(radiance), len(channels.source), radiance.shape[2]), np.float32)
    light = None if lighting is None else slope_light(scattered.table, scattered.terms, sight, aod, lighting)
    _invert(channels, radiance, around, sight, aod, water_vapour, scattered.terms, light, work_rows(aod.shape[1]), out)
    return out
