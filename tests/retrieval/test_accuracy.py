"""Against real data, MODTRAN and direct 6S runs. tools/accuracy.py holds the methods."""

import numpy as np
import pytest

from avng_dask.bands import SCORED_WINDOWS_NM, in_windows
from avng_dask.retrieval.quality import Quality
from tools import modtran
from tools.accuracy import FEATURES

pytestmark = pytest.mark.slow


@pytest.mark.parametrize(("options", "limit"), [({}, 0.0105), ({"aod": 0.06}, 0.0109)])
def test_pasadena_against_field_spectra(options, limit, real):
    errors = [matchup["rmse"] for matchup in real.field_spectra(**options)]
    assert len(errors) == 3 and np.mean(errors) <= limit


@pytest.mark.parametrize("site", ["yuma", "india"])
def test_real_scenes_are_physical_and_free_of_gas_bands(site, real):
    l2 = real.l2(real.data / site)
    scored = l2.reflectance.values[in_windows(l2.wavelength.values, SCORED_WINDOWS_NM)]
    assert np.mean((scored >= -0.01) & (scored <= 1)) > 0.995
    mean = l2.reflectance.mean(("y", "x"))
    for left, middle, right in ((750, 762, 777), (880, 940, 1000), (1080, 1135, 1210), (2035, 2060, 2095)):
        shoulders = mean.sel(wavelength=[left, right], method="nearest").mean()
        assert mean.sel(wavelength=middle, method="nearest") / shoulders == pytest.approx(1, abs=0.06)
    assert not (l2.quality & (Quality.CLOUD | Quality.SNOW | Quality.WATER | Quality.CIRRUS | Quality.SATURATED)).any()


def test_real_roofs_and_asphalt_are_neither_cloud_nor_water(real):
    for line in (real.data / "pasadena").glob("ang*"):
        assert not (real.l2(line).quality & (Quality.CLOUD | Quality.WATER | Quality.SNOW | Quality.SHADOW)).any()


def test_equations_2_and_3_alone_under_direct_6s(bench, real_6s):
    for truth, found in bench.dark_vegetation(aod_method="dark-vegetation"):
        assert abs(found - truth) <= 0.03 + 0.1 * truth


def test_water_vapour_on_modtran_radiance(real):
    errors = real.water_vapour()
    saturated = errors.pop(" ".join(map(str, modtran.SATURATED)))
    assert np.ptp(saturated) <= 0.1
    assert abs(np.array(list(errors.values()))).max() <= 0.1


@pytest.mark.parametrize("method", ["apda", "cibr"])
def test_band_ratio_methods_over_bright_ground(method, real):
    errors = real.water_vapour(method)
    errors.pop(" ".join(map(str, modtran.SATURATED)))
    assert max(abs(bright) for _, bright, _ in errors.values()) <= 0.15


def test_turbid_water_from_direct_6s(bench, real_6s):
    errors = bench.turbid_water()
    assert errors[0.1] <= 15 and errors[0.4] <= 15 and errors[0.8] <= 25


def test_turbid_water_under_the_sea_surface_of_6s(bench, real_6s):
    errors = bench.turbid_water(sea="ocean")
    assert errors[0.1] <= 15 and errors[0.4] <= 15 and errors[0.8] <= 25


def test_single_scattering_holds_from_the_green_on_and_the_table_is_better(bench, real_6s):
    assert max(bench.turbid_water("single-scattering", "ocean", from_nm=520).values()) <= 38
    papers, ours = (bench.turbid_water(method, "ocean") for method in ("single-scattering", "table"))
    assert all(ours[aod] < papers[aod] for aod in ours)


def test_wavelength_shift(real):
    for source, injected, found in real.shift():
        assert abs(found - injected) <= 0.1, source


@pytest.mark.parametrize(("centre", "fwhm"), FEATURES)
def test_polishing_keeps_a_feature_that_covers_the_scene(centre, fwhm, real):
    assert real.feature_kept(centre, fwhm) >= 0.9


@pytest.mark.parametrize("lines", [2, 300])
def test_methane_plume_from_anothers_spectrum(lines, real):
    found = real.plume(*real.methane_scene(lines))
    assert found["ch4"] == pytest.approx(2000, rel=0.25) and found["ch4 noise"] < 500
    assert abs(found["ch4 background"]) < 100 and abs(found["co2"]) < found["co2 noise"]
    assert found["ch4 stated noise"] == pytest.approx(found["ch4 noise"], rel=0.3)


def test_carbon_dioxide_plume(real):
    found = real.plume(*real.carbon_dioxide_scene())
    assert found["co2"] == pytest.approx(100_000, rel=0.25) and abs(found["ch4"]) < found["ch4 noise"]


def test_band_ratios_find_both_plumes(real):
    assert real.plume(*real.methane_scene(), gas_method="band-ratio")["ch4"] == pytest.approx(2000, rel=0.25)
    assert real.plume(*real.carbon_dioxide_scene(), gas_method="band-ratio")["co2"] == pytest.approx(100_000, rel=0.25)
