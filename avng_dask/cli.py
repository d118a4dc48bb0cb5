"""The `avng` command: options in, a verb of the API, and its result on stdout."""

import dataclasses
import io
import json
import logging
import os
import sys
from datetime import datetime
from typing import TYPE_CHECKING, Annotated, Any

import typer
from typer import Argument, Option

import avng_dask as api
from avng_dask.errors import AvngError, one_line

if TYPE_CHECKING:
    from avng_dask.settings import Settings

app = typer.Typer(no_args_is_help=True, add_completion=False, rich_markup_mode=None, pretty_exceptions_enable=False)
lut_app = typer.Typer(no_args_is_help=True, help="6S tables.", rich_markup_mode=None)
app.add_typer(lut_app, name="lut")

Source = Annotated[
    str, Argument(help="A folder or prefix with one line, its radiance file, an archive, or an L1 store.")
]
Out = Annotated[str, Argument(help="The folder or URL that holds the products.")]
Product = Annotated[str, Argument(help="OUT/<flight id>.")]
FieldFiles = Annotated[list[str], Argument(help="Photometer files, soundings, spectra or tables of targets.")]
Aod = Annotated[float | None, Option(help="Measured AOD at 550 nm, in place of the retrieval.")]
WaterVapour = Annotated[float | None, Option(help="Measured water vapour in g/cm2, in place of the retrieval.")]
Products = Annotated[str | None, Option(help="Optional layers: any of ch4,co2,o2a,uncertainty.")]
Units = Annotated[str | None, Option(help="Units of the radiance, if not uW/cm2/nm/sr; for example W/m2/um/sr.")]
DateOrder = Annotated[str | None, Option(help="day-first or month-first, for dates like 01/02/2016.")]
Config = Annotated[str | None, Option(help="A TOML file of settings.")]
Set = Annotated[list[str] | None, Option("--set", metavar="NAME=VALUE", help="Any setting; may be repeated.")]
Scheduler = Annotated[str | None, Option(help="Address of a Dask scheduler, in place of a local cluster.")]
Workers = Annotated[int | None, Option(help="Cores for the local cluster; all by default.")]
Concurrency = Annotated[int, Option(min=1, help="Lines in progress at once.")]
Json = Annotated[bool, Option("--json", help="Print one JSON object.")]


def _settings(config: str | None, pairs: list[str] | None, **options: Any) -> "Settings":
    if bad := [pair for pair in pairs or () if "=" not in pair]:
        raise AvngError(f"--set {bad[0]}: write it as NAME=VALUE")
    named = {name.strip().replace("-", "_"): value for name, value in (pair.split("=", 1) for pair in pairs or ())}
    given = {name: value for name, value in options.items() if value is not None}
    return api.Settings.load(config, **({"progress": True} | named | given))


def _show(result: dict[str, Any], as_json: bool) -> None:
    if as_json:
        print(json.dumps(result, indent=1))
        return
    for name, value in result.items():
        if value not in (None, [], {}):
            _say(f"{name}: {', '.join(map(str, value)) if isinstance(value, list) else value}")


def _say(text: str) -> None:
    """Users' text may hold control characters, which a terminal would obey."""
    print("".join(letter if letter.isprintable() else "?" for letter in text))


def _show_result(result: "api.Result", as_json: bool) -> None:
    _show({name: value for name, value in dataclasses.asdict(result).items() if name != "seconds"}, as_json)
    stages = ", ".join(f"{name} {seconds:.2f} s" for name, seconds in result.seconds.items())
    logging.getLogger("avng_dask").info("Stages: %s", stages)


def _version(wanted: bool) -> None:
    if wanted:
        print(f"avng-dask {api.__version__}")
        raise typer.Exit


@app.callback()
def _main(version: Annotated[bool, Option("--version", callback=_version, help="Print the version.")] = False) -> None:
    """Atmospheric correction for AVIRIS-NG. Every location is a path or a URL such as s3://bucket/prefix."""


@app.command()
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
    _show_result(api.demo(folder, _settings(config, pairs, **options)), as_json)


@app.command()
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
    _show_result(api.process(source, out, _settings(config, pairs, **options)), as_json)


@app.command()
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
        source, out, _settings(config, pairs, radiance_units=radiance_units, scheduler=scheduler, workers=workers)
    )
    _show({"product": l1.rsplit("/", 1)[0], "l1": l1}, as_json)


@app.command()
def info(source: Source, radiance_units: Units = None, config: Config = None, as_json: Json = False) -> None:
    """Describe a delivery, an L1 store or a product."""
    _show(api.info(source, _settings(config, None, radiance_units=radiance_units)), as_json)


