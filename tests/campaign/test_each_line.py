"""The verbs that take a whole OUT."""

import json
from pathlib import Path

import numpy as np
import pytest

import avng_dask
from avng_dask.simulation import surfaces
from tests.campaign.support import FAR, FIRST, SECOND
from tests.support import avng, refused
from tests.validation.support import FINE, NOW, targets

pytestmark = pytest.mark.slow

NEXT_DAY = NOW.replace("02-10", "02-11")


def test_derive_and_export_give_each_chosen_line_what_it_gets_alone(three_lines, tmp_path):
    said = avng(
        "derive", three_lines, tmp_path / "{line}/ndvi.tif", "--layers", "ndvi", "--end", "2016-02-11", "--json"
    )
    assert json.loads(said.stdout)["files"] == {line: str(tmp_path / line / "ndvi.tif") for line in (FIRST, SECOND)}
    alone = avng_dask.derive(three_lines / SECOND, tmp_path / "ndvi.tif", layers="ndvi")
    assert (tmp_path / SECOND / "ndvi.tif").read_bytes() == Path(alone).read_bytes()
    files = avng_dask.export(three_lines, tmp_path / "rgb.nc", bands="640,550", verdict="poor")
    assert files == {FAR: str(tmp_path / f"{FAR}_rgb.nc")}
    assert (
        Path(files[FAR]).read_bytes()
        == Path(avng_dask.export(three_lines / FAR, tmp_path / "x.nc", bands="640,550")).read_bytes()
    )
    assert list(avng_dask.derive(three_lines, layers="ndvi", bbox=(73.9, 22, 74.1, 24))) == [FAR]


def test_one_lines_failure_stops_no_other_and_filters_need_an_out(campaign, tmp_path):
    (tmp_path / f"{FIRST}_x.tif").write_text("mine")
    with refused("1 of 3 lines failed", f"{FIRST}_x.tif"):
        avng_dask.export(campaign, tmp_path / "x.tif", bands="550")
    assert (tmp_path / f"{FAR}_x.tif").exists() and (tmp_path / f"{FIRST}_x.tif").read_text() == "mine"
    with refused("no published line passes"):
        avng_dask.derive(campaign, layers="ndvi", start="2020-01-01")
    with refused("is no OUT", "verdict"):
        avng_dask.derive(campaign / FIRST, layers="ndvi", verdict="good")


def test_library_takes_each_point_from_every_line_that_holds_it(three_lines, tmp_path, caplog):
    columns = {"west": 0, "shared": 5, "sea": 900}
    rows = "".join(f"{name},22.99991,{73 + 4.9e-5 * column}\n" for name, column in columns.items())
    (points := tmp_path / "points.csv").write_text(f"name,latitude,longitude\n{rows}")
    taken = avng_dask.library(three_lines, tmp_path / "plots.csv", at=points)
    assert taken.spectrum.values.tolist() == [f"west {FIRST}", f"shared {FIRST}", f"shared {SECOND}"]
    assert taken["line"].values.tolist() == [FIRST, FIRST, SECOND] and "the first is sea" in caplog.text
    assert "lie off" not in caplog.text
    pixel = avng_dask.open_l2(three_lines / SECOND).reflectance.sel(wavelength=550, method="nearest")[2, 1]
    np.testing.assert_allclose(taken.reflectance.sel(wavelength=550, method="nearest")[2], pixel, rtol=1e-6)
    avng("library", "build", three_lines, tmp_path / "late.csv", "--at", points, "--start", "2016-02-11", check=True)
    assert avng_dask.library(tmp_path / "late.csv").spectrum.values.tolist() == [f"shared {SECOND}"]


def test_one_validate_scores_both_pasadena_lines(data, tmp_path, cluster):
    lines = ["ang20171108t184227", "ang20171108t184829"]
    for line in lines:
        avng_dask.process(data / "pasadena" / line, tmp_path, **cluster)
    report = json.loads(avng("validate", tmp_path, data / "pasadena/field/targets.csv", "--json", check=True).stdout)
    pairs = [(each["flight_id"], each["name"]) for each in report["matchups"]]
    assert pairs == [(lines[0], "BeckmanLawn"), (lines[0], "AstroGreenBaseball"), (lines[1], "Horse_Trial2")]
    assert report["rejected"] == report["unmatched"] == [] and report["statistics"]["reflectance"]["rmse"] < 0.02
    assert (
        avng_dask.validate(tmp_path / lines[1], data / "pasadena/field/targets.csv")["matchups"][0]["rmse"]
        == (report["matchups"][2]["rmse"])
    )


def test_a_campaigns_report_has_each_table_and_says_what_no_line_holds(campaign, tmp_path, browser):
    soil, water = surfaces.soil(FINE), surfaces.water_rrs(FINE)
    table = targets(
        tmp_path,
        ("<i>soil", 2, 1, NOW, "reflectance", soil),
        ("lake", 2, 11, NEXT_DAY, "rrs", water),
        ("camp", 500, 0, NOW, "aod550", 0.25),
        ("sonde", 500, 0, NEXT_DAY, "water_vapour", 1.7),
        ("dry", 2, 1, NOW, "rrs", water),
        ("late", 2, 1, "2016-02-20T06:00Z", "aod550", 0.25),
        ("away", 900, 1, NOW, "reflectance", soil),
    )
    report = avng_dask.validate(campaign, table)
    lines = {each["name"]: each["flight_id"] for each in report["matchups"]}
    assert lines == {"<i>soil": FIRST, "camp": FIRST, "lake": SECOND, "sonde": SECOND}
    assert [(each["name"], each["reason"]) for each in report["rejected"]] == [("dry", "its pixel is not water")]
    assert [each["reason"][:20] for each in report["unmatched"]] == ["out of range in time", "no line comes within"]
    assert not (campaign / FAR / "field-data").exists()
    with browser as chromium:
        page = chromium.new_page()
        page.goto((campaign / "index.html").as_uri())
        page.click("text=Validation report")
        assert page.inner_text("#aod550 tr:nth-child(2)").split("\t")[2:6] == ["22.97750", "73.00000", "0.200", "0.250"]
        assert "2016-02-11\t22.97750\t73.00000\t22.999" in page.inner_text("#water_vapour")
        carder = next(each["carder_error"] for each in report["matchups"] if each["name"] == "lake")
        assert f"\t{carder:.1f}\t" in page.inner_text("#rrs") and "<i>soil" in page.inner_text("#reflectance")
        assert page.evaluate("[...document.images].filter(image => image.naturalWidth).length") == 4
        page.click("#rrs a")
        assert page.title().startswith(SECOND)


def test_a_corrected_table_takes_its_plot_from_one_line_to_another(campaign, tmp_path, cluster):
    def stored():
        return json.loads((campaign / "validation.json").read_text())

    avng_dask.validate(
        campaign, targets(tmp_path, ("camp", 0, 0, NOW, "aod550", 0.25), ("x", 9e4, 0, NOW, "aod550", 1))
    )
    report = avng_dask.validate(campaign, targets(tmp_path, ("camp", 0, 0, NEXT_DAY, "aod550", 0.25)))
    assert [each["flight_id"] for each in report["matchups"]] == [SECOND] and report["unmatched"] == []
    avng_dask.reprocess(campaign, lines=SECOND, aod=0.3, **cluster)
    assert [round(each["retrieved"], 2) for each in stored()["matchups"]] == [0.3]
