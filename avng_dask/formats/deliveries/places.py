# FORWARD
from avng_dask.formats.deliveries.geometry import Position as Place  # noqa: F401
