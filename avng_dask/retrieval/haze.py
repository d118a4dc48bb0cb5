# FORWARD
from avng_dask.retrieval.aerosol import selection as choice  # noqa: F401
