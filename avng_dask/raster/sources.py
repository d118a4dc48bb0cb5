"""The files behind an xarray object, which no output may replace."""

from __future__ import annotations

import contextlib
import io
import os
from pathlib import PurePath
from typing import Any

import cloudpickle
import numpy as np
import xarray as xr
from zarr.storage import FsspecStore

from avng_dask.errors import AvngError
from avng_dask.storage.location import Location


class _PathFinder(cloudpickle.Pickler):
    """Notes each absolute path and URL in what it pickles, and passes over arrays and the objects in `skipped`.

    `encoding["source"]` is lost in arithmetic, and a Zarr store's variables never have it. But a lazy array must say
    where it reads when it is pickled for a worker, whichever backend it has.
    """

    def __init__(self, skipped: list[Any]) -> None:
        super().__init__(io.BytesIO())
        self.paths: set[str] = set()
        self._skipped = set(map(id, skipped))

    def persistent_id(self, item: Any) -> int | None:
        if isinstance(item, FsspecStore):
            self.paths.add(item.fs.unstrip_protocol(item.path))
        elif isinstance(item, PurePath) or (isinstance(item, str) and (os.path.isabs(item) or "://" in item)):
            self.paths.add(str(item))
        is_leaf = isinstance(item, np.ndarray | bytes | PurePath | FsspecStore)
        return 0 if is_leaf or id(item) in self._skipped else None


def files_behind(source: xr.Dataset | xr.DataArray) -> list[Location]:
    """Those that it was opened from, or that it still reads. Values that were computed into memory keep no trace."""
    own = list(source.variables.values()) if isinstance(source, xr.Dataset) else [source.variable]
    variables = [*own, *source.coords.variables.values()]
    finder = _PathFinder([variable.attrs for variable in variables])
    for variable in variables:
        with contextlib.suppress(Exception):  # it may hold an open file, or anything else that cannot be pickled
            finder.dump(variable)
    stated = (each.encoding.get("source") for each in (source, *variables))
    files = []
    for path in sorted(finder.paths | {path for path in stated if isinstance(path, str)}):
        with contextlib.suppress(AvngError):  # a URL that we cannot write to either
            files += [] if "\0" in path else [Location.of(path)]
    return files
