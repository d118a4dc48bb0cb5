"""Writes the variables of a product or of a map into a file that GIS tools open."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import TYPE_CHECKING, Any, TypeGuard

from avng_dask.engine.progress import progress_bar
from avng_dask.engine.reach import Places
from avng_dask.engine.runner import Runner, with_runner
from avng_dask.errors import AvngError
from avng_dask.exports.on_workers import WorkersTiler, find_view
from avng_dask.exports.tiles import Tiler
from avng_dask.exports.views import native_view, north_up_view
from avng_dask.raster import maps
from avng_dask.raster.formats.base import RasterFormat
from avng_dask.raster.formats.registry import output_format
from avng_dask.raster.frame import Frame
from avng_dask.raster.mapgrid import LookupTable, MapGrid
from avng_dask.raster.products.product import Run
from avng_dask.raster.writing import OutputVariable, TileSource, View
from avng_dask.raster.zarr_dataset import open_stored
from avng_dask.storage import outputs
from avng_dask.storage.location import Location
from avng_dask.storage.replacing import Made
from avng_dask.storage.stages import Stage

if TYPE_CHECKING:
    import xarray as xr

    from avng_dask.settings import Settings

_PLANES_WITH_REFLECTANCE = ("quality", "water_vapour", "aod550")  # in a format that has room for them


def lookup_table(run: Run | None) -> LookupTable | None:
    """The delivery's own, if the L1 or the geometry store of this run is still there."""
    stored = run.placed_by() if run else None
    return stored.read_lookup() if stored else None


def _is_on_workers(runner: Runner | None) -> TypeGuard[Runner]:
    """A local cluster would gain nothing, since the codecs, NumPy and the search for pixels release the GIL."""
    return runner is not None and runner.is_on_users_cluster


def check_size(file: Location, shape: tuple[int, int], bands: int, stage: Stage, runner: Runner | None) -> None:
    """Raises if `file` would be too large, whatever its pixels hold."""
    needs_disk = file.is_local or not _is_on_workers(runner)
    output_format(file).check_size(file, shape, bands, stage.folder if needs_disk else None)


def _view(runner: Runner | None, find: Callable[..., View], *arguments: Any) -> View:
    return find_view(runner, partial(find, *arguments)) if _is_on_workers(runner) else find(*arguments)


def _north_up_view(
    dataset: xr.Dataset, frame: Frame, bbox: Sequence[float] | None, resolution: float | None, run: Run | None
) -> View:
    return north_up_view(dataset, frame, bbox, resolution, lookup_table(run))


def stage_view(
    file: Location,
    stage: Stage,
    dataset: xr.Dataset,
    variables: list[OutputVariable],
    view: View,
    runner: Runner | None = None,
    *,
    progress: bool = False,
) -> dict[Location, Made]:
    """Makes the parts of `file` from `variables` of `dataset`, on the pixels of `view`, ready to be committed.

    It runs on the user's cluster if `runner` has one, and otherwise on threads.
    """
    file_format = output_format(file, allows_store=False)
    check_size(file, view.shape, sum(variable.count for variable in variables), stage, runner)
    with progress_bar("export", shown=progress) as advance, Runner.on_threads() as threads:
        source: TileSource = (
            WorkersTiler(dataset, view, runner, advance, stage)
            if _is_on_workers(runner)
            else Tiler(dataset, view, threads, advance)
        )
        written = file_format.write(stage.folder / file.name, variables, source)
    return {file.parent / part.name: source.finish(part, file.parent / part.name) for part in written}


def commit_raster(
    output: outputs.Output, stage: Stage, made: Mapping[Location, Made], beside: outputs.Parts | None = None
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
    runner: Runner | None = None,
    *,
    overwrite: bool = False,
    progress: bool = False,
) -> None:
    """Exports `variables` of `dataset` on the pixels of `view`. Nothing appears under its name before it is whole."""
    file_format = output_format(file, allows_store=False)
    output = outputs.Output(file, file_format.kind(file), overwrite=overwrite)
    output.check(file_format.files(file, is_raw=view.grid is None))
    with output.staging() as stage:
        commit_raster(output, stage, stage_view(file, stage, dataset, variables, view, runner, progress=progress))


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
    settings: Settings,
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

    def work(runner: Runner) -> None:
        if north_up or resolution or not _holds_geometry(file_format, frame.grid):
            view = _view(runner, _north_up_view, l2, frame, bbox, resolution, run)
        else:
            view = _view(runner, native_view, l2, frame, bbox)
        write_view(file, l2, variables, view, runner, overwrite=overwrite, progress=progress)

    with_runner(work, settings, Places((run.l2 / "zarr.json",), file))


def convert_map(
    stage: Stage,
    names: Sequence[str],
    file: Location,
    frame: Frame,
    run: Run | None,
    runner: Runner,
    *,
    progress: bool = False,
) -> dict[Location, Made]:
    """Makes the parts of `file` from the variables `names` of the Zarr map in the scratch folder of `stage`.

    It goes pixel for pixel, unless the format cannot hold the geometry of `frame`. Then it is put north-up: from raw
    geometry by the lookup table of `run`, the product that placed it, if that has one.
    """
    file_format, dataset = output_format(file, allows_store=False), open_stored(stage.scratch)
    variables = [OutputVariable.of(dataset, name, None, str(file)) for name in names]
    view = View(frame.shape, frame.grid)
    if frame.grid is None and "longitude" in dataset.variables and not file_format.holds_raw_geometry:
        view = _view(runner, _north_up_view, dataset, frame, None, None, run)
    elif frame.grid and not file_format.can_state(frame.grid):
        view = north_up_view(dataset, frame, None, None, None)
    cubes = [variable for variable in variables if variable.bands]
    planes = [variable for variable in variables if not variable.bands]
    if not (cubes and planes) or file_format.holds_planes_with_cube:
        return stage_view(file, stage, dataset, variables, view, runner, progress=progress)
    second = stage_view(maps.planes_file(file), stage, dataset, planes, view, runner, progress=progress)
    return second | stage_view(file, stage, dataset, cubes, view, runner, progress=progress)
