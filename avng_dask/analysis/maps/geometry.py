"""The geometry of an image's pixels: the angles of the sun and the view, and the area that each covers."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cache
from pathlib import PurePosixPath

import numpy as np

from avng_dask import flight_ids
from avng_dask.atmosphere.sun import sun_direction
from avng_dask.engine.tasks import Arrays
from avng_dask.layers.base import Angles
from avng_dask.raster.frame import Frame, Window
from avng_dask.raster.image import Image, ImageVariable, Reader, positions
from avng_dask.raster.line import Obs, Placement
from avng_dask.raster.products.l1 import LineStore
from avng_dask.retrieval.rows import viewing_angles
from avng_dask.retrieval.slopes import BlockEdges, Halo, Positions, bordered_slopes

ANGLES = "angles"
"""The name of the variable whose layers are the fields of `Angles`."""
_ROWS_TRIED = 9
_INCIDENCE = Angles._fields.index("incidence_cosine")
M2_PER_HECTARE = 1e4
_EQUATORIAL_M, _ECCENTRICITY_SQUARED = 6_378_137.0, 6.69437999e-3  # WGS 84


def _positions(placement: Placement) -> Positions:
    return Positions(placement.longitude, placement.latitude, placement.elevation)


@dataclass(frozen=True)
class _AnglesFromL1(Reader):
    """Works out the angles from the observation geometry in a product's L1."""

    l1: LineStore

    def _placement(self, start: int) -> Placement:
        return self.l1.read_placement(start, min(start + self.l1.info.block_rows, self.l1.info.lines))

    def _incidence_cosine(self, start: int, own: Placement) -> np.ndarray:
        """For the block at row `start`. Slopes take a halo from the neighbouring blocks, or their edges would show."""
        info = self.l1.info
        starts = [at for at in (start - info.block_rows, start, start + info.block_rows) if 0 <= at < info.lines]
        near = [own if at == start else self._placement(at) for at in starts]
        edges = [BlockEdges.of(each.obs, _positions(each), each.obs[:, Obs.PATH_LENGTH] > 0) for each in near]
        return bordered_slopes(own.obs, _positions(own), Halo.of(starts.index(start), edges)).incidence_cosine[1:-1]

    def stored(self, window: Window, index: np.ndarray) -> np.ndarray:
        step, blocks = self.l1.info.block_rows, []
        first = window.rows.start - window.rows.start % step
        for start in range(first, window.rows.stop, step):
            own = self._placement(start)
            slopes = [self._incidence_cosine(start, own)] if index[-1] == _INCIDENCE else []
            blocks.append(np.stack([*viewing_angles(own.obs), *slopes]))
        rows = slice(window.rows.start - first, window.rows.stop - first)
        return np.concatenate(blocks, axis=1)[index, rows, window.columns]


@dataclass(frozen=True)
class _ConstantSun(Reader):
    """One solar zenith, in degrees, over flat terrain that is seen from nadir."""

    sun_zenith: float

    def stored(self, window: Window, index: np.ndarray) -> np.ndarray:
        return np.stack(Angles.at_nadir(np.full(window.shape, self.sun_zenith, np.float32)))[index]


def read_positions(image: Image, window: Window) -> tuple[np.ndarray, np.ndarray] | None:
    """Each pixel's longitude and latitude, read in this thread; None if the image is not georeferenced."""
    read = {name: image.variables[name].read(window) for name in image.position_pieces(window)}
    return positions(image.frame, window, read)


def _sample_rows(image: Image) -> list[Window]:
    """A few single rows, from the middle of the image outwards."""
    lines, samples = image.frame.shape
    rows = sorted({int(row) for row in np.linspace(0, lines - 1, _ROWS_TRIED)}, key=lambda row: abs(row - lines / 2))
    return [Window(slice(row, row + 1), slice(0, samples)) for row in rows]


