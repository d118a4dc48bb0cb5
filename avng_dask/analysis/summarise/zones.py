"""The zones that a map is summarised by: the user's shapes, square cells, or the whole image."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import shapely

from avng_dask.analysis.maps.geometry import metres_per_unit, read_positions
from avng_dask.analysis.maps.sampling import listed
from avng_dask.analysis.summarise.tables import Outlines
from avng_dask.analysis.zones.cover import Members, Positions
from avng_dask.analysis.zones.placing import in_one_system, place_together
from avng_dask.engine.runner import Runner
from avng_dask.engine.tasks import Arrays
from avng_dask.errors import AvngError
from avng_dask.formats.vectors.shapes import Shapes, find_field, joined_fields, one_spelling
from avng_dask.raster.frame import Frame, Window
from avng_dask.raster.image import Image, positions
from avng_dask.raster.locating import utm_at
from avng_dask.raster.mapgrid import WGS84, MapGrid, transformer

_NAME_FIELDS = ("zone", "name", "plot", "plotname", "plotid", "field", "fieldid", "site", "ward", "id", "label")
_MIN_CELL_PIXELS = 0.999


@dataclass(frozen=True)
class Cells:
    """Square cells over an image, numbered row after row. A pixel belongs to the cell that holds its centre."""

    grid: MapGrid
    rows: int
    columns: int
    pixel_grid: MapGrid | None
    """The image's own grid, if it has one."""

    @classmethod
    def along(cls, frame: Frame, side: float) -> Cells:
        """Cells of `side`, in the grid's units, from the image's corner and along its axes.

        They are thus whole blocks of pixels where they can be.
        """
        assert frame.grid is not None
        a, b, c, d, e, f = frame.grid.transform
        across, down = side / math.hypot(a, d), side / math.hypot(b, e)
        grid = MapGrid(frame.grid.crs, (a * across, b * down, c, d * across, e * down, f))
        return cls(grid, int((frame.lines - 0.5) / down) + 1, int((frame.samples - 0.5) / across) + 1, frame.grid)

    @classmethod
    def north_up(cls, crs: str, bounds: np.ndarray, metres: float, pixel_grid: MapGrid | None) -> Cells:
        """Cells with edges on multiples of `metres`. `bounds` are left, low, right and high of the pixels' centres."""
        left, low, right, high = bounds.tolist()
        left, high = math.floor(left / metres) * metres, math.ceil(high / metres) * metres
        grid = MapGrid(crs, (metres, 0.0, left, 0.0, -metres, high))
        return cls(grid, int((high - low) / metres) + 1, int((right - left) / metres) + 1, pixel_grid)

    @property
    def count(self) -> int:
        return self.rows * self.columns

    def members(self, window: Window, located: Positions | None) -> Iterator[Members]:
        if self.pixel_grid:
            crs, (x, y) = self.pixel_grid.crs, self.pixel_grid.centres(*window.places)
        else:
            assert located is not None
            crs, (x, y) = WGS84, located
        if crs != self.grid.crs:
            x, y = transformer(crs, self.grid.crs).transform(x, y)
        pixel = np.flatnonzero(np.isfinite(x + y))
        rows, columns = self.grid.pixels(x.ravel()[pixel], y.ravel()[pixel])
        cell = rows.clip(0, self.rows - 1) * self.columns + columns.clip(0, self.columns - 1)  # against rounding
        order = np.argsort(cell, kind="stable")
        yield Members(cell[order], pixel[order])


class Zoning(NamedTuple):
    """A set of `size` zones on an image, and the windows that hold any."""

    size: int
    windows: list[Window]
    members: Callable[[Window, Positions | None], Iterator[Members]]
    """Runs on a worker, and gives the pairs of a zone and a pixel in a window."""
    names: list[str] | None = None
    """None for cells, which are numbered."""
    fields: dict[str, Any] | None = None
    """The shapes' attributes, to be copied to the table."""
    cells: Cells | None = None
    outlines: Callable[[], Outlines] | None = None
    """Of shapes."""


def _all_pixels(window: Window, located: Positions | None) -> Iterator[Members]:
    count = math.prod(window.shape)
    yield Members(np.zeros(count, int), np.arange(count))


def whole_image(image: Image) -> Zoning:
    return Zoning(1, image.frame.windows(), _all_pixels, ["all"])


