# FORWARD
from avng_dask.formats.vectors.gis import UNSTATED  # noqa: F401
