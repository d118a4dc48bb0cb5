# FORWARD
from avng_dask.retrieval.surface_prior import PRIOR_FILE  # noqa: F401
