# FORWARD
from avng_dask.formats.tables.cells import Row  # noqa: F401
