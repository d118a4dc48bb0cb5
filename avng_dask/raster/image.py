"""The one interface for reading rasters: an Image of variables on one frame of pixels, whatever holds them.

A format provides a `Reader` of stored values. An `ImageVariable` joins it to a `Packing`, and gives physical values.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace
from functools import partial
from typing import TYPE_CHECKING, Any, NamedTuple, Self

import numpy as np

from avng_dask.errors import AvngError
from avng_dask.nodata import FILL
from avng_dask.raster import maps
from avng_dask.raster.decoding import Packing
from avng_dask.raster.frame import Frame, Window
from avng_dask.raster.line import block_rows
from avng_dask.raster.mapgrid import WGS84, transformer
from avng_dask.raster.wavelengths import StatedBands
from avng_dask.storage.location import Location

if TYPE_CHECKING:
    from avng_dask.raster.products.product import Run

_SAME_PLACE_DEGREES = 1e-5
POSITION = ("longitude", "latitude")
SQUARE_TILE = (256, 256)
_WIDEST_LINE = 2600  # beyond this, a block of whole rows is too much for one task
_STRIP_PIXELS = 52_000


def tile_for(lines: int, samples: int, *, by_rows: bool = False) -> tuple[int, int]:
    """The rows and columns of one task. `by_rows` is for a file that is stored in whole rows.

    They follow from the size alone, so that a result cannot depend on how its input was chunked.
    """
    if samples <= _WIDEST_LINE:
        return min(block_rows(samples), lines), samples
    if by_rows:
        return min(max(_STRIP_PIXELS // samples, 1), lines), samples
    return min(SQUARE_TILE[0], lines), SQUARE_TILE[1]


def spread_rows(lines: int, count: int) -> list[int]:
    """At most `count` rows, evenly along a line."""
    return np.unique(((np.arange(count) + 0.5) * lines / count).astype(int)).tolist()


def rows_to_search(lines: int) -> Iterator[list[int]]:
    """Ever more rows along a line, for a search that stops at the first list in which it finds data."""
    return (spread_rows(lines, count) for count in (5, 64, 512))


def as_slice(index: np.ndarray) -> slice | np.ndarray:
    """A slice if the ascending `index` has no gaps, since that takes a view where an array takes a copy."""
    return slice(int(index[0]), int(index[-1]) + 1) if index[-1] - index[0] + 1 == len(index) else index


class Reader(ABC):
    """Reads windows of a stack of layers, as they are stored. It can be sent to any worker."""

    is_lazy = False
    """Whether reading would compute a Dask graph of the user's."""

    @abstractmethod
    def stored(self, window: Window, index: np.ndarray) -> np.ndarray:
        """The stored values (layer, row, column) of the layers `index`, which ascends."""

    def later(self, window: Window, index: np.ndarray) -> Any:
        """For a task: a function that returns `stored`, or a Dask Delayed of such a function."""
        return partial(self.stored, window, index)


@dataclass(frozen=True)
class FileReader(Reader):
    """A Reader of one file, which can also read whole rows."""

    file: Location
    shape: tuple[int, int, int]
    """Lines, layers, samples."""

    @property
    def has_rows_apart(self) -> bool:
        """Whether one row can be read at the cost of its own bytes."""
        return False

    def row_offset(self, row: int, dtype: np.dtype) -> int | None:
        """Where `row` starts in the file, if its bytes are those of an array (row, layer, column) of `dtype`."""
        return None


