"""The adjacency effect: light from the background around a pixel, which air and aerosol scatter into its view.

The background is the image blurred by 6S's environment function, which a sum of Gaussians approximates.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple, Protocol

import numpy as np

from avng_dask.atmosphere import environment
from avng_dask.atmosphere.model import Atmosphere
from avng_dask.atmosphere.table import WAVELENGTHS_NM
from avng_dask.kernels import viewing_geometry as at
from avng_dask.kernels.inversion import BackgroundRadiance
from avng_dask.kernels.pixels import widen
from avng_dask.kernels.scattering import LOG_PATH, interpolate_row
from avng_dask.retrieval.grids import Blur, Cells, bilinear, neighbours
from avng_dask.retrieval.pixels import in_batches
from avng_dask.retrieval.rows import Rows

_NARROWEST = 0.4  # cells; a cell's own mean and the way back to pixels blur by about as much again
_OWN_BLUR = 0.5
_WIDENING = 2.5
_WIDEST_KM = 20
_FREQUENCIES_PER_KM = np.geomspace(0.02, 200, 60)
_LEAST_SHARE = 1e-4
_AIR_FORWARD_SHARE, _AEROSOL_FORWARD_SHARE = 0.5, 0.85  # of scattered light, which goes on upwards
_BRIGHTEST = 1.5  # at-sensor reflectance; only a glint or a bad detector reads more
_VALUES_AT_ONCE = 2**19  # of cells x bands, so that a long line's many copies of them stay small
VALUES_IN_GROUP = 2**23
"""The most values of cells x bands in one of the `band_groups`."""


class CoarseImage(NamedTuple):
    """A line at the resolution of its cells."""

    cells: Cells
    cell_size: int
    """In pixels."""
    clear: np.ndarray
    """Cells that are free of cloud. Cloud lies above most aerosol, which cannot then scatter its light upwards."""
    pixel_km: tuple[float, float]
    """Along and across the track."""
    earth_sun_distance: float

    @property
    def weight(self) -> np.ndarray:
        """The share of each cell that shows clear ground."""
        return self.cells.cover * self.clear


class CellRows(Protocol):
    """(cell row, band, cell column): an array, or something that fetches the rows of one."""

    @property
    def shape(self) -> tuple[int, ...]: ...

    def __getitem__(self, rows: slice, /) -> np.ndarray: ...


class BackgroundField(NamedTuple):
    """By cell, the radiance that its pixels would have if the whole surface were like their background.

    It is kept as radiance so that it holds under whichever AOD or water vapour a pixel is then corrected with.
    """

    radiance: CellRows
    size: int
    """Of a cell, in pixels."""

    def whole(self) -> np.ndarray:
        return self.radiance[0 : self.radiance.shape[0]]

    def at(self, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        """(band, pixel), at scattered pixels of the line."""
        by_cell = self.whole().swapaxes(1, 2)
        shape = by_cell.shape[-1], len(rows)
        return in_batches(lambda index: bilinear(by_cell, rows[index], columns[index], self.size).T, shape)

    def of(self, rows: Rows) -> BackgroundRadiance:
        """At every pixel of a block. This thread's next block overwrites it."""
        y, x = rows.places
        upper, lower, down = neighbours(y.ravel(), self.radiance.shape[0], self.size)
        left, right, across = neighbours(x, self.radiance.shape[-1], self.size)
        first = upper[0]
        needed = self.radiance[first : lower[-1] + 1]
        lines = widen(needed, left, right, across.astype(np.float32))
        return BackgroundRadiance(lines, upper - first, lower - first, down.astype(np.float32))


BackgroundStore = Callable[[range, np.ndarray], np.ndarray]
"""Takes one of the `band_groups` with its radiance, and returns what stays in memory: all rows, or none if stored."""


def in_memory(_bands: range, radiance: np.ndarray) -> np.ndarray:
    """The `BackgroundStore` that keeps everything."""
    return radiance


