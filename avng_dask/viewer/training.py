"""Turns a training file that was picked on the page back into marks: shapes in any format, or a raster of labels."""

from __future__ import annotations

import logging
from collections import defaultdict
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import shapely

from avng_dask.analysis.classify.labels import labels_as_shapes
from avng_dask.analysis.zones.placing import place_shapes, positions_in
from avng_dask.engine.runner import Runner
from avng_dask.errors import AvngError, one_line
from avng_dask.formats.field.libraries import is_library
from avng_dask.formats.vectors.shapes import Shapes, is_shapes, read_shapes
from avng_dask.raster.image import Image
from avng_dask.raster.opening import is_image, open_image
from avng_dask.storage.memory import ROOT, HeldFile
from avng_dask.viewer.marks import Mark, pixel_outline

log = logging.getLogger(__name__)

MOST_MARKS = 2000
_ON_A_LINE_PIXELS = 1e-3  # a corner so near its neighbours' edge was added in saving
_LONGEST_TEXT = 200


def _shapes_in(files: Mapping[str, bytes], image: Image) -> Shapes:
    """Of the first file that has any. The others may be its parts, such as a Shapefile's."""
    folder = HeldFile.folder(files)
    held = [folder / name for name in files]
    if shaped := [file for file in held if is_shapes(file)]:
        if others := [file.name for file in shaped[1:]]:
            log.warning("Only %s was opened; open %s in its turn", shaped[0].name, others[0])
        return read_shapes(shaped[0])
    if library := next(filter(is_library, held), None):
        raise AvngError(f"{library.name}: holds spectra, and no outlines; open it beside Compare")
    raster = next(filter(is_image, held), None)
    return labels_as_shapes(open_image(raster), image, MOST_MARKS) if raster else read_shapes(held[0])


def _in_pixels(shapes: Shapes, image: Image) -> Iterator[tuple[int, shapely.Geometry]]:
    """Each polygon and point, in columns and rows, with the index of its shape. It holds what `classify` would take."""
    with Runner.on_threads() as runner:
        cover, windows, _ = place_shapes(image, shapes, runner)
    pixels = defaultdict[int, list[np.ndarray]](list)  # of the shapes that have no straight edges in the image
    if cover.in_degrees:
        for window in windows:
            read = {name: image.variables[name].read(window) for name in image.position_pieces(window)}
            for shape, held in cover.polygons.among(positions_in(read)):  # type: ignore[arg-type]
                places = np.column_stack(np.divmod(held, window.shape[1]))
                pixels[shape].append(places + np.array([window.rows.start, window.columns.start]))
    else:
        yield from zip(cover.polygons.shape, shapely.from_wkb(cover.polygons.wkb), strict=True)
    is_line = shapely.get_dimensions(shapes.geometries) == 1
    for shape, row, column in zip(*cover.point_pixels, strict=True):
        if is_line[shape]:
            pixels[shape].append(np.array([[row, column]]))
        else:
            yield shape, shapely.Point(column + 0.5, row + 0.5)
    for shape, parts in pixels.items():
        if len(places := np.concatenate(parts)):
            yield from ((shape, part) for part in shapely.get_parts(pixel_outline(*places.T)))


def _rings(geometry: shapely.Geometry) -> list[list[list[float]]]:
    """The outer one first. The last corner does not repeat the first."""
    if not geometry.area:
        return [shapely.get_coordinates(geometry).tolist()]
    rings = shapely.get_rings(shapely.simplify(geometry, _ON_A_LINE_PIXELS))
    return [shapely.get_coordinates(ring)[:-1].round(6).tolist() for ring in rings]


def _class_field(shapes: Shapes) -> str | None:
    """None where it is in doubt. The page then asks."""
    try:
        return shapes.class_field()
    except AvngError:
        return None


def marks_in(files: Mapping[str, bytes], image: Image) -> dict[str, Any]:
    """For the page: the `marks`, each with its value of each of the `fields`; and the likely field of the class."""
    try:
        shapes = _shapes_in(files, image)
        placed = sorted(_in_pixels(shapes, image), key=lambda pair: pair[0])
    except AvngError as error:
        raise AvngError(one_line(error).replace(f"{ROOT}/", "")) from None
    source = shapes.source.rsplit("/", 1)[-1]
    if len(placed) > MOST_MARKS:
        raise AvngError(f"{source}: has {len(placed):,} shapes on the image, and the page can edit {MOST_MARKS:,}")
    marks, faults, class_field = [], [], _class_field(shapes)
    fields = dict(shapes.fields) | ({class_field: shapes.labels(class_field)} if class_field else {})
    with_pixels = {shape for shape, geometry in placed if not geometry.area}  # too small a polygon is a point
    for shape, geometry in placed:
        corners, *holes = _rings(geometry)
        try:
            Mark.of(f"shape {shape + 1}", "", corners, image.frame, holes)
        except AvngError as error:
            faults += [] if shape in with_pixels else [one_line(error)]
            continue
        cells = [column[shape][:_LONGEST_TEXT] for column in fields.values()]
        marks.append({"corners": corners, "holes": holes, "cells": cells})
    if faults:
        log.warning("%s: %d of its outlines were left out, such as %s", source, len(faults), faults[0])
    return {"marks": marks, "fields": list(fields), "class_field": class_field, "name_field": shapes.find_field("name")}
