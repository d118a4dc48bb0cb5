"""Opens a delivery or an L1 store as a Dataset."""

from __future__ import annotations

import atexit
import dataclasses
import shutil
import tempfile

import xarray as xr

from avng_dask.errors import AvngError
from avng_dask.io.datasets.opening import as_dataset
from avng_dask.io.deliveries import archive
from avng_dask.io.deliveries.discovery import Candidate, only_line
from avng_dask.io.location import Location
from avng_dask.io.stores.l1 import L1
from avng_dask.pipeline.inspection import describe
from avng_dask.pipeline.line import find_source
from avng_dask.settings import Settings


def open_source(source: Location, settings: Settings) -> xr.Dataset:
    found = find_source(source)
    if isinstance(found, L1):
        units = settings.radiance_units or found.info.radiance_units
        return as_dataset(found, dataclasses.replace(found.info, radiance_units=units), found.source_files)
    if not found.archive:
        return _open(found, settings)
    # Graphs that read the unpacked files may outlive the Dataset, so they stay until Python ends.
    scratch = tempfile.mkdtemp(prefix="avng-")
    atexit.register(shutil.rmtree, scratch, ignore_errors=True)
    file, folder = found.root / found.archive, Location.of(scratch) / (found.line or "delivery")
    try:
        archive.unpack(file, folder)
        return _open(only_line(folder, folder.files()), settings)
    except AvngError as error:
        folder.remove_tree()
        raise AvngError(str(error).replace(str(folder), str(file))) from None


def _open(found: Candidate, settings: Settings) -> xr.Dataset:
    delivery = found.open()
    return as_dataset(delivery, describe(delivery, settings), list(delivery.files))
