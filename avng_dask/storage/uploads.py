# FORWARD
from avng_dask.storage.background import writing_behind  # noqa: F401
