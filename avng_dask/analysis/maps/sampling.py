"""Lays the user's shapes on an image, and gathers the spectra under them."""

from __future__ import annotations

import logging
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import shapely

from avng_dask.analysis.maps.inputs import Reading, Unpacker
from avng_dask.analysis.zones import placing
from avng_dask.analysis.zones.cover import Cover, Located
from avng_dask.analysis.zones.placing import Placed, RawSearch, Sighting
from avng_dask.engine.runner import Arrays, Runner
from avng_dask.errors import AvngError
from avng_dask.formats.vectors.shapes import Shapes
from avng_dask.raster.frame import Window
from avng_dask.raster.image import Image, Piece

log = logging.getLogger(__name__)

_MOST_VALUES = 64_000_000  # of all shapes together: 256 MB


def located(read: Arrays) -> Located | None:
    """From what was read of `Image.position_pieces`."""
    if "longitude" not in read:
        return None
    longitude = read["longitude"][0]
    return np.where(longitude > 180, longitude - 360, longitude), read["latitude"][0]


@dataclass(frozen=True)
class _Look:
    search: RawSearch

    def __call__(self, window: Window, read: Arrays) -> Sighting | None:
        positions = located(read)
        assert positions is not None
        return self.search.look(window, positions)


def _none_on(shapes: Shapes, crs: str | None, image: Image, extent: Sequence[float]) -> AvngError:
    """`extent` is the image's, in the shapes' coordinates."""

    def spans(bounds: Sequence[float]) -> str:
        left, low, right, high = bounds
        return f"x {left:.8g} to {right:.8g}, y {low:.8g} to {high:.8g}"

    swapped = shapely.transform(shapes.geometries, lambda corners: corners[:, ::-1])
    if np.isfinite(extent).all() and shapely.intersects(swapped, shapely.box(*extent)).any():
        hint = f"are {'latitude and longitude (or x and y)' if crs else 'rows and columns'} swapped?"
    else:
        hint = f"they span {spans(shapely.total_bounds(shapes.geometries))}, and it spans {spans(extent)}"
    return AvngError(f"{shapes.source}: none of its shapes lies on {image.name}; {hint}")


def place_shapes(image: Image, shapes: Shapes, runner: Runner) -> Placed:
    """Refuses shapes that all miss the image, and warns if some do."""
    frame, crs = image.frame, placing.crs_on(shapes, image)
    if crs is None:
        placed, outline = placing.on_grid(shapes.geometries, crs, frame), shapely.box(0, 0, frame.samples, frame.lines)
    elif frame.grid:
        placed = placing.on_grid(shapes.geometries, crs, frame)
        outline = placing.reprojected(np.array([placing.outline_of(frame)]), frame.grid.crs, crs)
    else:
        search, windows = RawSearch.of(shapes.geometries, crs), frame.windows()
        sightings = list(runner.each("locate", windows, image.position_pieces, _Look(search)))
        if not (boxes := [shapely.box(*seen.bounds) for seen in sightings if seen]):
            raise AvngError(f"{image.name}: no pixel has a longitude and latitude")
        placed, outline = search.conclude(windows, sightings), placing.reprojected(np.array(boxes), placing.WGS84, crs)
    if not placed.is_on.any():
        raise _none_on(shapes, crs, image, shapely.total_bounds(outline))
    if len(off := np.flatnonzero(~placed.is_on & ~shapely.is_empty(shapes.geometries))):
        message = "%s: %d of its %d shapes lie off %s; the first is number %d"
        log.warning(message, shapes.source, len(off), len(shapes), image.name, off[0] + 1)
    return placed


class Sampled(NamedTuple):
    """In order of shape, row and column. A pixel under two shapes comes twice."""

    values: np.ndarray
    """float32 (pixel, band)"""
    shape: np.ndarray
    """Each pixel's index into the shapes."""
    rows: np.ndarray
    columns: np.ndarray


def _lots(rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
    """A number as good as random for each pixel, and its own: SplitMix64's finaliser of its place."""
    lots = (rows.astype(np.uint64) << np.uint64(32)) + columns.astype(np.uint64) + np.uint64(0x9E3779B97F4A7C15)
    for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB)):
        lots = (lots ^ (lots >> np.uint64(shift))) * np.uint64(factor)
    return lots ^ (lots >> np.uint64(31))


def drawn(shape: np.ndarray, rows: np.ndarray, columns: np.ndarray, most_per_shape: int, most: int) -> np.ndarray:
    """The pixels with each shape's lowest lots, so that drawing from draws is the same as drawing from all.

    If they would be over `most`, the largest shapes give up more.
    """
    order = np.lexsort((_lots(rows, columns), shape))
    rank = np.arange(len(order)) - np.searchsorted(shape[order], shape[order])
    affordable = int(np.searchsorted(np.cumsum(np.bincount(rank)), most, side="right"))
    return order[rank < min(most_per_shape, max(affordable, 1))]


@dataclass(frozen=True)
class _Sampler:
    cover: Cover
    unpack: Unpacker
    most_per_shape: int
    most: int

    def __call__(self, window: Window, read: Arrays) -> Sampled:
        spectra = self.unpack(read)
        usable, shape, pixel = spectra.usable, np.zeros(0, int), np.zeros(0, int)
        row_of, column_of = (place.ravel() for place in np.broadcast_arrays(*window.places))
        for members in self.cover.members(window, located(read)):
            is_usable = usable[members.pixel]
            shape, pixel = np.r_[shape, members.zone[is_usable]], np.r_[pixel, members.pixel[is_usable]]
            kept = drawn(shape, row_of[pixel], column_of[pixel], self.most_per_shape, self.most)
            shape, pixel = shape[kept], pixel[kept]
        return Sampled(np.ascontiguousarray(spectra.values[:, pixel].T), shape, row_of[pixel], column_of[pixel])

    def joined(self, parts: list[Sampled]) -> Sampled:
        values, shape, rows, columns = (np.concatenate(field) for field in zip(*parts, strict=True))
        parts.clear()
        kept = drawn(shape, rows, columns, self.most_per_shape, self.most)
        kept = kept[np.lexsort((columns[kept], rows[kept], shape[kept]))]
        return Sampled(values[kept], shape[kept], rows[kept], columns[kept])


def sample_shapes(
    reading: Reading, shapes: Shapes, runner: Runner, most_per_shape: int = 2000, noun: str = "shapes"
) -> Sampled:
    """The usable pixels under the shapes. Spectra are read only in the windows that hold any."""
    image = reading.cube.image
    placed = place_shapes(image, shapes, runner)

    def pieces(window: Window) -> dict[str, Piece]:
        return reading.pieces(window) | (image.position_pieces(window) if placed.cover.in_degrees else {})

    sampler = _Sampler(placed.cover, reading.unpack, most_per_shape, _MOST_VALUES // len(reading.index))
    parts: list[Sampled] = []
    for part in runner.each("sample", placed.windows, pieces, sampler):
        parts.append(part)
        if sum(len(each.shape) for each in parts[1:]) > sampler.most // 4:
            parts = [sampler.joined(parts)]
    sampled = sampler.joined(parts)
    if not len(sampled.shape):
        raise AvngError(f"{shapes.source}: every pixel of {image.name} under its {noun} is flagged or has no data")
    if bare := placed.is_on.sum() - len(np.unique(sampled.shape)):
        log.warning("%s: %d of its %s hold only pixels that are flagged or have no data", shapes.source, bare, noun)
    return sampled
