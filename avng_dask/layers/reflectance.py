# FORWARD
from avng_dask.layers.standard import REFLECTANCE  # noqa: F401
