"""A path or fsspec URL, with the few operations that behave alike on disks and object stores.

Names are always literal: nothing here expands `*` or `[...]`, as fsspec's bulk calls would.
"""

from __future__ import annotations

import contextlib
import json
import os
import posixpath
import re
import shutil
import uuid
from collections.abc import Iterable, Mapping
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from typing import IO, Any, NamedTuple

import fsspec
import numpy as np

from avng_dask.errors import AvngError

PathLike = str | os.PathLike[str]
_PARALLEL_REQUESTS = 8


class Entry(NamedTuple):
    size: int
    version: str
    """Changes when the file is written again."""


@dataclass(frozen=True, order=True)
class Location:
    url: str

    @classmethod
    def of(cls, where: PathLike | Location) -> Location:
        if isinstance(where, Location):
            return where
        text = os.fspath(where).removeprefix("file://")
        if "://" not in text:
            return cls(os.path.abspath(os.path.expanduser(text)).replace(os.sep, "/"))
        if re.search(r"://[^/:]+:[^@]*@|://[^/]*@|\?.*(signature|token|sig|key)\w*=", text, re.I):
            raise AvngError("a URL holds credentials: give them in the environment, as in AWS_ACCESS_KEY_ID")
        return cls(text.rstrip("/"))

    def __str__(self) -> str:
        return self.url

    def __truediv__(self, name: str) -> Location:
        return Location(f"{self.url.rstrip('/')}/{name}")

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
        return Location(self.url.rsplit("/", 1)[0] or "/")

    @property
    def is_local(self) -> bool:
        return "://" not in self.url

    @property
    def fs(self) -> fsspec.AbstractFileSystem:
        protocol = "file" if self.is_local else self.url.split("://")[0]
        try:
            # A cached listing would hide what other processes write.
            return fsspec.filesystem(protocol, use_listings_cache=False)
        except (ValueError, ImportError) as error:
            raise AvngError(f"{self}: {error}") from None

    def entry(self) -> Entry | None:
        """None unless this is a file."""
        try:
            if self.is_local:
                return _local_entry(os.stat(self.url)) if os.path.isfile(self.url) else None
            info = self.fs.info(self.url)
        except FileNotFoundError:
            return None
        return _entry(info) if info["type"] == "file" else None

    def is_folder(self) -> bool:
        return bool(self.fs.isdir(self.url))

    def check_can_hold_files(self) -> None:
        """Folders are made as they are needed, but buckets are not."""
        if self.url.startswith("s3://") and not self.fs.exists(bucket := "/".join(self.url.split("/")[:3])):
            raise AvngError(f"{bucket}: no such bucket, or no access to it")
        if self.entry():
            raise AvngError(f"{self}: is a file, where a folder is needed")

    def files(self, depth: int | None = None) -> dict[str, Entry]:
        """Files below this folder, by relative name."""
        if self.is_local:
            return dict(_walk(self.url, "", depth))
        root = self.fs._strip_protocol(self.url).rstrip("/") + "/"
        found = self.fs.find(self.url, maxdepth=depth, detail=True)
        named = {path.removeprefix(root): info for path, info in found.items() if path.startswith(root)}
        return {name: _entry(info) for name, info in named.items() if name and not name.endswith("/")}

    def folders(self) -> list[Location]:
        try:
            listing = self.fs.ls(self.url, detail=True)
        except FileNotFoundError:
            return []
        names = (info["name"].rstrip("/").rsplit("/", 1)[-1] for info in listing if info["type"] == "directory")
        return sorted(self / name for name in names)

    def open(self) -> IO[bytes]:
        return open(self.url, "rb") if self.is_local else self.fs.open(self.url, "rb", block_size=2**23)

    def read(self) -> bytes:
        return self.fs.cat_file(self.url)

    def read_json(self) -> Any | None:
        """None if the file is absent."""
        try:
            return json.loads(self.read())
        except (FileNotFoundError, NotADirectoryError):
            return None
        except ValueError as error:
            raise AvngError(f"{self}: not valid JSON: {error}") from None

    def read_into(self, pieces: Iterable[tuple[int, np.ndarray]]) -> None:
        """Fills each contiguous array from its byte offset."""

        def check(count: int | None, target: np.ndarray) -> None:
            if count != target.nbytes:
                raise AvngError(f"{self}: the file is cut off")

        def fetch(piece: tuple[int, np.ndarray]) -> None:
            start, target = piece
            data = self.fs.cat_file(self.url, start=start, end=start + target.nbytes)
            check(len(data), target)
            target.reshape(-1)[:] = np.frombuffer(data, target.dtype)

        if self.is_local:
            with open(self.url, "rb") as file:
                for start, target in pieces:
                    file.seek(start)
                    check(file.readinto(target.reshape(-1).view(np.uint8).data), target)
        else:
            with ThreadPoolExecutor(_PARALLEL_REQUESTS) as pool:
                list(pool.map(fetch, pieces))

    def write(self, data: bytes | str | IO[bytes]) -> None:
        """Readers see the old file or the whole new one, never a part."""
        content = data.encode() if isinstance(data, str) else data
        if self.is_local:
            try:
                self._replace_local(content)
            except FileNotFoundError:
                if not isinstance(content, bytes):
                    raise
                self._replace_local(content)  # a racing run, tidying up, took the temporary file
        elif isinstance(content, bytes):
            self.fs.pipe_file(self.url, content)
        else:
            with self.fs.open(self.url, "wb") as target:
                shutil.copyfileobj(content, target, 2**23)

    def write_json(self, value: Any) -> None:
        self.write(json.dumps(value, indent=1, allow_nan=False) + "\n")

    def write_many(self, objects: Iterable[tuple[str, bytes]]) -> dict[str, int]:
        """Writes named files below this folder, over a network several at a time, and returns their sizes."""

        def put(named: tuple[str, bytes]) -> tuple[str, int]:
            (self / named[0]).write(named[1])
            return named[0], len(named[1])

        if self.is_local:
            return dict(map(put, objects))
        with ThreadPoolExecutor(_PARALLEL_REQUESTS) as pool:
            return dict(pool.map(put, objects))

    def _replace_local(self, content: bytes | IO[bytes]) -> None:
        partial = f"{self.parent}/.{uuid.uuid4().hex}.partial"
        try:
            os.makedirs(self.parent.url, exist_ok=True)
            with open(partial, "wb") as file:
                if isinstance(content, bytes):
                    file.write(content)
                else:
                    shutil.copyfileobj(content, file, 2**23)
            os.replace(partial, self.url)
        except BaseException as error:
            with contextlib.suppress(OSError):
                os.unlink(partial)
            if isinstance(error, OSError) and error.errno:
                raise OSError(error.errno, error.strerror, self.url) from None
            raise

    def remove(self) -> None:
        with contextlib.suppress(FileNotFoundError):
            self.fs.rm_file(self.url)

    def remove_tree(self) -> None:
        if self.is_local:
            shutil.rmtree(self.url, ignore_errors=True)
            return
        with ThreadPoolExecutor(_PARALLEL_REQUESTS) as pool:
            list(pool.map(Location.remove, [self / name for name in self.files()]))


def _entry(info: Mapping[str, Any]) -> Entry:
    stamp = info.get("ETag") or info.get("etag") or info.get("mtime") or info.get("created")
    return Entry(int(info["size"]), str(stamp).strip('"'))


def _local_entry(stat: os.stat_result) -> Entry:
    # A copy that keeps the old modification time still moves the change time.
    return Entry(stat.st_size, f"{stat.st_mtime_ns}:{stat.st_ctime_ns}")


def _walk(folder: str, prefix: str, depth: int | None) -> Iterable[tuple[str, Entry]]:
    """Follows links to files, and tolerates files that vanish while it looks."""
    try:
        children = list(os.scandir(folder))
    except (FileNotFoundError, NotADirectoryError):
        return
    for child in children:
        with contextlib.suppress(FileNotFoundError):
            if child.is_file():
                yield prefix + child.name, _local_entry(child.stat())
            elif child.is_dir(follow_symlinks=depth is not None) and depth != 1:
                yield from _walk(child.path, f"{prefix}{child.name}/", depth and depth - 1)
