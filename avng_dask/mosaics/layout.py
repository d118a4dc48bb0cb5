"""The mosaic's grid, its tasks, and the part of each line that a task needs. Where no line lies there is no task."""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np
import shapely

from avng_dask.errors import AvngError
from avng_dask.exports.views import check_resolution
from avng_dask.mosaics.footprints import CELL, Footprint
from avng_dask.mosaics.lines import Line
from avng_dask.raster.frame import Frame, Window
from avng_dask.raster.image import POSITION, SQUARE_TILE, Image, tile_for
from avng_dask.raster.locating import projected, utm_at
from avng_dask.raster.mapgrid import WGS84, MapGrid, transformer

_ALIGNED = 1e-3  # of a pixel
_MOST_PIXELS = 10**11
_SIDE_STEP = SQUARE_TILE[1]
# A task as wide as a line reads it about twice. Only Zarr can be read a few bands at a time, and so in large tasks.
_ZARR_SIDE, _SHORT_ZARR_SIDE, _FILE_SIDE, _OBJECT_SIDE = 1024, 768, 512, 256
_HALO = 2  # pixels without data beside those with it, so that a gap stays a gap


class LinePart(NamedTuple):
    """The part of a line that one task needs."""

    window: Window
    """Of the line, with its halo."""
    hull: shapely.Geometry
    """Round its data there, on the mosaic's map."""


class Layout(NamedTuple):
    """A mosaic's frame, and its division into tasks."""

    frame: Frame
    """Its tile is a stored chunk."""
    task: tuple[int, int]
    """The rows and columns of one task, which are whole chunks."""
    parts: dict[tuple[int, int], dict[int, LinePart]]
    """By a task's first row and column, and then by line."""

    @property
    def windows(self) -> list[Window]:
        """Those of the tasks, row by row."""
        return [self.window(corner) for corner in sorted(self.parts)]

    def window(self, corner: tuple[int, int]) -> Window:
        """That of the task whose first row and column are `corner`."""
        spans = zip(corner, self.task, self.frame.shape, strict=True)
        return Window(*(slice(start, min(start + step, size)) for start, step, size in spans))

    def parts_in(self, window: Window) -> dict[int, LinePart]:
        return self.parts[window.rows.start, window.columns.start]


def _common_grid(images: Sequence[Image]) -> MapGrid | None:
    """The first line's grid, if all are north-up and their pixels coincide."""
    first = images[0].frame.grid
    for frame in (image.frame for image in images):
        if not (first and frame.grid and frame.grid.north_up and frame.grid.crs == first.crs):
            return None
        a, _, c, _, e, f = first.transform
        x, y = frame.grid.centres(np.array([0, frame.lines]) - 0.5, np.array([0, frame.samples]) - 0.5)
        edges = np.array([(x - c) / a, (y - f) / e])
        expected = np.rint(edges[:, :1]) + np.array([[0, frame.samples], [0, frame.lines]])
        if abs(edges - expected).max() > _ALIGNED:
            return None
    return first


def _is_in_metres(crs: str) -> bool:
    import pyproj

    system = pyproj.CRS(crs)
    return system.is_projected and system.axis_info[0].unit_conversion_factor == 1


