"""One standard deviation of a reflectance, from what the inversion of its band has just worked out.

With c = (y - y') / f and t = 1 + S y', the inversion gives r = (c + y') / t on flat ground. So, to first order,

    t dr = dc + (1 - r S) dy' - r y' dS

Another haze changes c, y' and S by factors that are worked out in full at the table's wavelengths. They change so
slowly from pixel to pixel that on flat ground a few rows share them.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from avng_dask.kernels.buffers import padded_scratch
from avng_dask.kernels.inversion import (
    ALBEDO,
    AROUND,
    DIRECT,
    GAIN,
    GROUND_PLACE,
    OFFSET,
    SURFACE,
    Channels,
    as_scalars,
    between,
    trapping,
    water_airmass,
    water_coordinate,
    water_slope,
)
from avng_dask.kernels.jit import F, clamp, exp, filling_kernel
from avng_dask.kernels.scattering import DIRECT_SHARE, LOG_ALBEDO, LOG_PATH, LOG_TRANSMITTANCE, Table, interpolate
from avng_dask.kernels.terrain import FIRST_NODE, relative_light, slope_light

# Under another haze, dc = c x BY_CONTRAST, dy' = y' x BY_AROUND - offset x BY_OFFSET, and dS = BY_ALBEDO.
BY_CONTRAST, BY_AROUND, BY_OFFSET, BY_ALBEDO, _FACTORS = range(5)
# Rows of `spread`. `aim_doubts` fills these for a row of pixels,
PLACE_STEP, MIDDLE_PLACE = range(2)
# and `variance_band` these for one band of it. The first four are dr on flat ground for a unit of each factor.
PER_CONTRAST, PER_AROUND, PER_OFFSET, PER_ALBEDO, RADIANCE, FLAT, PER_LIGHT, VARIANCE, SPREAD_ROWS = range(2, 11)

SHARING_ROWS = 4
"""Every block starts at a multiple of it, so chunks cannot change which rows share."""


class OtherHaze(NamedTuple):
    table: Table
    sight: np.ndarray
    aod: np.ndarray

    def at(self, rows: np.ndarray) -> OtherHaze:
        """`rows` is (new row, column)."""
        columns = np.arange(rows.shape[1])
        sight = np.ascontiguousarray(self.sight[rows, :, columns].swapaxes(1, 2))
        return OtherHaze(self.table, sight, self.aod[rows, columns])


class Errors(NamedTuple):
    """Planes are (row, column)."""

    read_variance: np.ndarray
    shot_factor: np.ndarray
    """By band: the noise's variance is the first plus this x radiance, in the cube's own units."""
    calibration: float
    """A share of the radiance."""
    has_surroundings: bool
    surroundings_share: float
    """Of what allowing for them changes."""
    water_vapour: np.ndarray
    """A plane, moved by its error."""
    own_share: np.ndarray
    """A plane: a share of the reflectance itself. It counts only on slopes."""


class Doubts(NamedTuple):
    """Each input of the inversion, moved by its own error."""

    errors: Errors
    hazes: tuple[OtherHaze, ...]
    lighting: np.ndarray | None


class Responses(NamedTuple):
    """`Doubts` as the kernels take them."""

    errors: Errors
    factors: np.ndarray
    """(haze, row, factor, node, column)"""
    sharing: int
    """Each of their rows serves this many of the block's."""
    lights: np.ndarray
    """(haze, row, field, column) as `slope_light` gives them, then for the moved slopes. Empty on flat ground."""


@filling_kernel
def _fill_factors(terms: np.ndarray, other: np.ndarray, out: np.ndarray) -> None:
    for y in range(len(terms)):
        for node in range(terms.shape[2]):
            for x in range(terms.shape[3]):
                dimming = exp(terms[y, LOG_TRANSMITTANCE, node, x] - other[y, LOG_TRANSMITTANCE, node, x])
                direct_ratio = terms[y, DIRECT_SHARE, node, x] / other[y, DIRECT_SHARE, node, x]
                out[y, BY_CONTRAST, node, x] = dimming * direct_ratio - F(1)
                out[y, BY_AROUND, node, x] = dimming - F(1)
            for x in range(terms.shape[3]):
                more_path = exp(other[y, LOG_PATH, node, x] - terms[y, LOG_PATH, node, x]) - F(1)
                out[y, BY_OFFSET, node, x] = more_path * (F(1) + out[y, BY_AROUND, node, x])
                out[y, BY_ALBEDO, node, x] = exp(other[y, LOG_ALBEDO, node, x]) - exp(terms[y, LOG_ALBEDO, node, x])


def _first_with_data(valid: np.ndarray) -> np.ndarray:
    """In each column, a row for every SHARING_ROWS. A pixel with no data has only a stand-in for its geometry."""
    groups = np.pad(valid, ((0, -len(valid) % SHARING_ROWS), (0, 0))).reshape(-1, SHARING_ROWS, valid.shape[1])
    return groups.argmax(axis=1) + SHARING_ROWS * np.arange(len(groups))[:, None]


def _room_for_factors(doubts: Doubts, terms: np.ndarray) -> np.ndarray:
    rows, _, nodes, padded = terms.shape
    return padded_scratch("factors", len(doubts.hazes), rows, _FACTORS, nodes, padded)


def flat_responses(doubts: Doubts, own: OtherHaze, valid: np.ndarray) -> Responses:
    """`own` is the haze that the block is corrected with."""
    rows = _first_with_data(valid)
    terms = interpolate(*own.at(rows), "shared terms")
    factors = _room_for_factors(doubts, terms)
    for haze, out in zip(doubts.hazes, factors, strict=True):
        _fill_factors(terms, interpolate(*haze.at(rows), "other terms"), out)
    return Responses(doubts.errors, factors, SHARING_ROWS, np.zeros((0, 0, 0, 0), np.float32))


