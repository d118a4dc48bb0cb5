"""Training samples: what all sources label, with one set of classes; and their folds.

Neighbouring pixels are alike, so samples are grouped by polygon, field or plot, and a group is held out whole.
"""

from __future__ import annotations

import logging
from collections.abc import Sequence
from functools import reduce
from typing import Any, NamedTuple

import numpy as np

from avng_dask.analysis.classify.labels import MAX_CLASSES, MAX_PER_CLASS, NOWHERE, Labelled, read_labelled
from avng_dask.analysis.maps import plots
from avng_dask.analysis.maps.inputs import ChosenBands, Input
from avng_dask.analysis.maps.sampling import listed, open_labelled
from avng_dask.engine.runner import Runner
from avng_dask.errors import AvngError
from avng_dask.formats.vectors.shapes import one_spelling

log = logging.getLogger(__name__)

SEED = 0
_BLOCKS = 3  # into which a class's only field is split


class Samples(NamedTuple):
    """Labelled spectra."""

    values: np.ndarray
    """(band, sample)"""
    labels: np.ndarray
    """(sample,): classes, counted from 0."""
    groups: np.ndarray
    """(sample,): the number of each one's polygon, field or block. A group has one class."""

    def take(self, index: np.ndarray) -> Samples:
        return Samples(self.values[:, index], self.labels[index], self.groups[index])

    def with_bands(self, index: np.ndarray) -> Samples:
        return self._replace(values=self.values[index])

    @property
    def classes(self) -> np.ndarray:
        return np.unique(self.labels)

    def means(self) -> np.ndarray:
        """The mean spectrum of each of `classes`: (class, band)."""
        return np.array([self.values[:, self.labels == label].mean(axis=1, dtype=float) for label in self.classes])

    def thinned(self, most: int) -> Samples:
        """A random subset of about `most` samples, taken from the largest classes first."""
        counts = np.bincount(self.labels)
        limits = np.arange(1, counts.max() + 1)
        limit = max(int((np.minimum(counts, limits[:, None]).sum(axis=1) <= most).sum()), 2)
        return self.take(draw_per_class(self.labels, limit))


def draw_per_class(labels: np.ndarray, limit: int) -> np.ndarray:
    """The sorted indices of up to `limit` samples of each label, drawn at random."""
    random = np.random.default_rng(SEED)
    kept = [random.permutation(np.flatnonzero(labels == label))[:limit] for label in np.unique(labels)]
    return np.sort(np.concatenate(kept))


