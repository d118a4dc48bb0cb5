"""Slopes from obs and from the elevation, against ground whose shape is known in closed form."""

import numpy as np
import pytest

from avng_dask.raster.line import Obs
from avng_dask.retrieval.slopes import REACH, BlockEdges, Halo, Positions, bordered_slopes, incidence_cosine

SUN_ZENITH, SUN_AZIMUTH = 40.0, 150.0
FLAT = np.cos(np.radians(np.float32(SUN_ZENITH)))
INSIDE = np.s_[REACH:-REACH, REACH:-REACH]


def grid(turn_degrees=25.0, pixel_m=5.0, shape=(60, 70)):
    row, column = np.indices(shape) * pixel_m
    place = (column - 1j * row) * np.exp(1j * np.radians(turn_degrees))
    return place.real, place.imag


def hills(east, north, longitude=77.0):
    """Obs, positions and the true cosine, for slopes of up to 35 degrees."""
    a, b = 2 * np.pi / 180, 2 * np.pi / 240
    elevation = 900 + 14 * np.sin(a * east) + 19 * np.cos(b * north)
    to_east, to_north = 14 * a * np.cos(a * east), -19 * b * np.sin(b * north)
    slope, aspect = np.arctan(np.hypot(to_east, to_north)), np.arctan2(-to_east, -to_north)
    obs = np.zeros((len(east), len(Obs), east.shape[1]), np.float32)
    obs[:, Obs.PATH_LENGTH], obs[:, Obs.SUN_ZENITH], obs[:, Obs.SUN_AZIMUTH] = 4000, SUN_ZENITH, SUN_AZIMUTH
    obs[:, Obs.SLOPE], obs[:, Obs.ASPECT], obs[:, Obs.COSINE_I] = np.degrees(slope), np.degrees(aspect) % 360, 0.99
    zenith, azimuth = np.radians([SUN_ZENITH, SUN_AZIMUTH])
    truth = np.cos(slope) * np.cos(zenith) + np.sin(slope) * np.sin(zenith) * np.cos(azimuth - aspect)
    longitudes = (longitude + east / (111_200 * np.cos(np.radians(32))) + 180) % 360 - 180
    return obs, Positions(longitudes, 32 + north / 111_200, elevation.astype(np.float32)), truth


def rms(values):
    return float(np.sqrt(np.mean(values**2)))


@pytest.mark.parametrize("elevation", ["true", np.nan, -9999, 402])
@pytest.mark.parametrize("from_vertical", [False, True])
def test_believable_obs_is_used_as_it_stands(elevation, from_vertical):
    obs, positions, truth = hills(*grid())
    if from_vertical:
        obs[:, Obs.SLOPE] = 90 - obs[:, Obs.SLOPE]
    if elevation != "true":
        positions.elevation[:] = elevation
    found = incidence_cosine(obs, *positions)
    assert found.dtype == np.float32
    assert abs(found - truth).max() < 1e-5


SPOILED = {
    "zeros": lambda slope, aspect: (0, 0),
    "ninety": lambda slope, aspect: (90, 0),
    "fill": lambda slope, aspect: (-9999, -9999),
    "absent": lambda slope, aspect: (np.nan, np.nan),
    "uphill": lambda slope, aspect: (slope, (aspect + 180) % 360),
    "from east": lambda slope, aspect: (slope, 90 - aspect),
    "no aspect": lambda slope, aspect: (slope, 0),
    "radians": lambda slope, aspect: (np.radians(slope), np.radians(aspect)),
    "holes": lambda slope, aspect: (np.where(aspect < 90, np.nan, slope), aspect),
}


@pytest.mark.parametrize("fault", SPOILED)
@pytest.mark.parametrize("longitude", [77.0, 179.999])
def test_other_obs_gives_way_to_the_elevation(fault, longitude):
    obs, positions, truth = hills(*grid(), longitude)
    obs[:, Obs.SLOPE], obs[:, Obs.ASPECT] = SPOILED[fault](obs[:, Obs.SLOPE], obs[:, Obs.ASPECT])
    error = incidence_cosine(obs, *positions) - truth
    assert abs(error[INSIDE]).max() < 0.002
    assert abs(error).max() < 0.06


def test_uneven_and_repeated_positions():
    east, north = grid()
    rows = np.sort(np.random.default_rng(0).integers(0, 60, 90))
    wobble = np.random.default_rng(1).normal(0, 1.5, (60, 1))
    obs, positions, truth = hills((east + wobble)[rows], north[rows])
    obs[:, Obs.SLOPE] = 0
    assert rms(incidence_cosine(obs, *positions) - truth) < 0.025


def test_elevation_stepped_by_a_lookup_table():
    east, north = grid(0)
    obs, positions, truth = hills(east, north)
    turn = np.exp(1j * np.radians(20))
    nearest_raw = ((east + 1j * north) / turn / 5).round() * 5 * turn
    obs[:, Obs.SLOPE] = 0
    stepped = hills(nearest_raw.real, nearest_raw.imag)[1].elevation
    assert rms((incidence_cosine(obs, *positions._replace(elevation=stepped)) - truth)[INSIDE]) < 0.012


def test_the_halo_hides_the_edges_of_blocks():
    obs, positions, _ = hills(*grid(shape=(42, 30)))
    obs[:, Obs.SLOPE] = 0
    positions.elevation[:] = positions.elevation.round()
    blocks = [slice(0, 20), slice(20, 40), slice(40, 42)]
    edges = [BlockEdges.of(obs[rows], positions.rows(rows), np.ones_like(obs[rows, 0], bool)) for rows in blocks]
    whole = np.array(bordered_slopes(obs, positions))
    for number, rows in enumerate(blocks):
        part = bordered_slopes(obs[rows], positions.rows(rows), Halo.of(number, edges))
        np.testing.assert_allclose(part, whole[:, rows.start : rows.stop + 2], atol=1e-4)


def test_holes_in_the_elevation_raise_no_cliffs():
    obs, positions, truth = hills(*grid())
    obs[:, Obs.SLOPE] = 0
    hole = np.zeros(truth.shape, bool)
    hole[20:30, :25] = True
    positions.elevation[hole] = -9999
    found = incidence_cosine(obs, *positions)
    assert (found[hole] == FLAT).all()
    assert abs(found - truth)[~hole].max() < 0.06


@pytest.mark.parametrize("shape", [(1, 1), (1, 9), (30, 30)])
@pytest.mark.parametrize("ground", ["level", "unknown", "one place"])
def test_ground_without_a_slope_is_exactly_flat(shape, ground):
    obs, positions, _ = hills(*grid(shape=shape))
    obs[:, Obs.SLOPE], obs[:, Obs.ASPECT] = 90, 0
    if ground == "one place":
        positions.longitude[:], positions.latitude[:] = 77, 32
    else:
        positions.elevation[:] = 250.3 if ground == "level" else np.nan
    assert (incidence_cosine(obs, *positions) == FLAT).all()
