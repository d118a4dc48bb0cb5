import csv
import errno
import json

import numpy as np
import pandas as pd
import pyproj
import pytest
import shapely
import xarray as xr
from PIL import Image
from scipy.spatial.distance import cdist
from typer.testing import CliRunner

import avng_dask
from avng_dask.bands import Bands
from avng_dask.cli import app
from avng_dask.simulation import surfaces
from avng_dask.storage import outputs
from avng_dask.storage.location import Location
from tests.support import digests, refused

NM = np.arange(400.0, 2451, 10)
GROUNDS = np.array([surfaces.soil(NM), surfaces.vegetation(NM), surfaces.clay(NM)])


def spectra(names, values, **fields):
    coords = {"wavelength": NM, "spectrum": list(names)} | {name: ("spectrum", cells) for name, cells in fields.items()}
    return xr.DataArray(values, coords, ("spectrum", "wavelength"))


def run(*arguments):
    result = CliRunner().invoke(app, ["library", *map(str, arguments)], catch_exceptions=False)
    assert result.exit_code == 0, result.output
    return result.stdout


@pytest.mark.parametrize("suffix", ["sli", "csv"])
@pytest.mark.parametrize("units", ["1", "sr-1"])
@pytest.mark.parametrize(
    "names",
    [["a, {b}; c", "=cmd|x", "धान"], ["sd", "sd", "fwhm"], ["x (%)", "y (%)", "z\n%"], ["1", "2", "-3"], ["mean"]],
)
def test_a_library_comes_back_as_it_was_written(tmp_path, suffix, units, names):
    values = GROUNDS[: len(names)].copy()
    values[0, :3], values[:, 90:95], values[-1, -1] = np.nan, np.nan, -0.01
    given = spectra(names, values, note=["@x, y", "", "007"][: len(names)], west=[-118.5, np.nan, 2][: len(names)])
    made = avng_dask.library(given.assign_attrs(units=units), tmp_path / f"lib.{suffix}")
    back = avng_dask.library(tmp_path / f"lib.{suffix}")
    xr.testing.assert_allclose(back, made)
    assert list(back.spectrum.values) == names and back.reflectance.attrs["units"] == units
    for file in tmp_path.glob("*.csv"):
        cells = [cell for row in csv.reader(file.read_text("utf-8-sig").splitlines()) for cell in row]
        assert not [cell for cell in cells if cell.startswith(("=", "@"))]


def test_spectral_python_opens_our_sli_and_we_open_its(tmp_path):
    envi = pytest.importorskip("spectral.io.envi")
    avng_dask.library(
        spectra(["a, b", "{c}", "d"], GROUNDS).assign_coords(fwhm=("wavelength", NM / 100)), tmp_path / "a.sli"
    )
    theirs = envi.open(tmp_path / "a.hdr")
    assert theirs.names == ["a b", "(c)", "d"]
    np.testing.assert_allclose([theirs.bands.centers, theirs.bands.bandwidths], [NM, NM / 100])
    np.testing.assert_allclose(theirs.spectra, GROUNDS, rtol=1e-6)
    theirs.save(str(tmp_path / "b"))
    np.testing.assert_allclose(avng_dask.library(tmp_path / "b.sli").reflectance, GROUNDS, rtol=1e-6)


def test_only_an_unedited_output_is_replaced(tmp_path):
    given = spectra("abc", GROUNDS, clay=[1, 2, 3])
    given.to_pandas().T.to_csv(tmp_path / "mine.csv")
    (tmp_path / "cube.hdr").write_text("ENVI\n")
    (tmp_path / "photo.png").write_bytes(b"mine")
    avng_dask.library(given, tmp_path / "lib.sli")
    (tmp_path / "link.sli").symlink_to("lib.sli")
    before = digests(tmp_path)
    for source, file, cause in [
        (given, "mine.csv", "no earlier output"),
        (given, "cube.sli", "no earlier output"),
        (given, "photo.png", "no earlier output"),
        (tmp_path / "lib.hdr", "lib.sli", "is an input"),
        (tmp_path / "lib.sli", "link.sli", "is an input"),
        (tmp_path, "lib.sli", "is an input"),
        (given, "lib.txt", "must end in"),
    ]:
        with refused(cause):
            avng_dask.library(source, tmp_path / file)
    assert digests(tmp_path) == before
    avng_dask.library(given.drop_vars("clay")[:2], tmp_path / "lib.sli")
    assert "clay" not in avng_dask.library(tmp_path / "lib.sli").coords
    avng_dask.library(given, tmp_path / "lib.sli")
    (tmp_path / "lib.sli.metadata.csv").write_text("spectra names,class\na,mine\n")
    with refused("lib.sli.metadata.csv", "has changed"):
        avng_dask.library(given, tmp_path / "lib.sli")


