import threading
from concurrent.futures import ThreadPoolExecutor

import numpy as np

from avng_dask.raster.formats import tiff_layout


def test_tiles_get_the_same_bytes_on_every_thread():
    rows = np.random.default_rng(0).integers(0, 256, (3000, 1, 40), np.uint8)
    tiles, together = np.tile(rows, (1, 8, 1)), threading.Barrier(4)

    def encode(_):
        together.wait()  # so that each call has a thread of its own
        return tiff_layout.encode(tiles).data

    with ThreadPoolExecutor(together.parties) as pool:
        assert len(set(pool.map(encode, range(together.parties)))) == 1
