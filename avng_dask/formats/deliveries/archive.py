"""Unpacks a delivery's tar or zip archive as a stream. Both kinds pass the same limits and path checks."""

from __future__ import annotations

import errno
import gzip
import stat
import tarfile
import zipfile
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext
from functools import partial
from pathlib import PureWindowsPath
from typing import IO, Any, NamedTuple

from isal import igzip, isal_zlib

from avng_dask import flight_ids
from avng_dask.errors import AvngError, IncompleteError
from avng_dask.formats.deliveries.inventory import may_be_used
from avng_dask.storage.background import reading_ahead
from avng_dask.storage.location import Location

MAX_MEMBERS = 1_000
MAX_BYTES = 500 * 10**9
"""Of all members, unpacked."""

MAX_CACHED_BYTES = 2**29
"""A larger member is written past the page cache, as a long line's radiance is read."""

_MAX_NAME_RECORD = 2**16
_MAX_TRAILING_BYTES = 2**26
_MAX_ZIP_DIRECTORY_BYTES = 4096 * MAX_MEMBERS
_GZIP_MARK, _ZIP_MARK = b"\x1f\x8b", b"PK"
_ZIP_RECORDS = (b"\x03\x04", b"\x05\x06", b"\x07\x08")  # what may follow the mark at the start of a file
_ZIP_ENCRYPTED = 1
# zipfile bounds the memory of these two alone: a few bytes of bzip2 or LZMA would become gigabytes in one read.
_ZIP_METHODS = (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED)
_INFLATER_ERROR: Any = isal_zlib.error  # its stubs take the class for an instance
_BAD_NAME = (errno.ENAMETOOLONG, errno.ENOTDIR, errno.EISDIR, errno.EEXIST)


class _Member(NamedTuple):
    name: str
    size: int
    is_file: bool
    open: Callable[[], Any]


class _TarInfo(tarfile.TarInfo):
    def _proc_member(self, archive: tarfile.TarFile) -> tarfile.TarInfo:
        # tarfile would read a long-name or pax record into memory, whatever its size.
        extended = (tarfile.GNUTYPE_LONGNAME, tarfile.GNUTYPE_LONGLINK, tarfile.XHDTYPE, tarfile.XGLTYPE)
        if self.type in extended and self.size > _MAX_NAME_RECORD:
            raise tarfile.TarError("a member's name record is too large")
        return super()._proc_member(archive)  # type: ignore[misc]


class _ForwardsOnly:
    """The inflater skips ahead by reading, but only if its source says that it can seek. It seeks to go back."""

    def __init__(self, packed: Any) -> None:
        self.read, self.readinto = packed.read, packed.readinto

    def seekable(self) -> bool:
        return True

    def seek(self, *_place: int) -> int:
        raise tarfile.TarError("a member's header points backwards")


def _inflating(packed: IO[bytes]) -> gzip.GzipFile:
    source: Any = _ForwardsOnly(packed)
    return igzip.IGzipFile(fileobj=source, mode="rb")


def _tar_members(stream: IO[bytes] | gzip.GzipFile) -> Iterator[_Member]:
    with tarfile.open(fileobj=stream, mode="r:", tarinfo=_TarInfo) as tar:
        for member in tar:
            yield _Member(member.name, member.size, member.isfile(), partial(tar.extractfile, member))
        # gzip compares its checksum only at the very end.
        if len(stream.read(_MAX_TRAILING_BYTES)) == _MAX_TRAILING_BYTES:
            raise tarfile.TarError("data follows the end of the archive")


def _too_many(archive: Location) -> AvngError:
    return AvngError(f"{archive}: holds more than the limit of {MAX_MEMBERS:,} members")


class _ZipStream:
    """zipfile takes the whole directory in one read, before its members can be counted. This bounds that read."""

    def __init__(self, archive: Location, raw: IO[bytes]) -> None:
        self._archive, self._raw, self.listing = archive, raw, True
        self.tell, self.seekable = raw.tell, raw.seekable

    def seek(self, offset: int, whence: int = 0) -> int:
        if whence == 0 and offset < 0:
            raise zipfile.BadZipFile("its directory points before its start")
        return self._raw.seek(offset, whence)

    def read(self, size: int = -1) -> bytes:
        if self.listing and size > _MAX_ZIP_DIRECTORY_BYTES:
            raise _too_many(self._archive)
        return self._raw.read(size)


