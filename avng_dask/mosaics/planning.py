# FORWARD
from avng_dask.mosaics.plan import Request, make_mosaic  # noqa: F401
