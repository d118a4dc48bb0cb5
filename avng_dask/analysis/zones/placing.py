"""Lays the user's shapes on an image: from their own coordinates to its pixels, on a map grid or in raw geometry."""

from __future__ import annotations

import logging
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import shapely

from avng_dask.analysis.zones.cover import Cover, PointPixels, Points, Polygons, Positions, decompose
from avng_dask.engine.runner import Runner
from avng_dask.engine.tasks import Arrays
from avng_dask.errors import AvngError
from avng_dask.formats.vectors.gis import UNSTATED
from avng_dask.formats.vectors.shapes import Shapes
from avng_dask.raster.frame import Frame, Window
from avng_dask.raster.image import Image
from avng_dask.raster.locating import Nearest, PixelBlock, nearest_pixels, pixel_spacing, reach_of
from avng_dask.raster.mapgrid import WGS84, MapGrid, transformer

log = logging.getLogger(__name__)

_LINE_STEP_PIXELS, _LINE_STEP_DEGREES = 0.25, 1e-5
_STRAIGHT_DEGREES = 0.02  # an edge so long bends by under 0.1 m on a map
_MARGIN_DEGREES = 0.1


class NoPixelError(AvngError):
    """None of the shapes holds a usable pixel of this image."""


class Placed(NamedTuple):
    """Shapes laid on an image."""

    cover: Cover
    windows: list[Window]
    """Those in which a shape holds a pixel."""
    is_on: np.ndarray
    """By shape: whether it holds one."""


def _outline_of(frame: Frame) -> shapely.Polygon:
    """The image's edge, in the coordinates of its own map grid."""
    assert frame.grid is not None
    rows, columns = np.array([[0, 0, frame.lines, frame.lines], [0, frame.samples, frame.samples, 0]]) - 0.5
    return shapely.Polygon(np.column_stack(frame.grid.centres(rows, columns)))


def _could_be_degrees(bounds: np.ndarray) -> bool:
    """Whether bounds could be longitudes and latitudes, either way round, so that swapped ones get their hint."""
    reach = np.abs(bounds).reshape(2, 2).max(axis=0)
    return bool(reach.max() <= 360 and reach.min() <= 90)


def _crs_on(shapes: Shapes, image: Image) -> str | None:
    """The shapes' coordinate system, guessed from the image if they state none. None means columns and rows."""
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
    if grid and (_outline_of(image.frame).intersects(shapely.box(*bounds)) or not _could_be_degrees(bounds)):
        return grid.crs
    if not _could_be_degrees(bounds):
        raise AvngError(
            f"{shapes.source}: its coordinates are not degrees, and neither it nor {image.name} states a map "
            "projection; give latitude and longitude, or a file that states its coordinate system"
        )
    return WGS84


def _reprojected(geometries: np.ndarray, source: str, target: str) -> np.ndarray:
    """The shapes in the `target` coordinate system. One that it cannot hold becomes empty."""
    if source == target:
        return geometries
    convert = transformer(source, target).transform
    corners, owner = shapely.get_coordinates(geometries, return_index=True)
    moved = np.column_stack(convert(*corners.T))
    lost = np.unique(owner[~np.isfinite(moved).all(axis=1)])
    geometries = shapely.set_coordinates(geometries.copy(), np.nan_to_num(moved, posinf=0, neginf=0))
    geometries[lost] = shapely.Point()
    return geometries


def in_degrees(shapes: Shapes) -> np.ndarray:
    """Their geometries in longitude and latitude, for when no one image can tell what their coordinates are."""
    is_unstated = shapes.crs == UNSTATED
    if shapes.crs is None or (is_unstated and not _could_be_degrees(shapely.total_bounds(shapes.geometries))):
        raise AvngError(
            f"{shapes.source}: for many lines, give latitude and longitude, or a file that states its coordinate system"
        )
    return shapes.geometries if is_unstated else _reprojected(shapes.geometries, shapes.crs, WGS84)


def _clipped_to_scene(geometries: np.ndarray, crs: str, frame: Frame) -> np.ndarray:
    """A country or the globe in degrees is cut to the scene, and its edges made short enough to stay straight."""
    assert frame.grid is not None
    if crs == frame.grid.crs or not transformer(crs, frame.grid.crs).source_crs.is_geographic:  # type: ignore[union-attr]
        return geometries
    west, south, east, north = transformer(frame.grid.crs, crs).transform_bounds(*_outline_of(frame).bounds)
    is_long = shapely.length(geometries) > _STRAIGHT_DEGREES
    if not west < east or not is_long.any():
        return geometries
    around = shapely.box(west, south, east, north).buffer(_MARGIN_DEGREES, join_style="mitre")
    geometries = geometries.copy()
    geometries[is_long] = shapely.segmentize(shapely.intersection(geometries[is_long], around), _STRAIGHT_DEGREES)
    return geometries


