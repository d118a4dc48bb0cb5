"""Opens a delivery or an L1 store as a Dataset."""

from __future__ import annotations

import atexit
import dataclasses
import tempfile

import xarray as xr

from avng_dask.correction.inspection import describe, mended
from avng_dask.correction.sources import find_source, unpacked
from avng_dask.formats.datasets.opening import as_dataset
from avng_dask.formats.deliveries.discovery import Candidate
from avng_dask.raster.products.l1 import L1
from avng_dask.settings import Settings
from avng_dask.storage.location import Location


def open_source(source: Location, settings: Settings) -> xr.Dataset:
    found = find_source(source, settings)
    if isinstance(found, L1):
        units = settings.radiance_units or found.info.radiance_units
        return as_dataset(found, dataclasses.replace(found.info, radiance_units=units), found.source_files)
    if not found.archive:
        return _open(found, settings)
    # Graphs that read the unpacked files may outlive the Dataset, so they stay until Python ends.
    scratch = Location.of(tempfile.mkdtemp(prefix="avng-"))
    atexit.register(scratch.remove_tree)
    with unpacked(found, scratch) as inner:
        return _open(inner, settings)


def _open(found: Candidate, settings: Settings) -> xr.Dataset:
    delivery = mended(found.open())
    return as_dataset(delivery, describe(delivery, settings), delivery.files)
