import numpy as np
import shapely

from avng_dask.analysis.maps import sampling
from tests.analysis.shapes import HOLED, LINES, SAMPLES, TWO_PARTS, collection, cube, on_map, sample


def test_thinning_is_bounded_and_does_not_depend_on_windows(monkeypatch):
    monkeypatch.setattr(sampling, "MAX_SAMPLED_VALUES", 3 * 61)
    shapes = collection(on_map([HOLED, TWO_PARTS, shapely.Point(3, 3)]))
    small, whole = (sample(cube(), shapes, tile, most_per_shape=50) for tile in ((7, 11), (LINES, SAMPLES)))
    assert np.bincount(small.shape).tolist() == [30, 30, 1]
    assert all(np.array_equal(*pair) for pair in zip(small, whole, strict=True))
    assert np.bincount(sample(cube(), shapes, most_per_shape=5).shape).tolist() == [5, 5, 1]
