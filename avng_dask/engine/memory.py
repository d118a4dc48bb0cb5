# FORWARD
from avng_dask.engine.host import return_freed_memory  # noqa: F401
from avng_dask.engine.host import tune_for_tasks as keep_freed_memory  # noqa: F401
