# FORWARD
from avng_dask.simulation.modelled import water_rrs as rrs  # noqa: F401
