# FORWARD
from avng_dask.atmosphere.geometry import MAX_AOD, Geometry  # noqa: F401
