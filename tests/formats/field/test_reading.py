import codecs
from datetime import UTC, datetime

import numpy as np
import openpyxl
import pytest

from avng_dask.formats.field.photometers import aod_at_550
from tests.formats.field.support import read, utc
from tests.support import refused

WHEN = datetime(2016, 2, 10, 6, 12, tzinfo=UTC).timestamp()
TABLE = "name,latitude,longitude,time,aod550,water_vapour\nZürich,23.5,-73.25,2016-02-10T06:12:00Z,0.31,1.5\n"
SPECTRUM = "wavelength,reflectance\n400,0.125\n1000,0.25\n1500,0.5\n2000,0.375\n"


def test_angstrom_law():
    assert aod_at_550({nm: 0.3 * (nm / 550) ** -1.4 for nm in (440, 500, 675, 870)} | {555: -999}) == pytest.approx(0.3)


@pytest.mark.parametrize("name", ["new_OUN_1999050400.csv", "old_textlist_OUN_1999050400.html"])
def test_wyoming(name, data):
    (sounding,) = read(data / "field" / name)
    assert sounding.values[0] == pytest.approx(2.686, rel=0.02) and (sounding.latitude, sounding.longitude) == (
        35.18,
        -97.44,
    )
    assert abs(sounding.times[0] - utc("1999-05-04T00:00")) < 3600


def test_asd_binary_agrees_with_its_export(data):
    (binary,), (text,) = (read(data / "field" / name) for name in ("ribb00001.asd", "ribb00001.asd.txt"))
    assert binary.wavelength == text.wavelength
    np.testing.assert_allclose(binary.values, text.values, rtol=1e-6)


@pytest.mark.parametrize(
    ("name", "place", "time", "aod", "water"),
    [
        ("160605_160605_Pretoria_CSIR-DPSS.lev15", (-25.757, 28.28), "2016-06-05T05:51:04", 0.3572, 1.000554),
        ("aeronet-AOD15-example.txt", (19.536006, -155.576755), "2000-06-01T16:25:37", 0.01102, 0.149333),
        ("NRE-Roodeplaat-24062024.csv", (-25.622, 28.37), "2016-06-24T07:01:10", 0.1643, 0.81),
    ],
)
def test_photometers(name, place, time, aod, water, data, tmp_path):
    aerosol, vapour = read(tmp_path / "no-telling-name", (data / "field" / name).read_bytes())[:2]
    assert ((aerosol.latitude, aerosol.longitude), aerosol.times[0]) == (place, utc(time))
    assert (aerosol.values[0], vapour.values[0]) == pytest.approx((aod, water), rel=1e-3)


def test_microtops_terminal_dump(data):
    found = [site for site in read(data / "field" / "DPSS20160610.log") if site.quantity == "aod550"]
    times = np.concatenate([site.times for site in found])
    assert len(times) > 400 and utc("2014-08-06T00:00") < times.min() and times.max() < utc("2016-06-11T00:00")


def test_seabass(data):
    (spectrum,) = read(data / "field" / "pySAS_20160520_Rrs.sb")
    assert (spectrum.quantity, spectrum.latitude, spectrum.times) == ("rrs", 34.9732, [utc("2016-05-20T07:42:50")])
    assert (spectrum.wavelength[0], spectrum.values[0], spectrum.wavelength[-1]) == (353.2, 0.002529, 749.2)


@pytest.mark.parametrize(
    ("name", "keep"), [("ribb00001.asd", 20_000), ("pySAS_20160520_Rrs.sb", 8000), ("new_OUN_1999050400.csv", 900)]
)
def test_cut_off_instrument_files(name, keep, data, tmp_path):
    with refused(name):
        read(tmp_path / name, (data / "field" / name).read_bytes()[:keep])


def european(text):
    return text.replace(",", ";").replace(".", ",")


@pytest.mark.parametrize(
    "content",
    [
        TABLE,
        codecs.BOM_UTF8 + TABLE.replace("\n", "\r\n").encode(),
        TABLE.replace(",", "\t").encode("utf-16"),
        european(TABLE).encode("cp1252"),
        "sep=;\n" + european(TABLE).replace("2016-02-10T06:12:00Z", "10.02.2016 06:12"),
        "Campaign stations,,,,,\n,,,,,\n" + TABLE + ",,,,,\n",
        TABLE.replace("name,latitude,longitude", " Station , Lat (deg) , LONG "),
        TABLE.replace("2016-02-10T06:12:00Z", "2016-02-10 11:42+05:30"),
        TABLE.replace("2016-02-10T06:12:00Z", "10 Feb 2016 11:42 UTC+5:30"),
        TABLE.replace("2016-02-10T06:12:00Z", "42410.258333333"),
        TABLE.replace("time", "date,time").replace("T06", ",06"),
        TABLE.replace("23.5,-73.25", "23°30' N,73.25 W"),
        TABLE.replace("water_vapour", "PWV (mm)").replace("1.5\n", "15\n"),
    ],
)
def test_a_table_however_it_was_saved(content, tmp_path):
    found = [
        (o.name, o.quantity, o.latitude, o.longitude, o.times, o.values) for o in read(tmp_path / "t.csv", content)
    ]
    assert found == [
        ("Zürich", name, 23.5, -73.25, [WHEN], [value]) for name, value in (("aod550", 0.31), ("water_vapour", 1.5))
    ]


