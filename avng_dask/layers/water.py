# FORWARD
from avng_dask.layers.standard import RRS  # noqa: F401
