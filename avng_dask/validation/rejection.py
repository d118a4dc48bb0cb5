"""What keeps a pixel or an observation out of a comparison."""

from avng_dask.retrieval.quality import Quality

UNUSABLE = Quality.NO_DATA | Quality.SATURATED | Quality.CLOUD | Quality.CIRRUS | Quality.OUTSIDE_TABLE


class RejectedError(Exception):
    """Why an observation makes no match-up."""
