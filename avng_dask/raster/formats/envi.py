"""ENVI cubes: pairing a header with its data file, and reading it by rows."""

from __future__ import annotations

import dataclasses
from collections.abc import Collection, Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from avng_dask.errors import AvngError, IncompleteError
from avng_dask.nodata import FILL
from avng_dask.raster.formats.envi_header import ENVI_TYPES, Header
from avng_dask.raster.pairs import beside
from avng_dask.raster.raster import read_rows, to_physical
from avng_dask.storage import limits, naming
from avng_dask.storage.location import Entry, Location
from avng_dask.storage.text import read_limited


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
            plain = dataclasses.replace(raster, gains=None, offsets=None, ignore=None)
            rows = np.unique(np.linspace(0, self.shape[0] - 1, 5).astype(int))
            with np.errstate(all="ignore"):
                values = np.concatenate([read_rows(plain, row, row + 1) for row in rows])
                return float(np.nansum(np.minimum(abs(np.log(abs(values[values != 0]))), 100)))

        swapped = dataclasses.replace(self, dtype=self.dtype.newbyteorder())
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


def _header_name(name: str, pair: Collection[str]) -> str:
    return f"{name}.hdr" if f"{name}.hdr" in pair else min(sorted(filter(naming.is_header, pair)), key=len)


def read_header(root: Location, name: str, pair: Collection[str]) -> Header:
    """`pair` names the files with the stem of `name`, and one of them is a header."""
    file = root / _header_name(name, pair)
    return Header.parse(read_limited(file, limits.HEADER_BYTES), str(file))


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
