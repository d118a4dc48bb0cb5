# FORWARD
from avng_dask.description import describe_source  # noqa: F401
