"""ENVI: a flat binary cube in any interleave, with a text header beside it."""

from __future__ import annotations

from collections.abc import Collection, Mapping
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from avng_dask.errors import AvngError, IncompleteError
from avng_dask.nodata import FILL
from avng_dask.raster.decoding import Packing
from avng_dask.raster.envi_header import ENVI_TYPES, Header
from avng_dask.raster.frame import Window
from avng_dask.raster.image import FileReader, FileVariable, as_slice
from avng_dask.raster.pairs import beside
from avng_dask.raster.raster import read_rows, to_physical
from avng_dask.storage import limits, naming
from avng_dask.storage.location import Entry, Location
from avng_dask.storage.text import read_limited

_LONGEST_SKIP = 8  # bands between two wanted ones that are cheaper read than sought past, over a network
_ROWS_FOR_BYTE_ORDER = 5
_MOST_ABSURD = 100  # the size of one value's logarithm, past which it counts no further


def _runs(index: np.ndarray, longest_skip: int) -> list[tuple[int, int]]:
    """The start and stop of each stretch of `index` that has no longer gap than `longest_skip`."""
    breaks = np.flatnonzero(np.diff(index) > longest_skip + 1)
    return list(zip(index[np.r_[0, breaks + 1]].tolist(), (index[np.r_[breaks, -1]] + 1).tolist(), strict=True))


@dataclass(frozen=True)
class EnviReader(FileReader):
    dtype: np.dtype
    interleave: str
    header_bytes: int
    """Before the first value in the data file."""

    @property
    def has_rows_apart(self) -> bool:
        return self.interleave != "bsq"

    def _offset(self, band_rows: int) -> int:
        """Of the value that follows so many rows of one band."""
        return self.header_bytes + band_rows * self.shape[2] * self.dtype.itemsize

    def row_offset(self, row: int, dtype: np.dtype) -> int | None:
        return self._offset(row * self.shape[1]) if self.interleave == "bil" and self.dtype == dtype else None

    def stored(self, window: Window, index: np.ndarray) -> np.ndarray:
        lines, bands, samples = self.shape
        start, height = window.rows.start, window.shape[0]
        if self.interleave == "bsq":
            planes = np.empty((len(index), height, samples), self.dtype)
            offsets = (self._offset(band * lines + start) for band in index.tolist())
            self.file.read_into(zip(offsets, planes, strict=True))
            return planes[..., window.columns]
        if self.interleave == "bip":
            spectra = np.empty((height, samples, bands), self.dtype)
            self.file.read_into([(self._offset(start * bands), spectra)])
            return np.moveaxis(spectra[:, window.columns, as_slice(index)], -1, 0)
        return self._by_line(start, height, index)[..., window.columns].transpose(1, 0, 2)

    def _by_line(self, start: int, height: int, index: np.ndarray) -> np.ndarray:
        """(row, band, column) of a BIL file."""
        _, bands, samples = self.shape
        runs = _runs(index, 0 if self.file.is_local else _LONGEST_SKIP)
        held = np.concatenate([np.arange(*run) for run in runs])
        rows = np.empty((height, len(held), samples), self.dtype)
        if len(held) == bands:
            self.file.read_into([(self._offset(start * bands), rows)])
        else:
            places = np.searchsorted(held, [low for low, _ in runs]).tolist()
            self.file.read_into(
                (self._offset((start + row) * bands + low), rows[row, at : at + high - low])
                for row in range(height)
                for (low, high), at in zip(runs, places, strict=True)
            )
        return rows if len(held) == len(index) else rows[:, np.searchsorted(held, index)]


def _reader(header: Header, file: Location, size: int) -> EnviReader:
    shape = header.integer("lines"), header.integer("bands"), header.integer("samples")
    limits.check_shape(header.name, *shape)
    if header.integer("data type") not in ENVI_TYPES:
        raise header.error(f"data type {header.integer('data type')} is not a real number type")
    if header.integer("byte order", 0) > 1:
        raise header.error("'byte order' must be 0 or 1")
    if header.integer("file compression", 0):
        raise header.error("the data file is compressed; unpack it first")
    interleave = header.fields.get("interleave", "").lower()
    if interleave not in ("bil", "bip", "bsq"):
        raise header.error("'interleave' must be bil, bip or bsq")
    dtype = np.dtype("<>"[header.integer("byte order", 0)] + ENVI_TYPES[header.integer("data type")])
    offset = header.integer("header offset", 0)
    expected = offset + shape[0] * shape[1] * shape[2] * dtype.itemsize
    if size < expected:
        raise IncompleteError(f"{file}: cut off: {size:,} bytes, where its header describes {expected:,}")
    if size > expected:
        raise AvngError(f"{file}: {size:,} bytes, where its header describes only {expected:,}")
    return EnviReader(file, shape, dtype, interleave, offset)


