"""A block's reflectance as it is stored, with its uncertainty in the same pass if that is wanted."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from avng_dask.kernels.buffers import scratch, zero_padded_scratch
from avng_dask.kernels.inversion import (
    SURFACE,
    BackgroundRadiance,
    Channels,
    InterpolatedTable,
    fill_gas_paths,
    invert_band,
    work_rows,
)
from avng_dask.kernels.jit import F, clamp, filling_kernel, formula, prefetch, smaller
from avng_dask.kernels.terrain import illumination_terms
from avng_dask.kernels.uncertainty import (
    BUDGET_ROWS,
    VARIANCE,
    AerosolState,
    InputUncertainties,
    Sensitivities,
    fill_vapour_step,
    flat_sensitivities,
    slope_sensitivities,
    variance_band,
)
from avng_dask.nodata import NO_DATA

_MOST_COUNTS = 32767


class Packing(NamedTuple):
    """How reflectance becomes stored counts. By band, except `sigma_counts_per_unit`."""

    counts_per_unit: np.ndarray
    floor: np.ndarray
    """The reflectance under which a band counts as negative."""
    sigma_counts_per_unit: float


class Counts(NamedTuple):
    """The cubes are int16 (band, row, column)."""

    reflectance: np.ndarray
    sigma: np.ndarray
    """Of no size where there are no `InputUncertainties`."""
    below_floor: np.ndarray
    """(row, column): negative where any band lies under its floor, and else 0."""


@formula
def to_counts(value: float) -> np.int16:
    """Rounds and clips to int16. NaN becomes NO_DATA."""
    return np.int16(np.int32(np.rint(clamp(value, -_MOST_COUNTS, _MOST_COUNTS)) if value == value else F(NO_DATA)))


@filling_kernel
def _invert_to_counts(
    channels: Channels,
    radiance: np.ndarray,
    background: BackgroundRadiance,
    viewing: np.ndarray,
    aod: np.ndarray,
    water_vapour: np.ndarray,
    terms: np.ndarray,
    slope_terms: np.ndarray | None,
    sensitivities: Sensitivities | None,
    work: np.ndarray,
    budget: np.ndarray,
    keep: np.ndarray,
    packing: Packing,
    out: Counts,
) -> None:
    counts, sigmas, below_floor, width = out.reflectance, out.sigma, out.below_floor, radiance.shape[2]
    for y in range(len(radiance)):
        fill_gas_paths(viewing[y], aod[y], water_vapour[y], work)
        upper, lower = background.lines[background.upper[y]], background.lines[background.lower[y]]
        row_slopes = None if slope_terms is None else slope_terms[y]
        if sensitivities is not None:
            fill_vapour_step(sensitivities, y, viewing[y], aod[y], work, budget)
        for band in range(len(channels.source)):
            prefetch(counts[band, y])
            invert_band(channels, band, terms[y], radiance[y], upper, lower, background.blend[y], work, row_slopes)
            scale, floor = packing.counts_per_unit[band], packing.floor[band]
            for x in range(width):
                counts[band, y, x] = to_counts(work[SURFACE, x] * scale * keep[y, x])
                below_floor[y, x] = smaller(below_floor[y, x], work[SURFACE, x] - floor)
            if sensitivities is not None:
                prefetch(sigmas[band, y])
                variance_band(channels, band, sensitivities, y, radiance[y], work, budget, row_slopes)
                for x in range(width):
                    sigma = np.ceil(np.sqrt(budget[VARIANCE, x]) * F(packing.sigma_counts_per_unit))
                    sigma = smaller(sigma, F(_MOST_COUNTS))
                    sigmas[band, y, x] = np.int16(np.int32(F(NO_DATA) if counts[band, y, x] == NO_DATA else sigma))


def invert_to_counts(
    interpolated: InterpolatedTable,
    channels: Channels,
    radiance: np.ndarray,
    background: BackgroundRadiance,
    viewing: np.ndarray,
    aod: np.ndarray,
    water_vapour: np.ndarray,
    valid: np.ndarray,
    packing: Packing,
    illumination: np.ndarray | None = None,
    uncertainties: InputUncertainties | None = None,
) -> Counts:
    """`inversion.invert`, packed as it is stored. This thread's next block overwrites the cubes."""
    shape, width = (len(channels.source), *valid.shape), valid.shape[1]
    sigma = scratch("uncertainty", shape if uncertainties else (0, 0, 0), np.int16)
    out = Counts(scratch("reflectance", shape, np.int16), sigma, np.zeros_like(aod))
    table, terms = interpolated.table, interpolated.terms
    slope_terms = None if illumination is None else illumination_terms(table, terms, viewing, aod, illumination)
    if slope_terms is None:
        sensitivities = uncertainties and flat_sensitivities(uncertainties, AerosolState(table, viewing, aod), valid)
    else:
        sensitivities = uncertainties and slope_sensitivities(uncertainties, terms, slope_terms)
    work, budget = work_rows(width), zero_padded_scratch("spread", BUDGET_ROWS, width)
    keep = np.where(valid, F(1), F(np.nan))
    state = background, viewing, aod, water_vapour, terms, slope_terms
    _invert_to_counts(channels, radiance, *state, sensitivities, work, budget, keep, packing, out)
    return out
