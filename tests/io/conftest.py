import pytest

from tests.support import small_scene
from tools.accuracy import Bench


@pytest.fixture(scope="package")
def clean(cluster, tmp_path_factory):
    return Bench(None, tmp_path_factory.mktemp("clean"), cluster).l2(small_scene())


@pytest.fixture
def folder(tmp_path):
    return small_scene().write(tmp_path / "line")
