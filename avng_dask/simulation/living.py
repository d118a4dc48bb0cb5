# FORWARD
from avng_dask.simulation.modelled import canopy  # noqa: F401
