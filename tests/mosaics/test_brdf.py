from dataclasses import replace

import numpy as np
import pytest

from avng_dask.mosaics.brdf.model import LARGEST_FACTOR
from avng_dask.mosaics.brdf.ross_li import li_sparse, ross_thick
from avng_dask.retrieval.quality import Quality
from tests.mosaics.support import change, made
from tools.mosaics import BRIGHTENINGS, TRENDS, Ground, Pass, abreast, by_kernels, error_map, scored

LINEAR = BRIGHTENINGS["linear in the view angle"]


@pytest.mark.parametrize(("kernel", "white_sky"), [(ross_thick, 0.189184), (li_sparse, -1.377622)])
def test_kernels_integrate_to_the_white_sky_albedos_of_modis(kernel, white_sky):
    nodes, weights = np.polynomial.legendre.leggauss(40)
    zenith, azimuth = (nodes + 1) * np.pi / 4, (nodes + 1) * np.pi / 2
    by_zenith = weights * np.sin(2 * zenith) * np.pi / 4
    values = kernel(zenith[:, None, None], zenith[:, None], azimuth)
    assert values @ (weights / 2) @ by_zenith @ by_zenith == pytest.approx(white_sky, abs=2e-4)


@pytest.mark.parametrize("name", BRIGHTENINGS)
@pytest.mark.parametrize(
    ("sun_azimuth", "opposite", "trend"), [(180, False, "ramp"), (180, True, "even"), (90, True, "step")]
)
def test_brightened_lines_join_and_the_ground_keeps_its_contrasts(name, sun_azimuth, opposite, trend):
    first = Pass(sun_azimuth=sun_azimuth, brightening=BRIGHTENINGS[name], ground=Ground(trend=TRENDS[trend]))
    score, _ = scored(abreast(first, opposite=opposite))
    assert score.after < 1 and score.seam < 1 and score.worst < 3


def test_it_is_the_normalising_that_joins_them():
    passes = abreast(Pass(brightening=LINEAR))
    mosaic, report = made(passes, brdf=False)
    (overlap,) = report["overlaps"]
    assert (
        overlap["percent_before"] == overlap["percent_after"] == -overlap["bias_before"] == pytest.approx(17.7, abs=0.3)
    )
    assert np.nanpercentile(error_map(mosaic, Ground()), 90) > 1.07 and "brdf" not in report


@pytest.mark.parametrize("trend", TRENDS)
@pytest.mark.parametrize("overlap", [0.1, 0.5])
def test_lines_without_brightening_are_unchanged_though_rough_and_misregistered(trend, overlap):
    first, second = abreast(Pass(ground=Ground(1, 45, 0.08, TRENDS[trend]), heading=160), overlap=overlap)
    displaced = second.dataset()
    displaced["latitude"] += 4e-5
    assert change([first, displaced]) < 0.005


def test_a_site_of_crossing_lines_and_several_suns_is_fitted_as_one():
    passes = abreast(Pass(brightening=by_kernels, sun_azimuth=120, lines=80, samples=60), 3, opposite=True)
    passes = [replace(each, sun_zenith=zenith) for each, zenith in zip(passes, (28, 35, 42), strict=True)]
    mosaic, report = made([*passes, replace(passes[1], heading=90, lines=140)])
    assert len(report["overlaps"]) == 5 and max(row["percent_after"] for row in report["overlaps"]) < 1
    assert np.nanpercentile(abs(error_map(mosaic, Ground()) - 1), 75) < 0.02


def test_a_line_that_is_brighter_as_a_whole_is_reported_and_not_tilted():
    first, second = abreast(Pass())
    passes = [first, replace(second, brightening=lambda look: 1.08)]
    assert change(passes) == 0 and made(passes)[1]["overlaps"][0]["bias_after"] == pytest.approx(7.7, abs=0.1)


def test_a_harvest_between_flights_does_not_sway_the_fit():
    first, second = (each.dataset() for each in abreast(Pass(brightening=LINEAR)))
    second.reflectance[:, :20] = second.reflectance[::-1, :20].values
    ratio = error_map(made([first, second])[0], Ground())
    assert np.nanpercentile(abs(ratio[40:] - 1), 80) < 0.015


@pytest.mark.parametrize("seed", [1, 2, 3])
def test_ground_that_has_changed_altogether_is_no_evidence(seed):
    first, second = abreast(Pass(ground=Ground(field_m=90)))
    assert change([first, replace(second, ground=Ground(seed, 90))]) == 0


def test_without_evidence_nothing_changes():
    lone = Pass(brightening=LINEAR)
    assert change([lone]) == change([lone, replace(lone, east=900)]) == change([lone, replace(lone, north=50)]) == 0


def test_lines_without_angles_are_left_as_they_are(caplog):
    lines = [each.dataset()[["reflectance", "longitude", "latitude"]] for each in abreast(Pass(brightening=LINEAR))]
    assert change(lines) == 0 and "No view angles" in caplog.text


def test_a_narrow_range_of_angles_explains_little():
    first, second = (each.dataset() for each in abreast(Pass()))
    second["reflectance"] *= 1.3
    assert change([each.assign(view_zenith=each.view_zenith / 50) for each in (first, second)]) < 0.02


def test_factors_are_bounded_and_spare_water_and_cloud():
    lines = [each.dataset() for each in abreast(Pass(brightening=lambda look: np.exp(look.eastward)))]
    for line in lines:
        line.quality[:10], line.quality[-10:] = Quality.WATER, Quality.CLOUD
    normalised, plain = (made(lines, brdf=brdf)[0] for brdf in (True, False))
    factor = (normalised.reflectance / plain.reflectance).sel(wavelength=862)
    assert factor.max() == pytest.approx(LARGEST_FACTOR, abs=0.01) and factor.min() > 1 / LARGEST_FACTOR - 0.01
    assert (factor.values[np.isin(plain.quality, [Quality.WATER, Quality.CLOUD])] == 1).all()
