"""Writes the variables of a product or of a map into a file that GIS tools open."""

from __future__ import annotations

import tempfile
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from functools import partial
from typing import TYPE_CHECKING, Any, NamedTuple, TypeGuard
from warnings import catch_warnings

from avng_dask.engine.progress import progress_bar
from avng_dask.engine.reach import Places
from avng_dask.engine.runner import Runner, with_runner
from avng_dask.errors import AvngError
from avng_dask.exports.on_workers import WorkersTiler, find_view
from avng_dask.exports.tiles import Tiler
from avng_dask.exports.views import check_extent, native_view, north_up_view
from avng_dask.raster import class_names, maps, provenance
from avng_dask.raster.datasets import open_object
from avng_dask.raster.formats.base import RasterFormat
from avng_dask.raster.formats.registry import output_format
from avng_dask.raster.frame import Frame
from avng_dask.raster.image import Image
from avng_dask.raster.mapgrid import LookupTable, MapGrid
from avng_dask.raster.products.l2 import BAND_GROUP
from avng_dask.raster.products.product import Run
from avng_dask.raster.sources import files_behind
from avng_dask.raster.writing import OutputVariable, TileSource, View
from avng_dask.raster.zarr_dataset import AS_STORED, open_foreign, open_stored
from avng_dask.storage import outputs
from avng_dask.storage.location import Location
from avng_dask.storage.replacing import Made
from avng_dask.storage.stages import Stage
from avng_dask.version import __version__

if TYPE_CHECKING:
    import xarray as xr

    from avng_dask.settings import Settings

_PLANES_WITH_REFLECTANCE = ("quality", "water_vapour", "aod550")  # in a format that has room for them
_PACKING_KEYS = ("dtype", "scale_factor", "add_offset", "_FillValue")
_BLOCKS_AT_ONCE = 4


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
    if view.lookup and not view.is_flipped and (stated := provenance.stored_in(dataset.attrs, str(file))):
        dataset = dataset.assign_attrs(provenance.as_attribute(stated | {"resampled": True}))
    with progress_bar("export", shown=progress) as advance, Runner.on_threads() as threads:
        source: TileSource = (
            WorkersTiler(dataset, view, runner, advance, stage)
            if _is_on_workers(runner)
            else Tiler(dataset, view, threads, advance)
        )
        written = file_format.write(stage.folder / file.name, variables, source)
    made = {file.parent / part.name: source.finish(part, file.parent / part.name) for part in written}
    if (raster := file_format.gdal_file(file)) and (names := class_names.class_names(variables)):
        staged = stage.folder / f"{raster.name}{class_names.ENDING}"
        staged.write_bytes(names)
        made[file.parent / staged.name] = staged
    return made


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
    shared = {part: content for part, content in made.items() if part.name.endswith(class_names.ENDING)}
    parts = {data: made[data]} | {part: content for part, content in made.items() if part not in shared}
    output.commit({**parts, **(beside or {})}, stage, file_format.stale_files(output, made), shared)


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


class Choice(NamedTuple):
    """The options of `avng_dask.export` that say what is written, and on which pixels."""

    variable: str | None = None
    bands: str | Sequence[float] | None = None
    bbox: Sequence[float] | None = None
    north_up: bool = False
    resolution: float | None = None

    def names(self, file_format: RasterFormat) -> list[str]:
        has_room = self.variable is None and file_format.holds_planes_with_cube
        return [self.variable or "reflectance", *(_PLANES_WITH_REFLECTANCE if has_room else ())]


