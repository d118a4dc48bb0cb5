import pkgutil
import subprocess
import sys
import zipfile
from pathlib import Path

import pytest

import avng_dask
from tests.support import small_scene

ROOT = Path(__file__).parents[1]


def test_every_public_name_is_in_the_manual():
    page = (ROOT / "docs" / "commands.md").read_text()
    assert [name for name in avng_dask.__all__ if f"`{name}" not in page or not getattr(avng_dask, name)] == []


def test_no_module_has_a_public_name():
    """Importing it would put the module in the function's place."""
    assert not {module.name for module in pkgutil.iter_modules(avng_dask.__path__)} & set(avng_dask.__all__)


@pytest.mark.slow
def test_the_wheel_holds_its_tables_and_runs_away_from_the_checkout(tmp_path):
    subprocess.run([sys.executable, "-m", "hatchling", "build", "-t", "wheel", "-d", tmp_path], cwd=ROOT, check=True)
    (wheel,) = tmp_path.glob("*.whl")
    assert wheel.stat().st_size < 25e6
    with zipfile.ZipFile(wheel) as archive:
        assert {name.split("/")[0] for name in archive.namelist()} == {
            "avng_dask",
            "avng_flows",
            f"avng_dask-{avng_dask.__version__}.dist-info",
        }
        assert "avng_dask/py.typed" in archive.namelist()
        archive.extractall(site := tmp_path / "site")
    code = f"import avng_dask as a; assert a.__file__.startswith({str(site)!r}); print(a.process('line', 'out').report)"
    small_scene().write(site / "line")
    assert Path(subprocess.check_output([sys.executable, "-c", code], cwd=site, text=True).strip()).exists()
