"""Labelled spectra from TRAINING: a library, points or polygons, or a label raster on the cube's grid."""

from __future__ import annotations

import logging
import os
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import shapely
import xarray as xr

from avng_dask.analysis.classify.samples import Samples, at_most, fields, in_blocks
from avng_dask.analysis.libraries.library import Library
from avng_dask.analysis.libraries.reading import is_library, read_library
from avng_dask.analysis.maps.inputs import Input
from avng_dask.analysis.maps.matching import ChosenBands, on_cube
from avng_dask.analysis.maps.sampling import drawn, sample_shapes
from avng_dask.engine.runner import Arrays, Runner
from avng_dask.errors import AvngError
from avng_dask.formats.vectors.shapes import Shapes, is_shapes, read_shapes
from avng_dask.raster.frame import Frame, Window
from avng_dask.raster.image import Image, ImageVariable
from avng_dask.raster.mapgrid import transformer
from avng_dask.raster.opening import open_image
from avng_dask.storage.location import Location

log = logging.getLogger(__name__)

Labelled = Library | Shapes | Image
_MOST_PER_CLASS, _MOST_CLASSES = 2000, 1000
_LARGEST_CODE = 2**24  # float32 holds every whole number up to this
_MISPLACED_PIXELS = 0.25


def open_labelled(source: Any) -> Labelled:
    if isinstance(source, np.ndarray):
        source = xr.DataArray(source)
    if isinstance(source, xr.Dataset | xr.DataArray):
        return read_library(source) if "wavelength" in source.dims else open_image(source)
    if isinstance(source, Library | list | tuple):
        return read_library(source)
    if not isinstance(source, str | os.PathLike):
        return read_shapes(source)
    where = Location.of(source)
    if is_library(where):
        return read_library(where)
    return (
        read_shapes(where) if is_shapes(where) or where.name.lower().endswith((".csv", ".xlsx")) else open_image(where)
    )


class Training(NamedTuple):
    source: str
    cube_bands: np.ndarray
    """The cube's bands."""
    samples: Samples
    classes: dict[int, str]
    """Names by code, in the order of the samples' labels."""
    unit: str
    """What a group is."""
    in_blocks: Sequence[str] = ()
    """The classes whose one field was cut up."""


def _coded(names: Sequence[str]) -> dict[int, str]:
    """Whole numbers above zero are their own codes. Other names are numbered as they first appear."""
    unique = list(dict.fromkeys(name for name in names if name))
    if all(name.isdecimal() and str(int(name)) == name and int(name) <= _LARGEST_CODE for name in unique):
        return {code: str(code) for code in sorted(map(int, unique)) if code}
    return dict(enumerate(unique, 1))


def _training(
    source: str, index: np.ndarray, values: np.ndarray, codes: np.ndarray, classes: dict[int, str], unit: str
) -> Training:
    """Each sample is its own group."""
    present, labels = np.unique(codes, return_inverse=True)
    if not len(present):
        raise AvngError(f"{source}: gives no usable sample a class")
    if len(present) > _MOST_CLASSES:
        raise AvngError(f"{source}: has {len(present)} classes, which is over the limit of {_MOST_CLASSES}")
    for code in sorted(classes.keys() - set(present.tolist())):
        log.warning("%s: the class %r has no usable sample, and is left out", source, classes[code][:60])
    samples = Samples(np.ascontiguousarray(values.T, np.float32), labels, np.arange(len(labels)))
    return Training(source, index, samples, {code: classes[code] for code in present.tolist()}, unit)


def _grouped(training: Training, places: np.ndarray, polygons: np.ndarray | None) -> Training:
    labels = training.samples.labels
    groups, cut = in_blocks(labels, fields(labels, places) if polygons is None else polygons, places)
    names, samples = list(training.classes.values()), training.samples._replace(groups=groups)
    kept = samples.take(at_most(labels, _MOST_PER_CLASS))
    return training._replace(samples=kept, in_blocks=[names[label] for label in cut])


def _codes_of(names: Sequence[str], classes: dict[int, str]) -> np.ndarray:
    by_name = {name: code for code, name in classes.items()}
    return np.array([by_name.get(name, 0) for name in names])


def _of_library(library: Library, source: Input, field: str | None, bands: ChosenBands) -> Training:
    names = library.labels(field)
    classes = _coded(names)
    if "0" in names and "0" not in classes.values():  # in a library, 0 is a name like any other
        classes = dict(enumerate(dict.fromkeys(filter(None, names)), 1))
    codes = _codes_of(names, classes)
    if not codes.any():
        raise AvngError(f"{library.source}: gives no spectrum a class")
    index, values = on_cube(library.take(np.flatnonzero(codes)), source, bands)
    return _training(library.source, index, values, codes[codes > 0], classes, "spectra")


