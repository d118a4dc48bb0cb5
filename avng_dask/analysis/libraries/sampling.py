"""A library of the spectra that a cube has at points and in polygons."""

from __future__ import annotations

import contextlib
import sys
from typing import Any

import numpy as np

from avng_dask.analysis.libraries.library import CLASS, NAME, Library
from avng_dask.analysis.maps.inputs import Input
from avng_dask.analysis.maps.sampling import sample_shapes
from avng_dask.engine.runner import Runner
from avng_dask.errors import AvngError
from avng_dask.formats.libraries.library_cells import unique_title
from avng_dask.formats.vectors.shapes import Shapes, read_shapes
from avng_dask.settings import AnalysisSettings

PIXELS = "pixels"


def _described(shapes: Shapes) -> tuple[tuple[str, ...], dict[str, tuple[str, ...]]]:
    """Each shape's name, and their other fields, with a class if any field gives one."""
    fields, named = dict(shapes.fields), shapes.find_field(NAME)
    given = fields.pop(named) if named else ("",) * len(shapes)
    labels = [""] * len(shapes)
    with contextlib.suppress(AvngError):  # shapes need no class
        if (title := shapes.class_field()) != named:
            labels = shapes.labels(title)
            fields[shapes.find_field(CLASS) or CLASS] = tuple(labels)
    numbered = (f"{label or 'shape'} ({number})" for number, label in enumerate(labels, 1))
    return tuple(name or other for name, other in zip(given, numbered, strict=True)), fields


def library_at(source: Input, at: Any, settings: AnalysisSettings) -> Library:
    """The mean of each shape's usable pixels, with NaN in the bad bands. A shape without any is left out."""
    cube, shapes = source.cube, read_shapes(at)
    if source.table:
        raise AvngError(f"{cube.name}: is a library, and has no pixels to take at {shapes.source}")
    with Runner(settings, own_scheduler=source.is_object) as runner:
        sampled = sample_shapes(source.reading(cube.good), shapes, runner, most_per_shape=sys.maxsize)
    found, starts, counts = np.unique(sampled.shape, return_index=True, return_counts=True)
    values = np.full((len(shapes), len(cube.bands.wavelength)), np.nan)
    for shape, start, count in zip(found, starts, counts, strict=True):
        values[shape, cube.good] = sampled.values[start : start + count].mean(axis=0, dtype=float)
    names, fields = _described(shapes)
    fields[unique_title(PIXELS, fields)] = tuple(map(str, np.bincount(sampled.shape, minlength=len(shapes))))
    return Library(shapes.source, names, cube.bands.wavelength, values, cube.bands.fwhm, cube.quantity, fields).take(
        found
    )
