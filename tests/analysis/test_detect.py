import numpy as np
import pytest
import spectral

import avng_dask
from tests.analysis.cubes import GROUNDS, as_array
from tests.analysis.scenes import LIBRARY, SOME, layers_last


@pytest.mark.parametrize("method", ["ace", "matched-filter", "angle"])
def test_scores_agree_with_spectral_python(method, smooth_scene):
    cube, image = smooth_scene
    library = LIBRARY.isel(wavelength=SOME)
    reference = {"ace": spectral.ace, "matched-filter": spectral.matched_filter}.get(method)
    wanted = (
        np.dstack([reference(image, each) for each in library.values])
        if reference
        else spectral.spectral_angles(image, library.values)
    )
    found = avng_dask.detect(cube, library=library, method=method).score
    assert found.target.values.tolist() == list(GROUNDS)
    np.testing.assert_allclose(layers_last(found), wanted, atol=2e-5)


def test_feature_fitting_ignores_brightness():
    cube = as_array(np.array([GROUNDS["clay"] * 0.4, GROUNDS["crop"]]).T[:, None])
    score = avng_dask.detect(cube, library=LIBRARY[2:], method="feature-fit", bands="2100-2300").score.values.ravel()
    assert score[0] > 0.999 and score[1] < 0.5
