"""The samples of a regression: spectra with a measured value, from libraries or shapes; and which are repeats."""

from __future__ import annotations

import logging
from collections.abc import Iterator, Mapping, Sequence
from functools import reduce
from typing import NamedTuple

import numpy as np

from avng_dask.analysis.maps import plots
from avng_dask.analysis.maps.inputs import ChosenBands, Input, match_library, without_short_spectra
from avng_dask.analysis.maps.plan import Report
from avng_dask.analysis.maps.sampling import sample_shapes
from avng_dask.engine.runner import Runner
from avng_dask.errors import AvngError
from avng_dask.formats.libraries.library import Library
from avng_dask.formats.vectors.shapes import Shapes
from avng_dask.raster.image import Image

log = logging.getLogger(__name__)

MIN_SAMPLES = 6
_NEIGHBOURS = 4  # among which a point with the same value is of the same plot
# Values recur by design, and not by rounding, if they fill under the first share of the levels that their precision
# allows, and yet the distinct ones are under the second share of the samples.
_SPARSE_LEVELS, _REPEATED_VALUES = 0.25, 2 / 3


class Measured(NamedTuple):
    """Spectra with a measured value, and what shows which of them repeat one another."""

    cube_bands: np.ndarray
    values: np.ndarray
    """(band, sample)"""
    target: np.ndarray
    plot_ids: np.ndarray
    """(sample,): text, empty if the source has none."""
    names: np.ndarray
    """(sample,): text, which samples of several plots may share."""
    pixels: np.ndarray
    """(pair, 3): a sample's index, and the row and column of a pixel of it. A library has none."""
    labels: np.ndarray
    """(sample,): text by which the user knows it: a spectrum's name, or a shape's name or number."""

    @classmethod
    def joined(cls, parts: Sequence[Measured]) -> Measured:
        """The samples of all sources in turn, in the bands that all of them have."""
        index = reduce(np.intersect1d, (part.cube_bands for part in parts))
        starts = np.cumsum([0, *(len(part.target) for part in parts[:-1])])
        return cls(
            index,
            np.hstack([part.values[np.isin(part.cube_bands, index)] for part in parts]),
            np.concatenate([part.target for part in parts]),
            np.concatenate([part.plot_ids for part in parts]),
            np.concatenate([part.names for part in parts]),
            np.concatenate([part.pixels + np.array([start, 0, 0]) for start, part in zip(starts, parts, strict=True)]),
            np.concatenate([part.labels for part in parts]),
        )


def _plot_names(fields: Mapping[str, Sequence[str]], titles: Sequence[str], target: str, count: int) -> np.ndarray:
    """The cells of the field that names plots, by one of `titles`; `count` empty ones if there is none."""
    title = plots.plot_field(fields, titles, but=target)
    return np.array(fields[title] if title else [""] * count, object)


def _of_library(library: Library, field: str, source: Input, bands: ChosenBands) -> Measured:
    library = without_short_spectra(library, source, bands)
    target = library.numbers(field)
    known = np.flatnonzero(np.isfinite(target))
    if not len(known):
        raise AvngError(f"{library.source}: no spectrum has a value of {field[:60]!r}")
    index, values = match_library(library.take(known), source, bands)
    plot_ids = _plot_names(library.metadata, plots.PLOT_TITLES, field, len(target))[known]
    names = np.array(library.labels(), object)[known]
    return Measured(
        index, values.T, target[known], plot_ids, names, np.zeros((0, 3), int), np.array(library.names, object)[known]
    )


def _of_shapes(shapes: Shapes, field: str, source: Input, runner: Runner, bands: ChosenBands) -> Measured:
    """Takes each shape's mean spectrum, so that a polygon is one sample however many pixels it holds."""
    index, target = source.chosen_bands(bands), shapes.numbers(field)
    sampled = sample_shapes(source.reading(index), shapes, runner)
    is_known = np.isfinite(target[sampled.shape])
    known, starts, sample, counts = np.unique(
        sampled.shape[is_known], return_index=True, return_inverse=True, return_counts=True
    )
    if not len(known):
        raise AvngError(f"{shapes.source}: no shape with usable pixels has a value of {field[:60]!r}")
    means = np.add.reduceat(sampled.values[is_known], starts, dtype=float).T / counts
    plot_ids, names = (
        _plot_names(shapes.fields, titles, field, len(shapes))[known]
        for titles in (plots.PLOT_TITLES, plots.NAME_TITLES)
    )
    pixels = np.column_stack([sample, sampled.rows[is_known], sampled.columns[is_known]])
    title = shapes.find_field("name")
    labels = np.array(shapes.fields[title] if title else [str(number + 1) for number in range(len(shapes))], object)
    return Measured(index, means, target[known], plot_ids, names, pixels, labels[known])


