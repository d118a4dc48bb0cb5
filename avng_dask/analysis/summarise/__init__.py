"""The `summarise` verb: zonal statistics, and the score maps that rest on statistics of a whole scene."""
