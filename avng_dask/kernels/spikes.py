"""Takes the spikes of one gas band out of stored reflectance, by a Wiener filter that follows each pixel's brightness.

A pixel's spectrum r is split into components a = analysis r. In each, the surface has a variance of its brightness
squared, and the atmosphere's error one that does not depend on the surface. So the likeliest error is

    synthesis (a x error variance / (error variance + brightness^2))
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from avng_dask.kernels.buffers import padded_scratch
from avng_dask.kernels.counts import to_counts
from avng_dask.kernels.jit import F, filling_kernel, larger, prefetch, step
from avng_dask.nodata import NO_DATA

GROUP = 6
"""Rows that are summed at once. A filter's bands and components are padded with zeros to a multiple of it."""

_TILE = 128  # pixels, whose spectra then stay in the processor's nearest cache
_BRIGHTNESS, _LARGEST, _SHARE, _WORK_ROWS = range(4)


class SpikeFilter(NamedTuple):
    """For the bands in and beside one gas band. Reflectance is in stored counts, and all but `bands` is float32."""

    bands: np.ndarray
    """Their indices in the cube."""
    continuum: np.ndarray
    """(1, band): the weights of a pixel's brightness."""
    analysis: np.ndarray
    """(component, band)"""
    synthesis: np.ndarray
    """(band, component)"""
    error_variance: np.ndarray
    """By component."""


class Limits(NamedTuple):
    """A pixel is left as it is if its largest spike is under `spike` counts plus `spike_share` of its brightness."""

    spike: float
    spike_share: float
    least_brightness: float
    """In counts: even black ground has some features."""


@step
def _multiply(matrix: np.ndarray, rows: np.ndarray, out: np.ndarray) -> None:
    """`matrix` times `rows`. Unlike BLAS, it sums in one order wherever a pixel lies."""
    for row in range(len(matrix)):
        for x in range(out.shape[1]):
            out[row, x] = 0
    for first in range(0, matrix.shape[1], GROUP):
        p, q, r = rows[first], rows[first + 1], rows[first + 2]
        s, t, u = rows[first + 3], rows[first + 4], rows[first + 5]
        for row in range(len(matrix)):
            w, total = matrix[row, first : first + GROUP], out[row]
            a, b, c, d, e, f = w[0], w[1], w[2], w[3], w[4], w[5]
            for x in range(len(total)):
                total[x] = total[x] + a * p[x] + b * q[x] + c * r[x] + d * s[x] + e * t[x] + f * u[x]


@filling_kernel
def _remove(
    spikes: SpikeFilter, limits: Limits, counts: np.ndarray, spectra: np.ndarray, parts: np.ndarray, work: np.ndarray
) -> None:
    """`counts` is (band, pixel). The buffer `spectra` holds a tile's reflectance, and then its error."""
    tile, brightness, largest, share = work.shape[1], work[_BRIGHTNESS], work[_LARGEST], work[_SHARE]
    for start in range(0, counts.shape[1], tile):
        for member in range(len(spikes.bands)):
            stored = counts[spikes.bands[member], start : start + tile]
            prefetch(counts[spikes.bands[member], start + tile : start + 2 * tile])
            for x in range(len(stored)):
                spectra[member, x] = F(np.nan) if stored[x] == NO_DATA else F(stored[x])
        _multiply(spikes.continuum, spectra, work)
        _multiply(spikes.analysis, spectra, parts)
        for component in range(len(spikes.error_variance)):
            variance, least = spikes.error_variance[component], F(limits.least_brightness)
            for x in range(tile):
                parts[component, x] *= variance / (variance + brightness[x] * brightness[x] + least * least)
        _multiply(spikes.synthesis, parts, spectra)

        for x in range(tile):
            largest[x] = 0
        for member in range(len(spikes.bands)):
            for x in range(tile):
                largest[x] = larger(largest[x], abs(spectra[member, x]))
        for x in range(tile):
            # The non-negative garrote: continuous at the limit, and nearly all of a large spike. NaN gives 0.
            ratio = (F(limits.spike) + F(limits.spike_share) * abs(brightness[x])) / largest[x]
            share[x] = larger(F(1) - ratio * ratio, F(0))
        for member in range(len(spikes.bands)):
            stored = counts[spikes.bands[member], start : start + tile]
            for x in range(len(stored)):
                mended = to_counts(F(stored[x]) - share[x] * spectra[member, x])
                stored[x] = mended if share[x] > 0 else stored[x]


def remove(spikes: SpikeFilter, limits: Limits, counts: np.ndarray) -> None:
    """In place, in contiguous int16 `counts` whose first axis is the band. A pixel that lacks a band is left alone."""
    components, bands = spikes.analysis.shape
    spectra, parts = padded_scratch("spike spectra", bands, _TILE), padded_scratch("spike parts", components, _TILE)
    spectra[:] = 0
    work = padded_scratch("spike work", _WORK_ROWS, _TILE)
    _remove(spikes, limits, counts.reshape(len(counts), -1), spectra, parts, work)
