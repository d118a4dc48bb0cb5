# FORWARD
from avng_dask.analysis.maps.plan import as_dataset, dataset_of  # noqa: F401
