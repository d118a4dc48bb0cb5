import pickle
from functools import cache

import numpy as np
import pytest

import avng_dask
from avng_dask.bands import Bands
from avng_dask.layers.variables import Status
from avng_dask.layers.water_colour import QUALITY_STATUS, TURBIDITY_CLASS, WaterQuality
from avng_dask.models.water import retrieval
from avng_dask.simulation import modelled, surfaces
from avng_dask.storage import records
from avng_dask.storage.location import Location
from tools import waters as bench
from tools.waters import AVIRIS_NG, MERIS, SENTINEL_2, Mapper, median_error, other_rrs

NM = AVIRIS_NG.wavelength
SENSORS = {
    "AVIRIS-NG": AVIRIS_NG,
    "Sentinel-2": SENTINEL_2,
    "MERIS": MERIS,
    "to 800 nm": AVIRIS_NG.subset(np.flatnonzero(NM < 800)),
}


@cache
def mapper(sensor="AVIRIS-NG"):
    return Mapper(WaterQuality(), SENSORS[sensor])


def mapped(*spectra):
    return mapper()(np.vstack(spectra).T)


@pytest.mark.parametrize("read", [bench.coastcolour, bench.valente])
def test_in_situ_water_comes_back(data, read):
    real = read(data)
    found = Mapper(WaterQuality(), real.bands)(real.rrs)
    assert np.isfinite(found["chlorophyll_a"]).all()
    assert median_error(found["chlorophyll_a"], real.chlorophyll) <= 0.45
    assert 0.55 < bench.within_deviation(found, "chlorophyll_a", real.chlorophyll) < 0.9
    if read is bench.coastcolour:
        assert median_error(found["suspended_matter"], real.suspended_matter) <= 0.6


def test_a_table_of_spectra_is_derived(data):
    found = avng_dask.derive(data / "analysis" / "water-valente.csv", layers="water-quality", quantity="rrs")
    assert median_error(found.chlorophyll_a.values.ravel(), bench.valente(data).chlorophyll) <= 0.45
    assert found.fluorescence_line_height.isnull().all()  # it has no band at 709 nm
    assert found.particulate_organic_carbon.notnull().all()


@pytest.mark.parametrize("ranges", [bench.LAGOON, bench.TURBID])
@pytest.mark.parametrize("residual", [0, 0.004, -0.0005])
def test_another_models_water_comes_back_through_glint_and_overcorrection(ranges, residual):
    made = bench.simulate(AVIRIS_NG, ranges, count=100)
    found = mapper()(made.rrs + residual)
    assert median_error(found["chlorophyll_a"], made.chlorophyll) < 0.45
    assert median_error(found["suspended_matter"], made.minerals) < 0.45
    assert median_error(found["cdom"], made.cdom) < 0.6


@pytest.mark.parametrize("sensor", ["AVIRIS-NG", "MERIS"])
def test_chlorophyll_has_no_jump_from_clear_to_turbid_water(sensor):
    chlorophyll = np.geomspace(0.05, 100, 800)[:, None]
    rrs = other_rrs(SENSORS[sensor].wavelength, chlorophyll, 0.5 * chlorophyll, 0.04 * chlorophyll**0.7)
    found = np.log(mapper(sensor)(rrs.T)["chlorophyll_a"])
    assert abs(np.diff(found)).max() < 0.06  # a step of the truth is 0.01
    assert (np.diff(found[::100]) > 0).all()


def test_turbidity_follows_dogliotti_through_every_class():
    minerals = np.geomspace(2, 300, 60)[:, None]
    found = mapped(other_rrs(NM, 3, minerals, 0.2))
    red, infrared = np.pi * other_rrs(np.array([645.0, 859]), 3, minerals, 0.2).T
    published = np.where(red < 0.06, 228.1 * red / (1 - red / 0.1641), 3078.9 * infrared / (1 - infrared / 0.2112))
    assert median_error(found["turbidity"], published) < 0.15
    limits = dict(enumerate([(0, 5), (5, 10), (10, 15), (15, 25), (25, 45), (45, 100), (100, np.inf)], 1))
    assert set(found["turbidity_class"]) == set(limits)
    assert all(
        limits[c][0] <= t < limits[c][1] for c, t in zip(found["turbidity_class"], found["turbidity"], strict=True)
    )
    assert TURBIDITY_CLASS.attrs["flag_meanings"].split()[4] == "15_to_25_ntu"


