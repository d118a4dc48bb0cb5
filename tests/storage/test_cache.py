"""The cache that is limited by bytes."""

import numpy as np

from avng_dask.storage.cache import ArrayCache


def test_the_least_recently_used_makes_room():
    cache = ArrayCache(20)
    for key in "ab":
        cache.put(key, np.zeros(10, np.uint8))
    cache.get("a")
    cache.put("c", np.zeros(10, np.uint8))
    assert [cache.get(key) is not None for key in "abc"] == [True, False, True] and cache.nbytes == 20


def test_an_array_that_is_put_twice_counts_once():
    cache, values = ArrayCache(100), np.zeros(10, np.uint8)
    for each in (values, values, values.copy()):
        cache.put("a", each)
    assert cache.get("a") is values and cache.nbytes == 10
