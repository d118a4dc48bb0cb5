"""Sets up .venv beside this file on first use, then runs a command in it.

python3 run.py demo        (or any other avng command)
python3 run.py test        (further arguments go to pytest)
python3 run.py quick       (the tests that are not marked slow)
python3 run.py lint
"""

from __future__ import annotations

import hashlib
import json
import math
import os
import re
import shutil
import subprocess
import sys
import venv
from pathlib import Path
from typing import Any

ROOT = Path(__file__).resolve().parent
VENV = ROOT / ".venv"
PYTHON = str(VENV / ("Scripts" if os.name == "nt" else "bin") / "python")
TWO_AT_ONCE = "--numprocesses=2", "--dist=loadfile", "--no-loadscope-reorder"  # a file's tests share costly fixtures
PACKAGES_TO_A_LOG_LINE = 25
PINS = "requirements/pins.txt"
PIP_INSTALL = PYTHON, "-u", "-m", "pip", "install", "--no-compile", "--disable-pip-version-check", "--constraint", PINS

# `pip config list` prints nothing if `quiet` is set, and copies passwords to the file that `log` names.
ASK_PIP = """
import json
from pip._internal.commands import create_command
options = create_command("install").parse_args([])[0]
options.only_binary, options.no_binary = [*options.format_control.only_binary], [*options.format_control.no_binary]
print(json.dumps(vars(options), default=str))
"""
LEFT_TO_PIP = "only_binary", "no_binary", "require_hashes", "uploaded_prior_to"


class NoUv(Exception):
    """Says why pip has to do the work."""


def pip_settings() -> dict[str, Any]:
    """The options of `pip install`, as its configuration files and PIP_* variables leave them."""
    asked = subprocess.run([PYTHON, "-c", ASK_PIP], capture_output=True, text=True)
    if asked.returncode:
        raise NoUv("pip's settings could not be read for uv")
    return json.loads(asked.stdout)


def uv_variables(pip: dict[str, Any]) -> dict[str, str]:
    """Those settings for uv, which reads none of them. Not options, since any user can see a command line."""
    if restrictions := [name for name in LEFT_TO_PIP if pip.get(name)]:
        raise NoUv(f"pip's {restrictions[0].replace('_', '-')} is set")
    variables = {
        "UV_INDEX_URL": pip["index_url"],
        "UV_EXTRA_INDEX_URL": " ".join(pip["extra_index_urls"]),
        "UV_INDEX_STRATEGY": "unsafe-best-match",  # as pip: the best of all indexes, not of the first with the name
        "UV_FIND_LINKS": ",".join(pip["find_links"]),
        "UV_CONSTRAINT": " ".join([*pip["constraints"], PINS]),
        "UV_INSECURE_HOST": " ".join(pip["trusted_hosts"]),
        "UV_HTTP_TIMEOUT": str(math.ceil(pip["timeout"])),
        "SSL_CERT_DIR" if os.path.isdir(pip["cert"] or "") else "SSL_CERT_FILE": pip["cert"],
        "SSL_CLIENT_CERT": pip["client_cert"],
        "HTTP_PROXY": pip["proxy"],
        "HTTPS_PROXY": pip["proxy"],
    }
    return {name: value for name, value in variables.items() if value}


def find_uv() -> str:
    """The user's own, or one that pip puts into .venv."""
    path = os.pathsep.join([*os.get_exec_path(), str(Path(PYTHON).parent)])
    if not shutil.which("uv", path=path):
        subprocess.run([*PIP_INSTALL, "uv"], cwd=ROOT, capture_output=True)
    if found := shutil.which("uv", path=path):
        return found
    raise NoUv("uv could not be installed")


def run_uv(*arguments: str) -> None:
    pip = pip_settings()
    environment = os.environ | uv_variables(pip)
    command = [
        find_uv(),
        "pip",
        "install",
        "--python",
        PYTHON,
        *(["--no-index"] if pip["no_index"] else []),
        *arguments,
    ]
    try:
        uv = subprocess.Popen(command, cwd=ROOT, env=environment, stderr=subprocess.PIPE, text=True, errors="replace")
    except OSError as error:
        raise NoUv(f"uv did not start ({error.strerror})") from None
    with uv:
        for line in uv.stderr or ():
            if not line.startswith((" + ", " Downloaded ")):
                print(" ", re.sub(r"(?<=://)\S*@", "****@", line.rstrip()), file=sys.stderr, flush=True)
    if uv.returncode:
        raise NoUv("uv failed")


def run_pip(*arguments: str) -> None:
    """Shows its progress on one line."""
    command = [*PIP_INSTALL, *arguments]
    found, is_watched = 0, sys.stderr.isatty()
    with subprocess.Popen(command, cwd=ROOT, stdout=subprocess.PIPE, text=True, errors="replace") as pip:
        for line in pip.stdout or ():
            if line.startswith("Collecting "):
                found += 1
                if is_watched or found % PACKAGES_TO_A_LOG_LINE == 0:
                    status = f"  package {found}: {line.split()[1]}"
                    print(f"{status:<70.70}", end="\r" if is_watched else "\n", file=sys.stderr, flush=True)
            elif line.startswith("Installing collected packages"):
                print(f"  unpacking {line.count(',') + 1} packages".ljust(70), file=sys.stderr, flush=True)
    if pip.returncode:
        raise subprocess.CalledProcessError(pip.returncode, command)


def install(name: str, *arguments: str) -> None:
    """Installs with uv, or else with pip, unless that is already done for this state of the requirement files."""
    files = [ROOT / "pyproject.toml", *sorted((ROOT / "requirements").iterdir())]
    wanted, stamp = (
        hashlib.sha256(b"".join(file.read_bytes() for file in files)).hexdigest(),
        VENV / f"{name}.installed",
    )
    if not stamp.exists() or stamp.read_text() != wanted:
        print(f"Installing the {name} packages into {VENV}", file=sys.stderr)
        try:
            run_uv(*arguments)
        except NoUv as reason:
            print(f"Using pip, which is slower, because {reason}.", file=sys.stderr)
            run_pip(*arguments)
        stamp.write_text(wanted)


def main(arguments: list[str]) -> int:
    if sys.version_info < (3, 11):  # noqa: UP036
        sys.exit("avng-dask needs Python 3.11 or newer")
    # The installers compile nothing, since few modules are ever used. With this set, every start would compile those.
    os.environ.pop("PYTHONDONTWRITEBYTECODE", None)
    if not Path(PYTHON).exists():
        venv.create(VENV, with_pip=True)
    install("product", "--editable", ".")
    checks = {
        "test": [["pytest", *TWO_AT_ONCE, *arguments[1:]]],
        "quick": [["pytest", *TWO_AT_ONCE, "-m", "not slow", *arguments[1:]]],
        "lint": [["ruff", "check", "."], ["ruff", "format", "--check", "."], ["mypy"], ["lint-imports", "--no-cache"]],
    }
    if not arguments or arguments[0] not in checks:
        return subprocess.call([PYTHON, "-m", "avng_dask", *arguments])
    install("development", "--requirement", "requirements/dev.txt")
    install("data", "--no-deps", "--requirement", "requirements/data.txt")
    for program, *options in checks[arguments[0]]:
        if code := subprocess.call([Path(PYTHON).with_name(program), *options], cwd=ROOT):
            return code
    return 0


if __name__ == "__main__":
    try:
        sys.exit(main(sys.argv[1:]))
    except subprocess.CalledProcessError as failure:
        sys.exit(failure.returncode)
    except KeyboardInterrupt:
        sys.exit(130)
