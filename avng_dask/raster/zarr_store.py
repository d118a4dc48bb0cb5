# FORWARD
from avng_dask.raster.zarr_dataset import LocationStore  # noqa: F401
