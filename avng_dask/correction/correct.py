"""The pass over the line: one block of radiance in, every array of L2 out, and L1 if it is still to be written."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from avng_dask.correction import contents, overview
from avng_dask.correction.scene import Solution
from avng_dask.correction.survey import Receipt, is_long, read_blocks
from avng_dask.engine.memory import return_freed_memory
from avng_dask.formats.deliveries.delivery import Delivery
from avng_dask.kernels.buffers import scratch
from avng_dask.layers.base import Layer
from avng_dask.layers.registry import chosen_layers
from avng_dask.layers.variables import Plane
from avng_dask.raster.line import Block
from avng_dask.raster.products import l1
from avng_dask.raster.products.l1 import L1, LineStore
from avng_dask.raster.zarr import ArraySpec, Manifest
from avng_dask.retrieval.correction import Corrector
from avng_dask.retrieval.rows import Rows, ground_elevation
from avng_dask.retrieval.setup import Setup
from avng_dask.retrieval.slopes import Margins, Rims
from avng_dask.storage.location import Location
from avng_dask.storage.uploads import writing_behind

_CROP_STEP = 64  # whole vector loops, so that cropping cannot move a pixel into a scalar tail


class Written(NamedTuple):
    """What the client keeps of a block."""

    manifest: Manifest
    overview: overview.Overview
    row_seconds: np.ndarray
    copied: Receipt | None


@dataclass(frozen=True)
class Mapper:
    """Built once on the cluster and sent once to each worker."""

    corrector: Corrector
    layers: list[Layer]
    fits: dict[str, Any]
    specs: dict[str, ArraySpec]
    rims: list[Rims] | None

    @classmethod
    def of(cls, setup: Setup, solution: Solution) -> Mapper:
        return_freed_memory()
        layers = chosen_layers(setup.settings.products)
        corrector = Corrector.of(setup, solution.scene, with_sigma=any(layer.needs_sigma for layer in layers))
        return cls(corrector, layers, solution.fits, contents.pixel_arrays(setup), solution.rims)

    def rows(self, start: int, block: Block) -> Rows:
        rows = Rows.of(start, block, self.corrector.setup.info, self.corrector.setup.settings)
        return replace(rows, margins=Margins.of(start // rows.info.block_rows, self.rims)) if self.rims else rows

    def map(self, rows: Rows) -> dict[str, np.ndarray]:
        """Each array as it is stored; this thread's next block overwrites them. Margins of no data cost no work."""
        columns = _columns_with_data(rows.valid)
        if columns == slice(0, rows.info.samples):
            values = self._map_layers(rows)
        else:
            inside = self._map_layers(rows.cropped(columns))
            values = {name: _widened(part, columns, self.specs[name]) for name, part in inside.items()}
        elevation = ground_elevation(rows.block, rows.info, self.corrector.setup.settings)
        return values | {"longitude": rows.block.longitude, "latitude": rows.block.latitude, "elevation": elevation}

    def _map_layers(self, rows: Rows) -> dict[str, np.ndarray]:
        corrected, stored = self.corrector.correct(rows), {}
        for layer in self.layers:
            for variable, values in layer.map(corrected, self.fits[layer.name]).items():
                if isinstance(variable, Plane):
                    values = np.where(rows.valid, values, variable.fill).astype(variable.dtype)
                stored[variable.name] = values
        return stored


def _columns_with_data(valid: np.ndarray) -> slice:
    steps = np.flatnonzero(valid.any(axis=0)) // _CROP_STEP if valid.any() else np.zeros(1, int)
    return slice(int(steps[0]) * _CROP_STEP, min((int(steps[-1]) + 1) * _CROP_STEP, valid.shape[1]))


def _widened(values: np.ndarray, columns: slice, spec: ArraySpec) -> np.ndarray:
    whole = scratch(f"whole {spec.name}", (*values.shape[:-1], spec.shape[-1]), values.dtype.type)
    whole[..., : columns.start] = whole[..., columns.stop :] = spec.fill
    whole[..., columns] = values
    return whole


def correct_rows(
    starts: range, source: Delivery | L1, mapper: Mapper, where: Location, copy: LineStore | None
) -> list[Written]:
    """Each block is also written to `copy`, if there is one."""
    done, irradiance = [], mapper.corrector.atmosphere.irradiance
    info = mapper.corrector.setup.info
    for start, block in read_blocks(starts, source, info, again=False):
        if isinstance(source, Delivery):
            source.check_unchanged()  # before anything is written: a racing run may have published these objects
        with writing_behind(uncached=is_long(info)) as write_many:
            copied = (
                Receipt(write_many(copy.where, copy.encode(start, block)), [l1.checksum(block)], []) if copy else None
            )
            rows = mapper.rows(start, block)
            values = mapper.map(rows)
            chunks = (chunk for name in values for chunk in mapper.specs[name].encode(values[name], start))
            manifest = write_many(where, chunks)
            seen = overview.of_block(rows, values, mapper.specs, irradiance)
        done.append(Written(manifest, seen, rows.seconds(), copied))
    return done
