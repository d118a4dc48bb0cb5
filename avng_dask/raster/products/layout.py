"""What the stores of L1, L2 and maps have in common: the check of their format, and some arrays."""

from __future__ import annotations

from typing import Any

import numpy as np

from avng_dask.bands import Bands
from avng_dask.errors import AvngError
from avng_dask.raster import zarr
from avng_dask.raster.line import LineInfo
from avng_dask.raster.zarr import ArraySpec
from avng_dask.storage.location import Location

POSITION_ATTRS = {
    "longitude": {"standard_name": "longitude", "units": "degrees_east"},
    "latitude": {"standard_name": "latitude", "units": "degrees_north"},
}


def check_format(where: Location, attrs: dict[str, Any], level: str, newest: int) -> None:
    """Raises unless `attrs` are those of our store of this `level`, in a format up to `newest`."""
    if attrs.get("avng_level") != level:
        raise AvngError(f"{where}: not an avng-dask {level} store")
    if attrs["format_version"] > newest:
        raise AvngError(f"{where}: {level} format {attrs['format_version']} is from a newer avng-dask; upgrade")


def plane(info: LineInfo, name: str, dtype: str, fill: Any, sparse: bool = False, **attrs: Any) -> ArraySpec:
    """A (y, x) array, chunked by blocks of rows. A `sparse` one stores no chunk that holds only `fill`."""
    shape, chunks = (info.lines, info.samples), (info.block_rows, info.samples)
    return ArraySpec(name, ("y", "x"), shape, chunks, dtype, fill, attrs, sparse)


def location_arrays(info: LineInfo) -> list[ArraySpec]:
    """Longitude, latitude and elevation."""
    return [
        *(plane(info, name, "float64", np.nan, False, **attrs) for name, attrs in POSITION_ATTRS.items()),
        plane(info, "elevation", "float32", np.nan, standard_name="surface_altitude", units="m"),
    ]


def band_arrays(bands: Bands, good: np.ndarray) -> list[zarr.SmallArray]:
    """The coordinates along the axis of wavelengths."""
    axis = ("wavelength",)
    return [
        zarr.small_array("wavelength", axis, bands.wavelength, standard_name="radiation_wavelength", units="nm"),
        zarr.small_array("fwhm", axis, bands.fwhm, long_name="full width at half maximum", units="nm"),
        zarr.small_array("good_band", axis, good, long_name="whether the band carries ground signal"),
    ]
