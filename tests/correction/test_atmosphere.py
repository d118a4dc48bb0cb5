"""The setting `atmosphere`, through the public verbs."""

import json
import shutil
from pathlib import Path

import pytest
import xarray as xr

import avng_dask
from tests.support import avng, refused, small_scene
from tools.priors import modtran_with_photometer
from tools.scenes import LINE, corrected

TITLES = "name,latitude,longitude,time,aod550,water_vapour\n"
NEAR = "Roof,23.01,73.0,2016-02-10T06:10Z,0.31,1.7\n"
OTHER_DAY = "Roof,23.01,73.0,2016-02-13T06:10Z,0.9,3.0\n"
NEIGHBOUR = "ang20160210t062000"


def table(file, *rows):
    file.write_text(TITLES + "".join(rows))
    return file


def report(result):
    return json.loads(Path(result.report).with_suffix(".json").read_text())


def key(result):
    return Path(result.l2).parent.name


def states(out, **settings):
    return [line["state"] for line in avng_dask.status(out, **settings)]


def evidence(folder, *atmosphere, **settings):
    l2 = avng_dask.correct(avng_dask.open_delivery(folder), atmosphere=atmosphere, **settings)
    return json.loads(l2.scene).get("atmosphere")


@pytest.fixture(scope="module")
def made(cluster, tmp_path_factory):
    """A line, with a photometer's file both beside it and as its evidence. Read-only: tests share it."""
    root = tmp_path_factory.mktemp("atmosphere")
    file = table(small_scene().write(root / "line") / "roof.csv", NEAR)
    return avng_dask.process(file.parent, root / "out", atmosphere=file, **cluster)


@pytest.fixture
def out(made, tmp_path):
    return shutil.copytree(Path(made.product).parent, tmp_path / "moved")


@pytest.fixture
def neighbour(tmp_path):
    return small_scene().write(tmp_path / "neighbour", NEIGHBOUR)


def test_the_product_says_what_was_used_and_equals_correct(made, folder, tmp_path):
    used = report(made)["scene"]["atmosphere"]["aod550"]
    assert used["mean"] == 0.31
    assert 0.015 < used["error"] < 0.03
    (source,) = used["sources"]
    assert (source["name"], source["source"], source["weight"]) == ("Roof", "roof.csv", 1)
    assert source["distance_km"] == pytest.approx(1.1, abs=0.05)
    stored = avng_dask.open_l2(made)
    assert json.loads(stored.settings) == {"atmosphere": ["inputs/atmosphere.json"]}
    lazy = avng_dask.correct(avng_dask.open_delivery(folder), atmosphere=table(tmp_path / "roof.csv", NEAR))
    assert (lazy.run_key, lazy.scene) == (stored.run_key, stored.scene)
    xr.testing.assert_equal(lazy.reflectance, stored.reflectance)


def test_a_line_goes_stale_only_when_its_own_evidence_changes(out, tmp_path):
    assert states(out) == ["done"]
    assert states(out, atmosphere=table(tmp_path / "renamed.csv", OTHER_DAY, NEAR, NEAR)) == ["done"]
    assert states(out, atmosphere=table(tmp_path / "mended.csv", NEAR.replace("0.31", "0.35"))) == ["stale"]
    assert states(out, atmosphere=()) == ["stale"]


def test_reprocessing_a_moved_archive_keeps_the_evidence(made, out, cluster):
    assert avng_dask.reprocess(out, ozone=0.25, prune=True, **cluster)["published"] == [LINE]
    assert json.loads(avng_dask.open_l2(out / LINE).scene)["atmosphere"] == report(made)["scene"]["atmosphere"]
    assert states(out) == ["done"]


def test_a_file_with_nothing_near_says_how_far_and_changes_nothing(folder, tmp_path, cluster):
    far = table(tmp_path / "far.csv", OTHER_DAY.replace("23.01", "26"))
    result = avng_dask.process(folder, tmp_path / "out", atmosphere=far, keep_l1=False, **cluster)
    (warning,) = [each for each in report(result)["warnings"] if "far.csv" in each]
    assert "334 km and 3 days from the line" in warning
    assert key(avng_dask.process(folder, tmp_path / "out", keep_l1=False, **cluster)) == key(result)
    assert warning in json.loads(avng_dask.correct(avng_dask.open_delivery(folder), atmosphere=far).scene)["warnings"]


