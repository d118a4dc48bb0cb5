"""Sources on a web server, over TLS with a certificate made for the test."""

import base64
import contextlib
import re
import shutil
import ssl
import threading
from http.server import SimpleHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path
from urllib.parse import parse_qs, urlsplit

import pytest
import trustme

import avng_dask
from avng_dask.storage.location import Location
from tests.formats.deliveries.support import write_netcdf
from tests.support import refused, small_scene
from tools.scenes import LINE

pytestmark = pytest.mark.slow

ARCHIVE, IMAGE = f"{LINE}.tar.gz", f"line/{LINE}_rdn_v2_img"
PASSWORD = "password-that-must-not-leak"
BASIC = "Basic " + base64.b64encode(f"me:{PASSWORD}".encode()).decode()


class Handler(SimpleHTTPRequestHandler):
    """Python's own server, which sends Last-Modified, no ETag and no ranges, with the habits of others to choose."""

    def log_message(self, *_):
        pass

    def handle(self):
        with contextlib.suppress(OSError):
            super().handle()

    def send_header(self, name, value):
        if name != "Last-Modified" or self.server.dates:
            super().send_header(name, value)

    def reply(self, status, headers=None, body=b""):
        self.send_response(status)
        for name, value in ({"Content-Length": len(body)} | (headers or {})).items():
            self.send_header(name, value)
        self.end_headers()
        self.wfile.write(body)

    def do_GET(self):
        site, file = self.server, Path(self.translate_path(self.path))
        site.logins.append(self.headers["Authorization"])
        wanted = re.fullmatch(r"bytes=(\d+)-(\d*)", self.headers["Range"] or "")
        if answer := site.gate(self):
            self.reply(*answer)
        elif file.is_dir() and not site.indexes:
            self.reply(404)
        elif wanted and site.ranges and file.is_file():
            data, start = file.read_bytes(), int(wanted[1])
            part = data[start : int(wanted[2] or len(data)) + 1]
            headers = {"Content-Range": f"bytes {start}-{start + len(part) - 1}/{len(data)}"}
            headers |= {"Content-Length": len(part), "Last-Modified": self.date_time_string(file.stat().st_mtime)}
            is_cut = len(part) > 1 and site.cuts and site.cuts.pop()
            self.reply(206, headers, part[: len(part) // 2] if is_cut else part)
        else:
            super().do_GET()


@pytest.fixture
def sites(tmp_path, folder, monkeypatch):
    monkeypatch.setattr("avng_dask.storage.web.RETRY_DELAYS_S", (0, 0))
    shutil.make_archive(tmp_path / LINE, "gztar", folder)
    authority, context = trustme.CA(), ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    authority.issue_cert("127.0.0.1").configure_cert(context)
    authority.cert_pem.write_to_path(tmp_path / "authority.pem")
    monkeypatch.setenv("REQUESTS_CA_BUNDLE", str(tmp_path / "authority.pem"))
    with contextlib.ExitStack() as stack:

        def start():
            site = ThreadingHTTPServer(("127.0.0.1", 0), lambda *given: Handler(*given, directory=tmp_path), False)
            site.request_queue_size = 64
            site.server_bind()
            site.server_activate()
            site.socket = context.wrap_socket(site.socket, server_side=True)
            site.host = f"127.0.0.1:{site.server_port}"
            site.url, site.logins, site.cuts, site.gate = f"https://{site.host}", [], [], lambda _: None
            site.dates = site.ranges = site.indexes = True
            threading.Thread(target=stack.enter_context(site).serve_forever, args=(0.02,), daemon=True).start()
            stack.callback(site.shutdown)
            return site

        yield start


@pytest.fixture
def site(sites):
    return sites()


@pytest.mark.parametrize(
    ("name", "ranges", "indexes"),
    [(ARCHIVE, True, False), (ARCHIVE, False, True), (IMAGE, True, False), (IMAGE, False, True), ("line", True, True)],
)
def test_a_line_on_a_web_server(name, ranges, indexes, site, corrects):
    site.ranges, site.indexes = ranges, indexes
    corrects(f"{site.url}/{name}")


def test_netcdf_on_a_web_server(site, tmp_path):
    write_netcdf(tmp_path / "nc", small_scene())
    remote, local = (avng_dask.open_delivery(f"{root}/nc") for root in (site.url, tmp_path))
    assert remote.radiance.equals(local.radiance)


@pytest.mark.parametrize("dates", [True, False], ids=["Last-Modified", "no sign of a version"])
def test_a_changed_file_of_the_same_size_gives_a_new_product(dates, site, folder, tmp_path, cluster):
    site.dates = dates
    for file in folder.iterdir():
        shutil.copystat(shutil.__file__, file)  # long ago, since the header counts whole seconds

    def run():
        return avng_dask.process(f"{site.url}/{IMAGE}", tmp_path / "out", **cluster)

    first, again = run(), run()
    assert again.l2 == first.l2 and ("ingest" in again.seconds) != dates
    small_scene().noisy(5).write(folder)
    assert run().l2 != first.l2


@pytest.mark.parametrize("given_in", ["netrc", "environment"])
def test_a_login_at_another_host_as_earthdata_asks_for_it(given_in, sites, tmp_path, monkeypatch):
    data, login = sites(), sites()
    cookie = f"session{data.server_port}=yes"

    def check_cookie(request):
        if request.path.startswith("/back"):
            return 302, {"Set-Cookie": cookie, "Location": parse_qs(urlsplit(request.path).query)["to"][0]}
        return None if cookie in (request.headers["Cookie"] or "") else (302, {"Location": login.url + request.path})

    def check_password(request):
        is_known = request.headers["Authorization"] == BASIC
        return (302, {"Location": f"{data.url}/back?to={request.path}"}) if is_known else (401,)

    data.gate, login.gate = check_cookie, check_password
    with refused(ARCHIVE, "not allowed to read", "401", ".netrc"):
        avng_dask.info(f"{data.url}/{ARCHIVE}")
    if given_in == "netrc":
        (tmp_path / "netrc").write_text(f"machine 127.0.0.1 login me password {PASSWORD}")
        monkeypatch.setenv("NETRC", str(tmp_path / "netrc"))
    else:
        for name, value in {"HOSTS": login.host, "USER": "me", "PASSWORD": PASSWORD}.items():
            monkeypatch.setenv(f"AVNG_HTTP_{name}", value)
    assert avng_dask.open_delivery(f"{data.url}/{ARCHIVE}").sizes["x"] == 8
    assert login.logins.count(BASIC) == 1
    assert given_in == "netrc" or not any(data.logins)


def test_a_token_does_not_follow_a_redirect_and_a_signed_address_is_not_repeated(sites, monkeypatch):
    data, signed = sites(), sites()
    monkeypatch.setenv("AVNG_HTTP_HOSTS", data.host)
    monkeypatch.setenv("AVNG_HTTP_TOKEN", PASSWORD)
    data.gate = lambda request: (303, {"Location": f"{signed.url}{request.path}?Signature={PASSWORD}"})
    assert avng_dask.open_delivery(f"{data.url}/{ARCHIVE}").sizes["x"] == 8
    assert set(data.logins) == {f"Bearer {PASSWORD}"} and set(signed.logins) == {None}
    signed.gate = lambda _: (503,)
    with refused(ARCHIVE, "could not read", "503") as caught:
        avng_dask.info(f"{data.url}/{ARCHIVE}")
    assert PASSWORD not in str(caught.value)


def test_a_login_page_is_not_taken_for_the_file(site):
    page = 200, {"Content-Type": "text/html"}, b"<form>"
    site.gate = lambda request: page if request.path == "/login" else (302, {"Location": "/login"})
    with refused(ARCHIVE, "leads to a page", ".netrc"):
        avng_dask.info(f"{site.url}/{ARCHIVE}")


def test_a_download_that_breaks_is_taken_up_again(site, tmp_path, monkeypatch):
    monkeypatch.setattr("avng_dask.storage.backend.COPY_BYTES", 2**12)
    site.cuts = [True] * 2
    with Location(f"{site.url}/{ARCHIVE}").open() as stream:
        assert b"".join(iter(lambda: stream.read(1000), b"")) == (tmp_path / ARCHIVE).read_bytes()
    assert site.cuts == []


def test_what_a_web_server_cannot_do_is_refused_at_once(site, folder, monkeypatch):
    with refused("can only be read"):
        avng_dask.process(folder, f"{site.url}/out")
    with refused("can only be read"):
        avng_dask.export(folder, f"{site.url}/out.tif")
    with refused("no query"):
        avng_dask.info(f"{site.url}/{ARCHIVE}?download=1")
    assert site.logins == []
    with refused("absent.tar.gz", "no such file"):
        avng_dask.info(f"{site.url}/absent.tar.gz")
    monkeypatch.setattr("avng_dask.storage.web.MOST_LINKS", 5)
    with refused("more than 5 links", "name a file"):
        avng_dask.info(f"{site.url}/line")
    monkeypatch.setattr("avng_dask.storage.web.MOST_SKIPPED_BYTES", 100)
    site.ranges = False
    with refused("cannot send parts", "download it first"):
        avng_dask.info(f"{site.url}/{IMAGE}")
    monkeypatch.delenv("REQUESTS_CA_BUNDLE")
    with refused("certificate is not trusted"):
        avng_dask.info(f"{site.url}/{ARCHIVE}")


@pytest.mark.parametrize(("machine", "sent"), [("example.invalid", None), ("127.0.0.1", BASIC)])
def test_only_a_named_machines_login_is_sent_and_never_the_default(machine, sent, sites, tmp_path, monkeypatch):
    first, second = sites(), sites()
    entries = f"machine {machine} login me password {PASSWORD}\ndefault login anyone password for-every-host\n"
    (tmp_path / "netrc").write_text(entries)
    monkeypatch.setenv("NETRC", str(tmp_path / "netrc"))
    first.gate = lambda request: (302, {"Location": second.url + request.path})
    assert Location(f"{first.url}/{ARCHIVE}").entry()
    assert first.logins == second.logins == [sent]