def _names(fields: Mapping[str, Sequence[str]], count: int) -> list[str]:
    """A name for each of `count` shapes, from a field that tells them all apart; otherwise their numbers."""
    likely = [found for title in _NAME_FIELDS if (found := find_field(fields, title))]
    texts = [title for title, cells in fields.items() if any(cell[:1].isalpha() for cell in cells)]
    distinct = (cells for title in (*likely, *texts) if len(set(cells := fields[title]) - {""}) == count)
    return list(next(distinct, None) or map(str, range(1, count + 1)))


def _outlines(image: Image, sources: Sequence[Shapes], zones: np.ndarray | None = None) -> Outlines:
    """In the first source's coordinates. The shapes that share one of `zones` are joined."""
    parts, crs = in_one_system(image, sources)
    if zones is not None:
        parts = np.array([shapely.union_all(parts[zones == zone]) for zone in range(zones.max() + 1)])
    return Outlines(parts, crs)


def by_shapes(image: Image, sources: Sequence[Shapes], by: str | None, runner: Runner) -> Zoning:
    """A zone for each shape of the sources; or with `by`, for each value of that field."""
    labels = [label for shapes in sources for label in shapes.labels(by)] if by else None
    placed = place_together(image, sources, runner)
    outlines = partial(_outlines, image, sources)
    if labels is None:
        fields, count = joined_fields(sources), len(placed.is_on)
        return Zoning(count, placed.windows, placed.cover.members, _names(fields, count), fields, outlines=outlines)
    if len(sources) > 1:
        labels = one_spelling(labels, listed([shapes.source for shapes in sources]))
    places = {label: at for at, label in enumerate(dict.fromkeys(labels))}
    zones = np.array([places[label] for label in labels])
    members = placed.cover.grouped(zones).members
    return Zoning(len(places), placed.windows, members, list(places), outlines=partial(outlines, zones))


@dataclass(frozen=True)
class _Extent:
    """Finds left, low, right and high of a window's pixels, in `crs`."""

    frame: Frame
    crs: str

    def __call__(self, window: Window, read: Arrays) -> np.ndarray:
        located = positions(self.frame, window, read)
        assert located is not None
        places = np.reshape(transformer(WGS84, self.crs).transform(*located), (2, -1))
        places = places[:, np.isfinite(places).all(axis=0)]
        return np.r_[places.min(axis=1, initial=np.inf), places.max(axis=1, initial=-np.inf)]


def _central_position(image: Image) -> tuple[float, float]:
    """The longitude and latitude of a pixel near the middle of the image."""
    windows = image.frame.windows()
    for window in sorted(windows, key=lambda each: abs(each.rows.start + each.rows.stop - image.frame.lines)):
        places = np.reshape(read_positions(image, window), (2, -1))  # type: ignore[arg-type]
        if len(known := np.flatnonzero(np.isfinite(places).all(axis=0))):
            longitude, latitude = places[:, known[len(known) // 2]].tolist()
            return longitude, latitude
    raise AvngError(f"{image.name}: no pixel has a longitude and latitude")


def _cells(image: Image, metres: float, runner: Runner) -> Cells:
    """Cells along the image's grid; or north up in its UTM zone, if it has no grid in metres or feet."""
    frame = image.frame
    if frame.grid and (unit := metres_per_unit(frame.grid.crs)):
        a, b, _, d, e, _ = frame.grid.transform
        if metres < _MIN_CELL_PIXELS * (pixel := unit * max(math.hypot(a, d), math.hypot(b, e))):
            raise AvngError(f"{image.name}: its pixels of {pixel:.3g} m are larger than cells of {metres:g} m")
        return Cells.along(frame, metres / unit)
    crs = utm_at(*_central_position(image))
    extents = np.array(list(runner.each("locate", frame.windows(), image.position_pieces, _Extent(frame, crs))))
    return Cells.north_up(crs, np.r_[extents[:, :2].min(axis=0), extents[:, 2:].max(axis=0)], metres, frame.grid)


def by_cells(image: Image, metres: float, runner: Runner) -> Zoning:
    """A zone for each square cell of side `metres`."""
    if not image.is_located:
        raise AvngError(f"{image.name}: has no place on the map, so a cell in metres has no size on it")
    cells = _cells(image, metres, runner)
    return Zoning(cells.count, image.frame.windows(), cells.members, cells=cells)
