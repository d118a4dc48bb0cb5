import csv
import pickle
from functools import cache

import numpy as np
import pytest

from avng_dask import AvngError
from avng_dask.bands import Bands
from avng_dask.layers.base import Angles, Conditions, Pixels
from avng_dask.layers.canopy import CHLOROPHYLL, LAI, SINGLE_LEAF, STATUS, UNCERTAINTY, WATER, Canopy
from avng_dask.layers.variables import Status
from avng_dask.models.canopy import Leaves, Stands, canopy_reflectance, constants, leaf_optics
from avng_dask.retrieval.quality import Quality
from avng_dask.science import ScienceSettings
from avng_dask.simulation import modelled, surfaces
from avng_dask.storage import records
from avng_dask.storage.location import Location
from tools.surface_spectra import read_surfaces

FINE = np.arange(400.0, 2501)
SENTINEL_NAMES = ("B2", "B3", "B4", "B5", "B6", "B7", "B8", "B8A", "B11", "B12")
SENSORS = {
    "aviris": Bands.of(np.arange(401.9, 2480, 5.009), np.full(415, 5.7)),
    "sentinel": Bands.of(
        [492, 560, 665, 704, 740, 783, 833, 865, 1614, 2202], [66, 36, 31, 15, 15, 20, 106, 21, 91, 175]
    ),
    "liss": Bands.of([555, 650, 815], [70, 60, 90]),
}


@cache
def prepared(sensor, sun, choice):
    settings = ScienceSettings(canopy_bands=choice)
    Canopy().check_bands(SENSORS[sensor], "cube")
    bands = SENSORS[sensor].subset(Canopy().bands(SENSORS[sensor], settings))
    return bands, Canopy().prepare(bands, Conditions(settings, sun))


def mapped(spectra, sensor="aviris", sun=35, choice="all", angles=None, quality=None):
    """`spectra` are (pixel, band), or (pixel, FINE)."""
    bands, tables = prepared(sensor, sun, choice)
    values = bands.convolve(FINE, spectra) if spectra.shape[1] == len(FINE) else spectra
    angles = angles or (sun and Angles.at_nadir(np.full(len(spectra), float(sun))))
    pixels = Pixels(values.T.astype(np.float32), bands, quality, angles)
    return Canopy().planes(pixels, np.ones(len(spectra), bool), tables)


def rmse(found, truth, least_share=1.0):
    assert np.isfinite(found).mean() >= least_share
    return np.sqrt(np.nanmean((found - truth) ** 2))


def read_columns(file, *names):
    with file.open() as text:
        return np.array([[float(row[name]) for name in names] for row in csv.DictReader(text)]).T


@pytest.fixture(scope="module")
def xleaf():
    return pytest.importorskip("xleaf")


@pytest.fixture(scope="module")
def leaves(data):
    """Reflectance, transmittance, chlorophyll and water."""
    with np.load(data / "analysis/leaves.npz") as stored:
        nm, measured = stored["wavelength"], (stored["reflectance"], stored["transmittance"])
    spectra = [[np.interp(FINE, nm[np.isfinite(each)], each[np.isfinite(each)]) for each in kind] for kind in measured]
    traits = read_columns(data / "analysis/leaf-traits.csv", "leaf_chltot_per_area", "leaf_water_thickness")
    return *np.array(spectra), *traits


@pytest.fixture(scope="module")
def leafy_canopies(leaves, xleaf):
    """What is found in canopies of the measured leaves, and their LAI."""
    lai, dryness = np.random.default_rng(0).uniform([1, 0], [6, 1], (len(leaves[0]), 2)).T
    cases = zip(*leaves[:2], lai, dryness, strict=True)
    return mapped(np.array([xleaf.simulate_sail(r, t, area, soil_dryness=dry) for r, t, area, dry in cases])), lai


