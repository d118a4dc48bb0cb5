# FORWARD
from avng_dask.formats.field.libraries import holds_spectra, listed_files  # noqa: F401