def _of_shapes(shapes: Shapes, source: Input, runner: Runner, field: str | None, index: np.ndarray) -> Training:
    names = shapes.labels(field)
    classes = _coded(names)
    sampled = sample_shapes(source.reading(index), shapes, runner, _MOST_PER_CLASS)
    codes = _codes_of(names, classes)[sampled.shape]
    kept, are_points = codes > 0, bool((shapely.get_dimensions(shapes.geometries) < 1).all())
    training = _training(
        shapes.source, index, sampled.values[kept], codes[kept], classes, "fields" if are_points else "polygons"
    )
    places = np.column_stack([sampled.rows, sampled.columns])[kept]
    return _grouped(training, places, None if are_points else sampled.shape[kept])


def _check_same_grid(labels: Frame, cube: Frame) -> None:
    cause = f"{labels.name}: is on another grid than {cube.name}"
    if labels.shape != cube.shape:
        raise AvngError(f"{cause}: {labels.lines} x {labels.samples} pixels, against {cube.lines} x {cube.samples}")
    if labels.grid and cube.grid:
        corners = np.array([0, 0, cube.lines]), np.array([0, cube.samples, 0])
        theirs = transformer(labels.grid.crs, cube.grid.crs).transform(*labels.grid.centres(*corners))
        a, _, _, d, _, _ = cube.grid.transform
        apart = np.hypot(*np.subtract(theirs, cube.grid.centres(*corners))).max() / np.hypot(a, d)
        if not apart <= _MISPLACED_PIXELS:
            raise AvngError(f"{cause}: its corners lie up to {apart:.3g} pixels away")


def _label_plane(image: Image, field: str | None) -> ImageVariable:
    planes = {name: each for name, each in image.variables.items() if name not in ("longitude", "latitude")}
    variable = image.variable(field) if field else planes.get("class") or next(iter(planes.values()))
    if variable.count > 1 or (len(planes) > 1 and not field and "class" not in planes):
        raise AvngError(f"{image.name}: a label raster has one band; if this has several, name one with --field")
    return variable


class _Found(NamedTuple):
    codes: np.ndarray
    rows: np.ndarray
    columns: np.ndarray

    def thinned(self) -> _Found:
        kept = drawn(*self, _MOST_PER_CLASS, _MOST_PER_CLASS * _MOST_CLASSES)
        return _Found(*(field[kept] for field in self))


@dataclass(frozen=True)
class _FindLabels:
    name: str

    def __call__(self, window: Window, read: Arrays) -> _Found:
        codes = np.nan_to_num(read["labels"][0])
        if (codes != np.rint(codes)).any() or codes.max() > _LARGEST_CODE:
            raise AvngError(f"{self.name}: holds values that are no class codes, which are whole numbers")
        rows, columns = np.nonzero(codes > 0)
        return _Found(
            codes[rows, columns].astype(int), rows + window.rows.start, columns + window.columns.start
        ).thinned()


def _of_raster(image: Image, source: Input, runner: Runner, field: str | None, index: np.ndarray) -> Training:
    _check_same_grid(image.frame, source.cube.frame)
    plane, found = _label_plane(image, field), _Found(*np.zeros((3, 0), int))
    for part in runner.each(
        "labels", image.frame.windows(), lambda at: {"labels": plane.piece(at)}, _FindLabels(image.name)
    ):
        found = _Found(*map(np.concatenate, zip(found, part, strict=True))).thinned()
    if not len(found.codes):
        raise AvngError(f"{image.name}: labels no pixel; 0 means unlabelled")
    classes = {code: (plane.classes or {}).get(code, str(code)) for code in np.unique(found.codes).tolist()}
    points = Shapes(image.name, shapely.points(found.columns + 0.5, found.rows + 0.5), None, {})
    sampled = sample_shapes(source.reading(index), points, runner, noun="labels")
    training = _training(image.name, index, sampled.values, found.codes[sampled.shape], classes, "fields")
    return _grouped(training, np.column_stack([sampled.rows, sampled.columns]), None)


def gather_training(given: Any, source: Input, runner: Runner, field: str | None, bands: ChosenBands) -> Training:
    labelled = open_labelled(given)
    if isinstance(labelled, Library):
        return _of_library(labelled, source, field, bands)
    if source.table:
        raise AvngError(f"{source.cube.name}: a table has no pixels to label, so train on a library")
    if isinstance(labelled, Shapes):
        return _of_shapes(labelled, source, runner, field, source.chosen_bands(bands))
    return _of_raster(labelled, source, runner, field, source.chosen_bands(bands))
