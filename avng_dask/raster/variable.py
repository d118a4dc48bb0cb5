# FORWARD
from avng_dask.raster.wavelengths import choose_bands  # noqa: F401
from avng_dask.raster.writing import OutputVariable as StoredVariable  # noqa: F401
