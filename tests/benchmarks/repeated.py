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
from avng_dask.storage.location import Location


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
    read_into = Location.read_into

    def read(file, pieces):
        if Path(file.url).parent != long:
            return read_into(file, pieces)
        real = short / file.name
        size, wrapped = real.stat().st_size, []
        for start, target in pieces:
            left = target.reshape(-1).view("u1")
            while len(left):
                count = min(len(left), size - start % size)
                wrapped.append((start % size, left[:count]))
                start, left = start + count, left[count:]
        return read_into(Location.of(real), wrapped)

    Location.read_into = read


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