def test_prosail_agrees_with_xleaf(xleaf):
    random, at = np.random.default_rng(0), constants()
    leaves = Leaves(*random.uniform([1, 0, 0, 0, 0, 0.001, 0.001], [3, 100, 20, 10, 0, 0.05, 0.03], (60, 7)).T)
    stands = Stands(*random.uniform([0, 10, 0.001, 0, 0, 0], [8, 85, 0.5, 70, 40, 180], (60, 6)).T)
    stands.lai[0], stands.hot_spot[1], stands.sun_zenith[2], stands.view_zenith[2] = 0, 0, 0, 0
    stands.view_zenith[3], stands.relative_azimuth[3] = stands.sun_zenith[3], 0
    dryness = random.uniform(size=(60, 1))
    optics = leaf_optics(leaves, at)
    ours = canopy_reflectance(optics, stands, dryness * at.dry_soil + (1 - dryness) * at.wet_soil, at)
    for case in range(60):
        layers, chlorophyll, carotenoids, anthocyanins, _, water, dry_matter = np.array(leaves)[:, case]
        lai, angle, hot_spot, sun, view, azimuth = np.array(stands)[:, case].tolist()
        leaf = chlorophyll, carotenoids, anthocyanins, water, dry_matter, layers
        assert abs(np.array(optics)[:, case] - xleaf.simulate_leaf(*leaf, transmittance=True)).max() < 1e-4
        theirs = xleaf.simulate_canopy(*leaf, lai, angle, dryness[case, 0], sun, 0, view, azimuth, hot_spot)
        assert abs(ours[case] - theirs).max() < 0.003


@pytest.mark.parametrize("sun", [None, 40])
def test_field_lai_from_sentinel_2(data, sun):
    lai, zenith, *bands = read_columns(data / "analysis/field-lai.csv", "LicorLAI", "sun_zen", *SENTINEL_NAMES)
    found = mapped(np.array(bands).T, "sentinel", sun, angles=sun and Angles.at_nadir(zenith))
    assert rmse(found[LAI], lai) <= 1.1


@pytest.mark.slow
def test_measured_leaves_are_known_for_leaves(leaves):
    reflectance, _, chlorophyll, water = leaves
    found = mapped(reflectance, sun=None)
    assert rmse(found[CHLOROPHYLL], chlorophyll, 0.98) <= 7
    assert np.nanmedian(abs(found[WATER] / water - 1)) < 0.15
    assert np.mean(found[STATUS] == SINGLE_LEAF) > 0.9
    flown = mapped(reflectance, sun=None, quality=np.zeros(len(water), np.uint16))
    assert np.mean(flown[STATUS] == Status.POOR_FIT) > 0.9


@pytest.mark.slow
def test_canopies_of_measured_leaves_give_their_area_and_water(leafy_canopies, leaves):
    found, lai = leafy_canopies
    assert rmse(found[LAI], lai, 0.97) <= 1.1
    assert np.nanmedian(abs(found[WATER] / (lai * leaves[3]) - 1)) < 0.2
    assert np.mean(found[STATUS] == SINGLE_LEAF) < 0.02
    assert 0.7 < rmse((found[CHLOROPHYLL] - leaves[2]) / found[UNCERTAINTY[CHLOROPHYLL]], 0, 0.97) < 1.4


@pytest.mark.xfail(strict=True, reason="8.1 ug/cm2, of which 4 is bias")
@pytest.mark.slow
def test_canopies_of_measured_leaves_give_their_chlorophyll(leafy_canopies, leaves):
    assert rmse(leafy_canopies[0][CHLOROPHYLL], leaves[2], 0.97) <= 7


def test_the_two_edges_of_a_swath_agree(xleaf):
    spectra = [xleaf.simulate_canopy(lai=2, solar_azimuth=0, view_zenith=17, view_azimuth=side) for side in (0, 180)]
    towards, away = mapped(np.array(spectra))[LAI]
    assert towards == pytest.approx(away, rel=0.05)


def test_each_pixel_has_its_own_sun(xleaf):
    zenith = np.array([52.0, 68])
    spectra = np.array([xleaf.simulate_canopy(lai=1.5, solar_zenith=each) for each in zenith])
    told, untold = (mapped(spectra, sun=60, angles=angles)[LAI] for angles in (Angles.at_nadir(zenith), None))
    assert np.ptp(told) < 0.5 * np.ptp(untold)


