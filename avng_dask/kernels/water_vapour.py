"""Finds the water column at which a band-ratio index of the corrected spectrum shows no vapour feature."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from avng_dask.kernels.inversion import (
    WATER_PATH_SCALE,
    WATER_SPAN,
    Channels,
    as_scalars,
    invert_band,
    scattering_terms,
    water_airmass,
    water_depth,
    water_places,
)
from avng_dask.kernels.jit import F, clamp, exp, formula, kernel, log
from avng_dask.kernels.scattering import Table

_PASSES = 3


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
def _slope(c: tuple[float, ...], z: float) -> float:
    return c[0] + z * (
        F(2) * c[1] + z * (F(3) * c[2] + z * (F(4) * c[3] + z * (F(5) * c[4] + z * (F(6) * c[5] + z * F(7) * c[6]))))
    )


@formula
def _blend(a: tuple[float, ...], b: tuple[float, ...], t: float) -> tuple[float, ...]:
    s = F(1) - t
    low = s * a[0] + t * b[0], s * a[1] + t * b[1], s * a[2] + t * b[2], s * a[3] + t * b[3]
    return low[0], low[1], low[2], low[3], s * a[4] + t * b[4], s * a[5] + t * b[5], s * a[6] + t * b[6]


@formula
def _newton(growth: tuple[float, ...], target: float, z: float) -> float:
    return clamp(z - (water_depth(growth, z) - target) / clamp(_slope(growth, z), 1e-3, 1e9), 0, 1)


@kernel
def retrieve(
    table: Table,
    channels: Channels,
    index: Index,
    radiance: np.ndarray,
    sight: np.ndarray,
    aod: np.ndarray,
    first_guess: np.ndarray,
    darkness: np.ndarray,
    scatter: bool,
) -> np.ndarray:
    """Water vapour in g cm-2; NaN where a band is missing."""
    width, bright, dark = radiance.shape[2], as_scalars(index.growth[0]), as_scalars(index.growth[1])
    column = first_guess.copy()
    surface, group, total = np.empty(width, np.float32), np.zeros(width, np.float32), np.empty(width, np.float32)
    for y in range(len(radiance)):
        terms = scattering_terms(table, sight[y], aod[y], scatter)
        for _ in range(_PASSES):
            places = water_places(sight[y], aod[y], column[y])
            total[:] = 0
            for band in range(len(channels.source)):
                invert_band(
                    channels, band, terms, sight[y], places, radiance[y], radiance[y], radiance[y], F(0), surface
                )
                share, weight, change = (
                    index.share[band],
                    index.weight[0, band],
                    index.weight[1, band] - index.weight[0, band],
                )
                for x in range(width):
                    group[x] += share * surface[x]
                if weight != 0:
                    for x in range(width):
                        # The second product is there to pass NaN on.
                        total[x] += (weight + darkness[y, x] * change) * log(clamp(group[x], 1e-3, 1e3)) + F(0) * group[
                            x
                        ]
                        group[x] = 0
            for x in range(width):
                z, growth = places[0, x], _blend(bright, dark, darkness[y, x])
                target = water_depth(growth, z) - total[x]
                z = _newton(growth, target, _newton(growth, target, _newton(growth, target, z)))
                path = F(WATER_PATH_SCALE) * (exp(z * F(WATER_SPAN)) - F(1))
                column[y, x] = path / water_airmass(sight[y], aod[y], x) + F(0) * total[x]
    return column
