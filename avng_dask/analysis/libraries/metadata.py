# FORWARD
from avng_dask.formats.libraries.metadata import sidecars  # noqa: F401
