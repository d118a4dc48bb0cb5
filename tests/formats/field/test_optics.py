"""What the readers add for prior evidence: the Angstrom exponent, the albedo and a station's height."""

import shutil

import pytest

from tests.formats.field.support import read
from tests.support import refused


def first_values(file, content=None):
    found = read(file, content, with_optics=True)
    return {each.quantity: each.values[0] for each in reversed(found)} | {"elevation": found[0].elevation}


@pytest.mark.parametrize(
    ("name", "expected"),
    [  # The exponents are those that the files themselves state.
        ("field/160605_160605_Pretoria_CSIR-DPSS.lev15", {"angstrom": 1.862, "elevation": 1449}),
        ("awkward/field/aeronet-inversion.all", {"angstrom": 1.410, "albedo": 0.933, "elevation": 20}),
        ("awkward/field/aeronet-sda.csv", {"angstrom": 1.862, "elevation": 234}),
        ("field/NRE-Roodeplaat-24062024.csv", {"elevation": 1215}),
        ("field/new_OUN_1999050400.csv", {"elevation": 345}),
        ("field/old_textlist_OUN_1999050400.html", {"elevation": 345}),
    ],
)
def test_real_files(data, name, expected):
    found = first_values(data / name)
    assert {quantity: found[quantity] for quantity in expected} == pytest.approx(expected, abs=0.01)
    assert not {"angstrom", "albedo"} & {each.quantity for each in read(data / name)}


def test_an_inversion_file_of_albedo_alone(tmp_path):
    content = (
        "AERONET Version 3\nSite,Date(dd:mm:yyyy),Time(hh:mm:ss),Day_of_Year,Single_Scattering_Albedo[440nm],"
        "Single_Scattering_Albedo[660nm],Latitude(Degrees),Longitude(Degrees),Elevation(m)\n"
        "A,10:02:2016,04:00:00,41,-999.,-999.,23,73,55\nA,10:02:2016,05:00:00,41,0.9,0.8,23,73,55\n"
    )
    assert first_values(tmp_path / "a.ssa", content) == pytest.approx({"albedo": 0.85, "elevation": 55})
    with refused("holds no total AOD"):
        read(tmp_path / "a.ssa")


def test_a_table_of_stations(tmp_path):
    content = (
        "lat,lon,Elevation (ft),time,AOD 500,Angstrom,SSA 440,SSA 660\n23,73,1000,2016-02-10T06:10Z,0.55,1,0.9,0.8\n"
    )
    expected = {"aod550": 0.5, "angstrom": 1, "albedo": 0.85, "elevation": 304.8}
    assert first_values(tmp_path / "a.csv", content) == pytest.approx(expected)


@pytest.mark.parametrize(
    ("latitude", "written", "metres"), [("23.1", "1,215", 1215), ("23,1", "1.215", 1215), ("23.1", "1.215", 1.215)]
)
def test_thousands_in_an_elevation(tmp_path, latitude, written, metres):
    content = f"lat;lon;altitude;time;aod550\n{latitude};73;{written};2016-02-10T06:10Z;1\n"
    assert first_values(tmp_path / "a.csv", content)["elevation"] == metres


def test_a_langley_fit_is_placed_by_a_table(data, tmp_path):
    file = tmp_path / "fit.txt"
    shutil.copyfile(data / "pasadena/field/aod20171108_0C.txt", file)
    with refused("an AOD of 0.060 at 550 nm, but no place or time"):
        read(file)
    found = first_values(
        tmp_path / "a.csv", "lat,lon,time,quantity,file\n34.1,-118.1,2017-11-08T18:00Z,aod550,fit.txt\n"
    )
    assert (found["aod550"], found["angstrom"]) == pytest.approx((0.0598, 0.70), rel=0.01)