def test_the_warning_of_a_file_with_nothing_near_stays_until_the_setting_is_given_anew(out, tmp_path, cluster):
    def warned(found):
        return [each for each in found["warnings"] if "far.csv" in each]

    def reprocessed(**settings):
        assert avng_dask.reprocess(out, **settings, **cluster)["published"] == [LINE]
        run_key = avng_dask.open_l2(out / LINE).run_key
        return json.loads((out / LINE / run_key / "report.json").read_text())

    far, near = table(tmp_path / "far.csv", OTHER_DAY), table(tmp_path / "near.csv", NEAR)
    (warning,) = warned(reprocessed(atmosphere=far))
    far.unlink()
    assert warned(avng_dask.validate(out / LINE, near)) == [warning]
    assert warned(reprocessed(ozone=0.25)) == [warning]
    assert not warned(reprocessed(atmosphere=near))


def test_evidence_is_labelled_and_not_scored_but_other_stations_are(made, out, tmp_path):
    beside = report(made)
    labelled = {each["quantity"]: each.get("used_as_evidence", False) for each in beside["matchups"]}
    assert labelled == {"aod550": True, "water_vapour": False}  # the line measured its own water vapour
    assert list(beside["statistics"]) == ["water_vapour"]
    rows = (
        NEAR.replace("Roof", "Renamed"),
        "Roof,23.01,73,2016-02-10T06:20Z,0.4,\n",
        "Lawn,23.01,73,2016-02-10T06:12Z,0.2,\n",
    )
    later = avng_dask.validate(out / LINE, table(tmp_path / "later.csv", *rows))
    scored = [
        each["name"] for each in later["matchups"] if each["quantity"] == "aod550" and "used_as_evidence" not in each
    ]
    assert scored == ["Lawn"]
    assert later["statistics"]["aod550"]["n"] == 1


def test_settings_win(folder, tmp_path):
    file = tmp_path / "optics.csv"
    file.write_text("lat,lon,time,aod440,aod870,ssa550,pwv\n23,73,2016-02-10T06:10Z,0.6,0.3,0.85,2\n")
    assert list(evidence(folder, file)) == ["aod550", "angstrom", "albedo", "water_vapour"]
    assert list(evidence(folder, file, aod=0.1, water_vapour=1)) == ["angstrom", "albedo"]
    assert list(evidence(folder, file, aerosol="rural")) == ["aod550", "water_vapour"]


def test_a_photometer_counts_once_through_a_neighbour(made, neighbour, tmp_path):
    through = evidence(neighbour, made)
    assert through == evidence(neighbour, made, table(tmp_path / "roof.csv", NEAR))
    assert through == evidence(neighbour, Path(made.product).parent)
    assert [each["readings"] for each in through["aod550"]["sources"] if each["name"] == "Roof"] == [1]
    mended = evidence(neighbour, made, table(tmp_path / "mended.csv", NEAR.replace("0.31", "0.35")))
    assert {each["source"] for each in mended["aod550"]["sources"]} <= {"mended.csv", LINE}


def test_lines_serve_each_other_but_never_themselves(folder, neighbour, tmp_path, cluster, caplog):
    out = tmp_path / "out"
    first = avng_dask.process(folder, out, **cluster)
    assert evidence(folder, first) is None
    assert "a line cannot be its own evidence" in caplog.text
    second = avng_dask.process(neighbour, out, atmosphere=first, **cluster)
    used = report(second)["scene"]["atmosphere"]["aod550"]
    assert used["mean"] == pytest.approx(report(first)["layers"]["aod550"]["median"], abs=0.01)
    assert used["error"] == pytest.approx(report(first)["scene"]["aod_error"], abs=0.015)
    assert avng_dask.reprocess(out, atmosphere=out, **cluster)["published"] == [LINE]
    back = json.loads(avng_dask.open_l2(out / LINE).scene)["atmosphere"]
    assert [each["name"] for each in back["aod550"]["sources"]] == [NEIGHBOUR]
    assert back["aod550"]["error"] > 0.9 * used["error"]  # its own AOD did not come back to sharpen it
    assert states(out, atmosphere=out) == ["done", "done"]
    avng_dask.reprocess(out, lines=[NEIGHBOUR], aod=0.9, **cluster)
    assert states(out, atmosphere=out)[0] == "stale"


