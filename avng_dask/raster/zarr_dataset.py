"""Zarr stores as xarray Datasets. The chunks of ours are read by `StoredArray`, and others' by zarr-python."""

from __future__ import annotations

import asyncio
import json
import warnings
from collections.abc import AsyncIterator, Iterable
from typing import Any

import numpy as np
import xarray as xr
from xarray.core import indexing
from zarr.abc.store import ByteRequest, OffsetByteRequest, RangeByteRequest, Store
from zarr.core.buffer import Buffer, BufferPrototype, default_buffer_prototype
from zarr.storage import MemoryStore

from avng_dask.errors import AvngError, DamagedError, one_line
from avng_dask.raster.zarr import StoredArray, expected_chunks, is_as_we_write, read_root, stored_arrays
from avng_dask.storage.backend import absent
from avng_dask.storage.location import Location
from avng_dask.storage.nesting import check_depth, too_deep

AS_STORED: dict[str, Any] = {
    "chunks": None,
    "cache": False,
    "mask_and_scale": False,
    "decode_times": False,
    "decode_timedelta": False,
}
"""The options for values as they are stored, which are read whenever they are indexed."""
_LONGEST_CAUSE = 200  # letters


def open_dataset(store: Location, **options: Any) -> xr.Dataset:
    """One of our stores, as `xarray.open_zarr` would give it, except that reading a lost chunk raises.

    `options` are those of `xarray.open_dataset`. By default the values are decoded, in Dask arrays.
    """
    root, options = read_root(store), {"chunks": {}} | options
    if is_as_we_write(root):
        return xr.open_dataset(_OwnStore(store, root), engine="store", **options)
    if lost := expected_chunks(store) - store.files().keys():
        raise DamagedError(f"{store / min(lost)}: this chunk is missing")
    return open_foreign(store, **options)


def open_stored(store: Location) -> xr.Dataset:
    """`open_dataset` with the values as they are stored, and without Dask."""
    return open_dataset(store, **AS_STORED)


def open_foreign(store: Location, **options: Any) -> xr.Dataset:
    """A store that other software wrote, in which an absent chunk rightly means no data."""
    source: Any = store.url if store.is_local else LocationStore(store)
    try:
        with warnings.catch_warnings(action="ignore"):  # of metadata that is not consolidated
            dataset = xr.open_dataset(source, engine="zarr", **options)
    except RecursionError:
        raise too_deep(str(store)) from None
    except (ValueError, TypeError, LookupError, AttributeError) as error:
        raise AvngError(f"{store}: not a Zarr store that xarray can read: {one_line(error)[:_LONGEST_CAUSE]}") from None
    check_depth([dataset.attrs, *(variable.attrs for variable in dataset.variables.values())], str(store))
    return dataset


class _LazyArray(xr.backends.BackendArray):
    def __init__(self, array: StoredArray, dtype: np.dtype) -> None:
        self._read, self.shape, self.dtype = array.__getitem__, array.spec.shape, dtype

    def __getitem__(self, key: Any) -> np.ndarray:
        values = indexing.explicit_indexing_adapter(key, self.shape, indexing.IndexingSupport.OUTER, self._read)
        return np.asarray(values, self.dtype)


class _OwnStore(xr.backends.AbstractDataStore):
    """xarray's Zarr backend is shown the metadata alone. So the attributes and the encoding are what it would save."""

    def __init__(self, store: Location, root: dict[str, Any]) -> None:
        self._store, self._root = store, root
        metadata = {"zarr.json": default_buffer_prototype().buffer.from_bytes(json.dumps(root).encode())}
        self._described = xr.open_zarr(
            MemoryStore(metadata, read_only=True), chunks=None, decode_cf=False, create_default_indexes=False
        )

    def __dask_tokenize__(self) -> Any:
        return self._store.url, json.dumps(self._root)

    def get_attrs(self) -> dict[Any, Any]:
        return self._described.attrs

    def get_variables(self) -> dict[Any, xr.Variable]:
        arrays, variables = stored_arrays(self._store, self._root), {}
        for name, described in self._described.variables.items():
            values = indexing.LazilyIndexedArray(_LazyArray(arrays[str(name)], described.dtype))
            variables[name] = xr.Variable(described.dims, values, described.attrs, described.encoding)
        return variables


class LocationStore(Store):
    """A Location for zarr-python to read, so that it has our credentials and meets our errors."""

    supports_writes = False
    supports_deletes = False
    supports_partial_writes = False
    supports_listing = True

    def __init__(self, root: Location) -> None:
        super().__init__(read_only=True)
        self.root = root

    def __eq__(self, other: object) -> bool:
        return isinstance(other, LocationStore) and other.root == self.root

    async def get(self, key: str, prototype: BufferPrototype, byte_range: ByteRequest | None = None) -> Buffer | None:
        try:
            data = await asyncio.to_thread(_read_part, self.root / key, byte_range)
        except (FileNotFoundError, NotADirectoryError):
            return None
        return prototype.buffer.from_bytes(data)

    async def get_partial_values(
        self, prototype: BufferPrototype, key_ranges: Iterable[tuple[str, ByteRequest | None]]
    ) -> list[Buffer | None]:
        return [await self.get(key, prototype, byte_range) for key, byte_range in key_ranges]

    async def exists(self, key: str) -> bool:
        return await asyncio.to_thread((self.root / key).entry) is not None

    async def set(self, key: str, value: Any) -> None:
        self._check_writable()

    async def set_partial_values(self, key_start_values: Any) -> None:
        """Zarr 3.1.0 requires it."""
        self._check_writable()

    async def delete(self, key: str) -> None:
        self._check_writable()

    def list(self) -> AsyncIterator[str]:
        return self.list_prefix("")

    async def list_prefix(self, prefix: str) -> AsyncIterator[str]:
        for name in await asyncio.to_thread(self.root.files_starting, prefix):
            yield name

    async def list_dir(self, prefix: str) -> AsyncIterator[str]:
        folder = self.root / prefix.strip("/") if prefix.strip("/") else self.root
        for name in await asyncio.to_thread(folder.files, 1):
            yield name
        for inner in await asyncio.to_thread(folder.folders):
            yield inner.name


def _read_part(file: Location, wanted: ByteRequest | None) -> bytes:
    """Zarr asks for a part of an object only in a sharded store: a shard's index, and then the chunks it needs."""
    if wanted is None:
        return file.read()
    if isinstance(wanted, RangeByteRequest):
        start, stop = wanted.start, wanted.end
    elif entry := file.entry():
        stop = entry.size
        start = min(wanted.offset, stop) if isinstance(wanted, OffsetByteRequest) else max(stop - wanted.suffix, 0)
    else:
        raise absent(file.url)
    part = np.empty(stop - start, np.uint8)
    file.read_into([(start, part)])
    return part.tobytes()
