"""A block's reflectance as it is stored, with its uncertainty in the same pass if that is wanted."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from avng_dask.kernels.buffers import scratch, zero_padded_scratch
from avng_dask.kernels.inversion import SURFACE, Around, Channels, Scattered, aim_rays, invert_band, work_rows
from avng_dask.kernels.jit import F, clamp, filling_kernel, formula, smaller
from avng_dask.kernels.prefetching import prefetch
from avng_dask.kernels.terrain import slope_light
from avng_dask.kernels.uncertainty import (
    SPREAD_ROWS,
    VARIANCE,
    Doubts,
    OtherHaze,
    Responses,
    aim_doubts,
    flat_responses,
    slope_responses,
    variance_band,
)
from avng_dask.nodata import NO_DATA

_MOST_COUNTS = 32767


class Packing(NamedTuple):
    """By band, except `sigma_counts_per_unit`."""

    counts_per_unit: np.ndarray
    floor: np.ndarray
    """The reflectance under which a band counts as negative."""
    sigma_counts_per_unit: float


class Counts(NamedTuple):
    """The cubes are int16 (band, row, column)."""

    reflectance: np.ndarray
    sigma: np.ndarray
    """Of no size where there are no `Doubts`."""
    below_floor: np.ndarray
    """(row, column): negative where any band lies under its floor, and else 0."""


@formula
def to_counts(value: float) -> np.int16:
    return np.int16(np.int32(np.rint(clamp(value, -_MOST_COUNTS, _MOST_COUNTS)) if value == value else F(NO_DATA)))


@filling_kernel
def _invert_to_counts(
    channels: Channels,
    radiance: np.ndarray,
    around: Around,
    sight: np.ndarray,
    aod: np.ndarray,
    water_vapour: np.ndarray,
    terms: np.ndarray,
    light: np.ndarray | None,
    doubted: Responses | None,
    work: np.ndarray,
    spread: np.ndarray,
    keep: np.ndarray,
    packing: Packing,
    out: Counts,
) -> None:
    counts, sigmas, below_floor, width = out.reflectance, out.sigma, out.below_floor, radiance.shape[2]
    for y in range(len(radiance)):
        aim_rays(sight[y], aod[y], water_vapour[y], work)
        upper, lower = around.lines[around.upper[y]], around.lines[around.lower[y]]
        lit = None if light is None else light[y]
        if doubted is not None:
            aim_doubts(doubted, y, sight[y], aod[y], work, spread)
        for band in range(len(channels.source)):
            prefetch(counts[band, y])
            invert_band(channels, band, terms[y], radiance[y], upper, lower, around.blend[y], work, lit)
            scale, floor = packing.counts_per_unit[band], packing.floor[band]
            for x in range(width):
                counts[band, y, x] = to_counts(work[SURFACE, x] * scale * keep[y, x])
                below_floor[y, x] = smaller(below_floor[y, x], work[SURFACE, x] - floor)
            if doubted is not None:
                prefetch(sigmas[band, y])
                variance_band(channels, band, doubted, y, radiance[y], work, spread, lit)
                for x in range(width):
                    sigma = np.ceil(np.sqrt(spread[VARIANCE, x]) * F(packing.sigma_counts_per_unit))
                    sigma = smaller(sigma, F(_MOST_COUNTS))
                    sigmas[band, y, x] = np.int16(np.int32(F(NO_DATA) if counts[band, y, x] == NO_DATA else sigma))


def invert_to_counts(
    scattered: Scattered,
    channels: Channels,
    radiance: np.ndarray,
    around: Around,
    sight: np.ndarray,
    aod: np.ndarray,
    water_vapour: np.ndarray,
    valid: np.ndarray,
    packing: Packing,
    lighting: np.ndarray | None = None,
    doubts: Doubts | None = None,
) -> Counts:
    """This thread's next block overwrites the cubes."""
    shape, width = (len(channels.source), *valid.shape), valid.shape[1]
    sigma = scratch("uncertainty", shape if doubts else (0, 0, 0), np.int16)
    out = Counts(scratch("reflectance", shape, np.int16), sigma, np.zeros_like(aod))
    table, terms = scattered.table, scattered.terms
    light = None if lighting is None else slope_light(table, terms, sight, aod, lighting)
    if light is None:
        doubted = doubts and flat_responses(doubts, OtherHaze(table, sight, aod), valid)
    else:
        doubted = doubts and slope_responses(doubts, terms, light)
    work, spread = work_rows(width), zero_padded_scratch("spread", SPREAD_ROWS, width)
    keep = np.where(valid, F(1), F(np.nan))
    air = around, sight, aod, water_vapour, terms, light
    _invert_to_counts(channels, radiance, *air, doubted, work, spread, keep, packing, out)
    return out
