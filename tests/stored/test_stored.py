"""Products as earlier releases stored them. Never make these archives again; add one for each new format."""

import shutil
from pathlib import Path

import numpy as np
import pytest

import avng_dask
from avng_dask.simulation import surfaces
from avng_dask.storage.location import Location
from tools.scenes import LINE, NM

OTHER_LINE = "ang20160210t062000"


def test_format_1_opens_whole_and_reprocesses(tmp_path, cluster):
    shutil.unpack_archive(Path(__file__).with_name("format-1.zip"), tmp_path)
    l2 = avng_dask.open_l2(tmp_path / LINE).load()
    values = l2.reflectance[100, 2, 1], l2.rrs[30, 2, 7], l2.water_vapour[2, 1]
    assert list(map(float, values)) == pytest.approx([0.2446, 0.01337, 1.804309])
    assert [matchup["name"] for matchup in avng_dask.validate(tmp_path / LINE, [])["matchups"]] == ["sun"]
    assert avng_dask.reprocess(tmp_path, ozone=0.28, **cluster)["published"] == [LINE]
    assert avng_dask.info(tmp_path / LINE)["settings"] == {"aod": 0.2, "ozone": 0.28, "products": ["o2a"]}


@pytest.fixture
def with_gains(tmp_path):
    """Made by commit 6105f16 in another folder. Both lines name the gains in the first's calibration folder."""
    shutil.unpack_archive(Path(__file__).with_name("archive-with-gains.zip"), tmp_path / "out")
    return tmp_path / "out"


def gains_of(product):
    report = Location.of(avng_dask.info(str(product))["report"]).parent / "report.json"
    return report.read_json()["provenance"]["settings"]["gains"]


@pytest.mark.slow
def test_an_archive_with_field_data_and_gains_opens_moves_validates_and_reprocesses(with_gains, tmp_path, s3, cluster):
    local, made_with = Location.of(with_gains), gains_of(with_gains / LINE)
    s3.write_many((name, (local / name).read()) for name in local.files())
    local.remove_tree()
    assert float(avng_dask.open_l2(str(s3 / OTHER_LINE)).reflectance[100, 2, 1]) == pytest.approx(0.4464)
    assert [line["state"] for line in avng_dask.status(str(s3))] == ["stale", "stale"]

    np.savetxt(tmp_path / "dull.txt", np.column_stack([NM, surfaces.soil(NM, 0.5)]))
    table = tmp_path / "more.csv"
    table.write_text(
        "name,latitude,longitude,time,quantity,file\ndull,22.99991,73.000098,2016-02-10T06:15Z,reflectance,dull.txt"
    )
    report = avng_dask.validate(str(s3 / LINE), table)
    assert [matchup["name"] for matchup in report["matchups"]] == ["playa", "sun", "dull"]
    assert avng_dask.calibrate(str(s3 / LINE), table, aod=0.2)["median_gain"] < 1

    known = {"aerosol": "continental"}  # which one soil cannot tell, and which would blur the check of the gains
    assert avng_dask.reprocess(str(s3), prune=True, **known, **cluster)["published"] == [LINE, OTHER_LINE]
    (s3 / LINE / "calibration").remove_tree()
    assert [line["state"] for line in avng_dask.status(str(s3))] == ["done", "done"]
    assert gains_of(s3 / LINE) == gains_of(s3 / OTHER_LINE) == made_with
    assert len(avng_dask.validate(str(s3 / LINE), [])["matchups"]) == 3
    corrected = avng_dask.open_l2(str(s3 / OTHER_LINE)).reflectance[100].mean()
    assert float(corrected) == pytest.approx(surfaces.soil(NM, 0.55)[100], abs=0.001)


def test_other_gains_never_stand_in_for_those_that_were_lost(with_gains):
    gains = with_gains / LINE / "calibration" / "gains.csv"
    gains.write_text("wavelength_nm,gain\n" + "".join(f"{nm},1\n" for nm in NM))
    for line in avng_dask.status(with_gains):
        assert line["state"] == "failed" and "gains.csv: the file that" in line["reason"]
    assert [line["state"] for line in avng_dask.status(with_gains, gains=gains)] == ["stale", "stale"]
