"""How sure `classify` says that it is, and its segments."""

import json

import numpy as np
import pytest
import xarray as xr
from scipy.stats import binomtest

import avng_dask
from avng_dask.analysis.classify.accuracy import AdjustedAreas, with_intervals
from avng_dask.analysis.classify.learning import Assessment
from avng_dask.raster import datasets
from tests.analysis.cubes import GROUNDS, as_array
from tests.analysis.test_summarise import rows_of
from tests.support import refused
from tools.scenes import NM

FEW = slice(4, None, 12)
TRUTH = 1 + np.kron((np.arange(6)[:, None] + np.arange(6)) % 2, np.ones((10, 10), int))
TRAINING = np.where((np.arange(60) % 10 < 3)[:, None] & (np.arange(60) % 10 < 3), TRUTH, 0)


def speckled(seed=0):
    """Fields that differ clearly in brightness, of two classes that differ by less than one pixel's noise."""
    random = np.random.default_rng(seed)
    brightness = np.kron(np.exp(0.25 * ((np.arange(6)[:, None] + 2 * np.arange(6)) % 5 - 2)), np.ones((10, 10)))
    crop = 0.4 + 0.02 * TRUTH + random.normal(0, 0.012, TRUTH.shape)
    values = brightness * (crop * GROUNDS["crop"][FEW, None, None] + (1 - crop) * GROUNDS["soil"][FEW, None, None])
    return as_array(values + random.normal(0, 0.0005, values.shape), NM[FEW])


CUBE = speckled()


def test_the_worked_example_of_olofsson_et_al():
    """Their table 8, and the areas and 95% margins of their section 5.2, in hectares."""
    counts = np.array([[66, 0, 5, 4], [0, 55, 8, 12], [1, 0, 153, 11], [2, 1, 9, 313]])
    found = AdjustedAreas.of(counts, np.array([0.02, 0.015, 0.32, 0.645]))
    assert 900_000 * found.share == pytest.approx([21_158, 11_686, 285_770, 581_386], abs=1)
    assert 900_000 * 1.96 * found.standard_error == pytest.approx([6_158, 3_756, 15_510, 16_282], abs=1)


def test_random_test_points_adjust_the_areas(tmp_path):
    is_tested = (np.random.default_rng(1).random(TRUTH.shape) < 0.08) & (TRAINING == 0)
    made = avng_dask.classify(CUBE, tmp_path / "a.zarr", train=TRAINING, test=np.where(is_tested, TRUTH, 0))
    found = xr.open_zarr(made)["class"].values
    for code, row in enumerate(made.report["adjusted_areas"], 1):
        strata = [(TRUTH[is_tested & (found == each)] == code, 0.0025 * (found == each).sum()) for each in (1, 2)]
        variance = sum(area**2 * hits.var(ddof=1) / len(hits) for hits, area in strata)
        assert row["hectares"] == pytest.approx(sum(area * hits.mean() for hits, area in strata))
        assert 9 * row["standard_error"] == pytest.approx(np.sqrt(variance))
        assert row["hectares_interval"][0] < 4.5 < row["hectares_interval"][1]
        assert row["producers_accuracy"] == pytest.approx(
            strata[code - 1][1] * strata[code - 1][0].mean() / row["hectares"]
        )
        written = rows_of(made.others["classes.csv"])[code - 1]
        assert float(written["adjusted_hectares_high"]) == pytest.approx(row["hectares_interval"][1], abs=1e-3)
    table = [[int(row[title]) for title in "12"] for row in rows_of(made.others["confusion.csv"])]
    assert table == [[((a == TRUTH) & (found == b) & is_tested).sum() for b in (1, 2)] for a in (1, 2)]


def test_fields_as_test_data_give_no_adjusted_areas_and_the_report_says_why(tmp_path):
    report = avng_dask.classify(CUBE, tmp_path / "a.zarr", train=TRAINING, test=TRAINING[::-1, ::-1]).report
    assert "adjusted_areas" not in report and "no random sample" in report["no_adjusted_areas"]


def test_an_interval_counts_fields_and_not_their_pixels():
    truth, is_right = np.arange(40) % 2, np.arange(40) < 28

    def interval(pixels, is_right=is_right):
        tested = Assessment(np.repeat(truth, pixels), np.repeat(np.where(is_right, truth, 1 - truth), pixels))
        return with_intervals(tested, np.repeat(np.arange(40), pixels), "ab")["overall_accuracy_interval"]

    assert interval(1) == interval(100) == pytest.approx(binomtest(28, 40).proportion_ci(), abs=0.03)
    assert interval(100, True) == pytest.approx(binomtest(40, 40).proportion_ci())


def test_the_probability_is_that_of_being_right_and_a_saved_model_keeps_it(tmp_path):
    options = {"method": "likelihood", "components": 3, "probability": True, "save_model": tmp_path / "m.npz"}
    own = avng_dask.classify(CUBE, train=TRAINING, **options)
    for made in (own, avng_dask.classify(speckled(1), model=tmp_path / "m.npz")):
        probability, is_right = made.probability.values, made["class"].values == TRUTH
        is_sure = probability > np.median(probability)
        assert is_right[is_sure].mean() > is_right[~is_sure].mean() + 0.1
        assert probability.mean() == pytest.approx(is_right.mean(), abs=0.08)
    avng_dask.classify(CUBE, train=TRAINING, method="sam", save_model=tmp_path / "plain.npz")
    with refused("probability: needs --train"):
        avng_dask.classify(CUBE, model=tmp_path / "plain.npz", probability=True)


def test_segments_mend_speckle_across_windows_and_the_report_tests_them(monkeypatch):
    options = {"train": TRAINING, "method": "likelihood", "components": 3}
    plain, whole = (avng_dask.classify(CUBE, **options, segments=each).compute() for each in (False, True))
    assert (plain["class"] == TRUTH).mean() < 0.85 and (whole["class"] == TRUTH).mean() > 0.93
    assert json.loads(whole.report)["overall_accuracy"] > json.loads(plain.report)["overall_accuracy"] + 0.05
    monkeypatch.setattr(datasets, "tile_for", lambda lines, samples: (25, 25))
    tiled = avng_dask.classify(CUBE, **options, segments=True)["class"]
    assert tiled.chunks[0][0] == 25 and (tiled == whole["class"]).mean() > 0.99


def test_a_probability_from_one_field_a_class_is_warned_of():
    one_each = np.where((np.arange(60) < 10)[:, None] & (np.arange(60) < 20), TRUTH, 0)
    made = avng_dask.classify(CUBE, train=one_each, method="sam", probability=True)
    assert "2 of the 2 classes have one field each" in json.loads(made.report)["warnings"][0]


@pytest.mark.parametrize("suffix", [".tif", ".hdr"])
def test_no_data_is_no_class_beside_a_probability(suffix, tmp_path):
    holed = CUBE.where(CUBE.y != CUBE.y[5])
    made = avng_dask.classify(holed, tmp_path / f"a{suffix}", train=TRAINING, method="sam", probability=True)
    assert avng_dask.summarise(made).class_pixels.sum() == 59 * 60
    made = avng_dask.classify(holed, tmp_path / f"b{suffix}", train=TRAINING, method="likelihood", probability=True)
    assert avng_dask.summarise(made).class_pixels.sum() == 59 * 60
