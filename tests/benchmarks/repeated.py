"""`avng process` of a line flown several times over, on a disk that could hold neither it nor its product.

    python -m tests.benchmarks.repeated LINE_FOLDER TIMES SCRATCH

The long delivery is sparse files, whose reads go round and round the real ones. Each chunk of a cube is written, and
then hollowed out. So the memory is a real run's, and the product is worthless.
"""

import os
import re
import sys
from pathlib import Path

from avng_dask import cli
from avng_dask.storage import disk


def lengthen(short, times, long):
    long.mkdir(parents=True)
    for file in short.iterdir():
        if file.suffix == ".hdr":
            text = re.sub(r"(?m)^lines *= *(\d+)", lambda found: f"lines = {times * int(found[1])}", file.read_text())
            (long / file.name).write_text(text)
        else:
            (long / file.name).touch()
            os.truncate(long / file.name, times * file.stat().st_size)


def read_round_and_round(short, long):
    read_at = disk.read_at

    def read(file, start, target):
        if Path(file.name).parent != long:
            return read_at(file, start, target)
        real, done = short / Path(file.name).name, 0
        with real.open("rb", buffering=0) as opened:
            while done < len(target):
                done += read_at(opened, (start + done) % real.stat().st_size, target[done:])
        return done

    disk.read_at = read


def hollow_out_cubes():
    write = disk.Disk.write

    def write_and_hollow(self, url, content, **options):
        write(self, url, content, **options)
        if re.search("/(radiance|reflectance)/c/", url):
            os.truncate(url, 0)
            os.truncate(url, len(content))

    disk.Disk.write = write_and_hollow


def main():
    short, times, scratch = Path(sys.argv[1]).absolute(), int(sys.argv[2]), Path(sys.argv[3]).absolute()
    lengthen(short, times, long := scratch / "long")
    read_round_and_round(short, long)
    hollow_out_cubes()
    sys.argv[1:] = "process", str(long), str(scratch / "out")
    cli.main()


if __name__ == "__main__":
    main()
