"""Finding a swath's pixel for each cell of a grid, judged by SciPy's k-d tree."""

import numpy as np
import pytest

from avng_dask.raster import locating


@pytest.mark.parametrize("spacing", [0.9, 3.5, 14])
@pytest.mark.parametrize("shape", [(60, 50), (1, 50), (60, 1)])
def test_cells_get_the_pixels_that_a_tree_finds(spacing, shape):
    rng = np.random.default_rng(1)
    along, across = 5.0 * np.indices((40, 30)) + rng.normal(0, 1, (2, 40, 30))
    x, y = 3e5 + 0.8 * across + 0.6 * along, 26e5 + 0.6 * across - 0.8 * along
    x[7:11, 3:20] = np.nan
    blocks = [locating.Located(top, 2, x[top : top + 20], y[top : top + 20]) for top in (0, 20)]
    east, north = 3e5 + 20 + spacing * np.arange(shape[1]), 26e5 + 10 - spacing * np.arange(shape[0])
    found = locating.nearest_to_cells(blocks, east, north, 4.6)
    np.testing.assert_array_equal(found, locating.nearest(blocks, *np.meshgrid(east, north), 4.6))
    assert (found[0] >= 0).any()