@app.command()
def export(
    product: Product,
    file: Annotated[str, Argument(help="Ends in .tif, .hdr or .nc.")],
    variable: Annotated[str | None, Option(help="The layer; reflectance by default.")] = None,
    bands: Annotated[str | None, Option(help="Wavelengths and ranges in nm, as in 650,550,2000-2400.")] = None,
    bbox: Annotated[str | None, Option(help="west,south,east,north in degrees.")] = None,
    north_up: Annotated[bool, Option("--north-up", help="Resample ENVI or NetCDF north-up, as GeoTIFF is.")] = False,
    resolution: Annotated[float | None, Option(help="Pixel size of a resampled grid, in its own units.")] = None,
    as_json: Json = False,
) -> None:
    """Write a layer as cloud-optimised GeoTIFF, ENVI or NetCDF."""
    try:
        box = None if bbox is None else [float(edge) for edge in bbox.split(",")]
    except ValueError:
        raise AvngError(f"--bbox {bbox}: give four numbers: west,south,east,north") from None
    written = api.export(
        product, file, variable=variable, bands=bands, bbox=box, north_up=north_up, resolution=resolution
    )
    _show({"file": written}, as_json)


@app.command()
def validate(
    product: Product,
    field_files: FieldFiles,
    replace: Annotated[bool, Option("--replace", help="Drop the field data given before.")] = False,
    date_order: DateOrder = None,
    config: Config = None,
    pairs: Set = None,
    as_json: Json = False,
) -> None:
    """Compare a product with field data or another L2 cube, and add the match-ups to its report."""
    report = api.validate(product, field_files, _settings(config, pairs, date_order=date_order), replace=replace)
    if as_json:
        return _show(report, as_json)
    for found in report["matchups"]:
        _say("{name} ({quantity}): n {n}, bias {bias:+.4f}, RMSE {rmse:.4f}".format(**found))
    for found in report["rejected"]:
        _say(f"{found['name']} ({found['quantity']}): rejected, {found['reason']}")


@app.command()
def calibrate(
    product: Product,
    field_files: FieldFiles,
    aod: Aod = None,
    water_vapour: WaterVapour = None,
    ozone: Annotated[float | None, Option(help="Measured ozone in atm-cm.")] = None,
    date_order: DateOrder = None,
    config: Config = None,
    pairs: Set = None,
    as_json: Json = False,
) -> None:
    """Derive per-band gains from field reflectance."""
    settings = _settings(config, pairs, aod=aod, water_vapour=water_vapour, ozone=ozone, date_order=date_order)
    result = api.calibrate(product, field_files, settings)
    brief = {
        "targets": [target["name"] for target in result["targets"]],
        "rejected": [f"{target['name']} ({target['reason']})" for target in result["rejected"]],
        "median gain": f"{result['median_gain']:.3f} +- {result['median_uncertainty']:.3f}",
    }
    _show(result if as_json else brief | {name: result[name] for name in ("gains_file", "plot")}, as_json)


@app.command()
def serve(
    inbox: Annotated[str, Argument(help="The folder or URL where deliveries arrive.")],
    out: Out,
    host: Annotated[str, Option(help="Address to listen on.")] = "127.0.0.1",
    port: Annotated[int | None, Option(help="Port for S3 events; 8642 or a free one by default.")] = None,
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
        inbox, out, _settings(config, pairs, progress=False, **options), cron=cron, concurrency=concurrency, **service
    )


@app.command()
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
        _settings(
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
    _show(summary if as_json else {name: summary[name] for name in ("stale", "running", "pruned")}, as_json)
    if not as_json:
        _say(", ".join(f"{len(summary[name])} {name}" for name in ("published", "current", "stale", "failed")))
    for name, reason in summary["failed"].items():
        print(f"avng: {name} failed: {reason}", file=sys.stderr)
    if summary["failed"]:
        raise typer.Exit(1)


@app.command()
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
    lines = api.status(out, _settings(config, pairs, aod=aod, water_vapour=water_vapour, products=products))
    if as_json:
        return _show({"lines": lines}, as_json)
    for line in lines:
        _say(f"{line['flight_id']}  {line['state']:<7}  {line['run_key'] or '-':<16}  {line['reason']}".rstrip())


@lut_app.command()
def build(
    file: Annotated[str | None, Argument(help="Where the table goes; <aerosol>.npz by default.")] = None,
    aerosol: Annotated[
        str, Option(help="continental, maritime, urban, desert, or fractions of dust,water-soluble,oceanic,soot.")
    ] = "continental",
    work: Annotated[str | None, Option(help="Where finished runs are kept; FILE.runs by default.")] = None,
    config: Config = None,
    scheduler: Scheduler = None,
    workers: Workers = None,
    as_json: Json = False,
) -> None:
    """Build a 6S table on the cluster. A stopped build resumes."""
    settings = _settings(config, None, scheduler=scheduler, workers=workers)
    _show({"file": api.build_lut(file or f"{aerosol.replace(',', '_')}.npz", aerosol, settings, work=work)}, as_json)


def main() -> None:
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # Dask owns the threads
    os.environ.setdefault("DASK_LOGGING__DISTRIBUTED", "critical")  # a task's failure is reported once, by us
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # a station's name must not crash an ASCII terminal
    logger = logging.getLogger("avng_dask")
    logger.addHandler(logging.StreamHandler())
    logger.setLevel(logging.INFO)
    logger.propagate = False
    try:
        app(prog_name="avng")
    except Exception as error:
        if os.environ.get("AVNG_DEBUG"):
            raise
        print(f"avng: {one_line(error)}", file=sys.stderr)
        sys.exit(1)
