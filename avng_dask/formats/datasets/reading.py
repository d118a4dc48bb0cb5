# FORWARD
from avng_dask.formats.radiance_dataset import NAME, DatasetLine, as_block  # noqa: F401
from avng_dask.formats.radiance_dataset import as_block as _as_block  # noqa: F401
