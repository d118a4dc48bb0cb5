# FORWARD
from avng_dask.raster.mapgrid import LookupTable, from_one  # noqa: F401
