# FORWARD
from avng_dask.formats.radiance_dataset import in_wavelength_order  # noqa: F401
