"""Times `avng mosaic` on 2 lines and on 20, and counts how often it reads them. docs/mosaics.md has the figures.

    python -m tests.benchmarks.mosaic SCRATCH [--lines 2000] [--samples 598] [--counts 2,20]

One rotated line is simulated and corrected. The others are its hard links, moved sideways to overlap by 30%.
It runs on Linux, and SCRATCH needs 1 kB for each pixel of the lines: 24 GB by default.
Simulating needs 12 GB of memory.
"""

import argparse
import json
import os
import shutil
import subprocess
import sys
import time
from dataclasses import dataclass
from pathlib import Path

import numpy as np

import avng_dask
from tools.mosaics import BRIGHTENINGS, EAST, NORTH, PIXEL_M, Ground, Pass
from tools.scenes import LINE

OVERLAP, HEADING = 0.3, 155
MEASURED = """
import json, psutil, re, sys, time
import avng_dask
from avng_dask.mosaics import plan
started, read = time.process_time(), psutil.Process().io_counters().read_chars
report = avng_dask.mosaic(sys.argv[2:], sys.argv[1], dashboard_address="").report
read = psutil.Process().io_counters().read_chars - read
peak = int(re.findall("VmHWM:(.*)kB", open("/proc/self/status").read())[0])
print(json.dumps([time.process_time() - started, peak / 2**20, read, report["brdf"][0]["model"]]))
"""


@dataclass(frozen=True)
class Repeating(Ground):
    """Across the track, so that a moved copy of a line sees the same ground in the overlap."""

    period_m: float = 1

    def _drawn(self, x, y, size, salt):
        east, north = np.cos(np.radians(HEADING)), -np.sin(np.radians(HEADING))
        back = np.floor(((x - EAST) * east + (y - NORTH) * north) / self.period_m) * self.period_m
        return super()._drawn(x - back * east, y - back * north, size, salt)


def first_line(scratch, lines, samples):
    ground = Repeating(texture=0.05, period_m=(1 - OVERLAP) * samples * PIXEL_M)
    brightening = BRIGHTENINGS["linear in the view angle"]
    flown = Pass(
        0, 0, HEADING, lines, samples, "rotated", sun_zenith=42, sun_azimuth=154, brightening=brightening, ground=ground
    )
    avng_dask.process(flown.deliver(scratch / "delivery", LINE), scratch / "first", dashboard_address="")
    shutil.rmtree(scratch / "delivery")


def moved(product, out, number, columns):
    """A copy that lies so many of its own columns away."""
    line = f"{LINE[:-4]}{number:04}"
    copy = Path(shutil.copytree(product, out / line, copy_function=os.link))
    (root,) = copy.glob("*/l2.zarr/zarr.json")
    described = json.loads(root.read_text())
    info = json.loads(described["attributes"]["line_info"])
    a, b, c, d, e, f = info["transform"]
    info["transform"] = [a, b, c + a * columns, d, e, f + d * columns]
    described["attributes"] |= {"flight_id": line, "line_info": json.dumps(info)}
    root.unlink()
    root.write_text(json.dumps(described))
    return copy


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("scratch", type=Path)
    parser.add_argument("--lines", type=int, default=2000)
    parser.add_argument("--samples", type=int, default=598)
    parser.add_argument("--counts", default="2,20")
    options = parser.parse_args()
    scratch, samples = options.scratch / f"mosaic-{options.lines}x{options.samples}", options.samples
    if not (product := scratch / "first" / LINE).exists():
        first_line(scratch, options.lines, samples)
    stored = sum(file.stat().st_size for file in product.glob("*/l2.zarr/reflectance/c/*/*/*"))
    cases = [(count, 1 - OVERLAP, f"{count} lines") for count in map(int, options.counts.split(","))]
    print("| Mosaic | Seconds | Processor time a pixel, us | Peak memory, GiB | Bytes read, over L2's | Model |")
    for count, apart, title in [*cases, (2, 20_000 / samples, "2 lines, 100 km apart")]:
        out = scratch / "out"
        shutil.rmtree(out, ignore_errors=True)
        lines = [moved(product, out, number, number * apart * samples) for number in range(count)]
        started = time.perf_counter()
        printed = subprocess.check_output([sys.executable, "-c", MEASURED, out / "mosaic.zarr", *lines])
        seconds, (processor, peak, read, model) = time.perf_counter() - started, json.loads(printed)
        each = 1e6 * processor / (count * options.lines * samples)
        print(
            f"| {title} | {seconds:.0f} | {each:.0f} | {peak:.2f} | {read / stored / count:.1f} | {model} |", flush=True
        )
    shutil.rmtree(scratch / "out")


if __name__ == "__main__":
    main()
