"""The bytes of a cloud-optimised TIFF: all directories first, then the tiles, from the coarsest overview on.

GDAL makes one only by copying a whole, finished image. So GDAL writes the tags alone, and the layout is done here.
"""

from __future__ import annotations

import itertools
import math
import struct
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np

from avng_dask.raster.writing import TILE, deflated
from avng_dask.storage.assembly import OutputFile, Piece

_SHORT, _LONG, _LONG8 = 3, 4, 16
_TYPE_BYTES = {1: 1, 2: 1, _SHORT: 2, _LONG: 4, 5: 8, 7: 1, 12: 8, _LONG8: 8}
_SUBFILE, _WIDTH, _HEIGHT, _COMPRESSION, _PREDICTOR, _TILE_OFFSETS, _TILE_BYTES = 254, 256, 257, 259, 317, 324, 325
_OF_FULL_IMAGE_ONLY = (33550, 33922, 34264, 34735, 34736, 34737, 42112)  # its place on the map, and GDAL's metadata
_REDUCED, _DEFLATE, _BY_DIFFERENCE, _BY_FLOAT_BYTES = 1, 8, 2, 3
_MOST_BANDS_HALVED = 25  # of a larger cube, an overview at half size would cost a fifth of the time and bytes

CLASSIC_BYTES = 2**32
"""The most that a classic TIFF can address. A file that might come near it is written as BigTIFF."""

UNEDITED = "KNOWN_INCOMPATIBLE_EDITION=NO"
"""Near the start of a COG. GDAL changes it when it updates the file, and leaves it out of a plain copy."""

# GDAL's own words for this layout, by which it knows the file as a COG.
_LAYOUT = (
    "LAYOUT=IFDS_BEFORE_DATA\nBLOCK_ORDER=ROW_MAJOR\nBLOCK_LEADER=SIZE_AS_UINT4\n"
    "BLOCK_TRAILER=LAST_4_BYTES_REPEATED\n{}{}\n "
)
_LEADER_BYTES = _TRAILER_BYTES = 4


class Tag(NamedTuple):
    kind: int
    length: int
    data: bytes

    @classmethod
    def of(cls, kind: int, values: np.ndarray | int) -> Tag:
        array = np.asarray(values, f"<u{_TYPE_BYTES[kind]}")
        return cls(kind, array.size, array.tobytes())


def read_tags(file: bytes) -> dict[int, Tag]:
    """The tags, by code, of the first image of a little-endian, classic TIFF."""
    (directory,) = struct.unpack_from("<I", file, 4)
    (count,) = struct.unpack_from("<H", file, directory)
    tags = {}
    for entry in range(directory + 2, directory + 2 + 12 * count, 12):
        code, kind, length, offset = struct.unpack_from("<HHII", file, entry)
        size = length * _TYPE_BYTES[kind]
        start = offset if size > 4 else entry + 8
        tags[code] = Tag(kind, length, file[start : start + size])
    return tags


class Encoded(NamedTuple):
    """Some tiles in a row, each between the leader and the trailer that GDAL checks."""

    data: Piece
    sizes: np.ndarray
    """Of each, without those two."""

    @property
    def offsets(self) -> np.ndarray:
        """Of each in `data`, after its leader."""
        return np.cumsum(self.sizes + _LEADER_BYTES + _TRAILER_BYTES) - self.sizes - _TRAILER_BYTES


def _differenced(tile: np.ndarray) -> np.ndarray:
    """TIFF's predictor: each value less the one before it in its row."""
    if tile.dtype.kind == "f":  # TIFF Technical Note 3: a row's bytes go by significance, and are then differenced
        by_byte = tile.astype(tile.dtype.newbyteorder(">"), order="C").view(np.uint8).reshape(*tile.shape, -1)
        tile = by_byte.swapaxes(-1, -2).reshape(len(tile), -1)
    flat, steps = tile.ravel(), np.empty(tile.shape, tile.dtype)
    np.subtract(flat[1:], flat[:-1], out=steps.ravel()[1:])  # one long loop is far quicker than one for each row
    steps[:, 0] = tile[:, 0]
    return steps


def encode(tiles: np.ndarray) -> Encoded:
    """Deflates each plane of `tiles` (band, row, column)."""
    packed = [deflated(_differenced(tile)) for tile in tiles]
    framed = ((len(data).to_bytes(_LEADER_BYTES, "little"), data, data[-_TRAILER_BYTES:]) for data in packed)
    return Encoded(b"".join(itertools.chain.from_iterable(framed)), np.array([len(data) for data in packed]))


class Run(NamedTuple):
    """Tiles that follow each other in a level."""

    first: int
    """See `Level.number`."""
    tiles: Encoded


