"""Calibrates against field targets, and stores the result with the product."""

from __future__ import annotations

from typing import Any

from avng_dask.errors import AvngError
from avng_dask.io.stores.product import Run, read_arrays
from avng_dask.io.text.gains import write_gains
from avng_dask.pipeline.publish import write_report
from avng_dask.pipeline.setup import load_setup
from avng_dask.report import figures
from avng_dask.settings import Settings, explicit
from avng_dask.validation.calibration import calibrate, gains_columns
from avng_dask.validation.matchups import Matcher
from avng_dask.validation.observation import Observation, jsonable


def calibrate_run(run: Run, observations: list[Observation], settings: Settings) -> dict[str, Any]:
    attrs, l1, folder = run.attrs(), run.made_from(), run.product.calibration
    if l1 is None:
        raise AvngError(f"{run.product.l1}: calibration needs the L1 that this product was made from")
    inherited = {name: value for name, value in attrs["settings"].items() if name not in ("aod", "water_vapour")}
    settings = Settings.load(**(inherited | explicit(settings)))
    as_delivered = load_setup(l1.info, settings.model_copy(update={"gains": None}))
    result = calibrate(Matcher(run, read_arrays(run.overview), settings), l1, as_delivered, observations)
    write_gains(folder / "gains.csv", gains_columns(result))
    result = jsonable(result)
    (folder / "comparison.png").write(figures.calibration(result))
    (folder / "calibration.json").write_json(result)
    write_report(run)
    return result | {"gains_file": str(folder / "gains.csv"), "plot": str(folder / "comparison.png")}
