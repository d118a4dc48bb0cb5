# FORWARD
from avng_dask.analysis.summarise.scores import parse_weights  # noqa: F401
