"""Which samples repeat one another, as the points of one plot do.

A model that is tested on one of them after a fit to the others seems better than it is, so they must share a fold.
Throughout, `groups` (sample,) has a number that such samples share.
"""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence

import numpy as np

from avng_dask.formats.tables.cells import key
from avng_dask.names import folded

# Samples of a class are of one field if nearer than so many times the usual distance to a fourth neighbour.
# Where every pixel is labelled, that joins those which touch, and no others.
_NEIGHBOURS, _LINK_SPACINGS = 4, 1.9
_NUMBER = "(id|name|no|nr|num|number|code)"
PLOT_TITLES = (f"(plot|quadrat|parcel|crown){_NUMBER}?", f"(field|polygon|tree|plant|sample){_NUMBER}")
"""Of fields that surely name a plot, or the one thing that was measured; the largest unit comes first."""
NAME_TITLES = (*PLOT_TITLES, "name|id|tree|sample|field", f"(site|station){_NUMBER}?")
"""Also of those that may name one, but may as well name a crop or a district."""


def plot_field(fields: Mapping[str, Sequence[str]], patterns: Sequence[str], but: str | None) -> str | None:
    """The first of `fields`, other than `but`, whose title fits one of `patterns` and in which a value recurs.

    Failing that, it is one that surely names plots, since another file may repeat them.
    """

    def fitting(wanted: Sequence[str]) -> list[str]:
        return [title for pattern in wanted for title in fields if re.fullmatch(pattern, key(title)) and title != but]

    repeated = [title for title in fitting(patterns) if count(by_name(fields[title])) < len(fields[title])]
    return next(iter(repeated or fitting(PLOT_TITLES)), None)


def count(groups: np.ndarray) -> int:
    return len(np.unique(groups))


def sharing(*keys: np.ndarray, among: np.ndarray | None = None) -> np.ndarray:
    """Groups of the samples that are equal in all of `keys`. Those outside the mask `among` stay alone."""
    groups = np.zeros(len(keys[0]), int)
    for values in keys:
        groups = np.unique(groups * len(groups) + np.unique(values, return_inverse=True)[1], return_inverse=True)[1]
    return groups if among is None else np.where(among, groups, len(groups) + np.arange(len(groups)))


def by_name(names: Sequence[str]) -> np.ndarray:
    """Groups of the samples that have one name. An empty name joins none."""
    keys = np.array([folded(name) for name in names], object)
    return sharing(keys, among=keys != "")


def linked(samples: int, pairs: np.ndarray) -> np.ndarray:
    """Groups of so many `samples`, in which each of `pairs` (pair, 2) of their indices is together."""
    from scipy.sparse import coo_array
    from scipy.sparse.csgraph import connected_components

    links = coo_array((np.ones(len(pairs)), tuple(pairs.T)), (samples, samples))
    return connected_components(links, directed=False)[1].astype(int)


def joined(groups: np.ndarray, others: np.ndarray) -> np.ndarray:
    """The smallest groups that split none of `groups` and none of `others`, numbered in the order of `groups`."""
    own, offset = sharing(groups), count(groups)
    return linked(offset + count(others), np.column_stack([own, offset + sharing(others)]))[own]


def field_groups(labels: np.ndarray, positions: np.ndarray) -> np.ndarray:
    """Groups samples that have no polygons into fields, by single linkage of `positions` (sample, 2) in each class."""
    from scipy.spatial import KDTree

    groups = np.zeros(len(labels), int)
    for label in np.unique(labels):
        own = np.flatnonzero(labels == label)
        pixel = sharing(*positions[own].T)  # points that repeat a pixel would make the spacing 0
        distinct = positions[own[np.unique(pixel, return_index=True)[1]]]
        tree = KDTree(distinct)
        spacing = np.median(tree.query(distinct, [min(_NEIGHBOURS + 1, len(distinct))])[0])
        pairs = tree.query_pairs(_LINK_SPACINGS * spacing, output_type="ndarray")
        field = linked(len(distinct), pairs)[pixel]
        first = np.unique(field, return_index=True)[1]
        groups[own] = groups.max() + 1 + sharing(first[field])
    return groups
