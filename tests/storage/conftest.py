import pytest

import avng_dask
from tests.support import digests, small_scene


@pytest.fixture
def folder(tmp_path):
    return small_scene().write(tmp_path / "line")


@pytest.fixture(scope="package")
def clean_l2(cluster, tmp_path_factory):
    """The bytes of the small scene's reflectance, corrected from a folder."""
    root = tmp_path_factory.mktemp("clean")
    return digests(avng_dask.process(small_scene().write(root / "line"), root / "out", **cluster).l2 + "/reflectance")


@pytest.fixture
def corrects(cluster, clean_l2, tmp_path):
    """Checks that a source gives the same product as that folder."""

    def check(source, out=tmp_path / "out", **settings):
        result = avng_dask.process(str(source), str(out), **cluster, **settings)
        assert digests(result.l2 + "/reflectance") == clean_l2
        return result

    return check
