"""Gathers from a cube what a fit needs: its statistics, a regular sample, or the spectra under the user's shapes.

Windows are merged in their order, so that no result depends on the workers.
"""

from __future__ import annotations

import logging
import math
import os
from collections.abc import Sequence
from dataclasses import dataclass
from functools import reduce
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from avng_dask.analysis.maps.inputs import Reading, Unpacker
from avng_dask.analysis.multivariate import Moments, neighbour_differences
from avng_dask.analysis.zones.cover import Cover
from avng_dask.analysis.zones.placing import NoPixelError, place_shapes, positions_in
from avng_dask.engine.runner import Runner
from avng_dask.engine.tasks import Arrays
from avng_dask.errors import AvngError
from avng_dask.formats.field.libraries import is_library, read_library
from avng_dask.formats.libraries.library import Library
from avng_dask.formats.vectors.shapes import Shapes, is_rois, is_shapes, read_shapes, separate_sources
from avng_dask.raster.frame import Frame, Window
from avng_dask.raster.image import Image, Piece
from avng_dask.raster.opening import open_image
from avng_dask.storage.location import Location, PathLike

log = logging.getLogger(__name__)

_MAX_STATISTICS_PIXELS = 1_000_000  # pixels: thousands for each band, and more would change no figure
_MAX_LATTICE_PIXELS = 30_000
MAX_SAMPLED_VALUES = 64_000_000
"""Pixels times bands, under all shapes together: 256 MB."""


class Statistics(NamedTuple):
    """The moments of a cube's spectra, and of their noise if that was asked for."""

    signal: Moments
    noise: Moments

    def merged(self, other: Statistics) -> Statistics:
        return Statistics(self.signal.merged(other.signal), self.noise.merged(other.noise))


@dataclass(frozen=True)
class _WindowStatistics:
    unpack: Unpacker
    row_step: int
    with_noise: bool

    def __call__(self, window: Window, read: Arrays) -> Statistics:
        spectra = self.unpack(read)
        usable, image = spectra.usable.reshape(window.shape), spectra.values.reshape(-1, *window.shape)
        is_counted = (window.places[0] % self.row_step == 0) & usable
        differences = neighbour_differences(image, usable, is_counted) if self.with_noise else image[:, 0, :0]
        return Statistics(Moments.of(image[:, is_counted]), Moments.of(differences))


def _too_few(reading: Reading, pixels: int, fewest: int) -> AvngError:
    return AvngError(f"{reading.cube.name}: has {pixels} usable pixels, and this needs at least {fewest}")


def gather_statistics(reading: Reading, runner: Runner, fewest: int, *, with_noise: bool = False) -> Statistics:
    """One pass over the cube, on every few rows of a large one. It is refused with under `fewest` usable pixels."""
    frame = reading.cube.frame
    work = _WindowStatistics(
        reading.unpack, math.ceil(frame.lines * frame.samples / _MAX_STATISTICS_PIXELS), with_noise
    )
    found = reduce(Statistics.merged, runner.each("statistics", frame.windows(), reading.pieces, work))
    if (pixels := (found.noise if with_noise else found.signal).pixels) < fewest:
        raise _too_few(reading, pixels, fewest)
    return found


@dataclass(frozen=True)
class _WindowLattice:
    unpack: Unpacker
    frame: Frame

    def __call__(self, window: Window, read: Arrays) -> np.ndarray:
        spectra, is_sampled = self.unpack(read), np.zeros(window.shape, bool)
        stride = math.ceil(math.sqrt(self.frame.lines * self.frame.samples / _MAX_LATTICE_PIXELS))
        is_sampled[self.frame.lattice(window, stride)] = True
        return spectra.values[:, spectra.usable & is_sampled.ravel()]


def sample_lattice(reading: Reading, runner: Runner, fewest: int) -> np.ndarray:
    """Usable spectra (band, pixel) on a regular lattice over the cube. It is refused with under `fewest`."""
    frame = reading.cube.frame
    values = np.hstack(
        list(runner.each("sample", frame.windows(), reading.pieces, _WindowLattice(reading.unpack, frame)))
    )
    if values.shape[1] < fewest:
        raise _too_few(reading, values.shape[1], fewest)
    return values


class Sampled(NamedTuple):
    """The spectra under some shapes, in order of shape, row and column. A pixel under two shapes comes twice."""

    values: np.ndarray
    """float32 (pixel, band)"""
    shape: np.ndarray
    """Each pixel's index into the shapes."""
    rows: np.ndarray
    columns: np.ndarray


def _hashes(rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
    """A pseudo-random number for each pixel, which depends only on its position: SplitMix64's finaliser."""
    hashes = (rows.astype(np.uint64) << np.uint64(32)) + columns.astype(np.uint64) + np.uint64(0x9E3779B97F4A7C15)
    for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB)):
        hashes = (hashes ^ (hashes >> np.uint64(shift))) * np.uint64(factor)
    return hashes ^ (hashes >> np.uint64(31))


