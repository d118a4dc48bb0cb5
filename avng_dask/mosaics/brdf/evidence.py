"""What the fit is given: pairs of pixels, and the ratio within each."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from avng_dask.mosaics.brdf.model import HALF_FIELD_DEGREES, View

_DARKEST = 0.003  # reflectance under which a ratio is noise
_COVER_CHANGE = 0.6  # of the way to the next cover: about 0.15 in NDVI
_OUTLIER_SCALES = 3.0
_LEAST_SCALE = 0.002
_ROUNDS = 8
_WITHIN_FIELD_QUANTILE = 0.25  # at least this share of neighbours lie in one field


class Seen(NamedTuple):
    """Some pixels. The last axis of each array runs over them."""

    line: np.ndarray
    angles: np.ndarray
    """The fields of a View."""
    cover: np.ndarray
    spectra: np.ndarray
    """At the knots."""

    @property
    def view(self) -> View:
        return View(*self.angles)

    def at(self, index: np.ndarray) -> Seen:
        return Seen(*(field[..., index] for field in self))

    @classmethod
    def joined(cls, parts: Sequence[Seen]) -> Seen:
        return cls(*(np.concatenate(fields, axis=-1) for fields in zip(*parts, strict=True)))


class Pairs(NamedTuple):
    """The same ground from two lines, or neighbours across the track of one."""

    first: Seen
    second: Seen

    @property
    def size(self) -> int:
        return len(self.first.line)

    @property
    def log_ratio(self) -> np.ndarray:
        """(pair, knot)"""
        return np.log(np.maximum(self.first.spectra, _DARKEST) / np.maximum(self.second.spectra, _DARKEST)).T

    def at(self, index: np.ndarray) -> Pairs:
        return Pairs(self.first.at(index), self.second.at(index))

    @property
    def couple(self) -> np.ndarray:
        """Numbers the pairs by their two lines, from 0."""
        return np.unique(self.first.line.astype(np.int64) << 32 | self.second.line, return_inverse=True)[1]

    def of_one_cover(self, least_share: float = 0) -> Pairs:
        """Land that looks alike in both, of the couples that have such a share of it.

        Both pixels get their mean cover. With their own, the fit would take a change of cover for one of view.
        """
        first, second = (seen.cover.any(axis=0) & np.isfinite(seen.spectra).all(axis=0) for seen in self)
        land = self.at(first & second)
        is_alike, couple = abs(land.first.cover - land.second.cover).sum(axis=0) / 2 < _COVER_CHANGE, land.couple
        share = np.bincount(couple, is_alike) / np.bincount(couple)
        kept = land.at(is_alike & (share[couple] >= least_share))
        cover = (kept.first.cover + kept.second.cover) / 2
        return Pairs(*(seen._replace(cover=cover) for seen in kept))

    @classmethod
    def joined(cls, parts: Sequence[Pairs]) -> Pairs:
        return cls(Seen.joined([part.first for part in parts]), Seen.joined([part.second for part in parts]))


def inlier_weights(residual: np.ndarray, quantile: float = 0.5) -> np.ndarray:
    """Geman and McClure's, for each row. A pair across a field's edge, or a harvest, counts for nothing."""
    size = np.sqrt(np.mean(residual**2, axis=1))
    scale = _OUTLIER_SCALES * max(float(np.quantile(size, quantile)), _LEAST_SCALE)
    return 1 / (1 + (size / scale) ** 2) ** 2


class Trend(NamedTuple):
    """The smooth change of brightness across one line, whether the ground's or the view's."""

    pairs: np.ndarray
    """Their places among the neighbours."""
    measure: np.ndarray
    """(2, pair): gives the trend's straight and curved parts, each as an RMS over the swath, from log ratios."""

    @classmethod
    def of(cls, neighbours: Pairs, line: int) -> Trend:
        places = np.flatnonzero(neighbours.first.line == line)
        own = neighbours.at(places)
        first, second = (np.array([seen.view.east, seen.view.north]) / HALF_FIELD_DEGREES for seen in own)
        across = np.linalg.eigh((first - second) @ (first - second).T).eigenvectors[:, -1]
        here, there = (np.array([across @ side, (across @ side) ** 2]) for side in (first, second))
        design, ratio, weights = (here - there).T, own.log_ratio, np.ones(own.size)
        for _ in range(_ROUNDS):
            measure = np.linalg.pinv((design.T * weights) @ design) @ (design.T * weights)
            weights = inlier_weights(ratio - design @ (measure @ ratio), _WITHIN_FIELD_QUANTILE)
        return cls(places, here.std(axis=1)[:, None] * measure)
