"""Runs a layer that needs only reflectance on a finished cube, ours or another's."""

from __future__ import annotations

import numpy as np
import xarray as xr

from avng_dask.bands import Bands
from avng_dask.layers.base import ReflectanceLayer
from avng_dask.layers.variables import Plane


def derive_layer(layer: ReflectanceLayer, reflectance: xr.DataArray) -> xr.Dataset:
    """From (wavelength, y, x) in any order, with wavelengths in nm. It stays lazy, and reads only the layer's bands."""
    wavelength = reflectance["wavelength"].values
    fwhm = reflectance["fwhm"].values if "fwhm" in reflectance.coords else np.full(len(wavelength), np.nan)
    bands = Bands.of(wavelength, fwhm)
    layer.check_bands(bands, reflectance.name or "the cube")
    index = layer.bands(bands)
    planes = [variable for variable in layer.variables if isinstance(variable, Plane)]

    def of_chunk(spectra: np.ndarray) -> np.ndarray | tuple[np.ndarray, ...]:
        cube = np.moveaxis(spectra, -1, 0).astype(np.float32)
        with np.errstate(all="ignore"):
            values = layer.of_reflectance(cube, bands.subset(index))
        valid = np.isfinite(cube).any(axis=0)
        found = tuple(np.where(valid, values[plane], plane.fill).astype(plane.dtype) for plane in planes)
        return found if len(found) > 1 else found[0]

    mapped = xr.apply_ufunc(
        of_chunk,
        reflectance.isel(wavelength=index).chunk(wavelength=-1),
        input_core_dims=[["wavelength"]],
        output_core_dims=[[]] * len(planes),
        output_dtypes=[plane.dtype for plane in planes],
        dask="parallelized",
        keep_attrs=False,
    )
    arrays = mapped if len(planes) > 1 else (mapped,)
    return xr.Dataset(
        {plane.name: array.assign_attrs(plane.attrs) for plane, array in zip(planes, arrays, strict=True)}
    )
