"""A path or URL, with the few operations that behave alike on disks, object stores and web servers.

Names are always literal: nothing here expands `*` or `[...]`. A file is absent, or a folder empty, only if the store
says so: when it fails or refuses, the error is a StoreError.
"""

from __future__ import annotations

import contextlib
import json
import os
import posixpath
import re
import shutil
from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from importlib.util import find_spec
from typing import IO, Any, NamedTuple, Self
from urllib.parse import quote

import numpy as np

from avng_dask.errors import AvngError, RefusedError
from avng_dask.storage.access import access_to
from avng_dask.storage.backend import Backend, Entry, Span, Upload, in_parallel
from avng_dask.storage.disk import Disk
from avng_dask.storage.nesting import parse_json
from avng_dask.storage.uncached import UncachedDisk

__all__ = ["Entry", "Location", "PathLike"]

PathLike = str | os.PathLike[str]

_S3, _GOOGLE, _AZURE, _WEB = ("s3", "s3a"), ("gs", "gcs"), ("abfss", "abfs", "az"), ("https", "http")

_CREDENTIALS = re.compile(r"://[^/:]+:[^@]*@|://[^/]*@|\?.*(signature|token|sig|key)\w*=", re.I)
_AZURE_ACCOUNT = re.compile(r"(?<=://)[a-z0-9$-]+@(?=[a-z0-9]+\.(dfs|blob)\.core\.windows\.net(/|$))")
_DISK = Disk()


class _Extra(NamedTuple):
    name: str
    module: str


_EXTRAS = dict.fromkeys(_GOOGLE, _Extra("gcs", "gcsfs")) | dict.fromkeys(_AZURE, _Extra("azure", "adlfs"))


def _check_url(url: str) -> None:
    """Raises for a URL that holds credentials, or that no installed backend can serve."""
    scheme, rest = url.split("://", 1)
    if _CREDENTIALS.search(_AZURE_ACCOUNT.sub("", url) if scheme in _AZURE else url):
        raise AvngError("a URL holds credentials: give them in the environment, as in AWS_ACCESS_KEY_ID")
    if scheme not in (*_S3, *_GOOGLE, *_AZURE, *_WEB):
        raise AvngError(f"{url}: give a path, or a URL that starts with s3://, gs://, abfss:// or https://")
    if not rest.split("/")[0]:
        raise AvngError(f"{url}: names no bucket or host")
    if scheme in _WEB and "?" in rest:
        raise AvngError(f"{url.split('?')[0]}: give the file's own address, with no query after it")
    if (extra := _EXTRAS.get(scheme)) and not find_spec(extra.module):
        raise AvngError(f'{url}: {scheme}:// needs an extra: pip install "avng-dask[{extra.name}]"')


def _backend_for(url: str) -> Backend:
    """A backend's packages are imported only when it is used."""
    scheme, is_url, _ = url.partition("://")
    if not is_url:
        return _DISK
    if scheme in _S3:
        from avng_dask.storage.s3 import s3_backend

        return s3_backend(access_to(url))
    if scheme in _WEB:
        from avng_dask.storage.web import Web

        return Web()
    from avng_dask.storage.clouds import Azure, Google

    _check_url(url)  # a worker may lack the extra
    return Google(access_to(url)) if scheme in _GOOGLE else Azure(access_to(url), url)


