"""What a format's writer is given: the variables to write, the pixels to write them on, and a source of tiles.

Every writer goes tile by tile, so memory does not grow with the image.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple, TypeVar

import numpy as np
from isal import isal_zlib

from avng_dask.bands import Bands
from avng_dask.errors import AvngError
from avng_dask.raster.contents import Content
from avng_dask.raster.decoding import Undeclared
from avng_dask.raster.frame import Frame, Window
from avng_dask.raster.image import ImageVariable
from avng_dask.raster.mapgrid import MapGrid
from avng_dask.raster.wavelengths import choose_bands
from avng_dask.storage.assembly import OutputFile, Piece
from avng_dask.storage.location import Location
from avng_dask.storage.replacing import Made

if TYPE_CHECKING:
    import xarray as xr

    from avng_dask.raster.datasets import StoreReader

Item = TypeVar("Item")
Outcome = TypeVar("Outcome")

TILE = 256
"""The rows and columns of a tile."""

Lookup = Callable[[slice, slice], tuple[np.ndarray, np.ndarray]]
"""For some output rows and columns, the row and column of the source behind each pixel; row -1 for none."""

_DEFLATE_LEVEL = 3  # at 1 and 2, the bytes that ISA-L gives now and then depend on the thread that calls it
_PLACEMENT = ("_CRS", "_FillValue", "coordinates", "grid_mapping", "stored_chunks")


@dataclass(frozen=True)
class View:
    """The pixels of an output. Without a `lookup`, they are a window of the source that starts at `origin`."""

    shape: tuple[int, int]
    grid: MapGrid | None
    origin: tuple[int, int] = (0, 0)
    lookup: Lookup | None = None
    is_flipped: bool = False
    """Whether the lookup only reverses rows or columns, and so gives each pixel once."""

    def windows(self, height: int = TILE, width: int = TILE) -> list[Window]:
        """Its tiles, row by row."""
        return Frame("", *self.shape, (height, width), self.grid).windows()


@dataclass(frozen=True)
class OutputVariable(ImageVariable):
    """A variable of L2 or of a map, with what a writer must say of it. Its `attrs` keep any `scale_factor`."""

    reader: StoreReader

    @classmethod
    def of(
        cls, dataset: xr.Dataset, name: str, wanted: str | Sequence[float] | None = None, where: str = ""
    ) -> OutputVariable:
        """From one of our stores, opened as stored. `wanted` chooses bands, and `where` names the store in errors."""
        from avng_dask.raster.datasets import Dims, StoreReader, variable_of

        mapped = sorted(str(key) for key, values in dataset.variables.items() if values.dims[-2:] == ("y", "x"))
        if name not in mapped:
            raise AvngError(f"{where}: has no layer '{name}'; it has {', '.join(mapped)}")
        stored = dataset.variables[name]
        reader = StoreReader(stored, Dims(stored.dims[0] if stored.ndim > 2 else None, "y", "x"))
        found = variable_of(dataset, name, reader.dims, reader)
        attrs = {key: value for key, value in stored.attrs.items() if key not in _PLACEMENT}
        whole = cls(name, reader, found.packing, attrs, found.bands, found.labels, is_integer=found.is_integer)
        if wanted is not None and not whole.bands:
            raise AvngError(f"{where}: '{name}' has no bands to choose from")
        return whole.select(choose_bands(whole.bands.wavelength, wanted)) if whole.bands else whole

    @property
    def dtype(self) -> np.dtype:
        """As stored."""
        return self.reader.variable.dtype

    @property
    def axis(self) -> str | None:
        """The dimension of its layers; None for a plane."""
        return None if self.reader.dims.layer is None else str(self.reader.dims.layer)

    @property
    def spectral_bands(self) -> Bands | None:
        """In nm, with the good ones `valid`."""
        if self.bands is None:
            return None
        assert self.bands.fwhm is not None and self.bands.listed_good is not None, "our stores have both"
        return Bands(self.bands.wavelength, self.bands.fwhm, self.bands.listed_good)

    @property
    def fill(self) -> Any:
        """The stored value for no data. For `quality` this is the no-data flag, and for other codes 0."""
        usual = int("flag_masks" in self.attrs) if self.is_integer else np.nan
        return self.reader.variable.attrs.get("_FillValue", usual)

    @property
    def is_coded(self) -> bool:
        """Whether its values are classes or flags."""
        return "flag_values" in self.attrs or "flag_masks" in self.attrs

    @property
    def colours(self) -> dict[int, tuple[int, ...]]:
        """Red, green and blue by code, if it has a key."""
        colours = (tuple(bytes.fromhex(colour[1:])) for colour in self.attrs.get("flag_colours", "").split())
        return dict(zip(self.attrs.get("flag_values", ()), colours, strict=False))

    @property
    def band_names(self) -> list[str]:
        if self.bands:
            return [f"{centre:.2f} nm" for centre in self.bands.wavelength]
        return list(self.labels or [self.name])

    @property
    def content(self) -> Content:
        attrs = {name: value for name, value in self.attrs.items() if name != "scale_factor"}
        return Content(self.name, attrs, self.labels, self.count if self.bands else 0)

    def converter(self, dtype: np.dtype, no_data: float) -> Callable[[np.ndarray], np.ndarray]:
        """A function from stored values to physical ones of `dtype`, for a file that cannot keep the stored type."""
        is_a_code = "flag_masks" in self.attrs or self.fill in self.attrs.get("flag_values", ())  # such as "none"
        fill = np.nan if not self.is_integer else None if is_a_code else self.fill
        packing, layers = self.packing._replace(fill=fill, dtype=None, undeclared=Undeclared.NOTHING), self.layers()

        def convert(stored: np.ndarray) -> np.ndarray:
            return packing.decode(stored, layers, out=np.empty(stored.shape, dtype), no_data=no_data)

        if self.dtype.itemsize != 2:
            return convert
        by_count = convert(np.arange(2**16, dtype=np.uint16).view(self.dtype))  # looking up is quicker than decoding
        return lambda stored: by_count.take(stored.view(np.uint16), mode="wrap")


class Tile(NamedTuple):
    """Some bands of one variable, in one window of a view."""

    window: Window
    """With steps, it takes only some of the view's pixels."""
    variable: OutputVariable
    group: slice
    """Of the variable's bands."""
    first_band: int
    """Counted through all the variables."""
    values: np.ndarray
    """(band, row, column), as stored."""


