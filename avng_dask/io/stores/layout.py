"""The arrays that L1 and L2 have in common."""

from __future__ import annotations

from typing import Any

import numpy as np

from avng_dask.io.line import LineInfo
from avng_dask.io.stores import store
from avng_dask.io.stores.store import ArraySpec


def plane(info: LineInfo, name: str, dtype: str, fill: Any, sparse: bool = False, **attrs: Any) -> ArraySpec:
    shape, chunks = (info.lines, info.samples), (info.block_rows, info.samples)
    return ArraySpec(name, ("y", "x"), shape, chunks, dtype, fill, attrs, sparse)


def location_arrays(info: LineInfo) -> list[ArraySpec]:
    return [
        plane(info, "longitude", "float64", np.nan, standard_name="longitude", units="degrees_east"),
        plane(info, "latitude", "float64", np.nan, standard_name="latitude", units="degrees_north"),
        plane(info, "elevation", "float32", np.nan, standard_name="surface_altitude", units="m"),
    ]


def band_arrays(info: LineInfo) -> list[store.SmallArray]:
    axis, bands = ("wavelength",), info.bands
    return [
        store.small_array("wavelength", axis, bands.wavelength, standard_name="radiation_wavelength", units="nm"),
        store.small_array("fwhm", axis, bands.fwhm, long_name="full width at half maximum", units="nm"),
        store.small_array("good_band", axis, info.good_band, long_name="whether the band carries ground signal"),
    ]
