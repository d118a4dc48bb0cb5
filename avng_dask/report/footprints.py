# FORWARD
from avng_dask.report.campaign import chart, rings_of  # noqa: F401