def _with_likelier_byte_order(reader: EnviReader) -> EnviReader:
    """For a header that does not say: swapped bytes make numbers of absurd size."""
    rows = np.unique(np.linspace(0, reader.shape[0] - 1, _ROWS_FOR_BYTE_ORDER).astype(int))

    def absurdity(candidate: EnviReader) -> float:
        with np.errstate(all="ignore"):
            values = np.concatenate([FileVariable("", candidate).read_rows(row, row + 1) for row in rows])
            return float(np.nansum(np.minimum(abs(np.log(abs(values[values != 0]))), _MOST_ABSURD)))

    return min(reader, replace(reader, dtype=reader.dtype.newbyteorder()), key=absurdity)


def _packing(header: Header) -> Packing:
    gains, offsets = (header.per_band(f"data {kind} values") for kind in ("gain", "offset"))
    ignore = header.fields.get("data ignore value")
    return Packing(
        1.0 if gains is None or (gains == 1).all() else gains,
        0.0 if offsets is None or not offsets.any() else offsets,
        None if ignore is None else header.number("data ignore value", ignore),
    )


def data_variable(header: Header, file: Location, size: int) -> FileVariable:
    """All the bands of the data `file`, of `size` bytes, with the gains, offsets and no-data value of its header."""
    reader, packing = _reader(header, file, size), _packing(header)
    if "byte order" not in header.fields:
        reader = _with_likelier_byte_order(reader)
    return FileVariable(file.name, reader, packing, is_integer=reader.dtype.kind != "f")


class EnviPair(NamedTuple):
    header: Header
    variable: FileVariable
    names: tuple[str, str]
    """Of the data file and the header, relative to the folder that was searched."""


def _header_name(name: str, pair: Collection[str]) -> str:
    return f"{name}.hdr" if f"{name}.hdr" in pair else min(sorted(filter(naming.is_header, pair)), key=len)


def read_header(root: Location, name: str, pair: Collection[str]) -> Header:
    """The header of the file `name`. `pair` names the files with its stem, and one of them is a header."""
    file = root / _header_name(name, pair)
    return Header.parse(read_limited(file, limits.HEADER_BYTES), str(file))


def open_pair(root: Location, name: str, files: Mapping[str, Entry] | None = None) -> EnviPair:
    """Opens a header and its data file, given the `name` of either. `files` lists `root`, if that is known already."""
    files = beside(root / name).files if files is None else files
    pair = sorted(other for other in files if naming.stem(other) == naming.stem(name))
    headers = [other for other in pair if naming.is_header(other)]
    data = [other for other in pair if not naming.is_header(other)]
    if not pair:
        raise AvngError(f"{root / name}: no such file")
    if not headers:
        raise IncompleteError(f"{root / data[0]}: its header (.hdr) is missing")
    if not data:
        raise IncompleteError(f"{root / headers[0]}: its data file is missing")
    if len(data) > 1 and name not in data:
        raise AvngError(f"{root / headers[0]}: has {len(data)} data files for one header ({', '.join(data[:4])})")
    data_name = name if name in data else data[0]
    header = read_header(root, data_name, pair)
    variable = data_variable(header, root / data_name, files[data_name].size)
    return EnviPair(header, variable, (data_name, _header_name(data_name, pair)))


