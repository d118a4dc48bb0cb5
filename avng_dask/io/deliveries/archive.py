"""Unpacks a delivery's tar archive as a stream."""

from __future__ import annotations

import gzip
import tarfile
import zlib
from collections.abc import Iterator
from pathlib import PureWindowsPath
from typing import IO

from avng_dask.errors import AvngError, IncompleteError
from avng_dask.io import limits, naming
from avng_dask.io.location import Location

_MAX_NAME_RECORD = 2**16


class _Member(tarfile.TarInfo):
    def _proc_member(self, archive: tarfile.TarFile) -> tarfile.TarInfo:
        # tarfile would read a long-name or pax record into memory, whatever its size.
        extended = (tarfile.GNUTYPE_LONGNAME, tarfile.GNUTYPE_LONGLINK, tarfile.XHDTYPE, tarfile.XGLTYPE)
        if self.type in extended and self.size > _MAX_NAME_RECORD:
            raise tarfile.TarError("a member's name record is too large")
        return super()._proc_member(archive)  # type: ignore[misc]


def _members(archive: Location, tar: tarfile.TarFile) -> Iterator[tarfile.TarInfo]:
    total = 0
    for count, member in enumerate(tar, 1):
        total += member.size
        if count > limits.ARCHIVE_MEMBERS:
            raise AvngError(f"{archive}: holds more than the limit of {limits.ARCHIVE_MEMBERS:,} members")
        if total > limits.ARCHIVE_BYTES:
            raise AvngError(f"{archive}: unpacks to more than the limit of {limits.ARCHIVE_BYTES:,} bytes")
        path = PureWindowsPath(member.name)  # splits on both kinds of slash
        if path.anchor or ".." in path.parts:
            raise AvngError(f"{archive}: the member {member.name[:80]!r} points outside the archive")
        if member.isfile() and path.parts:
            member.name = "/".join(path.parts)
            yield member


def unpack(archive: Location, folder: Location) -> None:
    """Writes the members that a delivery can use. Links and devices are passed over."""
    with archive.open() as raw:
        compressed = raw.read(2) == b"\x1f\x8b"
        raw.seek(0)
        stream: IO[bytes] | gzip.GzipFile = gzip.GzipFile(fileobj=raw) if compressed else raw
        try:
            with tarfile.open(fileobj=stream, mode="r:", tarinfo=_Member) as tar:
                for member in _members(archive, tar):
                    content = tar.extractfile(member)
                    if content and naming.role(member.name):
                        (folder / member.name).write(content)
                # gzip compares its checksum only at the very end.
                if len(stream.read(2**26)) == 2**26:
                    raise tarfile.TarError("data follows the end of the archive")
        except EOFError:
            raise IncompleteError(f"{archive}: cut off") from None
        except (tarfile.TarError, gzip.BadGzipFile, zlib.error) as error:
            raise AvngError(f"{archive}: not a readable tar archive: {error}") from None
