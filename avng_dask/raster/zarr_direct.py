"""Our own stores as xarray Datasets whose images are read straight from Blosc, at a quarter of zarr-python's cost."""

from __future__ import annotations

import itertools
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from xarray.core import indexing

from avng_dask.raster import zarr
from avng_dask.raster.zarr import ArraySpec
from avng_dask.storage.backend import in_parallel
from avng_dask.storage.location import Location

AS_STORED = {"chunks": None, "mask_and_scale": False, "decode_times": False, "decode_timedelta": False}


class _Part(NamedTuple):
    """A chunk, what is wanted of it, and where that goes: along one axis, or as tuples for all."""

    chunk: Any
    source: Any
    target: Any


def _compact(index: np.ndarray) -> slice | np.ndarray:
    is_run = index[-1] - index[0] + 1 == len(index) and (index[1:] > index[:-1]).all()
    return slice(index[0], index[-1] + 1) if is_run else index


def _parts(index: np.ndarray, chunk_size: int) -> Iterator[_Part]:
    chunks = index // chunk_size
    for chunk in sorted(set(chunks.tolist())):
        places = np.flatnonzero(chunks == chunk)
        yield _Part(chunk, _compact(index[places] - chunk * chunk_size), _compact(places))


def _outer(keys: tuple[Any, ...]) -> tuple[Any, ...]:
    """NumPy pairs arrays of indices up, where we mean every combination."""
    if sum(isinstance(key, np.ndarray) for key in keys) <= 1:
        return keys
    return np.ix_(*(np.r_[key] for key in keys))


class _Chunks(xr.backends.BackendArray):
    def __init__(self, where: Location, spec: ArraySpec, stored_bits: bytes | None, cached: bool) -> None:
        self._where, self._spec, self._stored_bits, self._cached = where, spec, stored_bits, cached
        self.shape, self.dtype = spec.shape, np.dtype(spec.dtype)

    def __getitem__(self, key: Any) -> np.ndarray:
        return indexing.explicit_indexing_adapter(key, self.shape, indexing.IndexingSupport.OUTER, self._read)

    def _chunk(self, index: tuple[int, ...]) -> np.ndarray:
        spec = self._spec
        if self._stored_bits is not None:
            byte, bit = divmod(int(np.ravel_multi_index(index, spec.chunk_counts)), 8)
            if not self._stored_bits[byte] & (0x80 >> bit):
                return np.full(spec.chunks, spec.fill, self.dtype)
        return zarr.read_chunk(self._where / spec.key(index), np.empty(spec.chunks, self.dtype), cached=self._cached)

    def _read(self, keys: tuple[Any, ...]) -> np.ndarray:
        wanted = [np.arange(size)[key] for size, key in zip(self.shape, keys, strict=True)]
        by_axis = (_parts(np.atleast_1d(index), size) for index, size in zip(wanted, self._spec.chunks, strict=True))
        pieces = [_Part(*zip(*parts, strict=True)) for parts in itertools.product(*by_axis)]
        out = np.empty([index.size for index in wanted], self.dtype)

        def paste(piece: _Part) -> None:
            out[_outer(piece.target)] = self._chunk(piece.chunk)[_outer(piece.source)]

        if (
            len(pieces) == 1
            and out.shape == self._spec.chunks
            and all(isinstance(key, slice) for key in pieces[0].source)
        ):
            out = self._chunk(pieces[0].chunk)
        else:
            list(map(paste, pieces) if self._where.is_local else in_parallel(paste, pieces))
        return out.reshape([index.size for index in wanted if index.ndim])


def open_stored(where: Location, *, cached: bool = True) -> xr.Dataset:
    """Values are as they are stored, and are read when indexed. A lost chunk raises.

    Chunks that need not be `cached` are read past the page cache, which costs more to fill than they do to unpack.
    """
    dataset = zarr.open_dataset(where, **AS_STORED)
    for name, variable in list(dataset.variables.items()):
        if variable.dims[-2:] == ("y", "x") and _is_as_we_write(variable.encoding):
            chunks, fill = variable.encoding["chunks"], variable.encoding["fill_value"]
            spec = ArraySpec(str(name), (), variable.shape, tuple(chunks), variable.dtype.name, fill)
            bits = variable.attrs.get("stored_chunks")
            lazy = indexing.LazilyIndexedArray(_Chunks(where, spec, bytes.fromhex(bits) if bits else None, cached))
            dataset[name] = xr.Variable(variable.dims, lazy, variable.attrs, variable.encoding)
    return dataset


def _is_as_we_write(encoding: dict[Any, Any]) -> bool:
    """Another tool may have saved the store again, with our attributes and its own codecs."""
    is_blosc = [type(codec).__name__ for codec in encoding.get("compressors") or ()] == ["BloscCodec"]
    return is_blosc and not encoding.get("shards") and not encoding.get("filters")
