"""NEON's and Tanager's reflectance, laid out as their makers' documents and readers describe."""

import h5py
import numpy as np
import pytest

import avng_dask
from avng_dask.raster.cube import Cube
from avng_dask.raster.frame import Window
from avng_dask.raster.mapgrid import MapGrid
from avng_dask.raster.opening import open_image
from tests.support import refused

NM = np.array([480.0, 661.0, 862.0, 1250.0, 2200.0])
VALUES = (np.arange(5 * 3 * 5).reshape(5, 3, 5) + 1000) / 1e4  # as many columns as bands
WHOLE = Window(slice(0, 3), slice(0, 5))
WITH_HOLE = np.where(np.arange(15).reshape(3, 5) == 7, np.nan, VALUES)
MAP_INFO = (
    "UTM,  1.000,  1.000,  368000.000,  4307000.000,  1.0e+000,  1.0e+000,  18,  North,  WGS-84,  units=Meters, 0"
)
STRUCTURE = """GROUP=GridStructure
\tGROUP=GRID_1
\t\tGridName="HYP"
\t\tXDim=5
\t\tYDim=3
\t\tUpperLeftPointMtrs=(570300.00,3555450.00)
\t\tLowerRightMtrs=(570450.00,3555360.00)
\t\tProjection=HE5_GCTP_UTM
\t\tZoneCode=-13
\t\tGridOrigin=HE5_HDFE_GD_UL
"""


def save_neon(file, map_info=MAP_INFO, code="26918", wavelength=NM, scale=1e4):
    with h5py.File(file, "w") as root:
        group = root.create_group("SERC/Reflectance")
        group["Reflectance_Data"] = np.nan_to_num(np.rint(WITH_HOLE * 1e4), nan=-50).astype("i2").transpose(1, 2, 0)
        group["Reflectance_Data"].attrs.update(Scale_Factor=[scale], Data_Ignore_Value=[-50.0], Interleave="BSQ")
        group.attrs.update(Band_Window_1_Nanometers=[1240, 1260], Band_Window_2_Nanometers=[1790, 1955])
        group["Metadata/Spectral_Data/Wavelength"] = wavelength
        group["Metadata/Spectral_Data/FWHM"] = np.full(len(wavelength), 5.5)
        group["Metadata/Coordinate_System/Map_Info"] = np.array([map_info], "S")
        group["Metadata/Coordinate_System/EPSG Code"] = code
    return file


def save_tanager(file, scene="GRIDS", name="surface_reflectance", structure=STRUCTURE, wavelength=NM, **attrs):
    with h5py.File(file, "w") as root:
        group = root.create_group(f"HDFEOS/{scene}/HYP")
        group.attrs.update(attrs)
        cube = group.create_dataset(f"Data Fields/{name}", data=VALUES, dtype="f4")
        cube.attrs.update(wavelengths=wavelength, fwhm=np.full(5, 5.5), good_wavelengths=np.uint8(NM != 1250))
        cube.attrs.update(wavelengths_units="nm", _FillValue=-9999.0)
        group["Data Fields/surface_reflectance_uncertainty"] = VALUES / 10
        group["Data Fields/nodata_pixels"] = np.uint8(np.isnan(WITH_HOLE[0]))
        root["HDFEOS INFORMATION/StructMetadata.0"] = np.bytes_(structure)
        if scene == "SWATHS":
            group["Geolocation Fields/Latitude"], group["Geolocation Fields/Longitude"] = np.indices((3, 5)) / 7 + 30
            group["Geolocation Fields/Time"] = np.arange(3.0)
    return file


@pytest.mark.parametrize(
    ("save", "grid"),
    [
        (save_neon, MapGrid("EPSG:26918", (1, 0, 368000, 0, -1, 4307000))),
        (lambda to: save_tanager(to, epsg_code=32613), MapGrid("EPSG:32613", (30, 0, 570300, 0, -30, 3555450))),
        (save_tanager, MapGrid("EPSG:32713", (30, 0, 570300, 0, -30, 3555450))),
        (lambda to: save_tanager(to, "SWATHS"), None),
    ],
)
def test_values_bands_and_place_are_as_the_file_states(save, grid, tmp_path, caplog):
    file = save(tmp_path / "a.h5")
    cube = Cube.of(open_image(file))
    np.testing.assert_allclose(cube.read(WHOLE, np.arange(5)), WITH_HOLE, rtol=1e-6)
    np.testing.assert_array_equal([cube.bands.wavelength, cube.bands.fwhm], [NM, [5.5] * 5])
    assert cube.good.tolist() == [0, 1, 2, 4] and cube.frame.grid == grid and not caplog.records
    made = avng_dask.derive(file, formula="v=R862")
    np.testing.assert_allclose(made.v, WITH_HOLE[2], rtol=1e-6)
    if grid is None:
        np.testing.assert_array_equal([made.latitude, made.longitude], np.indices((3, 5)) / 7 + 30)


@pytest.mark.parametrize(
    ("save", "options", "cause"),
    [
        (save_neon, {"wavelength": NM[:3]}, "is not rows, columns and 3 bands"),
        (save_neon, {"scale": 0}, "Scale_Factor is not positive"),
        (save_neon, {"code": "none"}, "'none' is no EPSG code"),
        (save_neon, {"map_info": MAP_INFO[:-1] + "12.5"}, "Map_Info ends in '12.5'"),
        (save_tanager, {"name": "toa_radiance"}, "radiance"),
        (save_tanager, {"wavelength": NM[:3]}, "lacks an attribute 'wavelengths'"),
        (save_tanager, {"structure": "END"}, "no readable map grid"),
        (save_tanager, {"structure": STRUCTURE.replace("XDim=5", "XDim=846")}, "does not fit its 3 rows and 5 columns"),
    ],
)
def test_a_file_that_contradicts_itself_or_holds_radiance_is_refused(save, options, cause, tmp_path):
    with refused("a.h5", cause):
        avng_dask.derive(save(tmp_path / "a.h5", **options), layers="ndvi")


@pytest.mark.parametrize(
    ("name", "formula", "right"),
    [
        ("neon-hdf5/NEON_SITE_reflectance.h5", "R862", 0.45),
        ("tanager-hdf5/basic_sr.h5", "ndvi", 0.8),
        ("band-per-variable/scene_L2R.nc", "ndvi", 0.8),
        ("tiff-band-445-names/cube.tif", "ndvi", 0.8),
    ],
)
def test_the_awkward_cubes_give_their_right_values(name, formula, right, data):
    made = avng_dask.derive(data / "awkward/cubes" / name, formula=f"v={formula}")
    np.testing.assert_allclose(made.v, right, atol=1e-4)