@dataclass(frozen=True)
class ImageVariable:
    """A plane, or a stack of them that has `bands` or `labels`."""

    name: str
    reader: Reader
    packing: Packing = field(default_factory=Packing)
    attrs: Mapping[str, Any] = field(default_factory=dict)
    bands: StatedBands | None = None
    labels: tuple[str, ...] | None = None
    first: int = 0
    """Its first layer among the reader's, where a file's bands hold several variables."""
    is_integer: bool = False
    chosen: np.ndarray | None = None
    """Its layers, counted from `first`, if `select` chose them."""

    @property
    def count(self) -> int:
        """Of its layers."""
        if self.chosen is not None:
            return len(self.chosen)
        return len(self.bands.wavelength) if self.bands else len(self.labels) if self.labels else 1

    @property
    def classes(self) -> dict[int, str] | None:
        """The name of each code, if it is coded."""
        return maps.classes(self.attrs, repr(self.name)) if "flag_values" in self.attrs else None

    def layers(self, index: np.ndarray | slice | None = None) -> np.ndarray:
        """The reader's layer for each of the variable's layers `index`; by default, for them all."""
        own = np.arange(self.count) if self.chosen is None else self.chosen
        return self.first + (own if index is None else own[index])

    def select(self, index: np.ndarray) -> Self:
        """The variable with only its layers `index`, which may have any order, and repeats."""
        bands = self.bands.subset(index) if self.bands else None
        labels = tuple(self.labels[layer] for layer in index) if self.labels else None
        return replace(self, bands=bands, labels=labels, chosen=self.layers(index) - self.first)

    def _decoding(self, index: np.ndarray | slice | None) -> Decoding:
        return Decoding(self.packing, self.layers(index))

    def piece(self, window: Window, index: np.ndarray | None = None) -> Piece:
        """As `read`, but left for a task to do."""
        decode = self._decoding(index)
        return Piece(self.reader.later(window, decode.index), decode)

    def read(self, window: Window, index: np.ndarray | None = None) -> np.ndarray:
        """Physical values (layer, row, column), with NaN for no data.

        `index` chooses layers, in any order and with any repeats; by default it is every layer.
        """
        fetch, decode = self.piece(window, index)
        return decode((fetch.compute() if self.reader.is_lazy else fetch)())

    def read_pixels(
        self, window: Window, within: np.ndarray | None = None, index: np.ndarray | slice | None = None
    ) -> np.ndarray:
        """As `read`, but (layer, pixel). Only the pixels `within`, counted row by row through `window`, are decoded."""
        decode = self._decoding(index)
        stored = self.reader.stored(window, decode.index).reshape(len(decode.index), 1, -1)
        return decode(stored if within is None else stored.take(within, axis=2))[:, 0]


@dataclass(frozen=True)
class FileVariable(ImageVariable):
    """All the layers of one file. Deliveries read it by whole rows, with the values that L1 is to keep."""

    reader: FileReader

    @property
    def file(self) -> Location:
        return self.reader.file

    @property
    def count(self) -> int:
        return self.reader.shape[1] if self.chosen is None else len(self.chosen)

    @property
    def shape(self) -> tuple[int, int, int]:
        """Lines, layers, samples."""
        return self.reader.shape[0], self.count, self.reader.shape[2]

    @property
    def has_rows_apart(self) -> bool:
        return self.reader.has_rows_apart

    def read_into(self, start: int, out: np.ndarray) -> np.ndarray:
        """Fills the contiguous `out` (row, layer, column) with physical values from row `start`. No data is FILL.

        Where the file holds just those bytes, they are read straight into `out`, and not touched again.
        """
        reader, every = self.reader, np.arange(self.reader.shape[1])
        rows = out if self.count == len(every) else np.empty((len(out), *reader.shape[1:]), out.dtype)
        stored = by_layer = rows.transpose(1, 0, 2)
        if (offset := reader.row_offset(start, rows.dtype)) is not None:
            reader.file.read_into([(offset, rows)])
        else:
            stored = reader.stored(Window(slice(start, start + len(rows)), slice(0, reader.shape[2])), every)
        with np.errstate(all="ignore"):
            self.packing.as_delivered().decode(stored, every, out=by_layer, no_data=FILL)
        if self.chosen is not None:
            moved = np.flatnonzero(self.chosen != every) if rows is out else np.arange(self.count)
            out[:, moved] = rows[:, self.chosen[moved]]
        return out

    def read_rows(self, start: int, stop: int, dtype: type = np.float64) -> np.ndarray:
        """As `read_into`, into a new array."""
        return self.read_into(start, np.empty((stop - start, *self.shape[1:]), dtype))


