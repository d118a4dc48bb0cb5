"""The cloud layer, from radiance. Clouds are direct solver runs at states that the table does not hold."""

import numpy as np
import pytest
import xarray as xr

import avng_dask
from avng_dask.atmosphere import gas
from avng_dask.models.cloud.retrieval import TYPES, isccp_type
from avng_dask.retrieval.quality import Quality
from avng_dask.simulation import surfaces
from tools import clouds
from tools.clouds import CLEAR_LINES, CLOUDS, HIGH, LOW, SURFACES, Errors
from tools.direct_clouds import ICE_RADII_UM, Cloud
from tools.scenes import BANDS, NM, Scene, by_own_model, corrected, side_by_side
from tools.surface_spectra import Spectrum

LIMIT = 0.15
SALTS_AND_WHITE_ROCKS = ("Halite", "Thenardite", "Trona", "Anhydrite", "Calcite", "Dolomite", "Kaolinite", "Quartz")
THINNEST = np.array(CLOUDS)[:, 0] == 4


def meanings(plane):
    return np.array(plane.flag_meanings.split())[plane.values.astype(int)]


def cloud_planes(l2):
    return l2[[name for name in l2.data_vars if name.startswith("cloud_")]]


@pytest.mark.slow
def test_patches_come_back_from_a_stored_product_with_default_settings(data, cluster, tmp_path):
    line = LOW.seen(data, SURFACES, CLOUDS, CLEAR_LINES).write(tmp_path / "line")
    l2 = avng_dask.open_l2(avng_dask.process(line, tmp_path / "out", products="cloud", **cluster)).load()
    found, cloudy = Errors.of(l2, len(SURFACES)), np.isfinite(l2.cloud_optical_depth.values)
    assert np.max(found.worst) < LIMIT and found.within_two_sigma > 0.9 and not found.clear_sized
    assert set(meanings(l2.cloud_phase)[cloudy]) == {"liquid"} and set(meanings(l2.cloud_status)[cloudy]) == {"fitted"}
    assert not any(l2[name].values[~cloudy].any() for name in ("cloud_phase", "cloud_status", "cloud_type"))
    path = l2.cloud_liquid_water_path.values[:4] / (2 / 3 * np.prod(CLOUDS, axis=1))
    assert abs(path - 1).max() < LIMIT


@pytest.mark.slow
def test_patches_come_back_from_the_high_flight(data):
    found = clouds.errors(data, HIGH, SURFACES, CLEAR_LINES)
    assert np.max(found.worst) < LIMIT and not found.clear_sized


@pytest.mark.slow
@pytest.mark.parametrize(("flight", "ground"), [(LOW, "water"), (HIGH, "lawn")])
def test_an_overcast_line_comes_back(data, flight, ground):
    l2 = corrected(flight.seen(data, (ground,), CLOUDS, 0), products="cloud")
    assert np.max(Errors.of(l2, 1).worst) < LIMIT and "too little clear ground" in l2.scene


@pytest.fixture(scope="module")
def over_hidden_soil(data):
    return clouds.errors(data, HIGH, ("arena",), 0)


@pytest.mark.slow
def test_over_soil_that_is_never_seen_thicker_clouds_come_back_and_thin_ones_say_how_unsure_they_are(over_hidden_soil):
    found = over_hidden_soil
    assert abs(found.depth).max() < LIMIT and abs(found.radius[:, ~THINNEST]).max() < LIMIT
    assert found.within_two_sigma > 0.9


@pytest.mark.slow
@pytest.mark.xfail(strict=True, reason="at depth 4, small droplets cannot be told from a soil that is never seen")
def test_over_soil_that_is_never_seen_the_thinnest_clouds_come_back(over_hidden_soil):
    assert np.max(over_hidden_soil.worst) < LIMIT


@pytest.mark.slow
def test_the_ground_under_a_cloud_need_not_be_one_that_the_line_shows(data):
    over_sea, land = LOW.seen(data, ("water",), CLOUDS, 0), LOW.seen(data, ("lawn",), CLOUDS, CLEAR_LINES)
    land.radiance[:4] = over_sea.radiance
    found = Errors.of(corrected(land, products="cloud"), 1)
    shows_its_ground = np.array(CLOUDS)[:, 0] < 40
    assert abs(found.radius).max() < LIMIT and abs(found.depth[:, shows_its_ground]).max() < LIMIT


