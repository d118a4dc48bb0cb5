# FORWARD
from avng_dask.layers.standard import QUALITY, TERRAIN_QUALITY  # noqa: F401