class Decoding:
    """Turns the stored layers `index` into the physical values of `layers`, in their order.

    It is no record, so that Dask does not walk through it.
    """

    def __init__(self, packing: Packing, layers: np.ndarray) -> None:
        self._packing = packing
        self.index = packing.layers_to_read(layers)
        self._order = None if np.array_equal(self.index, layers) else self.index.searchsorted(layers)

    def __call__(self, stored: np.ndarray) -> np.ndarray:
        values = self._packing.decode(stored, self.index)
        return values if self._order is None else values[self._order]


class Piece(NamedTuple):
    """One window of one variable, yet to be read: `decode(fetch())` gives its values."""

    fetch: Any
    decode: Decoding


def itself(value: Any) -> Any:
    return value


def constant_piece(value: Any) -> Piece:
    """Hands a task something that needs no reading."""
    return Piece(partial(itself, value), itself)  # type: ignore[arg-type]


@dataclass(frozen=True)
class Image:
    """Variables that share a frame: a cube, a map or a product."""

    frame: Frame
    variables: dict[str, ImageVariable]
    """With `longitude` and `latitude`, if it has them by pixel."""
    attrs: Mapping[str, Any] = field(default_factory=dict)
    files: tuple[Location, ...] = ()
    """What it is read from; none for an xarray object."""
    run: Run | None = None
    """If it is a product."""
    axes: Mapping[str, Any] = field(default_factory=dict)
    """An xarray object's own `y` and `x`."""

    @property
    def name(self) -> str:
        return self.frame.name

    @property
    def has_positions(self) -> bool:
        return all(name in self.variables for name in POSITION)

    @property
    def is_located(self) -> bool:
        return self.frame.grid is not None or self.has_positions

    def variable(self, name: str) -> ImageVariable:
        if name not in self.variables:
            raise AvngError(f"{self.name}: has no variable {name[:60]!r}; it has {', '.join(self.variables)}")
        return self.variables[name]

    def position_pieces(self, window: Window) -> dict[str, Piece]:
        """What `positions` needs, which is nothing on a map grid."""
        is_needed = self.has_positions and self.frame.grid is None
        return {name: self.variables[name].piece(window) for name in POSITION} if is_needed else {}


def positions(frame: Frame, window: Window, read: Mapping[str, np.ndarray]) -> tuple[np.ndarray, np.ndarray] | None:
    """Longitude and latitude of each pixel, given what was read of `Image.position_pieces`."""
    if "longitude" in read:
        return read["longitude"][0], read["latitude"][0]
    if frame.grid is None:
        return None
    return transformer(frame.grid.crs, WGS84).transform(*frame.grid.centres(*window.places))


def has_same_pixels(first: Image, other: Image) -> bool:
    """By their grids; in raw geometry by the positions of the middle row; and with no place, by their size."""
    if other.frame.mismatch(first.frame):
        return False
    if (first.frame.grid and other.frame.grid) or not (first.is_located and other.is_located):
        return True
    row = Window(slice(first.frame.lines // 2, first.frame.lines // 2 + 1), slice(0, first.frame.samples))
    own, theirs = (read_positions(image, row) for image in (first, other))
    return bool(np.allclose(own, theirs, rtol=0, atol=_SAME_PLACE_DEGREES, equal_nan=True))  # type: ignore[arg-type]


def read_positions(image: Image, window: Window) -> np.ndarray | None:
    """Longitude and latitude, as (2, row, column); None if the image is not georeferenced."""
    read = {
        name: image.variables[name].read(window) for name in POSITION if image.has_positions and not image.frame.grid
    }
    found = positions(image.frame, window, read)
    return None if found is None else np.array(found)
