"""Labelled spectra, and the ways to hold some of them out."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

SEED = 0
# Samples of a class are of one field if nearer than so many times the usual distance to a fourth neighbour.
# Where every pixel is labelled, that joins those which touch, and no others.
_NEIGHBOURS, _LINK_SPACINGS = 4, 1.9
_BLOCKS = 3


class Samples(NamedTuple):
    values: np.ndarray
    """(band, sample)"""
    labels: np.ndarray
    """Classes, counted from 0."""
    groups: np.ndarray
    """The polygon, field or block of each. All of a group have one class."""

    def take(self, index: np.ndarray) -> Samples:
        return Samples(self.values[:, index], self.labels[index], self.groups[index])

    def with_bands(self, index: np.ndarray) -> Samples:
        return self._replace(values=self.values[index])

    @property
    def classes(self) -> np.ndarray:
        return np.unique(self.labels)

    def means(self) -> np.ndarray:
        """(class, band), for `classes`."""
        return np.array([self.values[:, self.labels == label].mean(axis=1, dtype=float) for label in self.classes])

    def thinned(self, most: int) -> Samples:
        """To about `most` in all. Large classes give up theirs first."""
        counts = np.bincount(self.labels)
        limits = np.arange(1, counts.max() + 1)
        limit = max(int((np.minimum(counts, limits[:, None]).sum(axis=1) <= most).sum()), 2)
        return self.take(at_most(self.labels, limit))


def at_most(labels: np.ndarray, limit: int) -> np.ndarray:
    """The places of up to `limit` of each label, drawn at random and in their first order."""
    random = np.random.default_rng(SEED)
    kept = [random.permutation(np.flatnonzero(labels == label))[:limit] for label in np.unique(labels)]
    return np.sort(np.concatenate(kept))


def fields(labels: np.ndarray, places: np.ndarray) -> np.ndarray:
    """Groups for samples at `places` (sample, 2) that come without polygons. Scattered pixels of a field stay one."""
    from scipy.sparse import coo_array
    from scipy.sparse.csgraph import connected_components
    from scipy.spatial import KDTree

    groups = np.zeros(len(labels), int)
    for label in np.unique(labels):
        own = np.flatnonzero(labels == label)
        tree = KDTree(places[own])
        spacing = np.median(tree.query(places[own], [min(_NEIGHBOURS + 1, len(own))])[0])
        pairs = tree.query_pairs(_LINK_SPACINGS * spacing, output_type="ndarray")
        links = coo_array((np.ones(len(pairs)), tuple(pairs.T)), (len(own), len(own)))
        groups[own] = groups.max() + 1 + connected_components(links, directed=False)[1]
    return groups


def in_blocks(labels: np.ndarray, groups: np.ndarray, places: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A class cannot spare its only field, so that is cut across. Returns the groups, and those classes."""
    groups, cut = groups.copy(), []
    for label in np.unique(labels):
        own = np.flatnonzero(labels == label)
        if len(own) > 1 and (groups[own] == groups[own[0]]).all():
            along = own[np.argsort(places[own, np.ptp(places[own], axis=0).argmax()], kind="stable")]
            groups[along] = groups.max() + 1 + np.arange(len(own)) * _BLOCKS // len(own)
            cut.append(label)
    return groups, np.array(cut, int)


def folds(samples: Samples, count: int, *, by_group: bool) -> np.ndarray:
    """Each sample's fold. A class's groups are spread evenly, and one with a single group is in none: -1."""
    groups = samples.groups if by_group else np.arange(len(samples.labels))
    random, fold_of, load = np.random.default_rng(SEED), np.full(groups.max() + 1, -1), np.zeros(count)
    for label in samples.classes:
        own, sizes = np.unique(groups[samples.labels == label], return_counts=True)
        shuffled, own_load = random.permutation(len(own)), np.zeros(count)
        for place in shuffled[np.argsort(-sizes[shuffled], kind="stable")] if len(own) > 1 else ():
            fold = fold_of[own[place]] = np.lexsort((load, own_load))[0]
            own_load[fold] += sizes[place]
            load[fold] += sizes[place]
    return fold_of[groups]
