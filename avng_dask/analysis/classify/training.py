"""Training samples: labelled spectra from a library, from shapes or from a label raster, and their folds.

Neighbouring pixels are alike, so samples are grouped by polygon or field, and a group is held out whole.
"""

from __future__ import annotations

import logging
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import shapely

from avng_dask.analysis.maps.inputs import ChosenBands, Input, match_library
from avng_dask.analysis.maps.sampling import draw_pixels, open_labelled, sample_shapes
from avng_dask.engine.runner import Runner
from avng_dask.engine.tasks import Arrays
from avng_dask.errors import AvngError
from avng_dask.formats.libraries.library import Library
from avng_dask.formats.vectors.shapes import Shapes
from avng_dask.raster.frame import Frame, Window
from avng_dask.raster.image import Image, ImageVariable
from avng_dask.raster.mapgrid import transformer

log = logging.getLogger(__name__)

SEED = 0
# Samples of a class are of one field if nearer than so many times the usual distance to a fourth neighbour.
# Where every pixel is labelled, that joins those which touch, and no others.
_NEIGHBOURS, _LINK_SPACINGS = 4, 1.9
_BLOCKS = 3  # into which a class's only field is split
_MAX_PER_CLASS, _MAX_CLASSES = 2000, 1000
_LARGEST_CODE = 2**24  # float32 holds every whole number up to this
_MAX_OFFSET_PIXELS = 0.25  # between a label raster's corners and the cube's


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


def field_groups(labels: np.ndarray, positions: np.ndarray) -> np.ndarray:
    """Groups samples that have no polygons into fields, by single linkage of `positions` (sample, 2) in each class."""
    from scipy.sparse import coo_array
    from scipy.sparse.csgraph import connected_components
    from scipy.spatial import KDTree

    groups = np.zeros(len(labels), int)
    for label in np.unique(labels):
        own = np.flatnonzero(labels == label)
        tree = KDTree(positions[own])
        spacing = np.median(tree.query(positions[own], [min(_NEIGHBOURS + 1, len(own))])[0])
        pairs = tree.query_pairs(_LINK_SPACINGS * spacing, output_type="ndarray")
        links = coo_array((np.ones(len(pairs)), tuple(pairs.T)), (len(own), len(own)))
        groups[own] = groups.max() + 1 + connected_components(links, directed=False)[1]
    return groups


