"""Control of the page cache."""

import os


def evict(path, start):
    """Drops a file's bytes from `start` on from the page cache."""
    with path.open("rb") as file:
        os.fsync(file.fileno())
        os.posix_fadvise(file.fileno(), start, 0, os.POSIX_FADV_DONTNEED)
