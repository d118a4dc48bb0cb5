"""Output grids, and for each output tile the L2 pixels that fill it. Resampling is by nearest pixel."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Sequence
from functools import cached_property, lru_cache
from typing import TYPE_CHECKING

import numpy as np

from avng_dask.errors import AvngError
from avng_dask.nodata import LOWEST_GROUND_M
from avng_dask.raster import locating
from avng_dask.raster.frame import Frame
from avng_dask.raster.mapgrid import WGS84, LookupTable, MapGrid, transformer
from avng_dask.raster.writing import View

if TYPE_CHECKING:
    import xarray as xr

_PROJECTED_BLOCKS = 256  # of under 1 MB each, since every tile and overview needs some again
_MAX_PIXELS = 4 * 10**9
MOST_OVERSAMPLING = 10
"""Output pixels along one of the source's. Finer ones add only copies, at a cost that grows as their square."""

_SMALL_GRID_PIXELS = 10**6  # cheap at any resolution
_USUAL_PIXEL_M = 5.0  # for a line in which no two neighbours are located


def _located_blocks(
    l2: xr.Dataset, frame: Frame, starts: Sequence[int] = ()
) -> Iterator[tuple[int, np.ndarray, np.ndarray]]:
    """The first row, longitudes and latitudes of each block of rows, or only of those at `starts`."""
    for start in starts or range(0, frame.lines, frame.tile[0]):
        rows = slice(start, start + frame.tile[0])
        longitude, latitude = (l2.variables[name][rows].values for name in ("longitude", "latitude"))
        # A stored product may hold JPL's codes as positions.
        unlocated = l2.variables["elevation"][rows].values < LOWEST_GROUND_M if "elevation" in l2.variables else False
        yield start, np.where(unlocated, np.nan, longitude), np.where(unlocated, np.nan, latitude)


def _misses(frame: Frame, bbox: Sequence[float] | None) -> AvngError:
    return AvngError(f"{frame.name}: no pixel lies in the box {tuple(bbox or ())} (west, south, east, north)")


def check_extent(bbox: Sequence[float] | None, resolution: float | None) -> None:
    if bbox is not None and not (
        len(bbox) == 4 and -180 <= bbox[0] < bbox[2] <= 360 and -90 <= bbox[1] < bbox[3] <= 90
    ):
        raise AvngError(f"the box {tuple(bbox)} must be west, south, east, north in degrees")
    if resolution is not None and not resolution > 0:
        raise AvngError("the resolution must be positive")


def native_view(l2: xr.Dataset, frame: Frame, bbox: Sequence[float] | None) -> View:
    """The smallest window of the line's own pixels that holds all of them in `bbox`."""
    if bbox is None:
        return View(frame.shape, frame.grid)
    rows, columns = np.zeros(frame.lines, bool), np.zeros(frame.samples, bool)
    for start, longitude, latitude in _located_blocks(l2, frame):
        inside = ((longitude - bbox[0]) % 360 <= bbox[2] - bbox[0]) & (latitude >= bbox[1]) & (latitude <= bbox[3])
        rows[start : start + len(inside)] = inside.any(axis=1)
        columns |= inside.any(axis=0)
    if not rows.any():
        raise _misses(frame, bbox)
    return _window(frame.grid, rows, columns)


def _window(grid: MapGrid | None, rows: np.ndarray, columns: np.ndarray) -> View:
    """From the first to the last of the rows and columns that are marked."""
    (top, bottom), (left, right) = (np.flatnonzero(hit)[[0, -1]].tolist() for hit in (rows, columns))
    if grid:
        a, b, c, d, e, f = grid.transform
        grid = MapGrid(grid.crs, (a, b, c + a * left + b * top, d, e, f + d * left + e * top))
    return View((bottom - top + 1, right - left + 1), grid, (top, left))


def _flipped(view: View) -> View:
    """The same pixels north-up, given a window of a grid whose rows run north, or whose columns run west."""
    assert view.grid is not None
    (a, _, c, _, e, f), (lines, samples) = view.grid.transform, view.shape
    grid = MapGrid(view.grid.crs, (abs(a), 0.0, min(c, c + a * samples), 0.0, -abs(e), max(f, f + e * lines)))
    row = view.origin[0] + np.arange(lines)[:: 1 if e < 0 else -1]
    column = view.origin[1] + np.arange(samples)[:: 1 if a > 0 else -1]

    def lookup(rows: slice, columns: slice) -> tuple[np.ndarray, np.ndarray]:
        down, across = np.meshgrid(row[rows], column[columns], indexing="ij")
        return down, across

    return View(view.shape, grid, lookup=lookup, is_flipped=True)


