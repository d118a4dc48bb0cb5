"""The commands that take many lines."""

import sys
from datetime import datetime
from typing import Annotated, Any

import typer
from typer import Argument, Option

import avng_dask as api
from avng_dask.cli.options import (
    CLUSTER_SETTINGS,
    CORRECTION_SETTINGS,
    CUBE_SETTINGS,
    Bbox,
    Concurrency,
    End,
    Json,
    Out,
    Start,
    State,
    Verdict,
    parse_bbox,
    with_settings,
)
from avng_dask.cli.output import say, show, show_map


@with_settings(*CORRECTION_SETTINGS, *CLUSTER_SETTINGS)
def serve(
    inbox: Annotated[str, Argument(help="The folder or URL where deliveries arrive.")],
    out: Out,
    host: Annotated[str, Option(help="Address to listen on.")] = "127.0.0.1",
    port: Annotated[int | None, Option(help="Port for S3 events; 8642 or a free one by default.")] = None,
    queue: Annotated[str | None, Option(help="URL of an SQS queue that receives the inbox's events.")] = None,
    prefect_url: Annotated[str | None, Option(help="API of a Prefect server to join; or set PREFECT_API_URL.")] = None,
    sweep_seconds: Annotated[float, Option(min=0.1, help="How often the inbox is listed.")] = 30,
    cron: Annotated[str, Option(help="When to reprocess, in UTC; empty for never.")] = "0 2 * * *",
    concurrency: Concurrency = None,
    recipe: Annotated[str | None, Option(metavar="FILE.toml", help="Steps that follow each publishing.")] = None,
    notify: Annotated[
        str | None, Option(metavar="URL", help="Where to tell of failures and poor verdicts; or set AVNG_NOTIFY.")
    ] = None,
    *,
    settings: Any,
) -> None:
    """Process uploads as they arrive, and reprocess on a schedule."""
    api.serve(
        inbox,
        out,
        settings,
        host=host,
        port=port,
        prefect_url=prefect_url,
        sweep_seconds=sweep_seconds,
        cron=cron,
        concurrency=concurrency,
        queue=queue,
        recipe=recipe,
        notify=notify,
        progress=False,
    )


@with_settings(*CORRECTION_SETTINGS, *CLUSTER_SETTINGS)
def reprocess(
    out: Out,
    line: Annotated[list[str] | None, Option(help="Only lines like this, as in 'ang2016*'; may be repeated.")] = None,
    since: Annotated[datetime | None, Option(formats=["%Y-%m-%d"], help="Only lines flown from this day.")] = None,
    until: Annotated[datetime | None, Option(formats=["%Y-%m-%d"], help="Only lines flown up to this day.")] = None,
    dry_run: Annotated[bool, Option("--dry-run", help="List what would be done.")] = False,
    prune: Annotated[bool, Option("--prune", help="Remove the runs that are no longer current.")] = False,
    reset: Annotated[bool, Option("--reset", help="Forget the settings that each line was made with.")] = False,
    concurrency: Concurrency = None,
    as_json: Json = False,
    *,
    settings: Any,
) -> None:
    """Correct again, from L1, the lines that are out of date."""
    summary = api.reprocess(
        out,
        settings,
        lines=line or (),
        since=since.date() if since else None,
        until=until.date() if until else None,
        dry_run=dry_run,
        concurrency=concurrency,
        prune=prune,
        reset=reset,
    )
    show(summary if as_json else {name: summary[name] for name in ("stale", "running", "pruned")}, as_json)
    if not as_json:
        say(", ".join(f"{len(summary[name])} {name}" for name in ("published", "current", "stale", "failed")))
    for name, reason in summary["failed"].items():
        print(f"avng: {name} failed: {reason}", file=sys.stderr)
    if summary["failed"]:
        raise typer.Exit(1)


@with_settings(*CORRECTION_SETTINGS)
def status(
    out: Out,
    bbox: Bbox = None,
    start: Start = None,
    end: End = None,
    verdict: Verdict = None,
    state: State = None,
    as_json: Json = False,
    *,
    settings: Any,
) -> None:
    """List the lines under OUT as done, stale, running, waiting or failed; or search them."""
    lines = api.status(out, settings, bbox=parse_bbox(bbox), start=start, end=end, verdict=verdict, state=state)
    if as_json:
        return show({"lines": lines}, as_json)
    for line in lines:
        cells = (
            line["flight_id"],
            f"{line['state']:<7}",
            f"{line['run_key'] or '-':<16}",
            f"{line['verdict'] or '-':<5}",
        )
        say("  ".join([*cells, line["reason"]]).rstrip())


@with_settings(*CUBE_SETTINGS, "overwrite", *CLUSTER_SETTINGS, for_analysis=True)
def mosaic(
    lines: Annotated[
        list[str], Argument(metavar="PRODUCT...", help="Products, an OUT that holds them, maps, or other cubes.")
    ],
    file: Annotated[str, Argument(help="Ends in .zarr, .tif, .hdr or .nc.")],
    bbox: Bbox = None,
    start: Start = None,
    end: End = None,
    resolution: Annotated[float | None, Option(help="Pixel size in metres; by default no pixel is lost.")] = None,
    brdf: Annotated[bool, Option("--brdf/--no-brdf", help="Normalise the view angle to nadir.")] = True,
    blend: Annotated[bool, Option("--blend", help="Feather the overlaps, which mixes spectra.")] = False,
    whole_box: Annotated[bool, Option("--whole-box", help="Cover all of --bbox, and not only its lines.")] = False,
    as_json: Json = False,
    *,
    settings: Any,
) -> None:
    """Put lines on one north-up grid, and report how well their overlaps agree."""
    box = parse_bbox(bbox)
    made = api.mosaic(
        lines,
        file,
        settings,
        bbox=box,
        start=start,
        end=end,
        resolution=resolution,
        brdf=brdf,
        blend=blend,
        whole_box=whole_box,
    )
    show_map(made, as_json)
