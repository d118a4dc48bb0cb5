"""Files on this machine. Their errors stay the system's own."""

from __future__ import annotations

import contextlib
import errno
import io
import os
import shutil
import stat
import uuid
from collections.abc import Iterator
from pathlib import Path
from typing import IO, Any

import numpy as np

from avng_dask.storage.backend import COPY_BYTES, Backend, Entry, Listing, Span

_NOT_THERE = (errno.ENOENT, errno.ENOTDIR, errno.ENAMETOOLONG, errno.ELOOP)


class Disk(Backend):
    @property
    def fs(self) -> Any:
        import fsspec

        return fsspec.filesystem("file")

    def entry(self, url: str) -> Entry | None:
        status = _status(url)
        return _entry(status) if status and stat.S_ISREG(status.st_mode) else None

    def is_folder(self, url: str) -> bool:
        status = _status(url)
        return status is not None and stat.S_ISDIR(status.st_mode)

    def children(self, url: str) -> Listing:
        return Listing(self.files(url, 1), self.folders(url))

    def folders(self, url: str) -> list[str]:
        return [child.name for child in _scan(url) if child.is_dir()]

    def files(self, url: str, depth: int | None) -> dict[str, Entry]:
        return dict(_walk(url, "", depth))

    def read(self, url: str, span: Span | None = None) -> bytes:
        with open(url, "rb") as file:
            if span is None:
                return file.read()
            file.seek(span.start)
            return file.read(span.stop - span.start)

    def read_pieces(self, url: str, pieces: list[tuple[int, np.ndarray]]) -> int:
        with open(url, "rb", buffering=0) as file:
            return sum(read_at(file, start, target) for start, target in pieces)

    def open(self, url: str) -> IO[bytes]:
        return open(url, "rb")

    def create(self, url: str) -> IO[bytes]:
        return open(url, "wb")

    def write(self, url: str, content: bytes | IO[bytes]) -> None:
        try:
            self._replace(url, content)
        except FileNotFoundError:
            if not isinstance(content, bytes):
                raise
            self._replace(url, content)  # a racing run, tidying up, took the temporary file

    def _replace(self, path: str, content: bytes | IO[bytes]) -> None:
        folder = os.path.dirname(path)
        partial = f"{folder}/.{uuid.uuid4().hex}.partial"
        try:
            os.makedirs(folder, exist_ok=True)
            with self.create(partial) as file:
                if isinstance(content, bytes):
                    file.write(content)
                else:
                    shutil.copyfileobj(content, file, COPY_BYTES)
            os.replace(partial, path)
        except BaseException as error:
            with contextlib.suppress(OSError):
                os.unlink(partial)
            if isinstance(error, OSError) and error.errno:
                raise OSError(error.errno, error.strerror, path) from None
            raise

    def copy(self, url: str, target: str) -> bool:
        """A link will do, since `write` replaces a file and never changes one."""
        try:
            os.makedirs(os.path.dirname(target), exist_ok=True)
            os.link(url, target)
        except OSError:  # not every file system has links
            return False
        return True

    def remove(self, url: str) -> None:
        os.remove(url)

    def browser_address(self, url: str) -> str:
        return Path(url).as_uri()


def read_at(file: io.FileIO, start: int, target: np.ndarray) -> int:
    """Fills `target`, an array of bytes, and counts them. They are fewer only where the file ends."""
    done = 0
    file.seek(start)
    while done < len(target) and (count := file.readinto(target[done:].data)):
        done += count
    return done


def _status(path: str) -> os.stat_result | None:
    """`os.path.isfile` would take a failing disk for a missing file."""
    try:
        return os.stat(path)
    except ValueError:  # a name that no file can have
        return None
    except OSError as error:
        if error.errno in _NOT_THERE:
            return None
        raise


def _entry(status: os.stat_result) -> Entry:
    # A copy that keeps the old modification time still moves the change time.
    return Entry(status.st_size, f"{status.st_mtime_ns}:{status.st_ctime_ns}")


def _scan(folder: str) -> list[os.DirEntry[str]]:
    try:
        return list(os.scandir(folder))
    except (FileNotFoundError, NotADirectoryError):
        return []


def _walk(folder: str, prefix: str, depth: int | None) -> Iterator[tuple[str, Entry]]:
    """Follows links to files, and tolerates files that vanish while it looks."""
    for child in _scan(folder):
        with contextlib.suppress(FileNotFoundError):
            if child.is_file():
                yield prefix + child.name, _entry(child.stat())
            elif child.is_dir(follow_symlinks=depth is not None) and depth != 1:
                yield from _walk(child.path, f"{prefix}{child.name}/", depth and depth - 1)


def state_folder(name: str) -> Path:
    """A folder of the user's own, for what must outlast a process and belongs to no product. It is made if need be."""
    folder = Path(os.environ.get("XDG_STATE_HOME") or Path.home() / ".local" / "state") / "avng-dask" / name
    folder.mkdir(mode=0o700, parents=True, exist_ok=True)
    return folder
