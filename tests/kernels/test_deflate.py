"""Our deflate, judged by zlib's and ISA-L's inflaters, which also check its Adler sum."""

import zlib

import numpy as np
import pytest
from isal import isal_zlib

from avng_dask.kernels import deflate

SHAPE = 256, 256


def tiles_of_every_kind():
    rng = np.random.default_rng(1)
    noise = [rng.laplace(0, scale, SHAPE).clip(-32768, 32767) for scale in (0.2, 3, 40, 1000, 30_000)]
    edged = np.where(np.add(*np.indices(SHAPE)) < 200, noise[2], 0)
    repeated = noise[2][(np.arange(256) * 0.7).astype(int)]
    # The sample sees only zeros, so nearly every byte has a code of its longest kind.
    misleading = rng.integers(-32768, 32768, SHAPE)
    misleading.reshape(-1, 32)[:: deflate._SAMPLED_PIECES] = 0
    flat = [np.full(SHAPE, value) for value in (0, -1, -32768)]
    return np.array([*noise, edged, repeated, misleading, *flat]).astype(np.int16)


@pytest.mark.parametrize("inflater", [zlib, isal_zlib])
@pytest.mark.parametrize("rows", [1, 2, 255, 256])
def test_other_inflaters_give_each_tile_back(inflater, rows):
    tiles = tiles_of_every_kind()[:, :rows]
    assert [inflater.decompress(stream) for stream in deflate.compress(tiles)] == [tile.tobytes() for tile in tiles]


def test_noise_is_about_as_small_as_zlib_makes_it_and_no_data_nearly_free():
    tiles = tiles_of_every_kind()
    sizes = [len(stream) for stream in deflate.compress(tiles)]
    for noisy in (2, 3, 5, 6):
        assert sizes[noisy] < 1.1 * len(zlib.compress(tiles[noisy], 1))
    assert sizes[-1] < 0.03 * tiles[-1].nbytes


def test_codes_are_complete_and_never_too_long():
    counts = np.ones((3, 277), np.int64)
    counts[1, :40] = 2 ** np.arange(40)  # Huffman's own would reach 40 bits
    counts[2] = np.random.default_rng(1).integers(1, 500, 277)
    lengths = deflate.code_lengths(counts).astype(int)
    assert lengths.max() <= 15
    assert (0.5**lengths).sum(axis=1).tolist() == [1, 1, 1]
