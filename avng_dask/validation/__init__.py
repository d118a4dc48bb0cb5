"""Match-ups with field data, their statistics, and vicarious calibration."""
