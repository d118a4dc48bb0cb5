"""Whatever fails, moves or races, what was stored stays."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest
import xarray as xr

import avng_dask
from avng_dask.campaign import catalogue
from avng_dask.correction import publish
from avng_dask.formats.field.reading import read_given
from avng_dask.formats.tables.gains import read_gains
from avng_dask.raster.products.product import Generations, Run
from avng_dask.simulation import surfaces
from avng_dask.storage.location import Location
from avng_dask.validation import field_data
from tests.correction.support import before_writing, deny
from tests.support import digests, refused, small_scene, upload
from tools.scenes import LINE, NM

pytestmark = pytest.mark.slow


def stations(file, *names, latitude=23.0, minute=15):
    rows = "".join(f"{name},{latitude},73,2016-02-10T06:{minute}Z,water_vapour,1.8\n" for name in names)
    Location.of(file).write(f"name,latitude,longitude,time,quantity,value\n{rows}")
    return str(file)


def gains(file, value):
    Location.of(file).write("wavelength_nm,gain\n" + "".join(f"{nm},{value}\n" for nm in NM))
    return str(file)


def scored(report):
    return sorted(found["name"] for found in report["matchups"] + report["rejected"])


def stored_report(product):
    return (Location.of(avng_dask.info(str(product))["report"]).parent / "report.json").read_json()


@pytest.fixture(scope="module")
def published(tmp_path_factory, cluster):
    folder = tmp_path_factory.mktemp("published")
    avng_dask.process(small_scene().write(folder / "in"), folder / "out", aod=0.2, **cluster)
    return Location.of(folder / "out")


@pytest.fixture
def out(published, s3):
    """An archive of one line, in S3."""
    (s3 / "out").write_many((name, (published / name).read()) for name in published.files())
    return s3 / "out"


@pytest.mark.parametrize("part", [".zarr/obs/c/", ".zarr/zarr.json"])
def test_a_corrected_delivery_that_fails_leaves_the_old_l1(part, out, tmp_path, cluster, monkeypatch):
    whole, corrected = digests(out / LINE / "l1.zarr"), small_scene().noisy(5)
    before_writing(monkeypatch, part, deny)
    with pytest.raises(PermissionError):
        avng_dask.process(corrected.write(tmp_path), str(out), **cluster)
    assert digests(out / LINE / "l1.zarr") == whole
    assert avng_dask.reprocess(str(out), ozone=0.25, prune=True, **cluster)["published"] == [LINE]
    assert [folder.name for folder in (out / LINE).folders() if "l1" in folder.name and folder.files()] == ["l1.zarr"]


def test_a_corrected_delivery_takes_over_once_it_is_published(out, tmp_path, cluster, monkeypatch):
    whole, corrected = digests(out / LINE / "l1.zarr"), small_scene().noisy(5)
    before_writing(monkeypatch, "item.json", deny)
    with pytest.raises(PermissionError):
        avng_dask.process(corrected.write(tmp_path), str(out), **cluster)
    assert digests(out / LINE / "l1.zarr") == whole
    result = avng_dask.process(tmp_path, str(out), **cluster)
    np.testing.assert_array_equal(xr.open_zarr(result.l1).radiance, corrected.radiance)
    np.testing.assert_array_equal(avng_dask.open_delivery(result.product).radiance, corrected.radiance)
    item = (out / LINE / "item.json").read_json()
    assert str((out / LINE).resolve(item["assets"]["l1"]["href"])) == result.l1
    assert not (out / LINE / "l1.zarr").files()


def test_the_same_data_delivered_again_keep_their_address(out, tmp_path, s3, cluster):
    source = upload(small_scene().write(tmp_path), s3 / "in")
    assert avng_dask.ingest(source, str(out), **cluster) == str(out / LINE / "l1.zarr")
    assert not any(name.startswith(("l1-", "l1.json", ".")) for name in (out / LINE).files())
    assert "ingest" not in avng_dask.process(source, str(out), aod=0.2, **cluster).seconds


def test_two_first_deliveries_never_share_a_store(s3):
    first, second, first_again = (Generations(s3).place_for(delivery) for delivery in "aba")
    assert first.name == "l1.zarr" and second not in (first, first_again)


def test_damaged_l1_metadata_is_mended_by_the_delivery(out, tmp_path, cluster):
    (out / LINE / "l1.zarr" / "zarr.json").write("{")
    l1 = avng_dask.ingest(small_scene().write(tmp_path), str(out), **cluster)
    np.testing.assert_array_equal(xr.open_zarr(l1).radiance, small_scene().radiance)


@pytest.mark.parametrize("part", [f"{LINE}/field", "report.json"])
def test_two_validations_at_once_keep_both_stations(part, out, tmp_path, monkeypatch):
    product = str(out / LINE)
    pending = before_writing(monkeypatch, part, lambda: avng_dask.validate(product, stations(tmp_path / "b.csv", "b")))
    avng_dask.validate(product, stations(tmp_path / "a.csv", "a"))
    assert not pending and scored(stored_report(product)) == ["a", "b"]
    assert sorted(item["name"] for item in (out / LINE / "field.json").read_json()["observations"]) == ["a", "b"]


def test_field_data_given_during_a_commit_reach_the_new_run(out, tmp_path, cluster, monkeypatch):
    product = str(out / LINE)
    before_writing(monkeypatch, "item.json", lambda: avng_dask.validate(product, stations(tmp_path / "a.csv", "a")))
    assert avng_dask.reprocess(str(out), ozone=0.25, **cluster)["published"] == [LINE]
    assert scored(stored_report(product)) == ["a"]


def test_a_run_published_during_a_validation_is_scored_too(out, tmp_path, cluster, monkeypatch):
    before_writing(monkeypatch, f"{LINE}/field", lambda: avng_dask.reprocess(str(out), ozone=0.25, **cluster))
    avng_dask.validate(str(out / LINE), stations(tmp_path / "a.csv", "a"))
    report = stored_report(out / LINE)
    assert scored(report) == ["a"] and report["provenance"]["settings"]["ozone"] == 0.25


@pytest.mark.parametrize(
    ("again", "is_moved", "change", "expected"),
    [
        ("new/sites.csv", True, {"minute": 16, "latitude": 23.0001}, ["a"]),
        ("renamed.csv", True, {"latitude": 23.0001}, ["a"]),
        ("copy/sites.csv", False, {"latitude": 23.0001}, ["a", "b"]),
        ("later/sites.csv", False, {"minute": 16}, ["a", "a", "b"]),
    ],
)
def test_a_table_given_again_from_elsewhere(again, is_moved, change, expected, out, s3):
    first = s3 / "sites.csv"
    run = Run.find(out / LINE)

    def give(file):
        publish.add_field_data(run, read_given([Location.of(file)], None), avng_dask.Settings())

    give(stations(first, "a", "b"))
    if is_moved:
        first.remove()
    give(stations(s3 / again, "a", **change))
    kept = field_data.stored_field_data(run.product, field_data.submissions(run.product)).observations
    assert sorted(item.name for item in kept) == expected


def test_a_run_keeps_its_gains_and_table_when_they_change_and_out_moves(tmp_path, s3, cluster):
    table = shutil.copy(Path(__file__).parents[1] / "stored" / "table-format-1.npz", tmp_path)
    named = {"gains": gains(tmp_path / "gains.csv", 1.1), "lut": table}
    first = avng_dask.process(small_scene().write(tmp_path / "in"), tmp_path / "out", aod=0.2, **named, **cluster)
    made_from, local = stored_report(first.product)["provenance"], Location.of(tmp_path / "out")
    s3.write_many((name, (local / name).read()) for name in local.files())
    local.remove_tree()
    gains(tmp_path / "gains.csv", 0.9)
    Path(table).unlink()
    assert [found["state"] for found in avng_dask.status(str(s3))] == ["done"]
    assert avng_dask.reprocess(str(s3), ozone=0.25, prune=True, **cluster)["published"] == [LINE]
    now = stored_report(s3 / LINE)["provenance"]
    assert now["settings"]["gains"] == made_from["settings"]["gains"]
    assert now["scattering_table"] == made_from["scattering_table"]
    assert b",1.1\n" in Location.of(avng_dask.info(str(s3 / LINE))["settings"]["gains"]).read()
    assert [found["state"] for found in avng_dask.status(str(s3), gains=named["gains"])] == ["stale"]


def test_gains_that_change_during_a_run_do_not_pass_under_the_wrong_key(tmp_path, cluster, monkeypatch):
    source, file = small_scene().write(tmp_path / "in"), gains(tmp_path / "gains.csv", 1.1)
    before_writing(monkeypatch, "l1.zarr/zarr.json", lambda: gains(file, 0.9))
    disturbed = avng_dask.process(source, tmp_path / "a", aod=0.2, gains=file, **cluster)
    elsewhere = gains(tmp_path / "other.csv", 0.9)
    clean = avng_dask.process(source, tmp_path / "b", aod=0.2, gains=elsewhere, **cluster)
    assert digests(disturbed.l2) == digests(clean.l2)


def test_two_calibrations_at_once_leave_files_that_agree(out, tmp_path, monkeypatch):
    def calibrate(share):
        np.savetxt(tmp_path / f"{share}.txt", np.column_stack([NM, share * surfaces.soil(NM)]))
        table = tmp_path / f"{share}.csv"
        row = f"soil,23,73,2016-02-10T06:15Z,reflectance,{share}.txt"
        table.write_text(f"name,latitude,longitude,time,quantity,file\n{row}")
        return avng_dask.calibrate(str(out / LINE), table, aod=0.2, match_pixels=1)

    pending = before_writing(monkeypatch, "gains.csv", lambda: calibrate(1.1))
    result = calibrate(1.0)
    record = (out / LINE / "calibration" / "calibration.json").read_json()
    assert not pending and record["median_gain"] == result["median_gain"]  # it was the last to commit
    np.testing.assert_allclose(read_gains(Location.of(result["gains_file"]), NM), record["gain"], rtol=1e-5)
    assert stored_report(out / LINE)["calibration"]["median_gain"] == record["median_gain"]


def add_lines(out, count, day=11):
    """As much of other lines as the listings read."""
    item, report = (out / LINE / "item.json").read(), stored_report(out / LINE)
    lines = [f"ang201602{day}t06{minute:02}00" for minute in range(count)]
    for name in lines:
        (out / name / report["run_key"] / "report.json").write_json(report | {"flight_id": name})
        (out / name / "item.json").write(item)
    return lines


def listed(out):
    links = (out / "catalog.json").read_json()["links"]
    lines = [link["href"].split("/")[1] for link in links if link["rel"] == "item"]
    assert all(f">{name}</a>".encode() in (out / "index.html").read() for name in lines)
    return lines


def test_publishing_reads_no_other_line(out, tmp_path, monkeypatch):
    others = add_lines(out, 20)
    catalogue.update_listings(out)
    touched = []
    for method in ("read", "entry", "files", "folders"):
        usual = getattr(Location, method)
        monkeypatch.setattr(
            Location, method, lambda self, *a, usual=usual, **k: (touched.append(self), usual(self, *a, **k))[1]
        )
    avng_dask.validate(str(out / LINE), stations(tmp_path / "a.csv", "a"))
    assert out not in touched and not any(name in file.url for file in touched for name in others)
    assert listed(out) == [LINE, *others] and b"Field match-ups" in (out / "index.html").read()


@pytest.mark.parametrize("part", ["catalog.json", "index.html", "rows.json"])
def test_listings_converge_when_a_slower_writer_overwrites_them(part, out, monkeypatch):
    slow, quick = add_lines(out, 2)
    before_writing(monkeypatch, part, lambda: catalogue.update_listings(out, quick))
    catalogue.update_listings(out, slow)
    assert listed(out) == [LINE, slow, quick]


def test_old_notes_go_and_damaged_rows_are_made_again(out, monkeypatch):
    monkeypatch.setattr(catalogue, "NOTE_LIFE_S", -1)
    lines = add_lines(out, 3)
    for name in lines[:2]:
        catalogue.update_listings(out, name)
    assert len((out / ".listing" / "changes").files()) == 1 and listed(out) == [LINE, *lines[:2]]
    (out / ".listing" / "rows.json").write(json.dumps([]))
    catalogue.update_listings(out, LINE)
    assert listed(out) == [LINE, *lines]


def test_no_export_replaces_a_file_of_a_delivery(published, tmp_path, s3):
    upload(small_scene().write(tmp_path), s3)
    (s3 / f"{LINE}_RDN.nc").write(b"CDF radiance")
    (s3 / f"{LINE}_RGB.tif").write(b"II* quicklook")
    (s3 / "cube.img").write(b"radiance, whose header is cube.img.hdr")
    before = digests(s3)
    for name, in_the_way, cause in [
        (f"{LINE}_rdn_v2_img.hdr", f"{LINE}_rdn_v2_img.hdr", "part of a delivery"),
        (f"{LINE}_rdn_v2.hdr", f"{LINE}_rdn_v2_loc.hdr", "part of a delivery"),
        ("cube.hdr", "cube.img", "no earlier export"),
        (f"{LINE}_RDN.nc", f"{LINE}_RDN.nc", "part of a delivery"),
        (f"{LINE}_RGB.tif", f"{LINE}_RGB.tif", "no earlier export"),
    ]:
        with refused(in_the_way, cause):
            avng_dask.export(str(published / LINE), str(s3 / name))
    assert digests(s3) == before


@pytest.mark.parametrize("suffix", ["hdr", "nc", "tif"])
def test_an_export_replaces_an_earlier_one(suffix, published, s3):
    file = s3 / f"{LINE}.{suffix}"
    avng_dask.export(str(published / LINE), str(file), bands="550")
    first = file.read()
    avng_dask.export(str(published / LINE), str(file), bands="550,650")
    assert file.read() != first


def test_a_performance_report_replaces_only_its_like(tmp_path, cluster):
    header = next(small_scene().write(tmp_path / "in").glob("*img.hdr"))
    notes = tmp_path / "notes.html"
    notes.write_text("<p>Thin cirrus after noon</p>")
    for file, cause in [(header, "part of a delivery"), (notes, "no earlier performance report")]:
        before = file.read_bytes()
        with refused(file.name, cause):
            avng_dask.ingest(tmp_path / "in", tmp_path / "out", performance_report=file, **cluster)
        assert file.read_bytes() == before
    for _ in range(2):
        avng_dask.ingest(tmp_path / "in", tmp_path / "out", performance_report=tmp_path / "dask.html", **cluster)
