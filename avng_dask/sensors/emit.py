"""EMIT, on the space station: NASA's L1B radiance and OBS files, in raw geometry with a lookup table."""

from avng_dask.sensors.sensor import Layout, Sensor

_L1B = Layout(
    radiance="radiance",
    centres="sensor_band_parameters/wavelengths",
    widths="sensor_band_parameters/fwhm",
    obs="obs",
    obs_names="sensor_band_parameters/observation_bands",
    loc=("location/lon", "location/lat", "location/elev"),
    lookup=("location/glt_y", "location/glt_x"),
)

SENSORS = [
    Sensor(
        "emit",
        id_start="emit",
        # The archive's EMIT_L1B_RAD_001_20220827T060753_2223904_001.nc, and JPL's own emit20220827t060753.
        file_names=((r"(?<![a-z])emit(?:_l\d[a-z]_[a-z]+_v?\d{3}_)?(\d{8}t\d{6})", r"emit\1"),),
        layout=_L1B,
        false_nm=((1279, 1324),),  # the seam of its order-sorting filter
        bands=(285, 381, 2493),
    )
]
