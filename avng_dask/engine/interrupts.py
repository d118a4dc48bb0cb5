# FORWARD
from avng_dask.engine.host import reliable_interrupts as never_lost  # noqa: F401
