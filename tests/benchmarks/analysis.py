"""Times the analysis verbs and the model layers against the correction, in one run. docs/speed.md explains the figures.

python -m tests.benchmarks.analysis SCRATCH [--lines 10000] [--only verbs,layers,memory,hull]
"""

import argparse
import json
import shutil
import time
from pathlib import Path

import numpy as np
import xarray as xr

import avng_dask
from avng_dask.simulation import surfaces
from avng_dask.simulation.flight import LINE, aviris_ng_bands
from avng_dask.spectroscopy.features import continuum_removed
from tests.benchmarks.speed import Benchmark
from tests.benchmarks.timing import middle_run, timed
from tools.servers import script

PARTS = ("verbs", "memory", "layers", "hull")
TEN_INDICES = "ndvi,ndwi,ndii,lswi,wi,pri,evi,mrendvi,msi,psri"
MODEL_LAYERS = ("minerals", "canopy", "snow", "water-quality", "shallow-water", "cloud")
NM = aviris_ng_bands().wavelength


class Analysis(Benchmark):
    def commands(self):
        grounds = ("vegetation", "soil", "clay", "asphalt", "snow")
        spectra = xr.DataArray(
            [getattr(surfaces, name)(NM) for name in grounds], {"spectrum": list(grounds), "wavelength": NM}
        )
        library = self.scratch / "library.csv"
        spectra.T.to_pandas().to_csv(library)
        return {
            "ten indices": ("derive", "--layers", TEN_INDICES),
            "minerals": ("derive", "--layers", "minerals"),
            "unmixing": ("unmix", "--library", library),
            "spectral angle": ("classify", "--train", library, "--method", "sam"),
            "segments": ("classify", "--train", library, "--method", "sam", "--segments"),
            "mesma": ("unmix", "--library", library, "--method", "mesma"),
            "change": ("change",),
        }

    def run(self, verb, *options):
        shutil.rmtree(self.scratch / "map.zarr", ignore_errors=True)
        cubes = [self.out / LINE] * (2 if verb == "change" else 1)
        seconds, memory, _ = timed([script("avng"), verb, *cubes, self.scratch / "map.zarr", *options])
        return {"seconds": round(seconds, 2), "peak GiB": round(memory, 2)}

    def verbs(self):
        """In turns with the correction, so that all meet the same state of the machine."""
        line, commands = self.line(varied=True), self.commands()
        rounds = [[self.process(line), *(self.run(*each) for each in commands.values())] for _ in range(self.repeats)]
        whole, *runs = map(middle_run, zip(*rounds, strict=True))
        yield "correction", whole
        for name, run in zip(commands, runs, strict=True):
            yield name, run | {"of the correction": round(run["seconds"] / whole["seconds"], 2)}

    def memory(self):
        self.process(self.line(self.lines // 10, varied=True))
        for name, command in self.commands().items():
            yield f"{name}, a tenth of the line", self.run(*command)

    def layers(self):
        line = self.line(varied=True)
        plain = self.median(lambda: self.process(line))["seconds"]
        for layer in MODEL_LAYERS:
            run = self.median(lambda layer=layer: self.process(line, "--products", layer))
            yield (
                layer,
                {"seconds": run["seconds"], "peak GiB": run["peak GiB"], "added": round(run["seconds"] / plain - 1, 2)},
            )

    def hull(self):
        import spectral

        cube = avng_dask.open_l2(self.out / LINE).reflectance[:, :40]
        cube = cube[cube.good_band.values].load()
        values, wavelength, seconds = cube.values.reshape(len(cube), -1), cube.wavelength.values, {}
        continuum_removed(values[:, :9], wavelength)
        for name, remove in (
            ("ours", lambda: continuum_removed(values, wavelength)),
            ("Spectral Python", lambda: spectral.remove_continuum(values.T, wavelength)),
        ):
            start = time.perf_counter()
            with np.errstate(all="ignore"):
                remove()
            seconds[name] = time.perf_counter() - start
        yield "hull", seconds | {"times as fast": round(seconds["Spectral Python"] / seconds["ours"])}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("scratch", type=Path)
    parser.add_argument("--lines", type=int, default=10_000)
    parser.add_argument("--repeats", type=int, default=3)
    parser.add_argument("--only", default=",".join(PARTS))
    chosen = parser.parse_args()
    benchmark = Analysis(chosen.scratch, chosen.lines, chosen.repeats)
    benchmark.process(benchmark.line(chosen.lines // 10, varied=True), "--products", ",".join(MODEL_LAYERS))
    for command in benchmark.commands().values():  # these too fill the kernel cache
        benchmark.run(*command)
    for part in chosen.only.split(","):
        for name, figures in getattr(benchmark, part)():
            print(f"{name}: {json.dumps(figures)}", flush=True)


if __name__ == "__main__":
    main()
