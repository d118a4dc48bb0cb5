import csv
import io

import numpy as np
import pandas as pd
import pytest
import xarray as xr

from avng_dask.bands import Bands
from avng_dask.formats.field.libraries import is_library, read_library
from avng_dask.formats.libraries.library import Library
from avng_dask.storage.location import Location
from tests.support import refused

NM = np.arange(400.0, 1001, 50)
NAMES = ["road", "water", "reference", "white roof", "sd", "1", "=cmd", "road", "धान", "mean", "wave", "n", "a, b:"]
NAMES += ["cover %", "dn", "reflectance", "#3", "index"]
VALUES = np.random.default_rng(0).uniform(0.05, 0.9, (len(NAMES), len(NM))).round(4)
VALUES[1, -3:], VALUES[2, 0], VALUES[3, 4:6] = -0.002, np.nan, np.nan
ENVI_PLOT = "ENVI ASCII Plot File\nColumn 1: Wavelength\nColumn 2: white roof~~1\nColumn 3: sd~~2"


@pytest.fixture
def table(tmp_path):
    def write(rows, name="lib.csv", **dialect):
        buffer = io.StringIO()
        csv.writer(buffer, **dialect).writerows([["" if cell != cell else cell for cell in row] for row in rows])
        (tmp_path / name).parent.mkdir(exist_ok=True)
        (tmp_path / name).write_text(buffer.getvalue(), encoding="utf-8")
        return tmp_path / name

    return write


def columns(names=NAMES, values=VALUES, nm=NM, title="wavelength"):
    return [[title, *names], *([at, *band] for at, band in zip(nm, np.transpose(values), strict=True))]


def assert_is(library, names=NAMES, values=VALUES, nm=NM):
    assert library.names == tuple(names)
    np.testing.assert_allclose(library.wavelength, nm, atol=1e-3)
    np.testing.assert_allclose(library.values, values, rtol=1e-6)


def sli(folder, values, nm, names, extra=""):
    values.astype("<f4").tofile(folder / "lib.sli")
    (folder / "lib.hdr").write_text(
        f"ENVI\nsamples = {len(nm)}\nlines = {len(values)}\nbands = 1\nfile type = ENVI Spectral Library\n"
        f"data type = 4\nbyte order = 0\nwavelength = {{{', '.join(map(str, nm))}}}\n"
        f"spectra names = {{{', '.join(names)}}}\n{extra}"
    )
    return folder / "lib.sli"


@pytest.mark.parametrize("title", ["wavelength", "Wavelength (nm)", "nm", "wl", ""])
@pytest.mark.parametrize("delimiter", ",;\t")
def test_every_column_is_a_spectrum_whatever_its_name(table, title, delimiter):
    assert_is(read_library(table(columns(title=title), delimiter=delimiter)))


@pytest.mark.parametrize(
    "names", [["1", "2", "3"], ["401", "402", "403"], ["road", "sd"], ["tree", "reference"], ["0.5", "1.5", "2.5"]]
)
@pytest.mark.parametrize("title", ["wavelength", ""])
def test_names_may_be_numbers_or_look_like_side_columns(table, names, title):
    values = VALUES[4 : 4 + len(names)]
    assert_is(read_library(table(columns(names, values, title=title))), names, values)


def test_rows_of_metadata_under_the_titles(table):
    title, *body = columns(["a", "b"], VALUES[:2])
    library = read_library(table([title, ["class", "soil", "water"], ["clay", 12.5, ""], ["Na", 1, 2], *body]))
    assert_is(library, "ab", VALUES[:2])
    assert library.labels() == ["soil", "water"]
    np.testing.assert_array_equal(library.numbers("Clay"), [12.5, np.nan])
    with refused("lib.csv", "no field 'sand'", "'class', 'clay', 'Na'"):
        library.numbers("sand")
    with refused("'class' of 'a' is 'soil'"):
        library.numbers("class")


