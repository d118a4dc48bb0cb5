# FORWARD
from avng_dask.exports.views import north_up_view  # noqa: F401
from avng_dask.raster.writing import View  # noqa: F401
