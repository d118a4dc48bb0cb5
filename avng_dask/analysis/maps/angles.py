# FORWARD
from avng_dask.analysis.maps.geometry import ANGLES, find_angles  # noqa: F401