class Packed(NamedTuple):
    """The outcome of a writer's work: bytes for its file, and a small `label` that says where they belong.

    On a cluster the bytes stay behind, and the pieces come back as `Stored`.
    """

    label: Any
    pieces: Sequence[Piece]


class TileSource(ABC):
    """Resamples the variables of `dataset` to `view`, and runs a writer's work on threads or on a cluster.

    So that work must be picklable, and write nothing itself.
    """

    def __init__(self, dataset: xr.Dataset, view: View) -> None:
        self.dataset, self.view = dataset, view

    @abstractmethod
    def in_order(self, work: Callable[[Item], Outcome], items: Iterable[Item]) -> Iterator[Outcome]:
        """`work(item)` for each item, in order. Only a few results wait at any time."""

    @abstractmethod
    def each(
        self, variables: list[OutputVariable], windows: list[Window], work: Callable[[Tile], Outcome], share: float
    ) -> Iterator[Outcome]:
        """`work(tile)` window by window, and in each, band by band. Windows with no pixel of the source are left out.

        `share` is the part of the writer's whole work that this is, for the progress bar.
        """

    @abstractmethod
    def create(self, file: Path, *, in_order: bool = False) -> AbstractContextManager[OutputFile]:
        """A new file for the pieces. Say `in_order` if all but a few will be appended."""

    def finish(self, file: Path, target: Location) -> Made:
        """Makes a `file` that the writer returned ready to be committed as `target`."""
        return file


def deflated(values: np.ndarray) -> bytes:
    """A contiguous array as a zlib stream, which is the same on every thread."""
    return isal_zlib.compress(values, _DEFLATE_LEVEL)


def padded(values: np.ndarray, shape: tuple[int, ...], fill: Any) -> np.ndarray:
    """A tile at the view's edge, as large as the others."""
    if values.shape[-2:] == shape:
        return values
    whole = np.full((len(values), *shape), fill, values.dtype)
    whole[:, : values.shape[1], : values.shape[2]] = values
    return whole
