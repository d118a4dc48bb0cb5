"""Zip files that are read whole, as those of shapes, libraries, workbooks and models are."""

from __future__ import annotations

import contextlib
import io
import zipfile
import zlib
from collections.abc import Iterable, Iterator, Sequence

from avng_dask.errors import AvngError


@contextlib.contextmanager
def opened_zip(data: bytes, name: str) -> Iterator[zipfile.ZipFile]:
    """The archive. Damage that shows while it is open is reported as the file's."""
    try:
        yield zipfile.ZipFile(io.BytesIO(data))
    except (zipfile.BadZipFile, zlib.error, RuntimeError, EOFError) as error:  # a password gives a RuntimeError
        raise AvngError(f"{name}: not a readable zip file: {error}") from None


def check_unpacked_size(members: Iterable[zipfile.ZipInfo], most_bytes: int, name: str) -> None:
    if sum(member.file_size for member in members) > most_bytes:
        raise AvngError(f"{name}: unpacks to more than the limit of {most_bytes:,} bytes")


def read_members(archive: zipfile.ZipFile, members: Sequence[str], most_bytes: int, name: str) -> dict[str, bytes]:
    check_unpacked_size(map(archive.getinfo, members), most_bytes, name)
    return {member: archive.read(member) for member in members}
