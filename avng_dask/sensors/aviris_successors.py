"""AVIRIS-3, -4 and -5, which are named and laid out as AVIRIS-NG is."""

from avng_dask.sensors.aviris_ng import JPL_NETCDF
from avng_dask.sensors.sensor import Sensor

SENSORS = [Sensor(f"aviris-{number}", id_start=f"av{number}", layout=JPL_NETCDF) for number in (3, 4, 5)]
