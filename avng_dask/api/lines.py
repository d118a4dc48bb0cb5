"""The verbs that correct flight lines and keep their products."""

from __future__ import annotations

import os
from collections.abc import Sequence
from contextlib import closing
from datetime import date
from functools import partial
from typing import TYPE_CHECKING, Any, Literal, overload

from avng_dask.api.common import Place, merged, verb
from avng_dask.errors import AvngError
from avng_dask.result import Result
from avng_dask.settings import Settings

if TYPE_CHECKING:
    import xarray as xr

    from avng_dask.formats.field.observation import Observation


@overload
def process(
    source: Place, out: Place, settings: Settings | None = None, *, all_lines: Literal[False] = False, **options: Any
) -> Result: ...
@overload
def process(
    source: Place, out: Place, settings: Settings | None = None, *, all_lines: Literal[True], **options: Any
) -> list[Result]: ...
@verb
def process(
    source: Place, out: Place, settings: Settings | None = None, *, all_lines: bool = False, **options: Any
) -> Result | list[Result]:
    """Corrects one line and publishes it under `out`. `options` are settings by name.

    With `all_lines`, it corrects every line of a folder or archive, and returns a list.
    """
    from avng_dask.correction.processing import process_line, process_lines
    from avng_dask.storage.location import Location

    work = process_lines if all_lines else process_line
    return work(Location.of(source), Location.of(out), merged(settings, options))


@verb
def ingest(source: Place, out: Place, settings: Settings | None = None, **options: Any) -> str:
    """Writes a delivery as L1 under `out`, and returns the store's location."""
    from avng_dask.correction.line import LineJob, with_retries
    from avng_dask.correction.sources import find_source
    from avng_dask.engine.cluster import connect
    from avng_dask.storage.location import Location

    settings = merged(settings, options)
    with (
        closing(LineJob(find_source(Location.of(source), settings), Location.of(out), settings)) as job,
        connect(settings) as client,
    ):
        return str(with_retries(lambda: job.ingest_alone(client)).where)


@verb
def info(source: Place, settings: Settings | None = None, **options: Any) -> dict[str, Any]:
    """Describes a delivery, an L1 store, a product or a field file."""
    from avng_dask.correction.describe import describe_source
    from avng_dask.storage.location import Location

    return describe_source(Location.of(source), merged(settings, options))


@verb
def open_delivery(source: Place, settings: Settings | None = None, **options: Any) -> xr.Dataset:
    """A delivery or an L1 store as a lazy Dataset of radiance and geometry, which `correct` takes."""
    from avng_dask.correction.opening import open_source
    from avng_dask.storage.location import Location

    return open_source(Location.of(source), merged(settings, options))


@verb
def correct(dataset: xr.Dataset, settings: Settings | None = None, **options: Any) -> xr.Dataset:
    """The L2 Dataset, backed by Dask. It computes the scene on your own Dask scheduler, and writes nothing.

    `dataset` holds `radiance` (y, x and wavelength, in any order), `wavelength` (nm) and `time` (UTC); and, by pixel or
    as one number, `sun_zenith`, `sun_azimuth`, `view_zenith`, `view_azimuth`, `latitude` and `longitude` (degrees), and
    `path_length` and `elevation` (m).
    """
    from avng_dask.correction.lazy import correct_dataset

    return correct_dataset(dataset, merged(settings, options))


@verb
def open_l2(product: Place) -> xr.Dataset:
    """The product's current L2, lazily. Unlike plain `xarray.open_zarr`, a lost chunk raises an error."""
    from avng_dask.formats.datasets.ordering import in_wavelength_order
    from avng_dask.raster.products.product import Run

    return in_wavelength_order(Run.find(product).open())


@verb
def export(
    product: Place,
    file: Place,
    *,
    variable: str | None = None,
    bands: str | Sequence[float] | None = None,
    bbox: Sequence[float] | None = None,
    north_up: bool = False,
    resolution: float | None = None,
    progress: bool = False,
) -> str:
    """Writes a GeoTIFF (.tif), ENVI (.hdr) or NetCDF (.nc) file.

    `bands` are wavelengths in nm, or text like "450,550,2000-2400". `bbox` is west, south, east, north in degrees.
    """
    from avng_dask.engine.memory import keep_freed_memory
    from avng_dask.engine.progress import share_bar
    from avng_dask.exports.export import export_run
    from avng_dask.raster.products.product import Run
    from avng_dask.storage.location import Location

    Location.of(file).check_can_be_written()
    keep_freed_memory()
    bar = partial(share_bar, "export", shown=progress)
    export_run(Run.find(product), Location.of(file), variable, bands, bbox, north_up, resolution, bar)
    return str(Location.of(file))


def _read_field_files(files: Place | Sequence[Place], settings: Settings) -> list[Observation]:
    from avng_dask.formats.field.reading import read_given
    from avng_dask.storage.location import Location

    places = [files] if isinstance(files, str | os.PathLike) else files
    return read_given([Location.of(place) for place in places], settings.date_order)


