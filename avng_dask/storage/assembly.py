"""Large files that are put together from pieces, each at its offset.

A format's writer needs only the pieces' sizes to lay a file out. So the pieces may stay where workers stored them: a
`PlannedFile` notes where each belongs, and workers then make the file's parts. A `LocalFile` is written at once.
"""

from __future__ import annotations

import math
import uuid
from abc import ABC, abstractmethod
from collections import defaultdict
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import IO, NamedTuple

import numpy as np

from avng_dask.storage.backend import COPY_BYTES, in_parallel
from avng_dask.storage.location import Location

PART_BYTES = 2**25
"""A part has this many bytes, or a multiple where there would be more parts than S3 takes."""

_MOST_PARTS = 10_000


@dataclass(frozen=True, slots=True)
class Stored:
    """`size` bytes that lie in `file` from `start` on."""

    file: Location
    start: int
    size: int

    def __len__(self) -> int:
        return self.size


Piece = bytes | memoryview | Stored


def content_of(piece: Piece) -> bytes | memoryview:
    if not isinstance(piece, Stored):
        return piece
    content = np.empty(piece.size, np.uint8)
    piece.file.read_into([(piece.start, content)])
    return content.data


def store_together(pieces: Sequence[Piece], folder: Location) -> list[Stored]:
    """Writes the pieces as one new file in `folder`."""
    file, stored, start = folder / uuid.uuid4().hex, [], 0
    for piece in pieces:
        stored.append(Stored(file, start, len(piece)))
        start += len(piece)
    if pieces:
        file.write(b"".join(map(content_of, pieces)))
    return stored


class OutputFile(ABC):
    """Bytes may be overwritten by later ones, but a `Stored` piece may not."""

    size = 0

    def put(self, start: int, piece: Piece, rows: int = 1, stride: int = 0) -> None:
        """Puts `piece` at the offset `start`; or each of its equal `rows` `stride` bytes after the one before."""
        extent = _Extent(start, piece, rows, stride) if rows * stride > len(piece) else _Extent(start, piece, 1, 0)
        self._put(extent)
        self.size = max(self.size, extent.stop)

    def append(self, piece: Piece) -> None:
        self.put(self.size, piece)

    @abstractmethod
    def fill(self, size: int, value: bytes) -> None:
        """Makes a new file `size` bytes of `value`, whose length is a power of two."""

    @abstractmethod
    def _put(self, extent: _Extent) -> None: ...


class _Extent(NamedTuple):
    """The arguments of `OutputFile.put`."""

    start: int
    piece: Piece
    rows: int
    stride: int

    @property
    def row_bytes(self) -> int:
        return len(self.piece) // self.rows

    @property
    def stop(self) -> int:
        return self.start + (self.rows - 1) * self.stride + self.row_bytes

    def within(self, start: int, stop: int) -> Iterator[tuple[slice, int]]:
        """What lies between two offsets of the file: spans of the piece, each with its own offset in the file."""
        length = self.row_bytes
        for row in range(self.rows):
            at = self.start + row * self.stride
            first, last = max(start - at, 0), min(stop - at, length)
            if first < last:
                yield slice(row * length + first, row * length + last), at + first


class LocalFile(OutputFile):
    def __init__(self, stream: IO[bytes], *, can_seek: bool) -> None:
        self._stream, self._can_seek = stream, can_seek
        self._behind: list[_Extent] = []

    @classmethod
    @contextmanager
    def create(cls, path: Path, *, in_order: bool) -> Iterator[LocalFile]:
        """A file that is mostly written `in_order` goes past the page cache. The rest is written at the end."""
        with Location.of(path).uncached(in_order).create() as stream:
            yield (file := cls(stream, can_seek=not in_order))
        if file._behind:
            with path.open("r+b") as stream:
                for extent in file._behind:
                    cls(stream, can_seek=True)._put(extent)

    def fill(self, size: int, value: bytes) -> None:
        many = memoryview(value * (COPY_BYTES // len(value)))
        while self.size < size:
            self.append(many[: size - self.size])

    def _put(self, extent: _Extent) -> None:
        if not self._can_seek and extent.start != self._stream.tell():
            return self._behind.append(extent)
        content = memoryview(content_of(extent.piece))
        for span, offset in extent.within(extent.start, extent.stop):
            if self._can_seek:
                self._stream.seek(offset)
            self._stream.write(content[span])


class Part:
    """The bytes of a planned file from `start` to `stop`. It is no record, so that Dask does not walk through it."""

    def __init__(self, number: int, start: int, stop: int, background: bytes, extents: list[_Extent]) -> None:
        self.number, self.start, self.stop = number, start, stop
        self._background, self._extents = background, extents

    def read(self) -> bytes:
        """Fetches the stored pieces, and puts all in their places."""
        repeats = (self.stop - self.start) // len(self._background)
        part = np.tile(np.frombuffer(self._background, np.uint8), repeats)

        def paste(extent: _Extent) -> None:
            if not (places := list(extent.within(self.start, self.stop))):
                return
            first, last = places[0][0].start, places[-1][0].stop
            content = np.frombuffer(content_of(_cut(extent.piece, first, last)), np.uint8)
            for span, offset in places:
                row = content[span.start - first : span.stop - first]
                part[offset - self.start :][: len(row)] = row

        for extent in self._extents:
            if not isinstance(extent.piece, Stored):
                paste(extent)
        in_parallel(paste, [extent for extent in self._extents if isinstance(extent.piece, Stored)])
        return part.tobytes()


def _cut(piece: Piece, start: int, stop: int) -> Piece:
    return Stored(piece.file, piece.start + start, stop - start) if isinstance(piece, Stored) else piece[start:stop]


class PlannedFile(OutputFile):
    def __init__(self) -> None:
        self._extents: list[_Extent] = []
        self._background = b"\0"

    def fill(self, size: int, value: bytes) -> None:
        self.size, self._background = size, value

    def _put(self, extent: _Extent) -> None:
        if not isinstance(extent.piece, Stored):
            self._extents.append(extent._replace(piece=bytes(extent.piece)))
        elif self._extents and (joined := _joined(self._extents[-1], extent)):
            self._extents[-1] = joined
        else:
            self._extents.append(extent)

    def parts(self) -> list[Part]:
        """In order, and numbered from 1."""
        step = PART_BYTES * math.ceil(self.size / (PART_BYTES * _MOST_PARTS))
        by_part: dict[int, list[_Extent]] = defaultdict(list)
        for extent in self._extents:
            for index in range(extent.start // step, math.ceil(extent.stop / step)):
                by_part[index].append(extent)
        return [
            Part(index + 1, start, min(start + step, self.size), self._background, by_part[index])
            for index, start in enumerate(range(0, self.size, step))
        ]


def _joined(first: _Extent, second: _Extent) -> _Extent | None:
    """The two as one, if they follow each other both where they are stored and in the file. That saves a request."""
    one, other = first.piece, second.piece
    if not (isinstance(one, Stored) and isinstance(other, Stored) and first.rows == second.rows == 1):
        return None
    are_adjacent = (one.file, one.start + one.size, first.stop) == (other.file, other.start, second.start)
    return first._replace(piece=replace(one, size=one.size + other.size)) if are_adjacent else None
