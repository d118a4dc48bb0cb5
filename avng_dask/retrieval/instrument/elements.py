"""Finds the detector elements, each one band of one column, that are dead, hot, stuck or flickering.

A spectrum over that of the columns beside it is smooth, whatever the ground: the sun and the gases cancel. A fault is a
spike in that ratio. Ground that is unlike its neighbours leaves small spikes too, so the tolerance grows with the
contrast, and a road, a roof or a fire passes. A plume's bands are too wide and too shallow to count.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from avng_dask.bands import Bands
from avng_dask.retrieval.instrument.probe import Probe
from avng_dask.retrieval.instrument_model import Noise

LEAST_COLUMNS, LEAST_ROWS = 8, 2
"""A smaller line cannot tell its detector from its ground."""

DARK_SIGMAS = 10
"""So many deviations of noise are added to both sides of a ratio of radiances, which keeps it steady in dark bands."""

_NOISE_SIGMAS = 6
_HARMLESS_SIGMAS = 3  # a steady error under this is lost in a pixel's noise
_USUAL_SPIKES = 12  # times the band's median spike, which its flat field or its scans may leave in every column
_USUAL_FLICKERS = 20  # times the band's mean count in the other columns
_NEARBY_COLUMNS = 5
_WIDE_COLUMNS = 25  # AVIRIS-NG has rows of eight dead elements
_FLICKERING_SHARE, _FLICKERING_ROWS = 0.05, 3
_SEVERAL_ROWS = 8
_GAP_WIDTHS = 2  # band widths between two centres
_ABRUPT = 0.25  # of a spike: what may be left of it in the next band


class _Test(NamedTuple):
    """A spike passes `floor` plus `per_contrast` x the contrast, as shares of the radiance, in a window of `bands`."""

    bands: int
    floor: float
    per_contrast: float


_GROSS = _Test(17, 0.3, 1.0)
"""For faults of up to eight bands, in rows of columns."""
_STEADY = _Test(5, 0.03, 0.5)
_FLICKER = _Test(5, 0.1, 1.0)


def _middle_two(a: np.ndarray, b: np.ndarray, c: np.ndarray, d: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Of four values, in either order. A sort would take ten times as long."""
    return np.maximum(np.minimum(a, b), np.minimum(c, d)), np.minimum(np.maximum(a, b), np.maximum(c, d))


def beside(values: np.ndarray) -> np.ndarray:
    """The median of the four nearest other columns, along the last axis."""
    padded = np.concatenate([values[..., 3:5], values, values[..., -5:-3]], axis=-1)
    one, other = _middle_two(padded[..., :-4], padded[..., 1:-3], padded[..., 3:-1], padded[..., 4:])
    return (one + other) / 2


