# FORWARD
from avng_dask.formats.libraries.envi import as_sli  # noqa: F401
