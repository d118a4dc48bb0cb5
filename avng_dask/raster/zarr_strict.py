"""A Zarr store in which a lost chunk is an error. Zarr itself would read it as no data."""

from __future__ import annotations

from typing import Any

from zarr.abc.store import Store
from zarr.storage import WrapperStore

from avng_dask.errors import DamagedError


class StrictStore(WrapperStore[Store]):
    def __init__(self, store: Store, name: str, expected: set[str]) -> None:
        super().__init__(store)
        self._name, self._expected = name, expected

    def _with_store(self, store: Store) -> StrictStore:
        return StrictStore(store, self._name, self._expected)

    async def get(self, key: str, *args: Any, **kwargs: Any) -> Any:
        value = await self._store.get(key, *args, **kwargs)
        if value is None and key in self._expected:
            raise DamagedError(f"{self._name}/{key}: this chunk is missing")
        return value
