"""Fits a classifier to samples, with band selection and tuning, and assesses its accuracy by cross-validation.

See the science report, chapter 14 for the genetic selection of bands and chapter 39 for the measures of accuracy.
"""

from __future__ import annotations

import itertools
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cache, partial
from typing import Any, NamedTuple

import numpy as np

from avng_dask.analysis.classify.classifiers import (
    NO_CLASS,
    SVM_GRID,
    Classifier,
    Decision,
    KMeansClusters,
    MaximumLikelihood,
    RandomForest,
    SpectralAngleMapper,
    Svm,
    SvmParameters,
    discriminant_space,
)
from avng_dask.analysis.classify.training import SEED, Samples, folds

_FOLDS, _TUNING_FOLDS, _SELECTING_FOLDS = 5, 3, 3
_MAX_TUNING_SAMPLES, _MAX_SVM_SAMPLES = 1500, 6000  # an SVM's time grows with the square of its samples
_ACCURACY_WEIGHT, _SIZE_WEIGHT = 0.95, 0.05
_POPULATION, _GENERATIONS, _PARENTS = 16, 12, 6
_MAX_FITNESS_SAMPLES, _FITNESS_FOLDS = 600, 2
_MUTATION_WIDTH = 0.02  # of the bands: neighbours hold nearly the same, so a small move refines a good set


Predictor = Callable[[np.ndarray], np.ndarray]
Learner = Callable[[Samples], Predictor]


class Assessment(NamedTuple):
    """The true and the predicted labels of samples that the classifier was not fitted to."""

    truth: np.ndarray
    predicted: np.ndarray

    @property
    def overall(self) -> float:
        return float(np.mean(self.truth == self.predicted)) if len(self.truth) else 0.0

    def report(self, names: Sequence[str]) -> dict[str, Any]:
        """Overall, producer's and user's accuracy, Cohen's kappa, and the confusion matrix.

        The matrix has a row for each true class, a column for each predicted one, and a last column if any sample was
        left unclassified.
        """
        count = len(names)
        matrix = np.zeros((count, count + 1), int)
        np.add.at(matrix, (self.truth, np.where(self.predicted == NO_CLASS, count, self.predicted)), 1)
        right, true, given = np.diag(matrix), matrix.sum(axis=1), matrix.sum(axis=0)[:count]
        by_chance = true @ given / true.sum() ** 2
        with np.errstate(all="ignore"):
            kappa, producers, users = (self.overall - by_chance) / (1 - by_chance), right / true, right / given
        return {
            "overall_accuracy": self.overall,
            "kappa": kappa,
            "by_class": [
                {"name": name, "tested": tested, "producers_accuracy": producer, "users_accuracy": user}
                for name, tested, producer, user in zip(names, true, producers, users, strict=True)
            ],
            "confusion_matrix": matrix if matrix[:, count].any() else matrix[:, :count],
        }


def cross_validate(learn: Learner, samples: Samples, fold_of: np.ndarray) -> Assessment:
    """Predicts each fold by a fit to the rest. Samples in fold -1 are never tested."""
    predicted = np.full(len(fold_of), NO_CLASS)
    for fold in np.unique(fold_of[fold_of >= 0]):
        held_out = fold_of == fold
        predicted[held_out] = learn(samples.take(np.flatnonzero(~held_out)))(samples.values[:, held_out])
    return Assessment(samples.labels[fold_of >= 0], predicted[fold_of >= 0])


def selection_cost(accuracy: float, bands: int) -> float:
    """What band selection minimises: it rewards the overall accuracy (0 to 1) and, a little, having few bands."""
    return -_ACCURACY_WEIGHT * accuracy - _SIZE_WEIGHT / bands


def _offspring(
    mother: tuple[int, ...], father: tuple[int, ...], bands: int, most: int, random: np.random.Generator
) -> tuple[int, ...]:
    """Crosses two sets of band indices, and mutates one band: to a neighbour, or to any of `bands`."""
    pool = random.permutation(np.union1d(mother, father))
    size = int(np.clip(random.choice([len(mother), len(father)]) + random.integers(-1, 2), 1, most))
    genes = np.r_[pool, random.integers(bands)][:size]
    nudged = genes[0] + round(random.normal(0, max(_MUTATION_WIDTH * bands, 1)))
    genes[0] = random.choice([np.clip(nudged, 0, bands - 1), random.integers(bands)])
    return tuple(np.unique(genes).tolist())


