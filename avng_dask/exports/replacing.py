# FORWARD
from avng_dask.raster.formats.netcdf import _attribute as netcdf_attribute  # noqa: F401
from avng_dask.storage.outputs import head  # noqa: F401
