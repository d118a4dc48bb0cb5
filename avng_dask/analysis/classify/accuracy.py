"""How well a classifier does on samples that it has not seen (science report, chapter 39)."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from avng_dask.analysis.classify.methods import NO_CLASS
from avng_dask.analysis.classify.samples import Samples

Predictor = Callable[[np.ndarray], np.ndarray]
Learner = Callable[[Samples], Predictor]


class Tested(NamedTuple):
    truth: np.ndarray
    predicted: np.ndarray

    @property
    def overall(self) -> float:
        return float(np.mean(self.truth == self.predicted)) if len(self.truth) else 0.0

    def report(self, names: Sequence[str]) -> dict[str, Any]:
        """The matrix has a row for each true class, and a column for each class given and then for none."""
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


def cross_validate(learn: Learner, samples: Samples, fold_of: np.ndarray) -> Tested:
    """Each fold is predicted by a fit to the rest. Samples in fold -1 are never tested."""
    predicted = np.full(len(fold_of), NO_CLASS)
    for fold in np.unique(fold_of[fold_of >= 0]):
        held_out = fold_of == fold
        predicted[held_out] = learn(samples.take(np.flatnonzero(~held_out)))(samples.values[:, held_out])
    return Tested(samples.labels[fold_of >= 0], predicted[fold_of >= 0])