def _as_pixels(geometries: np.ndarray, grid: MapGrid) -> np.ndarray:
    """From the grid's map coordinates to columns and rows."""
    a, b, c, d, e, f = grid.transform

    def convert(corners: np.ndarray) -> np.ndarray:
        x, y = corners[:, 0] - c, corners[:, 1] - f
        return np.column_stack([e * x - b * y, a * y - d * x]) / (a * e - b * d)

    return shapely.transform(geometries, convert)


def _placed(cover: Cover, count: int, windows: Sequence[Window], held: Sequence[np.ndarray]) -> Placed:
    """For `count` shapes. `held` has, for each window, the shapes that hold a pixel's centre in it."""
    is_on = np.isin(np.arange(count), np.concatenate([cover.point_pixels.shape, *held]))
    used = [
        window for window, own in zip(windows, held, strict=True) if len(own) or cover.point_pixels.within(window).any()
    ]
    return Placed(cover, used, is_on)


def _point_pixels(
    points: Points, rows: np.ndarray, columns: np.ndarray, kept: np.ndarray, held: list[np.ndarray]
) -> PointPixels:
    """The pixels of the points that are `kept`, but for the fallbacks of shapes that are among those `held`."""
    kept = kept & ~(points.is_fallback & np.isin(points.shape, np.concatenate(held)))
    return PointPixels(*np.unique(np.stack([points.shape[kept], rows[kept], columns[kept]]).astype(np.int64), axis=1))


def _holding(polygons: Polygons, window: Window, known: set[int]) -> np.ndarray:
    """The shapes that hold a pixel's centre in the window. They are added to `known`.

    Those that were known are not tested again, but taken to hold a centre wherever their outline comes.
    """
    parts = polygons.in_window(window)
    box = shapely.box(window.columns.start, window.rows.start, window.columns.stop, window.rows.stop)
    parts = parts[shapely.intersects(shapely.from_wkb(polygons.wkb[parts]), box)]
    for part in parts:
        if polygons.shape[part] not in known and len(polygons.on_grid(part, window)):
            known.add(polygons.shape[part])
    return np.array([shape for shape in polygons.shape[parts] if shape in known], np.int64)


def _place_on_grid(geometries: np.ndarray, crs: str | None, frame: Frame) -> Placed:
    """For an image on a map grid, or shapes in pixels. Nothing need be read."""
    if crs is not None:
        assert frame.grid is not None
        geometries = _as_pixels(
            _reprojected(_clipped_to_scene(geometries, crs, frame), crs, frame.grid.crs), frame.grid
        )
    polygons, points = decompose(geometries, _LINE_STEP_PIXELS)
    windows, known = frame.windows(), set[int]()
    held = [_holding(polygons, window, known) for window in windows]
    rows, columns = np.floor(np.round(points.y, 6)), np.floor(np.round(points.x, 6))
    is_inside = (rows >= 0) & (rows < frame.lines) & (columns >= 0) & (columns < frame.samples)
    cover = Cover(polygons, _point_pixels(points, rows, columns, is_inside, held), in_degrees=False)
    return _placed(cover, len(geometries), windows, held)


def positions_in(read: Arrays) -> Positions | None:
    """From what was read of `Image.position_pieces`, with longitudes from -180 to 180. None if nothing was."""
    if "longitude" not in read:
        return None
    longitude = read["longitude"][0]
    return np.where(longitude > 180, longitude - 360, longitude), read["latitude"][0]


class _WindowMatch(NamedTuple):
    """What one window in raw geometry has of the shapes."""

    held: np.ndarray
    """The shapes that hold a pixel's centre."""
    points: np.ndarray
    """The indices of the points that lie on a pixel."""
    pixels: Nearest
    """Theirs."""
    bounds: np.ndarray
    """The window's west, south, east and north."""


@dataclass(frozen=True, eq=False)
class _RawSearch:
    """The task for one window in raw geometry, where only the pixels' positions tell where the shapes lie."""

    polygons: Polygons
    points: Points

    def __call__(self, window: Window, read: Arrays) -> _WindowMatch | None:
        positions, points = positions_in(read), self.points
        assert positions is not None
        is_known = np.isfinite(positions[0] + positions[1])
        if not is_known.any():
            return None
        held = np.array([shape for shape, pixels in self.polygons.among(positions) if len(pixels)], np.int64)
        wanted = np.flatnonzero(~(points.is_fallback & np.isin(points.shape, held)))
        block = PixelBlock(window.rows.start, window.columns.start, *positions)
        reach = reach_of(pixel_spacing(*positions, in_degrees=True))
        found = nearest_pixels([block], points.x[wanted], points.y[wanted], reach, in_degrees=True)
        is_on = found.row >= 0
        bounds = np.array([end(angles[is_known]) for end in (np.min, np.max) for angles in positions], float)
        return _WindowMatch(held, wanted[is_on], Nearest(*(each[is_on] for each in found)), bounds)

    def cover(self, matches: Sequence[_WindowMatch], held: list[np.ndarray]) -> Cover:
        """A point that lies on pixels of several windows takes the nearest."""
        count = len(self.points.shape)
        best = Nearest(np.full(count, -1), np.zeros(count, int), np.full(count, np.inf))
        for match in matches:
            best.improve(match.points, match.pixels)
        point_pixels = _point_pixels(self.points, best.row, best.column, best.row >= 0, held)
        return Cover(self.polygons, point_pixels, in_degrees=True)