def _some_position(image: Image) -> tuple[float, float] | None:
    """The longitude and latitude of a pixel near the middle of the image, if any has them."""
    frame = image.frame
    if frame.grid:
        x, y = frame.grid.centres(np.array([frame.lines // 2]), np.array([frame.samples // 2]))
        found: Iterator = iter([projected(frame.grid.crs, WGS84, x, y)])
    else:
        windows = sorted(frame.windows(), key=lambda window: abs(window.rows.start - frame.lines / 2))
        found = ([image.variables[axis].read(window) for axis in POSITION] for window in windows)
    for longitude, latitude in found:
        if (known := (abs(longitude) <= 360) & (abs(latitude) <= 90)).any():
            return float(longitude[known][known.sum() // 2]), float(latitude[known][known.sum() // 2])
    return None


def choose_crs(images: Sequence[Image], resolution: float | None) -> str:
    """The mosaic's coordinate system is that of the most lines: their own if in metres, and else their UTM zone."""
    if resolution is None and (common := _common_grid(images)):
        return common.crs
    votes = Counter(image.frame.grid.crs for image in images if image.frame.grid)
    votes = Counter({crs: count for crs, count in votes.items() if _is_in_metres(crs)})
    votes = votes or Counter(utm_at(*position) for image in images if (position := _some_position(image)))
    if not votes:
        raise AvngError(f"{images[0].name}: no pixel has a position")
    return min(votes, key=lambda crs: (-votes[crs], crs))


def _pixel_lattice(
    images: Sequence[Image], footprints: Sequence[Footprint], crs: str, resolution: float | None
) -> MapGrid:
    """The mosaic's pixel size and alignment, as a grid that is yet to be cut to the lines.

    By default pixels are 1/sqrt(2) of the finest line's, the coarsest at which a turned grid loses none of them.
    """
    common = _common_grid(images)
    if common and common.crs == crs:
        _, _, west, _, _, north = common.transform
        return common if resolution is None else MapGrid(crs, (resolution, 0.0, west, 0.0, -resolution, north))
    if resolution is None:
        finest = min(footprint.pixel_size for footprint in footprints) / math.sqrt(2)
        digits = 1 - math.floor(math.log10(finest))
        resolution = math.floor(finest * 10**digits) / 10**digits
    return MapGrid(crs, (resolution, 0.0, 0.0, 0.0, -resolution, 0.0))


def _bounds(images: Sequence[Image], footprints: Sequence[Footprint], lattice: MapGrid) -> np.ndarray:
    """West, south, east and north: of the whole images if they share a grid, and else of their data."""
    common = _common_grid(images)
    if common and common.crs == lattice.crs:
        frames = [image.frame for image in images]
        ends = [
            grid.centres(np.array([each.lines, 0]) - 0.5, np.array([0, each.samples]) - 0.5)
            for each in frames
            if (grid := each.grid)
        ]
        boxes = np.array(ends).transpose(0, 2, 1).reshape(-1, 4)
    else:
        boxes = np.concatenate([_cell_bounds(footprint) for footprint in footprints])
    return np.r_[boxes[:, :2].min(axis=0), boxes[:, 2:].max(axis=0)]


def _cell_bounds(footprint: Footprint) -> np.ndarray:
    """(cell, 4): west, south, east and north of the ground that each cell's pixels reach."""
    return footprint.boxes + footprint.swath.reach * np.array([-1, -1, 1, 1])


def _no_data_error(name: str, bbox: Sequence[float] | None) -> AvngError:
    where = f" in the box {tuple(bbox)} (west, south, east, north)" if bbox else ""
    return AvngError(f"{name}: no line has a pixel with data{where}")


def _within_box(crs: str, bounds: np.ndarray, bbox: Sequence[float], name: str) -> np.ndarray:
    """The part of `bounds`, which are in the units of `crs`, within `bbox`, in degrees."""
    # A box as large as a continent has no shape in one UTM zone, so it is first cut to the lines.
    own = list(transformer(crs, WGS84).transform_bounds(*bounds))
    own[2] += 360 * (own[2] < own[0])
    turn = 360 * round((own[0] + own[2] - bbox[0] - bbox[2]) / 720) * np.array([1, 0, 1, 0])
    box = np.array(bbox) + turn
    box = np.r_[np.maximum(box[:2], own[:2]), np.minimum(box[2:], own[2:])]
    if (box[:2] >= box[2:]).any():
        raise _no_data_error(name, bbox)
    box = np.array(transformer(WGS84, crs).transform_bounds(*box))
    part = np.r_[np.maximum(bounds[:2], box[:2]), np.minimum(bounds[2:], box[2:])]
    if (part[:2] >= part[2:]).any():
        raise _no_data_error(name, bbox)
    return part


def _framed(lattice: MapGrid, bounds: np.ndarray, bbox: Sequence[float] | None, name: str) -> Frame:
    """The part of the lattice that covers `bounds`, which are in its own units. `bbox` and `name` are for errors."""
    a, _, c, _, e, f = lattice.transform
    west, south, east, north = bounds
    left, top = (math.floor(edge + _ALIGNED) for edge in ((west - c) / a, (north - f) / e))
    right, bottom = (math.ceil(edge - _ALIGNED) for edge in ((east - c) / a, (south - f) / e))
    lines, samples = bottom - top, right - left
    if min(lines, samples) < 1:
        raise _no_data_error(name, bbox)
    if lines * samples > _MOST_PIXELS:
        raise AvngError(f"{name}: the mosaic would have {lines} x {samples} pixels; give a box or a resolution")
    grid = MapGrid(lattice.crs, (a, 0.0, c + a * left, 0.0, e, f + e * top))
    return Frame("the mosaic", lines, samples, tile_for(lines, samples), grid)


def _task_side(lines: Sequence[Line], footprints: Sequence[Footprint], pixel_size: float) -> int:
    """A task's side in the mosaic's pixels: about a swath's width, within what memory allows."""
    has_objects, is_all_zarr = any(line.is_object for line in lines), all(line.is_zarr for line in lines)
    # One line must fill the largest tasks, or memory would grow with the number of lines.
    area = np.median(
        [len(footprint.corners) * (CELL * footprint.pixel_size / pixel_size) ** 2 for footprint in footprints]
    )
    zarr_side = _ZARR_SIDE if area >= 2 * _ZARR_SIDE**2 else _SHORT_ZARR_SIDE
    largest = _OBJECT_SIDE if has_objects else zarr_side if is_all_zarr else _FILE_SIDE
    width = np.median([footprint.swath.width * footprint.pixel_size for footprint in footprints]) / pixel_size
    return min(math.ceil(width / _SIDE_STEP) * _SIDE_STEP, largest)


def _parts(line: Frame, footprint: Footprint, layout: Layout) -> Iterator[tuple[tuple[int, int], LinePart]]:
    """Each task that a line reaches, by its first row and column, with the line's part in it."""
    frame, task = layout.frame, np.array(layout.task)
    assert frame.grid is not None
    boxes = _cell_bounds(footprint)
    first = np.array(frame.grid.pixels(boxes[:, 0], boxes[:, 3])).T.clip(min=0)
    last = np.minimum(np.array(frame.grid.pixels(boxes[:, 2], boxes[:, 1])).T, np.array(frame.shape) - 1)
    spans = np.where(last >= first, last // task - first // task + 1, 0)
    counts = spans.prod(axis=1)
    cell = np.repeat(np.arange(len(boxes)), counts)
    nth = np.arange(len(cell)) - (counts.cumsum() - counts)[cell]
    corners = (first[cell] // task + np.column_stack(np.divmod(nth, spans[cell, 1]))) * task
    for corner in np.unique(corners, axis=0):
        cells = cell[(corners == corner).all(axis=1)]
        starts = (footprint.corners[cells].min(axis=0) - _HALO).clip(min=0)
        stops = np.minimum(footprint.corners[cells].max(axis=0) + CELL + _HALO, line.shape)
        hull = shapely.geometrycollections(shapely.box(*boxes[cells].T)).convex_hull
        yield (int(corner[0]), int(corner[1])), LinePart(Window(*map(slice, starts.tolist(), stops.tolist())), hull)


def lay_out(
    lines: Sequence[Line],
    footprints: Mapping[int, Footprint],
    crs: str,
    resolution: float | None,
    bbox: Sequence[float] | None,
    whole_box: bool = False,
) -> Layout:
    """The mosaic's grid and tasks. `resolution` is in the units of `crs`, and `bbox` in degrees.

    The grid ends with the lines' data, or with `whole_box` covers `bbox`, and so stays the same as lines are added.
    """
    images, known = [line.image for line in lines], list(footprints.values())
    if not known:
        raise _no_data_error(images[0].name, None)
    lattice = _pixel_lattice(images, known, crs, resolution)
    name, whole = images[0].name, _bounds(images, known, lattice)
    bounds = whole if bbox is None else _within_box(lattice.crs, whole, bbox, name)
    if resolution:
        check_resolution(name, resolution, min(each.pixel_size for each in known), whole.tolist(), bounds.tolist())
    if whole_box and bbox:
        bounds = np.array(transformer(WGS84, lattice.crs).transform_bounds(*np.array(bbox)))
        if not np.isfinite(bounds).all():
            raise AvngError(f"the box {tuple(bbox)} is too large for one map; give a site's")
    frame = _framed(lattice, bounds, bbox, name)
    # Chunks are as tall as the windows in which the analysis verbs read, so that they read each chunk once.
    side, (height, width) = _task_side(lines, known, lattice.transform[0]), frame.tile
    frame = Frame(frame.name, *frame.shape, (height, min(width, side)), frame.grid)
    layout = Layout(frame, (max(side // height, 1) * height, min(side, frame.samples)), {})
    for number, footprint in footprints.items():
        for corner, part in _parts(images[number].frame, footprint, layout):
            layout.parts.setdefault(corner, {})[number] = part
    if not layout.parts:
        raise _no_data_error(images[0].name, bbox)
    return layout
