import json
import logging
import shutil
from pathlib import Path

import numpy as np
import pytest

import avng_dask
from avng_dask.report.judgement import judge
from avng_dask.retrieval.quality import FLAG_NAMES
from avng_dask.retrieval.verdict import ExpectedError
from avng_dask.validation.statistics import agreement
from tests.report.support import says_what_to_do
from tests.support import small_scene
from tools.scenes import LINE

GOOD = {"expected_error": ExpectedError.of({"aod": 0.004, "method": 0.003}, 0.1).facts(), "warnings": []}
UNFLAGGED = dict.fromkeys(FLAG_NAMES.values(), 0.0)
NO_FIELD_DATA = {"matchups": [], "rejected": [], "statistics": {}}


@pytest.mark.parametrize(
    ("quantity", "retrieved", "measured", "verdict", "error"),
    [
        ("reflectance", 0.21, 0.2, "good", 0.005),
        ("reflectance", 0.25, 0.2, "poor", 0.05),
        ("aod550", 0.2, 0.4, "check", 0.02),
        ("aod550", 0.2, 0.8, "poor", 0.06),
        ("water_vapour", 1, 2, "check", 0.005),
    ],
)
def test_field_data_that_disagree_count(quantity, retrieved, measured, verdict, error):
    statistics = {quantity: agreement(np.array([retrieved]), np.array([measured]), quantity)}
    judged = judge(GOOD, UNFLAGGED, {}, NO_FIELD_DATA | {"statistics": statistics})
    assert (judged.verdict, judged.expected_error.total) == (verdict, pytest.approx(error, abs=2e-4))
    assert len(judged.warnings) == (verdict != "good") and all(map(says_what_to_do, judged.warnings))


def test_field_data_that_match_nothing_are_a_note():
    judged = judge(GOOD, UNFLAGGED, {}, NO_FIELD_DATA | {"rejected": [{}]})
    assert judged.verdict == "good" and says_what_to_do(*judged.warnings)


@pytest.mark.parametrize(
    ("facts", "aod", "flags", "verdict"),
    [
        ({"aod_source": "retrieved", "aod_error": 0.04}, 0.2, {}, "good"),
        ({"aod_source": "default"}, 0.1, {}, "check"),
        ({"aod_source": "retrieved", "aod_error": 0.33}, 1.2, {}, "poor"),
        ({"aod_source": "given"}, 0.2, {"cloud": 0.6}, "poor"),
    ],
)
def test_an_earlier_releases_facts_give_a_rough_verdict(facts, aod, flags, verdict):
    scene = facts | {"warnings": ["The header has no fwhm, so usual band widths were assumed."]}
    judged = judge(scene, UNFLAGGED | flags, {"aod550": np.array([aod, np.nan])}, NO_FIELD_DATA)
    assert judged.verdict == verdict and len(judged.warnings) == 1 + (verdict != "good") + len(flags)


def test_an_earlier_releases_product_gets_a_report(tmp_path):
    shutil.unpack_archive(Path(__file__).parents[1] / "stored" / "format-1.zip", tmp_path)
    report = avng_dask.validate(tmp_path / LINE, [])
    assert report["verdict"] == "good" and 0 < report["expected_error"]["total"] < 0.01
    assert "roughly, as an earlier release" in Path(avng_dask.info(tmp_path / LINE)["report"]).read_text()


def test_correct_warns_and_judges_as_process_does(bench, tmp_path, caplog):
    folder = small_scene().write(tmp_path / "line")
    result = bench.process(folder, aod=1.2)
    report = json.loads(Path(result.report).with_suffix(".json").read_text())
    caplog.clear()
    with caplog.at_level(logging.WARNING, "avng_dask"):
        l2 = avng_dask.correct(avng_dask.open_delivery(folder), aod=1.2)
    assert l2.warnings.splitlines() == report["warnings"] and "of pixels have negative" in l2.warnings
    assert caplog.messages == [f"{LINE}: {warning}" for warning in report["warnings"]]
    assert (l2.verdict, l2.expected_error) == (report["verdict"], report["expected_error"]["total"])
    assert f"{l2.expected_error:.3f}" in (Path(result.product).parent / "index.html").read_text()
