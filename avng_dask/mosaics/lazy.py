"""A planned mosaic as a Dataset backed by Dask. A chunk is some bands of one task."""

from __future__ import annotations

import itertools
import uuid
from functools import partial
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr
from dask.delayed import Delayed
from dask.highlevelgraph import HighLevelGraph

from avng_dask.analysis.maps.arrays import pixel_arrays
from avng_dask.analysis.maps.lazy import dataset_of
from avng_dask.analysis.maps.plan import Mapped, MapPlan
from avng_dask.engine.runner import delayed_windows
from avng_dask.mosaics.tiles import Spectra
from avng_dask.raster.zarr import ArraySpec


def _take(name: str, layers: slice, mapped: Mapped) -> np.ndarray:
    values = mapped.values[name]
    return values.read(layers) if isinstance(values, Spectra) else values


def _array(
    spec: ArraySpec, steps: tuple[int, ...], tasks: dict[tuple[int, int], Delayed], shared: HighLevelGraph
) -> da.Array:
    name, chunks = f"{spec.name}-{uuid.uuid4().hex}", da.core.normalize_chunks(steps, spec.shape)
    layer: dict[Any, Any] = {}
    for index in itertools.product(*(range(len(sizes)) for sizes in chunks)):
        starts = [number * step for number, step in zip(index, steps, strict=True)]
        if (task := tasks.get((starts[-2], starts[-1]))) is not None:
            layer[name, *index] = partial(_take, spec.name, slice(starts[0], starts[0] + steps[0])), task.key
        else:
            shape = [sizes[number] for sizes, number in zip(chunks, index, strict=True)]
            layer[name, *index] = (partial(np.full, shape, spec.fill, spec.dtype),)
    needs = {each for task in tasks.values() for each in task.__dask_layers__()}
    graph = HighLevelGraph({**shared.layers, name: layer}, {**shared.dependencies, name: needs})
    return da.Array(graph, name, chunks, meta=np.empty((0,) * len(chunks), spec.dtype))


def as_dataset(plan: MapPlan, task: tuple[int, int], span: int) -> xr.Dataset:
    corners = [(window.rows.start, window.columns.start) for window in plan.windows]
    tasks = dict(zip(corners, delayed_windows(plan.verb, plan.windows, plan.pieces, plan.work), strict=True))
    shared, pixels = HighLevelGraph.merge(*(each.dask for each in tasks.values())), {}
    for name, spec in pixel_arrays(plan).items():
        layers = (span,) if spec.dims[0] == "wavelength" else spec.shape[:-2]
        pixels[name] = _array(spec, (*layers, *task), tasks, shared)
    return dataset_of(plan, pixels)
