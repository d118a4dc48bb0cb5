import numpy as np
import pytest

from tests.analysis.cubes import as_array, mixtures
from tests.analysis.scenes import SOME
from tools.scenes import NM


@pytest.fixture(scope="session")
def smooth_scene():
    """Smooth enough to have neighbours, and long enough for several windows; with it as Spectral Python takes it."""
    from scipy.ndimage import gaussian_filter

    random = np.random.default_rng(0)
    smooth = gaussian_filter(mixtures(420, 12)[0].values[SOME], (0, 2, 2))
    noise = random.normal(0, 1, smooth.shape) * random.uniform(0.001, 0.004, (len(SOME), 1, 1))
    cube = as_array(smooth + noise, NM[SOME])
    return cube, cube.transpose("y", "x", "wavelength").values.astype(float)
