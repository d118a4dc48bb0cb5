# FORWARD
from avng_dask.atmosphere.gas import relative_pressure  # noqa: F401
