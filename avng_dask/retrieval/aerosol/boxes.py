"""Each box's AOD from its own pixels alone. L2 stores these; the field that is applied does not rest on them."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from avng_dask.retrieval.aerosol.estimation import Estimate, posterior_mode
from avng_dask.retrieval.aerosol.sampling import SamplePixels
from avng_dask.retrieval.grids import box_sums

_EFFECTIVE_SIZE_OF_BOX = 1.5  # how many independent surfaces a box counts as
_LARGEST_LOG_RATIO = 20  # no pixel may call an AOD less likely than by this log ratio, so one bad one cannot set a box
_BOX_ROWS_AT_ONCE = 64  # each box needs some kilobytes meanwhile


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
