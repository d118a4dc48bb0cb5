"""Fills the kernel cache by correcting a tiny simulated line. Run as a module."""

import tempfile
from pathlib import Path

from avng_dask.campaign.processing import process_line
from avng_dask.engine.host import claim_process
from avng_dask.settings import Settings
from avng_dask.simulation.flight import Flight
from avng_dask.storage.location import Location

if __name__ == "__main__":
    claim_process()
    with tempfile.TemporaryDirectory(prefix="avng-") as scratch:
        line = Flight(lines=40, samples=40, half_water=True).write(Path(scratch, "line"))
        settings = Settings.load(products="ch4", workers=1, dashboard_address="")
        process_line(Location.of(line), Location.of(Path(scratch, "out")), settings)
