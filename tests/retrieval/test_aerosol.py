"""The aerosol retrieval and the adjacency correction on scenes from our own forward model: logic, not accuracy."""

import dataclasses
import json

import numpy as np
import pytest

from avng_dask.atmosphere.aerosols import shipped_scattering
from avng_dask.raster.line import Obs
from avng_dask.retrieval.aerosol.estimation import combined
from avng_dask.retrieval.priors import Normal
from avng_dask.retrieval.quality import Quality
from avng_dask.simulation import surfaces
from tests.support import refused, small_scene
from tools import priors, scenes
from tools.scenes import BANDS, NM, STATE, by_own_model, corrected, side_by_side

HAZY = dataclasses.replace(STATE, aod550=0.5)
KNOWN_ATMOSPHERE = {"aerosol": "continental", "aerosol_height": 2, "aod": 0.5, "polish": False}
NEAR = BANDS.nearest(865)


def test_a_box_under_cloud_has_no_aod_of_its_own_and_does_not_move_the_field():
    surface = side_by_side([surfaces.vegetation(NM)], 40, 100)
    clear = by_own_model(surface).noisy()
    cloudy = clear.copy()
    cloudy.radiance[..., 80:] = by_own_model(side_by_side([surfaces.cloud(NM)])).radiance
    before, after = corrected(clear), corrected(cloudy)
    empty = after.aod550_box.isnull().values
    assert empty.tolist() == [[False] * 4 + [True]] * 2
    assert np.array_equal(after.quality.values[::20, ::20] & Quality.AOD_FILLED > 0, empty)
    assert np.array_equal(after.aod550_box_uncertainty.isnull(), empty) and after.aod550_box_uncertainty.min() > 0
    assert abs(after.aod550 - before.aod550).max() < 0.03


@pytest.mark.parametrize("gap", [-9999, np.nan, 0])
def test_edges_and_gaps_do_not_spoil_the_background(gap):
    scene = by_own_model(side_by_side([np.full(425, 0.4)], 30, 30), HAZY)
    scene.radiance[:20, :, 8:] = gap
    near = corrected(scene, **KNOWN_ATMOSPHERE).reflectance[NEAR]
    assert near.count() == 900 - 20 * 22 and abs(near - 0.4).max() < 0.001


def test_the_backgrounds_light_leaves_a_pond_unless_switched_off():
    surface = side_by_side([np.full(425, 0.4)], 30, 30)
    surface[15, :, 15] = 0.01
    scene = by_own_model(surface, HAZY)
    on, off = (corrected(scene, adjacency=on, **KNOWN_ATMOSPHERE).reflectance[NEAR, 15, 15] for on in (True, False))
    assert abs(on - 0.01) < 0.003 and off > 0.06


def test_a_fixed_aerosol_is_used_and_an_open_one_is_reported_with_its_uncertainty():
    fixed, open_ = (
        json.loads(corrected(small_scene(), **given).scene)["aerosol"]
        for given in ({"aerosol": "desert", "aerosol_height": 3}, {})
    )
    assert (fixed["source"], fixed["shares"], fixed["scale_height_km"]) == ("given", {"desert": 1}, 3)
    assert fixed["albedo_error"] == 0 and fixed["share_below_sensor"] == pytest.approx(1 - np.exp(-1.5), abs=0.01)
    assert open_["source"] == "retrieved" and open_["albedo_error"] > 0
    assert sum(open_["shares"].values()) == pytest.approx(1, abs=0.01)
    with refused("aerosol", "continental"):
        corrected(small_scene(), aerosol="smog")


def oblique(scene):
    scene.obs[:, Obs.VIEW_ZENITH] = 40


def miscalibrated(scene):
    scene.radiance *= 0.5
    scene.obs[:, Obs.PATH_LENGTH] = 20_000


@pytest.mark.parametrize(
    ("surface", "spoil", "reason"),
    [
        (surfaces.cloud, None, "Cloud hides the ground"),
        (surfaces.snow, None, "too bright"),
        (surfaces.vegetation, oblique, "inside the 6S table"),
        (surfaces.vegetation, miscalibrated, "check its calibration"),
    ],
)
def test_weak_evidence_is_given_its_true_reason(surface, spoil, reason, caplog):
    scene = by_own_model(side_by_side([surface(NM)], 8, 8)).noisy()
    if spoil:
        spoil(scene)
    l2 = corrected(scene, default_aod=0.23)
    assert reason in caplog.text and "vegetation" not in caplog.text
    assert np.allclose(l2.aod550, 0.23) and (l2.quality & Quality.AOD_DEFAULT).all()


