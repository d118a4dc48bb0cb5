"""The figures of docs/sensors.md, sensors that end near 1000 nm, and bands that are not Gaussian."""

import dataclasses
import re

import numpy as np
import pytest
import xarray as xr

import avng_dask
from avng_dask.bands import Bands, Response
from avng_dask.layers.registry import optional_layers
from avng_dask.simulation import surfaces
from tests.support import refused, small_scene
from tools import scenes, sensors
from tools.accuracy import PLAIN, rms
from tools.scenes import NM

pytestmark = pytest.mark.slow


def test_emits_seam_is_left_out_since_no_bridge_would_do(data):
    found = sensors.emit_pixel(data)
    assert found["seam"] < 0.03 < sensors.bridging_error(data)
    assert found["all"] < 0.0115 and found["from 500 nm"] < 0.01  # the aim for all is 0.010


@pytest.mark.parametrize(("with_gains", "of_isofit"), [(False, 0.014), (True, 0.005)])
def test_prisms_stations(with_gains, of_isofit, data):
    assert max(map(max, sensors.prism_stations(data, with_gains).values())) < of_isofit + 0.002


def test_pasadena_cut_off_at_1040_nm(data):
    assert sensors.pasadena(data, 1040) < sensors.pasadena(data, 2600) + 0.004


def test_a_wide_scene_from_orbit(data):
    found = sensors.wide_scene(data)
    assert found["reflectance"] < 0.01 and found["vapour"] < 0.05 and found["flagged cloud"] < 0.001


@pytest.fixture(scope="module")
def vnir(tmp_path_factory):
    whole = avng_dask.open_delivery(small_scene().write(tmp_path_factory.mktemp("vnir"))).load()
    return whole, whole.sel(wavelength=slice(1040))


def test_a_short_sensor_finds_vapour_and_water_and_is_less_sure(vnir):
    whole, cut = (avng_dask.correct(each, products="uncertainty").compute() for each in vnir)
    assert cut.water_vapour.median() == pytest.approx(scenes.WATER_VAPOUR, rel=0.05)
    assert np.array_equal(cut.quality & 32, whole.quality & 32) and abs(cut.rrs - whole.rrs).mean() < 0.001
    assert "no short-wave infrared" in cut.warnings and cut.expected_error > whole.expected_error
    at_940 = [each.reflectance_uncertainty.sel(wavelength=940, method="nearest")[:, :6].mean() for each in (whole, cut)]
    assert at_940[1] > 1.5 * at_940[0]


def test_what_lacks_its_bands_is_refused_by_name(vnir):
    refusals = {}
    for name in optional_layers():
        try:
            avng_dask.correct(vnir[1], products=name, aod=0.2).compute()
        except avng_dask.AvngError as error:
            refusals[name] = str(error)
    assert {"ch4", "co2", "cloud", "ndsi"} <= refusals.keys() and "ndvi" not in refusals
    assert all(re.search(rf"\b{name}\b", refusal) for name, refusal in refusals.items())
    for setting in ({"aod_method": "dark-vegetation"}, {"water_method": "single-scattering"}):
        with refused(*setting, "needs the short-wave infrared"):
            avng_dask.correct(vnir[1], **setting)
    with refused("no band near 1000 nm"):
        avng_dask.correct(vnir[1].sel(wavelength=slice(960)))
    with refused("look like reflectance"):
        avng_dask.correct(vnir[1].assign(radiance=xr.full_like(vnir[1].radiance, 3) + vnir[1].wavelength / 1000))


def test_measured_responses_take_the_place_of_gaussians(bench, tmp_path):
    """Flat-topped bands twice as wide as the header says leave spikes at the gas bands, unless they are given."""
    flat = Response(np.array([-6.5, -5.5, 5.5, 6.5]), np.array([0, 1, 1, 0.0]))
    bands = dataclasses.replace(Bands.of(NM, small_scene().bands.fwhm), responses=(flat,) * len(NM))
    scene = scenes.by_own_model(scenes.side_by_side([surfaces.soil(NM)], 2, 2), bands=bands)
    fine = np.arange(360, 2520, 0.5)
    table = np.column_stack([fine, *(np.interp(fine - centre, *flat) for centre in NM[::-1])])
    file, titles = tmp_path / "responses.csv", ["wavelength", *(f"band {number}" for number in range(len(NM)))]
    np.savetxt(file, table, "%.6g", ",", header=",".join(titles), comments="")
    known = {"aod": 0.2, "aerosol": "continental", **PLAIN}
    products = [bench.process(scene, **known, **given) for given in ({}, {"responses": file})]
    errors = []
    for l2 in map(avng_dask.open_l2, products):
        errors.append(rms((l2.reflectance.values[:, 0, 0] - surfaces.soil(NM))[l2.good_band.values > 0]))
    assert errors[1] < 0.002 and errors[0] > 5 * errors[1]
    assert avng_dask.info(products[0])["run_key"] != avng_dask.info(products[1])["run_key"]
    np.savetxt(file, table[:, :-1], "%.6g", ",", header=",".join(titles[:-1]), comments="")
    with refused("responses.csv", "425 response curves"):
        bench.process(scene, responses=file)
