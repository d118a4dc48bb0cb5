"""A Location as a Zarr store to read, so that Zarr has the same keys and meets the same errors."""

from __future__ import annotations

import asyncio
from collections.abc import AsyncIterator, Iterable
from typing import Any

from zarr.abc.store import ByteRequest, OffsetByteRequest, RangeByteRequest, Store
from zarr.core.buffer import Buffer, BufferPrototype

from avng_dask.storage.location import Location


class LocationStore(Store):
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
            data = await asyncio.to_thread((self.root / key).read)
        except (FileNotFoundError, NotADirectoryError):
            return None
        return prototype.buffer.from_bytes(_part(data, byte_range))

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


def _part(data: bytes, wanted: ByteRequest | None) -> bytes:
    """Our stores have no shards, so Zarr asks for whole objects."""
    if wanted is None:
        return data
    if isinstance(wanted, RangeByteRequest):
        return data[wanted.start : wanted.end]
    return data[wanted.offset :] if isinstance(wanted, OffsetByteRequest) else data[-wanted.suffix :]
