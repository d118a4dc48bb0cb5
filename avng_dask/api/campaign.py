"""The verbs that take many lines."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from datetime import date
from typing import TYPE_CHECKING, Any, TypeAlias

from avng_dask.api.common import Choices, Place, for_analysis, merged, verb
from avng_dask.result import MapResult
from avng_dask.settings import Settings

if TYPE_CHECKING:
    import xarray as xr


_Line: TypeAlias = "Place | xr.Dataset | xr.DataArray"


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
    concurrency: int | None = None,
    queue: str | None = None,
    recipe: Place | None = None,
    notify: str | None = None,
    **options: Any,
) -> None:
    """Correct deliveries as they are uploaded, and reprocess the archive on a schedule, until interrupted.

    It starts a Prefect server and a Dask cluster, unless `prefect_url` and the ``scheduler`` setting name others.

    Parameters
    ----------
    inbox : str or path-like
        The folder or URL where deliveries arrive.
    out : str or path-like
        The folder or URL that holds the products, one folder for each line.
    settings : Settings, optional
        Settings for this call.
    host : str, default "127.0.0.1"
        The address to listen on.
    port : int, optional
        The port that receives S3 events. By default 8642, or a free one if that is busy.
    prefect_url : str, optional
        The API of a Prefect server to join. By default ``PREFECT_API_URL``, if that is set.
    sweep_seconds : float, default 30
        The time between listings of the whole inbox, which find what events miss.
    cron : str, default "0 2 * * *"
        When to reprocess, in UTC; empty for never.
    concurrency : int, optional
        Lines in progress at once. By default enough to fill the cluster, up to one for each GiB of memory here.
    queue : str, optional
        The URL of an SQS queue that receives the inbox's events.
    recipe : str or path-like, optional
        A TOML file of steps that follow each publishing: maps, exports and mosaics. docs/campaigns.md has its form.
    notify : str, optional
        Where to send a message for each failure and poor verdict: a webhook's address, or any that Apprise knows. By
        default ``AVNG_NOTIFY``, if that is set.
    **options
        Settings by name, which win over `settings`.

    Examples
    --------
    It starts worker processes, so a script needs the usual guard.

    >>> if __name__ == "__main__":
    ...     avng_dask.serve("delivery", "out", port=0)
    """
    from avng_dask.correction.sources import check_no_overrides
    from avng_dask.storage.location import Location
    from avng_flows.service import ServiceOptions, run_service

    steps = None if recipe is None else Location.of(recipe)
    chosen = ServiceOptions(host, port, prefect_url, sweep_seconds, cron, concurrency, queue, steps, notify)
    settings = merged(settings, options)
    check_no_overrides(Location.of(inbox), settings)
    run_service(Location.of(inbox), Location.of(out), settings, chosen)


@verb
def status(
    out: Place,
    settings: Settings | None = None,
    *,
    bbox: Sequence[float] | None = None,
    start: str | date | None = None,
    end: str | date | None = None,
    verdict: Choices = None,
    state: Choices = None,
    **options: Any,
) -> list[dict[str, Any]]:
    """List the lines of an archive, each with its state; or search it.

    With any filter, the archive's index answers at once. With none, every line is examined, which also finds damage.

    Parameters
    ----------
    out : str or path-like
        The folder or URL that holds the products, one folder for each line.
    settings : Settings, optional
        Settings for this call.
    bbox : sequence of four floats, optional
        West, south, east and north, in degrees; it may be one point. Only published lines that reach it pass.
    start, end : str or datetime.date, optional
        The first and the last date of flight, in UTC.
    verdict : str or sequence of str, optional
        Any of "good", "check" and "poor".
    state : str or sequence of str, optional
        Any of "done", "stale", "running", "waiting" and "failed".
    **options
        Settings by name, which win over `settings`. A line that was made with other values is stale.

    Returns
    -------
    list of dict
        For each line, its ``flight_id``, ``run_key``, ``state`` (done, stale, running, waiting or failed) and the
        ``reason`` for that state; its ``start`` in ISO 8601; and its ``verdict``, ``bbox`` and median ``aod550``, which
        are None until it is published. A delivery that has no flight id is listed by its location.

    Examples
    --------
    >>> [line["state"] for line in avng_dask.status("archive")]
    ['done']
    >>> [line["state"] for line in avng_dask.status("archive", ozone=0.25)]
    ['stale']
    >>> [line["flight_id"] for line in avng_dask.status("archive", start="2016-02-01", state="done")]
    ['sim20160210t061239']
    """
    from avng_dask.campaign import index
    from avng_dask.storage.location import Location

    search = index.Search.of(bbox, start, end, verdict, state)
    return [row.facts() for row in index.status(Location.of(out), merged(settings, options), search)]


@verb
def reprocess(
    out: Place,
    settings: Settings | None = None,
    *,
    lines: Sequence[str] = (),
    since: date | None = None,
    until: date | None = None,
    dry_run: bool = False,
    concurrency: int | None = None,
    prune: bool = False,
    reset: bool = False,
    **options: Any,
) -> dict[str, Any]:
    """Correct again, from L1, the lines of an archive that are out of date.

    A line is out of date if its settings, its radiance or the algorithm have changed. Its earlier product stays
    readable until the new one is whole.

    Parameters
    ----------
    out : str or path-like
        The folder or URL that holds the products, one folder for each line.
    settings : Settings, optional
        Settings for this call.
    lines : sequence of str, optional
        Only flight ids like these patterns, such as "ang2016*".
    since, until : datetime.date, optional
        Only lines flown from, or up to, this day.
    dry_run : bool, default False
        List what would be done, and do nothing.
    concurrency : int, optional
        Lines in progress at once. By default enough to fill the cluster.
    prune : bool, default False
        Remove the runs that are no longer current.
    reset : bool, default False
        Forget the settings that each line was made with. Otherwise they hold, except where others are given.
    **options
        Settings by name, which win over `settings`.

    Returns
    -------
    dict
        The lines that were ``published``, that are ``current``, ``stale`` or ``running``, or that ``failed`` (with
        their reasons); and the runs that were ``pruned``.

    Examples
    --------
    >>> avng_dask.reprocess("archive", ozone=0.25, dry_run=True)["stale"]
    ['sim20160210t061239']
    """
    from avng_dask.campaign import reprocessing
    from avng_dask.campaign.concurrency import check_concurrency
    from avng_dask.storage.location import Location

    check_concurrency(concurrency)
    chosen = reprocessing.Filter((lines,) if isinstance(lines, str) else tuple(lines), since, until)
    settings = merged(settings, options)
    return reprocessing.reprocess(
        Location.of(out), settings, chosen, concurrency, dry_run=dry_run, prune=prune, reset=reset
    )


@verb
def mosaic(
    products: _Line | Iterable[_Line],
    file: Place | None = None,
    settings: Settings | None = None,
    *,
    bbox: Sequence[float] | None = None,
    start: str | date | None = None,
    end: str | date | None = None,
    resolution: float | None = None,
    brdf: bool = True,
    blend: bool = False,
    whole_box: bool = False,
    **options: Any,
) -> xr.Dataset | MapResult:
    """Put flight lines on one north-up grid, and report how well their overlaps agree.

    Each cell takes the nearest pixel of one line: a clear pixel before a flagged one, and then the one nearer nadir.

    Parameters
    ----------
    products : str, path-like, xarray object, or an iterable of them
        Products, a folder that holds products, other reflectance cubes, or maps.
    file : str or path-like, optional
        The mosaic to write: .zarr, .tif, .hdr or .nc.
    settings : Settings, optional
        Settings for this call.
    bbox : sequence of four floats, optional
        West, south, east and north, in degrees. It chooses the lines of a folder, and cuts the grid.
    start, end : str or datetime.date, optional
        The first and the last date of flight to include, in UTC.
    resolution : float, optional
        The pixel size in m. A coarse grid picks pixels, and does not average. By default no pixel is lost.
    brdf : bool, default True
        Normalise reflectance to the view from nadir, by a BRDF model fitted to the overlaps.
    blend : bool, default False
        Feather the overlaps, which mixes spectra.
    whole_box : bool, default False
        Cover all of `bbox`, and not only its lines. The grid then stays the same as lines are added.
    **options
        Settings by name, which win over `settings`, such as ``mask``, ``quantity`` or ``overwrite``.

    Returns
    -------
    MapResult or xarray.Dataset
        With a `file`, where it was written and the report. Without, a lazy Dataset.
        It holds the lines' variables, and ``source_line``, which says whose pixel each cell has.

    Examples
    --------
    >>> site = avng_dask.mosaic("archive", resolution=20)
    >>> site.source_line.dims
    ('y', 'x')
    """
    from avng_dask.mosaics.plan import Request, make_mosaic
    from avng_dask.raster.products.selection import Selection

    request = Request(Selection.of(bbox, start, end), resolution, brdf, blend, whole_box)
    return make_mosaic(products, file, request, for_analysis(settings, options))
