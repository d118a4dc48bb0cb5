"""AOD across the line: each box's own estimate, and the field that weighs them all."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from avng_dask.atmosphere.sight import MAX_AOD
from avng_dask.retrieval.blurring import Blur
from avng_dask.retrieval.boxes import BOX, box_sums
from avng_dask.retrieval.haze import posterior
from avng_dask.retrieval.haze.posterior import Estimate
from avng_dask.retrieval.haze.survey import Witnesses

_GROUNDS_IN_BOX = 1.5  # independent ones
_STRONGEST_VOICE = 20  # no box may call an AOD less likely than by this log ratio, so one bad box cannot set a line
_FREEDOM = 1  # Student tails let a plume of smoke stand out
_REWEIGHTINGS = 3
_BOX_ROWS_AT_ONCE = 64  # each box needs some kilobytes meanwhile
# Errors grow with the AOD, so plain inverse variances would favour clear boxes. Those of log(AOD + offset) do not.
_OFFSET = 0.15
_LEAST_BOX_ERROR = 0.2  # in that log: however sharp its likelihood, one kind of ground may be unlike the library


class _Scale(NamedTuple):
    width_km: float
    departure: float
    """How far the log usually departs from the wider field's."""
    grounds: float
    """How many independent ones speak for a place."""


# The finest comes twice, since one pass flattens a plume that is only a few boxes wide.
_SCALES = (_Scale(0.6, 0.1, 12), _Scale(0.1, 0.02, 12), _Scale(0.1, 0.02, 12))


class BoxCurves(NamedTuple):
    """(box row, box column, trial AOD): the log likelihood of one ground of the box, and of its darkest pixel."""

    ground: np.ndarray
    bound: np.ndarray
    has_witness: np.ndarray

    @classmethod
    def of(cls, log_likelihood: np.ndarray, witnesses: Witnesses, shape: tuple[int, int]) -> BoxCurves:
        def sums(values: np.ndarray) -> np.ndarray:
            return box_sums(values, witnesses.rows, witnesses.columns, shape).astype(np.float32)

        fair, best = ~witnesses.is_darkest, log_likelihood.max(axis=0)
        count = sums(fair)
        ground, bound = np.empty((2, *shape, len(log_likelihood)), np.float32)
        for trial, likelihood in enumerate(log_likelihood):
            softened = _STRONGEST_VOICE * np.tanh((likelihood - best) / _STRONGEST_VOICE)
            ground[..., trial] = sums(softened * fair) / np.maximum(count, 1)
            bound[..., trial] = sums(softened * ~fair)
        return cls(ground, bound, count > 0)

    def own_estimates(self) -> Estimate:
        curves = _GROUNDS_IN_BOX * self.ground + self.bound
        strips = np.split(curves, range(_BOX_ROWS_AT_ONCE, len(curves), _BOX_ROWS_AT_ONCE))
        return Estimate(*map(np.concatenate, zip(*map(posterior.cautious_estimate, strips), strict=True)))


def weighted_field(own: Estimate, heard: np.ndarray, start: np.ndarray, pixel_km: tuple[float, float]) -> np.ndarray:
    """From a wide field, through ever finer ones. Each box that is `heard` counts by its inverse variance."""
    field, measured = np.log(start + _OFFSET), np.log(own.aod + _OFFSET)
    precision = heard / ((own.error / (own.aod + _OFFSET)) ** 2 + _LEAST_BOX_ERROR**2)
    extent_km = max(np.multiply(start.shape, pixel_km)) * BOX
    for scale in _SCALES:
        if 2 * scale.width_km > extent_km:
            continue
        along, across = (max(scale.width_km / (BOX * size), 1) for size in pixel_km)
        # Unheard boxes stay in as silent ones, so a gap keeps the wider field.
        voices = np.stack([precision * (measured - field), precision], axis=-1)
        nearby = scale.grounds * Blur(np.ones(start.shape), [(along, across)]).of(voices, np.ones((1, 1)))
        weighted, total = np.moveaxis(nearby, -1, 0)
        field = field + _departure(weighted, total, scale.departure)
    return (np.exp(field) - _OFFSET).clip(0, MAX_AOD)


def _departure(weighted: np.ndarray, precision: np.ndarray, usual: float) -> np.ndarray:
    """The measured departure, drawn towards none by a Student prior whose scale is `usual`."""
    departure = weighted / np.maximum(precision, 1e-6)
    for _ in range(_REWEIGHTINGS):
        variance = (_FREEDOM * usual**2 + departure**2) / (_FREEDOM + 1)
        departure = weighted / (precision + 1 / variance)
    return departure
