"""Writes the variables of a product or of a map into a file that GIS tools open."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING

from avng_dask.engine.progress import progress_bar
from avng_dask.engine.runner import Runner
from avng_dask.errors import AvngError
from avng_dask.exports.tiles import Tiler
from avng_dask.exports.views import native_view, north_up_view
from avng_dask.raster import maps
from avng_dask.raster.formats.registry import output_format
from avng_dask.raster.frame import Frame
from avng_dask.raster.mapgrid import LookupTable
from avng_dask.raster.products.product import Run
from avng_dask.raster.writing import OutputVariable, View
from avng_dask.raster.zarr_dataset import open_stored
from avng_dask.storage import outputs
from avng_dask.storage.location import Location

if TYPE_CHECKING:
    import xarray as xr

_PLANES_WITH_REFLECTANCE = ("quality", "water_vapour", "aod550")  # in a format that has room for them


def lookup_table(run: Run | None) -> LookupTable | None:
    """The delivery's own, if the L1 or the geometry store of this run is still there."""
    stored = run.placed_by() if run else None
    return stored.read_lookup() if stored else None


def write_view(
    file: Location, dataset: xr.Dataset, variables: list[OutputVariable], view: View, *, progress: bool = False
) -> None:
    """Writes `variables` of `dataset` on the pixels of `view`. Nothing appears under its name before it is whole.

    It runs on threads, because the codecs, NumPy's copies and the search for pixels all release the GIL.
    """
    file_format = output_format(file, allows_store=False)
    with outputs.staging(file) as folder:
        with progress_bar("export", shown=progress) as advance, Runner.on_threads() as runner:
            made = file_format.write(folder / file.name, variables, Tiler(dataset, view, runner, advance))
        outputs.commit({file.parent / part.name: part for part in made})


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
    fits_format = frame.grid.north_up or file_format.holds_rotation if frame.grid else file_format.holds_raw_geometry
    if north_up or resolution or not fits_format:
        view = north_up_view(l2, frame, bbox, resolution, lookup_table(run))
    else:
        view = native_view(l2, frame, bbox)
    file_format.check_export(file, is_raw=view.grid is None)
    write_view(file, l2, variables, view, progress=progress)


def convert_map(
    store: Location, names: Sequence[str], file: Location, frame: Frame, run: Run | None, *, progress: bool = False
) -> None:
    """Writes the variables `names` of the map in the Zarr `store`, whose pixels are those of `frame`, as `file`.

    It goes pixel for pixel, unless the map is in raw geometry and the format cannot hold that. Then it is put north-up,
    by the lookup table of `run`, the product that placed it, if that has one.
    """
    file_format, dataset = output_format(file, allows_store=False), open_stored(store)
    variables = [OutputVariable.of(dataset, name, None, str(file)) for name in names]
    view = View(frame.shape, frame.grid)
    if frame.grid is None and "longitude" in dataset.variables and not file_format.holds_raw_geometry:
        view = north_up_view(dataset, frame, None, None, lookup_table(run))
    cubes = [variable for variable in variables if variable.bands]
    planes = [variable for variable in variables if not variable.bands]
    if cubes and planes and not file_format.holds_planes_with_cube:
        write_view(maps.planes_file(file), dataset, planes, view, progress=progress)
        variables = cubes
    write_view(file, dataset, variables, view, progress=progress)
