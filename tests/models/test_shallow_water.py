from functools import cache

import numpy as np
import pytest

from avng_dask.layers.variables import Status
from avng_dask.layers.water_colour import COVER, SHALLOW_STATUS, ShallowWater
from avng_dask.simulation import surfaces
from tools import scenes
from tools import waters as bench
from tools.waters import AVIRIS_NG, LAGOON, SENTINEL_2, Mapper, median_error, other_rrs, simulate

NM = AVIRIS_NG.wavelength
NOT_SEEN = SHALLOW_STATUS.attrs["flag_meanings"].split().index("bottom_not_seen")
TOO_DARK = pytest.mark.xfail(strict=True, reason="with an albedo of 1-4%, it mostly passes for deeper water")


@cache
def mapper():
    return Mapper(ShallowWater(), AVIRIS_NG)


@cache
def over(bottom):
    made = simulate(AVIRIS_NG, LAGOON, (0.3, 3), bottom, 150)
    return made, mapper()(made.rrs)


@pytest.mark.parametrize("bottom", ["sand", "mud", "coral", "seaweed", pytest.param("seagrass", marks=TOO_DARK)])
def test_another_models_depths_come_back(bottom):
    made, found = over(bottom)
    assert median_error(found["water_depth"], made.depth_m) <= 0.2


@pytest.mark.parametrize("glint", [0, 0.004])
def test_nearly_every_depth_over_sand_is_within_a_fifth(glint):
    made, _ = over("sand")
    found = mapper()(made.rrs + glint)
    error = abs(found["water_depth"] / made.depth_m - 1)
    assert np.isfinite(error).mean() > (0.9 if glint else 0.98)  # under glint, the shallowest can pass for muddy water
    assert np.nanquantile(error, 0.98) <= 0.2
    assert bench.within_deviation(found, "water_depth", made.depth_m) > 0.6


def test_a_few_broad_bands_give_depths_over_sand():
    made = simulate(SENTINEL_2, LAGOON, (0.3, 3), count=100)
    assert median_error(Mapper(ShallowWater(), SENTINEL_2)(made.rrs)["water_depth"], made.depth_m) <= 0.2


@pytest.mark.parametrize(
    ("bottom", "kind"), [("sand", "sand"), ("mud", "mud"), ("coral", "algae"), ("seagrass", "plant")]
)
def test_the_bottom_is_named(bottom, kind):
    _, found = over(bottom)
    shares = np.array([found[plane.name] for plane in COVER])[:, np.isfinite(found["water_depth"])]
    assert COVER[shares.mean(axis=1).argmax()].name == f"bottom_{kind}_fraction"
    assert shares.min() >= 0
    assert shares.sum(axis=0) == pytest.approx(1, abs=1e-5)


@pytest.mark.parametrize(
    ("ranges", "depths_m"), [(bench.CLEAR, None), (LAGOON, None), (bench.TURBID, None), (bench.TURBID, (4, 10))]
)
def test_a_bottom_out_of_sight_gets_no_depth(ranges, depths_m):
    found = mapper()(simulate(AVIRIS_NG, ranges, depths_m, count=200).rrs)
    hidden = found.pop("shallow_water_status") == NOT_SEEN
    assert hidden.mean() >= 0.98
    assert all(np.isnan(values[hidden]).all() for values in found.values())


@pytest.mark.parametrize("read", [bench.coastcolour, bench.valente])
def test_in_situ_stations_seldom_get_a_depth(data, read):
    real = read(data)
    assert np.isfinite(Mapper(ShallowWater(), real.bands)(real.rrs)["water_depth"]).mean() < 0.02


def test_a_spectrum_that_no_water_explains_gets_no_depth():
    water = other_rrs(NM, 1, 1, 0.1, 1.5)
    found = mapper()(np.array([water, water + 0.05 * surfaces.bump(NM, 620, 20)]).T)
    assert list(found["shallow_water_status"]) == [Status.FITTED, Status.POOR_FIT]
    assert list(np.isfinite(found["water_depth"])) == [True, False]


def test_one_pixel_never_sways_another():
    made, found = over("mud")
    for name, values in mapper()(made.rrs[:, 140:141]).items():
        assert np.array_equal(values, found[name][140:141], equal_nan=True), name


@pytest.mark.slow
def test_shallows_come_through_the_correction():
    depths_m = np.array([0.3, 1, 3, np.inf])
    surface = [*np.pi * other_rrs(NM, 1.5, 1, 0.1, depths_m[:, None]), surfaces.vegetation(NM), surfaces.soil(NM)]
    scene = scenes.by_own_model(scenes.side_by_side(surface, 8, 2)).noisy()
    found = scenes.corrected(scene, products="shallow-water,water-quality").isel(y=4, x=slice(0, None, 2))
    assert found.water_depth.values[:3] == pytest.approx(depths_m[:3], rel=0.2)
    assert list(found.shallow_water_status.values[3:]) == [NOT_SEEN, Status.NOT_APPLICABLE, Status.NOT_APPLICABLE]
    assert list(np.isfinite(found.chlorophyll_a.values)) == [True] * 4 + [False] * 2
