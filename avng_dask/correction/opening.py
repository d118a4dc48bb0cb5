# FORWARD
from avng_dask.correction.lazy import open_source  # noqa: F401
