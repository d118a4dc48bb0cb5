# FORWARD
from avng_dask.analysis.maps.writing import Targets  # noqa: F401
