# FORWARD
from avng_dask.spectroscopy.features import fit_features  # noqa: F401
