"""A library's classes, fields and gaps, and the forms that other software gives one."""

import io
import zipfile

import numpy as np
import pytest
import xarray as xr

import avng_dask
from tests.analysis.cubes import GROUNDS, save_table
from tests.support import refused
from tools.scenes import NM


def test_a_class_spelt_in_two_ways_is_one(tmp_path):
    rows = ["name,class,500,600,700", "a,For\u00eat,0.1,0.1,0.1", "b,fore\u0302t,0.3,0.3,0.3", "c,eau,0.5,0.5,0.5"]
    (file := tmp_path / "lib.csv").write_text("\n".join(rows), encoding="utf-8")
    means = avng_dask.library(file, average=True).reflectance
    assert means.spectrum.values.tolist() == ["For\u00eat", "eau"]
    np.testing.assert_allclose(means[:, 0], [0.2, 0.5])
    assert avng_dask.library(file, select="class=FOR\u00caT").spectrum.values.tolist() == ["a", "b"]


def test_specchio_names_its_spectra_in_a_row_of_metadata(data):
    found = avng_dask.library(data / "awkward/cubes/specchio-export/space.csv")
    assert found.spectrum.values.tolist() == ["pine_a", "pine_b", "birch_a"]
    assert found["Number of internal Scans"].values.tolist() == [10] * 3 and found.Latitude[0] == 60
    assert found["Loading Time"][2] == "2020-01-01 10:00:02"
    np.testing.assert_allclose(found.reflectance.sel(wavelength=400), [0.1, 0.1026, 0.1333])


def test_the_row_of_names_may_be_anywhere_among_the_metadata(tmp_path):
    above = ["Latitude,60,60,61", "Spectrum ID,7,8,9", "Comment,,wet,", "File Name,a,b,c", "Altitude,340,544,680"]
    (file := tmp_path / "space.csv").write_text("\n".join([*above, *(f"{nm},0.1,0.2,0.3" for nm in NM[:9])]))
    found = avng_dask.library(tmp_path)
    assert found.spectrum.values.tolist() == ["a", "b", "c"] and found.sizes["wavelength"] == 9
    assert found.Comment.values.tolist() == ["", "wet", ""] and found.Altitude.values.tolist() == [340, 544, 680]
    assert found.identical(avng_dask.library(file))


def test_zeroed_bands_are_gaps_but_a_black_spectrum_is_not(tmp_path):
    is_gas, is_seam = (NM > 1330) & (NM < 1440), (NM > 990) & (NM < 1020)
    water = 0.05 * np.clip((900 - NM) / 500, 0, None)
    spectra = {"soil": np.where(is_gas | is_seam, 0, GROUNDS["soil"]), "crop": GROUNDS["crop"] * ~is_seam}
    found = avng_dask.library(save_table(tmp_path / "lib.csv", spectra | {"water": water})).reflectance
    np.testing.assert_array_equal(found.isnull(), [is_gas | is_seam, is_seam, is_seam])
    alone = avng_dask.library(save_table(tmp_path / "water.csv", {"water": water})).reflectance
    assert alone.notnull().all()


def zipped(file, members):
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w") as archive:
        for name, content in members.items():
            archive.writestr(name, content)
    file.write_bytes(buffer.getvalue())
    return file


def test_a_library_opens_in_a_zip_file(tmp_path):
    (folder := tmp_path / "saved").mkdir()
    table = avng_dask.library(save_table(tmp_path / "lib.csv", GROUNDS))
    avng_dask.library(table.assign_coords({"class": ("spectrum", ["bare", "green", "bare"])}), folder / "a.sli")
    members = {f"saved/{file.name}": file.read_bytes() for file in folder.iterdir()}
    file = zipped(tmp_path / "a.zip", members | {"__MACOSX/._a.sli": b"\0", "README.md": b"Ours"})
    assert avng_dask.library(file).identical(avng_dask.library(folder / "a.sli"))
    assert avng_dask.library(f"{file}#bare").spectrum.values.tolist() == ["soil", "clay"]
    assert avng_dask.derive(file, layers="ndvi").ndvi.sel(spectrum="crop") > 0.7


@pytest.mark.parametrize(
    ("members", "cause"),
    [({"a.png": b""}, "no file of spectra"), ({"a/b.sli": b"", "b.sli": b""}, "one name"), ({"b.sli": b"1"}, "header")],
)
def test_a_zip_file_that_is_no_library_is_refused(members, cause, tmp_path):
    with refused("a.zip", cause):
        avng_dask.library(zipped(tmp_path / "a.zip", members))


def test_a_field_never_takes_the_place_of_a_result(tmp_path):
    random = np.random.default_rng(0)
    values, measured = random.uniform(0.1, 0.5, (12, 4)), random.uniform(1, 3, 12).round(3)
    clashing = ("nitrogen", "ndvi", "ndvi_", "class", "fraction", "endmember", "score", "target", "pca", "distance")
    fields = dict.fromkeys(clashing, ("spectrum", measured)) | {"class": ("spectrum", list("ab") * 6)}
    coords = {"spectrum": list("abcdefghijkl"), "wavelength": [480, 560, 661, 862]}
    plain = xr.DataArray(values, coords, ("spectrum", "wavelength"))
    table = plain.assign_coords(fields)
    for verb, options, result in (
        (avng_dask.regress, {"samples": table, "target": "nitrogen"}, "nitrogen"),
        (avng_dask.derive, {"layers": "ndvi"}, "ndvi"),
        (avng_dask.classify, {"train": table[:2], "method": "sam"}, "class"),
        (avng_dask.unmix, {"library": plain[:2]}, "fraction"),
        (avng_dask.detect, {"library": plain[:2], "method": "angle"}, "score"),
        (avng_dask.transform, {"to": "pca", "components": 2}, "pca"),
        (avng_dask.library, {"compare": "angle"}, "distance"),
    ):
        found = verb(table, **options)
        np.testing.assert_array_equal(found[result], verb(plain, **options)[result])
        np.testing.assert_array_equal(found["ndvi__" if result == "ndvi" else f"{result}_"], table[result])
    avng_dask.regress(table, tmp_path / "a.csv", samples=table, target="nitrogen")
    assert not np.allclose(np.loadtxt(tmp_path / "a.csv", delimiter=",", skiprows=1, usecols=1), measured, atol=0.01)
