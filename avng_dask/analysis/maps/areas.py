"""The ground that pixels cover."""

from __future__ import annotations

from functools import cache

import numpy as np

from avng_dask.engine.runner import Arrays
from avng_dask.raster.frame import Frame, Window
from avng_dask.raster.image import positions

M2_PER_HECTARE = 1e4
_EQUATORIAL_M, _ECCENTRICITY_SQUARED = 6_378_137.0, 6.69437999e-3  # WGS 84


@cache
def metres_per_unit(crs: str) -> float | None:
    """None where a unit is not the same length all over a scene."""
    import pyproj

    system = pyproj.CRS(crs)
    is_true = system.is_projected and "Pseudo" not in system.name
    return float(system.axis_info[0].unit_conversion_factor) if is_true else None


def _m2_per_square_degree(latitude: np.ndarray) -> np.ndarray:
    """The product of the ellipsoid's two radii of curvature, and of the parallel's shortening."""
    phi = np.radians(latitude)
    radii = _EQUATORIAL_M**2 * (1 - _ECCENTRICITY_SQUARED) / (1 - _ECCENTRICITY_SQUARED * np.sin(phi) ** 2) ** 2
    return radii * np.cos(phi) * np.radians(1) ** 2


def pixel_areas(frame: Frame, window: Window, read: Arrays) -> np.ndarray:
    """In m2, by pixel; NaN for an image that has no place. `read` holds its `position_pieces`."""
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
