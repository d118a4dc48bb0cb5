import json
import shutil
import signal
import socket
import subprocess
import threading
from pathlib import Path

import numpy as np
import pytest
import requests
import xarray as xr
from typer.testing import CliRunner

import avng_dask
import avng_dask.api
from avng_dask.cli import app
from avng_dask.storage.cache import ArrayCache
from avng_dask.storage.location import Location
from avng_dask.storage.records import read_arrays, write_arrays
from avng_dask.viewer import patches, server
from tests.support import refused
from tests.viewer.support import NM, ask, dataset, image, spectra, truth
from tools.servers import script


def picture(viewer, name, layers=(0,), stride=1):
    """Every patch, put together."""
    described = ask(viewer, "description")
    variable = [each["name"] for each in described["variables"]].index(name)
    (height, width), rows = described["patch"], []
    for down, top in enumerate(range(0, described["lines"], height)):
        rows.append([])
        for across, left in enumerate(range(0, described["samples"], width)):
            data = ask(viewer, "patch", variable=variable, layers=layers, down=down, across=across, stride=stride)
            columns = sum(column % stride == 0 for column in range(left, min(left + width, described["samples"])))
            lines = sum(row % stride == 0 for row in range(top, min(top + height, described["lines"])))
            rows[-1].append(np.frombuffer(data, "<f4").reshape(len(layers), lines, columns))
    return np.block(rows)


def copied(product, folder):
    return Path(shutil.copytree(product.product, folder / "line"))


@pytest.mark.parametrize("shape", [(700, 2700), (900, 598), (1, 1)])
def test_patches_make_up_the_image_at_any_stride_within_the_caches_bound(shape, view, monkeypatch):
    held = []
    put = ArrayCache.put
    monkeypatch.setattr(patches, "CACHE_BYTES", 2**20)
    monkeypatch.setattr(ArrayCache, "put", lambda cache, *entry: (put(cache, *entry), held.append(cache.nbytes)))
    values = np.arange(np.prod(shape), dtype=np.float32).reshape(shape)
    viewer = view(xr.DataArray(values, dims=("y", "x"), name="height"))
    for stride in (1, 4, 1024):
        assert np.array_equal(picture(viewer, "height", stride=stride)[0], values[::stride, ::stride])
    assert 0 < max(held) <= 2**20


def test_bands_out_of_order_and_in_dask_are_shown_in_order(view):
    viewer = view(dataset().isel(wavelength=slice(None, None, -1)).chunk(y=7))
    assert ask(viewer, "description")["spectra"]["wavelength"] == NM.tolist()
    assert np.array_equal(picture(viewer, "reflectance", [9, 2, 9]), spectra()[[9, 2, 9]])
    assert np.array_equal(np.float32(ask(viewer, "pixel", row=8, column=3)["spectrum"]), spectra()[:, 8, 3])


@pytest.mark.slow
def test_a_thinned_picture_needs_only_the_overview(viewed_product, view, tmp_path):
    product, l2 = copied(viewed_product, tmp_path), avng_dask.open_l2(viewed_product)
    file = Location.of(next(product.glob("*/overview.npz")))
    kept = read_arrays(file)
    write_arrays(file, {name: kept[name][::2, ::2] for name in ("after", "quality", "ndvi")} | {"stride": np.array(2)})
    for name in ("reflectance", "ndvi"):
        shutil.rmtree(next(product.glob(f"*/l2.zarr/{name}/c")))
    viewer = view(product)
    layers = ask(viewer, "description")["variables"][0]["composites"]["True colour"]
    np.testing.assert_allclose(picture(viewer, "reflectance", layers, 4), l2.reflectance[layers, ::4, ::4], rtol=1e-3)
    np.testing.assert_array_equal(picture(viewer, "ndvi", stride=2)[0], l2.ndvi[::2, ::2])
    assert "missing" in ask(viewer, "patch", variable=0, layers=layers, down=0, across=0, stride=1)["error"]


@pytest.mark.slow
def test_a_pixel_is_shown_without_what_is_lost(viewed_product, view, tmp_path):
    product = copied(viewed_product, tmp_path)
    (product / "l1.zarr/radiance/c/0/0/0").unlink()
    next(product.glob("*/overview.npz")).write_bytes(b"cut off")
    facts = ask(view(product), "pixel", row=3, column=30)
    assert facts["spectrum"][50] > 0 and [line.split(": ")[1] for line in facts["problems"]] == [
        "this chunk is missing"
    ]
    shutil.rmtree(product / "l1.zarr")
    facts = ask(view(product), "pixel", row=3, column=30)
    assert facts["spectrum"][50] > 0 and not facts["problems"]
    assert "Radiance" not in [curve["title"] for curve in facts["curves"]]


@pytest.mark.slow
def test_a_product_in_a_bucket_is_as_on_disk(viewed_product, view, s3):
    folder = Location.of(viewed_product)
    (s3 / "line").write_many((name, (folder / name).read()) for name in folder.files())
    near, far = view(viewed_product), view(str(s3 / "line"))
    assert ask(far, "pixel", row=109, column=30) == ask(near, "pixel", row=109, column=30)
    np.testing.assert_array_equal(picture(far, "reflectance", [90]), picture(near, "reflectance", [90]))


