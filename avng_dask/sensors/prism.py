"""JPL's Portable Remote Imaging Spectrometer, for coasts. It ends at 1045 nm, and comes as ENVI files."""

from avng_dask.sensors.sensor import Sensor

SENSORS = [Sensor("prism", id_start="prm")]
