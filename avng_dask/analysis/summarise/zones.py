"""What a map is summarised by: the user's shapes, square cells, or the whole of it."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from avng_dask.analysis.maps.areas import metres_per_unit
from avng_dask.analysis.maps.sampling import place_shapes
from avng_dask.analysis.summarise.cells import Cells, utm_at
from avng_dask.analysis.zones.cover import Located, Members
from avng_dask.engine.runner import Arrays, Runner
from avng_dask.errors import AvngError
from avng_dask.formats.vectors.shapes import Shapes
from avng_dask.raster.frame import Frame, Window
from avng_dask.raster.image import Image, positions
from avng_dask.raster.mapgrid import WGS84, transformer

_NAME_FIELDS = ("zone", "name", "plot", "plotname", "plotid", "field", "fieldid", "site", "ward", "id", "label")
_LEAST_SHARE_OF_PIXEL = 0.999


class Zoning(NamedTuple):
    size: int
    windows: list[Window]
    members: Callable[[Window, Located | None], Iterator[Members]]
    """For the workers."""
    names: list[str] | None = None
    """Cells have only numbers."""
    fields: dict[str, Any] | None = None
    cells: Cells | None = None


def _everything(window: Window, located: Located | None) -> Iterator[Members]:
    count = math.prod(window.shape)
    yield Members(np.zeros(count, int), np.arange(count))


def whole(image: Image) -> Zoning:
    return Zoning(1, image.frame.windows(), _everything, ["all"])


def _names(shapes: Shapes) -> list[str]:
    """From a field that tells all the shapes apart; otherwise their numbers."""
    likely = [found for title in _NAME_FIELDS if (found := shapes.find_field(title))]
    texts = [title for title, cells in shapes.fields.items() if any(cell[:1].isalpha() for cell in cells)]
    distinct = (cells for title in (*likely, *texts) if len(set(cells := shapes.fields[title]) - {""}) == len(shapes))
    return list(next(distinct, None) or map(str, range(1, len(shapes) + 1)))


def by_shapes(image: Image, shapes: Shapes, by: str | None, runner: Runner) -> Zoning:
    """With `by`, shapes that share that field's value make one zone."""
    labels = shapes.labels(by) if by else None
    placed = place_shapes(image, shapes, runner)
    if labels is None:
        return Zoning(len(shapes), placed.windows, placed.cover.members, _names(shapes), shapes.fields)
    places = {label: at for at, label in enumerate(dict.fromkeys(labels))}
    cover = placed.cover.grouped(np.array([places[label] for label in labels]))
    return Zoning(len(places), placed.windows, cover.members, list(places))


@dataclass(frozen=True)
class _Extent:
    """Of a window's pixels in `crs`: left, low, right and high."""

    frame: Frame
    crs: str

    def __call__(self, window: Window, read: Arrays) -> np.ndarray:
        located = positions(self.frame, window, read)
        assert located is not None
        places = np.reshape(transformer(WGS84, self.crs).transform(*located), (2, -1))
        places = places[:, np.isfinite(places).all(axis=0)]
        return np.r_[places.min(axis=1, initial=np.inf), places.max(axis=1, initial=-np.inf)]


def _some_position(image: Image) -> tuple[float, float]:
    """Near the middle of the line."""
    windows = image.frame.windows()
    for window in sorted(windows, key=lambda each: abs(each.rows.start + each.rows.stop - image.frame.lines)):
        read = {name: image.variables[name].read(window) for name in image.position_pieces(window)}
        places = np.reshape(positions(image.frame, window, read), (2, -1))  # type: ignore[arg-type]
        if len(known := np.flatnonzero(np.isfinite(places).all(axis=0))):
            longitude, latitude = places[:, known[len(known) // 2]].tolist()
            return longitude, latitude
    raise AvngError(f"{image.name}: no pixel has a longitude and latitude")


def _cells(image: Image, metres: float, runner: Runner) -> Cells:
    """Where the image has no grid in metres or feet, they lie in its UTM zone."""
    frame = image.frame
    if frame.grid and (unit := metres_per_unit(frame.grid.crs)):
        a, b, _, d, e, _ = frame.grid.transform
        if metres < _LEAST_SHARE_OF_PIXEL * (pixel := unit * max(math.hypot(a, d), math.hypot(b, e))):
            raise AvngError(f"{image.name}: its pixels of {pixel:.3g} m are larger than cells of {metres:g} m")
        return Cells.along(frame, metres / unit)
    crs = utm_at(*_some_position(image))
    extents = np.array(list(runner.each("locate", frame.windows(), image.position_pieces, _Extent(frame, crs))))
    return Cells.north_up(crs, np.r_[extents[:, :2].min(axis=0), extents[:, 2:].max(axis=0)], metres, frame.grid)


def by_cells(image: Image, metres: float, runner: Runner) -> Zoning:
    if not image.is_located:
        raise AvngError(f"{image.name}: has no place on the map, so a cell in metres has no size on it")
    cells = _cells(image, metres, runner)
    return Zoning(cells.count, image.frame.windows(), cells.members, cells=cells)