@pytest.mark.parametrize("suffix", [".zarr", ".tif", ".hdr", ".nc"])
def test_maps_in_each_format(suffix, view, tmp_path, cluster):
    cube = image("north-up", tmp_path)
    ends = xr.DataArray(spectra()[:, 0, [0, 20, 39]].T, {"spectrum": ["a b", "c", "d"], "wavelength": NM})
    viewer = view(avng_dask.classify(cube, tmp_path / f"classes{suffix}", train=ends, method="sam", **cluster))
    assert [entry["name"] for entry in ask(viewer, "description")["variables"][0]["key"]][1:] == ["a b", "c", "d"]
    assert np.array_equal(picture(viewer, "class")[0], truth() + 1)
    facts, own = ask(viewer, "pixel", row=4, column=2), ask(view(cube), "pixel", row=4, column=2)
    assert facts["values"][0]["meaning"] == "a b" and facts["latitude"] == pytest.approx(own["latitude"], abs=1e-8)
    viewer = view(avng_dask.unmix(cube, tmp_path / f"fractions{suffix}", library=ends, **cluster))
    values = {each["name"]: each["value"] for each in ask(viewer, "pixel", row=0, column=20)["values"]}
    assert values["fraction: c"] == pytest.approx(1, abs=1e-3) and "residual" in values
    assert np.array_equal(picture(viewer, "fraction", [0, 1, 2]).argmax(axis=0), truth())


def test_a_mosaic_of_maps_opens_on_its_own_subject(view):
    attrs = {"quality": {"flag_masks": [1], "flag_meanings": "no_data"}, "source_line": {"flag_values": [0]}, "wi": {}}
    mosaic = xr.Dataset({name: (("y", "x"), truth(), each) for name, each in attrs.items()})
    assert [each["name"] for each in ask(view(mosaic), "description")["variables"]] == ["wi", "source_line", "quality"]


def test_it_answers_only_its_own_page(view):
    viewer = view(dataset())
    page = requests.get(viewer.url, headers={"Host": "localhost:9000", "Sec-Fetch-Site": "cross-site"})
    assert page.ok and "default-src 'none'; script-src 'self'" in page.headers["content-security-policy"]
    for foreign in (
        {"Host": "example.org"},
        {"Host": "localhost.example.org"},
        {"Origin": "http://example.org"},
        {"Sec-Fetch-Site": "same-site"},
    ):
        assert requests.post(viewer.url + "description", headers=foreign).status_code == 403
    for path in ("routes.py", "static/main.js", "%2e%2e/routes.py", "bokeh-mathjax.min.js"):
        assert requests.get(viewer.url + path).status_code == 404


def test_a_question_about_what_is_not_there_gets_one_line(view):
    viewer, patch = view(dataset()), {"variable": 0, "layers": [0], "down": 0, "across": 0, "stride": 1}
    for wrong in ({"variable": 1}, {"layers": [len(NM)]}, {"layers": [-1]}, {"down": 1}, {"across": 1}, {"stride": 0}):
        assert list(ask(viewer, "patch", **patch | wrong)) == ["error"]
    assert ask(viewer, "pixel", row=30, column=0) == {"error": "the image has no such pixel"}


def test_bad_input_is_refused_before_anything_is_served(view, tmp_path, capsys):
    with refused("absent", "no such file"):
        view(tmp_path / "absent")
    with refused("absent.csv"):
        view(dataset(), library=tmp_path / "absent.csv")
    with refused("has no spectra"):
        view(dataset().reflectance[0].drop_vars("wavelength"), library=dataset().reflectance[:, 0, 0])
    with socket.create_server(("127.0.0.1", 0)) as taken, refused("cannot listen there"):
        view(dataset(), port=taken.getsockname()[1])
    with refused("port 70000"):
        view(dataset(), port=70_000)
    assert not capsys.readouterr().out


def test_a_browser_is_opened_only_on_a_display_and_closing_ends_the_server(monkeypatch):
    opened, called = [], threading.Event()
    monkeypatch.setattr(server.webbrowser, "open", lambda url: (opened.append(url), called.set()))
    monkeypatch.setattr(server.sys, "platform", "linux")
    monkeypatch.delenv("WAYLAND_DISPLAY", raising=False)
    for display, browser in (("", True), (":9", False), (":9", True)):
        monkeypatch.setenv("DISPLAY", display)
        viewer = avng_dask.view(dataset(), block=False, browser=browser)
        viewer.close()
    assert called.wait(60) and opened == [viewer.url]
    viewer.close()
    assert repr(viewer) == f"<Viewer at {viewer.url}, closed>"


@pytest.mark.slow
def test_the_command_prints_its_address_and_ends_on_an_interrupt(tmp_path):
    for name in "ab":
        (tmp_path / f"{name}.csv").write_text(f"wavelength,{name}1\n" + "".join(f"{nm},0.2\n" for nm in NM))
    command = [script("avng"), "view", image("rotated", tmp_path), "--no-browser", "--library=a.csv", "--library=b.csv"]
    with subprocess.Popen(command, cwd=tmp_path, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True) as run:
        try:
            libraries = requests.post(run.stdout.readline().strip() + "libraries").json()
        finally:
            run.send_signal(signal.SIGINT)
        assert run.communicate(timeout=60) == ("", "") and run.returncode == 0
    assert [each["title"] for each in libraries] == ["a.csv", "b.csv", "USGS (shipped)"]


def test_the_demo_ends_by_saying_how_to_open_the_viewer(monkeypatch):
    monkeypatch.setattr(avng_dask.api, "demo", lambda *_: avng_dask.Result("my demo/line", "l1", "l2", "report"))
    plain, as_json = (CliRunner().invoke(app, ["demo", *options]) for options in ([], ["--json"]))
    assert plain.stdout.endswith("avng view 'my demo/line'\n") and as_json.stderr.endswith("avng view 'my demo/line'\n")
    assert json.loads(as_json.stdout)["product"] == "my demo/line"
