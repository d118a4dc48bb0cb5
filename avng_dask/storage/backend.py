"""What every kind of storage offers to `Location`. Each method takes a whole URL or path.

FileNotFoundError, None and an empty listing mean that the store said "not there". All else is a StoreError.
"""

from __future__ import annotations

import errno
import posixpath
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from typing import IO, Any, NamedTuple, TypeVar

import numpy as np

from avng_dask.errors import RefusedError, StoreError

Item = TypeVar("Item")
Outcome = TypeVar("Outcome")

COPY_BYTES = 2**23
PARALLEL_REQUESTS = 8

_CONTENT_TYPES = {
    ".csv": "text/csv; charset=utf-8",
    ".hdr": "text/plain; charset=utf-8",
    ".html": "text/html; charset=utf-8",
    ".jpg": "image/jpeg",
    ".json": "application/json",
    ".nc": "application/x-netcdf",
    ".png": "image/png",
    ".tif": "image/tiff",
    ".tiff": "image/tiff",
    ".txt": "text/plain; charset=utf-8",
}


class Entry(NamedTuple):
    size: int
    version: str
    """Changes when the file is written again. Empty where a web server gives no sign of that."""


class Listing(NamedTuple):
    """What lies directly in a folder, by name."""

    files: dict[str, Entry]
    folders: list[str]


class Span(NamedTuple):
    """Bytes from `start` up to, and without, `stop`."""

    start: int
    stop: int


def content_type(url: str) -> str:
    return _CONTENT_TYPES.get(posixpath.splitext(url)[1].lower(), "application/octet-stream")


def in_parallel(request: Callable[[Item], Outcome], items: Iterable[Item]) -> list[Outcome]:
    with ThreadPoolExecutor(PARALLEL_REQUESTS) as pool:
        return list(pool.map(request, items))


def absent(url: str) -> FileNotFoundError:
    return FileNotFoundError(errno.ENOENT, "No such file", url)


def refused(url: str, action: str, cause: str) -> RefusedError:
    return RefusedError(f"{url}: not allowed to {action} it: {cause}")


def failed(url: str, action: str, cause: str) -> StoreError:
    return StoreError(f"{url}: could not {action} it: {cause}")


class Backend(ABC):
    range_bytes: int | None = None
    """A longer span is fetched in pieces of this size, several at a time."""

    @property
    @abstractmethod
    def fs(self) -> Any:
        """The fsspec file system. Its own calls may take an error for an absence."""

    @abstractmethod
    def entry(self, url: str) -> Entry | None: ...

    @abstractmethod
    def children(self, url: str) -> Listing: ...

    @abstractmethod
    def read(self, url: str, span: Span | None = None) -> bytes: ...

    def read_into(self, url: str, start: int, target: np.ndarray) -> int:
        """Fills an array of bytes, and counts them. They are fewer only where the file ends."""
        data = self.read(url, Span(start, start + len(target)))
        if len(data) == len(target):
            target[:] = np.frombuffer(data, np.uint8)
        return len(data)

    def read_pieces(self, url: str, pieces: list[tuple[int, np.ndarray]]) -> int:
        """`read_into` for arrays from several offsets, which go as several requests at a time."""
        ranges = []
        for start, target in pieces:
            step = self.range_bytes or max(len(target), 1)
            ranges += [(start + at, target[at : at + step]) for at in range(0, len(target), step)]
        return sum(in_parallel(lambda piece: self.read_into(url, *piece), ranges))

    @abstractmethod
    def open(self, url: str) -> IO[bytes]: ...

    @abstractmethod
    def write(self, url: str, content: bytes | IO[bytes]) -> None: ...

    @abstractmethod
    def remove(self, url: str) -> None: ...

    @abstractmethod
    def browser_address(self, url: str) -> str: ...

    def check_writable(self, url: str) -> None:  # noqa: B027
        """Raises if it is plain, without writing, that nothing can be written here."""

    def is_folder(self, url: str) -> bool:
        return any(self.children(url))

    def folders(self, url: str) -> list[str]:
        return self.children(url).folders

    def files(self, url: str, depth: int | None) -> dict[str, Entry]:
        found, folders = self.children(url)
        for folder in folders if depth != 1 else ():
            below = self.files(f"{url}/{folder}", depth and depth - 1)
            found |= {f"{folder}/{name}": entry for name, entry in below.items()}
        return found

    def files_starting(self, url: str, start: str) -> dict[str, Entry]:
        """`start` holds no slash."""
        files, folders = self.children(url)
        found = {name: entry for name, entry in files.items() if name.startswith(start)}
        for folder in folders:
            if folder.startswith(start):
                found |= {f"{folder}/{name}": entry for name, entry in self.files(f"{url}/{folder}", None).items()}
        return found