def test_a_bright_bottom_is_flagged_and_not_taken_for_sediment():
    found = mapped(other_rrs(NM, 1, 1, 0.1, 1.0))
    assert QUALITY_STATUS.attrs["flag_meanings"].split()[found["water_quality_status"][0]] == "bottom_shows"
    assert found["turbidity"] < 3  # its red alone would say 25


def test_a_poor_fit_is_flagged_and_keeps_its_value():
    water = other_rrs(NM, 3, 5, 0.2)
    found = mapped(water, water + 0.02 * surfaces.bump(NM, 610, 25))
    assert list(found["water_quality_status"]) == [Status.FITTED, Status.POOR_FIT]
    assert np.isfinite(found["chlorophyll_a"]).all()


@pytest.mark.parametrize("sensor", ["AVIRIS-NG", "Sentinel-2", "to 800 nm"])
def test_land_is_told_from_water_without_flags(sensor):
    nm = SENSORS[sensor].wavelength
    kinds = (surfaces.vegetation, surfaces.soil, surfaces.asphalt, surfaces.cloud, surfaces.snow)
    land = [kind(nm) / np.pi for kind in kinds] + [0 * nm, np.nan * nm, np.inf * nm]
    water = [
        other_rrs(nm, *each) for each in ((0.1, 0.05, 0.01), (5, 400, 1), (60, 10, 1), (2, 1, 8), (1, 1, 0.1, 0.3))
    ]
    found = mapper(sensor)(np.array(land + water).T)
    expected = [False] * len(land) + [True] * len(water)
    assert list(np.isfinite(found["suspended_matter"])) == list(found["water_quality_status"] > 0) == expected


def test_a_real_lake_is_told_from_its_shore(data):
    ridge = np.load(data / "analysis" / "jasper-ridge.npz")
    order = np.argsort(ridge["wavelength"])
    bands = Bands.of(ridge["wavelength"][order], np.full(len(order), 10))
    rrs = (ridge["cube"] / ridge["scale"] / np.pi).reshape(-1, len(order)).T[order]
    water = ridge["abundance"].reshape(-1, 4)[:, 1]
    applies = Mapper(WaterQuality(), bands)(rrs)["water_quality_status"] > 0
    assert applies[water > 0.8].all()
    assert not applies[water < 0.2].any()


def test_one_pixel_never_sways_another_and_the_table_can_be_kept(tmp_path):
    rrs = bench.simulate(AVIRIS_NG, bench.TURBID, count=200).rrs
    restored = pickle.loads(pickle.dumps(mapper()))
    records.save(Location.of(tmp_path / "fit"), restored.prepared)
    restored.prepared = records.load(Location.of(tmp_path / "fit"))
    for name, values in mapper()(rrs).items():
        assert np.array_equal(restored(rrs[:, 150:151])[name], values[150:151], equal_nan=True), name


@pytest.mark.parametrize(("centres", "width"), [((555, 650, 815), 70), ((725, 2200), 550)])
def test_a_cube_with_no_blue_is_refused(centres, width):
    with pytest.raises(avng_dask.AvngError, match=r"cube: has no band near 490 nm.*water-quality"):
        WaterQuality().check_bands(Bands.of(np.array(centres), np.full(len(centres), width)), "cube")


def test_chapter_33s_relations():
    rrs = np.tile(0.004 - 5e-6 * (MERIS.wavelength[:, None] - 442.5), 2).astype(np.float32)
    rrs[MERIS.nearest(681)] += 3e-4
    rrs[MERIS.nearest(443), 1] = -1e-4
    assert retrieval.fluorescence_line_height(rrs, MERIS) == pytest.approx(3e-4, rel=1e-3)
    assert retrieval.organic_carbon(rrs, MERIS) == pytest.approx([172.4, np.nan], rel=1e-3, nan_ok=True)
    sizes = np.array(retrieval.size_classes(np.array([0.02, 1, 100])))
    assert sizes[:, 1] == pytest.approx([0.416, 0.340, 0.244], abs=2e-3)
    assert sizes.min() >= 0
    assert (sizes[:, 0].argmax(), sizes[:, 2].argmax()) == (2, 0)


def test_the_demos_waters_are_dark_in_the_infrared_and_broadcast():
    rrs = modelled.water_rrs(NM, np.array([0, 5, 50]), 20, 0.3, np.array([[0.5], [np.inf]]))
    assert rrs.shape == (2, 3, len(NM))
    assert rrs.min() >= 0
    assert rrs[..., NM > 1400].max() < 2e-5
    assert np.array_equal(rrs[1, 1], modelled.water_rrs(NM, 5, 20, 0.3))
