"""gs:// and abfss://, against emulators on loopback."""

import base64
import io
import shutil

import pytest

import avng_dask
from avng_dask.errors import StoreError
from avng_dask.storage.location import Location
from tests.support import refused, upload
from tools.proxy import DENIED, ErrorReply, Proxy, when
from tools.servers import azure_server, google_server

KEY = base64.b64encode(b"dummy-key-that-must-not-leak").decode()
UNKNOWN_FAULT = ErrorReply(418, "Unknown", "One that the clients do not wait to repeat.")


@pytest.fixture
def google(tmp_path, monkeypatch):
    monkeypatch.setenv("GCSFS_EXPERIMENTAL_ZB_HNS_SUPPORT", "false")
    with google_server(tmp_path) as address, Proxy(address) as proxy:
        monkeypatch.setenv("STORAGE_EMULATOR_HOST", proxy.url)
        yield Location.of("gs://avng"), proxy


@pytest.fixture
def azure(tmp_path, monkeypatch):
    if not shutil.which("azurite-blob"):
        pytest.skip("Azurite is not installed")
    monkeypatch.setenv("AZURITE_ACCOUNTS", f"dummy:{KEY}")
    with azure_server(tmp_path) as address, Proxy(address) as proxy:
        connection = f"DefaultEndpointsProtocol=http;AccountName=dummy;AccountKey={KEY};BlobEndpoint={proxy.url}/dummy"
        monkeypatch.setenv("AZURE_STORAGE_CONNECTION_STRING", connection)
        root = Location.of("abfss://avng@dummy.dfs.core.windows.net")
        root.fs.mkdir("avng")
        yield root, proxy


@pytest.mark.slow
@pytest.mark.parametrize("cloud", ["google", "azure"])
def test_a_line_from_and_to_the_cloud(cloud, request, folder, corrects, cluster, tmp_path):
    root, proxy = request.getfixturevalue(cloud)
    report = Location(corrects(upload(folder, root / "in"), root / "out").report)
    assert [line["state"] for line in avng_dask.status(str(root / "out"))] == ["done"]
    on_workers = Location(avng_dask.export(str(report.parent.parent), str(root / "a.nc"), **cluster))
    assert on_workers.read() == Location(avng_dask.export(str(report.parent.parent), tmp_path / "a.nc")).read()
    described = report.fs.info(report.url)
    assert (described.get("contentType") or described["content_settings"]["content_type"]).startswith("text/html")

    file = root / "a b/file"
    file.write(io.BytesIO(b"old"))
    old = file.entry()
    assert file.parent.files() == file.parent.files(1) == {"file": old} and not file.is_folder()
    file.write(b"new")
    assert file.entry() != old and file.read() == b"new"
    file.parent.remove_tree()
    assert file.entry() is None and file.read_json() is None and file.parent.files() == {}

    for fault in (DENIED, UNKNOWN_FAULT):
        proxy.rule = when(fault)
        for question in (report.entry, report.read_json, root.files, root.folders, (root / "in").is_folder):
            with pytest.raises(StoreError, match=str(root)):
                question()


def test_a_missing_extra_is_named(monkeypatch):
    monkeypatch.setattr("avng_dask.storage.location.find_spec", lambda _: None)
    for url, extra in (("gs://avng/line", "gcs"), ("abfss://avng@dummy.dfs.core.windows.net/line", "azure")):
        with refused(url, f"avng-dask[{extra}]"):
            Location.of(url)


def test_an_azure_url_may_name_its_account_and_no_key(monkeypatch):
    with refused("credentials"):
        Location.of(f"abfss://avng:{KEY}@dummy.dfs.core.windows.net/line")
    monkeypatch.setenv(
        "AZURE_STORAGE_CONNECTION_STRING", f"AccountName=other;AccountKey={KEY};BlobEndpoint=http://127.0.0.1"
    )
    with refused("for another account"):
        avng_dask.info("abfss://avng@dummy.dfs.core.windows.net/line")


def test_azure_is_never_sent_the_default_login(tmp_path, monkeypatch):
    (tmp_path / "netrc").write_text("default login anyone password for-every-host")
    monkeypatch.setenv("NETRC", str(tmp_path / "netrc"))
    with Proxy("http://127.0.0.1", when(DENIED)) as store:  # it answers every request itself
        connection = f"AccountName=dummy;BlobEndpoint={store.url}/dummy;SharedAccessSignature=sig=dummy"
        monkeypatch.setenv("AZURE_STORAGE_CONNECTION_STRING", connection)
        with refused("default login in .netrc"):
            avng_dask.info("abfss://avng@dummy.dfs.core.windows.net/line")
    assert store.requests == []
