"""The commands that look after many lines."""

import sys
from datetime import datetime
from typing import Annotated, Any

import typer
from typer import Argument, Option

import avng_dask as api
from avng_dask.cli.options import (
    Aod,
    Concurrency,
    Config,
    Json,
    Out,
    Products,
    Scheduler,
    Set,
    WaterVapour,
    Workers,
    settings_from,
)
from avng_dask.cli.output import say, show


def serve(
    inbox: Annotated[str, Argument(help="The folder or URL where deliveries arrive.")],
    out: Out,
    host: Annotated[str, Option(help="Address to listen on.")] = "127.0.0.1",
    port: Annotated[int | None, Option(help="Port for S3 events; 8642 or a free one by default.")] = None,
    queue: Annotated[str | None, Option(help="URL of an SQS queue that receives the inbox's events.")] = None,
    prefect_url: Annotated[str | None, Option(help="API of a Prefect server to join; or set PREFECT_API_URL.")] = None,
    sweep_seconds: Annotated[float, Option(min=0.1, help="How often the inbox is listed.")] = 30,
    cron: Annotated[str, Option(help="When to reprocess, in UTC; empty for never.")] = "0 2 * * *",
    concurrency: Concurrency = 2,
    aod: Aod = None,
    water_vapour: WaterVapour = None,
    products: Products = None,
    config: Config = None,
    pairs: Set = None,
    scheduler: Scheduler = None,
    workers: Workers = None,
) -> None:
    """Process uploads as they arrive, and reprocess on a schedule."""
    options = {
        "aod": aod,
        "water_vapour": water_vapour,
        "products": products,
        "scheduler": scheduler,
        "workers": workers,
    }
    service: dict[str, Any] = {"host": host, "port": port, "prefect_url": prefect_url, "sweep_seconds": sweep_seconds}
    api.serve(
        inbox,
        out,
        settings_from(config, pairs, progress=False, **options),
        cron=cron,
        queue=queue,
        concurrency=concurrency,
        **service,
    )


def reprocess(
    out: Out,
    line: Annotated[list[str] | None, Option(help="Only lines like this, as in 'ang2016*'; may be repeated.")] = None,
    since: Annotated[datetime | None, Option(formats=["%Y-%m-%d"], help="Only lines flown from this day.")] = None,
    until: Annotated[datetime | None, Option(formats=["%Y-%m-%d"], help="Only lines flown up to this day.")] = None,
    dry_run: Annotated[bool, Option("--dry-run", help="List what would be done.")] = False,
    prune: Annotated[bool, Option("--prune", help="Remove the runs that are no longer current.")] = False,
    reset: Annotated[bool, Option("--reset", help="Forget the settings that each line was made with.")] = False,
    concurrency: Concurrency = 2,
    aod: Aod = None,
    water_vapour: WaterVapour = None,
    products: Products = None,
    config: Config = None,
    pairs: Set = None,
    scheduler: Scheduler = None,
    workers: Workers = None,
    as_json: Json = False,
) -> None:
    """Correct again, from L1, the lines that are out of date."""
    summary = api.reprocess(
        out,
        settings_from(
            config, pairs, aod=aod, water_vapour=water_vapour, products=products, scheduler=scheduler, workers=workers
        ),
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


def status(
    out: Out,
    aod: Aod = None,
    water_vapour: WaterVapour = None,
    products: Products = None,
    config: Config = None,
    pairs: Set = None,
    as_json: Json = False,
) -> None:
    """List the lines under OUT as done, stale, running, waiting or failed."""
    lines = api.status(out, settings_from(config, pairs, aod=aod, water_vapour=water_vapour, products=products))
    if as_json:
        return show({"lines": lines}, as_json)
    for line in lines:
        say(f"{line['flight_id']}  {line['state']:<7}  {line['run_key'] or '-':<16}  {line['reason']}".rstrip())
