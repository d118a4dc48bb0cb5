"""What every kind of storage offers to `Location`. Each method takes a whole URL or path.

FileNotFoundError, None and an empty listing mean that the store said "not there". All else is a StoreError.
"""

from __future__ import annotations

import errno
import io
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
    """What a listing says of a file. `size` is in bytes."""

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
    """The result of `request` for each item, in order, with several under way at a time."""
    with ThreadPoolExecutor(PARALLEL_REQUESTS) as pool:
        return list(pool.map(request, items))


def absent(url: str) -> FileNotFoundError:
    return FileNotFoundError(errno.ENOENT, "No such file", url)


def refused(url: str, action: str, cause: str) -> RefusedError:
    return RefusedError(f"{url}: not allowed to {action} it: {cause}")


def failed(url: str, action: str, cause: str) -> StoreError:
    return StoreError(f"{url}: could not {action} it: {cause}")


class Upload(ABC):
    """A file that is sent in numbered parts, by any processes. Nobody sees it before it is complete."""

    @abstractmethod
    def send(self, number: int, content: bytes) -> str:
        """Returns a receipt. Numbers start at 1, and every part but the last has at least 5 MiB."""

    @abstractmethod
    def complete(self, receipts: Iterable[str]) -> None:
        """Makes or replaces the file, given every part's receipt in order."""

    @abstractmethod
    def abandon(self) -> None:
        """Removes the parts, if the store lets it."""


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

    def begin_upload(self, url: str) -> Upload | None:
        """None if this store takes no file in parts from several processes."""
        return None

    def copy(self, url: str, target: str) -> bool:
        """Whether the store made the copy by itself."""
        return False

    def check_writable(self, url: str) -> None:  # noqa: B027
        """Raises if it is plain, without writing, that nothing can be written here."""

    def is_folder(self, url: str) -> bool:
        return any(self.children(url))

    def folders(self, url: str) -> list[str]:
        return self.children(url).folders

    def folders_starting(self, url: str, start: str) -> list[str]:
        return [name for name in self.folders(url) if name.startswith(start)]

    def files(self, url: str, depth: int | None) -> dict[str, Entry]:
        found, folders = self.children(url)
        for folder in folders if depth != 1 else ():
            below = self.files(f"{url}/{folder}", depth and depth - 1)
            found |= {f"{folder}/{name}": entry for name, entry in below.items()}
        return found

    def files_starting(self, url: str, start: str) -> dict[str, Entry]:
        """The files, at any depth, whose relative names begin with `start`, which holds no slash."""
        files, folders = self.children(url)
        found = {name: entry for name, entry in files.items() if name.startswith(start)}
        for folder in folders:
            if folder.startswith(start):
                found |= {f"{folder}/{name}": entry for name, entry in self.files(f"{url}/{folder}", None).items()}
        return found


class Ranges(io.RawIOBase):
    """A remote file as a stream that can seek. It asks the store for each piece, and remembers if that failed."""

    def __init__(self, backend: Backend, url: str) -> None:
        entry = backend.entry(url)
        if entry is None:
            raise absent(url)
        self._backend, self._url, self._entry = backend, url, entry
        self._position = 0
        self._failure: OSError | None = None

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def seek(self, offset: int, whence: int = io.SEEK_SET) -> int:
        origin = {io.SEEK_SET: 0, io.SEEK_CUR: self._position, io.SEEK_END: self._entry.size}[whence]
        if origin + offset < 0:
            raise OSError("a position before the start of the file")
        self._position = origin + offset
        return self._position

    def readinto(self, buffer: Any) -> int:
        span = Span(self._position, min(self._position + len(buffer), self._entry.size))
        if span.stop <= span.start:
            return 0
        if self._failure:
            raise self._failure
        try:
            data = self._fetch(span)
            if len(data) != span.stop - span.start:
                raise failed(self._url, "read", "the reply was cut off")
        except (StoreError, FileNotFoundError) as error:
            self._failure = error
            raise
        buffer[: len(data)] = data
        self._position = span.stop
        return len(data)

    def readall(self) -> bytes:
        rest = bytearray(max(self._entry.size - self._position, 0))
        self.readinto(rest)
        return bytes(rest)

    def _fetch(self, span: Span) -> bytes:
        return self._backend.read(self._url, span)

    def check(self) -> None:
        """Raises unless all that was read came whole, from one version of the file."""
        if self._failure:
            raise self._failure from None
        if self._backend.entry(self._url) != self._entry:
            raise failed(self._url, "read", "it changed meanwhile")


class RemoteFile(io.BufferedReader):
    """Use it in a `with`, whose end raises the store's error: h5py, zipfile and tarfile call that a damaged file."""

    def __init__(self, ranges: Ranges) -> None:
        super().__init__(ranges, COPY_BYTES)
        self._ranges = ranges

    def __exit__(self, kind: type[BaseException] | None, *_details: object) -> None:
        self.close()
        if kind is None or (issubclass(kind, Exception) and not issubclass(kind, StoreError)):
            self._ranges.check()
