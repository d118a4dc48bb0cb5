# FORWARD
from avng_dask.formats.tables.positions import LATITUDE, LONGITUDE, Coordinate, has_positions  # noqa: F401