def test_a_failed_write_leaves_the_old_library_or_none(tmp_path, monkeypatch):
    file, write, replace = tmp_path / "lib.sli", Location.write, outputs.os.replace
    avng_dask.library(spectra("abc", GROUNDS), file)
    before = digests(tmp_path)

    def full(place, content):
        if isinstance(content, bytes) and content.startswith(b"ENVI"):
            raise OSError(errno.ENOSPC, "no space")
        write(place, content)

    def interrupted(stage, place):
        if str(place) == str(tmp_path / "lib.hdr"):
            raise KeyboardInterrupt
        replace(stage, place)

    with monkeypatch.context() as patch, pytest.raises(OSError, match="no space"):
        patch.setattr(Location, "write", full)
        avng_dask.library(spectra("cba", GROUNDS[::-1]), file)
    assert digests(tmp_path) == before
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(outputs.os, "replace", interrupted)
        avng_dask.library(spectra("cba", GROUNDS[::-1]), file)
    with refused("header (.hdr) is missing"):
        avng_dask.library(file)
    avng_dask.library(spectra("cba", GROUNDS[::-1]), file)


def test_distances_agree_with_scipy():
    found = {
        name: avng_dask.library(spectra("abc", GROUNDS), compare=name).distance
        for name in ("angle", "euclidean", "city-block", "price")
    }
    np.testing.assert_allclose(found["angle"], np.arccos(1 - cdist(GROUNDS, GROUNDS, "cosine")), atol=1e-7)
    np.testing.assert_allclose(found["euclidean"], cdist(GROUNDS, GROUNDS))
    np.testing.assert_allclose(found["city-block"], cdist(GROUNDS, GROUNDS, "cityblock"))
    squares = (GROUNDS[:, None] - GROUNDS) ** 2
    np.testing.assert_allclose(found["price"], np.sqrt(np.trapezoid(squares, NM) / np.ptp(NM)))
    halves = np.array([np.where(NM < 900, 0.2, np.nan), np.where(NM > 1000, 0.2, np.nan), NM * 0 + 0.3])
    np.testing.assert_allclose(avng_dask.library(spectra("abc", halves), compare="price").distance[0], [0, np.nan, 0.1])


def test_outliers_are_named_and_left_out_of_the_average(caplog):
    random = np.random.default_rng(0)
    values = np.repeat(GROUNDS[:2], 10, axis=0) * random.normal(1, 0.05, (20, 1)) + random.normal(
        0, 0.003, (20, len(NM))
    )
    values[:, (NM > 1350) & (NM < 1430)] = random.normal(0, 5, (20, 7))  # the water band, as in the field
    values[[1, 2, 3]], values[15] = GROUNDS[1], values[15] * 0.3  # three wrong targets, and one in shadow
    names = [f"{kind}_{at:02}" for kind in ("soil", "leaf") for at in range(10)]
    given = spectra(names, values, site=["x"] * 20, height=np.arange(20.0))
    made = avng_dask.library(given, drop_outliers=True, average=True)
    assert made.attrs["dropped"] == ["soil_01", "soil_02", "soil_03", "leaf_05"] and "Dropped leaf_05" in caplog.text
    assert list(made.spectrum.values) == ["soil", "leaf"] and list(made["spectra averaged"]) == [7, 9]
    assert list(avng_dask.library(given[:10], average=True).spectrum.values) == ["soil"]
    kept = [0, 4, 5, 6, 7, 8, 9]
    np.testing.assert_allclose(made.reflectance[0], values[kept].mean(axis=0))
    assert made.height[0] == pytest.approx(np.mean(kept)) and list(made.site.values) == ["x", "x"]


