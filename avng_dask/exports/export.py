"""Writes the variables of a product or of a map into a file that GIS tools open."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING

from avng_dask.engine.progress import progress_bar
from avng_dask.engine.runner import Runner
from avng_dask.errors import AvngError
from avng_dask.exports.tiles import Tiler
from avng_dask.exports.views import native_view, north_up_view
from avng_dask.raster import maps
from avng_dask.raster.formats.base import RasterFormat
from avng_dask.raster.formats.registry import output_format
from avng_dask.raster.frame import Frame
from avng_dask.raster.mapgrid import LookupTable, MapGrid
from avng_dask.raster.products.product import Run
from avng_dask.raster.writing import OutputVariable, View
from avng_dask.raster.zarr_dataset import open_stored
from avng_dask.storage import outputs
from avng_dask.storage.location import Location
from avng_dask.storage.stages import Stage

if TYPE_CHECKING:
    import xarray as xr

_PLANES_WITH_REFLECTANCE = ("quality", "water_vapour", "aod550")  # in a format that has room for them


def lookup_table(run: Run | None) -> LookupTable | None:
    """The delivery's own, if the L1 or the geometry store of this run is still there."""
    stored = run.placed_by() if run else None
    return stored.read_lookup() if stored else None


def stage_view(
    file: Location,
    stage: Stage,
    dataset: xr.Dataset,
    variables: list[OutputVariable],
    view: View,
    *,
    progress: bool = False,
) -> dict[Location, Path]:
    """Writes `variables` of `dataset`, on the pixels of `view`, onto the `stage`. Returns the parts of `file`.

    It runs on threads, because the codecs, NumPy's copies and the search for pixels all release the GIL.
    """
    file_format = output_format(file, allows_store=False)
    file_format.check_size(file, view.shape, sum(variable.count for variable in variables), stage.folder)
    with progress_bar("export", shown=progress) as advance, Runner.on_threads() as runner:
        made = file_format.write(stage.folder / file.name, variables, Tiler(dataset, view, runner, advance))
    return {file.parent / part.name: part for part in made}


def commit_raster(
    output: outputs.Output, stage: Stage, made: Mapping[Location, Path], beside: outputs.Parts | None = None
) -> None:
    """Commits the files that were `made`, and then those `beside` them.

    The main data go first, so that a failure of the longest upload loses nothing. Their header, if they have one, goes
    after the `_loc` cube and the planes, so that it never opens without them.
    """
    file_format = output_format(output.file)
    own = file_format.files(output.file, is_raw=False)
    data = next((part for part in own if part != output.file), output.file)
    parts = {data: made[data], **made}
    output.commit({**parts, **(beside or {})}, stage, file_format.stale_files(output, made))


def write_view(
    file: Location,
    dataset: xr.Dataset,
    variables: list[OutputVariable],
    view: View,
    *,
    overwrite: bool = False,
    progress: bool = False,
) -> None:
    """Exports `variables` of `dataset` on the pixels of `view`. Nothing appears under its name before it is whole."""
    file_format = output_format(file, allows_store=False)
    output = outputs.Output(file, file_format.kind(file), overwrite=overwrite)
    output.check(file_format.files(file, is_raw=view.grid is None))
    with output.staging() as stage:
        commit_raster(output, stage, stage_view(file, stage, dataset, variables, view, progress=progress))


def _holds_geometry(file_format: RasterFormat, grid: MapGrid | None) -> bool:
    if grid is None:
        return file_format.holds_raw_geometry
    return grid.north_up or (file_format.holds_rotation and file_format.can_state(grid))


def _check_extent(bbox: Sequence[float] | None, resolution: float | None) -> None:
    if bbox is not None and not (
        len(bbox) == 4 and -180 <= bbox[0] < bbox[2] <= 360 and -90 <= bbox[1] < bbox[3] <= 90
    ):
        raise AvngError(f"the box {tuple(bbox)} must be west, south, east, north in degrees")
    if resolution is not None and not resolution > 0:
        raise AvngError("the resolution must be positive")


def export_product(
    run: Run,
    file: Location,
    *,
    variable: str | None = None,
    bands: str | Sequence[float] | None = None,
    bbox: Sequence[float] | None = None,
    north_up: bool = False,
    resolution: float | None = None,
    overwrite: bool = False,
    progress: bool = False,
) -> None:
    """Writes one variable of L2, by default the reflectance. The options are those of `avng_dask.export`.

    Pixels are resampled only if that is asked for, or if the format cannot hold the line's own geometry.
    """
    file_format = output_format(file, allows_store=False)
    _check_extent(bbox, resolution)
    frame, l2 = run.info().frame, open_stored(run.l2.uncached())
    variables = [OutputVariable.of(l2, variable or "reflectance", bands, str(run.l2))]
    if variable is None and file_format.holds_planes_with_cube:
        variables += [OutputVariable.of(l2, name, None, str(run.l2)) for name in _PLANES_WITH_REFLECTANCE]
    if north_up or resolution or not _holds_geometry(file_format, frame.grid):
        view = north_up_view(l2, frame, bbox, resolution, lookup_table(run))
    else:
        view = native_view(l2, frame, bbox)
    write_view(file, l2, variables, view, overwrite=overwrite, progress=progress)


def convert_map(
    stage: Stage, names: Sequence[str], file: Location, frame: Frame, run: Run | None, *, progress: bool = False
) -> dict[Location, Path]:
    """Makes the parts of `file` from the variables `names` of the Zarr map in the scratch folder of `stage`.

    It goes pixel for pixel, unless the format cannot hold the geometry of `frame`. Then it is put north-up: from raw
    geometry by the lookup table of `run`, the product that placed it, if that has one.
    """
    file_format, dataset = output_format(file, allows_store=False), open_stored(stage.scratch)
    variables = [OutputVariable.of(dataset, name, None, str(file)) for name in names]
    view = View(frame.shape, frame.grid)
    if frame.grid is None and "longitude" in dataset.variables and not file_format.holds_raw_geometry:
        view = north_up_view(dataset, frame, None, None, lookup_table(run))
    elif frame.grid and not file_format.can_state(frame.grid):
        view = north_up_view(dataset, frame, None, None, None)
    cubes = [variable for variable in variables if variable.bands]
    planes = [variable for variable in variables if not variable.bands]
    if not (cubes and planes) or file_format.holds_planes_with_cube:
        return stage_view(file, stage, dataset, variables, view, progress=progress)
    second = stage_view(maps.planes_file(file), stage, dataset, planes, view, progress=progress)
    return second | stage_view(file, stage, dataset, cubes, view, progress=progress)
