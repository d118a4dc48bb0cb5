# FORWARD
from avng_dask.lut import build_table, check_replaceable, run_missing, table  # noqa: F401
