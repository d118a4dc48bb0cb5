"""The low violet of real sensors is their calibration, and not our model. tools/violet.py holds the methods."""

import numpy as np
import pytest

from avng_dask.retrieval.instrument_model import calibration_error
from tools.violet import LINES, VIOLET_NM, against_modtran, calibration_deficit, clear_references


def test_sun_path_and_transmittance_agree_with_modtran_in_the_violet(data):
    limits = {"sun": 0.04, "path reflectance": 0.06, "transmittance": 0.015, "reflectance of 0.1": 0.07}
    cases = clear_references(data)
    assert len(cases) == 2
    for case in cases:
        for name, ratio in against_modtran(case).items():
            assert ratio == pytest.approx(1, abs=limits[name]), name


@pytest.mark.slow
@pytest.mark.parametrize("sensor", ["AVIRIS-NG, Pasadena", "EMIT"])
def test_the_stated_calibration_error_covers_a_real_deficit(sensor, data):
    deficit = calibration_deficit(data / LINES[sensor])
    assert deficit[0] > 0.08
    assert (abs(deficit) < 2 * calibration_error(np.array(VIOLET_NM))).all()
