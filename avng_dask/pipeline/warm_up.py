"""Fills the kernel cache by correcting a tiny simulated line. Run as a module."""

import tempfile
from pathlib import Path

from avng_dask.api import process
from avng_dask.simulation.flight import Flight

if __name__ == "__main__":
    with tempfile.TemporaryDirectory(prefix="avng-") as scratch:
        line = Flight(lines=40, samples=40, half_water=True).write(Path(scratch, "line"))
        process(line, Path(scratch, "out"), products="ch4", workers=1, dashboard_address="")