def test_a_workbook(tmp_path):
    book = openpyxl.Workbook()
    sheet = book.create_sheet("stations")
    for row in (
        ["Title"],
        [],
        ["Name", "Lat", "Lon", "Time", "Quantity", "Value"],
        ["=1+1", 23.5, 73, datetime(2016, 2, 10, 6, 12), "AOD", 0.3],
    ):
        sheet.append(row)
    book.save(tmp_path / "t.xlsx")
    (found,) = read(tmp_path / "t.xlsx")
    assert (found.name, found.quantity, found.times, found.values) == ("=1+1", "aod550", [WHEN], [0.3])


def test_an_ambiguous_date_is_named_unless_told_or_shown(tmp_path):
    table = TABLE.replace("2016-02-10T06:12:00Z", "10/02/2016 06:12")
    with refused("t.csv", "line 2", "10/02/2016", "ambiguous", "--date-order"):
        read(tmp_path / "t.csv", table)
    assert read(tmp_path / "t.csv", date_order="day-first")[0].times == [WHEN]
    assert read(tmp_path / "t.csv", table + "B,23,73,25/02/2016 06:12,0.2,1\n")[0].times == [WHEN]


@pytest.mark.parametrize(
    ("content", "parts"),
    [
        (TABLE.replace("1.5\n", "15\n"), ("line 2", "15", "ambiguous")),
        (TABLE.replace("water_vapour", "water vapour (inch)"), ("line 2", "inch")),
        (TABLE.replace("23.5", "123.5"), ("line 2", "123.5")),
        (TABLE.replace("0.31", "high"), ("line 2", "'high'", "not a number")),
        (TABLE.replace("T06:12:00Z", ""), ("line 2", "time of day")),
        (TABLE.replace(":00Z", " IST"), ("line 2", "IST")),
        (TABLE.replace("0.31", "0,31"), ("line 2", "more cells")),
        (SPECTRUM.replace("0.", "1"), ("ambiguous", "percent")),
        (SPECTRUM + SPECTRUM.split("\n", 1)[1], ("one direction",)),
        (SPECTRUM.replace("400", "about 400"), ("line 2", "'about 400'")),
        (SPECTRUM.replace("400", "#DIV/0!"), ("line 2", "#DIV/0!")),
        ("", ("not a format",)),
        (b"\x89PNG\r\n\x1a\n\0\0\0\rIHDR", ("not a format",)),
    ],
)
def test_bad_tables_are_named(content, parts, tmp_path):
    with refused("t.csv", *parts):
        read(tmp_path / "t.csv", content)


@pytest.mark.parametrize(
    "content",
    [
        SPECTRUM,
        european(SPECTRUM),
        SPECTRUM.replace("\n", ",note\n"),
        "target,Wavelength\n0.125,400\n0.25,1000\n0.5,1500\n0.375,2000\n",
        SPECTRUM.replace("1000", "\x1b[1m1000\x1b[0m"),
        european(SPECTRUM).replace(";", " "),
        "# comment, with a comma\n2.0 0.375\n1.5 0.5\n1.0 0.25\n0.4 0.125\n",
        "nm,Reflectance (%)\n400,12.5\n1000,25\n1500,50\n2000,37.5\n",
        "400\t12.5%\n1000\t25%\n1500\t50%\n2000\t37.5%\n",
        ",wavelength,reflectance\n0,400,0.125\n1,1000,0.25\n2,1500,0.5\n3,2000,0.375\n",
    ],
)
def test_a_spectrum_however_it_was_saved(content, tmp_path):
    (found,) = read(tmp_path / "s.txt", content)
    assert found.wavelength == [400, 1000, 1500, 2000] and found.values == pytest.approx([0.125, 0.25, 0.5, 0.375])


@pytest.mark.parametrize(
    ("name", "lines"), [("aeronet-AOD15-example.txt", np.r_[:7]), ("DPSS20160610.log", np.r_[:24, 300])]
)
def test_one_reading_under_a_long_preamble(name, lines, data, tmp_path):
    text = (data / "field" / name).read_text().splitlines(keepends=True)
    assert [len(found.values) for found in read(tmp_path / name, "".join(text[line] for line in lines))] == [1, 1]


def test_a_stray_byte_spoils_only_itself_and_a_code_page_is_warned_of(tmp_path, caplog):
    assert (
        read(tmp_path / "t.csv", TABLE.replace("Z\xfc", "\xc9\xe0\xfc").encode().replace(b"rich", b"\xff"))[0].name
        == "\xc9\xe0\xfc\ufffd"
    )
    assert "t.csv: is not Unicode" in caplog.text
