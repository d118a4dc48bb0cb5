"""Linear unmixing (science report, chapter 38), and endmembers by pixel purity (chapter 22)."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from avng_dask.analysis.detect_scores import lengths
from avng_dask.analysis.moments import Projection
from avng_dask.kernels.unmixing import non_negative_least_squares

CONSTRAINTS = ("normalised", "full", "non-negative", "none")
_SUM_WEIGHT = 1e6  # of the sum's equation against the endmembers' mean energy (Heinz and Chang 2001, their delta)
_DEPENDENT = 1e-6  # an endmember this near to a mixture of the others, as a share of its length, is one
_SKEWERS = 300
_SEED = 0


def dependent_endmember(endmembers: np.ndarray) -> int | None:
    """The first that is a sum of those before it, if any."""
    own_parts = abs(np.diag(np.linalg.qr(endmembers.T, mode="r")))
    found = np.flatnonzero(own_parts <= _DEPENDENT * lengths(endmembers.T))
    return int(found[0]) if len(found) else None


class Unmixed(NamedTuple):
    fractions: np.ndarray
    residual: np.ndarray
    """Root mean square over the bands, before any normalising."""


def unmix(values: np.ndarray, endmembers: np.ndarray, constraint: str) -> Unmixed:
    """`values` is (band, pixel), and `endmembers` (endmember, band)."""
    basis, triangle = np.linalg.qr(endmembers.T)  # float32 loses nothing on orthogonal axes, however alike the spectra
    products = triangle.T @ (basis.T.astype(np.float32) @ values)
    gram = triangle.T @ triangle
    if constraint == "none":
        amounts = np.linalg.solve(gram, products)
    else:
        weight = _SUM_WEIGHT * np.trace(gram) / len(gram) if constraint == "full" else 0.0
        amounts = non_negative_least_squares(gram + weight, np.ascontiguousarray(products.T + weight)).T
    misfit = endmembers.T.astype(np.float32) @ amounts.astype(np.float32)
    misfit -= values
    residual = lengths(misfit) / np.float32(np.sqrt(len(values)))
    return Unmixed(amounts / amounts.sum(axis=0) if constraint in ("normalised", "full") else amounts, residual)


class Extremes(NamedTuple):
    """The pixel that lies furthest along each skewer."""

    reach: np.ndarray
    spectra: np.ndarray
    """(skewer, band)"""
    places: np.ndarray
    """Each one's number in the image."""

    @classmethod
    def of(cls, values: np.ndarray, places: np.ndarray, space: Projection) -> Extremes:
        directions = np.random.default_rng(_SEED).standard_normal((_SKEWERS, len(space.axes))).astype(np.float32)
        along = directions @ space.apply(values)
        ends = np.r_[along.argmax(axis=1), along.argmin(axis=1)]
        reach = along[np.tile(np.arange(_SKEWERS), 2), ends] * np.repeat([1, -1], _SKEWERS)
        return cls(reach, values[:, ends].T, places[ends])

    def joined(self, other: Extremes) -> Extremes:
        further = other.reach > self.reach
        return Extremes(
            np.maximum(self.reach, other.reach),
            np.where(further[:, None], other.spectra, self.spectra),
            np.where(further, other.places, self.places),
        )


def purest(extremes: Extremes, space: Projection) -> np.ndarray:
    """Of the pure pixels, those that span the largest simplex (Winter 1999), as places in `extremes`.

    There is one more than `space` has components, unless there are fewer pure pixels. The purest comes first.
    """
    _, candidates, purity = np.unique(extremes.places, return_index=True, return_counts=True)
    candidates = candidates[np.argsort(-purity, kind="stable")]
    corners = np.vstack([np.ones(len(candidates)), space.apply(extremes.spectra[candidates].T.astype(float))])
    chosen, rest = [], corners.copy()
    for _ in range(min(corners.shape)):  # each furthest from the span of those before
        chosen.append(int(lengths(rest).argmax()))
        direction = rest[:, chosen[-1]] / max(lengths(rest)[chosen[-1]], np.finfo(float).tiny)
        rest -= np.outer(direction, direction @ rest)
    for _ in range(len(candidates)):
        growth = abs(np.linalg.pinv(corners[:, chosen]) @ corners)  # by Cramer's rule, of the volume after each swap
        corner, candidate = np.unravel_index(growth.argmax(), growth.shape)
        if growth[corner, candidate] <= 1 + _DEPENDENT:
            break
        chosen[corner] = int(candidate)
    return candidates[sorted(set(chosen))]
