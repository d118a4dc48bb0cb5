import os
import subprocess
import sys

import numba
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from avng_dask.atmosphere import sixs
from avng_dask.kernels import jit
from avng_dask.kernels.pixels import TILE, trimmed_box_means
from avng_dask.simulation import surfaces
from tools import scenes
from tools.accuracy import SCORED
from tools.scenes import NM, STATE

STATES = st.builds(sixs.State, *(st.floats(*span) for span in ((0, 70), (0, 30), (0, 180), (0, 2), (0, 5.5), (1, 100))))
ATMOSPHERE = scenes.atmosphere_for()


@numba.njit
def exp_and_log(values):
    return np.array([jit.exp(value) for value in values]), np.array([jit.log(np.exp(value)) for value in values])


def test_fast_exp_and_log_agree_with_numpy():
    values = np.linspace(-30, 30, 20_001, dtype=np.float32)
    exp, log = exp_and_log(values)
    np.testing.assert_allclose(exp, np.exp(values.astype(float)), rtol=1e-5)
    np.testing.assert_allclose(log, values, atol=5e-6)


@settings(max_examples=60)
@given(STATES, st.floats(0, 1), st.floats(0.1, 3))
def test_the_kernel_inverts_the_numpy_forward_model(state, surface, water_vapour):
    viewing = scenes.viewing_for(state)
    radiance = ATMOSPHERE.radiance(np.float32(surface), viewing, state.aod550, water_vapour)
    found = ATMOSPHERE.reflectance(radiance, viewing, state.aod550, water_vapour)
    np.testing.assert_allclose(found[0, SCORED], surface, atol=3e-3 * surface + 2e-4)


@settings(max_examples=60)
@given(STATES)
def test_haze_brightens_black_ground_and_dims_the_contrast(state):
    viewing, green = scenes.viewing_for(state, (1, 2)), scenes.BANDS.nearest(865)
    clear, hazy = (
        ATMOSPHERE.radiance(np.array([0, 0.3]), viewing, aod, 1)[0, green]
        for aod in (state.aod550 / 4, state.aod550 / 4 + 0.2)
    )
    assert hazy[0] > clear[0] and np.diff(hazy) < np.diff(clear)


def test_a_packed_pixel_does_not_depend_on_its_place_in_the_tile():
    radiance = np.repeat(scenes.by_own_model(scenes.side_by_side([surfaces.soil(NM)])).radiance, TILE, axis=2)
    found = ATMOSPHERE.reflectance(radiance, scenes.viewing_for(STATE, (1, TILE)), 0.31, 1.7)
    assert (found == found[..., :1]).all()


def test_box_means_keep_the_20th_to_50th_percentile():
    fields = np.random.default_rng(0).permutation(100).astype(np.float32).reshape(10, 1, 10)
    assert trimmed_box_means(fields, np.ones((10, 10), bool), 0, 20).ravel().tolist() == [35, 100]


@pytest.mark.slow
def test_results_are_the_same_with_the_jit_off():
    code = (
        "import numpy as np; from tools import scenes as s; ones = np.ones((1, 425, 1), 'f4');"
        "print(*s.atmosphere_for().reflectance(ones, s.viewing_for(s.STATE), 0.3, 1.5)[0, 60:130, 0])"
    )
    plain = subprocess.run(
        [sys.executable, "-c", code], env=os.environ | {"NUMBA_DISABLE_JIT": "1"}, capture_output=True, check=True
    )
    compiled = ATMOSPHERE.reflectance(np.ones((1, 425, 1), "f4"), scenes.viewing_for(STATE), 0.3, 1.5)[0, 60:130, 0]
    np.testing.assert_allclose(np.array(plain.stdout.split(), float), compiled, atol=2e-5)
