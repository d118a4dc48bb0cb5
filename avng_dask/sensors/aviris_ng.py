"""AVIRIS-NG, which JPL delivers as ENVI files or as NetCDF."""

from avng_dask.sensors.sensor import Layout, Sensor

JPL_NETCDF = Layout(
    radiance="radiance/radiance",
    centres="radiance/wavelength",
    widths="radiance/fwhm",
    obs="observation_parameters",
    loc=("lon", "lat", "elev"),
    lookup=("geolocation_lookup_table/line", "geolocation_lookup_table/sample"),
    lookup_grid="transverse_mercator",
)

SENSORS = [Sensor("aviris-ng", id_start="ang", layout=JPL_NETCDF)]
