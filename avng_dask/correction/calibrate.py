# FORWARD
from avng_dask.fieldwork import calibrate_run  # noqa: F401
