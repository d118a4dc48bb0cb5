# FORWARD
from avng_dask.analysis.maps.plan import pixel_arrays  # noqa: F401
