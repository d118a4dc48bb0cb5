import json
from pathlib import Path

import numpy as np
import pytest

import avng_dask
from avng_dask.simulation import surfaces
from tests.support import avng, refused, small_scene
from tests.validation.support import FINE, NOW, targets
from tools import scenes
from tools.accuracy import SCORED
from tools.scenes import LINE, NM, write_envi

pytestmark = pytest.mark.slow


def test_pasadena_scores_its_own_targets_and_lists_the_other(real):
    product = real.process(real.data / "pasadena" / "ang20171108t184227", aod=0.06)
    report = json.loads(
        avng("validate", product.product, real.data / "pasadena/field/targets.csv", "--json", check=True).stdout
    )
    assert report == json.loads(Path(product.report).with_suffix(".json").read_text())
    assert [(m["name"], m["quantity"], m["n"], m["pixels"]) for m in report["matchups"]] == [
        (name, "reflectance", SCORED.sum(), 1) for name in ("BeckmanLawn", "AstroGreenBaseball")
    ]
    assert [(r["name"], r["reason"][:12]) for r in report["rejected"]] == [("Horse_Trial2", "out of range")]


def test_each_quantity_is_matched_and_each_rejection_has_its_reason(bench, tmp_path):
    scene = small_scene()
    scene.radiance[5:, :, :2] = scenes.by_own_model(scenes.side_by_side([surfaces.cloud(NM)])).radiance
    soil, rrs = surfaces.soil(FINE), surfaces.water_rrs(FINE)
    table = targets(
        tmp_path,
        ("soil", 2, 1, NOW, "reflectance", soil + 0.02),
        ("lake", 2, 7, NOW, "rrs", rrs),
        ("photometer", 500, 0, NOW, "aod550", 0.25),
        ("gps", 2, 1, NOW, "water_vapour", 1.7),
        ("cloudy", 5, 0, NOW, "reflectance", soil),
        ("dry", 2, 1, NOW, "rrs", rrs),
        ("late", 2, 1, "2016-02-10T07:00Z", "aod550", 0.25),
        ("far", 20, 1, NOW, "reflectance", soil),
    )
    scene.loc[:, 2] = 300
    scene.radiance[5, :, 2:] = -9999
    report = avng_dask.validate(bench.process(scene, aod=0.2), table, match_pixels=3)
    found = {matchup["name"]: matchup for matchup in report["matchups"]}
    assert found["soil"]["pixels"] == 6  # the vegetation beside it is left out
    assert found["soil"]["bias"] == pytest.approx(-0.02, abs=0.002) and found["lake"]["rmse"] < 0.0015
    assert 0 < found["lake"]["carder_error"] < 38 and found["lake"]["spectral_angle"] < 10
    assert found["gps"]["bias"] == pytest.approx(0.1, abs=0.03)
    reasons = {rejected["name"]: rejected["reason"] for rejected in report["rejected"]}
    assert found["photometer"]["bias"] == pytest.approx(-0.05) and found["photometer"]["origin"] == "given"
    for name, part in {
        "cloudy": "flagged cloud",
        "dry": "not water",
        "late": "limit is 30 minutes",
        "far": "limit is 30 m",
    }.items():
        assert part in reasons.pop(name)
    assert not reasons and report["statistics"].keys() == {"reflectance", "rrs", "aod550", "water_vapour"}


def test_field_files_beside_a_delivery_are_used_and_outlive_reprocessing(tmp_path, cluster):
    folder = small_scene().write(tmp_path / "line")
    targets(folder, ("soil", 2, 1, NOW, "reflectance", surfaces.soil(FINE)))
    (folder / "README.txt").write_text("Flown in the morning.")
    (folder / "broken.csv").write_text("name,lat,lon,time,aod550\nA,23,73,soon,0.1")
    report = json.loads(
        Path(avng_dask.process(folder, tmp_path / "out", **cluster).report).with_suffix(".json").read_text()
    )
    assert [matchup["name"] for matchup in report["matchups"]] == ["soil"] and not report["rejected"]
    assert sum("field file" in warning for warning in report["warnings"]) == 1
    avng_dask.reprocess(tmp_path / "out", aod=0.2, **cluster)
    more = targets(tmp_path, ("sun", 2, 1, NOW, "aod550", 0.2)).rename(tmp_path / "more.csv")
    for options, names in (({}, ["soil", "sun"]), ({}, ["soil", "sun"]), ({"replace": True}, ["sun"])):
        assert [m["name"] for m in avng_dask.validate(tmp_path / "out" / LINE, more, **options)["matchups"]] == names


