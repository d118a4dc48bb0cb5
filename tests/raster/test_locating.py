"""Finding a swath's pixel for a position, judged by measuring to every pixel."""

import numpy as np
import pytest

from avng_dask.raster.locating import PixelBlock, great_circle_m, nearest_pixels, pixel_spacing, reach_of


def in_two_blocks(x, y):
    return [PixelBlock(top, 2, x[top : top + 20], y[top : top + 20]) for top in (0, 20)]


def assert_nearest(found, distances, reach):
    """`distances` is (..., row, column), from each position to every pixel."""
    flat = np.nan_to_num(distances, nan=np.inf).reshape(*found.row.shape, -1)
    row, column = np.divmod(flat.argmin(axis=-1), distances.shape[-1])
    is_hit = flat.min(axis=-1) < reach
    assert is_hit.any()
    np.testing.assert_array_equal(found.row, np.where(is_hit, row, -1))
    np.testing.assert_array_equal(found.column, np.where(is_hit, column + 2, 0))
    np.testing.assert_allclose(found.distance, np.where(is_hit, flat.min(axis=-1), np.inf), rtol=1e-12)


def assert_grid_and_points_agree(x, y, east, north, reach):
    distances = np.sqrt((east[:, None, None] - x) ** 2 + (north[:, None, None, None] - y) ** 2)
    assert_nearest(nearest_pixels(in_two_blocks(x, y), east[None], north[:, None], reach), distances, reach)
    assert_nearest(nearest_pixels(in_two_blocks(x, y), *np.meshgrid(east, north), reach), distances, reach)


@pytest.mark.parametrize("spacing", [0.9, 3.5, 14])
@pytest.mark.parametrize("shape", [(60, 50), (1, 50), (60, 1)])
def test_a_grid_and_scattered_points_get_their_nearest_pixels(spacing, shape):
    rng = np.random.default_rng(1)
    along, across = 5.0 * np.indices((40, 30)) + rng.normal(0, 1, (2, 40, 30))
    x, y = 3e5 + 0.8 * across + 0.6 * along, 26e5 + 0.6 * across - 0.8 * along
    x[7:11, 3:20] = np.nan
    east, north = 3e5 + 20 + spacing * np.arange(shape[1]), 26e5 + 10 - spacing * np.arange(shape[0])
    assert_grid_and_points_agree(x, y, east, north, 4.6)


def test_of_pixels_that_are_equally_near_the_first_wins():
    down, across = 4.0 * np.indices((40, 30))
    assert_grid_and_points_agree(across, -down, 2.0 * np.arange(20), -60 - 2.0 * np.arange(20), 3.7)


@pytest.mark.parametrize("reach", [6, np.inf])
def test_degrees_are_measured_along_the_ground_and_across_the_antimeridian(reach):
    rng = np.random.default_rng(2)
    down, across = np.indices((40, 30)) + rng.normal(0, 0.1, (2, 40, 30))
    longitude, latitude = (179.9985 + 1e-4 * across + 180) % 360 - 180, 60 - 5e-5 * down
    latitude[3] = np.nan
    x, y = 179.998 + rng.uniform(0, 0.004, 200), 60.0005 - rng.uniform(0, 0.003, 200)
    x[0] = np.nan
    found = nearest_pixels(in_two_blocks(longitude, latitude), x, y, reach, in_degrees=True)
    assert_nearest(found, great_circle_m(longitude, latitude, x[:, None, None], y[:, None, None]), reach)
    assert pixel_spacing(longitude, latitude, in_degrees=True) == pytest.approx((5.56, 5.56), rel=0.03)


def test_a_pixel_reaches_a_little_past_its_corner():
    one_row = 4.0 * np.arange(5)[None]
    assert reach_of(pixel_spacing(one_row, 0 * one_row)) == reach_of((4, 4)) == pytest.approx(1.3 * np.hypot(2, 2))
    assert reach_of(pixel_spacing(one_row[:, :1], one_row[:, :1])) == 0