def _projected_box(bbox: Sequence[float], crs: str) -> tuple[float, float, float, float]:
    west, south, east, north = bbox
    return transformer(WGS84, crs).transform_bounds(west, south, east, north)


def _table_view(table: LookupTable, frame: Frame, bbox: Sequence[float] | None) -> View:
    """The north-up grid of the delivery's lookup table, or its cells in the box."""
    view = View(table.row.shape, table.grid)
    if bbox is not None:
        west, south, east, north = _projected_box(bbox, table.grid.crs)
        x = table.grid.centres(np.zeros(1), np.arange(view.shape[1]))[0]
        y = table.grid.centres(np.arange(view.shape[0]), np.zeros(1))[1]
        rows, columns = (y >= south) & (y <= north), (x >= west) & (x <= east)
        if not (table.row[np.ix_(rows, columns)] >= 0).any():
            raise _misses(frame, bbox)
        view = _window(table.grid, rows, columns)
    top, left = view.origin
    row, column = table.row[top:, left:], table.column[top:, left:]
    return View(view.shape, view.grid, lookup=lambda rows, columns: (row[rows, columns], column[rows, columns]))


def _source(l2: xr.Dataset, frame: Frame, table: LookupTable | None) -> _Mapped | _Swath:
    if frame.grid:
        return _Mapped(frame.grid, frame.shape)
    return _LookedUp(table) if table else _Swath(l2, frame)


def check_resolution(
    name: str, resolution: float, pixel_size: float, whole: Sequence[float], part: Sequence[float]
) -> None:
    """Refuses a `resolution` that can only be a slip, such as degrees given for metres.

    `whole` bounds the source and `part` the output: west, south, east and north. All are in the map's units.
    """
    own = f"{name}: its pixels are {pixel_size:.3g} wide in the map's units, usually metres"
    extent = max(whole[2] - whole[0], whole[3] - whole[1])
    if resolution > max(extent, pixel_size):
        raise AvngError(f"{own}, and a resolution of {resolution:g} is more than all of it, {extent:.4g}")
    area = (part[2] - part[0]) * (part[3] - part[1])
    if resolution < min(pixel_size / MOST_OVERSAMPLING, math.sqrt(area / _SMALL_GRID_PIXELS)):
        raise AvngError(
            f"{own}, and a resolution of {resolution:g} is over {MOST_OVERSAMPLING} times as fine; "
            "give a box or a resolution nearer to theirs"
        )


def north_up_view(
    l2: xr.Dataset, frame: Frame, bbox: Sequence[float] | None, resolution: float | None, table: LookupTable | None
) -> View:
    """A north-up grid over the line, or over its part in `bbox` (west, south, east, north in degrees).

    Without a `resolution` in map units, it is the line's own grid or its lookup `table`'s, if that is north-up.
    A south-up or mirrored grid is only flipped. Otherwise pixels are 1/sqrt(2) of the line's, the coarsest at which a
    turned grid loses none of them.
    """
    if frame.grid and frame.grid.north_up and resolution is None:
        return native_view(l2, frame, bbox)
    if frame.grid and frame.grid.transform[1] == frame.grid.transform[3] == 0 and resolution is None:
        return _flipped(native_view(l2, frame, bbox))
    if table and table.grid.north_up and resolution is None:
        return _table_view(table, frame, bbox)
    source = _source(l2, frame, table)
    size, bounds = resolution or source.pixel_size / math.sqrt(2), source.bounds
    if bbox is not None:
        box = _projected_box(bbox, source.crs)
        bounds = (*np.maximum(bounds[:2], box[:2]), *np.minimum(bounds[2:], box[2:]))
    west, south, east, north = map(float, bounds)
    if west >= east or south >= north:
        raise _misses(frame, bbox)
    if resolution:
        check_resolution(frame.name, resolution, source.pixel_size, source.bounds, bounds)
    shape = math.ceil((north - south) / size), math.ceil((east - west) / size)
    if shape[0] * shape[1] > _MAX_PIXELS:
        raise AvngError(
            f"{frame.name}: a north-up grid would have {shape[0]} x {shape[1]} pixels; give a box or a resolution"
        )
    grid = MapGrid(source.crs, (size, 0.0, west, 0.0, -size, north))

    def lookup(rows: slice, columns: slice) -> tuple[np.ndarray, np.ndarray]:
        x, _ = grid.centres(np.zeros(1), np.r_[columns][None])
        _, y = grid.centres(np.r_[rows][:, None], np.zeros(1))
        return source.find(x, y)

    return View(shape, grid, lookup=lookup)