@contextmanager
def _as_stored(dataset: xr.Dataset, frame: Frame, names: Sequence[str], file: Location) -> Iterator[xr.Dataset]:
    """The variables `names` of a Dataset, in a scratch store. A writer reads each pixel many times, in its own order.

    The blocks pass through this process, since the workers of the user's cluster need not see its disk.
    """
    part = dataset[[name for name in (*names, "elevation", "crs") if name in dataset.data_vars]]
    part = part.copy().assign_attrs(title=dataset.attrs.get("title", "Export"), source=f"avng-dask {__version__}")
    for variable in part.variables.values():
        variable.encoding = {key: value for key, value in variable.encoding.items() if key in _PACKING_KEYS}
    by_rows = [name for name, variable in part.variables.items() if "y" in variable.dims and variable.ndim > 1]
    beside = file.parent.nearest_folder().url if file.is_local else None
    with tempfile.TemporaryDirectory(prefix=".avng-export-", dir=beside) as scratch, catch_warnings(action="ignore"):
        chunks = {dim: {"y": frame.tile[0], "x": -1}.get(str(dim), BAND_GROUP) for dim in part.dims}
        small = {name: part[name].compute() for name in part.coords if name not in by_rows}
        part.chunk(chunks).assign_coords(small).to_zarr(scratch, mode="w", compute=False)
        pixels, step = part.drop_vars(part.variables.keys() - set(by_rows)), _BLOCKS_AT_ONCE * frame.tile[0]
        for rows in (slice(start, min(start + step, frame.lines)) for start in range(0, frame.lines, step)):
            pixels.isel(y=rows).compute().to_zarr(scratch, region={"y": rows})
        yield open_foreign(Location.of(scratch), **AS_STORED)


def _check_is_l2(dataset: Any, names: Sequence[str]) -> None:
    import xarray as xr

    needed = (names[0], "longitude", "latitude", "wavelength", "fwhm", "good_band")
    if not (isinstance(dataset, xr.Dataset) and {"y", "x"} <= set(dataset.dims)):
        raise AvngError(
            f"export takes a product, or a Dataset from `correct` or `open_l2`; not {type(dataset).__name__}"
        )
    if lacking := [name for name in needed if name not in dataset.variables]:
        raise AvngError(f"the Dataset: has no '{lacking[0]}'; export takes one from `correct` or `open_l2`")


def export_product(
    source: Run | xr.Dataset,
    file: Location,
    settings: Settings,
    choice: Choice,
    *,
    overwrite: bool = False,
    progress: bool = False,
) -> None:
    """Writes one variable of L2, by default the reflectance.

    Pixels are resampled only if that is asked for, or if the format cannot hold the line's own geometry.
    """
    file_format, (_, bands, bbox, north_up, resolution) = output_format(file, allows_store=False), choice
    check_extent(bbox, resolution)
    run, names = source if isinstance(source, Run) else None, choice.names(file_format)

    def write(l2: xr.Dataset, image: Image, runner: Runner | None) -> None:
        typed = provenance.command("export", [run.product.folder if run else source], choice._asdict())
        l2 = l2.assign_attrs(provenance.as_attribute(provenance.provenance_of(typed, [image])))
        name, frame = str(run.l2) if run else image.name, image.frame
        variables = [OutputVariable.of(l2, names[0], bands, name)]
        variables += [OutputVariable.of(l2, each, None, name) for each in names[1:] if run or each in l2.variables]
        if north_up or resolution or not _holds_geometry(file_format, frame.grid):
            view = _view(runner, _north_up_view, l2, frame, bbox, resolution, run)
        else:
            view = _view(runner, native_view, l2, frame, bbox)
        write_view(file, l2, variables, view, runner, overwrite=overwrite, progress=progress)

    if isinstance(source, Run):
        frame, stored = source.info().frame, open_stored(source.l2.uncached())
        image = Image(frame, {}, stored.attrs, run=source)
        OutputVariable.of(stored, names[0], bands, str(source.l2))  # refuses a bad choice before a cluster is asked
        with_runner(partial(write, stored, image), settings, Places((source.l2 / "zarr.json",), file))
        return
    _check_is_l2(source, names)
    outputs.Output(file, file_format.kind(file), tuple(files_behind(source)), overwrite).check()
    image = open_object(source)
    with _as_stored(source, image.frame, names, file) as stored:
        write(stored, image, None)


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