def _by_pixel(samples: Measured) -> np.ndarray:
    """Groups of the samples that have a pixel in common."""
    sample, pixel = samples.pixels[:, 0], plots.sharing(*samples.pixels[:, 1:].T)
    first = sample[np.unique(pixel, return_index=True)[1]]
    return plots.linked(len(samples.target), np.column_stack([sample, first[pixel]]))


def _by_neighbours(samples: Measured) -> np.ndarray:
    """Groups of the samples that have the same value as one of their nearest neighbours."""
    from scipy.spatial import KDTree

    placed, first = np.unique(samples.pixels[:, 0], return_index=True)
    pairs = np.zeros((0, 2), int)
    if len(placed) > 1:
        positions = samples.pixels[first, 1:]
        nearest = placed[KDTree(positions).query(positions, min(_NEIGHBOURS + 1, len(placed)))[1]]
        pairs = np.column_stack([np.repeat(placed, nearest.shape[1]), nearest.ravel()])
    return plots.linked(len(samples.target), pairs[np.equal(*samples.target[pairs].T)])


def _are_copied(values: np.ndarray) -> bool:
    """Whether measurements recur far more often than their rounding explains."""
    distinct = np.unique(values)
    if len(distinct) < 2 or len(distinct) > _REPEATED_VALUES * len(values):
        return False
    return bool(len(distinct) < _SPARSE_LEVELS * np.ptp(distinct) / np.diff(distinct).min())


def _signs_of_repeats(samples: Measured) -> Iterator[tuple[str, np.ndarray]]:
    """What samples of one plot may share, each with the groups that it gives."""
    target = samples.target
    keys = [f"{name} {value}" if name else "" for name, value in zip(samples.names, target, strict=True)]
    yield "name and value", plots.by_name(keys)
    yield "plot id", plots.by_name(samples.plot_ids.tolist())
    yield "pixel", _by_pixel(samples)
    yield "value with a neighbour", _by_neighbours(samples)
    is_measured = target != 0  # a thing is absent from many plots, however finely it is measured
    if _are_copied(target[is_measured]):
        yield "value", plots.sharing(target, among=is_measured)


def replicate_groups(samples: Measured, usable: np.ndarray, source: str) -> tuple[np.ndarray, Report]:
    """A group for each `usable` sample, which its repeats share; and the report's account of them."""
    groups = np.arange(usable.sum())
    used: list[str] = []
    unused: list[str] = []
    for sign, found in _signs_of_repeats(samples):
        # Folds are drawn by the groups' numbers, which follow the first sign that joins any samples.
        merged = plots.joined(groups, found[usable]) if used else plots.joined(found[usable], groups)
        if plots.count(merged) < MIN_SAMPLES:
            unused.append(sign)
        elif plots.count(merged) < plots.count(groups):
            groups, used = merged, [*used, sign]
    report = {"groups": plots.count(groups), "grouped_by": [f"a shared {sign}" for sign in used] or "nothing"}
    if unused:
        flaw = f"samples that share a {unused[0]} form under {MIN_SAMPLES} groups, too few to hold out whole"
        log.warning("%s: %s, so the accuracy may be overstated", source, flaw)
        report["may_flatter"] = flaw
    return groups, report


def read_measured(
    opened: Library | Shapes | Image, field: str, source: Input, runner: Runner, bands: ChosenBands
) -> Measured:
    if isinstance(opened, Image):
        raise AvngError(f"{opened.name}: is an image, and samples are a library, points or polygons")
    if isinstance(opened, Library):
        return _of_library(opened, field, source, bands)
    return _of_shapes(opened, field, source, runner, bands)
