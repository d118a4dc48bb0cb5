"""From labelled samples and the user's choices to a classifier and its accuracy."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from avng_dask.analysis.classify import methods, selection
from avng_dask.analysis.classify.accuracy import Learner, Tested, cross_validate
from avng_dask.analysis.classify.methods import Classifier, Clusters
from avng_dask.analysis.classify.samples import Samples, folds

_FOLDS, _TUNING_FOLDS, _SELECTING_FOLDS = 5, 3, 3
_MOST_FOR_TUNING, _MOST_FOR_SVM = 1500, 6000  # an SVM's time grows with the square of its samples


@dataclass(frozen=True)
class Recipe:
    method: str
    max_angle: float
    components: int
    most_bands: int | None = None
    """If bands are to be selected."""
    clusters: Clusters | None = None
    """For k-means, which finds them in the cube."""


class Learned(NamedTuple):
    bands: np.ndarray
    """Of the samples', those that it takes."""
    classifier: Classifier

    def predict(self, values: np.ndarray) -> np.ndarray:
        return self.classifier.predict(values[self.bands])


def _svm(samples: Samples, choice: methods.SvmChoice) -> Classifier:
    return methods.Svm.fit(samples.thinned(_MOST_FOR_SVM), choice)


def _as_learner(fit: Callable[[Samples], Classifier]) -> Learner:
    return lambda samples: fit(samples).predict


def _tuned_svm(samples: Samples) -> Callable[[Samples], Classifier]:
    few = samples.thinned(_MOST_FOR_TUNING)
    fold_of = folds(few, _TUNING_FOLDS, by_group=False)
    right = np.zeros(len(methods.SVM_CHOICES))
    for fold in np.unique(fold_of[fold_of >= 0]):
        rest, tested = few.take(np.flatnonzero(fold_of != fold)), few.take(np.flatnonzero(fold_of == fold))
        space = methods.discriminant_space(rest)
        for number, choice in enumerate(methods.SVM_CHOICES):
            right[number] += (methods.Svm.fit(rest, choice, space).predict(tested.values) == tested.labels).sum()
    return partial(_svm, choice=methods.SVM_CHOICES[right.argmax()])


def _fitter(recipe: Recipe) -> Callable[[Samples], Classifier]:
    if recipe.clusters:
        return recipe.clusters.named_by
    fitters: dict[str, Callable[[Samples], Classifier]] = {
        "sam": partial(methods.SpectralAngle.fit, limit=recipe.max_angle),
        "likelihood": partial(methods.Likelihood.fit, components=recipe.components),
        "svm": partial(_svm, choice=methods.SvmChoice()),
        "forest": methods.Forest.fit,
    }
    return fitters[recipe.method]


def learn(samples: Samples, recipe: Recipe) -> Learned:
    """Every choice is made on `samples` alone, so that a test of this function is fair."""
    fit, bands = _fitter(recipe), np.arange(len(samples.values))
    if recipe.most_bands:
        judge = partial(_svm, choice=methods.SvmChoice()) if recipe.method == "forest" else fit  # forests are slow
        bands = selection.select_bands(_as_learner(judge), samples, recipe.most_bands)
    chosen = samples.with_bands(bands)
    return Learned(bands, (_tuned_svm(chosen) if recipe.method == "svm" else fit)(chosen))


def held_out(samples: Samples, recipe: Recipe, *, by_group: bool) -> Tested:
    """Selecting bands is slow, so it is tested on one third and not on every fifth in turn."""
    fold_of = folds(samples, _SELECTING_FOLDS if recipe.most_bands else _FOLDS, by_group=by_group)
    if recipe.most_bands:
        fold_of[fold_of > 0] = -1
    return cross_validate(lambda rest: learn(rest, recipe).predict, samples, fold_of)
