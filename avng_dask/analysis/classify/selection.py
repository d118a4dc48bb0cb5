"""Band selection by a genetic algorithm round a classifier (science report, chapter 14)."""

from __future__ import annotations

import itertools
from functools import cache

import numpy as np

from avng_dask.analysis.classify.accuracy import Learner, cross_validate
from avng_dask.analysis.classify.samples import SEED, Samples, folds

_ACCURACY_WEIGHT, _SIZE_WEIGHT = 0.95, 0.05
_POPULATION, _GENERATIONS, _PARENTS = 16, 12, 6
_MOST_SAMPLES, _FOLDS = 600, 2
_NUDGE = 0.02  # of the bands: neighbours hold nearly the same, so a small move refines a good set


def cost(accuracy: float, bands: int) -> float:
    """The chapter's f, which is to be least."""
    return -_ACCURACY_WEIGHT * accuracy - _SIZE_WEIGHT / bands


def _child(
    mother: tuple[int, ...], father: tuple[int, ...], bands: int, most: int, random: np.random.Generator
) -> tuple[int, ...]:
    pool = random.permutation(np.union1d(mother, father))
    size = int(np.clip(random.choice([len(mother), len(father)]) + random.integers(-1, 2), 1, most))
    genes = np.r_[pool, random.integers(bands)][:size]
    nudged = genes[0] + round(random.normal(0, max(_NUDGE * bands, 1)))
    genes[0] = random.choice([np.clip(nudged, 0, bands - 1), random.integers(bands)])
    return tuple(np.unique(genes).tolist())


def select_bands(learn: Learner, samples: Samples, most: int) -> np.ndarray:
    """At most `most` bands, judged on `samples` alone."""
    samples, bands = samples.thinned(_MOST_SAMPLES), len(samples.values)
    fold_of, random, most = folds(samples, _FOLDS, by_group=False), np.random.default_rng(SEED), min(most, bands)

    @cache
    def cost_of(genes: tuple[int, ...]) -> float:
        return cost(cross_validate(learn, samples.with_bands(np.array(genes)), fold_of).overall, len(genes))

    population = [tuple(np.sort(random.choice(bands, most, replace=False)).tolist()) for _ in range(_POPULATION)]
    for _ in range(_GENERATIONS):
        parents = sorted(dict.fromkeys(population), key=cost_of)[:_PARENTS]
        couples = random.integers(len(parents), size=(_POPULATION - len(parents), 2))
        population = parents + [
            _child(parents[mother], parents[father], bands, most, random) for mother, father in couples
        ]
    best = min(population, key=cost_of)
    while len(best) > 1:  # breeding seldom drops the last idle band
        shorter = min(itertools.combinations(best, len(best) - 1), key=cost_of)
        if cost_of(shorter) >= cost_of(best):
            break
        best = shorter
    return np.array(best)
