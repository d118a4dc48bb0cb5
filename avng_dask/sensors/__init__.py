"""The imaging spectrometers that we know, a module for each. A module declares `SENSORS`, and nothing else lists it."""
