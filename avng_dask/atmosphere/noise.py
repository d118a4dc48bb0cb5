# FORWARD
from avng_dask.bands import radiance_noise  # noqa: F401