def slope_responses(doubts: Doubts, terms: np.ndarray, light: np.ndarray) -> Responses:
    """`terms` and `light` are those that the block is corrected with."""
    factors, lights = _room_for_factors(doubts, terms), []
    for haze, out in zip(doubts.hazes, factors, strict=True):
        other = interpolate(*haze, "other terms")
        _fill_factors(terms, other, out)
        lights.append(slope_light(haze.table, other, haze.sight, haze.aod, light[:, :FIRST_NODE]))
    turned = light.copy()
    turned[:, :FIRST_NODE] = doubts.lighting
    return Responses(doubts.errors, factors, 1, np.array([*lights, turned]))


@filling_kernel
def aim_doubts(
    doubted: Responses, y: int, sight: np.ndarray, aod: np.ndarray, work: np.ndarray, spread: np.ndarray
) -> None:
    """After `aim_rays` for row `y`."""
    for x in range(len(aod)):
        place = water_coordinate(doubted.errors.water_vapour[y, x] * water_airmass(sight, aod, x))
        spread[PLACE_STEP, x] = place - work[GROUND_PLACE, x]
        spread[MIDDLE_PLACE, x] = F(0.5) * (place + work[GROUND_PLACE, x])


@filling_kernel
def variance_band(
    channels: Channels,
    band: int,
    doubted: Responses,
    y: int,
    row: np.ndarray,
    work: np.ndarray,
    spread: np.ndarray,
    light: np.ndarray | None,
) -> None:
    """After `invert_band`: the sum of squares over the sensor, surroundings, vapour, slope and hazes."""
    radiance, errors = row[channels.source[band]], doubted.errors
    node, blend = channels.node[band], channels.blend[band]
    water, calibration = as_scalars(channels.water[band]), F(errors.calibration)
    read_variance, shot_factor = errors.read_variance[band], errors.shot_factor[band]
    width = spread.shape[1] if light is None else len(radiance)  # the slopes' arrays have no padding
    for x in range(len(radiance)):
        spread[RADIANCE, x] = radiance[x]
    for x in range(width):
        seen, gain, offset = spread[RADIANCE, x], work[GAIN, x], work[OFFSET, x]
        own, around, albedo = seen * gain - offset, work[AROUND, x], work[ALBEDO, x]
        per_direct, per_trapping = F(1) / work[DIRECT, x], F(1) / trapping(albedo, around)
        per_contrast = (own - around) * per_direct * per_trapping
        flat = per_contrast + around * per_trapping
        with_around = (F(1) - flat * albedo) * per_trapping
        noise = read_variance + shot_factor * clamp(seen, 0, 1e30)
        brighter = gain * np.sqrt(noise + calibration * calibration * seen * seen)
        # A gain that is off is off for the surroundings too, which noise is not.
        brighter_around = calibration * (around + offset) if errors.has_surroundings else brighter
        by_sensor = (brighter - brighter_around) * per_direct * per_trapping + with_around * brighter_around
        by_surroundings = F(errors.surroundings_share) * (own / trapping(albedo, own) - flat)
        spread[PER_CONTRAST, x], spread[PER_AROUND, x] = per_contrast, with_around * around
        spread[PER_OFFSET, x], spread[PER_ALBEDO, x] = -with_around * offset, -flat * around * per_trapping
        spread[VARIANCE, x] = by_sensor * by_sensor + by_surroundings * by_surroundings
        if light is not None:
            spread[FLAT, x] = flat
    for x in range(width):
        deeper = water_slope(water, spread[MIDDLE_PLACE, x]) * spread[PLACE_STEP, x]
        by_vapour = deeper * (F(1) + F(0.5) * deeper) * (spread[PER_CONTRAST, x] + spread[PER_AROUND, x])
        spread[VARIANCE, x] += by_vapour * by_vapour
    if light is not None:
        for x in range(width):
            trapped = trapping(work[ALBEDO, x], work[AROUND, x])
            spread[PER_LIGHT, x] = per_light = F(1) / relative_light(light, node, blend, x, work[AROUND, x], trapped)
            turned = relative_light(doubted.lights[-1, y], node, blend, x, work[AROUND, x], trapped)
            by_slope = spread[FLAT, x] * (F(1) / turned - per_light)
            by_shade = errors.own_share[y, x] * work[SURFACE, x]
            spread[VARIANCE, x] *= per_light * per_light
            spread[VARIANCE, x] += by_slope * by_slope + by_shade * by_shade
    for haze in range(len(doubted.factors)):
        factors = doubted.factors[haze, y // doubted.sharing]
        for x in range(width):
            by_haze = spread[PER_CONTRAST, x] * between(factors, BY_CONTRAST, node, blend, x)
            by_haze += spread[PER_AROUND, x] * between(factors, BY_AROUND, node, blend, x)
            by_haze += spread[PER_OFFSET, x] * between(factors, BY_OFFSET, node, blend, x)
            by_haze += spread[PER_ALBEDO, x] * between(factors, BY_ALBEDO, node, blend, x)
            if light is not None:
                trapped = trapping(work[ALBEDO, x], work[AROUND, x])
                other = relative_light(doubted.lights[haze, y], node, blend, x, work[AROUND, x], trapped)
                by_haze = by_haze / other + spread[FLAT, x] * (F(1) / other - spread[PER_LIGHT, x])
            spread[VARIANCE, x] += by_haze * by_haze