@verb
def validate(
    product: Place,
    field_files: Place | Sequence[Place],
    settings: Settings | None = None,
    *,
    replace: bool = False,
    **options: Any,
) -> dict[str, Any]:
    """Adds match-ups to the report, and returns report.json. With `replace`, earlier field data are dropped."""
    from avng_dask.correction import publish
    from avng_dask.raster.products.product import Run

    settings, run = merged(settings, options), Run.find(product)
    publish.add_field_data(run, _read_field_files(field_files, settings), settings, replace=replace)
    report = publish.write_report(run)
    publish.refresh_listings(run)
    return report


@verb
def calibrate(
    product: Place, field_files: Place | Sequence[Place], settings: Settings | None = None, **options: Any
) -> dict[str, Any]:
    """Vicarious calibration. Returns the gains and their budget; `gains_file` is for the `gains` setting."""
    from avng_dask.correction.calibrate import calibrate_run
    from avng_dask.raster.products.product import Run

    settings, run = merged(settings, options), Run.find(product)
    return calibrate_run(run, _read_field_files(field_files, settings), settings)


@verb
def status(out: Place, settings: Settings | None = None, **options: Any) -> list[dict[str, Any]]:
    """Each line under `out`, with its `state`: done, stale, running, waiting or failed."""
    from avng_dask.campaign import archive
    from avng_dask.storage.location import Location

    return archive.status(Location.of(out), merged(settings, options))


@verb
def reprocess(
    out: Place,
    settings: Settings | None = None,
    *,
    lines: Sequence[str] = (),
    since: date | None = None,
    until: date | None = None,
    dry_run: bool = False,
    concurrency: int = 2,
    prune: bool = False,
    reset: bool = False,
    **options: Any,
) -> dict[str, Any]:
    """Corrects again, from L1, the lines whose run key is out of date. `lines` are patterns like "ang2016*".

    Returns the lines that were `published`, are `current`, `stale` or `running`, or `failed`, and the runs `pruned`.
    """
    from avng_dask.campaign import archive
    from avng_dask.storage.location import Location

    if concurrency < 1:
        raise AvngError("concurrency must be 1 or more")
    chosen = archive.Filter((lines,) if isinstance(lines, str) else tuple(lines), since, until)
    settings = merged(settings, options)
    return archive.reprocess(Location.of(out), settings, chosen, concurrency, dry_run=dry_run, prune=prune, reset=reset)


@verb
def build_lut(
    file: Place,
    aerosol: str = "continental",
    settings: Settings | None = None,
    *,
    work: Place | None = None,
    table: str = "6s",
    **options: Any,
) -> str:
    """Builds a 6S table for the `lut` setting, or with `table="cloud"` that of the cloud layer.

    Finished runs are kept in `work`, by default beside the file.
    """
    from avng_dask.atmosphere import sixs
    from avng_dask.atmosphere.table import ScatteringTable
    from avng_dask.correction.table_build import build_table, check_replaceable, run_missing
    from avng_dask.engine.cluster import connect
    from avng_dask.models.cloud import build as cloud
    from avng_dask.models.cloud.table import CloudTable
    from avng_dask.storage.location import Location

    settings, target = merged(settings, options), Location.of(file)
    runs, kind = Location.of(work or f"{target}.runs"), str(table).lower()
    if kind == "6s":
        sixs.aerosol_cards(aerosol)
        check_replaceable(target, ScatteringTable.load)
        with connect(settings) as client:
            build_table(aerosol, runs, client, settings.progress).save(target)
    elif kind == "cloud":
        if aerosol != "continental":
            raise AvngError(f"aerosol {aerosol!r}: the cloud table holds no aerosol")
        cloud.check_solvers()
        check_replaceable(target, CloudTable.load)
        with connect(settings) as client:
            cloud.assemble(run_missing(cloud.jobs(), runs, client, settings.progress, "DISORT")).save(target)
    else:
        raise AvngError(f"table {table!r}: choose 6s or cloud")
    return str(target)


@verb
def demo(folder: Place = "avng-demo", settings: Settings | None = None, **options: Any) -> Result:
    """Simulates a line in `folder` and corrects it with the Prefect flow."""
    from avng_dask.storage.location import Location
    from avng_flows.demo import run_demo

    return run_demo(Location.of(folder), merged(settings, options))


@verb
def serve(
    inbox: Place,
    out: Place,
    settings: Settings | None = None,
    *,
    host: str = "127.0.0.1",
    port: int | None = None,
    prefect_url: str | None = None,
    sweep_seconds: float = 30,
    cron: str = "0 2 * * *",
    concurrency: int = 2,
    queue: str | None = None,
    **options: Any,
) -> None:
    """Processes what is uploaded to `inbox`, and reprocesses `out` on a schedule, until interrupted.

    `queue` is the URL of an SQS queue that receives the inbox's events.
    """
    from avng_dask.correction.sources import check_picks_nothing
    from avng_dask.storage.location import Location
    from avng_flows.service import ServiceOptions, run_service

    chosen = ServiceOptions(host, port, prefect_url, sweep_seconds, cron, concurrency, queue)
    settings = merged(settings, options)
    check_picks_nothing(Location.of(inbox), settings)
    run_service(Location.of(inbox), Location.of(out), settings, chosen)
