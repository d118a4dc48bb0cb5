import gc
import os
import shutil
import signal
import uuid
from pathlib import Path

import pytest
from hypothesis import settings as hypothesis_settings
from s3fs import S3FileSystem

import avng_dask
from avng_dask.atmosphere import sixs
from avng_dask.engine.cluster import local_cluster
from avng_dask.simulation.flight import Flight
from avng_dask.storage.location import Location
from tools.accuracy import Bench
from tools.proxy import Proxy
from tools.servers import S3Server

hypothesis_settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=200, database=None)
hypothesis_settings.load_profile("seeded")
gc.set_threshold(50_000)  # as the command line does; at 700, the collector takes a tenth of the time
pytest.register_assert_rewrite("tests.support")

from tests.campaign.support import publish_three  # noqa: E402
from tests.support import small_scene  # noqa: E402 - its asserts must be registered first

USERS_VARIABLES = ("AVNG_", "AWS_", "AZURE_", "GOOGLE_", "PREFECT_API", "DASK_")


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport():
    return no_skip_in_ci((yield))


@pytest.hookimpl(wrapper=True)
def pytest_make_collect_report():
    return no_skip_in_ci((yield))


def no_skip_in_ci(report):
    """CI has all the data, servers and packages, so there a skip is a test that was lost."""
    if os.environ.get("CI") and report.skipped and not hasattr(report, "wasxfail"):
        report.outcome, report.longrepr = "failed", f"No test may skip in CI. {report.longrepr[-1]}"
    return report


@pytest.fixture(scope="session", autouse=True)
def own_environment(tmp_path_factory):
    """No test may meet the user's settings, cloud account or Prefect server."""
    with pytest.MonkeyPatch.context() as patch:
        for name in list(os.environ):
            if name.startswith(USERS_VARIABLES) and not name.startswith("AVNG_TEST_"):
                patch.delenv(name)
        patch.setenv("AWS_EC2_METADATA_DISABLED", "true")
        for name in ("AWS_CONFIG_FILE", "AWS_SHARED_CREDENTIALS_FILE", "NETRC"):
            patch.setenv(name, os.devnull)
        patch.setenv("PREFECT_HOME", str(tmp_path_factory.mktemp("prefect")))
        patch.setenv("XDG_STATE_HOME", str(tmp_path_factory.mktemp("state")))
        yield patch


@pytest.fixture(scope="session", autouse=True)
def ctrl_c_is_heard():
    """A shell's background job ignores SIGINT, and so would each command that a test ends with it."""
    signal.signal(signal.SIGINT, signal.default_int_handler)


@pytest.fixture(scope="session")
def data():
    folder = Path(os.environ.get("AVNG_TEST_DATA") or Path(__file__).parents[2] / "shared" / "data")
    if not (folder / "yuma").exists():
        pytest.skip("the real test data are absent; set AVNG_TEST_DATA")
    return folder


@pytest.fixture(scope="session")
def real_6s():
    try:
        sixs.run_optics("continental", 120, 550)
    except avng_dask.AvngError as error:
        pytest.skip(str(error))


@pytest.fixture(scope="session")
def cluster():
    with local_cluster(avng_dask.Settings(workers=2, dashboard_address="")) as running:
        yield {"scheduler": running.scheduler_address}


@pytest.fixture
def bench(cluster, tmp_path):
    """Runs the product on made-up scenes."""
    return Bench(Path("no-data"), tmp_path, cluster)


@pytest.fixture
def real(cluster, tmp_path, data):
    """The same, with the real test data."""
    return Bench(data, tmp_path, cluster)


@pytest.fixture(scope="session")
def clean(cluster, tmp_path_factory):
    """The L2 of the small scene, delivered in the usual form."""
    return Bench(None, tmp_path_factory.mktemp("clean"), cluster).l2(small_scene())


@pytest.fixture
def folder(tmp_path):
    """The small scene as a delivery."""
    return small_scene().write(tmp_path / "line")


@pytest.fixture(scope="session")
def seaweedfs():
    if not shutil.which("weed"):
        pytest.skip("SeaweedFS is not installed")


@pytest.fixture(scope="session")
def s3_server(seaweedfs, tmp_path_factory, own_environment):
    server = S3Server(tmp_path_factory.mktemp("s3")).start()
    for name, value in server.environment.items():
        own_environment.setenv(name, value)
    yield server
    server.stop()


@pytest.fixture
def s3(s3_server):
    return Location(f"s3://{s3_server.BUCKET}/{uuid.uuid4().hex}")


@pytest.fixture
def proxy(s3_server, monkeypatch):
    """All S3 requests pass through it, and botocore does not wait to repeat them."""
    with Proxy(s3_server.url) as running:
        monkeypatch.setenv("AWS_ENDPOINT_URL", running.url)
        monkeypatch.setenv("AWS_MAX_ATTEMPTS", "1")
        S3FileSystem.clear_instance_cache()  # xarray's would keep the address that it was made under
        yield running
        S3FileSystem.clear_instance_cache()


@pytest.fixture(scope="session")
def flight():
    return Flight(lines=250, samples=130)


@pytest.fixture(scope="session")
def landscape_line(flight, tmp_path_factory):
    return flight.write(tmp_path_factory.mktemp("landscape"))


@pytest.fixture(scope="session")
def landscape_product(landscape_line, cluster, tmp_path_factory):
    """Read-only: tests share it."""
    return avng_dask.process(landscape_line, tmp_path_factory.mktemp("landscape-out"), **cluster)


@pytest.fixture(scope="session")
def browser():
    from playwright.sync_api import sync_playwright

    executable = shutil.which("chromium") or shutil.which("chromium-browser") or shutil.which("google-chrome")
    if executable is None:
        pytest.skip("Chromium is not installed")
    offline = [
        "--disable-quic",
        "--disable-background-networking",
        "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1",
    ]

    class Launcher:
        """Playwright's event loop must not outlive one use: Dask and Prefect need the thread's own."""

        def __enter__(self):
            self.playwright = sync_playwright().start()
            self.browser = self.playwright.chromium.launch(executable_path=executable, args=offline)
            return self.browser

        def __exit__(self, *_):
            self.browser.close()
            self.playwright.stop()

    return Launcher()


@pytest.fixture(scope="session")
def three_lines(cluster, tmp_path_factory):
    """Read-only: tests share it."""
    return publish_three(tmp_path_factory.mktemp("three-lines"), cluster)


@pytest.fixture
def campaign(three_lines, tmp_path):
    """An OUT of three lines, to change."""
    return Path(shutil.copytree(three_lines, tmp_path / "out"))
