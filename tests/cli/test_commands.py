import json
import subprocess
import sys
from pathlib import Path

import pytest
from typer.main import get_command
from typer.testing import CliRunner

import avng_dask
from avng_dask.cli import app
from avng_dask.settings import description
from tests.support import avng, small_scene
from tools.scenes import LINE


def modules_after(code):
    return set(
        subprocess.check_output([sys.executable, "-c", f"{code}; import sys; print(*sys.modules)"], text=True).split()
    )


def test_help_loads_nothing_heavy_and_the_library_never_loads_prefect():
    assert not {"numpy", "dask", "pydantic"} & modules_after("import avng_dask.cli")
    assert "prefect" not in modules_after("import avng_dask.api, avng_dask.campaign.reprocessing, avng_dask.fieldwork")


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


def test_a_commands_help_describes_every_setting():
    shown = "".join(CliRunner().invoke(app, ["process", "--help"]).stdout.split())
    for name in avng_dask.Settings.model_fields:
        assert "".join(description(name).split()) in shown, name


def commands_of(group, path=()):
    for name, command in group.commands.items():
        yield from commands_of(command, (*path, name)) if hasattr(command, "commands") else [((*path, name), command)]


def test_no_option_of_any_command_drops_a_repeated_value_in_silence(caplog):
    tried = 0
    for path, command in commands_of(get_command(app)):
        for option in command.params:
            if option.param_type_name == "option" and not option.is_flag:
                caplog.clear()
                command.make_context("avng", [option.opts[0], "1", option.opts[-1], "2"], resilient_parsing=True)
                assert (f"{option.opts[0]} is given 2 times" in caplog.text) != option.multiple, (path, option.name)
                tried += 1
    assert tried > 200


@pytest.mark.parametrize("last", [("--set", "aod=5"), ("--aod", "5")])
def test_a_setting_given_twice_is_warned_of_and_the_last_is_used(last, caplog):
    run = CliRunner().invoke(app, ["process", "line", "out", "--set", "aod=0.1", *last])
    assert "The setting aod is given 2 times" in caplog.text and "\x27aod\x27" in str(run.exception)
