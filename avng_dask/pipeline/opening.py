"""Opens a delivery or an L1 store as a Dataset."""

from __future__ import annotations

import atexit
import dataclasses
import tempfile

import xarray as xr

from avng_dask.io.datasets.opening import as_dataset
from avng_dask.io.location import Location
from avng_dask.io.stores.l1 import L1
from avng_dask.pipeline.inspection import inspect
from avng_dask.pipeline.sources import find_source, open_archive
from avng_dask.settings import Settings


def open_source(source: Location, settings: Settings) -> xr.Dataset:
    found = find_source(source, settings)
    if isinstance(found, L1):
        units = settings.radiance_units or found.info.radiance_units
        return as_dataset(found, dataclasses.replace(found.info, radiance_units=units), found.source_files)
    if found.archive:
        # Graphs that read the unpacked files may outlive the Dataset, so they stay until Python ends.
        scratch = Location.of(tempfile.mkdtemp(prefix="avng-"))
        atexit.register(scratch.remove_tree)
        delivery, info = open_archive(found, scratch, settings)
    else:
        delivery, info = inspect(found.open(), settings)
    return as_dataset(delivery, info, delivery.files)
