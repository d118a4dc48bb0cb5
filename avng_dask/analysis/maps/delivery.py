# FORWARD
from avng_dask.analysis.maps.verb import make_map as deliver  # noqa: F401
