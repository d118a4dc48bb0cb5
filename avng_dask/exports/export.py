"""L2 as files that GIS tools open. Every writer goes tile by tile, so memory does not grow with the line."""

from __future__ import annotations

import os
import tempfile
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager
from pathlib import Path
from typing import TYPE_CHECKING

from avng_dask.errors import AvngError
from avng_dask.exports import replacing
from avng_dask.raster.formats import envi_writer, geotiff, netcdf_writer
from avng_dask.raster.lookup import LookupTable
from avng_dask.raster.products.product import Run
from avng_dask.raster.tiles import Tiler, tiling
from avng_dask.raster.variable import StoredVariable
from avng_dask.raster.views import View, native_view, north_up_view
from avng_dask.raster.zarr_direct import open_stored
from avng_dask.storage.location import Location

if TYPE_CHECKING:
    import xarray as xr

Writer = Callable[[Path, list[StoredVariable], Tiler, "xr.Dataset"], list[Path]]
"""Returns the files that it made, the one that marks them whole last."""

Progress = Callable[[], AbstractContextManager[Callable[[float], None]]]
"""Starts a display, which is then told each share of the work as it is done."""

_WRITERS = {".tif": geotiff.write, ".tiff": geotiff.write, ".hdr": envi_writer.write, ".nc": netcdf_writer.write}
_WITH_REFLECTANCE_IN_NETCDF = ("quality", "water_vapour", "aod550")


def lookup_table(run: Run) -> LookupTable | None:
    """The delivery's own, if the L1 or the geometry store of this run is still there."""
    stored = run.placed_by()
    return stored.read_lookup() if stored else None


def writer_for(file: Location) -> Writer | None:
    return _WRITERS.get(Path(file.name).suffix.lower())


def write_whole(
    write: Writer, file: Location, layers: list[StoredVariable], view: View, source: xr.Dataset, progress: Progress
) -> None:
    """Nothing appears under its own name before it is complete."""
    if file.is_local:
        os.makedirs(file.parent.url, exist_ok=True)
    with tempfile.TemporaryDirectory(prefix=".avng-", dir=file.parent.url if file.is_local else None) as scratch:
        with progress() as advance, tiling(view, advance) as tiler:
            files = write(Path(scratch) / file.name, layers, tiler, source)
        for made in files:
            if file.is_local:
                os.replace(made, (file.parent / made.name).url)
            else:
                with made.open("rb") as content:
                    (file.parent / made.name).write(content)


def export_run(
    run: Run,
    file: Location,
    variable: str | None,
    bands: str | Sequence[float] | None,
    bbox: Sequence[float] | None,
    north_up: bool,
    resolution: float | None,
    progress: Progress,
) -> None:
    write = writer_for(file)
    if write is None:
        raise AvngError(f"{file}: the suffix must be .tif, .hdr or .nc")
    if bbox is not None and not (
        len(bbox) == 4 and -180 <= bbox[0] < bbox[2] <= 360 and -90 <= bbox[1] < bbox[3] <= 90
    ):
        raise AvngError(f"the box {tuple(bbox)} must be west, south, east, north in degrees")
    if resolution is not None and not resolution > 0:
        raise AvngError("the resolution must be positive")
    frame, l2 = run.info().frame, open_stored(run.l2, cached=False)
    layers = [StoredVariable.of(l2, variable or "reflectance", bands, str(run.l2))]
    if write is netcdf_writer.write and variable is None:
        layers += [StoredVariable.of(l2, name, None, str(run.l2)) for name in _WITH_REFLECTANCE_IN_NETCDF]
    # ENVI can state a rotation, and ENVI and CF can both hold raw geometry; nothing else needs resampling.
    rotated = frame.grid is not None and not frame.grid.north_up
    resample = north_up or resolution or write is geotiff.write or (write is netcdf_writer.write and rotated)
    view = north_up_view(l2, frame, bbox, resolution, lookup_table(run)) if resample else native_view(l2, frame, bbox)
    if write is envi_writer.write:
        replacing.check_envi(file, with_loc=view.grid is None)
    elif write is netcdf_writer.write:
        replacing.check_netcdf(file)
    else:
        replacing.check_geotiff(file)
    write_whole(write, file, layers, view, l2, progress)