def test_a_shift_of_the_bands_does_not_move_the_aod():
    surface = side_by_side([surfaces.vegetation(NM), surfaces.soil(NM)], 10, 5)
    found = [float(corrected(by_own_model(surface, shift=nm).noisy()).aod550.mean()) for nm in (-0.6, 0, 0.6)]
    assert np.ptp(found) < 0.02


def under_type(name, spectra):
    """Uniform surfaces side by side, under an AOD of 0.5 of one shipped type."""
    surface = side_by_side(spectra, 4, 2)
    atmosphere = scenes.atmosphere_for().with_aerosol(shipped_scattering(name))
    radiance = atmosphere.radiance(surface, scenes.viewing_for(HAZY, surface.shape[::2]), 0.5, scenes.WATER_VAPOUR)
    return scenes.Scene.under(HAZY, radiance).noisy()


def facts_of(scene, **settings):
    return json.loads(corrected(scene, adjacency=False, **settings).scene)


def station(folder, aod, angstrom, albedo=None):
    aods = aod * (np.array([440, 675, 870, 1020]) / 550) ** -angstrom
    (file := folder / "station.lev15").write_text(priors.aeronet(aods, 300, albedo and np.full(4, albedo)))
    return file


def test_water_tells_coarse_aerosol_from_fine_where_soil_tells_no_type():
    water = [np.pi * surfaces.water_rrs(NM, sediment) for sediment in (0.4, 1)]
    coarse, fine = (facts_of(under_type(name, water))["aerosol"] for name in ("maritime", "water-soluble"))
    assert coarse["type"] == "maritime" and fine["shares"]["water-soluble"] > 0.8
    assert facts_of(under_type("maritime", [surfaces.soil(NM)]))["aerosol"]["type"] == "undetermined"


def test_dark_ground_is_not_taken_for_soot():
    covers = [0.5 * surface(NM) for surface in (surfaces.vegetation, surfaces.soil, surfaces.clay)]
    assert facts_of(under_type("rural", covers))["aerosol"]["albedo"] > 0.89


def test_thick_haze_gets_a_warning_of_soot_unless_its_type_is_known(tmp_path):
    scene = under_type("continental", [surfaces.vegetation(NM), surfaces.soil(NM)])
    alone = facts_of(scene)
    assert alone["error_if_sooty"] > 0.02 and "may be sooty" in str(alone["warnings"])
    for known in ({"aerosol": "continental"}, {"atmosphere": station(tmp_path, 0.5, 1.1, 0.89)}):
        facts = facts_of(scene, **known)
        assert facts["error_if_sooty"] == 0 and "may be sooty" not in str(facts["warnings"])


def test_a_measured_albedo_brings_soot_and_a_measured_exponent_coarse_particles(tmp_path):
    scene = under_type("urban", [surfaces.vegetation(NM), surfaces.soil(NM)])
    assert facts_of(scene, atmosphere=station(tmp_path, 0.5, 1.3, 0.75))["aerosol"]["albedo"] < 0.82
    cloudy = facts_of(under_type("rural", [surfaces.cloud(NM)]), atmosphere=station(tmp_path, 0.4, 0.2))
    assert cloudy["aod_source"] == cloudy["aerosol"]["source"] == "prior" and cloudy["aod_of_scene"] is None
    assert cloudy["aerosol"]["shares"]["maritime"] > 0.7 and "default of" not in str(cloudy["warnings"])


def test_a_photometer_that_contradicts_the_scene_gets_a_warning(tmp_path):
    scene = under_type("continental", [np.pi * surfaces.water_rrs(NM)])
    agreeing, contradicting = (facts_of(scene, atmosphere=station(tmp_path, aod, 1.1)) for aod in (0.5, 0.05))
    assert "but --atmosphere gives" in str(contradicting["warnings"])
    assert "but --atmosphere gives" not in str(agreeing["warnings"])
    assert agreeing["aod_error"] < agreeing["aod_of_scene"]["error"]


def test_a_scene_that_is_sure_but_far_off_gives_way_to_a_measurement():
    assert combined(Normal(0.46, 0.04), Normal(0.5, 0.04)) == pytest.approx((0.48, 0.04 / np.sqrt(2)))
    assert combined(Normal(0.05, 0.04), Normal(0.5, 0.04)).mean > 0.47