# OLD ENTRY, until its users have moved
@dataclass(frozen=True)
class EnviRaster:
    file: Location
    shape: tuple[int, int, int]
    dtype: np.dtype
    interleave: str
    offset: int
    gains: np.ndarray | None
    offsets: np.ndarray | None
    ignore: float | None

    @classmethod
    def from_header(cls, header: Header, file: Location, size: int) -> EnviRaster:
        shape = header.integer("lines"), header.integer("bands"), header.integer("samples")
        limits.check_shape(header.name, *shape)
        if header.integer("data type") not in ENVI_TYPES:
            raise header.error(f"data type {header.integer('data type')} is not a real number type")
        if header.integer("byte order", 0) > 1:
            raise header.error("'byte order' must be 0 or 1")
        if header.integer("file compression", 0):
            raise header.error("the data file is compressed; unpack it first")
        interleave = header.fields.get("interleave", "").lower()
        if interleave not in ("bil", "bip", "bsq"):
            raise header.error("'interleave' must be bil, bip or bsq")
        dtype = np.dtype("<>"[header.integer("byte order", 0)] + ENVI_TYPES[header.integer("data type")])
        offset = header.integer("header offset", 0)
        expected = offset + shape[0] * shape[1] * shape[2] * dtype.itemsize
        if size < expected:
            raise IncompleteError(f"{file}: cut off: {size:,} bytes, where its header describes {expected:,}")
        if size > expected:
            raise AvngError(f"{file}: {size:,} bytes, where its header describes only {expected:,}")
        gains, offsets = (header.per_band(f"data {kind} values") for kind in ("gain", "offset"))
        ignore = header.fields.get("data ignore value")
        return cls(
            file,
            shape,
            dtype,
            interleave,
            offset,
            None if gains is None or (gains == 1).all() else gains[:, None],
            None if offsets is None or not offsets.any() else offsets[:, None],
            None if ignore is None else header.number("data ignore value", ignore),
        )

    def with_likelier_byte_order(self) -> EnviRaster:
        """For a header that does not say: swapped bytes make numbers of absurd size."""

        def absurdity(raster: EnviRaster) -> float:
            plain = replace(raster, gains=None, offsets=None, ignore=None)
            rows = np.unique(np.linspace(0, self.shape[0] - 1, 5).astype(int))
            with np.errstate(all="ignore"):
                values = np.concatenate([read_rows(plain, row, row + 1) for row in rows])
                return float(np.nansum(np.minimum(abs(np.log(abs(values[values != 0]))), 100)))

        swapped = replace(self, dtype=self.dtype.newbyteorder())
        return swapped if absurdity(swapped) < absurdity(self) else self

    @property
    def has_rows_apart(self) -> bool:
        return self.interleave != "bsq"

    def is_as_read(self, dtype: np.dtype) -> bool:
        """Whether the file's bytes are those of an array of `dtype`, in our order."""
        return self.interleave == "bil" and self.dtype == dtype

    def read(self, start: int, out: np.ndarray) -> np.ndarray:
        lines, bands, samples = self.shape
        rows, row_bytes = len(out), samples * self.dtype.itemsize
        if self.interleave == "bsq":
            planes = np.empty((bands, rows, samples), self.dtype)
            self.file.read_into((self.offset + (b * lines + start) * row_bytes, planes[b]) for b in range(bands))
            stored = planes.transpose(1, 0, 2)
        else:
            stored = out if self.is_as_read(out.dtype) else np.empty(out.shape, self.dtype)
            self.file.read_into([(self.offset + start * bands * row_bytes, stored)])
            if self.interleave == "bip":
                stored = stored.reshape(rows, samples, bands).transpose(0, 2, 1)
        if self.gains is None and self.offsets is None:
            return to_physical(stored, out, None, None, self.ignore)
        # An undeclared fill, such as AVIRIS Classic's -50, is the same in every band only until it is scaled.
        is_fill = (stored == stored[:, :1]).all(axis=1) & (bands > 1)
        if self.offsets is None:
            is_fill &= stored[:, 0] != 0
        to_physical(stored, out, self.gains, self.offsets, self.ignore)
        out.transpose(0, 2, 1)[is_fill] = FILL
        return out


class EnviFile(NamedTuple):
    header: Header
    raster: EnviRaster
    names: tuple[str, str]
    """Of the data file and the header, relative to the folder that was searched."""


def open_envi(root: Location, name: str, files: Mapping[str, Entry] | None = None) -> EnviFile:
    """`name` is the header's or the data file's. `files` lists `root`, if that is known already."""
    files = beside(root / name).files if files is None else files
    pair = sorted(other for other in files if naming.stem(other) == naming.stem(name))
    headers = [other for other in pair if naming.is_header(other)]
    data = [other for other in pair if not naming.is_header(other)]
    if not pair:
        raise AvngError(f"{root / name}: no such file")
    if not headers:
        raise IncompleteError(f"{root / data[0]}: its header (.hdr) is missing")
    if not data:
        raise IncompleteError(f"{root / headers[0]}: its data file is missing")
    if len(data) > 1 and name not in data:
        raise AvngError(f"{root / headers[0]}: has {len(data)} data files for one header ({', '.join(data[:4])})")
    data_name = name if name in data else data[0]
    header = read_header(root, data_name, pair)
    raster = EnviRaster.from_header(header, root / data_name, files[data_name].size)
    if "byte order" not in header.fields:
        raster = raster.with_likelier_byte_order()
    return EnviFile(header, raster, (data_name, _header_name(data_name, pair)))
