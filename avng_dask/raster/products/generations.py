# FORWARD
from avng_dask.raster.products.product import Generations  # noqa: F401
