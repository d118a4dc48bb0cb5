# FORWARD
from avng_dask.formats.libraries.grid import Grid  # noqa: F401
