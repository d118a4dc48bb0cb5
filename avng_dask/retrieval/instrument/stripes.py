"""Finds the stripes: detector columns whose gain or offset is wrong in every band.

A road that runs along the track stands out in every row too. But it has a colour, and it leaves the path radiance
alone, so no one gain or offset explains it from the violet to the infrared.
"""

from __future__ import annotations

import numpy as np

from avng_dask.retrieval.instrument.elements import beside
from avng_dask.retrieval.instrument.model import Noise, Stripe
from avng_dask.retrieval.instrument.noise import spread
from avng_dask.retrieval.instrument.probe import Probe

_LEAST_ROWS = 16  # over fewer, the ground itself may not change
_BAND_GROUPS = 16
_LEAST_CHANGE = 0.015  # of the radiance
_SIGNIFICANT, _CONSISTENT = 5, 3  # standard errors
_COLOUR = 0.1  # of the stripe's size: what it may vary by from one group of bands to another
_MEDIAN_ERROR = 1.2533  # over that of a mean
_TINY = 1e-9


def _median(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Over the first axis, with its standard error."""
    return np.median(values, axis=0), _MEDIAN_ERROR * spread(values, 0) / np.sqrt(len(values)) + _TINY


def _common_size(sizes: np.ndarray) -> float:
    """The one size that explains `sizes` (row, group of bands), or 0 if none does or it may be chance."""
    weight = _median(sizes)[1] ** -2.0
    by_row = sizes @ (weight / weight.sum())
    (size, error), (colour, colour_error) = _median(by_row), _median(sizes - by_row[:, None])
    is_grey = (abs(colour) < _COLOUR * abs(size) + _CONSISTENT * colour_error).all()
    return float(size) if is_grey and abs(size) > _SIGNIFICANT * error else 0.0


def _either_side(place: int, count: int) -> list[int]:
    """The columns next but one, since a stripe may be two wide; for an outermost column, the next."""
    if place in (0, count - 1):
        return [1 if place == 0 else count - 2]
    return [max(place - 2, 0), min(place + 2, count - 1)]


def _standing_out(departure: np.ndarray) -> np.ndarray:
    """The columns whose median `departure` (row, group of bands, column) is large, and far beyond most columns'."""
    rows = np.isfinite(departure).sum(axis=0, keepdims=True)
    (median,) = np.take_along_axis(np.sort(departure, axis=0), rows // 2, axis=0)
    if not (can_tell := rows[0, 0] >= _LEAST_ROWS).any():
        return np.zeros(0, int)
    least = np.maximum(_SIGNIFICANT * spread(median[:, can_tell], 1), _LEAST_CHANGE)
    return np.flatnonzero(can_tell & (abs(median) > least[:, None]).any(axis=0))


def _differs_from_both_sides(brightness: np.ndarray, place: int, excess: float) -> bool:
    """By most of the `excess` in `brightness` (row, column). Beside an edge along the track, only one side differs."""
    steps = np.nanmedian(brightness[:, [place]] - brightness[:, _either_side(place, brightness.shape[1])], axis=0)
    return bool((steps / excess > 0.5).all())


def find_stripes(probe: Probe, good_bands: np.ndarray, nominal: Noise) -> list[Stripe]:
    """An offset is the same in all bands, as radiance or as counts, which the `nominal` read noise stands for."""
    if len(probe.seen) < _LEAST_ROWS or good_bands.sum() < _BAND_GROUPS:
        return []
    averaging = np.zeros((_BAND_GROUPS, len(good_bands)), np.float32)
    for group, members in zip(averaging, np.array_split(np.flatnonzero(good_bands), _BAND_GROUPS), strict=True):
        group[members] = 1 / len(members)
    radiance = np.where(probe.seen[:, None], averaging @ probe.radiance, np.nan)
    read_noise, expected = np.sqrt(nominal.read_variance), beside(radiance)
    departure = (radiance - expected) / np.maximum(expected, (averaging @ read_noise)[:, None])

    def stripe_at(place: int) -> Stripe | None:
        column, known = int(probe.columns[place]), np.isfinite(departure[:, 0, place])
        excess = (radiance[..., place] - expected[..., place])[known]
        if not _differs_from_both_sides(radiance[known].sum(axis=1), place, np.median(excess.sum(axis=1))):
            return None
        if abs(gain := _common_size(departure[known, :, place])) > _LEAST_CHANGE:
            return Stripe(column, 1 + gain, np.zeros_like(read_noise))
        for shape in (np.ones_like(read_noise), read_noise):
            if offset := _common_size(excess / (averaging @ shape)):
                return Stripe(column, 1.0, offset * shape)
        return None

    return [stripe for place in _standing_out(departure) if (stripe := stripe_at(place))]
