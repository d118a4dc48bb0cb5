"""The wet and dry edges of a water index against NDVI, and the standardised water content index (chapter 21).

The report draws its edges on a scatter plot and gives no fit. Here each is a line through a percentile of the index in
steps of NDVI, so that a few odd pixels cannot move it.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from avng_dask.errors import AvngError

_STEPS, _FEWEST_STEPS, _FEWEST_IN_A_STEP = 20, 3, 10
_SPAN_PERCENTILES, _EDGE_PERCENTILES = (0.5, 99.5), (1, 99)
_ROUNDS = 3
_LEAST_NDVI = 0.0  # below it lie water, snow and cloud, which belong to neither edge
_LEAST_NDVI_SPAN = 0.1
_NARROWEST = 0.05  # of the usual gap: where the edges all but meet, the ratio is noise
_LEAST_GAP = 1e-5  # of the index's spread, and so no more than rounding


class Line(NamedTuple):
    intercept: float
    slope: float

    def at(self, ndvi: np.ndarray) -> np.ndarray:
        return self.intercept + self.slope * ndvi


class Edges(NamedTuple):
    dry: Line
    wet: Line
    usual_gap: float
    """Wet less dry."""
    pixels: int

    def swci(self, index: np.ndarray, ndvi: np.ndarray) -> np.ndarray:
        """0 on the dry edge and 1 on the wet one. It is not clipped."""
        dry = self.dry.at(ndvi)
        gap = self.wet.at(ndvi) - dry
        is_defined = (ndvi >= _LEAST_NDVI) & (gap / self.usual_gap > _NARROWEST)
        return (index - dry) / np.where(is_defined, gap, np.nan)


def _edge(index: np.ndarray, ndvi: np.ndarray, steps: list[np.ndarray], percentile: float) -> Line:
    """Each round takes out the slope found so far, which would otherwise widen the spread within a step."""
    from scipy.stats import theilslopes

    line, middles = Line(0.0, 0.0), [np.median(ndvi[step]) for step in steps]
    for _ in range(_ROUNDS):
        heights = [np.percentile(index[step] - line.at(ndvi[step]), percentile) for step in steps]
        fit = theilslopes(heights, middles, method="joint")
        line = Line(line.intercept + float(fit.intercept), line.slope + float(fit.slope))
    return line


def fit_edges(index: np.ndarray, ndvi: np.ndarray, name: str, *, falls_with_water: bool = False) -> Edges:
    """From a sample of pixels. `name` is the index's, for messages."""
    is_land = np.isfinite(index) & (ndvi >= _LEAST_NDVI)
    index, ndvi = index[is_land].astype(float), ndvi[is_land].astype(float)
    low, high = np.percentile(ndvi, _SPAN_PERCENTILES) if len(ndvi) else (0, 0)
    count = np.clip(len(ndvi) // (3 * _FEWEST_IN_A_STEP), _FEWEST_STEPS, _STEPS)
    which = np.digitize(ndvi, np.linspace(low, high, count + 1)[1:-1])
    steps = [step for at in range(count) if len(step := np.flatnonzero(which == at)) >= _FEWEST_IN_A_STEP]
    if len(steps) < _FEWEST_STEPS or high - low < _LEAST_NDVI_SPAN:
        raise AvngError(
            f"{name} has {len(ndvi)} pixels of land, at NDVI {low:.2f} to {high:.2f}; "
            "its edges need more of them, from bare soil to dense cover"
        )
    lower, upper = (_edge(index, ndvi, steps, percentile) for percentile in _EDGE_PERCENTILES)
    gap = float(np.median(upper.at(ndvi) - lower.at(ndvi)))
    if gap <= _LEAST_GAP * index.std():
        raise AvngError(f"{name} follows NDVI exactly, so its wet and dry edges are one line")
    return Edges(upper, lower, -gap, len(ndvi)) if falls_with_water else Edges(lower, upper, gap, len(ndvi))
