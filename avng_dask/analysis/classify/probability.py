"""The probability that a pixel's class is right: a logistic curve, fitted to held-out samples (Platt 1999).

A classifier is right far more often beside its training pixels than in a field that it has not seen. So there are two
curves. One is fitted to whole fields held out. The other, for the pixels that lie as near to a training pixel as those
lie to each other, is fitted to single samples held out, and knows whether that neighbour has the class given.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import expit, logit

from avng_dask.analysis.classify.classifiers import NO_CLASS, Decision
from avng_dask.analysis.classify.labels import NOWHERE
from avng_dask.analysis.classify.learning import Fold
from avng_dask.analysis.classify.training import Samples, Training

_NEAR_PERCENTILE = 99
_FEWEST_PLACED, _FEWEST_CLASSES = 20, 2
_LEAST_SPREAD = 1e-9


class Logistic(NamedTuple):
    """Its field names are part of the saved format."""

    slopes: np.ndarray
    intercept: np.ndarray

    @classmethod
    def fit(cls, features: np.ndarray, is_right: np.ndarray) -> Logistic:
        """`features` is (sample, feature). Platt's softened targets keep a few samples from giving certainty."""
        from sklearn.linear_model import LogisticRegression

        right, wrong = is_right.sum(), (~is_right).sum()
        target = np.where(is_right, (right + 1) / (right + 2), 1 / (wrong + 2))
        if not (right and wrong):
            return cls(np.zeros(features.shape[1]), np.array(logit(target[0])))
        mean, spread = features.mean(axis=0), np.maximum(features.std(axis=0), _LEAST_SPREAD)
        twice, outcomes = np.tile((features - mean) / spread, (2, 1)), np.repeat([1, 0], len(target))
        fitted = LogisticRegression().fit(twice, outcomes, np.r_[target, 1 - target])
        slopes = fitted.coef_[0] / spread
        return cls(slopes, np.array(fitted.intercept_[0] - slopes @ mean))

    @property
    def is_flat(self) -> bool:
        return not self.slopes.any()

    def probability(self, features: np.ndarray) -> np.ndarray:
        return expit(features @ self.slopes + self.intercept)


def _classified(features: np.ndarray, labels: np.ndarray, truth: np.ndarray) -> Logistic | None:
    has_class = labels != NO_CLASS
    return Logistic.fit(features[has_class], (labels == truth)[has_class]) if has_class.any() else None


def in_unseen_fields(folds: Sequence[Fold], training: Training) -> Logistic | None:
    """Of the margin alone. None if no sample could be held out and classified.

    A block of a class's only field is no unseen field, so such classes count only if there are hardly any others.
    """
    if not folds:
        return None
    labels, margin = (np.concatenate(each) for each in zip(*(fold.decided for fold in folds), strict=True))
    truth = np.concatenate([training.samples.labels[fold.tested] for fold in folds])
    has_other_fields = np.isin(list(training.classes.values()), training.split_classes, invert=True)[truth]
    used = has_other_fields if len(np.unique(truth[has_other_fields])) >= _FEWEST_CLASSES else slice(None)
    return _classified(margin[used, None], labels[used], truth[used])


def _with_neighbour(decided: Decision, distance: np.ndarray, its_label: np.ndarray) -> np.ndarray:
    agrees, far = decided.labels == its_label, np.log1p(distance)
    return np.column_stack([decided.margin, agrees, far, agrees * far])


class BesideTraining(NamedTuple):
    """The curve for pixels near the training pixels. It holds for their own cube alone, and so is not saved."""

    curve: Logistic
    places: np.ndarray
    """(sample, 2): row and column."""
    labels: np.ndarray
    reach: float
    """In pixels."""

    @classmethod
    def fit(cls, folds: Sequence[Fold], samples: Samples, pixels: np.ndarray, width: int) -> BesideTraining | None:
        """`folds` are of single samples. `pixels` are counted row by row through a cube of this `width`."""
        from scipy.spatial import KDTree

        is_placed, places = pixels != NOWHERE, np.column_stack(np.divmod(pixels, width))
        rows = []
        for fold in folds:
            rest, own = np.setdiff1d(np.flatnonzero(is_placed), fold.tested), is_placed[fold.tested]
            if len(rest) >= _FEWEST_PLACED and own.any():
                distance, nearest = KDTree(places[rest]).query(places[fold.tested[own]])
                decided = Decision(fold.decided.labels[own], fold.decided.margin[own])
                features = _with_neighbour(decided, distance, samples.labels[rest[nearest]])
                rows.append((features, decided.labels, samples.labels[fold.tested[own]], distance))
        if not rows:
            return None
        features, labels, truth, distance = (np.concatenate(each) for each in zip(*rows, strict=True))
        curve, reach = _classified(features, labels, truth), float(np.percentile(distance, _NEAR_PERCENTILE))
        return cls(curve, places[is_placed], samples.labels[is_placed], reach) if curve and not curve.is_flat else None

    def improve(self, probability: np.ndarray, decided: Decision, places: np.ndarray) -> None:
        """Replaces the `probability` of those of the pixels at `places` (pixel, 2) that are within reach."""
        from scipy.spatial import KDTree

        low, high = places.min(axis=0) - self.reach, places.max(axis=0) + self.reach
        if not len(around := np.flatnonzero(((self.places >= low) & (self.places <= high)).all(axis=1))):
            return
        distance, nearest = KDTree(self.places[around]).query(
            places, distance_upper_bound=np.nextafter(self.reach, np.inf)
        )
        is_near = np.isfinite(distance)
        own = Decision(decided.labels[is_near], decided.margin[is_near])
        features = _with_neighbour(own, distance[is_near], self.labels[around[nearest[is_near]]])
        probability[is_near] = self.curve.probability(features)
