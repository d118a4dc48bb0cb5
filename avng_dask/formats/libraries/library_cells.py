# FORWARD
from avng_dask.formats.tables.layout import fields_of  # noqa: F401
from avng_dask.formats.tables.titles import band_titles, unique_title  # noqa: F401
