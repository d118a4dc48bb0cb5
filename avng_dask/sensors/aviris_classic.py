"""AVIRIS Classic: ENVI counts with a gain file, whose ids hold a date but no time."""

from avng_dask.sensors.sensor import Sensor

SENSORS = [
    Sensor(
        "aviris-classic",
        id_start=r"f\d{6}t",
        file_names=((r"f\d{6}t\d\dp\d\dr\d\d", r"\g<0>"),),
        date=(r"f(\d{6})", "%y%m%d"),
    )
]