def band_groups(cells: int, bands: int) -> list[range]:
    """The bands whose background is worked out together. A very long line has several groups, to save memory."""
    step = max(VALUES_IN_GROUP // cells, 1)
    return [range(first, min(first + step, bands)) for first in range(0, bands, step)]


class _PathRadiance(NamedTuple):
    by_node: np.ndarray
    """(cell, table wavelength)"""
    to_bands: np.ndarray
    """(table wavelength, band)"""

    def of(self, bands: slice) -> np.ndarray:
        """(cell, band)"""
        return self.by_node @ self.to_bands[:, bands]


def background_field(
    image: CoarseImage, atmosphere: Atmosphere, aod: np.ndarray | float, water_vapour: float
) -> BackgroundField:
    """In the bands of `atmosphere`, for an `aod` by cell and water vapour in g cm-2. Some cell must be clear."""
    cells, shape, weight = image.cells, image.cells.cover.shape, image.weight
    viewing = atmosphere.viewing_array(cells.geometry, image.earth_sun_distance)
    aod = np.broadcast_to(aod, shape).astype(np.float32)
    typical_viewing = np.median(viewing.transpose(1, 0, 2)[:, weight > 0], axis=1, keepdims=True)
    typical_aod = float(np.median(aod[weight > 0]))

    # Path radiance changes across the swath and with the AOD, and is no part of what neighbours send.
    path = _path_radiance(atmosphere, viewing, aod, typical_viewing, water_vapour)
    brightest = _BRIGHTEST * atmosphere.irradiance / typical_viewing[at.TO_REFLECTANCE]

    cell_km = np.multiply(image.pixel_km, image.cell_size)
    widths_km = _widths_km(float(np.sqrt(cell_km.prod())))
    height_km = float(np.median(cells.geometry.height_km[weight > 0]))
    shares = _gaussian_shares(atmosphere, typical_viewing, typical_aod, height_km, widths_km)
    blur = Blur(weight, [(max(km / cell_km[0], _NARROWEST), max(km / cell_km[1], _NARROWEST)) for km in widths_km])

    radiance = np.empty((shape[0], len(atmosphere.source), shape[1]), np.float32)
    at_once = max(_VALUES_AT_ONCE // weight.size, 1)
    for first in range(0, len(atmosphere.source), at_once):
        bands = slice(first, first + at_once)
        cell_path = path.of(bands).reshape(*shape, -1)
        measured = cells.radiance(atmosphere.source[bands]).swapaxes(1, 2)
        from_surface = np.minimum(measured, brightest[bands], out=np.empty_like(cell_path))
        from_surface -= cell_path
        _fill_gaps(from_surface, weight > 0)
        radiance[:, bands] = (blur.of(from_surface, shares[:, bands]) + cell_path).swapaxes(1, 2)
    return BackgroundField(radiance, image.cell_size)


def _fill_gaps(values: np.ndarray, used: np.ndarray) -> None:
    """A band that a cell lacks takes the line's mean."""
    values[~used] = 0
    missing = ~np.isfinite(values)
    if missing.any():
        values[missing] = 0
        present = np.maximum(np.count_nonzero(used) - missing.sum(axis=(0, 1)), 1)
        np.copyto(values, values.sum(axis=(0, 1), dtype=float) / present, where=missing, casting="unsafe")


def _path_radiance(
    atmosphere: Atmosphere, viewing: np.ndarray, aod: np.ndarray, typical_viewing: np.ndarray, water_vapour: float
) -> _PathRadiance:
    """Each cell's path radiance. Only its differences from cell to cell matter, so the gases are typical ones."""
    row = viewing.transpose(1, 0, 2).reshape(at.FIELDS, -1)

    def path_reflectance(index: np.ndarray) -> np.ndarray:
        return np.exp(interpolate_row(atmosphere.polynomials, row.take(index, axis=1), aod.ravel()[index])[LOG_PATH])

    by_node = in_batches(path_reflectance, (len(WAVELENGTHS_NM), aod.size))
    to_bands = [np.interp(atmosphere.bands.wavelength, WAVELENGTHS_NM, node) for node in np.eye(len(by_node))]
    _, through_gas = atmosphere.gas_transmittances(typical_viewing, 0, water_vapour, 0)
    to_radiance = np.nan_to_num(to_bands * (through_gas[:, 0] * atmosphere.irradiance)).astype(np.float32)
    return _PathRadiance((by_node / row[at.TO_REFLECTANCE]).T, to_radiance)


def _widths_km(cell_km: float) -> np.ndarray:
    narrowest = _NARROWEST * cell_km
    steps = np.ceil(np.log(_WIDEST_KM / narrowest) / np.log(_WIDENING))
    return narrowest * _WIDENING ** np.arange(max(steps, 1))


def _gaussian_shares(
    atmosphere: Atmosphere, viewing: np.ndarray, aod: float, height_km: float, widths_km: np.ndarray
) -> np.ndarray:
    """(width, band): the Gaussians that add up to the environment function.

    The radiance that they blur is already blurred once by that function, which they also undo.
    """
    table, scale_height = atmosphere.polynomials, atmosphere.scattering.scale_height_km
    air = _AIR_FORWARD_SHARE * atmosphere.optics(table.rayleigh_depth) * viewing[at.PRESSURE] * viewing[at.AIR_BELOW]
    aerosol = atmosphere.optics(table.aerosol_extinction * table.aerosol_albedo) * aod * viewing[at.AEROSOL_BELOW]
    by_air = air / (air + _AEROSOL_FORWARD_SHARE * aerosol)
    frequency = _FREQUENCIES_PER_KM[_FREQUENCIES_PER_KM * widths_km[0] < 3, None]
    spread = by_air * environment.rayleigh_transfer(frequency, height_km)
    spread += (1 - by_air) * environment.aerosol_transfer(frequency, height_km, scale_height)
    direct = atmosphere.terms(viewing, aod).direct_share[:, 0]
    wanted = spread / (direct + (1 - direct) * spread)
    blur_km = np.hypot(widths_km, _OWN_BLUR / _NARROWEST * widths_km[0])
    gaussians = np.exp(-0.5 * (frequency * blur_km) ** 2)
    shares = np.maximum(np.linalg.lstsq(gaussians, wanted, rcond=None)[0], _LEAST_SHARE)
    return shares / shares.sum(axis=0)
