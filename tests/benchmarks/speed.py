"""Times `avng process` against the copy floor and plain NumPy, in one run. docs/speed.md explains the figures.

    python -m tests.benchmarks.speed SCRATCH [--lines 10000] [--only land,scaling,...]

SCRATCH needs six times the line's size: 60 GB at 10,000 lines. Lines and archives that lie there are used again.
"""

import argparse
import contextlib
import json
import os
import re
import shutil
import statistics
import subprocess
import sys
import tarfile
import tempfile
import time
from collections import Counter
from functools import partial
from pathlib import Path

import numpy as np
import psutil
import zarr
from isal import igzip

from avng_dask.formats.deliveries import archive
from avng_dask.raster.envi_header import format_header
from avng_dask.simulation.flight import LINE, Flight
from avng_dask.storage.location import Location
from tests.benchmarks.floors import copy_floor, numpy_correction, transfer_floor, with_obstore, with_s3fs
from tests.benchmarks.timing import middle_run, seconds_of, timed
from tools.proxy import Proxy
from tools.scenes import Scene
from tools.servers import S3Server, reserve_ports, script

DATA = Path(os.environ.get("AVNG_TEST_DATA", "../shared/data"))
SAMPLES = 598
FIRST_RELEASE = "6105f16"
PARTS = (
    "land",
    "no-l1",
    "real-spectra",
    "lengths",
    "layers",
    "scaling",
    "half-water",
    "orthorectified",
    "exports",
    "archive",
    "s3",
    "s3-bytes",
    "start-up",
)


