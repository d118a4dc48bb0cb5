"""Cubes that any worker can read by rows, whatever their layout on disk."""

from __future__ import annotations

import dataclasses
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np

from avng_dask.errors import AvngError, IncompleteError
from avng_dask.io import limits
from avng_dask.io.location import Location
from avng_dask.io.rasters.header import ENVI_TYPES, Header
from avng_dask.nodata import FILL


class Raster(Protocol):
    @property
    def file(self) -> Location: ...

    @property
    def shape(self) -> tuple[int, int, int]:
        """Lines, bands, samples."""

    def read(self, start: int, out: np.ndarray) -> np.ndarray:
        """Fills `out` (rows, bands, samples) with physical values from row `start`; declared no-data becomes FILL."""


def read_rows(raster: Raster, start: int, stop: int, dtype: type = np.float64) -> np.ndarray:
    return raster.read(start, np.empty((stop - start, *raster.shape[1:]), dtype))


def _to_physical(stored: np.ndarray, out: np.ndarray, gain: Any, offset: Any, ignore: float | None) -> np.ndarray:
    scaled = gain is not None or offset is not None
    # Zero is also a real value; a pixel of nothing but zeros is found later, as any undeclared fill is.
    declared = ignore not in (None, 0) and (scaled or ignore != FILL)
    with np.errstate(all="ignore"):
        missing = (stored == FILL) | (stored == ignore) if declared else stored == FILL if scaled else None
        if scaled:
            out[:] = stored * (1.0 if gain is None else gain) + (0.0 if offset is None else offset)
        elif stored is not out:
            out[:] = stored
    if missing is not None:
        out[missing] = FILL
    return out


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

    def read(self, start: int, out: np.ndarray) -> np.ndarray:
        lines, bands, samples = self.shape
        rows, row_bytes = len(out), samples * self.dtype.itemsize
        if self.interleave == "bsq":
            planes = np.empty((bands, rows, samples), self.dtype)
            self.file.read_into((self.offset + (b * lines + start) * row_bytes, planes[b]) for b in range(bands))
            stored = planes.transpose(1, 0, 2)
        else:
            direct = self.interleave == "bil" and self.dtype == out.dtype
            stored = out if direct else np.empty(out.shape, self.dtype)
            self.file.read_into([(self.offset + start * bands * row_bytes, stored)])
            if self.interleave == "bip":
                stored = stored.reshape(rows, samples, bands).transpose(0, 2, 1)
        return _to_physical(stored, out, self.gains, self.offsets, self.ignore)


@contextmanager
def open_netcdf(file: Location) -> Iterator[Any]:
    import h5py

    with file.open() as stream:
        try:
            opened = h5py.File(stream, "r")
        except OSError as error:
            if "truncated" in str(error):
                raise IncompleteError(f"{file}: cut off") from None
            raise AvngError(f"{file}: not a NetCDF-4 file") from None
        with opened:
            yield opened


@dataclass(frozen=True)
class NetcdfRaster:
    """One 3-D variable whose band axis is `band_axis`, or a list of 2-D variables; an empty name is a band of FILL."""

    file: Location
    shape: tuple[int, int, int]
    variables: tuple[str, ...]
    band_axis: int | None = None

    def read(self, start: int, out: np.ndarray) -> np.ndarray:
        rows = slice(start, start + len(out))
        with open_netcdf(self.file) as root:
            for band, name in enumerate(self.variables):
                if not name:
                    out[:, band] = FILL
                    continue
                variable = root[name]
                try:
                    stored = variable[:, rows] if self.band_axis == 0 else variable[rows]
                except OSError as error:
                    if error.errno:
                        raise
                    raise AvngError(f"{self.file}: '{name}' is damaged near line {start}") from None
                packing = (variable.attrs.get(key) for key in ("scale_factor", "add_offset", "_FillValue"))
                gain, offset, ignore = (None if value is None else float(np.ravel(value)[0]) for value in packing)
                if self.band_axis is None:
                    _to_physical(stored, out[:, band], gain, offset, ignore)
                else:
                    _to_physical(np.moveaxis(stored, self.band_axis, 1), out, gain, offset, ignore)
        return out
