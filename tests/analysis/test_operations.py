"""transform, unmix, detect and regress."""

import csv
import json

import numpy as np
import pytest
import scipy.optimize
import spectral
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st

import avng_dask
from avng_dask.analysis import unmix_models
from avng_dask.bands import USABLE_WINDOWS_NM, in_windows
from avng_dask.raster.frame import Window
from avng_dask.raster.opening import open_image
from tests.analysis.cubes import GROUNDS, as_array, mixtures, polygons, save_table
from tests.support import digests, refused
from tools.scenes import NM

GOOD = in_windows(NM, USABLE_WINDOWS_NM)
LIBRARY = xr.DataArray(list(GROUNDS.values()), {"spectrum": list(GROUNDS), "wavelength": NM}, name="reflectance")
SOME = np.flatnonzero(GOOD)[::15]


@pytest.fixture(scope="module")
def scene():
    """Smooth enough to have neighbours, and long enough for several windows; with it as Spectral Python takes it."""
    from scipy.ndimage import gaussian_filter

    random = np.random.default_rng(0)
    smooth = gaussian_filter(mixtures(420, 12)[0].values[SOME], (0, 2, 2))
    noise = random.normal(0, 1, smooth.shape) * random.uniform(0.001, 0.004, (len(SOME), 1, 1))
    cube = as_array(smooth + noise, NM[SOME])
    return cube, cube.transpose("y", "x", "wavelength").values.astype(float)


def layers_last(array):
    return array.transpose("y", "x", ...).values


def test_pca_and_mnf_agree_with_spectral_python(scene):
    cube, image = scene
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


@pytest.mark.parametrize("method", ["ace", "matched-filter", "angle"])
def test_scores_agree_with_spectral_python(method, scene):
    cube, image = scene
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


def test_the_hull_agrees_with_spectral_python(scene):
    cube, image = scene
    found = avng_dask.transform(cube[:, :9], to="continuum-removed").continuum_removed
    np.testing.assert_allclose(layers_last(found), spectral.remove_continuum(image[:9], NM[SOME]), atol=1e-5)


@pytest.mark.slow
def test_fits_do_not_depend_on_chunks_or_workers(scene, cluster, tmp_path):
    cube = scene[0]
    for verb, options in (
        ("transform", {"to": "mnf"}),
        ("unmix", {"endmembers": 3}),
        ("classify", {"method": "kmeans"}),
    ):
        run = getattr(avng_dask, verb)
        alone = digests(run(cube, tmp_path / "a.zarr", workers=1, **options))
        assert digests(run(cube.chunk(y=37, wavelength=7), tmp_path / "b.zarr", **options, **cluster)) == alone


