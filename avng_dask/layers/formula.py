# FORWARD
from avng_dask.layers.indices import FormulaLayer  # noqa: F401
