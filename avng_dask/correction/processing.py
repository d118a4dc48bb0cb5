# FORWARD
from avng_dask.campaign.processing import process_line, process_lines  # noqa: F401