def _place_in_raw_geometry(geometries: np.ndarray, crs: str, image: Image, runner: Runner) -> tuple[Placed, np.ndarray]:
    """It takes a pass over the pixels' positions, and so also returns the windows' outlines, in degrees."""
    search = _RawSearch(*decompose(_reprojected(geometries, crs, WGS84), _LINE_STEP_DEGREES))
    windows = image.frame.windows()
    by_window = list(runner.each("locate", windows, image.position_pieces, search))
    matches = [match for match in by_window if match]
    if not matches:
        raise AvngError(f"{image.name}: no pixel has a longitude and latitude")
    held = [match.held if match else np.zeros(0, np.int64) for match in by_window]
    boxes = np.array([shapely.box(*match.bounds) for match in matches])
    return _placed(search.cover(matches, held), len(geometries), windows, held), boxes


def _none_on(shapes: Shapes, crs: str | None, image: Image, extent: Sequence[float]) -> AvngError:
    """The refusal of shapes that all miss the image. `extent` is the image's, in the shapes' coordinates."""

    def spans(bounds: Sequence[float]) -> str:
        left, low, right, high = bounds
        return f"x {left:.8g} to {right:.8g}, y {low:.8g} to {high:.8g}"

    swapped = shapely.transform(shapes.geometries, lambda corners: corners[:, ::-1])
    if np.isfinite(extent).all() and shapely.intersects(swapped, shapely.box(*extent)).any():
        hint = f"are {'latitude and longitude (or x and y)' if crs else 'rows and columns'} swapped?"
    else:
        hint = f"they span {spans(shapely.total_bounds(shapes.geometries))}, and it spans {spans(extent)}"
    return NoPixelError(f"{shapes.source}: none of its shapes lies on {image.name}; {hint}")


def place_shapes(image: Image, shapes: Shapes, runner: Runner, warns: bool = True) -> Placed:
    """Finds the pixels of each shape. It refuses shapes that all miss the image, and `warns` if some do."""
    frame, crs = image.frame, _crs_on(shapes, image)
    if shapes.image_shape and shapes.image_shape != frame.shape:
        lines, samples = shapes.image_shape
        raise AvngError(
            f"{shapes.source}: counts the pixels of an image of {lines} lines and {samples} samples, "
            f"and {image.name} has {frame.lines} and {frame.samples}"
        )
    if crs is None:
        placed = _place_on_grid(shapes.geometries, crs, frame)
        outline = shapely.box(0, 0, frame.samples, frame.lines)
    elif frame.grid:
        placed = _place_on_grid(shapes.geometries, crs, frame)
        outline = _reprojected(np.array([_outline_of(frame)]), frame.grid.crs, crs)
    else:
        placed, boxes = _place_in_raw_geometry(shapes.geometries, crs, image, runner)
        outline = _reprojected(boxes, WGS84, crs)
    if not placed.is_on.any():
        raise _none_on(shapes, crs, image, shapely.total_bounds(outline))
    if warns and len(off := np.flatnonzero(~placed.is_on & ~shapely.is_empty(shapes.geometries))):
        message = "%s: %d of its %d shapes lie off %s; the first is number %d"
        log.warning(message, shapes.source, len(off), len(shapes), image.name, off[0] + 1)
    return placed


def place_together(image: Image, sources: Sequence[Shapes], runner: Runner) -> Placed:
    """Places the shapes of several sources, each in its own coordinates, and numbers them through."""
    parts = [place_shapes(image, shapes, runner) for shapes in sources]
    for shapes, part in zip(sources, parts, strict=True):
        if part.cover.in_degrees != parts[0].cover.in_degrees:
            raise AvngError(
                f"{shapes.source}: cannot join {sources[0].source} in raw geometry, "
                "as only one of them counts rows and columns; summarise by each in turn"
            )
    used = {(window.rows.start, window.columns.start): window for part in parts for window in part.windows}
    cover = Cover.joined([part.cover for part in parts], [len(shapes) for shapes in sources])
    return Placed(cover, [used[corner] for corner in sorted(used)], np.concatenate([part.is_on for part in parts]))


def in_one_system(image: Image, sources: Sequence[Shapes]) -> tuple[np.ndarray, str | None]:
    """The geometries of all `sources`, and their coordinate system: the first's, as it is taken on `image`."""
    systems = [_crs_on(shapes, image) for shapes in sources]
    first, parts = systems[0], []
    for shapes, crs in zip(sources, systems, strict=True):
        if (crs is None) != (first is None):
            raise AvngError(f"{shapes.source}: cannot share a layer with {sources[0].source}: only one counts pixels")
        parts.append(_reprojected(shapes.geometries, crs, first) if crs and first else shapes.geometries)
    return np.concatenate(parts), first
