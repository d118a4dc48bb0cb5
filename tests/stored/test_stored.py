"""Products as earlier releases stored them. Never make these archives again; add one for each new format."""

import shutil
from pathlib import Path

import pytest

import avng_dask
from tools.scenes import LINE


def test_format_1_opens_whole_and_reprocesses(tmp_path, cluster):
    shutil.unpack_archive(Path(__file__).with_name("format-1.zip"), tmp_path)
    l2 = avng_dask.open_l2(tmp_path / LINE).load()
    values = l2.reflectance[100, 2, 1], l2.rrs[30, 2, 7], l2.water_vapour[2, 1]
    assert list(map(float, values)) == pytest.approx([0.2446, 0.01337, 1.804309])
    assert [matchup["name"] for matchup in avng_dask.validate(tmp_path / LINE, [])["matchups"]] == ["sun"]
    assert avng_dask.reprocess(tmp_path, ozone=0.28, **cluster)["published"] == [LINE]
    assert avng_dask.info(tmp_path / LINE)["settings"] == {"aod": 0.2, "ozone": 0.28, "products": ["o2a"]}
