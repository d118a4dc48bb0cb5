"""NetCDF-4 variables, read by rows."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np

from avng_dask.errors import AvngError, IncompleteError
from avng_dask.nodata import FILL
from avng_dask.raster.raster import to_physical
from avng_dask.storage.location import Location


@contextmanager
def open_netcdf(file: Location) -> Iterator[Any]:
    import h5py

    with file.open() as stream:
        try:
            opened = h5py.File(stream, "r")
        except OSError as error:
            if error.errno:  # the disk's fault, and not the file's
                raise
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

    @property
    def has_rows_apart(self) -> bool:
        return False  # its chunks span rows, or its bands lie apart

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
                    to_physical(stored, out[:, band], gain, offset, ignore)
                else:
                    to_physical(np.moveaxis(stored, self.band_axis, 1), out, gain, offset, ignore)
        return out
