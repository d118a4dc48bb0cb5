import numpy as np
import pytest

from avng_dask import AvngError
from avng_dask.bands import Bands
from avng_dask.layers.base import Angles, Conditions, Pixels
from avng_dask.layers.snow import RADIUS, STATUS, UNCERTAINTY, UNLIT, Snow
from avng_dask.layers.variables import Status
from avng_dask.retrieval.quality import Quality
from avng_dask.science import ScienceSettings
from avng_dask.simulation import modelled, surfaces

FINE = np.arange(350.0, 2550)
DOZIER_UM = np.array([68, 139, 155, 158, 145, 164])


def spaced(step):
    wavelength = np.arange(401.3, 2450, step)
    return Bands.of(wavelength, np.full(len(wavelength), 1.1 * step))


def mapped(bands, spectra, cosine, quality=None):
    """`spectra` are (pixel, band). The sun's own zenith is the same for all: only the slope may count."""
    layer, settings, count = Snow(), ScienceSettings(), len(spectra)
    layer.check_bands(bands, "cube")
    index = layer.bands(bands, settings)
    angles = Angles.at_nadir(np.full(count, 50.0))._replace(incidence_cosine=np.broadcast_to(cosine, count))
    pixels = Pixels(spectra.T[index].astype(np.float32), bands.subset(index), quality, angles)
    return layer.planes(pixels, np.ones(count, bool), layer.prepare(pixels.bands, Conditions(settings, 50)))


def test_real_snow_agrees_with_dozier(data):
    table = np.genfromtxt(data / "analysis/snow.csv", delimiter=",")
    cosine, rows = table[0, 1:], table[np.isfinite(table[:, 0])]
    found = mapped(Bands.of(rows[:, 0], np.full(len(rows), 5.7)), rows[:, 1:].T, cosine)
    assert abs(np.log(found[RADIUS] / DOZIER_UM)).max() < np.log(1.5)
    assert found[RADIUS].argmin() == 0
    assert (found[STATUS] == Status.FITTED).all()


@pytest.mark.parametrize("step", [1, 5, 10, 20])
def test_snow_from_snowoptics_comes_back_though_shaded_and_sooty(step):
    albedo = pytest.importorskip("snowoptics").albedo_direct_KZ04
    radius, cosine = (each.ravel() for each in np.meshgrid([80, 150, 330, 700, 1500], [0.55, 0.7, 0.95]))
    fine = [
        albedo(FINE * 1e-9, np.arccos(mu), 3 / (917 * um * 1e-6), impurities={"BC": 50e-9})
        for um, mu in zip(radius, cosine, strict=True)
    ]
    bands = spaced(step)
    found = mapped(bands, 0.7 * bands.convolve(FINE, np.array(fine)), cosine)
    assert found[RADIUS] == pytest.approx(radius, rel=0.1)


def test_noise_stays_within_the_uncertainty():
    bands = spaced(5)
    clean = modelled.snow(bands.wavelength, 200, sun_zenith=60)
    found = mapped(bands, clean + np.random.default_rng(0).normal(0, 0.002, (300, len(clean))), 0.5)
    assert found[RADIUS].mean() == pytest.approx(200, rel=0.02)
    assert found[RADIUS].std() < 20 < found[UNCERTAINTY].min()


def test_water_cloud_and_other_ground_are_not_snow():
    bands = spaced(5)
    nm = bands.wavelength
    white_without_ice = np.where(nm < 1400, 0.8, 0.05)
    waters = [np.pi * surfaces.water_rrs(nm, sediment) for sediment in (0.01, 1, 30)]
    others = [surfaces.cloud(nm), surfaces.soil(nm), surfaces.vegetation(nm), white_without_ice, 0 * nm, 0 * nm - 0.01]
    found = mapped(bands, np.array(waters + others), 0.7)
    assert np.isnan(found[RADIUS]).all()
    assert (found[STATUS] == Status.NOT_APPLICABLE).all()


def test_flags_shade_and_a_spoilt_band_are_told_apart():
    bands = spaced(5)
    spectra = np.tile(modelled.snow(bands.wavelength, 300), (4, 1))
    spectra[3, bands.nearest(1000)] *= 1.2
    found = mapped(bands, spectra, np.array([0.7, 0.7, -0.2, 0.7]), np.array([0, Quality.CLOUD, 0, 0], np.uint16))
    assert list(found[STATUS]) == [Status.FITTED, Status.NOT_APPLICABLE, UNLIT, Status.POOR_FIT]
    assert list(np.isfinite(found[RADIUS])) == [True, False, False, True]


def test_a_pixel_is_the_same_in_any_company():
    bands = spaced(5)
    spectra = np.array([modelled.snow(bands.wavelength, radius) for radius in np.linspace(100, 900, 150)])
    np.testing.assert_array_equal(
        mapped(bands, spectra, 0.7)[RADIUS][137:138], mapped(bands, spectra[137:138], 0.7)[RADIUS]
    )


def test_broad_bands_that_miss_the_absorption_are_refused():
    with pytest.raises(AvngError, match="cube: has no band near 1030 nm, which the layer 'snow' needs"):
        Snow().check_bands(Bands.of([560, 865, 945, 1610], [100, 200, 400, 600]), "cube")
