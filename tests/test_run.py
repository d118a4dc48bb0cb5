"""run.py installs from a folder of wheels and from an index on 127.0.0.1, into a scratch project."""

import base64
import os
import runpy
import shutil
import sys
import threading
import venv
import zipfile
from functools import partial
from http.server import SimpleHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path
from types import SimpleNamespace

import pytest

pytestmark = pytest.mark.skipif(os.name == "nt", reason="the stand-ins for uv are shell scripts")

UV = shutil.which("uv") or shutil.which("uv", path=Path(sys.executable).parent)
needs_uv = pytest.mark.skipif(not UV, reason="uv is not installed")


def write_wheel(folder, name, version, script=None):
    folder.mkdir(parents=True, exist_ok=True)
    stem = f"{name}-{version}"
    files = {
        f"{stem}.dist-info/METADATA": f"Metadata-Version: 2.1\nName: {name}\nVersion: {version}\n",
        f"{stem}.dist-info/WHEEL": "Wheel-Version: 1.0\nRoot-Is-Purelib: true\nTag: py3-none-any\n",
        f"{stem}.dist-info/RECORD": "",
    } | ({f"{stem}.data/scripts/{name}": f"#!/bin/sh\n{script}\n"} if script else {})
    with zipfile.ZipFile(folder / f"{stem}-py3-none-any.whl", "w") as wheel:
        for path, text in files.items():
            entry = zipfile.ZipInfo(path)
            entry.external_attr = 0o100755 << 16
            wheel.writestr(entry, text)
    (folder / "index.html").write_text("".join(f'<a href="{f.name}">{f.name}</a>' for f in folder.glob("*.whl")))


@pytest.fixture(scope="module")
def environment(tmp_path_factory):
    folder = tmp_path_factory.mktemp("venv")
    venv.create(folder, with_pip=True)
    return folder


@pytest.fixture
def run(environment, tmp_path, monkeypatch):
    """A copy of run.py with an empty PATH and none of the user's settings. Its pins allow `leaf` up to 3."""
    shutil.copy(Path(__file__).parents[1] / "run.py", tmp_path)
    shutil.copytree(environment, tmp_path / ".venv", symlinks=True, copy_function=os.link)
    (tmp_path / "pyproject.toml").touch()
    (tmp_path / "requirements").mkdir()
    (tmp_path / "requirements" / "pins.txt").write_text("leaf<4\n")
    for name in list(os.environ):
        if name.startswith(("PIP_", "UV_")) or name.upper().endswith("_PROXY"):
            monkeypatch.delenv(name)
    own = {"PATH": tmp_path / "bin", "PIP_CONFIG_FILE": os.devnull, "PIP_INDEX_URL": (tmp_path / "index").as_uri()}
    for name, value in (own | {"PIP_NO_CACHE_DIR": 1, "UV_NO_CACHE": 1, "UV_NO_CONFIG": 1}).items():
        monkeypatch.setenv(name, str(value))
    return SimpleNamespace(**runpy.run_path(str(tmp_path / "run.py")))


def put_uv_on_path(project, script=f'echo "$@" > arguments; exec "{UV}" "$@"'):
    (project / "bin").mkdir()
    (project / "bin" / "uv").write_text(f"#!/bin/sh\n{script}\n")
    (project / "bin" / "uv").chmod(0o755)


def installed(project):
    """The version of `leaf`, and what installed it."""
    (folder,) = project.glob(".venv/lib/*/site-packages/leaf-*.dist-info")
    return folder.stem.removeprefix("leaf-"), (folder / "INSTALLER").read_text().strip()