def draw_pixels(shape: np.ndarray, rows: np.ndarray, columns: np.ndarray, most_per_shape: int, most: int) -> np.ndarray:
    """The indices of a random sample of each shape's pixels. If all come to over `most`, the largest shapes get fewer.

    It is bottom-k sampling by a hash of the position, so sampling from each window's sample is the same as sampling
    from all the pixels.
    """
    order = np.lexsort((_hashes(rows, columns), shape))
    rank = np.arange(len(order)) - np.searchsorted(shape[order], shape[order])
    affordable = int(np.searchsorted(np.cumsum(np.bincount(rank)), most, side="right"))
    return order[rank < min(most_per_shape, max(affordable, 1))]


@dataclass(frozen=True)
class _Sampler:
    cover: Cover
    unpack: Unpacker
    most_per_shape: int
    most: int

    def __call__(self, window: Window, read: Arrays) -> Sampled:
        spectra = self.unpack(read)
        usable, shape, pixel = spectra.usable, np.zeros(0, int), np.zeros(0, int)
        row_of, column_of = (place.ravel() for place in np.broadcast_arrays(*window.places))
        for members in self.cover.members(window, positions_in(read)):
            is_usable = usable[members.pixel]
            shape, pixel = np.r_[shape, members.zone[is_usable]], np.r_[pixel, members.pixel[is_usable]]
            kept = draw_pixels(shape, row_of[pixel], column_of[pixel], self.most_per_shape, self.most)
            shape, pixel = shape[kept], pixel[kept]
        return Sampled(np.ascontiguousarray(spectra.values[:, pixel].T), shape, row_of[pixel], column_of[pixel])

    def merged(self, parts: list[Sampled]) -> Sampled:
        """Samples from `parts` together, and empties that list to free its memory."""
        values, shape, rows, columns = (np.concatenate(field) for field in zip(*parts, strict=True))
        parts.clear()
        kept = draw_pixels(shape, rows, columns, self.most_per_shape, self.most)
        kept = kept[np.lexsort((columns[kept], rows[kept], shape[kept]))]
        return Sampled(values[kept], shape[kept], rows[kept], columns[kept])


def sample_shapes(
    reading: Reading,
    shapes: Shapes,
    runner: Runner,
    most_per_shape: int = 2000,
    noun: str = "shapes",
    warns: bool = True,
) -> Sampled:
    """A sample of the usable pixels under each shape. Only the windows that hold any are read.

    `noun` is what messages call the shapes. With `warns`, it tells of those that give no pixel.
    """
    image = reading.cube.image
    placed = place_shapes(image, shapes, runner, warns)

    def pieces(window: Window) -> dict[str, Piece]:
        return reading.pieces(window) | (image.position_pieces(window) if placed.cover.in_degrees else {})

    sampler = _Sampler(placed.cover, reading.unpack, most_per_shape, MAX_SAMPLED_VALUES // len(reading.index))
    parts: list[Sampled] = []
    for part in runner.each("sample", placed.windows, pieces, sampler):
        parts.append(part)
        if sum(len(each.shape) for each in parts[1:]) > sampler.most // 4:
            parts = [sampler.merged(parts)]
    sampled = sampler.merged(parts)
    if not len(sampled.shape):
        raise NoPixelError(f"{shapes.source}: every pixel of {image.name} under its {noun} is flagged or has no data")
    if warns and (unusable := placed.is_on.sum() - len(np.unique(sampled.shape))):
        log.warning("%s: %d of its %s hold only pixels that are flagged or have no data", shapes.source, unusable, noun)
    return sampled


def _is_spectra(source: Any) -> bool:
    if isinstance(source, xr.Dataset | xr.DataArray):
        return "wavelength" in source.dims
    if isinstance(source, str | os.PathLike | Location):
        return not is_rois(Location.of(source)) and is_library(Location.of(source))
    return isinstance(source, Library)


def _open_placed(source: Any) -> Shapes | Image:
    if isinstance(source, np.ndarray | xr.Dataset | xr.DataArray):
        return open_image(xr.DataArray(source) if isinstance(source, np.ndarray) else source)
    if not isinstance(source, str | os.PathLike | Location):
        return read_shapes(source)
    where = Location.of(source)
    is_table = where.name.lower().endswith((".csv", ".xlsx"))  # if it has no positions, `read_shapes` says so best
    return read_shapes(where) if is_shapes(where) or is_table else open_image(where)


def open_labelled(given: Any, metadata: PathLike | None = None) -> list[Library | Shapes | Image]:
    """Opens each source of training data or samples as what it is: a library, shapes, or a label raster.

    All libraries become one, which comes first, and to which the table `metadata` adds fields.
    """
    libraries, placed = list[Any](), list[Any]()
    for source in separate_sources(given):
        (libraries if _is_spectra(source) else placed).append(source)
    opened = [_open_placed(source) for source in placed]
    if metadata and not libraries:
        raise AvngError(f"{metadata}: is metadata for a library, and none is given")
    return [read_library(libraries, metadata), *opened] if libraries else [*opened]


def listed(sources: Sequence[str]) -> str:
    """The names of several sources as one, for messages."""
    return sources[0] if len(sources) == 1 else f"{sources[0]} and {len(sources) - 1} more"
