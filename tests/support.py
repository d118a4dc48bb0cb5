import hashlib
import json
import re
import subprocess
from functools import cache

import numpy as np
import pytest

from avng_dask import AvngError
from avng_dask.simulation import surfaces
from avng_dask.storage.location import Location
from tools import scenes
from tools.scenes import NM
from tools.servers import script


@cache
def _small():
    grounds = [surfaces.soil(NM), surfaces.vegetation(NM), surfaces.clay(NM), np.pi * surfaces.water_rrs(NM)]
    scene = scenes.by_own_model(scenes.side_by_side(grounds, 6, 2)).noisy()
    scene.loc[:, 2] += np.arange(48).reshape(6, 8)
    return scene


def small_scene():
    """6 lines by 8 samples: two columns each of soil, vegetation, clay and water."""
    return _small().copy()


def avng(*arguments, **options):
    return subprocess.run(
        [script("avng"), *map(str, arguments)], capture_output=True, text=True, timeout=600, **options
    )


def refused(*parts):
    """Expects our own error, on one line, holding these parts in order."""
    return pytest.raises(AvngError, match=r"\A[^\n]*" + r"[^\n]*".join(map(re.escape, parts)) + r"[^\n]*\Z")


def upload(folder, prefix):
    for file in folder.iterdir():
        (prefix / file.name).write(file.read_bytes())
    return str(prefix)


def digests(folder, while_written=False):
    """Of every file under a folder or prefix; `while_written`, but for those that a writer is about to rename."""
    root = Location.of(folder)
    names = [name for name in root.files() if not (while_written and name.endswith(".partial"))]
    found = {name: hashlib.sha256((root / name).read()).hexdigest() for name in names}
    assert found
    return found


def values_of(store):
    """A map's `digests`, with its attributes but for those that name its inputs."""
    root = Location.of(store)
    attrs = (root / "zarr.json").read_json()["attributes"]
    report = json.loads(attrs.get("report", "{}")) | {"provenance": None}
    files = {name: digest for name, digest in digests(store).items() if name not in ("zarr.json", ".avng")}
    return files, attrs | {"avng_provenance": None, "report": report}


def edit(file, pattern, replacement):
    text, count = re.subn(pattern, replacement, file.read_text(), flags=re.MULTILINE)
    assert count, pattern
    file.write_text(text)