def select_bands(learn: Learner, samples: Samples, most: int) -> np.ndarray:
    """The indices of at most `most` bands, by a genetic algorithm whose fitness is cross-validated on `samples`."""
    samples, bands = samples.thinned(_MAX_FITNESS_SAMPLES), len(samples.values)
    fold_of, random, most = (
        folds(samples, _FITNESS_FOLDS, by_group=False),
        np.random.default_rng(SEED),
        min(most, bands),
    )

    @cache
    def cost_of(genes: tuple[int, ...]) -> float:
        return selection_cost(cross_validate(learn, samples.with_bands(np.array(genes)), fold_of).overall, len(genes))

    population = [tuple(np.sort(random.choice(bands, most, replace=False)).tolist()) for _ in range(_POPULATION)]
    for _ in range(_GENERATIONS):
        parents = sorted(dict.fromkeys(population), key=cost_of)[:_PARENTS]
        couples = random.integers(len(parents), size=(_POPULATION - len(parents), 2))
        children = [_offspring(parents[mother], parents[father], bands, most, random) for mother, father in couples]
        population = parents + children
    best = min(population, key=cost_of)
    while len(best) > 1:  # backward elimination, as the search seldom drops the last useless band
        shorter = min(itertools.combinations(best, len(best) - 1), key=cost_of)
        if cost_of(shorter) >= cost_of(best):
            break
        best = shorter
    return np.array(best)


@dataclass(frozen=True)
class ClassifierOptions:
    """The method and its options, with the defaults filled in."""

    method: str
    max_angle: float
    components: int
    max_bands: int | None = None
    """The most bands to select; None to use all."""
    clusters: KMeansClusters | None = None
    """For k-means, which finds them in the cube."""


class FittedClassifier(NamedTuple):
    bands: np.ndarray
    """The indices, among the samples' bands, of those that the classifier takes."""
    classifier: Classifier

    def decide(self, values: np.ndarray) -> Decision:
        return self.classifier.decide(values[self.bands])


def _svm(samples: Samples, parameters: SvmParameters) -> Classifier:
    return Svm.fit(samples.thinned(_MAX_SVM_SAMPLES), parameters)


def _as_learner(fit: Callable[[Samples], Classifier]) -> Learner:
    return lambda samples: fit(samples).predict


def _tuned_svm(samples: Samples) -> Callable[[Samples], Classifier]:
    """A function that fits an SVM with the parameters that do best in a cross-validated grid search on `samples`."""
    few = samples.thinned(_MAX_TUNING_SAMPLES)
    fold_of = folds(few, _TUNING_FOLDS, by_group=False)
    right = np.zeros(len(SVM_GRID))
    for fold in np.unique(fold_of[fold_of >= 0]):
        rest, tested = few.take(np.flatnonzero(fold_of != fold)), few.take(np.flatnonzero(fold_of == fold))
        space = discriminant_space(rest)
        for number, parameters in enumerate(SVM_GRID):
            right[number] += (Svm.fit(rest, parameters, space).predict(tested.values) == tested.labels).sum()
    return partial(_svm, parameters=SVM_GRID[right.argmax()])


def _fitter(options: ClassifierOptions) -> Callable[[Samples], Classifier]:
    if options.clusters:
        return options.clusters.labelled_by
    fitters: dict[str, Callable[[Samples], Classifier]] = {
        "sam": partial(SpectralAngleMapper.fit, limit=options.max_angle),
        "likelihood": partial(MaximumLikelihood.fit, components=options.components),
        "svm": partial(_svm, parameters=SvmParameters()),
        "forest": RandomForest.fit,
    }
    return fitters[options.method]


def learn(samples: Samples, options: ClassifierOptions) -> FittedClassifier:
    """Selects bands, tunes and fits, on `samples` alone, so that cross-validating this function is fair."""
    fit, bands = _fitter(options), np.arange(len(samples.values))
    if options.max_bands:
        fitness = partial(_svm, parameters=SvmParameters()) if options.method == "forest" else fit  # forests are slow
        bands = select_bands(_as_learner(fitness), samples, options.max_bands)
    chosen = samples.with_bands(bands)
    return FittedClassifier(bands, (_tuned_svm(chosen) if options.method == "svm" else fit)(chosen))


class Fold(NamedTuple):
    """A classifier, and what it made of samples that it was not fitted to."""

    fitted: FittedClassifier
    tested: np.ndarray
    """The indices of those samples."""
    decided: Decision

    @classmethod
    def of(cls, fitted: FittedClassifier, samples: Samples, tested: np.ndarray) -> Fold:
        return cls(fitted, tested, fitted.decide(samples.values[:, tested]))


def held_out_folds(samples: Samples, options: ClassifierOptions, *, by_group: bool) -> list[Fold]:
    """Cross-validates `learn`. Selecting bands is slow, so with that only one third of the samples is tested."""
    fold_of = folds(samples, _SELECTING_FOLDS if options.max_bands else _FOLDS, by_group=by_group)
    if options.max_bands:
        fold_of[fold_of > 0] = -1
    masks = (fold_of == fold for fold in np.unique(fold_of[fold_of >= 0]))
    return [Fold.of(learn(samples.take(np.flatnonzero(~own)), options), samples, np.flatnonzero(own)) for own in masks]
