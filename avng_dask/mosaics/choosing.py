# FORWARD
from avng_dask.mosaics.selection import Selection as Choice  # noqa: F401