@pytest.mark.slow
@pytest.mark.parametrize(("top_km", "types"), [(2, TYPES[:3]), (9, TYPES[6:])])
def test_a_raised_cloud_has_its_own_air_pressure_and_type_and_ice_is_not_sized(top_km, types):
    water, ice = [Cloud(6.7, 8.7), Cloud(12.3, 20.0), Cloud(40.0, 12.5)], [Cloud(23.5, size) for size in ICE_RADII_UM]
    l2 = corrected(clouds.aloft(top_km, 20, water + ice, surfaces.vegetation(NM)), products="cloud")
    liquid, frozen = l2.isel(x=slice(3)), l2.isel(y=slice(4), x=slice(3, None))
    assert np.max(Errors.of(liquid, 1, water).worst) < LIMIT
    np.testing.assert_allclose(liquid.cloud_top_pressure[:4], 1013 * gas.relative_pressure(top_km), atol=90)
    assert meanings(liquid.cloud_type)[0, 2] == types[2]
    assert set(meanings(frozen.cloud_phase).flat) == {"ice"} and set(meanings(frozen.cloud_type).flat) <= set(types)
    assert set(meanings(frozen.cloud_status).flat) == {"ice_not_sized"}
    assert frozen.cloud_effective_radius.isnull().all() and frozen.cloud_optical_depth.isnull().all()


def test_isccp_types_part_at_their_edges():
    codes = isccp_type(np.array([3.5, 3.7, 24, 3.5, 24, np.nan]), np.array([690, 690, 670, 430, 430, 500]))
    names = [("none", *TYPES)[code] for code in codes]
    assert names == ["cumulus", "stratocumulus", "nimbostratus", "cirrus", "deep_convection", "none"]


@pytest.mark.slow
def test_the_spectral_angle_finds_droplets_but_is_worse_than_the_fit(data):
    found = clouds.errors(data, LOW, ("water",), CLEAR_LINES, cloud_method="spectral-angle")
    assert np.nanmedian(abs(found.radius)) < 0.3 and abs(found.depth).max() > LIMIT and found.within_two_sigma > 0.8


@pytest.mark.slow
def test_snow_salt_and_white_ground_are_not_cloud(data):
    snow = np.genfromtxt(data / "analysis/snow.csv", delimiter=",", skip_header=3).T
    grounds = [Spectrum(snow[0], each).at(BANDS) for each in snow[1:]]
    with np.load(data / "analysis/usgs-minerals.npz") as usgs:
        for number, name in enumerate(usgs["names"]):
            wavelength, values, _ = usgs[f"s{number}"]
            if name.startswith(SALTS_AND_WHITE_ROCKS) and wavelength.min() < 0.4:
                grounds += [level * Spectrum(1000 * wavelength, values).at(BANDS) for level in (1, 0.6)]
    grounds += [np.full(len(NM), level) for level in (0.25, 0.5, 0.8)]
    land = [surfaces.vegetation(NM), surfaces.soil(NM)] * len(grounds)
    l2 = corrected(by_own_model(side_by_side(grounds + land, 2)), products="cloud")
    assert len(grounds) > 15 and not l2.cloud_status.any()


@pytest.mark.slow
def test_real_thin_cloud_is_thin_and_real_clear_ground_has_none(data):
    l2 = corrected(data / "scenes/thin-cloud", products="cloud")
    depth = l2.cloud_optical_depth
    assert depth[8:15, 80:90].notnull().mean() > 0.8 and 0.5 < depth[8:15, 80:90].median() < 5
    assert depth[65:, :40].notnull().mean() < 0.02 and not l2.cloud_effective_radius[65:, :40].count()
    assert (l2.cloud_status > 0).values[l2.quality.values & Quality.CLOUD > 0].all()


@pytest.mark.slow
def test_a_missing_band_costs_no_pixel_and_a_misshapen_spectrum_is_a_poor_fit(data):
    scene = LOW.seen(data, ("lawn",), [Cloud(23.5, 12.5)] * 12, CLEAR_LINES)
    scene.radiance[0, scene.bands.between(1020, 1060), 0] = -9999
    scene.radiance[0, scene.bands.between(1220, 1260), 1] *= 0.7
    scene.radiance[0, :, 2] = -9999
    l2 = corrected(scene, products="cloud").isel(y=0)
    assert list(meanings(l2.cloud_status)[:4]) == ["fitted", "poor_fit", "not_applicable", "fitted"]
    assert float(l2.cloud_optical_depth[0]) == pytest.approx(23.5, rel=LIMIT)


@pytest.mark.slow
def test_chunks_change_no_bit(data):
    scene = Scene.stack([LOW.seen(data, SURFACES, CLOUDS, 4)] * 5)
    scene.obs[:, 2] = np.linspace(0, 17, len(CLOUDS))  # the view's zenith angle
    first, second = (cloud_planes(corrected(scene, products="cloud", chunk_rows=rows)) for rows in (50, 100))
    assert first.cloud_optical_depth.count() > 1000
    xr.testing.assert_equal(first, second)
