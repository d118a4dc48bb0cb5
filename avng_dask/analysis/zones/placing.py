"""Brings shapes from their own coordinates to an image's pixels."""

from __future__ import annotations

import logging
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import shapely

from avng_dask.analysis.zones.cover import Anchors, Cover, Located, Outlines, Pins, taken_apart
from avng_dask.errors import AvngError
from avng_dask.formats.vectors.features import UNSTATED
from avng_dask.formats.vectors.shapes import Shapes
from avng_dask.raster.frame import Frame, Window
from avng_dask.raster.image import Image
from avng_dask.raster.mapgrid import WGS84, MapGrid, transformer

log = logging.getLogger(__name__)

_LINE_STEP_PIXELS, _LINE_STEP_DEGREES = 0.25, 1e-5
_STRAIGHT_DEGREES = 0.02  # an edge so long bends by under 0.1 m on a map
_MARGIN_DEGREES = 0.1


class Placed(NamedTuple):
    cover: Cover
    windows: list[Window]
    """Those in which a shape holds a pixel."""
    is_on: np.ndarray
    """By shape: whether it holds one."""


def outline_of(frame: Frame) -> shapely.Polygon:
    """On its own grid."""
    assert frame.grid is not None
    rows, columns = np.array([[0, 0, frame.lines, frame.lines], [0, frame.samples, frame.samples, 0]]) - 0.5
    return shapely.Polygon(np.column_stack(frame.grid.centres(rows, columns)))


def _could_be_degrees(bounds: np.ndarray) -> bool:
    """Either way round, so that swapped ones get their hint."""
    reach = np.abs(bounds).reshape(2, 2).max(axis=0)
    return bool(reach.max() <= 360 and reach.min() <= 90)


def crs_on(shapes: Shapes, image: Image) -> str | None:
    """Settles an unstated system. None is for pixels."""
    bounds, grid = shapely.total_bounds(shapes.geometries), image.frame.grid
    if shapes.crs is None or (image.is_located and shapes.crs != UNSTATED):
        return shapes.crs
    if not image.is_located:
        corners = shapely.get_coordinates(shapes.geometries)
        is_a_speck = np.ptp(corners, axis=0).max() < 1 and (corners % 0.5).any()  # as a site is, in degrees
        if shapes.crs != UNSTATED or is_a_speck:
            raise AvngError(f"{image.name}: has no place on the map, so {shapes.source} must give rows and columns")
        log.warning("%s: has no place on the map, so x and y of %s are its columns and rows", image.name, shapes.source)
        return None
    if grid and (outline_of(image.frame).intersects(shapely.box(*bounds)) or not _could_be_degrees(bounds)):
        return grid.crs
    if not _could_be_degrees(bounds):
        raise AvngError(
            f"{shapes.source}: its coordinates are not degrees, and neither it nor {image.name} states a map "
            "projection; give latitude and longitude, or a file that states its coordinate system"
        )
    return WGS84


def reprojected(geometries: np.ndarray, source: str, target: str) -> np.ndarray:
    """A shape that the target cannot hold becomes empty."""
    if source == target:
        return geometries
    convert = transformer(source, target).transform
    corners, owner = shapely.get_coordinates(geometries, return_index=True)
    moved = np.column_stack(convert(*corners.T))
    lost = np.unique(owner[~np.isfinite(moved).all(axis=1)])
    geometries = shapely.set_coordinates(geometries.copy(), np.nan_to_num(moved, posinf=0, neginf=0))
    geometries[lost] = shapely.Point()
    return geometries


def _near(geometries: np.ndarray, crs: str, frame: Frame) -> np.ndarray:
    """A country or the globe in degrees is cut to the scene, and its edges made short enough to stay straight."""
    assert frame.grid is not None
    if crs == frame.grid.crs or not transformer(crs, frame.grid.crs).source_crs.is_geographic:  # type: ignore[union-attr]
        return geometries
    west, south, east, north = transformer(frame.grid.crs, crs).transform_bounds(*outline_of(frame).bounds)
    is_long = shapely.length(geometries) > _STRAIGHT_DEGREES
    if not west < east or not is_long.any():
        return geometries
    around = shapely.box(west, south, east, north).buffer(_MARGIN_DEGREES, join_style="mitre")
    geometries = geometries.copy()
    geometries[is_long] = shapely.segmentize(shapely.intersection(geometries[is_long], around), _STRAIGHT_DEGREES)
    return geometries


def _as_pixels(geometries: np.ndarray, grid: MapGrid) -> np.ndarray:
    a, b, c, d, e, f = grid.transform

    def convert(corners: np.ndarray) -> np.ndarray:
        x, y = corners[:, 0] - c, corners[:, 1] - f
        return np.column_stack([e * x - b * y, a * y - d * x]) / (a * e - b * d)

    return shapely.transform(geometries, convert)


def _placed(cover: Cover, count: int, windows: Sequence[Window], held: Sequence[np.ndarray]) -> Placed:
    """`held` has, for each window, the shapes that hold a centre in it."""
    is_on = np.isin(np.arange(count), np.concatenate([cover.pins.shape, *held]))
    used = [window for window, own in zip(windows, held, strict=True) if len(own) or cover.pins.within(window).any()]
    return Placed(cover, used, is_on)