def split_lone_fields(labels: np.ndarray, groups: np.ndarray, positions: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Cuts a class's only field into blocks along its length, so that some of it can be held out.

    Returns the new groups, and the labels of the classes that were cut.
    """
    groups, cut = groups.copy(), []
    for label in np.unique(labels):
        own = np.flatnonzero(labels == label)
        if len(own) > 1 and (groups[own] == groups[own[0]]).all():
            along = own[np.argsort(positions[own, np.ptp(positions[own], axis=0).argmax()], kind="stable")]
            groups[along] = groups.max() + 1 + np.arange(len(own)) * _BLOCKS // len(own)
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
    """The samples of one source, with the names of their classes."""

    source: str
    cube_bands: np.ndarray
    """The indices of the cube's bands that the samples have."""
    samples: Samples
    classes: dict[int, str]
    """Names by code, in the order of the samples' labels."""
    unit: str
    """What a group is, for the report: "spectra", "fields" or "polygons"."""
    split_classes: Sequence[str] = ()
    """The names of the classes whose only field was cut into blocks."""


def _class_codes(names: Sequence[str]) -> dict[int, str]:
    """Names by code. Whole numbers above zero are their own codes; other names are numbered as they first appear."""
    unique = list(dict.fromkeys(name for name in names if name))
    if all(name.isdecimal() and str(int(name)) == name and int(name) <= _LARGEST_CODE for name in unique):
        return {code: str(code) for code in sorted(map(int, unique)) if code}
    return dict(enumerate(unique, 1))


def _training(
    source: str, index: np.ndarray, values: np.ndarray, codes: np.ndarray, classes: dict[int, str], unit: str
) -> Training:
    """From `values` (sample, band) and each sample's class code. Each sample is a group of its own."""
    present, labels = np.unique(codes, return_inverse=True)
    if not len(present):
        raise AvngError(f"{source}: gives no usable sample a class")
    if len(present) > _MAX_CLASSES:
        raise AvngError(f"{source}: has {len(present)} classes, which is over the limit of {_MAX_CLASSES}")
    for code in sorted(classes.keys() - set(present.tolist())):
        log.warning("%s: the class %r has no usable sample, and is left out", source, classes[code][:60])
    samples = Samples(np.ascontiguousarray(values.T, np.float32), labels, np.arange(len(labels)))
    return Training(source, index, samples, {code: classes[code] for code in present.tolist()}, unit)


def _grouped(training: Training, positions: np.ndarray, polygons: np.ndarray | None) -> Training:
    """Groups pixels by their `polygons`, or else by `positions` (sample, 2), and limits the size of each class."""
    labels = training.samples.labels
    groups, cut = split_lone_fields(
        labels, field_groups(labels, positions) if polygons is None else polygons, positions
    )
    names, samples = list(training.classes.values()), training.samples._replace(groups=groups)
    kept = samples.take(draw_per_class(labels, _MAX_PER_CLASS))
    return training._replace(samples=kept, split_classes=[names[label] for label in cut])


def _codes_of(names: Sequence[str], classes: dict[int, str]) -> np.ndarray:
    by_name = {name: code for code, name in classes.items()}
    return np.array([by_name.get(name, 0) for name in names])


def _of_library(library: Library, source: Input, field: str | None, bands: ChosenBands) -> Training:
    names = library.labels(field)
    classes = _class_codes(names)
    if "0" in names and "0" not in classes.values():  # in a library, 0 is a name like any other
        classes = dict(enumerate(dict.fromkeys(filter(None, names)), 1))
    codes = _codes_of(names, classes)
    if not codes.any():
        raise AvngError(f"{library.source}: gives no spectrum a class")
    index, values = match_library(library.take(np.flatnonzero(codes)), source, bands)
    return _training(library.source, index, values, codes[codes > 0], classes, "spectra")


def _of_shapes(shapes: Shapes, source: Input, runner: Runner, field: str | None, index: np.ndarray) -> Training:
    names = shapes.labels(field)
    classes = _class_codes(names)
    sampled = sample_shapes(source.reading(index), shapes, runner, _MAX_PER_CLASS)
    codes = _codes_of(names, classes)[sampled.shape]
    kept, are_points = codes > 0, bool((shapely.get_dimensions(shapes.geometries) < 1).all())
    unit = "fields" if are_points else "polygons"
    training = _training(shapes.source, index, sampled.values[kept], codes[kept], classes, unit)
    positions = np.column_stack([sampled.rows, sampled.columns])[kept]
    return _grouped(training, positions, None if are_points else sampled.shape[kept])


def _check_same_grid(labels: Frame, cube: Frame) -> None:
    cause = f"{labels.name}: is on another grid than {cube.name}"
    if labels.shape != cube.shape:
        raise AvngError(f"{cause}: {labels.lines} x {labels.samples} pixels, against {cube.lines} x {cube.samples}")
    if labels.grid and cube.grid:
        corners = np.array([0, 0, cube.lines]), np.array([0, cube.samples, 0])
        theirs = transformer(labels.grid.crs, cube.grid.crs).transform(*labels.grid.centres(*corners))
        a, _, _, d, _, _ = cube.grid.transform
        apart = np.hypot(*np.subtract(theirs, cube.grid.centres(*corners))).max() / np.hypot(a, d)
        if not apart <= _MAX_OFFSET_PIXELS:
            raise AvngError(f"{cause}: its corners lie up to {apart:.3g} pixels away")


def _label_plane(image: Image, field: str | None) -> ImageVariable:
    """The variable that `field` names, or else "class", or else the only one."""
    planes = {name: each for name, each in image.variables.items() if name not in ("longitude", "latitude")}
    variable = image.variable(field) if field else planes.get("class") or next(iter(planes.values()))
    if variable.count > 1 or (len(planes) > 1 and not field and "class" not in planes):
        raise AvngError(f"{image.name}: a label raster has one band; if this has several, name one with --field")
    return variable


class _LabelledPixels(NamedTuple):
    codes: np.ndarray
    rows: np.ndarray
    columns: np.ndarray

    def thinned(self) -> _LabelledPixels:
        kept = draw_pixels(*self, _MAX_PER_CLASS, _MAX_PER_CLASS * _MAX_CLASSES)
        return _LabelledPixels(*(field[kept] for field in self))


@dataclass(frozen=True)
class _FindLabels:
    name: str

    def __call__(self, window: Window, read: Arrays) -> _LabelledPixels:
        codes = np.nan_to_num(read["labels"][0])
        if (codes != np.rint(codes)).any() or codes.max() > _LARGEST_CODE:
            raise AvngError(f"{self.name}: holds values that are no class codes, which are whole numbers")
        rows, columns = np.nonzero(codes > 0)
        top, left = window.rows.start, window.columns.start
        return _LabelledPixels(codes[rows, columns].astype(int), rows + top, columns + left).thinned()


def _of_raster(image: Image, source: Input, runner: Runner, field: str | None, index: np.ndarray) -> Training:
    _check_same_grid(image.frame, source.cube.frame)
    plane, found = _label_plane(image, field), _LabelledPixels(*np.zeros((3, 0), int))
    find = _FindLabels(image.name)
    for part in runner.each("labels", image.frame.windows(), lambda at: {"labels": plane.piece(at)}, find):
        found = _LabelledPixels(*map(np.concatenate, zip(found, part, strict=True))).thinned()
    if not len(found.codes):
        raise AvngError(f"{image.name}: labels no pixel; 0 means unlabelled")
    classes = {code: (plane.classes or {}).get(code, str(code)) for code in np.unique(found.codes).tolist()}
    points = Shapes(image.name, shapely.points(found.columns + 0.5, found.rows + 0.5), None, {})
    sampled = sample_shapes(source.reading(index), points, runner, noun="labels")
    training = _training(image.name, index, sampled.values, found.codes[sampled.shape], classes, "fields")
    return _grouped(training, np.column_stack([sampled.rows, sampled.columns]), None)


def gather_training(given: Any, source: Input, runner: Runner, field: str | None, bands: ChosenBands) -> Training:
    """Reads the samples that `given` labels. `field` names its attribute, or its variable, that holds the class."""
    labelled = open_labelled(given)
    if isinstance(labelled, Library):
        return _of_library(labelled, source, field, bands)
    if source.table:
        raise AvngError(f"{source.cube.name}: a table has no pixels to label, so train on a library")
    if isinstance(labelled, Shapes):
        return _of_shapes(labelled, source, runner, field, source.chosen_bands(bands))
    return _of_raster(labelled, source, runner, field, source.chosen_bands(bands))
