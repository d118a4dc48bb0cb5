"""obs against the sun of the line's time and place."""

from datetime import UTC, datetime

import numpy as np
import pytest

import avng_dask
from avng_dask.atmosphere.sun import Direction, sun_direction
from avng_dask.raster.line import Obs
from tests.support import refused, small_scene
from tools.scenes import LINE

CLASSIC = "f160210t01p00r05"
SUN, VIEW = [Obs.SUN_ZENITH, Obs.SUN_AZIMUTH], [Obs.VIEW_ZENITH, Obs.VIEW_AZIMUTH]


def test_the_worked_example_of_nrels_solar_position_algorithm():
    """Reda and Andreas (2004), table A5.1. Their zenith includes 0.016 degrees of refraction."""
    sun = sun_direction(datetime(2003, 10, 17, 19, 30, 30, tzinfo=UTC).timestamp(), -105.1786, 39.742476)
    assert sun.degrees_from(Direction(50.11162, 194.34024)) < 0.03


def test_the_sun_of_jpls_own_obs(data):
    pixel = avng_dask.open_delivery(data / "yuma").isel(y=0, x=0).load()
    seconds = datetime(2017, 3, 23, 20, 22, 44, tzinfo=UTC).timestamp()  # the line's start, 11 minutes before this row
    sun = sun_direction(seconds, float(pixel.longitude), float(pixel.latitude))
    assert sun.degrees_from(Direction(float(pixel.sun_zenith), float(pixel.sun_azimuth))) < 0.05
    assert pixel.warnings == ""


def under_the_true_sun(latitude=23.0, longitude=73.0):
    scene = small_scene()
    scene.loc[:, 0] += longitude - 73
    scene.loc[:, 1] += latitude - 23
    sun = sun_direction(datetime(2016, 2, 10, 6, 12, 39, tzinfo=UTC).timestamp(), longitude, latitude)
    scene.obs[:, SUN] = np.reshape(sun, (2, 1))
    return scene


@pytest.mark.parametrize("line", [LINE, CLASSIC])
@pytest.mark.parametrize("hours", [6.211, 30.211, 0, 11.7, 17.3, -9999, np.nan, 3.8e8, 22360])
def test_nonsense_in_the_utc_band_raises_no_alarm(line, hours, tmp_path):
    scene = under_the_true_sun()
    scene.obs[:, Obs.UTC_HOURS] = hours
    assert avng_dask.open_delivery(scene.write(tmp_path, line)).warnings == ""


@pytest.mark.parametrize(
    ("line", "latitude", "hours", "bands", "others"),
    [
        (LINE, 23, 6.211, SUN, SUN[::-1]),
        (LINE, -35, 6.211, SUN, SUN[::-1]),
        (LINE, -35, 3.8e8, SUN, SUN[::-1]),
        (CLASSIC, -35, 6.211, SUN, SUN[::-1]),
        (CLASSIC, 23, np.nan, SUN, SUN[::-1]),
        (LINE, 23, 6.211, SUN + VIEW, SUN[::-1] + VIEW[::-1]),
        (LINE, 23, 6.211, SUN + VIEW, VIEW + SUN),
    ],
)
def test_swapped_bands_are_put_back_and_named(line, latitude, hours, bands, others, tmp_path):
    scene = under_the_true_sun(latitude)
    scene.obs[:, Obs.UTC_HOURS] = hours
    right = avng_dask.open_delivery(scene.write(tmp_path / "right", line))
    scene.obs[:, bands] = scene.obs[:, others]
    mended = avng_dask.open_delivery(scene.write(tmp_path / "swapped", line))
    assert mended.equals(right) and "swapped" in mended.warnings and "disagrees" not in mended.warnings


def test_the_mended_line_has_the_right_l2(bench):
    scene = under_the_true_sun(-35)
    right = bench.l2(scene)
    scene.obs[:, SUN] = scene.obs[:, SUN[::-1]]
    product = bench.process(scene)
    np.testing.assert_array_equal(avng_dask.open_l2(product).reflectance, right.reflectance)
    assert any("swapped" in warning for warning in avng_dask.info(product)["warnings"])


@pytest.mark.parametrize(
    ("change", "hint"),
    [
        (lambda zenith, azimuth: (zenith + 8, azimuth), "as given."),
        (lambda zenith, azimuth: (90 - zenith, azimuth), "were an elevation."),
        (lambda zenith, azimuth: (zenith, azimuth - 180), "from the south."),
        (lambda zenith, azimuth: np.radians([zenith, azimuth]), "in radians."),
    ],
)
def test_any_other_disagreement_is_named_and_left(change, hint, tmp_path):
    scene = under_the_true_sun(12)
    scene.obs[:, SUN] = np.reshape(change(*scene.obs[0, SUN, 0]), (2, 1))
    line = avng_dask.open_delivery(scene.write(tmp_path))
    assert "disagrees with that of 2016-02-10 06:12 UTC" in line.warnings and line.warnings.endswith(hint)
    np.testing.assert_array_equal(line.sun_zenith, scene.obs[:, Obs.SUN_ZENITH].astype("f4"))


def test_a_swap_that_nothing_confirms_is_not_mended(tmp_path):
    scene = small_scene()
    scene.obs[:, SUN] = [[300], [20]]
    with refused("below the horizon", "swapped?"):
        avng_dask.open_delivery(scene.write(tmp_path))


def test_a_users_dataset_is_checked_too(tmp_path, caplog):
    line = avng_dask.open_delivery(under_the_true_sun(-35).write(tmp_path))
    avng_dask.correct(line.rename(sun_zenith="sun_azimuth", sun_azimuth="sun_zenith"))
    assert "It would agree if its zenith and azimuth were swapped" in caplog.text
