"""The figures of docs/analysis.md, on public data."""

import pytest

from tools import analysis

pytestmark = pytest.mark.slow


def test_indian_pines(data):
    mapped = analysis.indian_pines(data, probability=True)
    assert mapped.accuracy >= 0.82 and mapped.probability.mean() == pytest.approx(mapped.accuracy, abs=0.08)
    covered = analysis.area_coverage(mapped, points=50, trials=300)
    assert 0.9 <= covered.mean() <= 0.99 and covered.min() >= 0.9


def test_segments_help_in_unseen_fields(data):
    assert analysis.indian_pines_by_field(data, segments=True)["overall_accuracy"] > 0.49


def test_mesma_beats_one_fixed_set(data):
    errors = analysis.varied_mixtures(data)
    assert errors["mesma"] < 0.95 * errors["fixed"]


@pytest.mark.parametrize("options", [{}, {"noise": 0.005, "shift": 1.5}])
def test_a_clearing_at_jasper_ridge(options, data):
    found = analysis.jasper_ridge_cleared(data, **options)
    assert found["clearing"] >= 0.9 and found["elsewhere"] < 0.02


def test_the_uncertainty_of_clay_covers_unseen_soils(data):
    assert 0.9 <= analysis.soil_coverage(data, "clay", transform="sqrt", components=12) <= 0.99


def test_jasper_ridge(data):
    assert analysis.jasper_ridge(data) <= 0.055


@pytest.mark.parametrize(("field", "least"), [("clay", 0.80), ("TotalCarbon", 0.84)])
def test_soils(field, least, data):
    assert analysis.soils(data, field)["r2"] >= least
