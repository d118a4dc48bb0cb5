"""Reads the spectra that one source labels: a library, shapes, or a label raster."""

from __future__ import annotations

import itertools
import logging
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import shapely

from avng_dask.analysis.maps.inputs import ChosenBands, Input, match_library, without_short_spectra
from avng_dask.analysis.maps.plots import NAME_TITLES, PLOT_TITLES, field_groups, plot_field, sharing
from avng_dask.analysis.maps.sampling import draw_pixels, open_labelled, sample_shapes
from avng_dask.engine.runner import Runner
from avng_dask.engine.tasks import Arrays
from avng_dask.errors import AvngError
from avng_dask.formats.field.libraries import read_library
from avng_dask.formats.libraries.library import CLASS, Library, without_replicates
from avng_dask.formats.vectors.shapes import Shapes
from avng_dask.raster.frame import Window
from avng_dask.raster.image import Image, ImageVariable

log = logging.getLogger(__name__)

MAX_PER_CLASS, MAX_CLASSES = 2000, 1000
NOWHERE = -1
"""For the row, column or polygon of a sample that has none."""
_LARGEST_CODE = 2**24  # float32 holds every whole number up to this
_UNLABELLED = re.compile(
    r"(un|not?[ _-]?)(classified|labell?ed|defined|assigned|data|class|label)|none|null|nan|unknown|background|fill"
    r"|masked( pixels)?|",
    re.IGNORECASE,
)


class Labelled(NamedTuple):
    """The usable samples of one source."""

    source: str
    cube_bands: np.ndarray
    """The indices of the cube's bands that the samples have."""
    values: np.ndarray
    """(sample, band)"""
    classes: list[tuple[str, int | None]]
    """Each class's name and, if the source gives one, its code."""
    labels: np.ndarray
    """(sample,): indices into `classes`."""
    positions: np.ndarray
    """(sample, 2): row and column."""
    polygons: np.ndarray
    """(sample,): the number of the polygon or line that each lies on."""
    plots: np.ndarray
    """(sample,): the name of each one's plot, which may be empty."""
    plot_field: str | None = None


def _classes(names: Sequence[str]) -> tuple[list[tuple[str, int | None]], np.ndarray]:
    """The distinct names, of which a whole number is its own code; and the index of each of `names`, or -1 if empty."""

    def code(name: str) -> int | None:
        is_whole = re.fullmatch(r"0|[1-9][0-9]{0,8}", name)
        return int(name) if is_whole and int(name) <= _LARGEST_CODE else None

    places = {name: at for at, name in enumerate(dict.fromkeys(filter(None, names)))}
    return [(name, code(name)) for name in places], np.array([places.get(name, -1) for name in names])


def _plots(fields: Mapping[str, Sequence[str]], title: str | None, otherwise: Sequence[str]) -> np.ndarray:
    return np.array(fields[title] if title else otherwise, object)


def _of_library(library: Library, source: Input, field: str | None, bands: ChosenBands) -> Labelled:
    library = without_short_spectra(library, source, bands)
    classes, labels = _classes(library.labels(field))
    kept = np.flatnonzero(labels >= 0)
    if not len(kept):
        raise AvngError(f"{library.source}: gives no spectrum a class")
    index, values = match_library(library.take(kept), source, bands)
    title = plot_field(library.metadata, PLOT_TITLES, but=library.find_field(field or CLASS))
    plots = _plots(library.metadata, title, without_replicates(library.names))[kept]
    positions, polygons = np.full((len(kept), 2), NOWHERE), np.full(len(kept), NOWHERE)
    return Labelled(library.source, index, values, classes, labels[kept], positions, polygons, plots, title or "name")


