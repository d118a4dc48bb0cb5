import json

import numpy as np
import pytest
import spectral

import avng_dask
from tests.analysis.cubes import as_array, mixtures
from tests.analysis.scenes import SOME, layers_last
from tests.support import refused
from tools.scenes import NM


def test_pca_and_mnf_agree_with_spectral_python(smooth_scene):
    cube, image = smooth_scene
    wanted = spectral.principal_components(image).transform(image)[..., :4]
    np.testing.assert_allclose(
        abs(layers_last(avng_dask.transform(cube, to="pca", components=4).pca)), abs(wanted), atol=1e-5
    )
    first = image[:80]  # no pair of neighbours spans two windows
    theirs = spectral.mnf(spectral.calc_stats(first), spectral.noise_from_diffs(first))
    ours = avng_dask.transform(cube[:, :80], to="mnf", components=2)
    np.testing.assert_allclose(abs(layers_last(ours.mnf)), abs(theirs.reduce(first, num=2)), atol=1e-3)
    theirs = spectral.mnf(spectral.calc_stats(image), spectral.noise_from_diffs(image))
    report = json.loads(avng_dask.transform(cube, to="mnf").report)
    np.testing.assert_allclose(
        [each["variance"] for each in report["components"]], theirs.napc.eigenvalues[:20], rtol=0.02
    )


def test_the_hull_agrees_with_spectral_python(smooth_scene):
    cube, image = smooth_scene
    found = avng_dask.transform(cube[:, :9], to="continuum-removed").continuum_removed
    np.testing.assert_allclose(layers_last(found), spectral.remove_continuum(image[:9], NM[SOME]), atol=1e-5)


def test_a_saved_transform_keeps_its_axes(smooth_scene, tmp_path):
    whole = avng_dask.transform(smooth_scene[0], to="pca", components=3, save_model=tmp_path / "m.npz").pca
    np.testing.assert_allclose(
        avng_dask.transform(smooth_scene[0][:, :5], model=tmp_path / "m.npz").pca, whole[:, :5], atol=1e-6
    )


def test_the_derivative_is_not_drawn_across_a_gap():
    stepped = 0.1 + NM * 1e-4 + 0.2 * (NM > 1400)
    found = avng_dask.transform(as_array(stepped[:, None, None]), to="derivative").derivative
    np.testing.assert_allclose(found, 1e-4, rtol=1e-3)


@pytest.mark.parametrize("suffix", [".zarr", ".tif", ".hdr", ".nc"])
def test_another_sensors_view_is_a_cube_again(suffix, tmp_path):
    cube = mixtures()[0]
    liss = avng_dask.transform(cube, tmp_path / f"liss{suffix}", to="LISS-IV")
    red, near = (cube.sel(wavelength=slice(*edges)).mean("wavelength") for edges in ((620, 680), (770, 860)))
    np.testing.assert_allclose(avng_dask.derive(liss, layers="ndvi").ndvi, (near - red) / (near + red), atol=0.005)
    with refused("no 'spot'", "sentinel-2a"):
        avng_dask.transform(cube, to="spot")
