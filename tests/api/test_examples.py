"""The public API's docstrings: each describes every parameter, and has an example that runs.

The examples run in a folder that holds a simulated `delivery`, its `product`, an `archive` of that product,
`fields.geojson`, the libraries `crops.csv` and `covers.csv`, and `targets.csv`, which names one field spectrum.
"""

import doctest
import inspect
import re
import shutil
import signal
import subprocess
import sys

import numpy as np
import pytest

import avng_dask
from avng_dask.atmosphere import sixs, table
from tests.site import write_site
from tools.servers import wait_for

PUBLIC = {name: getattr(avng_dask, name) for name in avng_dask.__all__} | {"Settings.load": avng_dask.Settings.load}
FUNCTIONS = [name for name, each in PUBLIC.items() if not inspect.isclass(each)]
WITH_SERVERS = ("demo", "serve")


def section(name, title):
    found = re.search(rf"^{title}\n-+\n(.*?)(?=^\w+\n-+\n|\Z)", inspect.getdoc(PUBLIC[name]), re.MULTILINE | re.DOTALL)
    return found[1] if found else ""


@pytest.mark.parametrize("name", FUNCTIONS)
def test_the_docstring_describes_each_parameter_in_order_and_the_result(name):
    signature = inspect.signature(PUBLIC[name])
    entries = re.findall(r"^\**(\w[\w, ]*?)(?: : .*)?\n    \S", section(name, "Parameters"), re.MULTILINE)
    assert ", ".join(entries).split(", ") == list(signature.parameters)
    assert bool(section(name, "Returns")) == (signature.return_annotation != "None")


@pytest.fixture(scope="module")
def site(tmp_path_factory, cluster):
    folder = tmp_path_factory.mktemp("examples")
    product = write_site(folder, cluster, out="archive")
    shutil.copytree(product, folder / "product")
    l2 = avng_dask.open_l2(product)
    clear = l2.reflectance.sel(wavelength=1650, method="nearest", drop=True).where(l2.quality == 0).load()
    window = clear.rolling(y=5, x=5, center=True)
    target = l2.isel(
        (window.std() / window.mean()).reset_coords(drop=True).argmin(...)
    )  # a calibration site is uniform
    np.savetxt(folder / "target.txt", np.column_stack([l2.wavelength, target.reflectance])[l2.good_band])
    place = f"{target.latitude.values},{target.longitude.values}"
    (folder / "targets.csv").write_text(
        f"name,latitude,longitude,time,file\nfield,{place},2016-02-10T06:15Z,target.txt\n"
    )
    return folder


@pytest.fixture
def in_site(site, tmp_path, monkeypatch):
    for entry in site.iterdir():
        (tmp_path / entry.name).symlink_to(entry)
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("AVNG_DASHBOARD_ADDRESS", "")


@pytest.fixture
def replayed_6s(monkeypatch):
    """A table is 256 runs of 6S and takes minutes, so the runs are answered from a shipped table."""
    shipped, states = table.ScatteringTable.shipped("continental"), table.table_states("0.6,0.3,0.08,0.02")

    def spectrum(state):
        path, down, up, albedo = shipped.terms[states.index(state)]
        return np.column_stack([table.WAVELENGTHS_NM, down, up, albedo, path])

    optics = shipped.optics
    monkeypatch.setattr(sixs, "run_spectrum", spectrum)
    monkeypatch.setattr(
        sixs, "run_optics", lambda _, angle, nm: optics[table.PHASE_ANGLES.index(angle), table.WAVELENGTHS_NM.index(nm)]
    )


@pytest.mark.slow
@pytest.mark.parametrize("name", [name for name in PUBLIC if name not in WITH_SERVERS])
def test_the_example_prints_what_it_shows(name, in_site, request):
    if name == "build_lut":
        request.getfixturevalue("replayed_6s")
    example = doctest.DocTestParser().get_doctest(section(name, "Examples"), {"avng_dask": avng_dask}, name, None, 0)
    outcome = doctest.DocTestRunner(verbose=False, optionflags=doctest.ELLIPSIS).run(example)
    assert outcome.attempted and not outcome.failed


@pytest.mark.slow
def test_the_example_of_demo(in_site):
    """In a process of its own, since Prefect keeps its server's address for good."""
    arguments = "avng_dask.demo, {'avng_dask': avng_dask}, verbose=True, optionflags=doctest.ELLIPSIS"
    code = f"import doctest, avng_dask; doctest.run_docstring_examples({arguments})"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).endswith("\nok\n")


@pytest.mark.slow
def test_the_example_of_serve(in_site, tmp_path):
    script = tmp_path / "example.py"
    script.write_text("import avng_dask\n" + doctest.script_from_examples(section("serve", "Examples")))
    with subprocess.Popen([sys.executable, script]) as service:
        try:
            wait_for(lambda: service.poll() is not None or list(tmp_path.glob("out/*/item.json")), "a product", 240)
            assert service.poll() is None
        finally:
            service.send_signal(signal.SIGINT)
    assert avng_dask.open_l2(next(tmp_path.glob("out/sim*"))).sizes["wavelength"] == 425