@pytest.mark.parametrize(
    "spelt", ["{:g}", "{:.1f}", "X{:g}", "R{:g}", "wl_{:g}", "{:g}nm", "Rrs_{:g}", "um", "spc.{:g}"]
)
def test_a_spectrum_to_a_row(table, spelt):
    bands = [f"{nm / 1000:g}" if spelt == "um" else spelt.format(nm) for nm in NM]
    rows = [[at, name, *row, 500 + at] for at, (name, row) in enumerate(zip(NAMES, VALUES, strict=True))]
    library = read_library(table([["plot", "name", *bands, "LAI2000"], *rows]))
    assert_is(library)
    assert list(library.metadata) == ["plot", "LAI2000"] and library.numbers("LAI2000")[1] == 501
    assert library.quantity == ("rrs" if "Rrs" in spelt else "reflectance")


def test_frames_as_pandas_writes_them(tmp_path):
    file, numbered = tmp_path / "lib.csv", [f"spectrum {at + 1}" for at in range(len(NAMES))]
    pd.DataFrame(VALUES, NAMES, NM).to_csv(file)
    assert_is(read_library(file))
    pd.DataFrame(VALUES, columns=NM).to_csv(file, index=False)
    assert_is(read_library(file), numbered)
    pd.DataFrame(VALUES, columns=NM).assign(clay=1.5).to_csv(file)
    assert_is(read_library(file), numbered)
    pd.DataFrame({"wavelength": NM, "a": VALUES[0], "fwhm": 12.0, "b": VALUES[1]}).to_csv(file)
    assert_is(read_library(file), "ab", VALUES[:2])
    assert (read_library(file).fwhm == 12).all()
    long = pd.DataFrame(
        {"class": np.repeat(["x", "y"], len(NM)), "name": np.repeat(["a", "b"], len(NM)), "wavelength": np.tile(NM, 2)}
    )
    long.assign(reflectance=VALUES[:2].ravel(), clay=np.repeat([3, 4], len(NM))).to_csv(file, index=False)
    assert_is(read_library(file), "ab", VALUES[:2])
    assert list(read_library(file).numbers("clay")) == [3, 4]


def test_tables_as_numpy_and_spreadsheets_write_them(table, tmp_path):
    file, values = tmp_path / "lib.txt", VALUES[4:7]
    np.savetxt(file, np.c_[NM, values.T], header="wavelength a sd 1")
    assert_is(read_library(file), ["a", "sd", "1"], values)
    np.savetxt(file, np.c_[NM / 1000, values.T], delimiter=",")
    assert_is(read_library(file), ["column 2", "column 3", "column 4"], values)
    np.savetxt(file, np.r_[[NM], values], delimiter=",")
    assert_is(read_library(file), ["spectrum 1", "spectrum 2", "spectrum 3"], values)
    title, *body = columns("abc", values * 100)
    rows = [title, ["nm", "%", "%", "%"], ["2019 yield", 1, 2, 3], *body]
    pd.DataFrame(rows).to_excel(tmp_path / "lib.xlsx", header=False, index=False)
    for file in (table(rows), table([row[1:] + row[:1] for row in rows], "last.csv"), tmp_path / "lib.xlsx"):
        assert_is(read_library(file), "abc", values)
        assert read_library(file).metadata == {"2019 yield": ("1", "2", "3")}
    assert_is(read_library(table(zip(*columns("abc", values), strict=True))), "abc", values)
    np.savetxt(file := tmp_path / "plot.txt", np.c_[NM, values[:2].T], comments="", header=ENVI_PLOT)
    assert_is(read_library(file), ["white roof", "sd"], values[:2])
    with refused("column 2 has values, but no wavelength"):
        read_library(table([["name", "#REF!", *NM[1:]], ["a", *values[0]]]))


def test_counts_load_as_they_are_and_a_stated_unit_is_applied(table, tmp_path):
    counts = (VALUES[4:7] * 1e4).round()
    counts[0, 0] = 999
    assert_is(read_library(table(columns("abc", counts))), "abc", counts)
    assert_is(read_library(table(columns("abc", counts)[1:])), ["column 2", "column 3", "column 4"], counts)
    assert_is(read_library(sli(tmp_path, counts, NM, "abc")), "abc", counts)
    assert_is(read_library(sli(tmp_path, counts, NM, "abc", "reflectance scale factor = 10000")), "abc", counts / 1e4)
    assert_is(read_library(table(columns(["a (%)", "b (%)"], VALUES[:2] * 100))), "ab", VALUES[:2])
    with refused("counts.csv", "no unit", "lib.csv"):
        read_library([table(columns()), table(columns("abc", counts), "counts.csv")])


