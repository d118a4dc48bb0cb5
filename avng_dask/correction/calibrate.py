"""Calibrates against field targets, and stores the result with the product."""

from __future__ import annotations

from typing import Any

import numpy as np

from avng_dask.correction import inputs
from avng_dask.correction.publish import write_report
from avng_dask.correction.setup import load_setup
from avng_dask.errors import AvngError
from avng_dask.formats.field.observation import Observation, jsonable
from avng_dask.formats.tables.gains import write_gains
from avng_dask.raster.products.product import Run, read_arrays
from avng_dask.report import figures
from avng_dask.settings import Settings
from avng_dask.storage.location import Location
from avng_dask.validation.calibration import calibrate, gains_columns
from avng_dask.validation.matchups import Matcher


def calibrate_run(run: Run, observations: list[Observation], settings: Settings) -> dict[str, Any]:
    l1, folder = run.made_from(), run.product.calibration
    if l1 is None:
        if not run.has_l1():
            raise run.product.needs_delivery("calibration")
        raise AvngError(f"{run.product.l1}: calibration needs the L1 that this product was made from")
    settings = inputs.inherited(run, settings, without=("aod", "water_vapour", "gains"))
    as_delivered = load_setup(l1.info, settings.model_copy(update={"gains": None}))
    result = jsonable(calibrate(Matcher(run, read_arrays(run.overview), settings), l1, as_delivered, observations))
    _store(folder, result)
    write_report(run)
    return result | {"gains_file": str(folder / "gains.csv"), "plot": str(folder / "comparison.png")}


def _store(folder: Location, result: dict[str, Any]) -> None:
    """Of calibrations that race, the one in calibration.json wins, and each makes the other files agree with it."""
    record, shown = folder / "calibration.json", None
    inputs.set_aside(folder / "gains.csv")
    record.write_json(result)
    while (latest := record.read_json()) and latest != shown:
        columns = {title: np.array(values, float) for title, values in gains_columns(latest).items()}
        write_gains(folder / "gains.csv", columns)
        (folder / "comparison.png").write(figures.calibration(latest))
        shown = latest
