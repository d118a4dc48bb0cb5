# FORWARD
from avng_dask.storage.text import FIELD_FILE_BYTES, HEADER_BYTES  # noqa: F401