@pytest.mark.parametrize(("sensor", "choice"), [("aviris", "chapter-19"), ("liss", "all")])
@pytest.mark.slow
def test_a_few_bands_rank_canopies_and_give_no_water(sensor, choice):
    truths = [(1, 40), (3, 40), (3, 15)]
    spectra = np.array([modelled.canopy(FINE, *truth, sun_zenith=35) for truth in truths])
    found, fully = mapped(spectra, sensor, choice=choice), mapped(spectra)
    for plane, truth in zip((LAI, CHLOROPHYLL), np.transpose(truths), strict=True):
        assert (abs(found[plane] - truth) < 2 * found[UNCERTAINTY[plane]]).all()
        assert found[UNCERTAINTY[plane]].mean() > fully[UNCERTAINTY[plane]].mean()
    assert found[LAI][0] < found[LAI][1]
    assert found[CHLOROPHYLL][2] < found[CHLOROPHYLL][1]
    assert np.isnan(found[WATER]).all()


def test_chapter_19_reads_only_its_bands():
    assert prepared("aviris", 35, "chapter-19")[0].wavelength == pytest.approx(
        [451, 551, 656, 686, 797, 857, 882], abs=2.6
    )


@pytest.mark.parametrize("sensor", ["aviris", "sentinel"])
def test_what_is_not_a_plant_gets_nothing(sensor):
    waters = [np.pi * surfaces.water_rrs(FINE, sediment) for sediment in (0.01, 1, 30)]
    lands = [each(FINE) for each in (surfaces.soil, surfaces.clay, surfaces.asphalt, surfaces.cloud)]
    found = mapped(np.array([*waters, *lands, modelled.snow(FINE, 200), 0 * FINE, 0 * FINE - 0.02]), sensor)
    assert (found[STATUS] == Status.NOT_APPLICABLE).all()
    assert all(np.isnan(found[plane]).all() for plane in (*UNCERTAINTY, *UNCERTAINTY.values()))


@pytest.mark.slow
def test_real_soils_and_plastic_turf_get_nothing_but_a_lawn_does(data):
    spectra, fine = read_surfaces(data), Bands.of(FINE, np.full(len(FINE), 2))
    soils = [np.interp(FINE, *spectra[name]) for name in spectra if name.startswith("soil")]
    status = mapped(np.array([spectra["lawn"].at(fine), spectra["turf"].at(fine), *soils]))[STATUS]
    assert status[0] == Status.FITTED
    assert (status[1:] == Status.NOT_APPLICABLE).all()


def test_flags_and_spoilt_spectra():
    spectra = np.tile(modelled.canopy(FINE, 3, 40), (3, 1))
    spectra[2, (FINE > 1500) & (FINE < 1630)] += 0.14
    found = mapped(spectra, quality=np.array([0, Quality.CLOUD, 0], np.uint16))
    assert list(found[STATUS]) == [Status.FITTED, Status.NOT_APPLICABLE, Status.POOR_FIT]


def test_a_pixel_is_the_same_in_any_company_and_from_saved_tables(tmp_path):
    bands, tables = prepared("aviris", 35, "all")
    records.save(file := Location.of(tmp_path / "tables.npz"), tables)
    saved = pickle.loads(pickle.dumps(records.load(file)))
    random = np.random.default_rng(0)
    values = modelled.canopy(bands.wavelength, 2, 40)[:, None] + random.normal(0, 0.005, (len(bands.fwhm), 200))
    angles = Angles(*random.uniform([30, 0, 0, 0], [40, 17, 180, 1], (200, 4)).T.astype(np.float32))
    pixels = Pixels(values.astype(np.float32), bands, None, angles)
    whole = Canopy().planes(pixels, np.ones(200, bool), tables)
    for part in (np.array([199]), np.arange(3, 150, 2)):
        for plane, values in Canopy().planes(pixels.at(part), np.ones(len(part), bool), saved).items():
            np.testing.assert_array_equal(values, whole[plane][part])


def test_a_cube_without_near_infrared_is_refused():
    with pytest.raises(AvngError, match="photo: has no band near 842 nm, which the layer 'canopy' needs"):
        Canopy().check_bands(Bands.of([470, 550, 650], [60, 60, 60]), "photo")
