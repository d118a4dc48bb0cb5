"""The arrays that L1 and L2 have in common."""

from __future__ import annotations

from typing import Any

import numpy as np

from avng_dask.bands import Bands
from avng_dask.raster import zarr
from avng_dask.raster.line import LineInfo
from avng_dask.raster.zarr import ArraySpec

POSITION_ATTRS = {
    "longitude": {"standard_name": "longitude", "units": "degrees_east"},
    "latitude": {"standard_name": "latitude", "units": "degrees_north"},
}


def plane(info: LineInfo, name: str, dtype: str, fill: Any, sparse: bool = False, **attrs: Any) -> ArraySpec:
    shape, chunks = (info.lines, info.samples), (info.block_rows, info.samples)
    return ArraySpec(name, ("y", "x"), shape, chunks, dtype, fill, attrs, sparse)


def location_arrays(info: LineInfo) -> list[ArraySpec]:
    return [
        *(plane(info, name, "float64", np.nan, False, **attrs) for name, attrs in POSITION_ATTRS.items()),
        plane(info, "elevation", "float32", np.nan, standard_name="surface_altitude", units="m"),
    ]


def band_arrays(bands: Bands, good: np.ndarray) -> list[zarr.SmallArray]:
    axis = ("wavelength",)
    return [
        zarr.small_array("wavelength", axis, bands.wavelength, standard_name="radiation_wavelength", units="nm"),
        zarr.small_array("fwhm", axis, bands.fwhm, long_name="full width at half maximum", units="nm"),
        zarr.small_array("good_band", axis, good, long_name="whether the band carries ground signal"),
    ]