@dataclass(frozen=True, order=True)
class Location:
    """A file or a folder. Make one with `of`."""

    url: str
    is_uncached: bool = field(default=False, compare=False, repr=False, kw_only=True)
    """See `uncached`."""

    @classmethod
    def of(cls, where: PathLike | Location) -> Location:
        """From a user's path, which is made absolute, or URL, which is checked."""
        if isinstance(where, Location):
            return where
        text = os.fspath(where).removeprefix("file://")
        if "://" not in text:
            return cls(os.path.abspath(os.path.expanduser(text)).replace(os.sep, "/"))
        _check_url(text)
        return cls(text.rstrip("/"))

    def __str__(self) -> str:
        return self.url

    def __truediv__(self, name: str) -> Location:
        return Location(f"{self.url.rstrip('/')}/{name}", is_uncached=self.is_uncached)

    def uncached(self, is_wanted: bool = True) -> Self:
        """The same place, whose long reads and writes go past the page cache, as do those of the files below it.

        It is for bytes that nobody reads again soon, and changes nothing but speed, and that only on a local disk.
        """
        return replace(self, is_uncached=is_wanted and self.is_local)

    def resolve(self, reference: str) -> Location:
        """`reference` if it is absolute, otherwise relative to this folder."""
        if "://" in reference or os.path.isabs(os.path.expanduser(reference)):
            return Location.of(reference)
        protocol, separator, path = self.url.rpartition("://")
        return Location.of(protocol + separator + posixpath.normpath(posixpath.join(path, reference)))

    @property
    def name(self) -> str:
        return self.url.rsplit("/", 1)[-1]

    @property
    def parent(self) -> Location:
        """A bucket or a host is its own parent."""
        above = self.url.rsplit("/", 1)[0]
        return self if above.endswith(":/") else Location(above or "/")

    @property
    def is_local(self) -> bool:
        return "://" not in self.url

    @property
    def _backend(self) -> Backend:
        return UncachedDisk() if self.is_uncached else _backend_for(self.url)

    @property
    def fs(self) -> Any:
        """The fsspec file system, for libraries that need one. Its own calls may take an error for an absence."""
        return self._backend.fs

    @property
    def browser_address(self) -> str:
        """Where a browser finds this. It is never a signed address, which would be a credential."""
        access = access_to(self.url)
        if access.web:
            return access.web + quote(self.url.removeprefix(access.place))
        return self._backend.browser_address(self.url)

    def entry(self) -> Entry | None:
        """The size and version of this file. None if it is absent, or a folder."""
        return self._backend.entry(self.url)

    def visible_entry(self) -> Entry | None:
        """As `entry`, but None if refused: to those who may not list, S3 answers 403 for a missing file too."""
        with contextlib.suppress(RefusedError):
            return self.entry()
        return None

    def is_folder(self) -> bool:
        try:
            return self._backend.is_folder(self.url)
        except RefusedError:
            if self.visible_entry():
                return False
            raise

    def nearest_folder(self) -> Location:
        """Of a local path: itself if it is a folder, or else the nearest one above it that exists."""
        return self if os.path.isdir(self.url) or self.parent == self else self.parent.nearest_folder()

    def check_can_hold_files(self) -> None:
        """Raises if this is a file, a web address or in a missing bucket. Folders are made as they are needed."""
        self._backend.check_writable(self.url)
        if self.visible_entry():
            raise AvngError(f"{self}: is a file, where a folder is needed")

    def check_can_be_written(self) -> None:
        """Raises if it is plain that this file cannot be written. It needs no right to list."""
        with contextlib.suppress(RefusedError):
            self._backend.check_writable(self.url)

    def files(self, depth: int | None = None) -> dict[str, Entry]:
        """Files below this folder, by relative name. A `depth` of 1 gives only its own, and None gives all."""
        return self._backend.files(self.url, depth)

    def files_starting(self, prefix: str) -> dict[str, Entry]:
        """Those of `files()` whose relative names start so. S3 lists no others."""
        folder, slash, start = prefix.rpartition("/")
        found = self._backend.files_starting((self / folder).url if folder else self.url, start)
        return {folder + slash + name: entry for name, entry in found.items()}

    def folders(self) -> list[Location]:
        return sorted(self / name for name in self._backend.folders(self.url))

    def folders_starting(self, start: str) -> list[Location]:
        """Those of `folders()` whose names start so. S3 lists no others."""
        return sorted(self / name for name in self._backend.folders_starting(self.url, start))

    def open(self) -> IO[bytes]:
        """A stream that can seek. Use a `with`, whose end raises any error of the store that a reader has hidden."""
        return self._backend.open(self.url)

    def read(self, span: Span | None = None) -> bytes:
        return self._backend.read(self.url, span)

    def read_json(self) -> Any | None:
        """The parsed content, or None if the file is absent."""
        try:
            return parse_json(self.read(), str(self))
        except (FileNotFoundError, NotADirectoryError):
            return None

    def read_into(self, pieces: Iterable[tuple[int, np.ndarray]]) -> None:
        """Fills each contiguous array from its byte offset."""
        as_bytes = [(start, target.reshape(-1).view(np.uint8)) for start, target in pieces]
        if self._backend.read_pieces(self.url, as_bytes) != sum(len(target) for _, target in as_bytes):
            raise AvngError(f"{self}: the file is cut off")

    def write(self, data: bytes | str | IO[bytes]) -> None:
        """Makes or replaces the file, and its folders. Readers see the old file or the whole new one, never a part."""
        self._backend.write(self.url, data.encode() if isinstance(data, str) else data)

    def create(self) -> IO[bytes]:
        """A new local file, to write in order in a `with` statement. Readers can see a part, so stage it."""
        backend = self._backend
        assert isinstance(backend, Disk), "only a local file can be written piece by piece"
        return backend.create(self.url)

    def begin_upload(self) -> Upload | None:
        """For a file that several workers write. None unless the store is S3."""
        return self._backend.begin_upload(self.url)

    def copy_to(self, target: Location) -> None:
        """Gives a new file this one's content, without reading it where a disk can link or S3 can copy."""
        if not (self._backend is target._backend and self._backend.copy(self.url, target.url)):
            target.write(self.read())

    def write_json(self, value: Any) -> None:
        self.write(json_bytes(value))

    def write_many(self, objects: Iterable[tuple[str, bytes]]) -> dict[str, int]:
        """Writes named files below this folder, over a network several at a time, and returns their sizes."""

        def put(named: tuple[str, bytes]) -> tuple[str, int]:
            name, content = named
            (self / name).write(content)
            return name, len(content)

        return dict(map(put, objects) if self.is_local else in_parallel(put, objects))

    def remove(self) -> None:
        with contextlib.suppress(FileNotFoundError):
            self._backend.remove(self.url)

    def remove_tree(self) -> None:
        if self.is_local:
            shutil.rmtree(self.url, ignore_errors=True)
        else:
            in_parallel(Location.remove, [self / name for name in self.files()])


def json_bytes(value: Any) -> bytes:
    return f"{json.dumps(value, indent=1, allow_nan=False)}\n".encode()