def test_tables_of_one_name_in_two_folders_both_count(bench, tmp_path):
    product = bench.process(small_scene())
    for name in ("north", "south"):
        (tmp_path / name).mkdir()
        report = avng_dask.validate(product, targets(tmp_path / name, (name, 2, 1, NOW, "aod550", 0.2)))
    assert [matchup["name"] for matchup in report["matchups"]] == ["north", "south"]


def test_another_cube_as_the_reference(bench, tmp_path):
    product = bench.process(small_scene())
    cube = avng_dask.open_l2(product).reflectance.transpose("y", "wavelength", "x").values
    write_envi(tmp_path / "jpl_rfl", (cube + 0.01).astype("f4"), {"wavelength": NM / 1000})
    write_envi(tmp_path / "small_rfl", cube[:3].astype("f4"), {"wavelength": NM})
    report = avng_dask.validate(product, [tmp_path / "jpl_rfl", tmp_path / "small_rfl.hdr", product.product])
    assert [matchup["bias"] for matchup in report["matchups"]] == pytest.approx([-0.01, 0], abs=1e-5)
    assert report["matchups"][1]["rmse"] == 0 and "size" in report["rejected"][0]["reason"]


def test_a_mapped_reference_of_any_format_is_paired_by_position(bench, tmp_path):
    product = bench.process(small_scene())
    files = [tmp_path / name for name in ("envi.hdr", "geotiff.tif", "netcdf.nc")]
    for file in files:
        avng_dask.export(product, file, north_up=True)
    matchups = avng_dask.validate(product, files)["matchups"]
    assert [matchup["name"] for matchup in matchups] == [file.name for file in files]
    assert all(matchup["pixels"] == 48 and matchup["rmse"] < 1e-6 for matchup in matchups)


def test_calibration_recovers_a_gain_curve_on_a_playa_and_the_gains_apply(bench, tmp_path, real_6s):
    def playa(nm):
        return surfaces.soil(nm, 0.55)

    injected = 1 + 0.06 * np.sin(NM / 300) + 0.02 * (NM > 1300)
    scene = scenes.by_direct_6s(scenes.side_by_side([playa(NM)], 9, 9), scenes.STATE).noisy()
    scene.radiance /= injected[:, None].astype("f4")
    table = targets(tmp_path, ("playa", 4, 4, NOW, "reflectance", playa(FINE)), ("sun", 4, 4, NOW, "aod550", 0.2))
    product = bench.process(scene)
    result = avng_dask.calibrate(product, table, water_vapour=scenes.WATER_VAPOUR, match_pixels=9)
    gain, uncertainty = (np.array(result[name], float)[SCORED] for name in ("gain", "uncertainty"))
    assert abs(gain / injected[SCORED] - 1).max() < 0.01 and result["targets"][0]["aod_origin"] == "measured: sun"
    np.testing.assert_allclose(
        uncertainty, gain * np.linalg.norm(np.array(list(result["budget"].values()), float)[:, SCORED], axis=0)
    )
    assert "Vicarious calibration" in Path(product.report).read_text()
    fixed = bench.l2(scene, aod=0.2, aerosol="continental", gains=result["gains_file"]).reflectance.mean(("y", "x"))
    assert np.sqrt(np.mean((fixed - playa(NM))[SCORED] ** 2)) < 0.002


def test_calibration_on_pasadena(real):
    product = real.process(real.data / "pasadena" / "ang20171108t184829", aod=0.06)
    result = json.loads(
        avng("calibrate", product.product, real.data / "pasadena/field/targets.csv", "--json", check=True).stdout
    )
    assert [target["name"] for target in result["targets"]] == ["Horse_Trial2"] and len(result["rejected"]) == 2
    assert result["median_gain"] == pytest.approx(1, abs=0.1) and len(result["gain"]) == 425