def test_a_saved_transform_keeps_its_axes(scene, tmp_path):
    whole = avng_dask.transform(scene[0], to="pca", components=3, save_model=tmp_path / "m.npz").pca
    np.testing.assert_allclose(
        avng_dask.transform(scene[0][:, :5], model=tmp_path / "m.npz").pca, whole[:, :5], atol=1e-6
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


@pytest.mark.parametrize("suffix", [".zarr", ".tif", ".hdr", ".nc"])
def test_fractions_come_back_in_the_librarys_order(suffix, tmp_path):
    (cube, fractions), names = mixtures(), ["zèbre", "=crop", "a, {b}"]
    cube[:, 0, 0] = fractions[:, 0, 0] = np.nan
    made = avng_dask.unmix(cube * 0.7, tmp_path / f"a{suffix}", library=LIBRARY.assign_coords(spectrum=names))
    variables, whole = open_image(made).variables, Window(slice(0, 12), slice(0, 9))
    assert variables["fraction"].labels == tuple(names) and np.nanmax(variables["residual"].read(whole)) < 1e-5
    np.testing.assert_allclose(variables["fraction"].read(whole), fractions, atol=1e-4)


@settings(max_examples=40)
@given(st.integers(0, 2**31), st.integers(2, 9))
def test_unmixing_agrees_with_scipy(seed, count):
    random = np.random.default_rng(seed)
    endmembers, values = random.uniform(0, 1, (count, 12)), np.float32(random.uniform(-0.1, 1, (12, 8)))
    wanted, misfit = zip(*(scipy.optimize.nnls(endmembers.T, pixel) for pixel in values.T), strict=True)
    found = unmix_models.unmix(values, endmembers, "non-negative")
    np.testing.assert_allclose(found.fractions.T, wanted, atol=1e-4)
    np.testing.assert_allclose(found.residual, np.divide(misfit, np.sqrt(12)), atol=1e-5)
    summing = [
        scipy.optimize.nnls(np.vstack([endmembers.T, np.full(count, 1e5)]), np.r_[pixel, 1e5])[0] for pixel in values.T
    ]
    np.testing.assert_allclose(unmix_models.unmix(values, endmembers, "full").fractions.T, summing, atol=1e-4)


def test_pixel_purity_finds_lone_pure_pixels():
    cube, fractions = mixtures(170, 9, noise=0.001)
    cube = 0.7 * cube + 0.3 * LIBRARY.mean("spectrum")
    places = [(3, 4), (90, 0), (169, 8)]
    for (row, column), pure in zip(places, GROUNDS.values(), strict=True):
        cube[:, row, column] = pure
    found = avng_dask.unmix(cube, endmembers=3)
    listed = [(each["row"], each["column"]) for each in json.loads(found.report)["endmembers"]]
    assert sorted(listed) == places
    wanted = 0.7 * fractions[[places.index(place) for place in listed]] + 0.1
    assert np.median(abs(found.fraction - wanted)) < 0.005


def test_a_library_that_cannot_unmix_is_refused():
    cube = mixtures()[0]
    twice = xr.concat([LIBRARY, LIBRARY[:1].assign_coords(spectrum=["again"])], "spectrum")
    for options, cause in (
        ({"library": twice}, "'again' is a copy"),
        ({"library": LIBRARY, "bands": "660,860"}, "2 to 2 endmembers, not 3"),
        ({"library": LIBRARY.sel(wavelength=slice(0, 900))}, "covers 104 of the"),
        ({"endmembers": 6}, "fewer than 6 distinct materials"),
        ({}, "give one of"),
    ):
        with refused(cause):
            avng_dask.unmix(cube, **options)


def test_feature_fitting_ignores_brightness():
    cube = as_array(np.array([GROUNDS["clay"] * 0.4, GROUNDS["crop"]]).T[:, None])
    score = avng_dask.detect(cube, library=LIBRARY[2:], method="feature-fit", bands="2100-2300").score.values.ravel()
    assert score[0] > 0.999 and score[1] < 0.5


def soil_samples(count=30):
    cube, fractions = mixtures(count, 1, noise=0.001, seed=5)
    clay = ("spectrum", 60 * fractions[2, :, 0])
    return xr.DataArray(
        cube.values[SOME, :, 0].T, {"clay (%)": clay, "wavelength": NM[SOME]}, ("spectrum", "wavelength")
    )


def test_a_trait_is_mapped_and_strangers_are_marked(tmp_path):
    cube, fractions = mixtures(noise=0.001)
    cube = cube[SOME]
    cube[:, 0, 0] = np.linspace(0.6, 0.02, len(SOME))
    model = tmp_path / "clay.npz"
    made = avng_dask.regress(cube, tmp_path / "a.zarr", samples=soil_samples(), target="clay (%)", save_model=model)
    found = xr.open_zarr(made)
    assert made.report["r2"] > 0.99 and np.median(abs(found.clay - 60 * fractions[2])) < 1
    assert found.clay_range[0, 0] == 2 and (found.clay_range == 1).mean() > 0.8
    table = save_table(tmp_path / "new.csv", {"pit": cube.values[:, 5, 5]}, NM[SOME])
    titles, pit = csv.reader(open(avng_dask.regress(table, tmp_path / "a.csv", model=model)))  # noqa: SIM115
    assert titles == ["spectrum", "clay", "clay_range"] and float(pit[1]) == pytest.approx(
        found.clay.values[5, 5], abs=0.01
    )


def test_noise_is_not_reported_as_skill():
    samples = soil_samples().assign_coords(luck=("spectrum", np.random.default_rng(1).normal(size=30)))
    found = avng_dask.regress(mixtures()[0][SOME], samples=samples, target="luck", transform="none")
    assert json.loads(found.report)["r2"] < 0.05


def test_a_line_through_an_index_from_plots():
    cube = mixtures()[0]
    ndvi = avng_dask.derive(cube, layers="ndvi").ndvi.values
    plots = polygons([(float(5 * ndvi[row, 2] - 1), row, 2, row + 1, 3) for row in range(10)], "lai")
    found = avng_dask.regress(cube, samples=plots, target="lai", index="ndvi")
    report = json.loads(found.report)
    assert (report["slope"], report["intercept"]) == pytest.approx((5, -1), abs=1e-4)
    np.testing.assert_allclose(found.lai, 5 * ndvi - 1, atol=1e-4)
    assert ((found.lai_range == 2) == ((ndvi < ndvi[:10, 2].min()) | (ndvi > ndvi[:10, 2].max()))).mean() > 0.98
    for options, cause in (({"target": "cab"}, "has no field 'cab'"), ({"target": "lai", "index": "R2800"}, "2800")):
        with refused(cause):
            avng_dask.regress(cube, samples=plots, **options)
    with refused("has 4 usable samples"):
        avng_dask.regress(cube, samples=soil_samples(4), target="clay (%)", bands=NM[SOME].tolist())
