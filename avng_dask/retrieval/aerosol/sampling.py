"""The pixels that the aerosol is retrieved from: a few of each box, and a stratified sample of those.

There are two kinds. Representative pixels are spread evenly, whatever they show. Each box's darkest pixel is picked for
being dark, so it bounds the AOD from above and says nothing else.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from avng_dask.atmosphere.geometry import Geometry
from avng_dask.atmosphere.model import Atmosphere, Broadbands
from avng_dask.retrieval.grids import BOX
from avng_dask.retrieval.pixels import apparent
from avng_dask.retrieval.rows import Rows
from avng_dask.retrieval.surface_prior import WINDOWS_NM

_ENOUGH_PIXELS = 3000  # representative ones, in a line
_WIDEST_STRIDE = 14  # two pixels to a box
_JITTER = ((0.7549, 0.5698), (0.5698, 0.3247))  # of a pixel down and across its square, by the square's row and column
_DARKNESS_WINDOWS_NM = ((468, 472), (668, 672), (863, 867))
_DARK_RANK = 2  # the very darkest may be a detector's fault

_SEGMENT_KM, _MOST_SEGMENTS = 3, 4
_MOST_REPRESENTATIVE, _MOST_DARKEST = 64, 8  # pixels in a segment's stratified sample
_DARKEST_QUANTILE = 0.1  # of the boxes' darkest pixels
# The width of a stratum in a ratio of two bands, and in brightness; both in natural logs.
_COLOUR_STEP, _BRIGHTNESS_STEP = 0.3, 0.8
# Strata share errors, so the effective sample size is at most this factor x the root of their count, and this cap.
_SIZE_PER_ROOT, _MOST_EFFECTIVE_SIZE = 2, 10


class SamplePixels(NamedTuple):
    """Where the sample pixels lie. The last axis of each field is the pixel."""

    angles: np.ndarray
    """The fields of `Geometry`."""
    rows: np.ndarray
    columns: np.ndarray
    is_darkest: np.ndarray
    """False for a representative pixel."""

    @classmethod
    def join(cls, parts: list[SamplePixels]) -> SamplePixels:
        return cls(*(np.concatenate(field, axis=-1) for field in zip(*parts, strict=True)))

    @property
    def geometry(self) -> Geometry:
        return Geometry.of(*self.angles)


class BlockSample(NamedTuple):
    """The sample pixels of one block. All lie inside the 6S table."""

    pixels: SamplePixels
    radiance: np.ndarray
    """(band, pixel), in the bands of the surface prior's windows."""

    @classmethod
    def of(cls, rows: Rows, atmosphere: Atmosphere) -> BlockSample:
        usable = rows.valid & ~rows.geometry.outside_table
        representative = _jittered_grid(rows) & usable
        darkest = _darkest_of_boxes(rows, atmosphere, usable)
        y, x, is_darkest = np.nonzero(np.stack([representative, darkest], axis=-1))
        bands = Broadbands.of(atmosphere, WINDOWS_NM).atmosphere.source
        angles = np.array([field[y, x] for field in rows.geometry])
        line_rows, _ = rows.places
        pixels = SamplePixels(angles, line_rows[y, 0], x, is_darkest.astype(bool))
        return cls(pixels, rows.radiance[y, bands[:, None], x])


