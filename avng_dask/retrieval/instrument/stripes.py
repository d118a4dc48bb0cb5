"""Finds the stripes: detector columns whose gain or offset is wrong in every band.

A road that runs along the track stands out in every row too. But it has a colour, and it leaves the path radiance
alone, so no one gain or offset explains it from the violet to the infrared.
"""

from __future__ import annotations

import numpy as np

from avng_dask.retrieval.instrument.elements import beside
from avng_dask.retrieval.instrument.noise import spread
from avng_dask.retrieval.instrument.probe import Probe
from avng_dask.retrieval.instrument_model import Noise, Stripe

_LEAST_ROWS = 8
_BAND_GROUPS = 28  # enough for the deepest vapour bands, where an offset shows best, to have their own
_LEAST_CHANGE = 0.015  # of the radiance
_SIGNIFICANT, _CONSISTENT = 6, 4  # standard errors
_COLOUR = 0.1  # of the stripe's size: what it may vary by from one group of bands to another
_ERROR_PER_MAD = 1.858  # of a median, times the root of its count
_RIDGE = 0.003
_TINY = 1e-9


def _median(values: np.ndarray) -> np.ndarray:
    """Over the first axis, passing over NaN. NumPy's own takes ten times as long."""
    count, ordered = np.isfinite(values).sum(axis=0, keepdims=True), np.sort(values, axis=0)
    lower, upper = (np.take_along_axis(ordered, middle, axis=0)[0] for middle in ((count - 1) // 2, count // 2))
    return (lower + upper) / 2


def _either_side(count: int) -> tuple[np.ndarray, np.ndarray]:
    """Each column's next but one, since a stripe may be two wide; for an outermost column, just its next."""
    left, right = np.maximum(np.arange(count) - 2, 0), np.minimum(np.arange(count) + 2, count - 1)
    left[0], right[-1] = 1, count - 2
    return left, right


def _least_squares_weights(texture: np.ndarray) -> np.ndarray:
    """By group: the mean that the ground's `texture` (row, group, column) moves least, by generalised least squares."""
    samples = texture.swapaxes(1, 2)[np.isfinite(texture).all(axis=1)].astype(float)
    scale = abs(samples).mean(axis=0) + _TINY
    samples /= scale
    samples /= np.sqrt(1 + (samples**2).mean(axis=1, keepdims=True))  # or a few hard edges would decide
    covariance = samples.T @ samples / len(samples) + _RIDGE * np.eye(len(scale))
    weight = np.linalg.solve(covariance, 1 / scale) / scale
    return (weight / weight.sum()).astype(np.float32)


def _sizes(radiance: np.ndarray, expected: np.ndarray, unit: np.ndarray, can_tell: np.ndarray) -> np.ndarray:
    """By column: the one multiple of `unit` by which `radiance` (row, group, column) is above the `expected`.

    It is 0 where none serves for all groups, or it may be the ground's. Rows are not independent, so errors are also
    judged by the scatter of the columns.
    """
    excess = (radiance - expected) / unit
    by_group = _median(excess)
    weight = _least_squares_weights(excess - by_group)
    by_row = weight @ excess
    size = _median(by_row)
    error = _ERROR_PER_MAD * _median(abs(by_row - size)) / np.sqrt(np.isfinite(by_row).sum(axis=0))
    is_significant = abs(size) > _SIGNIFICANT * np.maximum(error, spread(size[can_tell], 0))

    colour = by_group - size
    is_grey = abs(colour) <= _COLOUR * abs(size) + _CONSISTENT * spread(colour[:, can_tell], 1)[:, None]
    # Beside an edge that runs along the track, a column differs from one side only.
    steps = [_median(weight @ ((radiance - radiance[..., side]) / unit)) for side in _either_side(len(size))]
    is_alone = (np.array(steps) / size > 0.5).all(axis=0)
    is_large = (abs(size) * _median(unit / abs(expected)) > _LEAST_CHANGE).any(axis=0)
    return np.where(can_tell & is_significant & is_grey.all(axis=0) & is_alone & is_large, size, 0)


def find_stripes(probe: Probe, valid_bands: np.ndarray, nominal: Noise) -> list[Stripe]:
    """An offset is the same in all bands, as radiance or as counts, which the `nominal` read noise stands for."""
    if valid_bands.sum() < _BAND_GROUPS:
        return []
    averaging = np.zeros((_BAND_GROUPS, len(valid_bands)), np.float32)
    for group, members in zip(averaging, np.array_split(np.flatnonzero(valid_bands), _BAND_GROUPS), strict=True):
        group[members] = 1 / len(members)
    radiance = np.where(probe.seen[:, None], averaging @ probe.radiance, np.nan)
    read_noise, expected = np.sqrt(nominal.read_variance).astype(np.float32), beside(radiance)
    if not (can_tell := np.isfinite(radiance + expected)[:, 0].sum(axis=0) >= _LEAST_ROWS).any():
        return []

    stripes: dict[int, tuple[float, np.ndarray]] = {}
    for shape in (read_noise, np.ones_like(read_noise)):
        offsets = _sizes(radiance, expected, (averaging @ shape)[:, None], can_tell)
        stripes |= {place: (1.0, offsets[place] * shape) for place in np.flatnonzero(offsets).tolist()}
    gains = _sizes(radiance, expected, np.maximum(expected, (averaging @ read_noise)[:, None]), can_tell)
    stripes |= {place: (1 + float(gains[place]), 0 * read_noise) for place in np.flatnonzero(gains).tolist()}
    return [Stripe(int(probe.columns[place]), *stripes[place]) for place in sorted(stripes)]