def _of_shapes(shapes: Shapes, source: Input, runner: Runner, field: str | None, index: np.ndarray) -> Labelled:
    classes, labels = _classes(shapes.labels(field))
    sampled = sample_shapes(source.reading(index), shapes, runner, MAX_PER_CLASS)
    kept = labels[sampled.shape] >= 0
    shape, positions = sampled.shape[kept], np.column_stack([sampled.rows, sampled.columns])[kept]
    is_point = shapely.get_dimensions(shapes.geometries) < 1
    titles = NAME_TITLES if is_point.all() else PLOT_TITLES  # polygons that merely share a name are separate fields
    title = plot_field(shapes.fields, titles, but=shapes.find_field(field or shapes.class_field()))
    plots = _plots(shapes.fields, title, [""] * len(shapes))[shape]
    polygons = np.where(is_point[shape], NOWHERE, shape)
    return Labelled(
        shapes.source, index, sampled.values[kept], classes, labels[shape], positions, polygons, plots, title
    )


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

    def take(self, index: np.ndarray) -> _LabelledPixels:
        return _LabelledPixels(*(field[index] for field in self))

    def thinned(self) -> _LabelledPixels:
        return self.take(draw_pixels(*self, MAX_PER_CLASS, MAX_PER_CLASS * MAX_CLASSES))


@dataclass(frozen=True)
class _FindLabels:
    name: str

    def __call__(self, window: Window, read: Arrays) -> tuple[_LabelledPixels, bool]:
        """A sample of the pixels of each code from 0 up, and whether any pixel is negative or has no data."""
        codes = np.nan_to_num(read["labels"][0], nan=-1)
        if (codes != np.rint(codes)).any() or codes.max() > _LARGEST_CODE:
            raise AvngError(f"{self.name}: holds values that are no class codes, which are whole numbers")
        rows, columns = np.nonzero(codes >= 0)
        top, left = window.rows.start, window.columns.start
        found = _LabelledPixels(codes[rows, columns].astype(int), rows + top, columns + left)
        return found.thinned(), len(rows) < codes.size


def _is_zero_a_class(plane: ImageVariable, has_gaps: bool, name: str) -> bool:
    """Whether a label raster names 0 as a class, or else marks its unlabelled pixels in another way."""
    if plane.classes:
        return not _UNLABELLED.fullmatch(plane.classes.get(0, ""))
    fill = plane.packing.fill
    if has_gaps or (fill is not None and np.isfinite(fill)):  # xarray declares NaN for any floats that it saves
        return True
    log.info("%s: its 0 is taken as unlabelled; if 0 is a class, declare another value as no data", name)
    return False


def _of_raster(image: Image, source: Input, runner: Runner, field: str | None, index: np.ndarray) -> Labelled:
    if mismatch := image.frame.mismatch(source.cube.frame):
        raise AvngError(f"{image.name}: is on another grid than {source.cube.name}: {mismatch}")
    plane, found, has_gaps = _label_plane(image, field), _LabelledPixels(*np.zeros((3, 0), int)), False
    find = _FindLabels(image.name)
    for part, gaps in runner.each("labels", image.frame.windows(), lambda at: {"labels": plane.piece(at)}, find):
        found = _LabelledPixels(*map(np.concatenate, zip(found, part, strict=True))).thinned()
        has_gaps |= gaps
    if not found.codes.all() and not _is_zero_a_class(plane, has_gaps, image.name):
        found = found.take(found.codes > 0)
    if not len(found.codes):
        raise AvngError(f"{image.name}: labels no pixel; 0 means unlabelled")
    codes, labels = np.unique(found.codes, return_inverse=True)
    classes: list[tuple[str, int | None]] = [
        ((plane.classes or {}).get(code, str(code)), code) for code in codes.tolist()
    ]
    points = Shapes(image.name, shapely.points(found.columns + 0.5, found.rows + 0.5), None, {})
    sampled = sample_shapes(source.reading(index), points, runner, noun="labels")
    positions, count = np.column_stack([sampled.rows, sampled.columns]), len(sampled.shape)
    polygons, plots = np.full(count, NOWHERE), np.full(count, "", object)
    return Labelled(image.name, index, sampled.values, classes, labels[sampled.shape], positions, polygons, plots)


