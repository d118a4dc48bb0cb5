"""`avng demo`: a simulated line through the Prefect flow."""

from __future__ import annotations

import logging
import tempfile
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from avng_dask.result import Result
from avng_dask.settings import Settings, explicit
from avng_dask.simulation.flight import Flight
from avng_dask.storage.location import Location
from avng_flows.server import prefect_api

log = logging.getLogger("avng_dask.flows.demo")


def _simulate(flight: Flight, inbox: Location, scratch: Path) -> None:
    for file in flight.write(scratch).iterdir():
        with file.open("rb") as content:
            (inbox / file.name).write(content)


def run_demo(folder: Location, settings: Settings) -> Result:
    folder.check_can_hold_files()
    flight, inbox = Flight(varied=True), folder / "simulated"
    log.info("Simulating a flight line in %s", inbox)
    with tempfile.TemporaryDirectory(prefix="avng-") as scratch, ThreadPoolExecutor(1) as pool:
        simulated = pool.submit(_simulate, flight, inbox, Path(scratch, "line"))
        with prefect_api(None, Path(scratch, "prefect")):
            from avng_flows.definitions import process_line

            simulated.result()
            return process_line(str(inbox), flight.line, str(folder / "out"), explicit(settings))
