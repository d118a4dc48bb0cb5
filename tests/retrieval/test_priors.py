"""The weighing of readings, against what any sound weighing must do."""

import math

import numpy as np
import pytest

from avng_dask.retrieval.priors import Prior, Reading, Track

NOON = 1_455_105_600.0
HERE = Track([NOON], [23.0], [73.0], 200.0)
KM = 1 / 111.2


def reading(value=0.5, km=0.0, hours=0.0, **others):
    usual = Reading("aod550", "photometer", NOON + 3600 * hours, 23 + km * KM, 73.0, None, value, 0.02, "A", "a.csv")
    return usual._replace(**others)


def aod(*readings, track=HERE):
    return Prior.of(readings, track).aod550


def test_a_reading_at_the_line_has_its_own_error():
    assert aod(reading()) == (0.5, 0.02)


@pytest.mark.parametrize(("axis", "steps", "too_far"), [("km", (1, 10, 50, 190), 210), ("hours", (0.1, 1, 3, 11), -13)])
def test_the_error_grows_with_distance_until_the_reading_is_out_of_reach(axis, steps, too_far):
    errors = [aod(reading(**{axis: step})).error for step in steps]
    assert errors == sorted(set(errors))
    assert errors[0] < 0.025
    assert errors[-1] > 0.2
    assert Prior.of([reading(**{axis: too_far})], HERE) == Prior()


def test_the_nearer_reading_weighs_more():
    assert 0.2 <= aod(reading(0.2, km=3), reading(0.6, km=-80)).mean < 0.23
    assert 0.2 <= aod(reading(0.2, hours=0.1), reading(0.6, hours=-5)).mean < 0.22
    assert aod(reading(0.2, hours=1), reading(0.4, hours=-1)).mean == pytest.approx(0.3)


def test_a_far_station_in_other_air_does_not_blur_a_near_one():
    assert aod(reading(0.5, km=2), reading(0.1, km=100)).error < 0.035


def test_readings_that_disagree_widen_the_error():
    assert aod(reading(0.2, km=2), reading(0.6, km=-2)).error > 0.2


def test_many_readings_of_one_station_count_as_little_more_than_one():
    many = [reading(0.6, km=30, hours=step / 600) for step in range(-300, 300)]
    assert aod(*many).error > 0.9 * aod(reading(0.6, km=30)).error
    assert aod(*many, reading(0.2, km=-31)).mean == pytest.approx(0.4, abs=0.02)


def test_order_repeats_and_names_change_no_figure():
    readings = [reading(0.2 + step / 100, km=7 * step, hours=step / 3) for step in range(-5, 6)]
    again = [each._replace(name="B", source="b.csv") for each in readings[::-1]]
    once, twice = Prior.of(readings, HERE), Prior.of(again + readings, HERE)
    assert once.aod550 == twice.aod550
    assert [each.content for each in once.readings] == [each.content for each in twice.readings]


def test_a_station_on_a_hill_sees_less_of_the_column():
    found = aod(reading(0.2, elevation=1200.0))
    assert found.mean == pytest.approx(0.2 * math.exp(1 / 2), abs=1e-4)
    assert found.error > 0.06
    assert aod(reading(0.2, elevation=1200.0), track=HERE._replace(elevation=None)).mean == 0.2


def test_a_daily_mean_counts_on_its_own_day_and_less_than_a_timed_reading():
    assert aod(reading(kind="daily mean", hours=-12)).error == pytest.approx(aod(reading(hours=4)).error)
    assert aod(reading(kind="daily mean", hours=12)) is None


def test_a_product_counts_by_its_own_error():
    sure, unsure = reading(0.2, km=5, kind="product", error=0.03), reading(0.6, km=-5, kind="product", error=0.2)
    assert aod(sure, unsure).mean < 0.22


def test_the_errors_cover_air_that_varies_as_assumed():
    """Random fields with the variogram, seen by three stations through their calibrations' errors."""
    random, misses = np.random.default_rng(0), []
    for _ in range(200):
        km, hours = np.append(0, np.repeat(random.uniform(-80, 80, 3), 3)), np.append(0, random.uniform(-3, 3, 9))
        lag = np.hypot((km - km[:, None]) / 400, (hours - hours[:, None]) / 24)
        truth, *air = random.multivariate_normal(np.full(10, 0.8), 0.58**2 / 2 * np.exp(-(lag**1.3)))
        seen = air + np.repeat(random.normal(0, 0.02, 3), 3)
        if truth > 0.5:
            found = aod(*map(reading, seen, km[1:], hours[1:]))
            misses.append((found.mean - truth) / found.error)
    assert 0.6 < np.std(misses) < 1.1
