# FORWARD
from avng_dask.spectroscopy.matching import shipped_references  # noqa: F401
