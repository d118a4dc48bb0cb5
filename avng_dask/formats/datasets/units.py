# FORWARD
from avng_dask.formats.radiance_dataset import OBS_UNITS, radiance_units  # noqa: F401