@pytest.mark.slow
def test_the_commands(tmp_path):
    names = ["_oak 1", "_oak 2", "$\\frac{$ धान\x1b[2J"]
    spectra(names, GROUNDS).to_pandas().T.to_csv(tmp_path / "in.csv")
    (tmp_path / "about.csv").write_text("name,theme,lai\n_oak 1,tree,1\n_oak 2,tree,2\n")
    lib = tmp_path / "lib.sli"
    assert "spectra: 3" in run("build", tmp_path / "in.csv", lib, "--metadata", tmp_path / "about.csv")
    listed = json.loads(run("list", lib, "--json"))["spectra"]
    assert listed[1] == {"name": "_oak 2", "from_nm": 400, "to_nm": 2450, "fields": {"theme": "tree", "lai": 2}}
    assert listed[2]["fields"]["lai"] is None and run("list", lib, "--select", "theme=TR*").count("tree") == 2
    run("plot", lib, tmp_path / "lib.png")
    assert len(Image.open(tmp_path / "lib.png").getcolors()) > 10
    run("compare", lib, tmp_path / "d.csv", "--measure", "euclidean", "--bands", "400-500,2000-2100")
    part = GROUNDS[:, (NM <= 500) | ((NM >= 2000) & (NM <= 2100))]
    np.testing.assert_allclose(pd.read_csv(tmp_path / "d.csv", index_col=0), cdist(part, part), rtol=1e-5)
    run("resample", lib, tmp_path / "liss.csv", "--to", "liss-iv")
    assert list(pd.read_csv(tmp_path / "liss.csv").wavelength) == [555, 650, 815]
    run("plot", tmp_path / "liss.csv", tmp_path / "lib.png", "--by", "theme", "--average")
    for options, cause in [
        ({"select": "elm"}, "'elm'"),
        ({"by": "kind"}, "'theme', 'lai'"),
        ({"compare": "x"}, "price"),
    ]:
        with refused(cause):
            avng_dask.library(lib, **options)


def test_a_library_from_a_cube_at_points_and_polygons(tmp_path):
    values = GROUNDS[np.arange(6) // 2] * np.linspace(0.8, 1.2, 4)[:, None, None]  # (y, x, band)
    values[0, 0] = np.nan
    coords = {"y": 2_500_035 - 10 * np.arange(4.0), "x": 300_005 + 10 * np.arange(6.0), "wavelength": NM}
    cube = xr.Dataset({"reflectance": (("y", "x", "wavelength"), values, {"grid_mapping": "crs"})}, coords)
    cube["crs"] = ((), 0, pyproj.CRS("EPSG:32643").to_cf())
    box, point, away = shapely.box(300_000, 2_500_020, 300_020, 2_500_040), (300_025, 2_500_005), (310_000, 2_500_005)
    features = [
        {"type": "Feature", "geometry": shapely.geometry.mapping(shape), "properties": {"crop": crop, "lai": lai}}
        for shape, crop, lai in [(shapely.Point(away), "rice", 9), (box, "=bare", 0), (shapely.Point(point), "rice", 3)]
    ]
    crs = {"type": "name", "properties": {"name": "EPSG:32643"}}
    (tmp_path / "at.geojson").write_text(json.dumps({"type": "FeatureCollection", "crs": crs, "features": features}))
    avng_dask.library(cube, tmp_path / "lib.sli", at=tmp_path / "at.geojson")
    made = avng_dask.library(tmp_path / "lib.sli")
    assert list(made["class"].values) == ["=bare", "rice"] and list(made.lai) == [0, 3] and list(made.pixels) == [3, 1]
    expected = [np.nanmean(values[:2, :2], axis=(0, 1)), values[3, 2]]
    np.testing.assert_allclose(made.reflectance, np.where(Bands.of(NM, NM).good, expected, np.nan), rtol=1e-6)
    with refused("is a library"):
        avng_dask.library(made, at=tmp_path / "at.geojson")


def test_noise_in_a_water_band_does_not_decide_a_distance(caplog):
    values, is_water = GROUNDS.copy(), (NM > 1790) & (NM < 1965)
    values[0, is_water] = np.random.default_rng(0).normal(0, 5, is_water.sum())
    found = avng_dask.library(spectra("abc", values), compare="euclidean").distance
    np.testing.assert_allclose(found, cdist(values[:, ~is_water], values[:, ~is_water]))
    assert "noise in 1790-1965 nm" in caplog.text
    found = avng_dask.library(spectra("abc", values), compare="euclidean", bands="400-2500").distance
    np.testing.assert_allclose(found, cdist(values, values))


def test_spectra_are_not_taken_for_response_curves(tmp_path):
    for name in ("other.sli", "other.csv"):
        avng_dask.library(spectra("abc", GROUNDS)[:, 10:50:4], tmp_path / name)
    made = avng_dask.library(spectra("abc", GROUNDS), to=tmp_path / "other.hdr")
    np.testing.assert_array_equal(made.wavelength, NM[10:50:4])
    with refused("other.csv", "no response curves"):
        avng_dask.library(spectra("abc", GROUNDS), to=tmp_path / "other.csv")
