"""The commands that correct a flight line."""

import contextlib
import shlex
import sys
from typing import Annotated, Any

from typer import Argument, Option

import avng_dask as api
from avng_dask.cli.options import (
    CLUSTER_SETTINGS,
    CORRECTION_SETTINGS,
    DELIVERY_SETTINGS,
    Concurrency,
    Json,
    Out,
    Overwrite,
    Source,
    with_settings,
)
from avng_dask.cli.output import locations, say, show, show_provenance, show_result


@with_settings(*CORRECTION_SETTINGS, *CLUSTER_SETTINGS)
def demo(
    folder: Annotated[str, Argument(help="Where the simulated line and its product go.")] = "avng-demo",
    as_json: Json = False,
    *,
    settings: Any,
) -> None:
    """Simulate a line and correct it with the Prefect flow."""
    result = api.demo(folder, settings)
    show_result(result, as_json)
    with contextlib.redirect_stdout(sys.stderr if as_json else sys.stdout):
        say(f"To explore it in a browser: avng view {shlex.quote(result.product)}")


@with_settings(
    *DELIVERY_SETTINGS,
    *CORRECTION_SETTINGS,
    *("elevation", "gains", "polish", "aerosol", "adjacency", "terrain"),
    *CLUSTER_SETTINGS,
)
def process(
    source: Source,
    out: Out,
    all_lines: Annotated[bool, Option("--all", help="Every line of a folder or archive.")] = False,
    concurrency: Concurrency = None,
    as_json: Json = False,
    *,
    settings: Any,
) -> None:
    """Correct a flight line and publish its product."""
    if not all_lines:
        return show_result(api.process(source, out, settings), as_json)
    results = api.process(source, out, settings, all_lines=True, concurrency=concurrency)
    if as_json:
        return show({"lines": [locations(result) for result in results]}, as_json)
    for result in results:
        show_result(result, as_json)


@with_settings(*DELIVERY_SETTINGS, *CLUSTER_SETTINGS)
def ingest(source: Source, out: Out, as_json: Json = False, *, settings: Any) -> None:
    """Write a delivery as L1 Zarr, without correcting it."""
    l1 = api.ingest(source, out, settings)
    show({"product": l1.rsplit("/", 1)[0], "l1": l1}, as_json)


@with_settings(*DELIVERY_SETTINGS, "date_order", has_set=False)
def info(source: Source, as_json: Json = False, *, settings: Any) -> None:
    """Describe a delivery, an L1 store, a product or a field file; or say what a map, table or model came from."""
    facts = api.info(source, settings)
    if facts.get("provenance") and not as_json:
        return show_provenance(facts)
    show(facts, as_json)


@with_settings(*CLUSTER_SETTINGS, has_set=False)
def build_lut(
    file: Annotated[str | None, Argument(help="Where the table goes; <aerosol>.npz or cloud.npz by default.")] = None,
    aerosol: Annotated[
        str, Option(help="A shipped type, or fractions of dust,water-soluble,oceanic,soot.")
    ] = "continental",
    table: Annotated[str, Option(help="6s, or cloud for the Mie and DISORT table of the cloud layer.")] = "6s",
    work: Annotated[str | None, Option(help="Where finished runs are kept; FILE.runs by default.")] = None,
    overwrite: Overwrite = False,
    as_json: Json = False,
    *,
    settings: Any,
) -> None:
    """Build a 6S table or the cloud table on the cluster. A stopped build resumes."""
    name = "cloud" if table.lower() == "cloud" else aerosol.replace(",", "_")
    built = api.build_lut(file or f"{name}.npz", aerosol, settings, work=work, table=table, overwrite=overwrite)
    show({"file": built}, as_json)