class _Mapped:
    """An orthorectified line."""

    def __init__(self, grid: MapGrid, shape: tuple[int, ...]) -> None:
        self._grid, self.crs = grid, grid.crs
        self._lines, self._samples = shape
        a, b, _, d, e, _ = grid.transform
        area, longer_side = abs(a * e - b * d), max(math.hypot(a, d), math.hypot(b, e))
        self.pixel_size = area / longer_side  # its least width, even if it is sheared
        x, y = grid.centres(np.array([[0], [self._lines]]) - 0.5, np.array([0, self._samples]) - 0.5)
        self.bounds: tuple[float, ...] = x.min(), y.min(), x.max(), y.max()

    def find(self, x: np.ndarray, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return locating.on_grid(self._grid, (self._lines, self._samples), x, y)


class _LookedUp(_Mapped):
    """A line in raw geometry that came with a lookup table."""

    def __init__(self, table: LookupTable) -> None:
        super().__init__(table.grid, table.row.shape)
        self._table = table

    def find(self, x: np.ndarray, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        row, column = super().find(x, y)
        cell = row, np.where(row < 0, 0, column)
        return np.where(row < 0, -1, self._table.row[cell]), self._table.column[cell]


class _Swath:
    """A line in raw geometry, put on the UTM zone of its first pixel."""

    def __init__(self, l2: xr.Dataset, frame: Frame) -> None:
        self._l2, self._frame, self.crs = l2, frame, ""
        self._boxes: dict[int, tuple[float, ...]] = {}
        steps: tuple[list[float], list[float]] = [], []
        for start, longitude, latitude in _located_blocks(l2, frame):
            if not (known := np.isfinite(longitude + latitude)).any():
                continue
            self.crs = self.crs or locating.utm_at(longitude[known][0], latitude[known][0])
            *_, x, y = self._projected(start)
            self._boxes[start] = x[known].min(), y[known].min(), x[known].max(), y[known].max()
            for found, step in zip(steps, locating.pixel_spacing(x, y), strict=True):
                found += [step] if math.isfinite(step) else []
        spacing = [float(np.median(found)) for found in steps if found] or [_USUAL_PIXEL_M]
        self.pixel_size = min(spacing)
        self._reach = locating.reach_of(spacing)
        boxes, half = np.array(list(self._boxes.values())), max(spacing) / 2
        self.bounds = (*(boxes[:, :2].min(axis=0) - half), *(boxes[:, 2:].max(axis=0) + half))

    def find(self, x: np.ndarray, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The pixels under a north-up grid, given one row of its `x` and one column of its `y`."""
        reach = self._reach
        west, south, east, north = x.min() - reach, y.min() - reach, x.max() + reach, y.max() + reach
        starts = [
            at
            for at, box in self._boxes.items()
            if box[0] < east and box[2] > west and box[1] < north and box[3] > south
        ]
        return locating.nearest_pixels(map(self._projected, starts), x, y, reach)[:2]

    def __getstate__(self) -> dict[str, object]:
        return {name: value for name, value in vars(self).items() if name != "_projected"}

    @cached_property
    def _projected(self) -> Callable[[int], locating.PixelBlock]:
        return lru_cache(_PROJECTED_BLOCKS)(self._project)

    def _project(self, start: int) -> locating.PixelBlock:
        ((_, longitude, latitude),) = _located_blocks(self._l2, self._frame, [start])
        return locating.PixelBlock(start, 0, *locating.projected(WGS84, self.crs, longitude, latitude))
