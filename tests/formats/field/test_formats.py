"""Instruments' and libraries' formats, in small files made here."""

import numpy as np
import pytest

import avng_dask
from avng_dask.formats.field.reading import read_beside
from avng_dask.formats.field.spectra import read_bare_spectrum, read_spectra
from avng_dask.storage.location import Location
from tests.formats.field.support import read, utc
from tests.support import refused

NM = [400, 500, 600, 700]
VALUES = [0.125, 0.25, 0.5, 0.375]


def rows(form):
    return "".join(form.format(nm=nm, um=nm / 1000, value=v, percent=100 * v) for nm, v in zip(NM, VALUES, strict=True))


SIG = (
    "/*** Spectra Vista SIG Data ***/\ntime= 7/18/10 7:47:09 PM, 7/18/10 7:47:31 PM\n"
    "longitude= 11130.0000,W, 11115.0000,W\nlatitude= 5330.0000N   , 5345.0000N  \n"
    "gpstime= 014709.000, 014731.000\ndata= \n" + rows("{nm}  900.0  90.0  {percent}\n")
)
SED = "Instrument: PSR+3500\nMeasurement: REFLECTANCE\nLatitude: n/a\nChannels: 4\nData:\n"
ASD = "Text conversion of header file a\n" + "\0" * 150 + "\nSpectrum file is reflectance data\n"
ECOSTRESS = "Name: Soil\nX Units: Wavelength (micrometers)\nY Units: Reflectance (percentage)\n\n"
USGS_6 = (
    "USGS Digital Spectral Library splib06a\nline 17 to end:  3-columns of data:\n"
    "     wavelength     reflectance    standard deviation\n(      -1.23e34  indicates a deleted number)\n"
    f"{'-' * 52}\nSoil GDS91     W1R1Ba AREF\ncopy of splib05a r 11208\n"
)


@pytest.mark.parametrize(
    "content",
    [
        SIG,
        SIG.replace("600  900.0", "480  900.0  90.0  1.0\n600  900.0"),
        SED + "Wvl\tNorm. DN (Ref.)\tNorm. DN (Target)\tReflect. %\n" + rows("{nm}\t900\t90\t{percent}\n"),
        SED + "Chan.#\tWvl\tTgt./Ref. %\tReflect. [1.0]\n" + rows("7\t{nm}\t3\t{value}\n"),
        ASD + "Wavelength\ta.asd\n" + rows("{nm}\t {value}\n"),
        ECOSTRESS + rows("{um}\t{percent}\n"),
        USGS_6 + rows("   {um}   {value}   0.000000\n"),
    ],
)
def test_each_format_gives_the_same_spectrum(content, tmp_path):
    (found,) = read(tmp_path / "file", content)
    assert (found.wavelength, found.values) == (NM, VALUES) and not np.isfinite(found.spread).any()


def test_svc_takes_the_targets_fix_and_the_day_in_utc(tmp_path):
    (found,) = read(tmp_path / "a.sig", SIG)
    assert (found.latitude, found.longitude, found.times) == (53.75, -111.25, [utc("2010-07-19T01:47:31")])


def test_an_asd_exports_fix(tmp_path):
    fix = "GPS-Latitude is S-3530.0\nGPS-Longitude is E14915.0\nGPS-UTC is Sun Jun 05 07:47:09 2016\n"
    (found,) = read(tmp_path / "a.txt", ASD + fix + "Wavelength\ta.asd\n" + rows("{nm}\t{value}\n"))
    assert (found.latitude, found.longitude, found.times) == (-35.5, 149.25, [utc("2016-06-05T07:47:09")])


@pytest.mark.parametrize(
    ("content", "part"),
    [
        (SED + "Wvl\tRad. (Ref.)\tRad. (Target)\n" + rows("{nm}\t0.9\t{value}\n"), "no reflectance"),
        (ASD.replace("reflectance", "radiance") + "Wavelength\ta.asd\n" + rows("{nm}\t{value}\n"), "holds radiance"),
        ("Wavelength\ta.asd.rad\n" + rows("{nm}\t{value}\n"), "no column is plainly reflectance"),
        (ECOSTRESS.replace("Reflectance", "Transmittance") + rows("{um}\t{percent}\n"), "not reflectance"),
        (USGS_6.replace("AREF", "TRAN") + rows("{um} {value} 0.0\n"), "not reflectance"),
        (" splib07a Record=1: Soil  BECKb AREF\n" + rows("{value}\n"), "Wavelengths file of 4 channels"),
        ("AERONET Version 3\nMonth,AOD_500nm\n2020-JAN,0.1\n", "monthly means"),
        ("Date(dd:mm:yyyy),Time(hh:mm:ss),Day_of_Year,Absorption_AOD[440nm]\n01:02:2020,10:00:00,32,0.1", "no total"),
    ],
)
def test_other_quantities_are_not_read_as_ours(content, part, tmp_path):
    with refused("file", part):
        read(tmp_path / "file", content)


