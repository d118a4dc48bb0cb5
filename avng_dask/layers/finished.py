# FORWARD
from avng_dask.layers.base import Angles, Conditions, Pixels, ReflectanceLayer  # noqa: F401