def _pins(anchors: Anchors, rows: np.ndarray, columns: np.ndarray, kept: np.ndarray, held: list[np.ndarray]) -> Pins:
    kept = kept & ~(anchors.is_spare & np.isin(anchors.shape, np.concatenate(held)))
    return Pins(*np.unique(np.stack([anchors.shape[kept], rows[kept], columns[kept]]).astype(np.int64), axis=1))


def _holding(outlines: Outlines, window: Window, known: set[int]) -> np.ndarray:
    """Shapes of `known` are not tested again, but taken to hold a centre wherever their outline comes."""
    parts = outlines.in_window(window)
    box = shapely.box(window.columns.start, window.rows.start, window.columns.stop, window.rows.stop)
    parts = parts[shapely.intersects(shapely.from_wkb(outlines.wkb[parts]), box)]
    for part in parts:
        if outlines.shape[part] not in known and len(outlines.on_grid(part, window)):
            known.add(outlines.shape[part])
    return np.array([shape for shape in outlines.shape[parts] if shape in known], np.int64)


def on_grid(geometries: np.ndarray, crs: str | None, frame: Frame) -> Placed:
    """For an image on a map grid, or shapes in pixels. Nothing need be read."""
    if crs is not None:
        assert frame.grid is not None
        geometries = _as_pixels(reprojected(_near(geometries, crs, frame), crs, frame.grid.crs), frame.grid)
    outlines, anchors = taken_apart(geometries, _LINE_STEP_PIXELS)
    windows, known = frame.windows(), set[int]()
    held = [_holding(outlines, window, known) for window in windows]
    rows, columns = np.floor(np.round(anchors.y, 6)), np.floor(np.round(anchors.x, 6))
    is_inside = (rows >= 0) & (rows < frame.lines) & (columns >= 0) & (columns < frame.samples)
    cover = Cover(outlines, _pins(anchors, rows, columns, is_inside, held), in_degrees=False)
    return _placed(cover, len(geometries), windows, held)


class Sighting(NamedTuple):
    """What one window in raw geometry has of the shapes."""

    held: np.ndarray
    """The shapes that hold a centre."""
    anchors: np.ndarray
    """Those that lie on a pixel; the next three fields are theirs."""
    distance: np.ndarray
    rows: np.ndarray
    columns: np.ndarray
    bounds: np.ndarray
    """West, south, east and north."""


def _pixel_size(places: np.ndarray) -> float:
    """The longer side. `places` is (row, column, 2)."""
    steps = (np.linalg.norm(np.diff(places, axis=axis), axis=-1) for axis in (0, 1))
    return max((float(np.median(step[step > 0])) for step in steps if (step > 0).any()), default=0.0)


@dataclass(frozen=True, eq=False)
class RawSearch:
    """In raw geometry, only a pass over the pixels' positions tells where the shapes lie."""

    count: int
    outlines: Outlines
    anchors: Anchors

    @classmethod
    def of(cls, geometries: np.ndarray, crs: str) -> RawSearch:
        return cls(len(geometries), *taken_apart(reprojected(geometries, crs, WGS84), _LINE_STEP_DEGREES))

    def look(self, window: Window, located: Located) -> Sighting | None:
        from scipy.spatial import KDTree

        places = np.stack(located, axis=-1).astype(float)
        known = np.isfinite(places).all(axis=-1)
        if not known.any():
            return None
        held = np.array([shape for shape, pixels in self.outlines.among(located) if len(pixels)], np.int64)
        low, high = places[known].min(axis=0), places[known].max(axis=0)
        evening = np.array([np.cos(np.radians(high[1])), 1])  # makes a degree as long east as north
        reach, wanted = _pixel_size(places * evening), np.column_stack([self.anchors.x, self.anchors.y])
        is_near = ((wanted >= low - reach / evening) & (wanted <= high + reach / evening)).all(axis=1)
        near = np.flatnonzero(is_near & ~(self.anchors.is_spare & np.isin(self.anchors.shape, held)))
        distance, nearest = np.zeros(0), np.zeros(0, int)
        if len(near):
            distance, nearest = KDTree(places[known] * evening, balanced_tree=False).query(wanted[near] * evening)
        is_on = distance <= reach
        rows, columns = (index[nearest[is_on]] for index in np.nonzero(known))
        rows, columns = rows + window.rows.start, columns + window.columns.start
        return Sighting(held, near[is_on], distance[is_on], rows, columns, np.r_[low, high])

    def conclude(self, windows: Sequence[Window], sightings: Sequence[Sighting | None]) -> Placed:
        count = len(self.anchors.shape)
        least, rows, columns = np.full(count, np.inf), np.zeros(count, int), np.zeros(count, int)
        for seen in filter(None, sightings):
            is_nearer = seen.distance < least[seen.anchors]
            at = seen.anchors[is_nearer]
            least[at], rows[at], columns[at] = seen.distance[is_nearer], seen.rows[is_nearer], seen.columns[is_nearer]
        held = [seen.held if seen else np.zeros(0, np.int64) for seen in sightings]
        cover = Cover(self.outlines, _pins(self.anchors, rows, columns, np.isfinite(least), held), in_degrees=True)
        return _placed(cover, self.count, windows, held)
