# FORWARD
from avng_dask.retrieval.adjacency import BackgroundField as Surroundings  # noqa: F401
from avng_dask.retrieval.adjacency import BackgroundStore as PutAway  # noqa: F401
from avng_dask.retrieval.adjacency import band_groups, in_memory  # noqa: F401