def write_repeated(pair, lines, folder):
    """Two scan lines, over and over, each time with new noise. As one `Scene` they would not fit in memory."""
    folder.mkdir(exist_ok=True)
    files = [folder / f"ang20180325t061759_rdn_{name}" for name in ("img", "obs", "loc")]
    step = 2 * (pair.loc[1] - pair.loc[0])
    with files[0].open("wb") as image, files[1].open("wb") as angles, files[2].open("wb") as places:
        for number in range(lines // 2):
            pair.noisy(number).radiance.tofile(image)
            pair.obs.tofile(angles)
            (pair.loc + number * step).tofile(places)
    layouts = (pair.radiance, pair.spectral_fields), (pair.obs, {}), (pair.loc, {})
    for file, (cube, fields) in zip(files, layouts, strict=True):
        header = format_header((lines, *cube.shape[1:]), cube.dtype, "bil", fields)
        file.with_name(f"{file.name}.hdr").write_text(header)


class Benchmark:
    def __init__(self, scratch, lines, repeats):
        self.scratch, self.lines, self.repeats, self.out = scratch, lines, repeats, scratch / "out"

    def line(self, lines=None, **kind):
        folder = self.scratch / "-".join(map(str, ["line", lines or self.lines, *kind]))
        if not any(folder.glob("*.hdr")):
            Flight(lines or self.lines, SAMPLES, **kind).write(folder)
        return folder

    def process(self, source, *options, out=None, prefix=(), others=()):
        Location.of(out or self.out).remove_tree()
        seconds, memory, errors = timed([*prefix, script("avng"), "process", source, out or self.out, *options], others)
        stages = {name: float(value) for name, value in re.findall(r"(\w+) ([\d.]+) s", errors.split("Stages:")[1])}
        stages["start-up and exit"] = seconds - sum(stages.values())
        shares = {name: round(value / seconds, 2) for name, value in stages.items()}
        return {"seconds": round(seconds, 2), "peak GiB": round(memory, 2), "shares": shares}

    def median(self, measure):
        return middle_run([measure() for _ in range(self.repeats)])

    def against_floor(self, folder, *options, width=SAMPLES):
        """The two take turns, so that both meet the same state of the machine."""
        floors, runs = [], []
        for _ in range(self.repeats):
            shutil.rmtree(self.out, ignore_errors=True)
            floors.append(copy_floor(next(folder.glob("*_img")), self.lines, width, self.scratch))
            runs.append(self.process(folder, *options))
        run, floor = middle_run(runs), statistics.median(floors)
        turns = [round(each["seconds"] / beside, 2) for each, beside in zip(runs, floors, strict=True)]
        rate = round(self.lines * SAMPLES / run["seconds"])
        return (
            run
            | {
                "floor": round(floor, 2),
                "ratio": round(run["seconds"] / floor, 2),
                "each turn": turns,
                "spectra/s": rate,
            }
            | self.stored(self.out)
        )

    def stored(self, out):
        files = Location.of(out).files()
        levels = "l1", "geometry", "l2"
        sizes = {level: [entry.size for name, entry in files.items() if f"{level}.zarr/" in name] for level in levels}
        report = next(entry.size for name, entry in files.items() if name.endswith("report.html"))
        stores = {
            level: f"{sum(found) / 1e9:.2f} GB in {len(found)} objects" for level, found in sizes.items() if found
        }
        return stores | {"report MB": round(report / 1e6, 2)}

    def reading(self):
        """The share of the reflectance's bytes that each kind of read fetches through zarr."""
        fetched = []

        class Counting(zarr.storage.WrapperStore):
            async def get(self, key, *args, **kwargs):
                value = await self._store.get(key, *args, **kwargs)
                fetched.append(len(value) if value else 0)
                return value

        folder = next(self.out.glob("*/*/l2.zarr")) / "reflectance"
        cube = zarr.open_array(Counting(zarr.storage.LocalStore(folder, read_only=True)), mode="r")
        total, middle, shares = sum(entry.size for entry in Location.of(folder).files().values()), self.lines // 2, {}
        for name, index in (
            ("spectrum", np.s_[:, middle, 300]),
            ("band", 60),
            ("window", np.s_[:, middle : middle + 256, 100:356]),
        ):
            fetched.clear()
            start = time.perf_counter()
            cube[index]
            shares[name] = f"{sum(fetched) / total:.1%} in {time.perf_counter() - start:.2f} s"
        return shares

    def land(self):
        yield "land", self.against_floor(self.line())
        yield "reading", self.reading()

    def no_l1(self):
        yield "without L1", self.against_floor(self.line(), "--set", "keep_l1=false")

    def real_spectra(self):
        india, folder = Scene.read(DATA / "india"), self.scratch / "india"
        write_repeated(india, self.lines, folder)
        width = india.radiance.shape[2]
        yield "India", self.against_floor(folder, width=width)
        yield "India, without L1", self.against_floor(folder, "--set", "keep_l1=false", width=width)
        shutil.rmtree(folder)

    def lengths(self):
        short = self.lines // 10
        for lines in (short, self.lines):
            yield f"{lines} lines", self.median(lambda lines=lines: self.process(self.line(lines)))
        shutil.rmtree(self.out)
        seconds, memory, _ = timed([sys.executable, "-m", "tests.benchmarks.repeated", self.line(), 10, self.out])
        yield f"{10 * self.lines} lines", {"seconds": round(seconds, 2), "peak GiB": round(memory, 2)}
        seconds = copy_floor(self.line(short) / f"{LINE}_rdn_img", short, SAMPLES, self.scratch, numpy_correction())
        yield "NumPy", {"lines": short, "seconds": round(seconds, 2), "spectra/s": round(short * SAMPLES / seconds)}

    def layers(self):
        """In turns, with what each turn added: the machine's swings are as large as the difference."""
        choices = "", "ch4,co2,o2a", "uncertainty"
        runs = [
            [self.process(self.line(), "--products", products) for products in choices] for _ in range(self.repeats)
        ]
        by_choice = list(zip(*runs, strict=True))
        for products, turns in zip(choices, by_choice, strict=True):
            pairs = zip(turns, by_choice[0], strict=True)
            added = [round(run["seconds"] / plain["seconds"] - 1, 2) for run, plain in pairs]
            yield products or "no layers", middle_run(turns) | {"added": statistics.median(added), "each turn": added}

    @contextlib.contextmanager
    def workers(self, count):
        address, quiet = f"127.0.0.1:{reserve_ports(1)[0]}", {"stderr": subprocess.DEVNULL}
        pin = ["taskset", "-c", f"0-{count - 1}"]
        scheduler = [
            *pin,
            script("dask"),
            "scheduler",
            "--host",
            address,
            "--no-dashboard",
            "--dashboard-address",
            "127.0.0.1:0",
        ]
        worker = [*pin, script("dask"), "worker", address, "--host", "127.0.0.1", "--nthreads", "1", "--no-dashboard"]
        worker += ["--dashboard-address", "127.0.0.1:0", "--preload", "avng_dask.engine.host"]
        processes = [psutil.Popen(command, **quiet) for command in [scheduler, *[worker] * count]]
        try:
            self.process(self.line(self.lines // 10), "--scheduler", address)  # a standing cluster has its imports done
            yield address, pin, processes
        finally:
            for process in reversed(processes):
                process.terminate()
                process.wait()

    def scaling(self):
        threads, separate = [], []
        for count in (1, 2):
            pin = ["taskset", "-c", f"0-{count - 1}"]
            threads.append(self.median(lambda n=count, pin=pin: self.process(self.line(), "--workers", n, prefix=pin)))
            with self.workers(count) as (address, pin, others):
                run = partial(self.process, self.line(), "--scheduler", address, prefix=pin, others=others)
                separate.append(self.median(run))
        for name, (one, two) in (("threads", threads), ("dask worker processes", separate)):
            yield (
                name,
                {
                    "one core": one["seconds"],
                    "two": two["seconds"],
                    "gain": round(one["seconds"] / two["seconds"], 2),
                    "peak GiB": two["peak GiB"],
                },
            )

    def half_water(self):
        yield "half-water", self.against_floor(folder := self.line(half_water=True))
        shutil.rmtree(folder)

    def orthorectified(self):
        yield "orthorectified", self.against_floor(folder := self.line(margin=300), width=SAMPLES + 300)
        shutil.rmtree(folder)

    def exports(self):
        """Of all bands, in turns with the correction."""
        folder, suffixes, rounds = self.scratch / "exported", (".tif", ".nc", ".hdr"), []

        def export(suffix):
            seconds, memory, _ = timed([script("avng"), "export", self.out / LINE, folder / f"cube{suffix}"])
            size = sum(file.stat().st_size for file in folder.iterdir())
            shutil.rmtree(folder)
            return {"seconds": round(seconds, 2), "peak GiB": round(memory, 2), "GB": round(size / 1e9, 2)}

        for _ in range(self.repeats):
            rounds.append([self.process(self.line()), *map(export, suffixes)])
        whole, *runs = map(middle_run, zip(*rounds, strict=True))
        for suffix, run in zip(suffixes, runs, strict=True):
            yield suffix, run | {"correction": whole["seconds"], "ratio": round(run["seconds"] / whole["seconds"], 2)}

    def packed_line(self):
        """ISA-L packs the archive, since gzip takes eight minutes for 10 GB."""
        folder = self.line()
        if not (packed := self.scratch / f"{folder.name}-packed" / f"{LINE}.tar.gz").exists():
            packed.parent.mkdir(exist_ok=True)
            with igzip.open(part := packed.with_name("part"), "wb") as stream, tarfile.open(None, "w", stream) as tar:
                tar.add(folder, LINE)
            part.rename(packed)
        return packed

    def archive(self):
        """Plain unpacking is by tar itself."""
        folder, packed, plain = self.line(), self.packed_line(), self.scratch / "plain"
        shutil.rmtree(self.out, ignore_errors=True)
        plain.mkdir()
        by_tar = seconds_of(lambda: subprocess.run(["tar", "-xzf", packed, "-C", plain], check=True))
        shutil.rmtree(plain)
        by_us = seconds_of(lambda: archive.unpack(Location.of(packed), Location.of(plain)))
        shutil.rmtree(plain)
        alone, run = (self.median(partial(self.process, source)) for source in (folder, packed))
        figures = {"tar alone": by_tar, "our unpacking alone": by_us, "correcting alone": alone["seconds"]}
        for name, unpacking in (("ratio", by_tar), ("ratio by our unpacking", by_us)):
            figures[name] = round(run["seconds"] / max(unpacking, alone["seconds"]), 2)
        yield "tar.gz", run | figures

    @contextlib.contextmanager
    def in_s3(self, lines):
        shutil.rmtree(self.out, ignore_errors=True)
        (folder := self.scratch / "s3").mkdir()
        server, source = S3Server(folder).start(), Location("s3://avng/in")
        os.environ.update(server.environment)
        try:
            for file in self.line(lines).iterdir():
                with file.open("rb") as content:
                    (source / file.name).write(content)
            yield server, source
        finally:
            server.stop()
            shutil.rmtree(folder)

    def s3(self):
        """In turns, each on a new server: what an earlier one left in the store would slow or speed the next."""
        out, sizes = Location("s3://avng/out"), []

        def ours():
            with self.in_s3(self.lines) as (_, source):
                run = self.process(source, out=out)
                sizes[:] = sorted(entry.size for entry in out.files().values())
                return run | self.stored(out)

        def floor(client):
            with self.in_s3(self.lines) as (_, source):
                return transfer_floor(source, sizes, client, -(-self.lines // 80))

        runs, floors = zip(*((ours(), floor(with_s3fs)) for _ in range(self.repeats)), strict=True)
        run = middle_run(runs) | {"each turn": [each["seconds"] for each in runs]}
        for client, seconds in ((with_s3fs, floors), (with_obstore, [floor(with_obstore)])):
            run[client.__name__] = {"floor": seconds, "ratio": round(run["seconds"] / statistics.median(seconds), 2)}
        yield "S3", run

    def s3_bytes(self):
        """Through a proxy that counts, and that would slow a timed run."""
        with self.in_s3(self.lines) as (server, source), Proxy(server.url) as proxy:
            sizes = {f"in/{name}": entry.size for name, entry in source.files().items()}
            os.environ["AWS_ENDPOINT_URL"] = proxy.url
            self.process(source, out="s3://avng/out")
            gets = [request for request in proxy.requests if request.action == "get"]
            read = 0
            for request in (request for request in gets if request.key in sizes):
                span = re.fullmatch(r"bytes=(\d+)-(\d+)", request.headers.get("range", ""))
                read += int(span[2]) + 1 - int(span[1]) if span else sizes[request.key]
            figures = {"delivery read": round(read / sum(sizes.values()), 3)}
            figures["L1 chunks read"] = sum("l1.zarr" in request.key and "/c/" in request.key for request in gets)
            yield "S3 bytes", figures | Counter(request.action for request in proxy.requests)

    def start_up(self):
        yield "help", round(statistics.median(timed([script("avng"), "--help"])[0] for _ in range(5)), 2)
        if (yuma := DATA / "yuma").exists():
            yield "Yuma", self.median(lambda: self.process(yuma))
            yield "Yuma, cold", self.cold(yuma.resolve())

    def cold(self, source):
        """From an empty kernel cache, in turns with the first release."""
        (release := self.scratch / "release").mkdir(exist_ok=True)
        packed = subprocess.run(["git", "archive", FIRST_RELEASE, "avng_dask"], capture_output=True, check=True).stdout
        subprocess.run(["tar", "-x", "-C", release], input=packed, check=True)

        def seconds(code):
            with tempfile.TemporaryDirectory(dir=self.scratch) as empty:
                command = [sys.executable, "-m", "avng_dask", "process", source, Path(empty, "out")]
                return timed(command, cwd=code, env=os.environ | {"NUMBA_CACHE_DIR": empty})[0]

        pairs = [(seconds(Path.cwd()), seconds(release)) for _ in range(self.repeats)]
        now, then = map(statistics.median, zip(*pairs, strict=True))
        return {"seconds": round(now, 2), FIRST_RELEASE: round(then, 2), "ratio": round(now / then, 2)}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("scratch", type=Path)
    parser.add_argument("--lines", type=int, default=10_000)
    parser.add_argument("--repeats", type=int, default=3)
    parser.add_argument("--only", default=",".join(PARTS))
    chosen = parser.parse_args()
    benchmark = Benchmark(chosen.scratch, chosen.lines, chosen.repeats)
    benchmark.process(benchmark.line(chosen.lines // 10), "--products", "ch4")  # fills the kernel cache
    for part in chosen.only.split(","):
        for name, figures in getattr(benchmark, part.replace("-", "_"))():
            print(f"{name}: {json.dumps(figures)}", flush=True)


if __name__ == "__main__":
    main()