def test_overlapping_bands_come_back_exactly(table, tmp_path):
    nm = np.r_[np.arange(400, 690, 9.8), np.arange(664.1, 900, 9.6), 400 + 9.8 * 28].round(2)
    values = np.random.default_rng(1).uniform(1000, 9000, (2, len(nm))).round()
    by_rows = [["name", *nm], ["a", *values[0]], ["b", *values[1]]]
    for file in (table(columns("ab", values, nm)), table(by_rows, "rows.csv"), sli(tmp_path, values, nm, "ab")):
        library = read_library(file)
        assert (np.diff(library.wavelength) > 0).all()
        np.testing.assert_array_equal(library.on(Bands.of(nm, np.full(len(nm), 10))), values)
        np.testing.assert_array_equal(library.on(Bands.of(nm[5:20], np.full(15, 10))), values[:, 5:20])


def test_a_finer_library_is_convolved_and_a_coarser_interpolated():
    def feature(nm, sigma):  # a Gaussian through a Gaussian is a wider one of the same area
        return 0.5 - 2 / sigma * np.exp(-0.5 * ((nm - 700) / sigma) ** 2)

    fine, centres = np.arange(400.0, 1001), np.arange(380.0, 1021, 10)
    values = np.array([feature(fine, 8), np.where(abs(fine - 900) < 25, np.nan, 0.3)])
    seen = Library("", ("a", "b"), fine, values).on(Bands.of(centres, np.full(len(centres), 12)))
    inside = (centres > 400) & (centres < 1000)
    np.testing.assert_allclose(seen[0, inside], feature(centres, np.hypot(8, 12 / 2.35482))[inside], atol=1e-4)
    assert np.isnan(seen[0, ~inside]).all() and list(centres[inside & np.isnan(seen[1])]) == [880, 890, 900, 910, 920]

    coarse = np.r_[np.arange(400.0, 701, 20), np.arange(900.0, 1001, 20)]
    centres = np.arange(393.0, 1010, 5)
    seen = Library("", ("a",), coarse, coarse[None] / 1e3).on(Bands.of(centres, np.full(len(centres), 6)))[0]
    covered = (centres > 400) & (centres < 1000) & ~((centres > 700) & (centres < 900))
    np.testing.assert_allclose(seen, np.where(covered, centres / 1e3, np.nan))


@pytest.mark.parametrize(
    ("names", "labels"),
    [
        ("oak (1)|oak (2)|pine_01|pine_02|site_3", "oak|oak|pine|pine|site_3"),
        ("oak|oak.1|Corn-notill|Corn-mintill", "oak|oak|Corn-notill|Corn-mintill"),
        ("a00001.asd|a00002.asd|b00001.asd|b00002.asd", "a|a|b|b"),
        ("class_1|class_2|class_3", "class_1|class_2|class_3"),
        ("class 1|class 1|class 2|class 2|water", "class 1|class 1|class 2|class 2|water"),
        ("class_1|class_1.1|class_2|class_2.1", "class_1|class_1|class_2|class_2"),
        ("1|1.1|2|2.1", "1|1|2|2"),
        ("0.5|0.25|1.5", "0.5|0.25|1.5"),
    ],
)
def test_replicates_share_a_class(names, labels):
    names = tuple(names.split("|"))
    assert Library("", names, NM, VALUES[: len(names)]).labels() == labels.split("|")


def test_metadata_is_joined_by_name_and_a_sidecar_is_found(table, tmp_path, caplog):
    file = sli(tmp_path, VALUES[:3], NM, ["a", "b", "a"])
    table([["spectra names", "class"], ["a", "x"], ["b", "y"], ["a", "z"]])
    assert read_library(file).labels() == read_library(tmp_path / "lib.hdr").labels() == ["x", "y", "z"]
    library = read_library(file, table([["Soil survey"], ["clay", "sample"], ["1,5", "A.asd"]], "m.csv", delimiter=";"))
    np.testing.assert_array_equal(library.numbers("clay"), [1.5, np.nan, 1.5])
    assert "no row for 1 of the spectra, such as 'b'" in caplog.text
    with refused("m.csv", "no column holds the names", "'a'"):
        read_library(file, table([["name", "clay"], ["c", 1]], "m.csv"))
    table(columns(["a", "b"], VALUES[:2]))  # the same stem, but no sidecar
    assert read_library(file).metadata == {}


