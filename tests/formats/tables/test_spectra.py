"""Which column of a plain table is read, in what unit, and how a user chooses."""

import numpy as np
import openpyxl
import pytest

from avng_dask.formats.field.spectra import read_bare_spectrum, read_spectra
from avng_dask.formats.tables.gains import read_gains
from avng_dask.storage.location import Location
from tests.formats.field.support import read
from tests.support import refused

NM = list(range(400, 800, 50))


@pytest.fixture
def table(tmp_path):
    def write(head, row, name="s.csv"):
        rows = (row.format(nm=nm, um=nm / 1000, count=count) for count, nm in enumerate(NM, 1))
        (tmp_path / name).write_text("\n".join([head, *rows]))
        return Location.of(tmp_path / name)

    return write


@pytest.mark.parametrize(
    ("head", "row"),
    [
        ("wl,reflectance_err,reflectance", "{nm},0.04,0.012"),
        ("wl,lawn_min,lawn_mean,lawn_max", "{nm},0.01,0.012,0.02"),
        ("wl,scan 1,scan 2,mean", "{nm},0.011,0.013,0.012"),
        ("wl,n,lawn", "{nm},25,0.012"),
        ("wl,dark soil", "{nm},0.012"),
        ("wl,Spectralon 2%", "{nm},0.012"),
        ("wl,panel,lawn", "{nm},0.99,0.012"),
        ("wl (um),wl (nm),fwhm (nm),R", "{um},{nm},5,0.012"),
        ("wl,sd,mean\nnm,%,%", "{nm},0.1,1.2"),
        ("wl,soil,soil\nnm,sd,mean", "{nm},0.001,0.012"),
        ("wl,reflectance,unit", "{nm},1.2,%"),
        ("wl,reflectance x 10000", "{nm},120"),
        ("Units: percent\nwl,refl", "{nm},1.2"),
        ("Reflectance in %", "{nm} 1.2"),
        ("Panel reflectance 99%", "{nm} 0.012"),
        ("Wavelength (nm) Mean Reflectance Std Dev", "{nm} 0.012 0.001"),
        ("# Reflectance from 400 to 750 nm with its sd", "{nm} 0.012 0.001"),
        ('"wl" "refl"', '"{count}" {nm} 0.012'),
        ("Latitude and longitude were not kept\nwl,refl", "{nm},0.012"),
        ("", "{count} {nm} 0.012"),
    ],
)
def test_the_value_is_found_by_its_title_and_cells(head, row, table):
    (found,) = read(table(head, row))
    assert found.wavelength == NM and found.values == pytest.approx([0.012] * len(NM))


@pytest.mark.parametrize(
    ("head", "row", "parts"),
    [
        ("wl,dark soil,bright soil", "{nm},0.1,0.3", ("2 spectra", "'dark soil', 'bright soil'")),
        ("wl,dark,bright", "{nm},0.1,0.3", ("'dark', 'bright'",)),
        ("wl,P1,soil", "{nm},0.1,0.3", ("'P1', 'soil'",)),
        ("wl,mean,reflectance", "{nm},0.1,0.3", ("'mean', 'reflectance'",)),
        ("wl,refl,refl", "{nm},0.1,0.3", ("'refl (1)', 'refl (2)'",)),
        ("", "{nm} 0.04 0.5", ("'column 2', 'column 3'",)),
        ("", "{nm} 0.99 0.2", ("'column 2', 'column 3'",)),
        ("wl,panel,target", "{nm},0.3,0.1", ("no column is plainly reflectance",)),
        ("wl,sd", "{nm},0.1", ("no column is plainly reflectance",)),
        ("wl,log(1/R)", "{nm},0.3", ("no column is plainly reflectance",)),
        ("wl,refl,other", "{nm},,0.3", ("no valid measurement",)),
        ("wl,refl,sd", "{nm},0,5", ("decimal commas",)),
        ("wavenumber,refl", "{nm},0.5", ("wavenumbers",)),
        ("band,refl", "{count},0.5", ("neither nm nor um",)),
        ("wl,refl", "{nm},0.5\n{nm},0.2", ("wavelengths repeat",)),
        ("350 0.04", "{nm} 0.5 0.04", ("line 1", "2 values for 3 columns")),
        ("wavelength std dev panel refl target refl", "{nm} 0.1 0.9 0.5", ("line 1", "cannot pair")),
    ],
)
def test_two_readings_are_refused(head, row, parts, table):
    with refused("s.csv", *parts):
        read_bare_spectrum(table(head, row))


@pytest.mark.parametrize(
    ("head", "row"),
    [
        ("wl,soil,soil_sd,grass,grass_sd", "{nm},0.3,0.03,0.1,0.01"),
        ("wl,soil,wl,grass", "{nm},0.3,{um},0.1"),
        ("wl,soil (%),grass", "{nm},30,0.1"),
        ("name,wavelength,reflectance", "soil,{nm},0.3\ngrass,{nm},0.1"),
        ("ENVI ASCII Plot File\nColumn 1: Wavelength\nColumn 2: soil~~1\nColumn 3: grass~~2", " {um}  0.3  0.1"),
        (f"name,{','.join(f'X{nm}nm' for nm in NM)}\nsoil{',0.3' * len(NM)}\ngrass{',0.1' * len(NM)}", ""),
    ],
)
def test_a_library_in_a_table(head, row, table):
    found = read_spectra(table(head, row))
    assert [(one.name.split()[0], list(one.wavelength), set(one.values)) for one in found] == [
        ("soil", NM, {0.3}),
        ("grass", NM, {0.1}),
    ]


def test_every_sheet_of_a_workbook_counts(tmp_path):
    book = openpyxl.Workbook()
    book.active.append(["Notes"])
    for value in (0.3, 0.1):
        sheet = book.create_sheet()
        for row in [["nm", "refl"], *([nm, value] for nm in NM)]:
            sheet.append(row)
    book.save(tmp_path / "s.xlsx")
    found = read_spectra(Location.of(tmp_path / "s.xlsx"))
    assert [(one.name, one.values[0]) for one in found] == [("sheet 1 refl", 0.3), ("sheet 2 refl", 0.1)]


def test_a_table_of_targets_chooses_a_column(table, tmp_path):
    table("wl,soil,soil sd,Grass (%),Rrs", "{nm},0.3,0.03,10,0.01", "plot #2.csv")
    table("", "{nm} 0.04 0.5", "bare.txt")
    head, place = "name,lat,lon,time,quantity,file,column\n", "A,34,-118,2017-11-08T18:42Z"
    rows = [",plot #2.csv,soil", ",plot #2.csv#Grass (%),", "rrs,plot #2.csv,", ",bare.txt#3,"]
    found = read(tmp_path / "t.csv", head + "\n".join(f"{place},{row}" for row in rows))
    assert [one.values[0] for one in found] == [0.3, 0.1, 0.01, 0.5] and found[0].spread[0] == 0.03
    with refused("plot #2.csv", "'sand'", "'soil'"):
        read(tmp_path / "t.csv", f"{head}{place},,plot #2.csv,sand")
    with refused("plot #2.csv", "is Rrs", "says reflectance"):
        read(tmp_path / "t.csv", f"{head}{place},reflectance,plot #2.csv,Rrs")


@pytest.mark.parametrize(
    ("head", "row"),
    [("", "{nm} 1.02"), ("", "{nm} 1.02 0.03"), ("wavelength_nm,uncertainty,share_sun,gain", "{nm},0.03,0.01,1.02")],
)
def test_gains(head, row, table):
    assert read_gains(table(head, row), np.array([450.0, 700])).tolist() == [1.02, 1.02]