def _zip_members(archive: Location, raw: IO[bytes]) -> Iterator[_Member]:
    def content(member: zipfile.ZipInfo) -> IO[bytes]:
        if member.flag_bits & _ZIP_ENCRYPTED:
            raise AvngError(f"{archive}: is encrypted; unpack it first")
        if member.compress_type not in _ZIP_METHODS:
            raise AvngError(f"{archive}: is compressed by a method other than deflate; unpack it first")
        stream: Any = opened.open(member)
        if member.compress_type == zipfile.ZIP_DEFLATED:
            # zipfile has no way to choose its inflater. Were this name to change, it would only go back to its own.
            stream._decompressor = isal_zlib.decompressobj(-zlib.MAX_WBITS)
        return stream

    stream: Any = _ZipStream(archive, raw)
    if not zipfile.is_zipfile(stream):  # the directory comes last
        raise EOFError
    with zipfile.ZipFile(stream) as opened:
        stream.listing = False
        for member in opened.infolist():
            is_plain = stat.S_IFMT(member.external_attr >> 16) in (0, stat.S_IFREG)  # Windows states no type
            is_file = is_plain and not member.filename.endswith(("/", "\\"))
            yield _Member(member.filename, member.file_size, is_file, partial(content, member))


def _checked(archive: Location, members: Iterator[_Member]) -> Iterator[_Member]:
    """The files that a delivery can use. Links and devices are passed over."""
    total = 0
    for count, member in enumerate(members, 1):
        total += member.size
        if count > MAX_MEMBERS:
            raise _too_many(archive)
        if total > MAX_BYTES:
            raise AvngError(f"{archive}: unpacks to more than the limit of {MAX_BYTES:,} bytes")
        path = PureWindowsPath(member.name)  # splits on both kinds of slash
        if path.anchor or ".." in path.parts:
            raise AvngError(f"{archive}: the member {member.name[:80]!r} points outside the archive")
        name = "/".join(path.parts)
        if member.is_file and name and may_be_used(name):
            yield member._replace(name=name)


@contextmanager
def _members(archive: Location) -> Iterator[Iterator[_Member]]:
    with archive.open() as raw:
        mark, record = raw.read(2), raw.read(2)
        raw.seek(0)
        is_zip = mark == _ZIP_MARK and record in _ZIP_RECORDS
        try:
            if is_zip:
                list(_checked(archive, _zip_members(archive, raw)))  # refuses before anything is written
                yield _checked(archive, _zip_members(archive, raw))
            elif mark == _GZIP_MARK:
                opened = archive.uncached().open() if archive.is_local else nullcontext(raw)
                # The inflater sets the pace, so it must never wait for bytes.
                with opened as stream, reading_ahead(stream) as packed:
                    yield _checked(archive, _tar_members(_inflating(packed)))
            else:
                yield _checked(archive, _tar_members(raw))
        except EOFError:
            raise IncompleteError(f"{archive}: cut off") from None
        except (
            tarfile.TarError,
            gzip.BadGzipFile,
            _INFLATER_ERROR,
            zlib.error,
            zipfile.BadZipFile,
            NotImplementedError,
            UnicodeDecodeError,
        ) as error:
            kind = "zip" if is_zip or archive.name.lower().endswith(".zip") else "tar"
            raise AvngError(f"{archive}: not a readable {kind} archive: {error}") from None


def names(archive: Location) -> list[str]:
    """The paths of the members that `unpack` would write. A tar archive is read to its end for them."""
    with _members(archive) as members:
        return [member.name for member in members]


def unpack(archive: Location, folder: Location, line: str | None = None) -> None:
    """Writes the members that a delivery can use into `folder`. Given a `line`, other lines' are passed over."""
    with _members(archive) as members:
        for member in members:
            if line and flight_ids.line_id(member.name) not in (line, None):
                continue
            try:
                with member.open() as content, reading_ahead(content) as inflated:
                    (folder / member.name).uncached(member.size > MAX_CACHED_BYTES).write(inflated)
            except OSError as error:
                if error.errno not in _BAD_NAME:
                    raise
                raise AvngError(f"{archive}: cannot unpack {member.name[:80]!r}: {error.strerror}") from None
