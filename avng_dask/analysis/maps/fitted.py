# FORWARD
from avng_dask.analysis.maps.models import ModelFiles  # noqa: F401
from avng_dask.analysis.maps.verb import check_choice, check_counts  # noqa: F401
