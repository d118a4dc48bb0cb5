# FORWARD
from avng_dask.spectroscopy.features import continuum_removed  # noqa: F401
