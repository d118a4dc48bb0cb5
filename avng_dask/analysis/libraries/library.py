# FORWARD
from avng_dask.formats.libraries.library import CLASS, NAME, Library  # noqa: F401
