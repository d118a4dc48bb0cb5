# FORWARD
from avng_dask.raster.wavelengths import ascending, band_centres, centres_in_names  # noqa: F401
