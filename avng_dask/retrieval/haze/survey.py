"""The pixels of each block that testify to its haze."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from avng_dask.atmosphere.model import Atmosphere, Broadbands
from avng_dask.atmosphere.sight import Geometry
from avng_dask.retrieval.boxes import BOX
from avng_dask.retrieval.ground_prior import WINDOWS_NM
from avng_dask.retrieval.pixels import apparent
from avng_dask.retrieval.rows import Rows

_ENOUGH_PIXELS = 3000
_WIDEST_STRIDE = 14  # two pixels to a box
_DARKNESS_WINDOWS_NM = ((468, 472), (668, 672), (863, 867))
_DARK_RANK = 2  # the very darkest may be a detector's fault


class Witnesses(NamedTuple):
    """The last axis of each is the pixel."""

    angles: np.ndarray
    """The fields of `Geometry`."""
    rows: np.ndarray
    columns: np.ndarray
    is_darkest: np.ndarray
    """These were picked for being dark, so they bound the haze and are no fair sample of the ground."""

    @classmethod
    def join(cls, parts: list[Witnesses]) -> Witnesses:
        return cls(*(np.concatenate(field, axis=-1) for field in zip(*parts, strict=True)))

    @property
    def geometry(self) -> Geometry:
        return Geometry.of(*self.angles)


class Testimony(NamedTuple):
    """Of one block."""

    witnesses: Witnesses
    radiance: np.ndarray
    """(band, witness), in the bands of the prior's windows."""

    @classmethod
    def of(cls, rows: Rows, atmosphere: Atmosphere) -> Testimony:
        usable = rows.valid & ~rows.geometry.outside_table
        fair, darkest = _scattered(rows) & usable, _darkest(rows, atmosphere, usable)
        y, x, is_darkest = np.nonzero(np.stack([fair, darkest], axis=-1))
        bands = Broadbands.of(atmosphere, WINDOWS_NM).atmosphere.source
        angles = np.array([field[y, x] for field in rows.geometry])
        line_rows, _ = rows.places
        witnesses = Witnesses(angles, line_rows[y, 0], x, is_darkest.astype(bool))
        return cls(witnesses, rows.radiance[y, bands[:, None], x])


def _scattered(rows: Rows) -> np.ndarray:
    """One pixel of each square of the line. Its place there varies, so that rows of crops or roofs cannot alias."""
    wanted = math.ceil(math.sqrt(rows.info.lines * rows.info.samples / _ENOUGH_PIXELS))
    tall, wide = (min(wanted, _WIDEST_STRIDE, length) for length in (rows.info.lines, rows.info.samples))
    if rows.step > 1:  # as many pixels, from fewer rows
        tall, wide = 1, min(round(tall * wide / rows.step), rows.info.samples)
    line_rows, x = rows.places
    y = line_rows // rows.step
    squares = np.ix_(np.arange(y.min() // tall, y.max() // tall + 1), np.arange(x.max() // wide + 1))
    down, across = ((squares[0] * a + squares[1] * b) % 1 for a, b in ((0.7549, 0.5698), (0.5698, 0.3247)))
    row = squares[0] * tall + (down * tall).astype(int) - y.min()
    column = squares[1] * wide + (across * wide).astype(int)
    inside = (row >= 0) & (row < len(y)) & (column < len(x))
    chosen = np.zeros_like(rows.valid)
    chosen[row[inside], column[inside]] = True
    return chosen


def _darkest(rows: Rows, atmosphere: Atmosphere, usable: np.ndarray) -> np.ndarray:
    """In each box, a pixel that is about the darkest in the visible: water, shadow or dense leaves."""
    windows = apparent(Broadbands.of(atmosphere, _DARKNESS_WINDOWS_NM), rows.radiance, rows.to_reflectance)
    blue, red, near = windows
    darkness = np.where(usable & (windows > 0).all(axis=0), blue + red + np.minimum(near, red), np.inf)
    tall, rank = BOX // rows.step, _DARK_RANK // rows.step  # about the same quantile of fewer pixels
    padded = np.pad(darkness, [(0, -len(darkness) % tall), (0, -darkness.shape[1] % BOX)], constant_values=np.inf)
    box_rows = len(padded) // tall
    by_box = padded.reshape(box_rows, tall, -1, BOX).swapaxes(1, 2).reshape(box_rows, -1, tall * BOX)
    place = np.argpartition(by_box, rank, axis=-1)[..., rank]
    box_y, box_x = np.nonzero(np.isfinite(np.take_along_axis(by_box, place[..., None], -1)[..., 0]))
    down, across = np.divmod(place[box_y, box_x], BOX)
    chosen = np.zeros_like(usable)
    chosen[box_y * tall + down, box_x * BOX + across] = True
    return chosen