def _jittered_grid(rows: Rows) -> np.ndarray:
    """A mask of one pixel in each square of the line. Its place there varies, so that rows of crops cannot alias."""
    wanted = math.ceil(math.sqrt(rows.info.lines * rows.info.samples / _ENOUGH_PIXELS))
    tall, wide = (min(wanted, _WIDEST_STRIDE, length) for length in (rows.info.lines, rows.info.samples))
    if rows.step > 1:  # as many pixels, from fewer rows
        tall, wide = 1, min(round(tall * wide / rows.step), rows.info.samples)
    line_rows, x = rows.places
    y = line_rows // rows.step
    square_y, square_x = np.ix_(np.arange(y.min() // tall, y.max() // tall + 1), np.arange(x.max() // wide + 1))
    down, across = ((square_y * by_row + square_x * by_column) % 1 for by_row, by_column in _JITTER)
    row = square_y * tall + (down * tall).astype(int) - y.min()
    column = square_x * wide + (across * wide).astype(int)
    inside = (row >= 0) & (row < len(y)) & (column < len(x))
    chosen = np.zeros_like(rows.valid)
    chosen[row[inside], column[inside]] = True
    return chosen


def _darkest_of_boxes(rows: Rows, atmosphere: Atmosphere, usable: np.ndarray) -> np.ndarray:
    """A mask of one pixel in each box that is about its darkest in the visible: water, shadow or dense leaves."""
    windows = apparent(Broadbands.of(atmosphere, _DARKNESS_WINDOWS_NM), rows.radiance, rows.to_reflectance)
    blue, red, near = windows
    brightness = np.where(usable & (windows > 0).all(axis=0), blue + red + np.minimum(near, red), np.inf)
    tall, rank = BOX // rows.step, _DARK_RANK // rows.step  # about the same quantile of fewer pixels
    padded = np.pad(brightness, [(0, -len(blue) % tall), (0, -blue.shape[1] % BOX)], constant_values=np.inf)
    box_rows = len(padded) // tall
    by_box = padded.reshape(box_rows, tall, -1, BOX).swapaxes(1, 2).reshape(box_rows, -1, tall * BOX)
    place = np.argpartition(by_box, rank, axis=-1)[..., rank]
    box_y, box_x = np.nonzero(np.isfinite(np.take_along_axis(by_box, place[..., None], -1)[..., 0]))
    down, across = np.divmod(place[box_y, box_x], BOX)
    chosen = np.zeros_like(usable)
    chosen[box_y * tall + down, box_x * BOX + across] = True
    return chosen


class StratifiedSample(NamedTuple):
    """A few dozen weighted sample pixels for each segment of the line that has any.

    A thousand pixels of one field are no more evidence than one, since they all depart from the surface prior in the
    same way. So pixels are grouped into strata of like colour and brightness, and it is the strata that count.
    """

    members: np.ndarray
    """Their indices among the sample pixels."""
    weights: np.ndarray
    """They add up to the segments' mean effective sample size, plus 1 for the darkest pixels. A mean, because the
    segments of one line repeat its covers and its calibration, and so are not independent evidence."""


def stratify(
    pixels: SamplePixels, apparent_at: Callable[[float], np.ndarray], lines: int, row_km: float
) -> StratifiedSample:
    """Cuts a line of so many rows into segments of at least 3 km, and draws the stratified sample of each.

    `apparent_at` gives the pixels' apparent reflectance at a wavelength in nm.
    """
    count = int(np.clip(lines * row_km // _SEGMENT_KM, 1, _MOST_SEGMENTS))
    segment_of_pixel = pixels.rows * count // lines
    segments = np.unique(segment_of_pixel[~pixels.is_darkest])
    members, weights = [], []
    for segment in segments:
        inside = segment_of_pixel == segment
        representative, weight = _draw_by_stratum(apparent_at, np.flatnonzero(inside & ~pixels.is_darkest))
        darkest = _draw_darkest(apparent_at, np.flatnonzero(inside & pixels.is_darkest))
        members += [representative, darkest]
        weights += [weight, np.full(len(darkest), 1 / max(len(darkest), 1))]
    return StratifiedSample(np.concatenate(members), np.concatenate(weights) / len(segments))


def _strata(apparent_at: Callable[[float], np.ndarray], index: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The stratum of each pixel in `index`, and each stratum's count of pixels."""
    green, red, near, swir = (np.log(np.maximum(apparent_at(nm)[index], 1e-3)) for nm in (555, 670, 865, 1650))
    colour = np.array([near - red, swir - near, green - red]) / _COLOUR_STEP
    brightness = (red + near) / 2 / _BRIGHTNESS_STEP
    bins = np.floor(np.vstack([colour, brightness])).astype(int)
    bins -= bins.min(axis=1, keepdims=True)
    codes = np.ravel_multi_index(bins, bins.max(axis=1) + 1)
    _, stratum, area = np.unique(codes, return_inverse=True, return_counts=True)
    return stratum, area


def _draw_by_stratum(apparent_at: Callable[[float], np.ndarray], index: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Some pixels of `index`, and their weights. A stratum weighs as the root of its area, so a small pond counts."""
    stratum, area = _strata(apparent_at, index)
    effective_strata = np.sqrt(area).sum() ** 2 / area.sum()
    effective_size = min(effective_strata, _SIZE_PER_ROOT * np.sqrt(effective_strata), _MOST_EFFECTIVE_SIZE)
    order = np.argsort(stratum, kind="stable")
    weight = 1 / np.sqrt(area[stratum[order]])
    weight /= weight.sum()
    if len(index) <= _MOST_REPRESENTATIVE:
        return index[order], effective_size * weight
    # Systematic sampling: equal steps through the cumulative weight.
    drawn = np.searchsorted(np.cumsum(weight), (np.arange(_MOST_REPRESENTATIVE) + 0.5) / _MOST_REPRESENTATIVE)
    return index[order[drawn]], np.full(_MOST_REPRESENTATIVE, effective_size / _MOST_REPRESENTATIVE)


def _draw_darkest(apparent_at: Callable[[float], np.ndarray], index: np.ndarray) -> np.ndarray:
    """A few pixels of `index`, spread through its darkest tenth."""
    brightness = sum(apparent_at(nm)[index] for nm in (470, 670))
    ranked = index[np.argsort(brightness, kind="stable")]
    ranked = ranked[: max(round(_DARKEST_QUANTILE * len(ranked)), _MOST_DARKEST // 2)]
    return ranked[:: 1 + len(ranked) // _MOST_DARKEST]
