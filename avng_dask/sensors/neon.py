"""The NEON Imaging Spectrometer: one HDF5 file for a line, on a map grid, with its geometry inside."""

from avng_dask.sensors.sensor import Layout, Sensor

_RADIANCE, _RASTERS = "*/Radiance", "*/Radiance/Metadata/Ancillary_Rasters"
_SITE = r"(?<![a-z])neon_d\d\d_(?P<site>[a-z0-9]{4})_dp1_"

SENSORS = [
    Sensor(
        "neon-nis",
        id_start="neon",
        file_names=(
            # NEON_D13_CRBU_DP1_20180612_162310_radiance.h5, and later NEON_D13_CRBU_DP1_L012-1_20250627_radiance.h5
            (_SITE + r"(?P<date>\d{8})_(?P<time>\d{6})", r"neon\g<date>t\g<time>"),
            (_SITE + r"l(?P<line>\d{3})-(?P<run>\d)_(?P<date>\d{8})", r"neon\g<date>\g<site>l\g<line>r\g<run>"),
            (r"(?<![a-z])neon\d{8}(?:t\d{6}|[a-z0-9]{4}l\d{3}r\d)", r"\g<0>"),
        ),
        date=(r"neon(\d{8})", "%Y%m%d"),
        layout=Layout(
            radiance=f"{_RADIANCE}/RadianceIntegerPart",
            fraction=f"{_RADIANCE}/RadianceDecimalPart",
            centres=f"{_RADIANCE}/Metadata/Spectral_Data/Wavelength",
            widths=f"{_RADIANCE}/Metadata/Spectral_Data/FWHM",
            obs=f"{_RASTERS}/OBS_Data",
            loc=f"{_RASTERS}/IGM_Data",
            glt=f"{_RASTERS}/GLT_Data",
            map_info=f"{_RADIANCE}/Metadata/Coordinate_System",
        ),
    )
]
