"""A block of a line's rows, with each pixel's viewing geometry and its place in the line."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from avng_dask import flight_ids
from avng_dask.atmosphere.geometry import Geometry, to_reflectance
from avng_dask.kernels.buffers import scratch
from avng_dask.nodata import has_data
from avng_dask.raster.line import STRIP_ROWS, Block, LineInfo, Obs, usable_geometry
from avng_dask.retrieval.slopes import Halo, Positions, Slopes, bordered_slopes
from avng_dask.science import ScienceSettings

_PROBE_BANDS_NM = (450, 550, 660, 865, 1240, 1650, 2130)
FILL_GEOMETRY = Geometry(*np.array([30, 0, 0, 0, 4], np.float32))
"""Given to pixels with no data, so that kernels need no test for them."""
_LATEST_HOUR = 48  # a flight that passes midnight may count on
_CLOCKS_DIFFER_S, _LONGEST_LINE_S = 900, 7200

THINNED_STEP = 10
"""A thinned survey sees the middle row of every so many. It divides `STRIP_ROWS`, so blocks cannot move those rows."""

LAYER_ROWS = 384
"""A layer's survey is thinned only where that leaves it this many rows of the line."""


def thinned_rows(start: int, stop: int) -> np.ndarray:
    """Those of a block that a thinned survey sees. The line's last few rows always have one."""
    return np.minimum(np.arange(start, stop, THINNED_STEP) + THINNED_STEP // 2, stop - 1)


@dataclass(frozen=True)
class Rows:
    """Some whole rows of a line, or a crop of their columns. Planes are (row, column)."""

    info: LineInfo
    block: Block
    geometry: Geometry
    valid: np.ndarray
    """Where there are data. Other pixels have `FILL_GEOMETRY`."""
    first_row: int
    first_column: int = 0
    halo: Halo | None = None
    """The halo from the neighbouring blocks, where slopes are wanted and the survey has seen them."""
    uncropped: Rows | None = None
    step: int = 1
    """Each row represents this many of the line's. Above 1, `block` holds just the `thinned_rows`, with no slopes."""

    @classmethod
    def of(cls, first_row: int, block: Block, info: LineInfo, settings: ScienceSettings, step: int = 1) -> Rows:
        return cls(info, block, *pixel_geometry(block, info, settings), first_row, step=step)

    @property
    def radiance(self) -> np.ndarray:
        return self.block.radiance

    @property
    def places(self) -> tuple[np.ndarray, np.ndarray]:
        """Row and column in the whole line; they broadcast to the block's shape."""
        height, width = self.valid.shape
        rows = np.minimum(self.first_row + self.step * np.arange(height) + self.step // 2, self.info.lines - 1)
        return rows[:, None], self.first_column + np.arange(width)

    @property
    def to_reflectance(self) -> np.ndarray:
        return to_reflectance(self.geometry.sun_zenith, self.info.earth_sun_distance)

    @property
    def positions(self) -> Positions:
        return Positions(self.block.longitude, self.block.latitude, self.block.elevation)

    @cached_property
    def bordered_slopes(self) -> Slopes:
        """Of the whole block, so that cropping cannot change them, and of a row on either side. NaN off the data."""
        if self.uncropped:
            return self.uncropped.bordered_slopes
        valid = np.pad(self.valid, ((1, 1), (0, 0)), constant_values=True)
        found = bordered_slopes(self.block.obs, self.positions, self.halo)
        return Slopes(*(np.where(valid, field, np.nan) for field in found))

    def without_border(self, bordered: np.ndarray) -> np.ndarray:
        return bordered[1:-1, self.first_column : self.first_column + self.valid.shape[1]]

    @cached_property
    def slopes(self) -> Slopes:
        """Pixels with no data are flat."""
        sun_cosine = np.cos(np.radians(self.geometry.sun_zenith))
        found, flat = map(self.without_border, self.bordered_slopes), (sun_cosine, np.float32(1), sun_cosine)
        return Slopes(*(np.where(self.valid, *either) for either in zip(found, flat, strict=True)))

    def lattice(self, stride: int) -> tuple[slice, slice]:
        """This block's part of every `stride`th pixel of the line, so that chunks cannot change a sample."""
        down = max(round(stride / self.step), 1)
        row = min(down // 2, (self.info.lines // self.step - 1) // 2)
        column = min(stride // 2, (self.info.samples - 1) // 2)
        rows = slice((row - self.first_row // self.step) % down, None, down)
        return rows, slice((column - self.first_column) % stride, None, stride)

    def cropped(self, columns: slice) -> Rows:
        """Just these columns. The radiance is overwritten by this thread's next crop."""
        radiance = scratch("cropped", self.radiance[..., columns].shape, np.float32)  # kernels need it contiguous
        radiance[:] = self.radiance[..., columns]
        block = Block(*(values[..., columns] for values in self.block))._replace(radiance=radiance)
        geometry = Geometry(*(field[:, columns] for field in self.geometry))
        valid = self.valid[:, columns].copy()
        return Rows(self.info, block, geometry, valid, self.first_row, columns.start, uncropped=self)

    def strips(self) -> Iterator[Rows]:
        """Its runs of `STRIP_ROWS` rows of the line, which are the same however the blocks were cut."""
        height = STRIP_ROWS // self.step
        for top in range(0, len(self.valid), height):
            rows = slice(top, top + height)
            block = Block(*(values[rows] for values in self.block))
            geometry = Geometry(*(field[rows] for field in self.geometry))
            yield Rows(self.info, block, geometry, self.valid[rows], self.first_row + top * self.step, step=self.step)

    def seconds(self) -> np.ndarray:
        """The time of each row since the line's start; NaN where obs gives none."""
        hours, start = self.block.obs[:, Obs.UTC_HOURS].astype(float), self.info.start
        start_hour = start.hour + start.minute / 60 + start.second / 3600
        seconds = 3600 * ((hours - start_hour + 12) % 24 - 12)
        timed = self.valid & (hours >= 0) & (hours < _LATEST_HOUR)
        if flight_ids.has_time_of_day(self.info.line):  # the band often holds nonsense
            timed &= (seconds > -_CLOCKS_DIFFER_S) & (seconds < _LONGEST_LINE_S)
        return (seconds.sum(axis=1, where=timed) / timed.sum(axis=1)).round(2)


def line_seconds(by_block: list[np.ndarray]) -> np.ndarray:
    """The time of every row since the line's start, from each block's `Rows.seconds`, with gaps interpolated."""
    seconds = np.concatenate(by_block)
    timed = np.flatnonzero(np.isfinite(seconds))
    return np.interp(np.arange(len(seconds)), timed, seconds[timed]) if len(timed) else np.zeros(len(seconds))


def ground_elevation(block: Block, info: LineInfo, settings: ScienceSettings) -> np.ndarray:
    """In m: the delivery's, or else that of the settings, or sea level."""
    return block.elevation if info.has_elevation else np.full_like(block.elevation, settings.elevation or 0)


def viewing_angles(obs: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The sun's zenith, the view's zenith, and the azimuth between them from 0 to 180, in degrees."""
    view_zenith = obs[:, Obs.VIEW_ZENITH]
    turn = obs[:, Obs.SUN_AZIMUTH] - obs[:, Obs.VIEW_AZIMUTH] + np.float32(180) * (view_zenith < 0)
    return obs[:, Obs.SUN_ZENITH], abs(view_zenith), abs(turn - 360 * np.rint(turn / 360))


def pixel_geometry(block: Block, info: LineInfo, settings: ScienceSettings) -> tuple[Geometry, np.ndarray]:
    """Each pixel's geometry, and whether it holds data. Those that do not get `FILL_GEOMETRY`."""
    obs, elevation = block.obs, ground_elevation(block, info, settings)
    probes = block.radiance[:, [info.bands.nearest(wavelength) for wavelength in _PROBE_BANDS_NM]]
    present = has_data(probes)
    # An undeclared fill is the same in every band, as no real spectrum is.
    valid = (2 * present.sum(axis=1) > len(_PROBE_BANDS_NM)) & (probes != probes[:, :1]).any(axis=1)
    valid &= usable_geometry(obs, block.latitude, elevation)
    height_km = obs[:, Obs.PATH_LENGTH] * np.cos(np.radians(obs[:, Obs.VIEW_ZENITH])) / 1000
    fields = (*viewing_angles(obs), elevation / 1000, height_km)
    return Geometry(*(np.where(valid, field, other) for field, other in zip(fields, FILL_GEOMETRY, strict=True))), valid
