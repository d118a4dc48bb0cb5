# FORWARD
from avng_dask.formats.field.observation import describe_observations as understood  # noqa: F401
