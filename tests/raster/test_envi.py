"""An ENVI image is read as its header declares."""

import numpy as np
import pyproj
import pytest

import avng_dask
from avng_dask.raster.envi_header import Header
from avng_dask.raster.mapgrid import MapGrid
from avng_dask.raster.opening import open_image
from tests.analysis.cubes import save_envi
from tests.raster.test_geotiff import COUNTS, NM, read
from tests.support import refused

GAINS = np.array([0.01, 0.02, 0.005])
TO_REFLECTANCE = {"data reflectance gain values": GAINS, "data reflectance offset values": [-0.1] * 3}


def header(text):
    return Header.parse(f"ENVI\n{text}\n".encode(), "a.hdr")


def grid(zone, northing=4855000, more=""):
    return MapGrid.from_header(header(f"map info = {{UTM, 1, 1, 441000, {northing}, 5, 5, {zone}}}\n{more}"))


@pytest.mark.parametrize(
    "others", [{}, {"data gain values": [7] * 3, "data units": "W/m2/sr/um"}, {"reflectance scale factor": 100}]
)
def test_reflectance_gains_give_reflectance_from_the_stored_values(others, tmp_path):
    file = save_envi(tmp_path / "a.hdr", COUNTS - 1, NM, data_ignore_value=0, **TO_REFLECTANCE, **others)
    wanted = np.where(COUNTS == 1, np.nan, (COUNTS - 1) * GAINS[:, None, None] - 0.1)
    np.testing.assert_allclose(read(file), wanted, atol=1e-7)
    assert "units" not in open_image(file).variables["reflectance"].attrs


def test_neutral_reflectance_gains_leave_the_rest_in_force(tmp_path):
    fields = {"data reflectance gain values": [1] * 3, "reflectance scale factor": 100, "data units": "1"}
    file = save_envi(tmp_path / "a.hdr", COUNTS, NM, **fields)
    np.testing.assert_allclose(read(file), COUNTS / 100, rtol=1e-6)
    assert open_image(file).variables["reflectance"].attrs["units"] == "1"


@pytest.mark.parametrize(
    ("key", "text", "wanted"),
    [
        ("class names", "{a;b, c ; d,\n e} ; note", ["a;b", "c ; d", "e"]),
        ("band names", "{1;2, ; note\n; a line of comment\n 3}", ["1;2", "3"]),
        ("spectra names", "{a {1},\n b {2}}", ["a {1}", "b {2}"]),
        ("class names", "{ , a, b,}", ["", "a", "b"]),
        ("sites", "{north; wet, south}", ["north; wet", "south"]),
        ("wavelength", "{400, 500, ; visible, both\n 9e2 ; infrared\n}", ["400", "500", "9e2"]),
        ("interleave", "bil ; by line", ["bil"]),
    ],
)
def test_a_semicolon_in_a_list_of_text_is_no_comment(key, text, wanted):
    parsed = header(f"{key} = {text}\nlines = 2")
    assert parsed.items(key) == wanted and parsed.integer("lines") == 2


def test_more_names_than_classes_are_refused(tmp_path):
    file = save_envi(tmp_path / "a.hdr", COUNTS[:1] % 2, classes=2, class_names=["none", "wet, green"])
    with refused("a.hdr", "3 names for 2 classes"):
        open_image(file)


def test_class_names_with_a_semicolon_keep_their_codes(data):
    file = data / "awkward/cubes/semicolon-class-names/classes.hdr"
    (variable,), codes = open_image(file).variables.values(), read(file)
    pixels = {name: (codes == code).sum() for code, name in variable.classes.items()}
    assert [pixels[name] for name in ("Kaolinite", "Alunite", "Calcite")] == [1, 3, 4]
    assert variable.classes[1] == "Jarosite Na;Sy 90C"


@pytest.mark.parametrize(
    ("zone", "northing", "code"),
    [
        ("15, T, WGS-84", 4855000, 32615),
        ("15T, WGS-84", 4855000, 32615),
        ("15, n", 4855000, 32615),
        ("55, H, WGS-84", 6100000, 32755),
        ("55, S, WGS-84", 6100000, 32755),
        ("15, T, NAD83", 4855000, 26915),
    ],
)
def test_a_band_of_latitude_gives_the_hemisphere(zone, northing, code):
    assert grid(zone, northing).crs == f"EPSG:{code}"


def test_an_s_that_could_be_either_hemisphere_needs_more():
    with refused("a.hdr", "write North or South"):
        grid("11, S, WGS-84", 3800000)
    system = f"coordinate system string = {{{pyproj.CRS(32611).to_wkt('WKT1_ESRI')}}}"
    assert pyproj.CRS(grid("11, S, WGS-84", 3800000, system).crs).to_epsg() == 32611


def test_units_and_rotation_need_no_equals_sign():
    assert grid("15, T, WGS-84, units  meters, rotation  30.0") == grid("15, North, WGS-84, rotation = 30")
    with refused("a.hdr", "needs a 'coordinate system string'"):
        grid("15, T, WGS-84, units  feet")


def test_a_cube_with_a_band_letter_is_mapped(data, tmp_path):
    made = avng_dask.derive(data / "awkward/cubes/utm-band-letter/cube.hdr", tmp_path / "a.tif", layers="ndvi")
    np.testing.assert_allclose(read(made), 0.8, atol=1e-3)
    assert open_image(made).frame.grid.crs == "EPSG:32615"
