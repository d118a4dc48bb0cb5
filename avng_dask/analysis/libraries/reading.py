# FORWARD
from avng_dask.formats.field.libraries import is_library, read_library  # noqa: F401
