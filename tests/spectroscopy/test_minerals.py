import pickle

import numpy as np
import pytest

from avng_dask.bands import Bands
from avng_dask.layers.base import Pixels
from avng_dask.layers.minerals import DEPTH, FIT, MINERAL, Minerals
from avng_dask.retrieval.quality import Quality
from avng_dask.simulation import surfaces
from avng_dask.simulation.flight import aviris_ng_bands
from avng_dask.spectroscopy.matching import MINERALS, shipped_references
from avng_dask.storage import records
from avng_dask.storage.location import Location
from tests.support import refused
from tools import minerals as scoring
from tools.minerals import FINE_NM, Trial
from tools.modtran import read_references
from tools.scenes import by_modtran, corrected

LAYER = Minerals()
GOOD = aviris_ng_bands().subset(np.flatnonzero(aviris_ng_bands().good))
BANDS = GOOD.subset(LAYER.bands(GOOD, None))
WHOLE_SPECTRA = {
    "calcite": "Calcite WS272",
    "dolomite": "Dolomite HS102",
    "kaolinite": "Kaolinite KGa-1",
    "montmorillonite": "Montmorillonite SAz-1",
    "muscovite": "Muscovite GDS113",
    "chlorite": "Clinochlore GDS158",
    "gypsum": "Gypsum HS333",
    "hematite": "Hematite GDS27",
    "goethite": "Goethite WS222 <250um",
}


def reference(mineral):
    references = shipped_references()
    (spectrum,) = references.reflectance[np.char.startswith(references.title, WHOLE_SPECTRA[mineral])]
    return scoring.on_fine_grid(references.wavelength, spectrum)


SPECTRA = np.array([reference(mineral) for mineral in WHOLE_SPECTRA])


@pytest.fixture(scope="module")
def prepared():
    return LAYER.prepare(BANDS, None)


@pytest.fixture(scope="module")
def usgs(data):
    return scoring.Sets.of(scoring.read_usgs(data))


def planes(spectra, prepared, quality=None):
    values = np.ascontiguousarray(BANDS.convolve(FINE_NM, spectra).T, np.float32)
    return LAYER.planes(Pixels(values, BANDS, quality), np.ones(len(spectra), bool), prepared)


def test_every_mineral_has_a_reference():
    assert set(range(1, len(MINERALS))) <= set(shipped_references().code)


@pytest.mark.parametrize("name", ["pure", "half mixed", "airborne", "10 nm bands", "2000-2450 nm"])
def test_usgs_specimens_that_are_no_reference_are_named(data, usgs, name):
    trial = scoring.trials(scoring.aviris_ng(data))[name]
    assert len(usgs.unseen) > 30
    assert trial.right(usgs.unseen).mean() >= 0.8


@pytest.mark.parametrize("share", [1, 0.5])
def test_silica_and_plants_are_not_named(data, usgs, share):
    leaves = dict(scoring.other_grounds(data))["leaves"]
    spectra = np.concatenate([[each.reflectance for each in usgs.quartz + usgs.plants], leaves])
    assert set(Trial(GOOD, share).names(spectra)) == {"none"}


def test_a_reference_is_kept_out_of_the_score(usgs):
    titles = [sample.title for sample in usgs.named + usgs.outside]
    for start in ("Alunite GDS96", "Gibbsite WS214", "Olivine KI3189", "Siderite HS271.3B W1R1B"):
        assert not any(title.startswith(start) for title in titles)


@pytest.mark.parametrize(("spacing", "low"), [(5, 400), (10, 2000), (20, 2110)])
def test_noise_on_featureless_ground_is_not_named(spacing, low):
    nm = np.arange(low, 2400.0, spacing)
    bands = Bands.of(nm, 0 * nm + spacing)
    LAYER.check_bands(bands, "cube")
    flat = np.full((2000, len(FINE_NM)), 0.3)
    assert set(Trial(bands, noise=0.01, gas_left=0.05).names(flat)) == {"none"}


def test_covers_are_not_named_without_flags(prepared):
    covers = [surfaces.vegetation, surfaces.snow, surfaces.cloud, surfaces.asphalt, surfaces.water_rrs, np.zeros_like]
    overgrown, shaded = 0.7 * surfaces.vegetation(FINE_NM) + 0.15 * SPECTRA[2], 0.03 * SPECTRA[2]
    found = planes(np.array([cover(FINE_NM) for cover in covers] + [overgrown, shaded]), prepared)
    assert not found[MINERAL].any() and np.isnan(found[DEPTH]).all() and np.isnan(found[FIT]).all()


def test_a_block_with_no_bare_ground(prepared):
    assert not planes(surfaces.vegetation(FINE_NM)[None], prepared)[MINERAL].any()


