"""Surface reflectance by eq. 1 of Mishra et al. (2019), with the adjacency effect.

Eq. 1 takes the surface as uniform. Here, as in 6S (Vermote et al. 1997), only the direct share f of the upward light is
the pixel's own, and the rest comes from its background. With y = (apparent reflectance - path reflectance) /
transmittance for the pixel, and y' the same for its background,

    reflectance = (y - (1 - f) y') / (f (1 + spherical albedo y'))

Given the `illumination` of slopes, that is divided by each slope's irradiance relative to flat ground. Given None,
numba compiles the kernels without that step.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from avng_dask.kernels import viewing_geometry as at
from avng_dask.kernels.buffers import padded_scratch, zero_padded_scratch
from avng_dask.kernels.jit import F, clamp, exp, filling_kernel, formula, log, prefetch
from avng_dask.kernels.scattering import (
    DIRECT_SHARE,
    DRY_SHARE,
    LOG_ALBEDO,
    LOG_PATH,
    LOG_TRANSMITTANCE,
    RESULTS,
    Table,
)
from avng_dask.kernels.terrain import illumination_terms, relative_irradiance
from avng_dask.nodata import FILL_BELOW

MAX_WATER_PATH = 40.0
"""In g cm-2 along the ray, as is the next. See `water_coordinate`."""
WATER_PATH_SCALE = 0.3
WATER_SPAN = float(np.log1p(MAX_WATER_PATH / WATER_PATH_SCALE))
WATER_DEGREE = 7
DRY_DEGREE = 3
LENGTHENING_PER_AOD = 0.065
"""Scattered light goes a longer way through the vapour. From MODTRAN's rural haze, up to an AOD of 0.8."""

# Rows of `work`. `fill_gas_paths` fills these for a row of pixels,
SURFACE_COORDINATE, SCATTERED_COORDINATE, SURFACE_DRY, SCATTERED_DRY, OZONE, TO_REFLECTANCE = range(6)
# and `invert_band` these for one band of it: y is radiance x GAIN - OFFSET, and BACKGROUND is y'.
GAIN, OFFSET, ALBEDO, DIRECT, BACKGROUND, SURFACE, WORK_ROWS = range(6, 13)
_MOST_GAS_DEPTH = 20
_LEAST_COUPLING = 0.2


class Channels(NamedTuple):
    """The constants of the bands to be corrected, one entry a band. The last three are those of `gas.GasModel`."""

    source: np.ndarray
    """The index on the radiance's band axis."""
    node: np.ndarray
    """The index of the table wavelength below the band."""
    blend: np.ndarray
    """How far it lies towards the next, in log wavelength."""
    per_irradiance: np.ndarray
    water: np.ndarray
    dry: np.ndarray
    ozone: np.ndarray


class InterpolatedTable(NamedTuple):
    """The 6S table, interpolated for some pixels at their AOD."""

    table: Table
    nodes: np.ndarray
    """The indices of its wavelengths in the whole table."""
    terms: np.ndarray
    """As `scattering.interpolate` gives them."""


class BackgroundRadiance(NamedTuple):
    """The radiance that each pixel would have if its surface were like its background.

    For row y, it lies `blend[y]` of the way from line `upper[y]` to line `lower[y]`.
    """

    lines: np.ndarray
    """(line, band, column), with the bands of the cube that it goes with."""
    upper: np.ndarray
    lower: np.ndarray
    blend: np.ndarray

    @classmethod
    def by_pixel(cls, cube: np.ndarray) -> BackgroundRadiance:
        """From a cube (row, band, column). Given the radiance itself, there is no adjacency correction."""
        rows = np.arange(len(cube))
        return cls(cube, rows, rows, np.zeros(len(cube), np.float32))


@formula
def water_coordinate(water_path: float) -> float:
    """Maps a water path in g cm-2 onto 0..1, where every band's curve of growth is nearly a polynomial."""
    return log(F(1) + clamp(water_path, 0, MAX_WATER_PATH) * F(1 / WATER_PATH_SCALE)) * F(1 / WATER_SPAN)


@formula
def water_depth(c: tuple[float, ...], z: float) -> float:
    """Water vapour's optical depth, from a band's coefficients `c`, at the `water_coordinate` z."""
    return z * (c[0] + z * (c[1] + z * (c[2] + z * (c[3] + z * (c[4] + z * (c[5] + z * c[6]))))))


@formula
def water_slope(c: tuple[float, ...], z: float) -> float:
    """The derivative of `water_depth` by z."""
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
    """One result of `terms` (result, node, column), interpolated between two table wavelengths."""
    return terms[result, node, x] + blend * (terms[result, node + 1, x] - terms[result, node, x])


@formula
def water_airmass(viewing: np.ndarray, aod: np.ndarray, x: int) -> float:
    """The water path of the reflected ray, per g cm-2 of column."""
    return viewing[at.WATER, x] * (F(1) + F(LENGTHENING_PER_AOD) * aod[x])


