# FORWARD
from avng_dask.raster.zarr_dataset import open_stored  # noqa: F401