def _running_median(values: np.ndarray, size: int) -> np.ndarray:
    """Along the first axis, of two."""
    if size > 5:  # the window stops at either end, since a mirror would count a cluster there twice
        size = min(size, len(values))
        inside = np.sort(sliding_window_view(values, size, axis=0))[..., size // 2]
        return np.pad(inside, ((size // 2, (size - 1) // 2), (0, 0)), "edge")
    padded = np.pad(values, ((2, 2), (0, 0)), "reflect")
    one, other = _middle_two(padded[:-4], padded[1:-3], padded[3:-1], padded[4:])
    return np.minimum(np.maximum(values, np.minimum(one, other)), np.maximum(one, other))


class _Spikes(NamedTuple):
    """Each is (band, column)."""

    found: np.ndarray
    size: np.ndarray
    expected: np.ndarray
    """The radiance without them."""


def _spikes(
    radiance: np.ndarray, reference: np.ndarray, sigma: np.ndarray, rows: np.ndarray | int, test: _Test
) -> _Spikes:
    """Those in `radiance` (band, column), which is a mean of so many `rows`, against the `reference` columns."""
    dark = DARK_SIGMAS * sigma
    scale = np.maximum(reference, 0) + dark
    ratio = (radiance + dark) / scale
    smooth = _running_median(ratio, test.bands)
    contrast = abs(smooth - 1)
    # Light that crossed less gas than its neighbours', as a fire's has, stands out more where the gas absorbs.
    level = scale.mean(axis=1, keepdims=True)
    dip = abs(_running_median(level, test.bands) / level - 1)
    overall = contrast.mean(axis=0)  # several times its neighbours' light, as a causeway has, tells nothing
    by_contrast = test.per_contrast * np.maximum(contrast, overall * (1 + overall)) + dip * contrast
    by_noise = sigma / scale * np.float32(np.hypot(_NOISE_SIGMAS / np.sqrt(rows), _HARMLESS_SIGMAS))
    size = abs(ratio - smooth)
    return _Spikes(size > test.floor + by_contrast + by_noise, size, smooth * scale - dark)


def _running_maximum(values: np.ndarray, size: int = 3) -> np.ndarray:
    """Along the first axis, of two."""
    padded = np.pad(values, ((size // 2, size // 2), (0, 0)))
    return np.max([padded[first : first + len(values)] for first in range(size)], axis=0)


def _gross(mean: np.ndarray, sigma: np.ndarray, rows: np.ndarray) -> _Spikes:
    """The elements whose `mean` along the track is far wrong, in runs of bands that end abruptly.

    Over a cloud the vapour bands fill in as much, but by degrees.
    """
    spikes = _spikes(mean, _running_median(mean.T, _WIDE_COLUMNS).T, sigma, rows, _GROSS)
    is_gradual = spikes.found & (_running_maximum(spikes.size * ~spikes.found) > _ABRUPT * spikes.size)
    for _ in range(_GROSS.bands // 2):
        is_gradual = spikes.found & _running_maximum(is_gradual)
    return spikes._replace(found=spikes.found & ~is_gradual)


def _steady(mean: np.ndarray, sigma: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """The elements whose `mean` along the track is wrong by a few percent or more."""
    spikes = _spikes(mean, beside(mean), sigma, rows, _STEADY)
    return spikes.found & (spikes.size > _USUAL_SPIKES * np.median(spikes.size, axis=1, keepdims=True))


def _flickering(probe: Probe, bands: np.ndarray, sigma: np.ndarray, steady: np.ndarray) -> np.ndarray:
    """The elements that are far wrong in some of the rows."""
    count = np.zeros(steady.shape, np.int16)
    for radiance, seen in zip(probe.radiance, probe.seen, strict=True):
        if seen.sum() >= LEAST_COLUMNS:
            pixels = slice(None) if seen.all() else seen
            row = radiance[bands][:, pixels]
            count[:, pixels] += _spikes(row, beside(row), sigma[:, pixels], 1, _FLICKER).found
    # A fault moves the reference of the columns beside it, which then seem to flicker at the ground's edges.
    near_steady, most_nearby = (_running_maximum(each.T, _NEARBY_COLUMNS).T for each in (steady, count))
    count[near_steady | (2 * count < most_nearby)] = 0
    usual = (count.sum(axis=1, keepdims=True) - count) / (len(probe.columns) - 1)
    return count >= max(_FLICKERING_SHARE * len(probe.seen), _FLICKERING_ROWS) + np.floor(_USUAL_FLICKERS * usual)


def _stuck(probe: Probe, bands: np.ndarray, sigma: np.ndarray) -> np.ndarray:
    """The elements that never change, though those beside them and most of their column do."""
    seen = True if probe.seen.all() else probe.seen[:, None]
    swing = (probe.radiance.max(0, initial=-np.inf, where=seen) - probe.radiance.min(0, initial=np.inf, where=seen))[
        bands
    ]
    can_tell = (probe.seen.sum(axis=0) >= _SEVERAL_ROWS) & ((swing > _NOISE_SIGMAS * sigma).mean(axis=0) > 0.5)
    return (swing == 0) & can_tell & (beside(swing) > _NOISE_SIGMAS * sigma)


def _shows_slight_faults(bands: Bands) -> np.ndarray:
    """By band. In the deepest vapour bands a little less vapour makes a spike, and so does a gap in the bands."""
    before_gap = np.diff(bands.wavelength) > _GAP_WIDTHS * bands.fwhm[1:]
    return bands.good & ~np.append(before_gap, False) & ~np.insert(before_gap, 0, False)


def find_elements(probe: Probe, bands: Bands, noise: Noise) -> tuple[np.ndarray, np.ndarray]:
    """The bands and the detector columns of the faulty elements."""
    index, mean, rows = np.flatnonzero(bands.valid), probe.mean(probe.seen), probe.seen.sum(axis=0)
    sigma, mean = noise.at(np.maximum(mean, beside(mean)))[index], mean[index]
    gross = _gross(mean, sigma, rows)  # first, since they would spoil their neighbours' tests
    steady = _steady(np.where(gross.found, gross.expected, mean), sigma, rows)
    slight = steady | _flickering(probe, index, sigma, gross.found | steady)
    slight &= _shows_slight_faults(bands.subset(index))[:, None]
    slight &= noise.source == "measured" or len(probe.seen) >= _SEVERAL_ROWS  # or unknown noise could pass for one
    band, column = np.nonzero(gross.found | _stuck(probe, index, sigma) | slight)
    return index[band], probe.columns[column]
