"""Runs jobs at and past the limits of docs/commands.md, each in a process with a cap on memory and on time.

    python -m tests.benchmarks.limits [NAME ...]

It runs on Linux. It fails if a job meets a cap, or if one that should be refused is done, or the reverse.
"""

import json
import logging
import os
import resource
import subprocess
import sys
import tempfile
import time
from functools import partial
from pathlib import Path

import numpy as np
import shapely

import avng_dask
from avng_dask.raster.mapgrid import MapGrid
from tests.analysis.cubes import GRID, as_array, mixtures
from tests.formats.vectors.test_shapes import NESTED, kml, placemark
from tools.scenes import NM

CAP_BYTES, CAP_S = 2 * 2**30, 900
ON_THREADS = {"workers": 2}


def classify(folder, method, classes):
    """Each class is a row of 12 pixels."""
    random = np.random.default_rng(0)
    values = random.uniform(0.1, 0.5, (40, classes, 1)) + random.normal(0, 0.01, (40, classes, 12))
    train = np.arange(1, classes + 1).repeat(12).reshape(classes, 12)
    avng_dask.classify(as_array(values, NM[20:100:2]), folder / "map.tif", train=train, method=method, **ON_THREADS)


def mosaic(folder, suffix, apart_m, **options):
    """Two patches of 5 m pixels and all bands, so far apart to the east and to the south."""
    a, b, east, d, e, north = GRID.transform
    near = mixtures(64, 64)[0]
    far = as_array(near.values, grid=MapGrid(GRID.crs, (a, b, east + apart_m, d, e, north - apart_m)))
    avng_dask.mosaic([near, far], folder / f"site{suffix}", brdf=False, **ON_THREADS, **options)


def summarise(zones):
    avng_dask.summarise(avng_dask.derive(mixtures()[0], layers="ndvi"), zones=zones, **ON_THREADS)


def tangled_ring(_folder):
    summarise(shapely.Polygon(np.random.default_rng(0).random((300, 2))))


def placemarks(folder):
    (file := folder / "plots.kml").write_text(kml("<Folder>", *map(placemark, map(str, range(20_000))), "</Folder>"))
    a, b, _, d, e, _ = GRID.transform
    under = as_array(mixtures()[0].values, grid=MapGrid("EPSG:4326", (a / 50, b, 71.55, d, e / 50, 23.55)))
    avng_dask.summarise(avng_dask.derive(under, layers="ndvi"), zones=file, **ON_THREADS)


def nested_shapes(folder, name):
    before, opening, middle, closing, after = NESTED[name]
    (folder / name).write_text(before + opening * 50_000 + middle + closing * 50_000 + after)
    summarise(folder / name)


def nested_zarr(folder):
    (store := folder / "deep.zarr").mkdir()
    (store / "zarr.json").write_text("[" * 50_000 + "]" * 50_000)
    avng_dask.derive(store, layers="ndvi")


DONE = {
    **{f"{method}, 500 classes": partial(classify, method=method, classes=500) for method in ("svm", "forest")},
    "likelihood, 1,000 classes": partial(classify, method="likelihood", classes=1000),
    **{f"mosaic {end}, 100 km": partial(mosaic, suffix=end, apart_m=100e3) for end in (".tif", ".nc", ".zarr")},
    "20,000 placemarks": placemarks,
}
REFUSED = {
    "svm, 1,000 classes": partial(classify, method="svm", classes=1000),
    "mosaic .tif, 400 km": partial(mosaic, suffix=".tif", apart_m=400e3),
    "mosaic .hdr, 400 km": partial(mosaic, suffix=".hdr", apart_m=400e3),
    "resolution 0.00005": partial(mosaic, suffix=".tif", apart_m=100, resolution=5e-5),
    "resolution 1e9": partial(mosaic, suffix=".tif", apart_m=100, resolution=1e9),
    "tangled ring": tangled_ring,
    "nested GeoJSON": partial(nested_shapes, name="collections.geojson"),
    "nested KML": partial(nested_shapes, name="folders.kml"),
    "nested Zarr": nested_zarr,
}


def run_under_the_caps(name, folder):
    """Prints the job's refusal, if any, and its cost."""
    resource.setrlimit(resource.RLIMIT_DATA, (CAP_BYTES, CAP_BYTES))
    logging.disable(logging.WARNING)
    began, refusal = time.monotonic(), None
    try:
        (DONE | REFUSED)[name](folder)
    except avng_dask.AvngError as error:
        refusal = str(error)
    peak_mb = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
    written_mb = sum(file.stat().st_size for file in folder.rglob("*")) / 1e6
    cost = f"{time.monotonic() - began:.1f} s, {peak_mb:.0f} MiB, files of {written_mb:.0f} MB"
    print(json.dumps({"refusal": refusal, "cost": cost}))


def is_as_documented(name):
    environment = os.environ | {"OPENBLAS_NUM_THREADS": "1"}  # each thread's buffer would count against the cap
    with tempfile.TemporaryDirectory() as folder:
        command = [sys.executable, "-m", __spec__.name, "--child", name, folder]
        try:
            child = subprocess.run(command, stdout=subprocess.PIPE, env=environment, timeout=CAP_S, check=True)
        except subprocess.SubprocessError as failure:
            print(f"{name}: FAILED, {type(failure).__name__}", flush=True)
            return False
    outcome = json.loads(child.stdout)
    print(f"{name}: {outcome['cost']}; {outcome['refusal'] or 'done'}", flush=True)
    return bool(outcome["refusal"]) == (name in REFUSED)


if __name__ == "__main__":
    if sys.argv[1:2] == ["--child"]:
        run_under_the_caps(sys.argv[2], Path(sys.argv[3]))
    else:
        failed = [name for name in sys.argv[1:] or DONE | REFUSED if not is_as_documented(name)]
        sys.exit(bool(failed))