def test_usgs_7_finds_the_wavelengths_of_its_instrument(tmp_path):
    for instrument, form in (("BECK", "{um}\n"), ("NIC4", "1{um}\n")):
        title = f" splib07a Record=2: Wavelengths {instrument}\n"
        (tmp_path / f"splib07a_Wavelengths_{instrument}.txt").write_text(title + rows(form))
    (tmp_path / "Soils").mkdir()
    values = rows("{value}\n").replace("0.25", "-1.2300000e+034")
    (tmp_path / "Soils/a.txt").write_text(" splib07a Record=1: Soil GDS91     BECKb AREF\n" + values)
    (found,) = read_spectra(Location.of(tmp_path / "Soils/a.txt"))
    assert (found.name, found.wavelength.tolist()) == ("Soil GDS91", NM)
    np.testing.assert_array_equal(found.values, [0.125, np.nan, 0.5, 0.375])


def test_spectra_with_no_position_beside_a_delivery_are_passed_over(tmp_path):
    (tmp_path / "radiance.sed").write_text(SED + "Wvl\tRad. (Target)\n" + rows("{nm}\t{value}\n"))
    (tmp_path / "library.txt").write_text(ECOSTRESS + rows("{um}\t{percent}\n"))
    (tmp_path / "placed.sig").write_text(SIG)
    found, warnings = read_beside(Location.of(tmp_path), None)
    assert ([one.name for one in found], warnings) == (["placed"], {})


def library(folder, header="lib.hdr", dtype="<f4", scale=1, more="", names="soil, dry grass"):
    (np.array([VALUES, VALUES[::-1]]) * scale).astype(dtype).tofile(folder / "lib.sli")
    (folder / header).write_text(
        "ENVI\nsamples = 4\nlines = 2\nbands = 1\nfile type = ENVI Spectral Library\ninterleave = bsq\n"
        f"data type = {4 if 'f' in dtype else 2}\nbyte order = {int('>' in dtype)}\nspectra names = {{\n{names}}}\n"
        f"wavelength = {{0.4, 0.5, 0.6, 0.7}}\n{more}"
    )


@pytest.mark.parametrize(
    ("given", "options"),
    [
        ("lib.sli", {}),
        ("lib.hdr", {"more": "reflectance scale factor = 1.0"}),
        ("lib.sli", {"header": "lib.sli.hdr"}),
        ("lib.sli.hdr", {"header": "lib.sli.hdr", "dtype": ">f4"}),
        ("lib.sli", {"dtype": "<i2", "scale": 10000, "more": "reflectance scale factor = 10000"}),
    ],
)
def test_an_envi_library(given, options, tmp_path):
    library(tmp_path, **options)
    found = read_spectra(Location.of(tmp_path / given))
    assert [(one.name, one.wavelength.tolist(), one.values.tolist()) for one in found] == [
        ("soil", NM, VALUES),
        ("dry grass", NM, VALUES[::-1]),
    ]
    assert read_bare_spectrum(Location.of(tmp_path / f"{given}#dry grass")).values == VALUES[::-1]
    assert avng_dask.info(tmp_path / given)["format"] == "ENVI spectral library"


def test_an_envi_librarys_bad_bands_and_fill_are_gaps(tmp_path):
    library(tmp_path, more="bbl = {0, 1, 1, 1}\ndata ignore value = 0.5")
    np.testing.assert_array_equal(read(tmp_path / "lib.sli")[0].values, [np.nan, 0.25, np.nan, 0.375])


@pytest.mark.parametrize(
    ("options", "part"),
    [
        ({"scale": 100}, "reflectance scale factor"),
        ({"names": "soil, dry, grass"}, "3 names for 2 spectra"),
        ({"header": "other.hdr"}, "header (.hdr) is missing"),
        ({"more": "header offset = 8"}, "cut off"),
    ],
)
def test_a_bad_envi_library(options, part, tmp_path):
    library(tmp_path, **options)
    with refused("lib.", part):
        read(tmp_path / "lib.sli")
