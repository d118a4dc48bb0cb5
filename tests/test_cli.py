import json
import subprocess
import sys
import zipfile
from pathlib import Path

import pytest

import avng_dask
from tests.support import avng, refused, small_scene
from tools.scenes import LINE

ROOT = Path(__file__).parents[1]


def modules_after(code):
    return set(
        subprocess.check_output([sys.executable, "-c", f"{code}; import sys; print(*sys.modules)"], text=True).split()
    )


def test_help_loads_nothing_heavy_and_the_library_never_loads_prefect():
    assert not {"numpy", "dask", "pydantic"} & modules_after("import avng_dask.cli")
    assert "prefect" not in modules_after(
        "import avng_dask.api, avng_dask.campaign.archive, avng_dask.correction.calibrate"
    )


@pytest.mark.slow
def test_a_line_through_the_commands(tmp_path):
    folder, out = small_scene().write(tmp_path / "line"), tmp_path / "out"
    (tmp_path / "site.toml").write_text('aod = 0.5\nozone = 0.28\nproducts = ["o2a"]\n', encoding="utf-8-sig")
    assert json.loads(avng("info", folder, "--json").stdout)["samples"] == 8
    run = avng(
        "process", "line", "out", "--config", "site.toml", "--aod", 0.2, "--set", "polish=false", "--json", cwd=tmp_path
    )
    result = json.loads(run.stdout)
    assert list(result) == ["product", "l1", "l2", "report"] and all(Path(place).exists() for place in result.values())
    assert "Dask dashboard: http://127.0.0.1:" in run.stderr and "correct" in run.stderr
    assert avng_dask.info(out / LINE)["settings"] == {"aod": 0.2, "ozone": 0.28, "polish": False, "products": ["o2a"]}
    assert avng("status", out).stdout.split()[:2] == [LINE, "done"]
    assert avng("export", out / LINE, tmp_path / "a.tif", "--bands", "650").returncode == 0


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (["process", "nowhere", "out"], "nowhere: no such file"),
        (["process", "line", "out", "--aod", "5"], "'aod'"),
        (["process", "line", "out", "--products", "ch5"], "'products'"),
        (["process", "line", "out", "--set", "colour=red"], "no setting 'colour'"),
        (["process", "line", "out", "--config", "none.toml"], "none.toml: no such file"),
        (["process", "line", "out", "--gains", "none.csv"], "none.csv: no such file"),
        (["validate", "line", "x.csv"], "not a published product"),
    ],
)
def test_a_failure_is_one_line_and_publishes_nothing(arguments, cause, tmp_path):
    small_scene().write(tmp_path / "line")
    run = avng(*arguments, "--json", cwd=tmp_path)
    assert (run.returncode, run.stdout, len(run.stderr.splitlines())) == (1, "", 1) and cause in run.stderr
    assert not (tmp_path / "out").exists()


def test_settings_files(tmp_path, monkeypatch):
    (file := tmp_path / "a.toml").write_text('gains = "g.csv"\n')
    monkeypatch.setenv("AVNG_PRODUCTS", "o2a, ch4")
    settings = avng_dask.Settings.load(file)
    assert (settings.gains, settings.products) == (str(tmp_path / "g.csv"), ("ch4", "o2a"))
    for text, cause in (("aod = ", "not valid TOML"), ("adod = 1", "no setting 'adod'"), ("aod = nan", "'aod'")):
        file.write_text(text)
        with refused("a.toml", cause):
            avng_dask.Settings.load(file)


def test_every_setting_and_public_name_is_documented():
    settings, api = ((ROOT / "docs" / page).read_text() for page in ("settings.md", "commands.md"))
    assert [name for name in avng_dask.Settings.model_fields if f"`{name}`" not in settings] == []
    assert [name for name in avng_dask.__all__ if f"`{name}" not in api or not getattr(avng_dask, name)] == []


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
        archive.extractall(site := tmp_path / "site")
    code = f"import avng_dask as a; assert a.__file__.startswith({str(site)!r}); print(a.process('line', 'out').report)"
    small_scene().write(site / "line")
    assert Path(subprocess.check_output([sys.executable, "-c", code], cwd=site, text=True).strip()).exists()
