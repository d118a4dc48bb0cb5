"""A planned mosaic as a Dataset backed by Dask."""

from dataclasses import replace
from functools import partial
from typing import Any

import xarray as xr

from avng_dask.analysis.maps.arrays import pixel_arrays
from avng_dask.analysis.maps.lazy import dataset_of
from avng_dask.analysis.maps.plan import MapPlan
from avng_dask.engine.lazy import Blocks


def _values(work: Any, *arguments: Any) -> Any:
    return work(*arguments).values


def as_dataset(plan: MapPlan, tile: tuple[int, int], band_chunk: int) -> xr.Dataset:
    frame, work = replace(plan.frame, tile=tile), partial(_values, plan.work)
    blocks, pixels = Blocks.of_windows(plan.verb, frame, plan.windows, plan.pieces, work), {}
    for name, spec in pixel_arrays(plan).items():
        sizes = dict(zip(spec.dims, spec.shape, strict=True))
        pixels[name] = blocks.array(name, sizes, spec.dtype, spec.fill, {"wavelength": band_chunk})
    return dataset_of(plan, pixels)
