import threading
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

from avng_dask.raster.formats import tiff_layout
from avng_dask.raster.writing import deflated


@pytest.mark.parametrize(
    "packed",
    [lambda tiles: b"".join(map(deflated, tiles)), lambda tiles: tiff_layout.encode(tiles).data],
    ids=["deflate", "TIFF"],
)
def test_tiles_get_the_same_bytes_on_every_thread(packed):
    """At ISA-L's levels 1 and 2, a few threads in a hundred give others."""
    tiles, together = np.random.default_rng(0).integers(0, 2, (200, 1, 96), np.uint8), threading.Barrier(200)

    def encode(_):
        together.wait()  # so that each call has a thread of its own
        return packed(tiles)

    with ThreadPoolExecutor(together.parties) as pool:
        assert len(set(pool.map(encode, range(together.parties)))) == 1
