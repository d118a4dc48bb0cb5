# FORWARD
from avng_dask.formats.deliveries.assembly import NO_OVERRIDES as NO_PICKS  # noqa: F401
from avng_dask.formats.deliveries.assembly import Overrides as Picks  # noqa: F401
