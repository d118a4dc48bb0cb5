# FORWARD
from avng_dask.retrieval.grids import cell_size  # noqa: F401
