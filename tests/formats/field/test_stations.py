"""No column that changes a row's meaning is passed over."""

import pytest

from tests.formats.field.support import read, utc
from tests.support import refused

LOCAL, UNIVERSAL = "2017-11-08 10:42", "2017-11-08 18:42"


@pytest.mark.parametrize(
    ("titles", "cells"),
    [
        ("Latitude (°S),Longitude (°W)", "34.5,118.5"),
        ("lat (+S/-N),lon (west positive)", "34.5,118.5"),
        ("lat (S negative),lon (E/W)", "-34.5,-118.5"),
        ("lat,N/S,lon,E/W", "34.5,S,118.5,W"),
        ("lat,dir,lon,dir", "34.5,South,118.5,West"),
        ("lat,,lon,", "34.5,S,118.5,W"),
        ("lat,lon,hemisphere", "34.5,118.5,SW"),
        ("lat deg,min,lon deg,min", "-34,30,-118,30"),
        ("lat,lon,wind direction", "-34.5,241.5,N"),
    ],
)
def test_hemispheres(titles, cells, tmp_path):
    (found,) = read(tmp_path / "t.csv", f"{titles},time,aod\n{cells},{UNIVERSAL},0.1")
    assert (found.latitude, found.longitude) == (-34.5, -118.5)


@pytest.mark.parametrize(
    ("titles", "cells"),
    [
        ("time,zone", f"{LOCAL},PST"),
        ("time,hours from UTC", f"{LOCAL},-8"),
        ("time,time zone (UTC)", f"{LOCAL},-8"),
        ("time,GMT+/-", f"{LOCAL},-8"),
        ("time,tz", f"{LOCAL},US/Pacific"),
        ("time,utc_offset", "2017-11-09 00:12,5.5"),
        ("time,tz", f"{UNIVERSAL}Z,-08:00"),
        ("time,zone", f"{UNIVERSAL},riparian"),
        ("Time (GMT-8)", LOCAL),
        ("date,time", "43047,18:42"),
        ("date,time,AM/PM", "2017-11-08,6:42,PM"),
        ("date,local time,UTC", "2017-11-08,10:42,18:42"),
        ("Date(dd/mm/yyyy),Time(hh:mm)", "08/11/2017,18:42"),
    ],
)
def test_zones(titles, cells, tmp_path):
    (found,) = read(tmp_path / "t.csv", f"lat,lon,{titles},aod\n34,-118,{cells},0.1")
    assert found.times == [utc(UNIVERSAL)]


def test_a_row_of_units_and_a_row_of_totals(tmp_path):
    rows = ["name,lat,lon,time,pwv", ",deg N,deg W,UTC-8,mm", f"Roof,34,118,{LOCAL},5", "Total,34,118,,5"]
    (found,) = read(tmp_path / "t.csv", "\n".join(rows))
    assert (found.latitude, found.longitude, found.times, found.values) == (34, -118, [utc(UNIVERSAL)], [0.5])


def test_an_aod_with_a_wavelength_to_a_row(tmp_path):
    rows = [f"34,-118,{UNIVERSAL},aod,{0.2 * (nm / 550) ** -1.3},{nm}" for nm in (440, 500, 675, 870)]
    (found,) = read(tmp_path / "t.csv", "\n".join(["lat,lon,time,quantity,value,wavelength", *rows]))
    assert found.values == pytest.approx([0.2])


@pytest.mark.parametrize(("titles", "cells"), [("quantity,value (mm)", "pwv,5"), ("pwv,pwv_unit,pwv_sd", "5,mm,1")])
def test_a_unit_wherever_it_is_given(titles, cells, tmp_path):
    (found,) = read(tmp_path / "t.csv", f"lat,lon,time,{titles}\n34,-118,{UNIVERSAL},{cells}")
    assert (found.quantity, found.values) == ("water_vapour", [0.5])


@pytest.mark.parametrize(
    ("content", "part"),
    [
        (f"lat,lon W,time,aod\n34,-118,{LOCAL},0.1", "a sign as well as a hemisphere"),
        (f"lat,lon,EW,time,aod\n34,118,W,{LOCAL},0.1\n34,118,,{LOCAL},0.1", "no hemisphere"),
        (f"lat,lon,time,aod\n34W,18N,{LOCAL},0.1", "swapped"),
        (f"lat,lon,local time,aod\n34,-118,{LOCAL},0.1", "zone not given"),
        (f"All times are PST\nlat,lon,time,aod\n34,-118,{LOCAL},0.1", "zone not given"),
        (f"lat,lon,time,tz,aod\n34,-118,{LOCAL},,0.1", "zone not given"),
        (f"lat,lon,time,tz,aod\n53,-6,{LOCAL},IST,0.1", "'IST' is no sure zone"),
        (f"lat,lon,time,tz,aod\n23,73,{LOCAL},5.30,0.1", "'5.30' is no sure zone"),
        (f"lat,lon,time,zone,aod\n34,-118,{LOCAL},11,0.1", "may or may not be hours"),
        (f"lat,lon,time,tz,dst,aod\n34,-118,{LOCAL},-8,yes,0.1", "daylight saving"),
        ("lat,lon,time,tz,aod\n34,-118,2017-11-05 01:30,US/Pacific,0.1", "clocks changed"),
        ("lat,lon,date,local time,UTC,aod\n34,-118,2017-11-08,17:00,01:00,0.1", "different days"),
        (f"lat,lon,time,AOD (870 nm)\n34,-118,{LOCAL},0.1", "at 870 nm"),
        (f"lat,lon,time,aod,filter\n34,-118,{LOCAL},0.1,870nm", "at 870 nm"),
        (f"lat,lon,time,quantity,value,wavelength\n34,-118,{LOCAL},aod550,0.1,870", "870 nm by its row"),
        (f"lat,lon,time,aod,aod550\n34,-118,{LOCAL},0.1,0.2", "the same thing"),
        (f"lat,lon,time,aod,scale\n34,-118,{LOCAL},1,0.001", "'scale' is not applied"),
        (f"lat,lon,time,pwv (cm),unit\n34,-118,{LOCAL},5,mm", "by its title"),
        ("lat lon time aod pwv\n34 -118 2017-11-08T18:42 0.1 1\n34 -118 2017-11-08T18:52 1", "4 values for 5"),
    ],
)
def test_what_stays_in_doubt_is_refused(content, part, tmp_path):
    with refused("t.csv", part):
        read(tmp_path / "t.csv", content)
