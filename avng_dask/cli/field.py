"""The commands that take field data."""

from typing import Annotated

from typer import Option

import avng_dask as api
from avng_dask.cli.options import (
    Aod,
    Config,
    DateOrder,
    FieldFiles,
    Json,
    Product,
    Set,
    WaterVapour,
    settings_from,
)
from avng_dask.cli.output import say, show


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
    report = api.validate(product, field_files, settings_from(config, pairs, date_order=date_order), replace=replace)
    if as_json:
        return show(report, as_json)
    for found in report["matchups"]:
        say("{name} ({quantity}): n {n}, bias {bias:+.4f}, RMSE {rmse:.4f}".format(**found))
    for found in report["rejected"]:
        say(f"{found['name']} ({found['quantity']}): rejected, {found['reason']}")
    listed = report["matchups"] + report["rejected"]
    for note in dict.fromkeys(f"{found['source']}: {note}" for found in listed for note in found["notes"]):
        say(note)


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
    settings = settings_from(config, pairs, aod=aod, water_vapour=water_vapour, ozone=ozone, date_order=date_order)
    result = api.calibrate(product, field_files, settings)
    brief = {
        "targets": [target["name"] for target in result["targets"]],
        "rejected": [f"{target['name']} ({target['reason']})" for target in result["rejected"]],
        "median gain": f"{result['median_gain']:.3f} +- {result['median_uncertainty']:.3f}",
    }
    show(result if as_json else brief | {name: result[name] for name in ("gains_file", "plot")}, as_json)