def labels_as_shapes(labels: Image, image: Image, most: int) -> Shapes:
    """A polygon in pixels for each patch of one class, up to `most`, from a label raster on the grid of `image`."""
    from rasterio.features import shapes

    if mismatch := labels.frame.mismatch(image.frame):
        raise AvngError(f"{labels.name}: is on another grid than {image.name}: {mismatch}")
    plane, whole = _label_plane(labels, None), Window(*map(slice, (0, 0), labels.frame.shape))
    read = {"labels": plane.read(whole)}
    _, has_gaps = _FindLabels(labels.name)(whole, read)
    codes = np.nan_to_num(read["labels"][0], nan=-1).astype(np.int32)
    lowest = 0 if (codes == 0).any() and _is_zero_a_class(plane, has_gaps, labels.name) else 1
    patches = list(itertools.islice(shapes(codes, codes >= lowest), most + 1))
    if not 0 < len(patches) <= most:
        raise AvngError(f"{labels.name}: labels {f'over {most:,} separate patches' if patches else 'no pixel'}")
    names = tuple((plane.classes or {}).get(int(code), str(int(code))) for _, code in patches)
    outlines = np.array([shapely.geometry.shape(outline) for outline, _ in patches])
    return Shapes(labels.name, outlines, None, {CLASS: names})


def read_labelled(
    opened: Library | Shapes | Image, source: Input, runner: Runner, field: str | None, bands: ChosenBands
) -> Labelled:
    """The samples that `opened` labels. `field` names its attribute, or its variable, that holds the class."""
    if isinstance(opened, Library):
        return _of_library(opened, source, field, bands)
    if source.table:
        raise AvngError(f"{source.cube.name}: a table has no pixels to label, so train on a library")
    index = source.chosen_bands(bands)
    if isinstance(opened, Shapes):
        found = _of_shapes(opened, source, runner, field, index)
    else:
        found = _of_raster(opened, source, runner, field, index)
    if not len(found.labels):
        raise AvngError(f"{found.source}: gives no usable sample a class")
    return found


def _mean_spectra(part: Labelled, source: Input, is_raster: bool, by_class: bool) -> Library:
    """Of each class; or else of each polygon, point, or patch of a label raster."""
    from scipy import sparse

    if by_class:
        groups = part.labels
    elif is_raster:
        groups = field_groups(part.labels, part.positions)
    else:
        groups = sharing(part.polygons, among=part.polygons != NOWHERE)
    _, first, member = np.unique(groups, return_index=True, return_inverse=True)
    members = sparse.csr_array((np.ones(len(member)), (member, np.arange(len(member)))))
    cube, classes = source.cube, tuple(part.classes[label][0] for label in part.labels[first])
    values = np.full((len(first), len(cube.bands.wavelength)), np.nan)
    values[:, part.cube_bands] = members @ part.values / np.bincount(member)[:, None]
    return Library(
        part.source, classes, cube.bands.wavelength, values, cube.bands.fwhm, cube.quantity, {CLASS: classes}
    )


def library_on(
    given: Any, source: Input, runner: Runner, bands: ChosenBands, field: str | None = None, *, by_class: bool = True
) -> Library:
    """The spectra of libraries as they are, and the cube's own mean spectra under shapes or labels."""
    parts = []
    for opened in open_labelled(given):
        if isinstance(opened, Library):
            labels = {CLASS: tuple(opened.labels(field))} if field else {}
            parts.append(replace(opened, metadata=opened.metadata | labels))
        else:
            labelled = read_labelled(opened, source, runner, field, bands)
            parts.append(_mean_spectra(labelled, source, isinstance(opened, Image), by_class))
    return parts[0] if len(parts) == 1 else read_library(parts)