def test_flags_leave_a_pixel_out(prepared):
    quality = np.array([Quality.AOD_FILLED, Quality.CLOUD, Quality.SHADOW, Quality.WATER, Quality.SNOW], np.uint16)
    assert planes(SPECTRA[[0] * 5], prepared, quality)[MINERAL].tolist() == [MINERALS.index("calcite"), 0, 0, 0, 0]


def test_white_gypsum_is_named_under_a_cloud_flag_and_dull_gypsum_is_not(prepared):
    spectra = np.array([SPECTRA[6], 0.3 * SPECTRA[6], surfaces.cloud(FINE_NM)])
    found = planes(spectra, prepared, np.full(3, Quality.CLOUD, np.uint16))
    assert found[MINERAL].tolist() == [MINERALS.index("gypsum"), 0, 0]


def test_mixing_with_flat_ground_changes_the_depth_and_not_the_name(prepared):
    pure, mixed = planes(SPECTRA, prepared), planes(0.5 * SPECTRA + 0.15, prepared)
    assert [MINERALS[code] for code in mixed[MINERAL]] == list(WHOLE_SPECTRA)
    assert (mixed[FIT] > 0.99).all() and (mixed[DEPTH] < 0.9 * pure[DEPTH]).all()
    calcite = 1 - np.interp(2335, FINE_NM, SPECTRA[0]) / np.interp(2335, [2200, 2390], SPECTRA[0, [1870, 2060]])
    assert pure[DEPTH][0] == pytest.approx(calcite, abs=0.03)


def test_a_mixture_of_two_takes_the_name_of_the_stronger(prepared):
    calcite, kaolinite = SPECTRA[[0, 2]]
    found = planes(np.array([0.8 * calcite + 0.2 * kaolinite, 0.4 * calcite + 0.6 * kaolinite]), prepared)
    assert [MINERALS[code] for code in found[MINERAL]] == ["calcite", "kaolinite"]


@pytest.mark.parametrize(("low", "high", "seen"), [(400, 1000, slice(7, 9)), (1000, 2500, slice(0, 7))])
def test_part_of_the_spectrum_names_what_shows_there(low, high, seen):
    bands = GOOD.subset(GOOD.between(low, high))
    LAYER.check_bands(bands, "cube")
    expected = np.full(len(SPECTRA), "none", object)
    expected[seen] = list(WHOLE_SPECTRA)[seen]
    assert Trial(bands).names(SPECTRA).tolist() == expected.tolist()


def test_a_field_spectrometers_bands_and_a_dead_band_serve():
    nm = np.arange(350.0, 2501)
    for bands in (Bands.of(nm, 0 * nm + 1), GOOD.subset(np.flatnonzero(abs(GOOD.wavelength - 2302) > 6))):
        assert Trial(bands).names(SPECTRA).tolist() == list(WHOLE_SPECTRA)


def test_broad_bands_are_refused():
    with refused("cube.tif", "no band near 2120 nm", "'minerals'"):
        LAYER.check_bands(Bands.of([480, 560, 655, 865, 1610, 2200], [60, 57, 37, 28, 85, 187]), "cube.tif")


def test_results_depend_on_no_other_pixel_nor_on_a_restart(prepared, tmp_path):
    random = np.random.default_rng(0)
    mixtures = random.dirichlet(np.full(len(SPECTRA), 0.2), 150) @ BANDS.convolve(FINE_NM, SPECTRA)
    mixtures[::2][40:] = surfaces.vegetation(BANDS.wavelength)  # so that only some blocks have their ground picked out
    pixels = Pixels(mixtures.T.astype(np.float32), BANDS)
    records.save(file := Location.of(tmp_path / "fit.npz"), prepared)
    restored = pickle.loads(pickle.dumps(records.load(file)))
    whole = LAYER.of_pixels(pixels, prepared)
    assert len(set(whole[MINERAL])) > 5
    for part in (np.arange(70, 71), np.arange(3, 75), np.arange(60, 140)):
        for plane, found in LAYER.of_pixels(pixels.at(part), restored).items():
            np.testing.assert_array_equal(found, whole[plane][part])


@pytest.mark.slow
def test_minerals_under_modtrans_air_are_named_by_the_correction(data):
    air = next(each for each in read_references(data) if each.site == "pasadena")
    spectra = [*(0.5 * SPECTRA + 0.15), surfaces.vegetation(FINE_NM), surfaces.soil(FINE_NM)]
    l2 = corrected(by_modtran(list(air.bands.convolve(FINE_NM, np.array(spectra))), air).noisy(), products="minerals")
    names = np.array(l2.mineral.flag_meanings.split())[l2.mineral.values]
    assert names[0].tolist() == [*WHOLE_SPECTRA, "none", "none"]