def test_a_folder_of_spectra_on_different_grids(table, tmp_path, caplog):
    fine = np.arange(500.0, 1200, 5)
    table(columns(["reflectance", "sd"], [NM / 2000, NM * 0 + 0.01]), "field/oak10.csv")
    table(columns(["reflectance"], [fine / 4000], fine / 1000), "field/oak2.csv")
    table([["name", "height"], ["oak2", 3], ["oak10", 4]], "field/metadata.csv")
    library = read_library(tmp_path / "field")
    assert library.names == ("oak2", "oak10") and library.metadata == {"height": ("3", "4")}
    assert "oak10.csv" in caplog.text and "without 'sd'" in caplog.text
    seen = library.on(Bands.of(np.array([430, 777, 1100.0]), np.full(3, 5)))
    np.testing.assert_allclose(seen, [[np.nan, 777 / 4000, 1100 / 4000], [430 / 2000, 777 / 2000, np.nan]])


def test_xarray_objects(table):
    library = read_library(
        table([["name", "plot", "clay", *NM], ["a", "007", 1.5, *VALUES[0]], ["a", "8", "", *VALUES[1]]])
    )
    dataset = library.to_xarray()
    assert list(dataset["plot"].values) == ["007", "8"]
    assert dataset["clay"].dtype == float and read_library(dataset).metadata == library.metadata
    assert_is(read_library(dataset.reflectance.T.isel(wavelength=slice(None, None, -1))), "aa", VALUES[:2])
    assert_is(read_library(dataset.isel(spectrum=1)), "a", VALUES[1:2])
    with refused("spectra by wavelength"):
        read_library(xr.DataArray(np.ones((2, 2, len(NM))), {"wavelength": NM}, ("y", "x", "wavelength")))


def test_what_is_no_library(table, tmp_path):
    (tmp_path / "labels.tif").write_bytes(b"II*\0" + bytes(200))
    (tmp_path / "cube.hdr").write_text("ENVI\nsamples = 1\nlines = 1\nbands = 3\nwavelength = {400, 500, 600}\n")
    others = [tmp_path / "labels.tif", tmp_path / "cube.hdr", tmp_path / "absent.csv", tmp_path]
    points = [[400 + 10 * at, 300 + at, 1 + at % 2] for at in range(9)]
    others += [table([[*titles, "class"], *points], f"{titles[0]}.csv") for titles in ("xy", ("col", "row"))]
    others.append(
        table([["lon", "lat", "class", "file"], *([72.1, 23.2, "rice", f"{at}.jpg"] for at in "123")], "p.csv")
    )
    damaged = table([*columns("ab", VALUES[:2]), [1050, "0.2x", 0.1], [1100, 0.2, 0.1]])
    assert [file.name for file in (*others, damaged) if is_library(Location.of(file))] == ["lib.csv"]
    with refused("lib.csv", "line 15", "'0.2x'"):
        read_library(damaged)
    with refused("cube.hdr", "is no library"):
        read_library(tmp_path / "cube.hdr")


def test_real_field_files_and_tables(data):
    targets = read_library(data / "pasadena/field/targets.csv")
    assert targets.names == ("BeckmanLawn", "AstroGreenBaseball", "Horse_Trial2")
    assert targets.numbers("latitude")[0] == 34.139247
    assert read_library(data / "pasadena/field").names == targets.names
    files = [data / "awkward/field" / name for name in ("svc.sig", "spectral-evolution.sed", "ecostress.txt")]
    mixed = read_library([*files, data / "field/ribb00001.asd"])
    bands = Bands.of(np.arange(450.0, 2400, 10), np.full(195, 10))
    for spectrum, file in zip(mixed.on(bands), files, strict=False):
        errors = abs(spectrum - read_library(file).on(bands)[0])
        assert np.median(errors[bands.good]) < 1e-4  # one of them has zeros, which are gaps, in a water vapour band
    assert read_library(data / "analysis/snow.csv").numbers("cosine illumination")[1] == 0.40604
    coast = read_library(data / "analysis/water-coastcolour.csv")
    assert coast.values.shape == (336, 9) and np.isnan(coast.numbers("X.TSM..mg.l.")[0])
    assert not any(
        is_library(Location.of(data / "field" / name)) for name in ("DPSS20160610.log", "aeronet-AOD15-example.txt")
    )
