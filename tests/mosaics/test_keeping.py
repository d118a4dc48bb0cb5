"""A Zarr mosaic that is made again keeps the tiles that no changed line touches."""

import shutil

import pytest

import avng_dask
from avng_dask.storage.location import Location
from tests.campaign.support import FIRST, SECOND, flat_scene
from tests.support import digests, refused

pytestmark = pytest.mark.slow

EARLIER = "ang20160101t061239"
SITE = {"bbox": (72.975, 22.999, 73.002, 23.001), "resolution": 4, "whole_box": True, "brdf": False}


@pytest.fixture(scope="module")
def to_the_west(cluster, tmp_path_factory):
    """A line 2 km from the others, whose flight id comes before theirs."""
    folder = tmp_path_factory.mktemp("west")
    return avng_dask.process(flat_scene(-0.02).write(folder, EARLIER), folder / "out", aod=0.2, **cluster).product


def chunks(store):
    return {name: (store / name).stat().st_ino for name in digests(store) if name.startswith("reflectance/c")}


def test_a_new_line_remakes_only_its_own_tiles(campaign, to_the_west, tmp_path, cluster):
    site = tmp_path / "site.zarr"
    avng_dask.mosaic(campaign, site, **SITE)
    before = chunks(site)
    shutil.copytree(to_the_west, campaign / EARLIER)
    kept = avng_dask.mosaic(campaign, site, **SITE, **cluster)
    afresh = avng_dask.mosaic(campaign, tmp_path / "afresh" / "site.zarr", **SITE)
    assert before.items() < chunks(site).items(), "the very same files"
    assert digests(site) == digests(afresh.file) and kept.report == afresh.report
    assert Location.of(kept.picture).read() == Location.of(afresh.picture).read()

    before = chunks(site)
    avng_dask.reprocess(campaign, lines=SECOND, aod=0.3, **cluster)
    avng_dask.mosaic(campaign, site, **SITE)
    assert 0 < len(before.items() & chunks(site).items()) < len(before)
    assert digests(site) == digests(avng_dask.mosaic(campaign, tmp_path / "again" / "site.zarr", **SITE).file)


@pytest.mark.parametrize("change", [{"blend": True}, {"mask": "none"}, {"overwrite": True}])
def test_other_options_keep_no_tile(change, three_lines, tmp_path):
    avng_dask.mosaic(three_lines, tmp_path / "site.zarr", **SITE)
    before = chunks(tmp_path / "site.zarr")
    avng_dask.mosaic(three_lines, tmp_path / "site.zarr", **SITE | change)
    assert not before.items() & chunks(tmp_path / "site.zarr").items()


def test_a_bucket_copies_the_kept_tiles_itself(three_lines, to_the_west, s3, proxy, tmp_path):
    lines, site = [three_lines / FIRST, to_the_west], str(s3 / "site.zarr")
    avng_dask.mosaic(lines[:1], site, **SITE)
    earlier = [name for name in Location.of(site).files() if name.startswith("reflectance/c")]
    proxy.requests.clear()
    avng_dask.mosaic(lines, site, **SITE)
    copies = [seen for seen in proxy.requests if "x-amz-copy-source" in seen.headers and "reflectance/c" in seen.key]
    afresh = digests(avng_dask.mosaic(lines, tmp_path / "site.zarr", **SITE).file)
    stored = {name.replace(".", "/"): digest for name, digest in digests(site).items() if "/c." in name}
    assert len(copies) == len(earlier) and stored == {name: afresh[name] for name in afresh if "/c/" in name}


def test_the_whole_box_needs_a_box(three_lines):
    with refused("whole_box needs a bbox"):
        avng_dask.mosaic(three_lines, whole_box=True)
