"""Variables on one frame of pixels, whatever holds them."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import partial
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from avng_dask.errors import AvngError
from avng_dask.nodata import FILL_BELOW
from avng_dask.raster import maps
from avng_dask.raster.frame import Frame, Window
from avng_dask.raster.line import block_rows
from avng_dask.raster.mapgrid import WGS84, transformer
from avng_dask.storage.location import Location

if TYPE_CHECKING:
    from avng_dask.raster.products.product import Run

POSITION = ("longitude", "latitude")
SQUARE_TILE = (256, 256)
_WIDEST_LINE = 2600  # beyond this, a block of whole rows is too much for one task
_STRIP_PIXELS = 52_000


def tile_for(lines: int, samples: int, *, by_rows: bool = False) -> tuple[int, int]:
    """It follows from the size alone, so that a result cannot depend on how its input was chunked."""
    if samples <= _WIDEST_LINE:
        return min(block_rows(samples), lines), samples
    if by_rows:
        return min(max(_STRIP_PIXELS // samples, 1), lines), samples
    return min(SQUARE_TILE[0], lines), SQUARE_TILE[1]


class Packing(NamedTuple):
    """Physical value = stored * scale + offset. Each is one number, or one for each layer."""

    scale: Any = 1.0
    offset: Any = 0.0
    fill: float | None = None
    dtype: type = np.float32

    def decode(self, stored: np.ndarray, index: np.ndarray) -> np.ndarray:
        """A new array, with NaN for no data. `stored` holds the layers of `index`."""
        values: np.ndarray = stored.astype(self.dtype, order="C")
        if stored.dtype.kind != "u" and not values.min(initial=0) > FILL_BELOW:
            values[values <= FILL_BELOW] = np.nan
        if stored.dtype.kind == "f" and not values.max(initial=0) < np.inf:
            values[values == np.inf] = np.nan
        if self.fill is not None and self.fill > FILL_BELOW:
            values[values == self.dtype(self.fill)] = np.nan
        for apply, term, neutral in ((np.multiply, self.scale, 1), (np.add, self.offset, 0)):
            if np.any(term != neutral):
                by_layer: np.ndarray = np.asarray(term, self.dtype)
                apply(values, by_layer[index, None, None] if by_layer.ndim else by_layer, out=values)
        return values


class Reader(ABC):
    """Can be sent to any worker."""

    is_lazy = False
    """Whether reading would compute a Dask graph of the user's."""

    @abstractmethod
    def stored(self, window: Window, index: np.ndarray) -> np.ndarray:
        """(layer, row, column). `index` ascends."""

    def later(self, window: Window, index: np.ndarray) -> Any:
        """For a task: a function that returns `stored`, or a Dask Delayed of such a function."""
        return partial(self.stored, window, index)


class StatedBands(NamedTuple):
    """As a file has them: in any order and unit."""

    wavelength: np.ndarray
    fwhm: np.ndarray | None = None
    listed_good: np.ndarray | None = None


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

    @property
    def count(self) -> int:
        return len(self.bands.wavelength) if self.bands else len(self.labels) if self.labels else 1

    @property
    def classes(self) -> dict[int, str] | None:
        """The name of each code, if it is coded."""
        return maps.classes(self.attrs) if "flag_values" in self.attrs else None

    def piece(self, window: Window, index: np.ndarray | None = None) -> Piece:
        """For a task. `index` may have any order, and repeats; by default it is every layer."""
        wanted = self.first + (np.arange(self.count) if index is None else np.asarray(index))
        unique, order = np.unique(wanted, return_inverse=True)
        is_plain = np.array_equal(unique, wanted)
        return Piece(self.reader.later(window, unique), Decoding(self.packing, unique, None if is_plain else order))

    def read(self, window: Window, index: np.ndarray | None = None) -> np.ndarray:
        """Physical values (layer, row, column), with NaN for no data."""
        fetch, decode = self.piece(window, index)
        return decode((fetch.compute() if self.reader.is_lazy else fetch)())


class Decoding:
    """Not a record, so that Dask does not walk through it."""

    def __init__(self, packing: Packing, index: np.ndarray, order: np.ndarray | None) -> None:
        self._packing, self._index, self._order = packing, index, order

    def __call__(self, stored: np.ndarray) -> np.ndarray:
        values = self._packing.decode(stored, self._index)
        return values if self._order is None else values[self._order]


class Piece(NamedTuple):
    """One window of one variable, yet to be read."""

    fetch: Any
    decode: Decoding


@dataclass(frozen=True)
class Image:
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
