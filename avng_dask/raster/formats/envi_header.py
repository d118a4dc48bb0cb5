# FORWARD
from avng_dask.raster.envi_header import ENVI_TYPES, Header, format_header  # noqa: F401