def test_pips_settings_are_translated_in_pips_order_of_precedence(run, tmp_path, monkeypatch):
    (tmp_path / "pip.conf").write_text(
        f"[global]\nquiet = 1\nlog = {tmp_path}/pip.log\ntimeout = 5\ncert = ours.pem\nclient-cert = me.pem\n"
        "find-links = overruled\nproxy = http://me:secret@proxy.invalid:3128\ntrusted-host = a.invalid b.invalid:81\n"
        "extra-index-url =\n  https://a.invalid/simple\n  https://b.invalid:81/simple\n"
        "[install]\nfind-links = here there\nconstraint = caps.txt\n"
        "[download]\nconstraint = not-for-install.txt\n"
    )
    monkeypatch.setenv("PIP_CONFIG_FILE", str(tmp_path / "pip.conf"))
    monkeypatch.setenv("PIP_INDEX_URL", "https://me:secret@index.invalid/simple")
    monkeypatch.setenv("PIP_DEFAULT_TIMEOUT", "99.5")
    assert run.uv_variables(run.pip_settings()) == {
        "UV_INDEX_URL": "https://me:secret@index.invalid/simple",
        "UV_EXTRA_INDEX_URL": "https://a.invalid/simple https://b.invalid:81/simple",
        "UV_INDEX_STRATEGY": "unsafe-best-match",
        "UV_FIND_LINKS": "here,there",
        "UV_CONSTRAINT": "caps.txt requirements/pins.txt",
        "UV_INSECURE_HOST": "a.invalid b.invalid:81",
        "UV_HTTP_TIMEOUT": "100",
        "SSL_CERT_FILE": "ours.pem",
        "SSL_CLIENT_CERT": "me.pem",
        "HTTP_PROXY": "http://me:secret@proxy.invalid:3128",
        "HTTPS_PROXY": "http://me:secret@proxy.invalid:3128",
    }
    assert not (tmp_path / "pip.log").exists()


@needs_uv
def test_pip_fetches_uv_which_keeps_to_no_index_and_the_users_constraints(run, tmp_path, monkeypatch, capfd):
    write_wheel(tmp_path / "wheels", "uv", "1", script=f'exec "{UV}" "$@"')
    for folder, version in (("wheels", "1"), ("index/leaf", "2"), ("wheels", "3")):
        write_wheel(tmp_path / folder, "leaf", version)
    (tmp_path / "caps.txt").write_text("leaf<3\n")
    monkeypatch.setenv("PIP_NO_INDEX", "yes")
    monkeypatch.setenv("PIP_FIND_LINKS", str(tmp_path / "wheels"))
    monkeypatch.setenv("PIP_CONSTRAINT", str(tmp_path / "caps.txt"))
    run.install("some", "leaf")
    assert installed(tmp_path) == ("1", "uv") and "Installing" in capfd.readouterr().err
    run.install("some", "leaf")
    assert not capfd.readouterr().err


class PrivateIndex(SimpleHTTPRequestHandler):
    def send_head(self):
        if self.headers["Authorization"] == f"Basic {base64.b64encode(b'me:secret').decode()}":
            return super().send_head()
        return self.send_error(401)


@needs_uv
def test_uv_takes_the_best_pinned_version_of_all_indexes_and_shows_no_password(run, tmp_path, monkeypatch, capfd):
    for folder, version in (("extra/leaf", "1"), ("index/leaf", "3"), ("index/leaf", "4")):
        write_wheel(tmp_path / folder, "leaf", version)
    put_uv_on_path(tmp_path)
    with ThreadingHTTPServer(("127.0.0.1", 0), partial(PrivateIndex, directory=tmp_path / "index")) as server:
        threading.Thread(target=server.serve_forever, args=[0.01], daemon=True).start()
        monkeypatch.setenv("PIP_INDEX_URL", f"http://me:secret@127.0.0.1:{server.server_port}")
        monkeypatch.setenv("PIP_EXTRA_INDEX_URL", (tmp_path / "extra").as_uri())
        run.install("some", "leaf")
        server.shutdown()
    assert installed(tmp_path) == ("3", "uv")
    assert "secret" not in "".join(capfd.readouterr()) + (tmp_path / "arguments").read_text()


@pytest.mark.parametrize(
    ("uv", "variables", "reason"),
    [
        (None, {}, "uv could not be installed"),
        ("echo no answer from https://me:secret@index.invalid >&2; exit 2", {}, "uv failed"),
        ("exit 0", {"PIP_ONLY_BINARY": ":all:"}, "pip's only-binary is set"),
    ],
)
def test_pip_takes_over_and_says_why(uv, variables, reason, run, tmp_path, monkeypatch, capfd):
    for version in ("3", "4"):
        write_wheel(tmp_path / "index" / "leaf", "leaf", version)
    if uv:
        put_uv_on_path(tmp_path, uv)
    for name, value in variables.items():
        monkeypatch.setenv(name, value)
    run.install("some", "leaf")
    said = capfd.readouterr().err
    assert installed(tmp_path) == ("3", "pip")
    assert f"Using pip, which is slower, because {reason}." in said and "secret" not in said
