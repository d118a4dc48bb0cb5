"""The summarise verb: statistics by zone, and the maps that rest on statistics of a whole scene."""
