"""Partial least squares regression (science report, chapter 18), and a line through an index (chapter 20)."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from avng_dask.analysis.detect_scores import lengths
from avng_dask.analysis.moments import Projection

_DARKEST = 1e-3  # reflectance, under which a root, log or reciprocal would only magnify noise
TRANSFORMS: dict[str, Callable[[np.ndarray], np.ndarray]] = {
    "sqrt": lambda values: np.sqrt(np.maximum(values, 0)),
    "none": lambda values: values,
    "log": lambda values: np.log(np.maximum(values, _DARKEST)),
    "reciprocal": lambda values: 1 / np.maximum(values, _DARKEST),
}
FEWEST_SAMPLES = 6
_MOST_COMPONENTS, _FOLDS, _INNER_FOLDS, _SEED = 25, 10, 5, 0
_NEARLY_AS_GOOD = 1.02  # of the least squared error: the fewest components within this are taken
_BEYOND_SCORES, _BEYOND_RESIDUAL = 1.1, 1.5  # of the furthest sample


class Regression(NamedTuple):
    """On transformed values (band, pixel)."""

    scores: Projection
    """Each has variance 1 among the samples."""
    loadings: np.ndarray
    """(component, band): from scores back to a spectrum."""
    slopes: np.ndarray
    intercept: np.ndarray
    furthest: np.ndarray
    """Among the samples: the length of the scores, and of what they leave of a spectrum."""
    span: np.ndarray
    """The lowest and highest of the samples' values, and of the fit to them."""

    @classmethod
    def fit(cls, values: np.ndarray, target: np.ndarray, components: int) -> Regression:
        from sklearn.cross_decomposition import PLSRegression

        with warnings.catch_warnings(action="ignore"):  # of a target that fewer components explain in full
            fitted = PLSRegression(min(components, len(values), len(target) - 1), scale=False).fit(values.T, target)
        deviations = fitted.x_scores_.std(axis=0)
        kept = np.flatnonzero(deviations > 1e-7 * deviations[0])
        scores = Projection(values.mean(axis=1), (fitted.x_rotations_[:, kept] / deviations[kept]).T)
        loadings, slopes = (fitted.x_loadings_ * deviations).T[kept], (fitted.y_loadings_[0] * deviations)[kept]
        unbounded = cls(scores, loadings, slopes, np.array(target.mean()), np.zeros(2), np.zeros(2))
        both = np.r_[target, unbounded.predict(values)]
        furthest = np.array([distances.max() for distances in unbounded._distances(values)])
        return unbounded._replace(furthest=furthest, span=np.array([both.min(), both.max()]))

    def predict(self, values: np.ndarray) -> np.ndarray:
        return self.intercept + self.slopes @ self.scores.apply(values)

    def by_components(self, values: np.ndarray, count: int) -> np.ndarray:
        """(count, pixel): the predictions of the first component, the first two, and so on."""
        partial = self.intercept + np.cumsum(self.slopes[:, None] * self.scores.apply(values), axis=0)
        return (
            partial[np.minimum(np.arange(count), len(partial) - 1)]
            if len(partial)
            else np.full((count, values.shape[1]), self.intercept)
        )

    def _distances(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        scores = self.scores.apply(values)
        rebuilt = self.loadings.T.astype(values.dtype) @ scores + self.scores.mean.astype(values.dtype)[:, None]
        return lengths(scores), lengths(values - rebuilt)

    def is_outside(self, values: np.ndarray, predicted: np.ndarray) -> np.ndarray:
        """A value beyond the samples', or a spectrum unlike any of theirs."""
        among, apart = self._distances(values)
        rounding = 1e-5 * (lengths(self.scores.mean[:, None]) + lengths(self.loadings.T).sum())
        is_unlike = (among > _BEYOND_SCORES * self.furthest[0]) | (
            apart > _BEYOND_RESIDUAL * self.furthest[1] + rounding
        )
        slack = 1e-3 * np.ptp(self.span)
        return is_unlike | (predicted < self.span[0] - slack) | (predicted > self.span[1] + slack)


class Choice(NamedTuple):
    transform: str
    components: int


def _folds(groups: np.ndarray, count: int) -> list[np.ndarray]:
    """Which samples each fold holds out. Replicates share a group, and stay together."""
    distinct, group = np.unique(groups, return_inverse=True)
    fold_of = np.random.default_rng(_SEED).permutation(len(distinct))[group] % count
    return [fold_of == fold for fold in np.unique(fold_of)]


class Trials(NamedTuple):
    """Samples, and what may be tried on them."""

    values: np.ndarray
    """(band, sample)"""
    target: np.ndarray
    groups: np.ndarray
    transforms: Sequence[str]
    components: int | None
    """None to choose."""

    def _without(self, held_out: np.ndarray) -> Trials:
        return self._replace(
            values=self.values[:, ~held_out], target=self.target[~held_out], groups=self.groups[~held_out]
        )

    def _fit(self, choice: Choice) -> Regression:
        return Regression.fit(TRANSFORMS[choice.transform](self.values), self.target, choice.components)

    def _errors(self, transform: str, most: int) -> np.ndarray:
        """Squared, by the number of components."""
        errors = np.zeros(most)
        for held_out in _folds(self.groups, _INNER_FOLDS):
            fitted = self._without(held_out)._fit(Choice(transform, most))
            predicted = fitted.by_components(TRANSFORMS[transform](self.values[:, held_out]), most)
            errors += ((predicted - self.target[held_out]) ** 2).sum(axis=1)
        return errors

    def choose(self) -> Choice:
        most = self.components or min(_MOST_COMPONENTS, len(self.values))
        fewest = self.components or 1
        if len(self.transforms) == 1 and fewest == most:
            return Choice(self.transforms[0], most)
        errors = {transform: self._errors(transform, most)[fewest - 1 :] for transform in self.transforms}
        best = min(errors, key=lambda transform: errors[transform].min())
        return Choice(best, fewest + int(np.argmax(errors[best] <= _NEARLY_AS_GOOD * errors[best].min())))

    def fit(self) -> tuple[Choice, Regression]:
        choice = self.choose()
        return choice, self._fit(choice)

    def cross_validate(self) -> np.ndarray:
        """Each sample's prediction by a model that was chosen and fitted without it."""
        predicted = np.empty(len(self.target))
        for held_out in _folds(self.groups, _FOLDS):
            choice, fitted = self._without(held_out).fit()
            predicted[held_out] = fitted.predict(TRANSFORMS[choice.transform](self.values[:, held_out]))
        return predicted
