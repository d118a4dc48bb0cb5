"""Puts a Dataset's bands in order of wavelength, which selecting by wavelength needs."""

from __future__ import annotations

import numpy as np
import xarray as xr

from avng_dask.raster.wavelengths import ascending


def in_wavelength_order(dataset: xr.Dataset) -> xr.Dataset:
    """Lazily, along every axis of wavelengths."""
    for axis in dataset.dims:
        centres = dataset.variables.get(axis) if str(axis).startswith("wavelength") else None
        if centres is not None and centres.dtype.kind in "fiu" and not (np.diff(centres.values) > 0).all():
            order, values = ascending(centres.values)
            dataset = dataset.isel({axis: order}).assign_coords({axis: (axis, values, centres.attrs)})
    return dataset
