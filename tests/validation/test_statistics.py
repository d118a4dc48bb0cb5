import numpy as np
import pytest

from avng_dask.validation.statistics import agreement, carder_error, spectral_angle


def test_statistics_of_mishras_table_2():
    aviris = np.array([27, 24, 26, 31, 29, 30, 36, 30, 29, 29, 26, 32, 33]) / 100
    photometer = np.array([282, 314, 316, 369, 360, 365, 366, 316, 329, 286, 308, 390, 410]) / 1000
    found = agreement(aviris, photometer, "aod550")
    assert [round(found[name], 3) for name in ("n", "rmse", "bias", "scatter")] == [13, 0.053, -0.045, 0.024]
    assert round(found["r"], 2) == 0.70 and found["within_envelope"] == 1


def test_carder_error_and_spectral_angle_by_hand():
    assert carder_error(np.array([2.0, 0.5]), np.ones(2)) == pytest.approx(75)
    assert spectral_angle(np.array([1.0, 0]), np.array([3.0, 3])) == pytest.approx(45)
