# FORWARD
from avng_dask.viewer.image import ViewedImage as Subject  # noqa: F401