def test_calibration_needs_a_target_and_gains_need_every_band(bench, tmp_path):
    with refused("no reflectance target", "out of range"):
        avng_dask.calibrate(
            bench.process(small_scene()), targets(tmp_path, ("far", 99, 0, NOW, "reflectance", surfaces.soil(FINE)))
        )
    (tmp_path / "gains.csv").write_text("wavelength_nm,gain\n400,1\n405,1\n410,1\n")
    with refused("gains.csv", "no gain for the band"):
        bench.process(small_scene(), gains=tmp_path / "gains.csv")


def test_a_daily_mean_is_matched_by_day_and_labelled(bench, tmp_path):
    head = "Daily Averages\nDate(dd:mm:yyyy),Time(hh:mm:ss),AOD_551nm,AERONET_Site,Site_Latitude,Site_Longitude\n"
    days = [("09", 0.5, "Near"), ("10", 0.25, "Near"), ("11", 0.5, "Near"), ("09", 0.5, "Early")]
    rows = [f"{day}:02:2016,12:00:00,{aod},{site},23,73" for day, aod, site in days]
    (tmp_path / "daily.lev20").write_text(head + "\n".join(rows))
    product = bench.process(small_scene(), aod=0.2)
    said = avng("validate", product.product, tmp_path / "daily.lev20", check=True).stdout
    report = avng_dask.validate(product, [])
    (found,), (rejected,) = report["matchups"], report["rejected"]
    assert (found["name"], found["reference"], found["minutes"]) == ("Near (daily mean)", 0.25, None)
    assert "nearest daily mean is of 2016-02-09" in rejected["reason"]
    assert "daily.lev20: a mean over the UTC day" in said
    assert "daily.lev20: a mean over the UTC day" in Path(product.report).read_text()


def test_only_radcalnets_nearest_spectrum_counts(bench, tmp_path):
    head = "Site:\tTEST01\nLat:\t22.99991\nLon:\t73.000049\nYear:\t2016\t2016\t2016\nDOY(U):\t41\t41\t41\n"
    head += "UTC:\t05:30\t06:00\t07:00\nWV:\t9\t1.8\t9\nAOD:\t0.9\t0.2\t0.9\n"
    nm = np.arange(400, 2501, 10.0)
    rows = [f"{band}\t0.9\t{value}\t0.9" for band, value in zip(nm, surfaces.soil(nm), strict=True)]
    (tmp_path / "day.input").write_text(head + "\n".join(rows))
    product = bench.process(small_scene(), aod=0.2)
    report = avng_dask.validate(product, tmp_path / "day.input")
    ground, aerosol, vapour = report["matchups"]
    assert ground["name"] == "TEST01 06:00" and ground["rmse"] < 0.005 and not report["rejected"]
    assert (aerosol["reference"], vapour["reference"]) == (0.2, 1.8)
    result = avng_dask.calibrate(product, tmp_path / "day.input")
    assert [target["name"] for target in result["targets"]] == ["TEST01 06:00"]
    assert result["median_gain"] == pytest.approx(1, abs=0.01)


def test_the_warning_of_a_broken_field_file_stays_until_it_is_mended(folder, tmp_path, cluster):
    def warned(product):
        report = json.loads(Path(avng_dask.info(product)["report"]).with_suffix(".json").read_text())
        return [warning for warning in report["warnings"] if "field file was not used" in warning]

    table = "name,latitude,longitude,time,aod550\ncamp,23,73,{},0.2\n"
    (folder / "camp.csv").write_text(table.format("01/02/2016 06:15"))
    product = avng_dask.process(folder, tmp_path / "out", **cluster).product
    (warning,) = warned(product)
    avng_dask.validate(product, targets(tmp_path, ("gps", 2, 1, NOW, "water_vapour", 1.7)))
    assert warned(product) == [warning]
    assert avng_dask.reprocess(tmp_path / "out", ozone=0.25, **cluster)["published"] and warned(product) == [warning]
    (tmp_path / "camp.csv").write_text(table.format(NOW))
    assert len(avng_dask.validate(product, tmp_path / "camp.csv")["matchups"]) == 2 and warned(product) == []
