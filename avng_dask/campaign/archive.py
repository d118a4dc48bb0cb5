# FORWARD
from avng_dask.campaign.reprocessing import Filter, reprocess, status  # noqa: F401
