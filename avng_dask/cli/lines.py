"""The commands that work on one line."""

from typing import Annotated, Any

from typer import Argument, Option

import avng_dask as api
from avng_dask.cli.options import (
    Aod,
    Config,
    Json,
    Out,
    Products,
    Scheduler,
    Set,
    Source,
    Units,
    WaterVapour,
    Workers,
    settings_from,
)
from avng_dask.cli.output import show, show_result


def demo(
    folder: Annotated[str, Argument(help="Where the simulated line and its product go.")] = "avng-demo",
    aod: Aod = None,
    water_vapour: WaterVapour = None,
    products: Products = None,
    config: Config = None,
    pairs: Set = None,
    scheduler: Scheduler = None,
    workers: Workers = None,
    as_json: Json = False,
) -> None:
    """Simulate a line and correct it with the Prefect flow."""
    options = {
        "aod": aod,
        "water_vapour": water_vapour,
        "products": products,
        "scheduler": scheduler,
        "workers": workers,
    }
    show_result(api.demo(folder, settings_from(config, pairs, **options)), as_json)


def process(
    source: Source,
    out: Out,
    aod: Aod = None,
    water_vapour: WaterVapour = None,
    products: Products = None,
    radiance_units: Units = None,
    elevation: Annotated[float | None, Option(help="Ground height in m, for a delivery with no loc file.")] = None,
    gains: Annotated[str | None, Option(help="A gains file from 'avng calibrate'.")] = None,
    polish: Annotated[bool | None, Option("--polish/--no-polish", help="Spectral polishing; on by default.")] = None,
    config: Config = None,
    pairs: Set = None,
    scheduler: Scheduler = None,
    workers: Workers = None,
    as_json: Json = False,
) -> None:
    """Correct a flight line and publish its product."""
    options: dict[str, Any] = {
        "aod": aod,
        "water_vapour": water_vapour,
        "products": products,
        "gains": gains,
        "polish": polish,
    }
    options |= {"radiance_units": radiance_units, "elevation": elevation, "scheduler": scheduler, "workers": workers}
    show_result(api.process(source, out, settings_from(config, pairs, **options)), as_json)


def ingest(
    source: Source,
    out: Out,
    radiance_units: Units = None,
    config: Config = None,
    pairs: Set = None,
    scheduler: Scheduler = None,
    workers: Workers = None,
    as_json: Json = False,
) -> None:
    """Write a delivery as L1 Zarr, without correcting it."""
    l1 = api.ingest(
        source, out, settings_from(config, pairs, radiance_units=radiance_units, scheduler=scheduler, workers=workers)
    )
    show({"product": l1.rsplit("/", 1)[0], "l1": l1}, as_json)


def info(source: Source, radiance_units: Units = None, config: Config = None, as_json: Json = False) -> None:
    """Describe a delivery, an L1 store or a product."""
    show(api.info(source, settings_from(config, None, radiance_units=radiance_units)), as_json)