def _sun_zenith_from_flight_id(image: Image) -> float | None:
    """In degrees, from the time in the image's flight id and from its position; None if either is unknown."""
    line = flight_ids.line_id(str(image.attrs.get("flight_id", ""))) or flight_ids.line_id(
        PurePosixPath(image.name).name
    )
    start = flight_ids.start_time(line) if line and flight_ids.has_time_of_day(line) else None
    if start is None:
        return None
    for window in _sample_rows(image):
        if (located := read_positions(image, window)) is None:
            break
        longitude, latitude = located
        if (known := np.isfinite(longitude + latitude)).any():
            zenith = sun_direction(start.timestamp(), longitude[known][0], latitude[known][0]).zenith
            return float(zenith) if zenith < 90 else None
    return None


def find_angles(image: Image, sun_zenith: float | None = None) -> ImageVariable | None:
    """The angles by pixel, or None if nothing tells them.

    They come from the first of: `sun_zenith` in degrees, the image's own variable, its product's L1, and the time in
    its flight id. With the first and the last, the view is from nadir and the terrain flat.
    """
    if sun_zenith is None and ANGLES in image.variables:
        return image.variables[ANGLES]
    if sun_zenith is None and image.run and (l1 := image.run.placed_by()):
        return ImageVariable(ANGLES, _AnglesFromL1(l1), labels=Angles._fields)
    sun_zenith = _sun_zenith_from_flight_id(image) if sun_zenith is None else sun_zenith
    return None if sun_zenith is None else ImageVariable(ANGLES, _ConstantSun(sun_zenith), labels=Angles._fields)


def typical_sun_zenith(image: Image, angles: ImageVariable) -> float | None:
    """The median solar zenith of a row near the middle, in whole degrees; None if none is known."""
    for window in _sample_rows(image):
        zenith = Angles(*angles.read(window)).sun_zenith
        if (known := (zenith >= 0) & (zenith < 90)).any():
            return float(np.rint(np.median(zenith[known])))
    return None


@cache
def metres_per_unit(crs: str) -> float | None:
    """The length of a coordinate system's unit; None where that varies over a scene, as degrees and Web Mercator do."""
    import pyproj

    system = pyproj.CRS(crs)
    is_true = system.is_projected and "Pseudo" not in system.name
    return float(system.axis_info[0].unit_conversion_factor) if is_true else None


def _m2_per_square_degree(latitude: np.ndarray) -> np.ndarray:
    """The product of the ellipsoid's two radii of curvature and the cosine of the latitude, scaled to degrees."""
    phi = np.radians(latitude)
    radii = _EQUATORIAL_M**2 * (1 - _ECCENTRICITY_SQUARED) / (1 - _ECCENTRICITY_SQUARED * np.sin(phi) ** 2) ** 2
    return radii * np.cos(phi) * np.radians(1) ** 2


def pixel_areas(frame: Frame, window: Window, read: Arrays) -> np.ndarray:
    """(row, column) in m2; NaN if the image is not georeferenced. `read` holds the image's `position_pieces`."""
    if frame.grid and (metres := metres_per_unit(frame.grid.crs)):
        a, b, _, d, e, _ = frame.grid.transform
        return np.full(window.shape, abs(a * e - b * d) * metres**2)
    rows, columns = window
    if frame.grid:  # one more pixel each way, which a grid can always give
        window = Window(slice(rows.start, rows.stop + 1), slice(columns.start, columns.stop + 1))
        read = {}
    located = positions(frame, window, read)
    if located is None or window.shape[1] < 2:
        return np.full((rows.stop - rows.start, columns.stop - columns.start), np.nan)
    longitude, latitude = located
    east = (longitude - np.fmin.reduce(longitude, axis=None) + 180) % 360 - 180
    east_across, north_across = np.gradient(east, axis=1), np.gradient(latitude, axis=1)
    if window.shape[0] > 1:
        east_down, north_down = np.gradient(east, axis=0), np.gradient(latitude, axis=0)
    else:  # a line's last window may have one row, whose pixels are then taken to be square
        shortening = np.cos(np.radians(latitude))
        east_down, north_down = north_across / shortening, -east_across * shortening
    areas = abs(east_down * north_across - east_across * north_down) * _m2_per_square_degree(latitude)
    known = np.isfinite(areas)
    areas = np.where(known, areas, np.median(areas[known]) if known.any() else np.nan)
    return areas[: rows.stop - rows.start, : columns.stop - columns.start]
