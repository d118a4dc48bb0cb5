"""A planned map as a Dataset backed by Dask. Nothing is computed or written."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import dask
import dask.array as da
import numpy as np
import xarray as xr

from avng_dask.analysis.maps import arrays
from avng_dask.analysis.maps.plan import Mapped, MapPlan
from avng_dask.engine.runner import Arrays, delayed_windows
from avng_dask.raster.frame import Window
from avng_dask.raster.image import POSITION


@dataclass(frozen=True)
class _Values:
    work: Callable[[Window, Arrays], Mapped]

    def __call__(self, window: Window, read: Arrays) -> Arrays:
        return {name: read[name][0] for name in POSITION if name in read} | dict(self.work(window, read).values)


def _take(values: Arrays, name: str, dtype: str) -> np.ndarray:
    return values[name].astype(dtype, copy=False)


def as_dataset(plan: MapPlan) -> xr.Dataset:
    windows, across = plan.frame.windows(), len(plan.frame.spans()[1])
    tasks = delayed_windows(plan.verb, windows, lambda at: arrays.pieces_with_positions(plan, at), _Values(plan.work))
    computed, take, pixels = list(tasks), dask.delayed(_take), {}
    for name, spec in arrays.pixel_arrays(plan).items():
        tiles = [
            da.from_delayed(take(values, name, spec.dtype), (*spec.shape[:-2], *window.shape), spec.dtype)
            for window, values in zip(windows, computed, strict=True)
        ]
        pixels[name] = da.block([tiles[first : first + across] for first in range(0, len(tiles), across)])
    return dataset_of(plan, pixels)


def dataset_of(plan: MapPlan, pixels: dict[str, da.Array]) -> xr.Dataset:
    variables = {}
    for name, spec in arrays.pixel_arrays(plan).items():
        attrs = {key: value for key, value in spec.attrs.items() if key != "_CRS"}  # which NetCDF cannot hold
        variables[name] = xr.Variable(spec.dims, pixels[name], attrs)
    for spec, values in arrays.small_arrays(plan):
        variables[spec.name] = xr.Variable(spec.dims, values, spec.attrs)
    own_axes = dict(plan.placed_by.axes) if plan.placed_by else {}
    return xr.decode_cf(xr.Dataset(variables | own_axes, attrs=arrays.attributes(plan, plan.report)))