def test_a_default_aod_is_no_evidence(folder, neighbour, tmp_path, cluster, caplog):
    assumed = avng_dask.process(folder, tmp_path / "out", aod_method="dark-vegetation", **cluster)
    assert report(assumed)["scene"]["aod_source"] == "default"
    assert evidence(neighbour, assumed) is None
    assert "its AOD was not measured" in caplog.text


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (None, "no such file"),
        (b"\x89PNG" + bytes(range(256)), "not a product"),
        (b"400,0.1\n500,0.2\n600,0.3\n", "holds no AOD"),
        (b"lat,lon,time,aod550\n23,73,,0.3\n", "with a place and a time"),
        (b"lat,lon,time,ssa\n23,73,2016-02-10T06:10Z,92\n", "line 2: a single-scattering albedo of 92"),
    ],
)
def test_a_bad_file_is_refused_before_any_work(content, cause, folder, out, tmp_path):
    file, fresh = tmp_path / "bad.csv", tmp_path / "fresh"
    if content:
        file.write_bytes(content)
    for call in (
        lambda: avng_dask.process(folder, fresh, atmosphere=file),
        lambda: avng_dask.process(folder, fresh, all_lines=True, atmosphere=file),
        lambda: avng_dask.reprocess(out, atmosphere=file),
        lambda: avng_dask.status(out, atmosphere=file),
        lambda: avng_dask.serve(folder, out, port=0, atmosphere=file),
    ):
        with refused(str(file), cause):
            call()
    assert not fresh.exists()


def test_the_setting_takes_one_location_or_several_from_anywhere(made, tmp_path, monkeypatch):
    one, two = str(table(tmp_path / "a, b.csv")), str(tmp_path / "c.csv")
    assert avng_dask.Settings(atmosphere=one).atmosphere == (one,)
    assert avng_dask.Settings(atmosphere=[made, Path(two), two]).atmosphere == (made.product, two)
    for written, expected in (('"c.csv"', (two,)), ('["a, b.csv", "c.csv"]', (one, two))):
        (tmp_path / "site.toml").write_text(f"atmosphere = {written}")
        assert avng_dask.Settings.load(tmp_path / "site.toml").atmosphere == expected
    with refused("a URL holds credentials"):
        avng_dask.Settings.load(atmosphere=[two, "https://me:secret@127.0.0.1/a.csv"])
    with refused("setting 'atmosphere'"):
        avng_dask.Settings.load(atmosphere=3)
    monkeypatch.setenv("AVNG_ATMOSPHERE", f"{two},s3://bucket/d.csv")
    assert avng_dask.Settings().atmosphere == (two, "s3://bucket/d.csv")


@pytest.mark.slow
def test_the_option_may_be_repeated(out, tmp_path):
    files = table(tmp_path / "a.csv", NEAR), table(tmp_path / "b.csv", OTHER_DAY)
    assert " done " in avng("status", out, "--atmosphere", files[0], "--atmosphere", files[1]).stdout
    assert " done " in avng("status", out).stdout


def test_a_sounding_and_a_photometer_stand_in_for_the_defaults(tmp_path):
    water = small_scene()
    water.radiance[:] = water.radiance[:, :, -1:]
    l2 = corrected(water, atmosphere=table(tmp_path / "roof.csv", NEAR), aod_method="dark-vegetation")
    scene = json.loads(l2.scene)
    assert (scene["aod_source"], scene["water_vapour_source"]) == ("prior", "prior")
    assert (float(l2.aod550.median()), float(l2.water_vapour.median())) == pytest.approx((0.31, 1.7), abs=0.002)


@pytest.mark.slow
def test_red_soils_in_thick_haze_with_a_photometer(data):
    score = modtran_with_photometer(data, "red soils", 0.5)
    assert score.rmse <= 0.012
    assert score.aod == pytest.approx(0.5, abs=0.06)
