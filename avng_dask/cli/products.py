"""The commands that take a corrected line."""

import logging
from typing import Annotated, Any

from typer import Argument, Option

import avng_dask as api
from avng_dask.cli.options import (
    VALUE_SETTINGS,
    Bbox,
    End,
    Json,
    Overwrite,
    Product,
    ProductOrOut,
    Start,
    State,
    Verdict,
    parse_bbox,
    with_settings,
)
from avng_dask.cli.output import say, show, show_files

log = logging.getLogger(__name__)

FieldFiles = Annotated[list[str], Argument(help="Photometer files, soundings, spectra or tables of targets.")]


def export(
    product: ProductOrOut,
    file: Annotated[str, Argument(help="Ends in .tif, .hdr or .nc. For an OUT, {line} stands for the flight id.")],
    variable: Annotated[str | None, Option(help="The layer; reflectance by default.")] = None,
    bands: Annotated[str | None, Option(help="Wavelengths and ranges in nm, as in 650,550,2000-2400.")] = None,
    bbox: Bbox = None,
    north_up: Annotated[bool, Option("--north-up", help="Resample ENVI or NetCDF north-up, as GeoTIFF is.")] = False,
    resolution: Annotated[float | None, Option(help="Pixel size of a resampled grid, in its own units.")] = None,
    overwrite: Overwrite = False,
    scheduler: Annotated[
        str | None, Option(help="The address of a Dask scheduler, whose workers make the file.")
    ] = None,
    start: Start = None,
    end: End = None,
    verdict: Verdict = None,
    state: State = None,
    as_json: Json = False,
) -> None:
    """Write a layer as cloud-optimised GeoTIFF, ENVI or NetCDF."""
    box = parse_bbox(bbox)
    written = api.export(
        product,
        file,
        variable=variable,
        bands=bands,
        bbox=box,
        north_up=north_up,
        resolution=resolution,
        overwrite=overwrite,
        progress=True,
        scheduler=scheduler,
        start=start,
        end=end,
        verdict=verdict,
        state=state,
    )
    if isinstance(written, dict):
        return show_files(written, as_json)
    show({"file": written}, as_json)


@with_settings("date_order")
def validate(
    product: ProductOrOut,
    field_files: FieldFiles,
    replace: Annotated[bool, Option("--replace", help="Drop the field data given before.")] = False,
    as_json: Json = False,
    *,
    settings: Any,
) -> None:
    """Compare a product with field data or another L2 cube, and add the match-ups to its report."""
    report = api.validate(product, field_files, settings, replace=replace)
    if as_json:
        return show(report, as_json)
    unmatched = report["rejected"] + report.get("unmatched", [])
    for found in report["matchups"]:
        label = "; used as evidence, so not scored" if found.get("used_as_evidence") else ""
        say(_named(found) + ": n {n}, bias {bias:+.4f}, RMSE {rmse:.4f}".format(**found) + label)
    for found in unmatched:
        say(f"{_named(found)}: rejected, {found['reason']}")
    listed = report["matchups"] + unmatched
    for note in dict.fromkeys(f"{found['source']}: {note}" for found in listed for note in found["notes"]):
        say(note)
    for line in report.get("lines", [report]):
        for warning in line["warnings"]:
            log.warning("%s: %s", line["flight_id"], warning)
    if "report" in report:
        say(f"report: {report['report']}")


def _named(found: dict[str, Any]) -> str:
    return f"{found['name']} ({found['quantity']})" + (f" in {found['flight_id']}" if "flight_id" in found else "")


@with_settings("aod", "water_vapour", "ozone", "date_order")
def calibrate(
    product: Product,
    field_files: FieldFiles,
    as_json: Json = False,
    *,
    settings: Any,
) -> None:
    """Derive a gain for each band from targets of known reflectance."""
    result = api.calibrate(product, field_files, settings)
    brief = {
        "targets": [target["name"] for target in result["targets"]],
        "rejected": [f"{target['name']} ({target['reason']})" for target in result["rejected"]],
        "median gain": f"{result['median_gain']:.3f} +- {result['median_uncertainty']:.3f}",
    }
    show(result if as_json else brief | {name: result[name] for name in ("gains_file", "plot")}, as_json)


@with_settings(*VALUE_SETTINGS, for_analysis=True, has_set=False)
def view(
    product: Annotated[str, Argument(help="A product, a mosaic, a reflectance cube or a map.")],
    port: Annotated[int, Option(help="On 127.0.0.1; 0 for any that is free.")] = 0,
    library: Annotated[list[str] | None, Option(help="Spectra to lay over a pixel's; may be repeated.")] = None,
    compare: Annotated[str | None, Option(help="A second image, to show beside it or under a swipe.")] = None,
    no_browser: Annotated[bool, Option("--no-browser", help="Only print the address.")] = False,
    *,
    settings: Any,
) -> None:
    """Explore an image in a browser, until Ctrl-C."""
    api.view(product, settings, port=port, library=library or (), compare=compare, browser=not no_browser)
