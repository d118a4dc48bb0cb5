"""Finds the water column at which a band-ratio index of the corrected spectrum shows no vapour feature."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from avng_dask.kernels.inversion import (
    SURFACE,
    SURFACE_COORDINATE,
    WATER_PATH_SCALE,
    WATER_SPAN,
    Channels,
    as_scalars,
    fill_gas_paths,
    invert_band,
    water_airmass,
    water_depth,
    water_slope,
    work_rows,
)
from avng_dask.kernels.jit import F, clamp, exp, filling_kernel, formula, log


class Index(NamedTuple):
    """The index is the sum over groups of channels of weight x log(sum of share x reflectance).

    `weight` and `growth` have a row for bright ground and one for dark, which each pixel blends.
    """

    share: np.ndarray
    weight: np.ndarray
    """Zero except at the last channel of a group."""
    growth: np.ndarray
    """The index's own curve of growth, as a water polynomial."""


@formula
def _blend(a: tuple[float, ...], b: tuple[float, ...], t: float) -> tuple[float, ...]:
    s = F(1) - t
    low = s * a[0] + t * b[0], s * a[1] + t * b[1], s * a[2] + t * b[2], s * a[3] + t * b[3]
    return low[0], low[1], low[2], low[3], s * a[4] + t * b[4], s * a[5] + t * b[5], s * a[6] + t * b[6]


@formula
def _newton(growth: tuple[float, ...], target: float, z: float) -> float:
    return clamp(z - (water_depth(growth, z) - target) / clamp(water_slope(growth, z), 1e-3, 1e9), 0, 1)


@filling_kernel
def _improve(
    channels: Channels,
    index: Index,
    radiance: np.ndarray,
    viewing: np.ndarray,
    aod: np.ndarray,
    darkness: np.ndarray,
    terms: np.ndarray,
    work: np.ndarray,
    group: np.ndarray,
    total: np.ndarray,
    column: np.ndarray,
    passes: int,
) -> None:
    """Newton's passes on `column`, in place. The buffers `group` and `total` come as zeros, and are left so."""
    width, bright, dark = radiance.shape[2], as_scalars(index.growth[0]), as_scalars(index.growth[1])
    for y in range(len(radiance)):
        for _ in range(passes):
            fill_gas_paths(viewing[y], aod[y], column[y], work)
            for band in range(len(channels.source)):
                invert_band(channels, band, terms[y], radiance[y], radiance[y], radiance[y], F(0), work, None)
                share, weight = index.share[band], index.weight[0, band]
                change = index.weight[1, band] - weight
                for x in range(width):
                    group[x] += share * work[SURFACE, x]
                if weight != 0:
                    for x in range(width):
                        passing_nan = F(0) * group[x]
                        total[x] += (weight + darkness[y, x] * change) * log(clamp(group[x], 1e-3, 1e3)) + passing_nan
                        group[x] = 0
            for x in range(width):
                z, growth = work[SURFACE_COORDINATE, x], _blend(bright, dark, darkness[y, x])
                target = water_depth(growth, z) - total[x]
                z = _newton(growth, target, _newton(growth, target, _newton(growth, target, z)))
                path = F(WATER_PATH_SCALE) * (exp(z * F(WATER_SPAN)) - F(1))
                column[y, x] = path / water_airmass(viewing[y], aod[y], x) + F(0) * total[x]
                total[x] = 0


def retrieve(
    terms: np.ndarray,
    channels: Channels,
    index: Index,
    radiance: np.ndarray,
    viewing: np.ndarray,
    aod: np.ndarray,
    first_guess: np.ndarray,
    darkness: np.ndarray,
    passes: int,
) -> np.ndarray:
    """Water vapour (row, column) in g cm-2; NaN where a band is missing. `darkness` blends the index's two rows."""
    column = first_guess.copy()
    group, total = np.zeros((2, radiance.shape[2]), np.float32)
    _improve(
        channels, index, radiance, viewing, aod, darkness, terms, work_rows(len(total)), group, total, column, passes
    )
    return column