class Level(NamedTuple):
    """One image. The arrays are (tile row, tile column, band), which is the order of the tiles in the file."""

    step: int
    """In pixels of the full image."""
    shape: tuple[int, int]
    offsets: np.ndarray
    sizes: np.ndarray

    @classmethod
    def of(cls, shape: tuple[int, int], bands: int, halvings: int) -> Level:
        height, width = (-(-size >> halvings) for size in shape)
        tiles = math.ceil(height / TILE), math.ceil(width / TILE), bands
        return cls(2**halvings, (height, width), np.zeros(tiles, np.uint64), np.zeros(tiles, np.uint32))

    def number(self, down: int, across: int, band: int) -> int:
        """A tile's place in the order of the file."""
        return int(np.ravel_multi_index((down, across, band), self.sizes.shape))

    def write(self, runs: Iterable[Run], empty: Encoded, target: OutputFile) -> None:
        """Writes `runs`, which ascend, and notes where each tile went. All other tiles become the one in `empty`.

        GDAL would leave those out, but libtiff then fails, and geotiff.js reads zeros. So the tiles of each gap share
        one copy, which costs next to nothing, and keeps the offsets in the order that a COG promises.
        """
        offsets, sizes = self.offsets.reshape(-1), self.sizes.reshape(-1)

        def put(start: int, stop: int, tiles: Encoded) -> None:
            if start < stop:
                offsets[start:stop], sizes[start:stop] = target.size + tiles.offsets, tiles.sizes
                target.append(tiles.data)

        done = 0
        for first, tiles in runs:
            put(done, first, empty)
            done = first + len(tiles.sizes)
            put(first, done, tiles)
        put(done, len(sizes), empty)


class Layout:
    """`levels` starts with the full image, and each overview after the first has half the pixels each way."""

    def __init__(self, tags: dict[int, Tag], shape: tuple[int, int], bands: int, dtype: np.dtype) -> None:
        overviews = max(math.ceil(math.log2(max(shape) / TILE)), 0)
        first = 2 if bands > _MOST_BANDS_HALVED and overviews > 1 else 1
        self.levels = [Level.of(shape, bands, halvings) for halvings in (0, *range(first, overviews + 1))]
        predictor = _BY_FLOAT_BYTES if dtype.kind == "f" else _BY_DIFFERENCE
        self._tags = tags | {_COMPRESSION: Tag.of(_SHORT, _DEFLATE), _PREDICTOR: Tag.of(_SHORT, predictor)}
        uncompressed = sum(level.sizes.size for level in self.levels) * TILE**2 * dtype.itemsize
        self._is_big = 2 * uncompressed > CLASSIC_BYTES
        self._words = _LAYOUT.format("INTERLEAVE=TILE\n" if bands > 1 else "", UNEDITED)

    def head(self) -> bytes:
        """All that comes before the tiles. Its length does not depend on where they lie."""
        pointer, count = ("Q", "Q") if self._is_big else ("I", "H")
        pointer_bytes, magic = struct.calcsize(pointer), b"II+\0\x08\0\0\0" if self._is_big else b"II*\0"
        words = _even(f"GDAL_STRUCTURAL_METADATA_SIZE={len(self._words):06d} bytes\n{self._words}".encode())
        images = list(self._images())
        sizes = [struct.calcsize(f"<{count}{pointer}") + len(tags) * (4 + 2 * pointer_bytes) for tags in images]
        *starts, end = itertools.accumulate(sizes, initial=len(magic) + pointer_bytes + len(words))
        head, long_values = bytearray(magic + struct.pack(f"<{pointer}", starts[0]) + words), bytearray()
        for tags, following in zip(images, [*starts[1:], 0], strict=True):
            head += struct.pack(f"<{count}", len(tags))
            for code, tag in sorted(tags.items()):
                head += struct.pack(f"<HH{pointer}", code, tag.kind, tag.length)
                if len(tag.data) <= pointer_bytes:
                    head += tag.data.ljust(pointer_bytes, b"\0")
                else:
                    head += struct.pack(f"<{pointer}", end + len(long_values))
                    long_values += _even(tag.data)
            head += struct.pack(f"<{pointer}", following)
        return bytes(head + long_values)

    def _images(self) -> Iterator[dict[int, Tag]]:
        tags = self._tags
        for level in self.levels:
            yield tags | {
                _HEIGHT: Tag.of(_LONG, level.shape[0]),
                _WIDTH: Tag.of(_LONG, level.shape[1]),
                _TILE_OFFSETS: Tag.of(_LONG8 if self._is_big else _LONG, level.offsets.transpose(2, 0, 1)),
                _TILE_BYTES: Tag.of(_LONG, level.sizes.transpose(2, 0, 1)),
            }
            tags = {code: tag for code, tag in tags.items() if code not in _OF_FULL_IMAGE_ONLY}
            tags[_SUBFILE] = Tag.of(_LONG, _REDUCED)


def _even(data: bytes) -> bytes:
    """TIFF starts everything on a word."""
    return data + b"\0" * (len(data) % 2)
