"""A few witnesses that speak for a stretch of the line. A thousand pixels of one field are one piece of evidence."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from avng_dask.atmosphere.aerosols import Scattering
from avng_dask.retrieval.haze.evidence import Evidence
from avng_dask.retrieval.haze.posterior import TRIAL_AODS

_STRETCH_KM, _MOST_STRETCHES = 3, 4
_FAIR_SEATS, _DARKEST_SEATS = 64, 8
_DARKEST_QUANTILE = 0.1  # of the boxes' darkest pixels
# Grounds differ if a ratio of two bands does by this, or their brightness by that; both in natural logs.
_COLOUR_STEP, _BRIGHTNESS_STEP = 0.3, 0.8
_GROWTH, _MOST_INDEPENDENT = 2, 10  # kinds of ground share errors, so their worth grows only as the root of their count


class Panels(NamedTuple):
    """One for each stretch of the line that has witnesses."""

    members: np.ndarray
    weights: np.ndarray
    """(member, panel). A panel's add up to its count of independent grounds, and one more for its darkest."""
    rows: np.ndarray
    """The middle of each stretch."""

    def curves(self, evidence: Evidence, scattering: Scattering, aods: np.ndarray = TRIAL_AODS) -> np.ndarray:
        """(panel, AOD) of log likelihood."""
        return (evidence.subset(self.members).log_likelihood(scattering, aods) @ self.weights).T


def convene(evidence: Evidence, lines: int, row_km: float) -> Panels:
    stretches = int(np.clip(lines * row_km // _STRETCH_KM, 1, _MOST_STRETCHES))
    stretch, is_darkest = evidence.witnesses.rows * stretches // lines, evidence.witnesses.is_darkest
    numbers, members, weights = np.unique(stretch[~is_darkest]), [], []
    for number in numbers:
        fair, fair_weights = _fair(evidence, np.flatnonzero((stretch == number) & ~is_darkest))
        darkest = _darkest(evidence, np.flatnonzero((stretch == number) & is_darkest))
        members += [fair, darkest]
        weights += [fair_weights, np.full(len(darkest), 1 / max(len(darkest), 1))]
    seated = np.concatenate(members)
    by_panel = np.concatenate(weights)[:, None] * (stretch[seated, None] == numbers)
    return Panels(seated, by_panel, (numbers + 0.5) * lines / stretches)


def _fair(evidence: Evidence, index: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each kind of ground weighs as the root of its area, so that a pond counts beside a desert."""
    green, red, near, swir = (
        np.log(np.maximum(evidence.window(evidence.apparent, nm)[index], 1e-3)) for nm in (555, 670, 865, 1650)
    )
    colour = np.array([near - red, swir - near, green - red]) / _COLOUR_STEP
    marks = np.floor(np.vstack([colour, (red + near) / 2 / _BRIGHTNESS_STEP])).astype(int)
    marks -= marks.min(axis=1, keepdims=True)
    _, kind, area = np.unique(np.ravel_multi_index(marks, marks.max(axis=1) + 1), False, True, True)
    kinds = np.sqrt(area).sum() ** 2 / area.sum()
    independent = min(kinds, _GROWTH * np.sqrt(kinds), _MOST_INDEPENDENT)
    order = np.argsort(kind, kind="stable")
    weight = 1 / np.sqrt(area[kind[order]])
    weight /= weight.sum()
    if len(index) <= _FAIR_SEATS:
        return index[order], independent * weight
    seats = np.searchsorted(np.cumsum(weight), (np.arange(_FAIR_SEATS) + 0.5) / _FAIR_SEATS)
    return index[order[seats]], np.full(_FAIR_SEATS, independent / _FAIR_SEATS)


def _darkest(evidence: Evidence, index: np.ndarray) -> np.ndarray:
    darkness = sum(evidence.window(evidence.apparent, nm)[index] for nm in (470, 670))
    ranked = index[np.argsort(darkness, kind="stable")]
    ranked = ranked[: max(round(_DARKEST_QUANTILE * len(ranked)), _DARKEST_SEATS // 2)]
    return ranked[:: 1 + len(ranked) // _DARKEST_SEATS]
