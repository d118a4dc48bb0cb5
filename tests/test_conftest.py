import os
import subprocess
import sys
from pathlib import Path

import pytest


def test_needs_the_real_data(data):
    assert list((data / "yuma").glob("*.hdr"))


@pytest.mark.slow
@pytest.mark.parametrize(("ci", "code", "outcome"), [("", 0, "1 skipped"), ("true", 1, "1 error")])
def test_missing_data_is_a_failure_in_ci_and_a_skip_elsewhere(ci, code, outcome, tmp_path):
    command = [
        sys.executable,
        "-m",
        "pytest",
        "-p",
        "no:cacheprovider",
        f"--basetemp={tmp_path}/inner",
        f"{__file__}::test_needs_the_real_data",
    ]
    environment = os.environ | {"CI": ci, "AVNG_TEST_DATA": str(tmp_path), "PYTEST_ADDOPTS": ""}
    run = subprocess.run(command, env=environment, cwd=Path(__file__).parents[1], capture_output=True, text=True)
    assert run.returncode == code and outcome in run.stdout and "the real test data are absent" in run.stdout
