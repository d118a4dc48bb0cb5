"""The time and memory of a command, or of a call."""

import contextlib
import os
import subprocess
import time

import psutil


def timed(command, others=(), **options):
    """Seconds, the peak of memory summed over all processes in GiB, and stderr."""
    os.sync()
    start, peak = time.perf_counter(), 0
    process = psutil.Popen(
        [str(part) for part in command], stdout=subprocess.DEVNULL, stderr=subprocess.PIPE, text=True, **options
    )
    family = [process, *others]
    while True:
        with contextlib.suppress(psutil.Error):
            members = [member for each in family for member in (each, *each.children(recursive=True))]
            peak = max(peak, sum(member.memory_info().rss for member in members))
        with contextlib.suppress(subprocess.TimeoutExpired):
            errors = process.communicate(timeout=0.2)[1]
            break
    assert process.returncode == 0, errors
    return time.perf_counter() - start, peak / 2**30, errors


def middle_run(runs):
    return sorted(runs, key=lambda run: run["seconds"])[len(runs) // 2]


def seconds_of(work):
    os.sync()
    start = time.perf_counter()
    work()
    return round(time.perf_counter() - start, 2)
