"""The AOD map: each box's own estimate, and the smooth field that weighs them all."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from avng_dask.atmosphere.geometry import MAX_AOD
from avng_dask.retrieval.aerosol.estimation import Estimate, posterior_mode
from avng_dask.retrieval.aerosol.sampling import SamplePixels
from avng_dask.retrieval.grids import BOX, Blur, box_sums

_EFFECTIVE_SIZE_OF_BOX = 1.5  # how many independent surfaces a box counts as
_LARGEST_LOG_RATIO = 20  # no box may call an AOD less likely than by this log ratio, so one bad box cannot set a line
_FREEDOM = 1  # Student tails let a plume of smoke stand out
_REWEIGHTINGS = 3
_BOX_ROWS_AT_ONCE = 64  # each box needs some kilobytes meanwhile
# Errors grow with the AOD, so plain inverse variances would favour clear boxes. Those of log(AOD + offset) do not.
_OFFSET = 0.15
_LEAST_BOX_ERROR = 0.2  # in that log: however sharp its likelihood, one kind of surface may be unlike the prior


class _Scale(NamedTuple):
    """One pass of the smoothing."""

    width_km: float
    departure: float
    """How far log(AOD + offset) typically departs from the wider field's."""
    effective_size: float
    """How many independent surfaces a window of this width counts as."""


# The finest comes twice, since one pass flattens a plume that is only a few boxes wide.
_SCALES = (_Scale(0.6, 0.1, 12), _Scale(0.1, 0.02, 12), _Scale(0.1, 0.02, 12))


class BoxLikelihoods(NamedTuple):
    """Log likelihoods (box row, box column, trial AOD): the mean of the representative pixels', and the darkest's."""

    representative: np.ndarray
    darkest: np.ndarray
    has_pixels: np.ndarray

    @classmethod
    def of(cls, log_likelihood: np.ndarray, pixels: SamplePixels, shape: tuple[int, int]) -> BoxLikelihoods:
        """From the log likelihood (trial AOD, pixel) of the sample pixels."""

        def sums(values: np.ndarray) -> np.ndarray:
            return box_sums(values, pixels.rows, pixels.columns, shape).astype(np.float32)

        is_representative, best = ~pixels.is_darkest, log_likelihood.max(axis=0)
        count = sums(is_representative)
        representative, darkest = np.empty((2, *shape, len(log_likelihood)), np.float32)
        for trial, likelihood in enumerate(log_likelihood):
            softened = _LARGEST_LOG_RATIO * np.tanh((likelihood - best) / _LARGEST_LOG_RATIO)
            representative[..., trial] = sums(softened * is_representative) / np.maximum(count, 1)
            darkest[..., trial] = sums(softened * ~is_representative)
        return cls(representative, darkest, count > 0)

    def estimates(self) -> Estimate:
        """Each box's AOD from its own pixels alone."""
        curves = _EFFECTIVE_SIZE_OF_BOX * self.representative + self.darkest
        strips = np.split(curves, range(_BOX_ROWS_AT_ONCE, len(curves), _BOX_ROWS_AT_ONCE))
        return Estimate(*map(np.concatenate, zip(*map(posterior_mode, strips), strict=True)))


def smooth_field(
    boxes: Estimate, is_constrained: np.ndarray, start: np.ndarray, pixel_km: tuple[float, float]
) -> np.ndarray:
    """The AOD by box: a wide field to `start` from, bent towards the boxes' estimates at ever finer scales.

    Each box that `is_constrained` counts by its inverse variance. `pixel_km` is along and across the track.
    """
    field, measured = np.log(start + _OFFSET), np.log(boxes.aod + _OFFSET)
    precision = is_constrained / ((boxes.error / (boxes.aod + _OFFSET)) ** 2 + _LEAST_BOX_ERROR**2)
    extent_km = max(np.multiply(start.shape, pixel_km)) * BOX
    for scale in _SCALES:
        if 2 * scale.width_km > extent_km:
            continue
        along, across = (max(scale.width_km / (BOX * size), 1) for size in pixel_km)
        # The other boxes stay in with no weight, so a gap keeps the wider field.
        residuals = np.stack([precision * (measured - field), precision], axis=-1)
        nearby = scale.effective_size * Blur(np.ones(start.shape), [(along, across)]).of(residuals, np.ones((1, 1)))
        weighted, total = np.moveaxis(nearby, -1, 0)
        field = field + _departure(weighted, total, scale.departure)
    return (np.exp(field) - _OFFSET).clip(0, MAX_AOD)


def _departure(weighted: np.ndarray, precision: np.ndarray, typical: float) -> np.ndarray:
    """The measured departure, drawn towards none by a Student prior whose scale is `typical`."""
    departure = weighted / np.maximum(precision, 1e-6)
    for _ in range(_REWEIGHTINGS):
        variance = (_FREEDOM * typical**2 + departure**2) / (_FREEDOM + 1)
        departure = weighted / (precision + 1 / variance)
    return departure
