"""The pixels and regions that the user marks: their spectra, and their places."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
import shapely

from avng_dask.analysis.maps.inputs import QUALITY, Input
from avng_dask.errors import AvngError
from avng_dask.raster.cube import Cube
from avng_dask.raster.frame import Frame, Window
from avng_dask.raster.mapgrid import WGS84, transformer
from avng_dask.settings import AnalysisSettings
from avng_dask.viewer.patches import blocks
from avng_dask.viewer.pixels import places
from avng_dask.viewer.subject import Subject

MOST_PIXELS = 4_000_000
"""In the box around a region."""
_STRAIGHT_PIXELS = 100  # on a map grid, an edge so long stays straight in degrees


class Mean(NamedTuple):
    values: np.ndarray
    """(band,), NaN in bad bands."""
    deviation: np.ndarray
    pixels: int
    is_flagged: bool
    """Whether every pixel has a flag that the analysis verbs leave out."""


def _box(geometry: shapely.Geometry, frame: Frame, margin: int = 0) -> Window:
    left, top, right, bottom = geometry.bounds
    spans = zip((top, left), (bottom, right), frame.shape, strict=True)
    return Window(*(slice(max(int(low) - margin, 0), min(math.ceil(high) + margin, size)) for low, high, size in spans))


def _covered(geometry: shapely.Geometry, window: Window) -> np.ndarray:
    rows, columns = window.places
    return shapely.intersects_xy(geometry, columns + 0.5, rows + 0.5)


def _stepped(geometry: shapely.Geometry, window: Window) -> shapely.Geometry:
    """The outline of the pixels that it covers."""
    changes = np.diff(_covered(geometry, window).astype(np.int8), axis=1, prepend=0, append=0)
    (rows, starts), (_, stops) = np.nonzero(changes > 0), np.nonzero(changes < 0)
    rows, left = rows + window.rows.start, window.columns.start
    return shapely.union_all(shapely.box(left + starts, rows, left + stops, rows + 1))


class Mark(NamedTuple):
    name: str
    label: str
    """Its class."""
    geometry: shapely.Geometry
    """In columns and rows from the image's corner: a pixel's centre, or an area that holds one."""

    @classmethod
    def of(cls, name: str, label: str, corners: list[tuple[float, float]], frame: Frame) -> Mark:
        if len(corners) == 2:
            raise AvngError(f"{name}: a region needs three corners")
        whole = shapely.box(0, 0, frame.samples, frame.lines)
        if len(corners) == 1:
            geometry = shapely.Point(np.floor(corners[0]) + 0.5).intersection(whole)
        else:  # an outline may cross itself, or the image's edge
            parts = shapely.get_parts(shapely.make_valid(shapely.Polygon(corners)).intersection(whole))
            geometry = shapely.union_all([part for part in parts if part.area > 0])
        if geometry.is_empty:
            raise AvngError(f"{name}: holds no pixel of the image")
        if math.prod(_box(geometry, frame).shape) > MOST_PIXELS:
            raise AvngError(f"{name}: spans over {MOST_PIXELS:,} pixels; draw a smaller one, or use `avng summarise`")
        if not _covered(geometry, _box(geometry, frame)).any():
            raise AvngError(f"{name}: holds no pixel's centre; draw a larger one")
        return cls(name, label or name, geometry)

    def pixel_count(self, frame: Frame) -> int:
        return int(_covered(self.geometry, _box(self.geometry, frame)).sum())

    def mean(self, cube: Cube) -> Mean:
        """Of the pixels that the analysis verbs would use; failing those, of all that have data."""
        for settings in (AnalysisSettings(), AnalysisSettings(mask=())):
            count, total, squares = self._sums(Input(cube, settings))
            if count:
                values, deviation = np.full((2, len(cube.order)), np.nan, np.float32)
                values[cube.good] = total / count
                deviation[cube.good] = np.sqrt(np.maximum(squares / count - (total / count) ** 2, 0))
                return Mean(values, deviation, count, is_flagged=not settings.mask)
        raise AvngError(f"{self.name}: holds no pixel with a whole spectrum")

    def _sums(self, source: Input) -> tuple[int, np.ndarray, np.ndarray]:
        cube, reading = source.cube, source.reading(source.cube.good)
        count, total, squares = 0, np.zeros(len(cube.good)), np.zeros(len(cube.good))
        for block in blocks(cube.frame, _box(self.geometry, cube.frame)):
            if (covered := _covered(self.geometry, block).ravel()).any():
                read: dict[str, np.ndarray] = {cube.quantity: cube.read(block, cube.good)}
                if cube.quality:
                    read[QUALITY] = cube.quality.read(block)
                spectra = reading.unpack(read)
                values = spectra.of(spectra.usable & covered)
                count += values.shape[1]
                total += values.sum(axis=1, dtype=float)
                squares += np.einsum("bp,bp->b", values, values, dtype=float)
        return count, total, squares

    def placed(self, subject: Subject) -> shapely.Geometry:
        """In longitude and latitude; still in columns and rows if the image has no place."""
        frame = subject.image.frame
        if (grid := frame.grid) is not None:

            def to_degrees(corners: np.ndarray) -> np.ndarray:
                x, y = grid.centres(corners[:, 1] - 0.5, corners[:, 0] - 0.5)
                return np.column_stack(transformer(grid.crs, WGS84).transform(x, y))

            return shapely.transform(shapely.segmentize(self.geometry, _STRAIGHT_PIXELS), to_degrees)
        return self._placed_by_pixel(subject) if subject.image.has_positions else self.geometry

    def _placed_by_pixel(self, subject: Subject) -> shapely.Geometry:
        """In raw geometry a straight edge is crooked on the ground, so the outline follows its pixels' own edges."""
        from scipy.ndimage import map_coordinates

        is_point = self.geometry.area == 0
        window = _box(self.geometry, subject.image.frame, margin=0 if is_point else 1)
        centres = places(subject, window)
        assert centres is not None
        if not np.isfinite(centres[:, _covered(self.geometry, window)]).all():
            raise AvngError(f"{self.name}: holds pixels that have no position")
        if is_point:
            return shapely.Point(centres.ravel())
        padded = np.pad(centres, ((0, 0), (1, 1), (1, 1)), "reflect", reflect_type="odd")  # extrapolated to the edge

        def to_degrees(corners: np.ndarray) -> np.ndarray:
            at = corners[:, ::-1].T - np.array([[window.rows.start], [window.columns.start]]) + 0.5
            return np.column_stack([map_coordinates(axis, at, order=1, mode="nearest") for axis in padded])

        placed = shapely.transform(shapely.segmentize(_stepped(self.geometry, window), 0.5), to_degrees)
        if not np.isfinite(shapely.get_coordinates(placed)).all():
            raise AvngError(f"{self.name}: touches pixels that have no position")
        return placed