@filling_kernel
def fill_gas_paths(viewing: np.ndarray, aod: np.ndarray, water_vapour: np.ndarray, work: np.ndarray) -> None:
    """Fills `work` for one row: both rays' water coordinates, and aligned copies of what else each band reads."""
    for x in range(len(water_vapour)):
        work[SURFACE_COORDINATE, x] = water_coordinate(water_vapour[x] * water_airmass(viewing, aod, x))
        work[SCATTERED_COORDINATE, x] = water_coordinate(water_vapour[x] * viewing[at.SCATTERED_WATER, x])
    copied = (SURFACE_DRY, at.DRY_ROOT), (SCATTERED_DRY, at.SCATTERED_DRY_ROOT), (OZONE, at.OZONE)
    for row, field in (*copied, (TO_REFLECTANCE, at.TO_REFLECTANCE)):
        for x in range(len(water_vapour)):
            work[row, x] = viewing[field, x]


@formula
def albedo_coupling(albedo: float, background: float) -> float:
    """1 + S y': the gain in irradiance from light that goes back and forth between surface and atmosphere."""
    return clamp(F(1) + albedo * background, _LEAST_COUPLING, 1e30)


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
    slope_terms: np.ndarray | None,
) -> None:
    """Leaves the surface reflectance of one band of one row in `work[SURFACE]`; NaN where the radiance is no data.

    The background lies between `upper_row` and `lower_row`. The loops are short, so that the processor overlaps several
    turns of each. The last one's rows are prefetched meanwhile.
    """
    radiance, node, blend = row[channels.source[band]], channels.node[band], channels.blend[band]
    upper, lower = upper_row[channels.source[band]], lower_row[channels.source[band]]
    water, ozone, per_irradiance = as_scalars(channels.water[band]), channels.ozone[band], channels.per_irradiance[band]
    dry, padded = (channels.dry[band, 0], channels.dry[band, 1], channels.dry[band, 2]), work.shape[1]
    prefetch(radiance)
    for x in range(padded):
        wet = exp(-water_depth(water, work[SCATTERED_COORDINATE, x]))
        work[OFFSET, x] = wet + between(terms, DRY_SHARE, node, blend, x) * (F(1) - wet)
    prefetch(upper)
    for x in range(padded):
        path_gas = ozone * work[OZONE, x] + _dry_depth(dry, work[SCATTERED_DRY, x])
        work[OFFSET, x] *= exp(between(terms, LOG_PATH, node, blend, x) - path_gas)
    prefetch(lower)
    for x in range(padded):
        gas = (
            ozone * work[OZONE, x]
            + water_depth(water, work[SURFACE_COORDINATE, x])
            + _dry_depth(dry, work[SURFACE_DRY, x])
        )
        per_transmittance = exp(clamp(gas, -1, _MOST_GAS_DEPTH) - between(terms, LOG_TRANSMITTANCE, node, blend, x))
        work[OFFSET, x] *= per_transmittance
        work[GAIN, x] = per_irradiance * work[TO_REFLECTANCE, x] * per_transmittance
    for x in range(padded):
        work[ALBEDO, x] = exp(between(terms, LOG_ALBEDO, node, blend, x))
        work[DIRECT, x] = between(terms, DIRECT_SHARE, node, blend, x)
    for x in range(len(radiance)):
        pixel = radiance[x] * work[GAIN, x] - work[OFFSET, x]
        background = (upper[x] + row_blend * (lower[x] - upper[x])) * work[GAIN, x] - work[OFFSET, x]
        direct, coupling = work[DIRECT, x], albedo_coupling(work[ALBEDO, x], background)
        surface = (pixel - background + direct * background) / (direct * coupling)
        if slope_terms is not None:
            surface /= relative_irradiance(slope_terms, node, blend, x, background, coupling)
        work[BACKGROUND, x] = background
        work[SURFACE, x] = surface if (radiance[x] > F(FILL_BELOW)) & (radiance[x] < F(1e20)) else F(np.nan)


@filling_kernel
def _invert(
    channels: Channels,
    radiance: np.ndarray,
    background: BackgroundRadiance,
    viewing: np.ndarray,
    aod: np.ndarray,
    water_vapour: np.ndarray,
    terms: np.ndarray,
    slope_terms: np.ndarray | None,
    work: np.ndarray,
    out: np.ndarray,
) -> None:
    for y in range(len(radiance)):
        fill_gas_paths(viewing[y], aod[y], water_vapour[y], work)
        upper, lower = background.lines[background.upper[y]], background.lines[background.lower[y]]
        row_slopes = None if slope_terms is None else slope_terms[y]
        for band in range(len(channels.source)):
            invert_band(channels, band, terms[y], radiance[y], upper, lower, background.blend[y], work, row_slopes)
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
    """The `work` buffer for rows of this width."""
    return zero_padded_scratch("work", WORK_ROWS, width)


def invert(
    interpolated: InterpolatedTable,
    channels: Channels,
    radiance: np.ndarray,
    background: BackgroundRadiance,
    viewing: np.ndarray,
    aod: np.ndarray,
    water_vapour: np.ndarray,
    illumination: np.ndarray | None = None,
) -> np.ndarray:
    """Surface reflectance (row, band, column). `aod`, at 550 nm, and `water_vapour`, in g cm-2, are (row, column)."""
    out = np.empty((len(radiance), len(channels.source), radiance.shape[2]), np.float32)
    slope_terms = (
        None
        if illumination is None
        else illumination_terms(interpolated.table, interpolated.terms, viewing, aod, illumination)
    )
    _invert(
        channels,
        radiance,
        background,
        viewing,
        aod,
        water_vapour,
        interpolated.terms,
        slope_terms,
        work_rows(aod.shape[1]),
        out,
    )
    return out
