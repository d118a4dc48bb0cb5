# FORWARD
from avng_dask.formats.tables.layout import Table  # noqa: F401
from avng_dask.formats.tables.sniffer import Source, split_choice  # noqa: F401
from avng_dask.formats.tables.titles import has_titles as titled  # noqa: F401
