"""One variable of L2 or of a map, and the chosen bands of it, as stored."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from avng_dask.bands import Bands
from avng_dask.errors import AvngError
from avng_dask.raster.contents import Content
from avng_dask.raster.wavelengths import choose_bands

if TYPE_CHECKING:
    import xarray as xr

_PLACEMENT = ("_CRS", "_FillValue", "coordinates", "grid_mapping", "stored_chunks")


@dataclass(frozen=True)
class StoredVariable:
    """A stack has an `index`, and either `bands` or `labels`. In `bands`, `valid` marks the good ones."""

    name: str
    values: xr.Variable
    index: np.ndarray | None = None
    bands: Bands | None = None
    labels: tuple[str, ...] | None = None

    @classmethod
    def of(cls, l2: xr.Dataset, name: str, wanted: str | Sequence[float] | None, where: str) -> StoredVariable:
        mapped = sorted(str(key) for key, values in l2.variables.items() if values.dims[-2:] == ("y", "x"))
        if name not in mapped:
            raise AvngError(f"{where}: has no layer '{name}'; it has {', '.join(mapped)}")
        values = l2.variables[name]
        if values.ndim == 2:
            if wanted is not None:
                raise AvngError(f"{where}: '{name}' has no bands to choose from")
            return cls(name, values)
        if not str(values.dims[0]).startswith("wavelength"):
            return cls(name, values, np.arange(len(values)), labels=tuple(map(str, l2[values.dims[0]].values)))
        wavelength = l2[values.dims[0]].values
        index, every = (
            choose_bands(wavelength, wanted),
            Bands(l2.wavelength.values, l2.fwhm.values, l2.good_band.values),
        )
        places = abs(every.wavelength - wavelength[index, None]).argmin(axis=1)
        return cls(name, values, index, every.subset(places))

    @property
    def count(self) -> int:
        return 1 if self.index is None else len(self.index)

    @property
    def fill(self) -> Any:
        """For `quality` this is the no-data flag, and for other codes 0."""
        usual = np.nan if self.values.dtype.kind == "f" else int("flag_masks" in self.values.attrs)
        return self.values.attrs.get("_FillValue", usual)

    @property
    def is_coded(self) -> bool:
        return "flag_values" in self.values.attrs or "flag_masks" in self.values.attrs

    @property
    def colours(self) -> dict[int, tuple[int, ...]]:
        """By code, if it has a key."""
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

    def to_physical(self, dtype: np.dtype, fill: float) -> Callable[[np.ndarray], np.ndarray]:
        """For a file that cannot keep this variable's own type."""
        if self.values.dtype.itemsize != 2:
            return lambda stored: self._physical(stored, fill).astype(dtype)
        by_count = self._physical(np.arange(2**16, dtype=np.uint16).view(self.values.dtype), fill).astype(dtype)
        return lambda stored: by_count.take(stored.view(np.uint16), mode="wrap")

    def _physical(self, stored: np.ndarray, fill: float) -> np.ndarray:
        """A code is never missing."""
        missing = np.isnan(stored) if stored.dtype.kind == "f" else (stored == self.fill) & (not self.is_coded)
        return np.where(missing, fill, stored * self.scale)

    @property
    def scale(self) -> float:
        return self.values.attrs.get("scale_factor", 1.0)

    @property
    def attrs(self) -> dict[str, Any]:
        return {name: value for name, value in self.values.attrs.items() if name not in _PLACEMENT}

    @property
    def chunks(self) -> tuple[int, ...]:
        """(band, row, column)"""
        return (1, *self.values.encoding["chunks"])[-3:]

    def groups(self) -> Iterator[slice]:
        """Runs of output bands that are stored together."""
        stored_in = np.zeros(1) if self.index is None else self.index // self.chunks[0]
        edges = [0, *(np.flatnonzero(np.diff(stored_in)) + 1).tolist(), self.count]
        return itertools.starmap(slice, itertools.pairwise(edges))

    def read_chunk(self, group: slice, down: int, across: int) -> np.ndarray:
        """(band, row, column): the bands of `group` in one stored chunk."""
        _, height, width = self.chunks
        place = slice(down * height, (down + 1) * height), slice(across * width, (across + 1) * width)
        return self.values[place].values[None] if self.index is None else self.values[self.index[group], *place].values