def split_lone_fields(
    labels: np.ndarray, groups: np.ndarray, positions: np.ndarray, plot: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Cuts a class's only field into blocks along its length, so that some of it can be held out.

    The samples of one `plot` stay together. Returns the new groups, and the labels of the classes that were cut.
    """
    groups, cut = groups.copy(), []
    for label in np.unique(labels):
        own = np.flatnonzero(labels == label)
        if (count := plots.count(plot[own])) > 1 and (groups[own] == groups[own[0]]).all():
            along = own[np.argsort(positions[own, np.ptp(positions[own], axis=0).argmax()], kind="stable")]
            _, first, which = np.unique(plot[along], return_index=True, return_inverse=True)
            groups[along] = groups.max() + 1 + plots.sharing(first[which]) * _BLOCKS // count
            cut.append(label)
    return groups, np.array(cut, int)


def folds(samples: Samples, count: int, *, by_group: bool) -> np.ndarray:
    """Each sample's fold, of `count`. A class's groups are spread evenly; a class of one group gets -1, for no fold."""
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


class Training(NamedTuple):
    """The samples of one or more sources, with the names of their classes."""

    source: str
    cube_bands: np.ndarray
    """The indices of the cube's bands that the samples have."""
    samples: Samples
    pixels: np.ndarray
    """(sample,): each one's pixel, counted row by row; NOWHERE for a library's spectrum."""
    classes: dict[int, str]
    """Names by code, in the order of the samples' labels. Code 0 may be among them."""
    unit: str
    """What a group is, for the report: "spectra", "fields" or "polygons"."""
    plot_fields: Sequence[str]
    """The fields whose shared values keep samples together."""
    split_classes: Sequence[str]
    """The names of the classes whose only field was cut into blocks."""


def _class_codes(classes: Sequence[tuple[str, int | None]]) -> dict[str, int]:
    """Codes by name: the sources' own, if every class has a distinct one; otherwise from 1, as the names appear."""
    stated = {name: code for name, code in reversed(classes) if code is not None}
    names = dict.fromkeys(name for name, _ in classes)
    return stated if len(set(stated.values())) == len(names) else {name: at for at, name in enumerate(names, 1)}


def _common_classes(parts: Sequence[Labelled], source: str) -> tuple[dict[int, str], np.ndarray]:
    """The names, by code, of the classes that have samples; and each sample's label. Sources are paired by name."""
    given = [each for part in parts for each in part.classes]
    names = one_spelling([name for name, _ in given], source)
    code_of = _class_codes([(name, code) for name, (_, code) in zip(names, given, strict=True)])
    starts = np.cumsum([0, *(len(part.classes) for part in parts[:-1])])
    places = np.concatenate([start + part.labels for start, part in zip(starts, parts, strict=True)])
    present, labels = np.unique(np.array([code_of[name] for name in names])[places], return_inverse=True)
    if len(present) > MAX_CLASSES:
        raise AvngError(f"{source}: has {len(present)} classes, which is over the limit of {MAX_CLASSES}")
    name_of = {code: name for name, code in code_of.items()}
    for code in sorted(name_of.keys() - set(present.tolist())):
        log.warning("%s: the class %r has no usable sample, and is left out", source, name_of[code][:60])
    return {code: name_of[code] for code in present.tolist()}, labels


def _warn_of_two_classes(labels: np.ndarray, positions: np.ndarray, names: Sequence[str], source: str) -> None:
    pixel = plots.sharing(*positions.T, among=positions[:, 0] != NOWHERE)
    one_label = labels[np.unique(pixel, return_index=True)[1]][plots.sharing(pixel)]
    if len(others := np.flatnonzero(labels != one_label)):
        first = others[0]
        log.warning(
            "%s: %d of the pixels sampled are given two classes, and count for both; row %d, column %d is %r and %r",
            *(source, plots.count(pixel[others]), *positions[first]),
            *(names[one_label[first]][:60], names[labels[first]][:60]),
        )


def _named_plots(labels: np.ndarray, names: np.ndarray) -> np.ndarray:
    """Groups of a class's samples that have one name. A name that the whole class has is only the class's own."""
    distinct, which = np.unique(names, return_inverse=True)
    groups = plots.sharing(labels, plots.by_name(distinct.tolist())[which])
    is_whole_class = np.bincount(groups)[groups] == np.bincount(labels)[labels]
    return plots.sharing(groups, among=(names != "") & ~is_whole_class)


def _fields(labels: np.ndarray, positions: np.ndarray, polygons: np.ndarray) -> np.ndarray:
    """Groups pixels by their `polygons`, and those without any by nearness. Other samples stay alone."""
    is_point = (polygons == NOWHERE) & (positions[:, 0] != NOWHERE)
    fields = plots.sharing(polygons, among=polygons != NOWHERE)
    if is_point.any():
        fields[is_point] = fields.max() + plots.field_groups(labels[is_point], positions[is_point])
    return fields


def gather_training(given: Any, source: Input, runner: Runner, field: str | None, bands: ChosenBands) -> Training:
    """Reads and groups the samples that `given`, one source or several, labels. `field` holds their classes."""
    parts = [read_labelled(opened, source, runner, field, bands) for opened in open_labelled(given)]
    name, index = listed([part.source for part in parts]), reduce(np.intersect1d, (part.cube_bands for part in parts))
    classes, labels = _common_classes(parts, name)
    names, positions = list(classes.values()), np.concatenate([part.positions for part in parts])
    _warn_of_two_classes(labels, positions, names, name)

    polygons = np.concatenate(
        [np.where(part.polygons == NOWHERE, NOWHERE, part.polygons * len(parts) + at) for at, part in enumerate(parts)]
    )
    pixels = np.where(positions[:, 0] == NOWHERE, NOWHERE, positions @ (source.cube.frame.samples, 1))
    named = _named_plots(labels, np.concatenate([part.plots for part in parts]))
    plot = plots.joined(plots.sharing(labels, pixels, among=pixels != NOWHERE), named)
    groups, cut = split_lone_fields(labels, plots.joined(_fields(labels, positions, polygons), plot), positions, plot)

    kept = draw_per_class(labels, MAX_PER_CLASS) if (pixels != NOWHERE).any() else np.arange(len(labels))
    values = np.concatenate([part.values[:, np.isin(part.cube_bands, index)] for part in parts], dtype=np.float32)
    samples = Samples(np.ascontiguousarray(values[kept].T), labels[kept], groups[kept])
    unit = "polygons" if (polygons != NOWHERE).any() else "fields" if (pixels != NOWHERE).any() else "spectra"
    plot_fields = {part.plot_field for part in parts if part.plot_field and plots.count(named) < len(named)}
    return Training(name, index, samples, pixels[kept], classes, unit, sorted(plot_fields), [names[at] for at in cut])
