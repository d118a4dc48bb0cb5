# FORWARD
from avng_dask.atmosphere.table import table_states  # noqa: F401
