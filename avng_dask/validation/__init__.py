"""Field files, match-ups, statistics and vicarious calibration."""
