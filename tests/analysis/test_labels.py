"""What `classify` takes as its classes, from one source or several, and which samples it holds out together."""

import json

import numpy as np
import pytest
import xarray as xr
from typer.testing import CliRunner

import avng_dask
from avng_dask.analysis.classify import classifiers
from avng_dask.analysis.classify.training import Samples
from avng_dask.cli import app
from tests.analysis.cubes import GROUNDS, as_array, polygons, save_envi, save_table, save_tiff
from tests.analysis.test_classify import CUBE, FEW, LABELS, TRUTH
from tests.support import refused
from tools.scenes import NM


def classify(train, cube=CUBE, **options):
    """The name of each pixel's class, the map's codes, and the report."""
    found = avng_dask.classify(cube, train=train, **({"method": "likelihood"} | options))
    codes = found["class"]
    name_of = dict(zip(codes.flag_values, json.loads(codes.class_names), strict=True))
    return np.vectorize(name_of.get)(codes.values), codes.values, json.loads(found.report)


def boxes(names, top=0):
    """A polygon in each of three fields, named by its true class."""
    return [(names[TRUTH[top, x]], top + 1, x + 1, top + 4, x + 4) for x in (0, 8, 16) if names[TRUTH[top, x]] != ""]


def save_points(file, rows, titles="row,column,class"):
    file.write_text("\n".join([titles, *(",".join(map(str, row)) for row in rows)]))
    return file


@pytest.mark.parametrize(
    ("train", "names"),
    [
        ("class-zero/train.geojson", "0 1 2"),
        ("earth-engine-csv/train.csv", "1 2 3"),
        ("envi-roi/rois.txt", "soil leaf water"),
        ("envi-roi/rois.xml", "soil leaf water"),
    ],
)
def test_awkward_training_gives_three_classes(data, train, names):
    file = data / "awkward" / "cubes" / train
    found, _, report = classify(file, file.with_name("cube.hdr"))
    assert (found == np.repeat(names.split(), 2)).all() and report["samples"] == 24


def test_class_0_takes_a_spare_code_and_the_others_keep_theirs(caplog):
    names, codes, _ = classify(polygons(boxes([0, 1, 5])))
    assert (names == np.array(["0", "1", "5"])[TRUTH]).all() and (codes == np.array([6, 1, 5])[TRUTH]).all()
    assert "0 is a class, '0'; in the map it has the code 6" in caplog.text


def test_a_rasters_0_is_a_class_only_if_the_file_shows_it(tmp_path):
    def marked(unlabelled, dtype="i2"):
        return np.where(LABELS > 0, TRUTH, unlabelled).astype(dtype)[None]

    def envi(zero, **fields):
        return save_envi(tmp_path / "a.hdr", TRUTH[None].astype("u1"), class_names=[zero, "b", "c"], **fields)

    def classes(train):
        return [each["name"] for each in classify(train)[2]["by_class"]]

    assert classes(save_tiff(tmp_path / "a.tif", marked(255), nodata=255)) == ["0", "1", "2"]
    assert classes(marked(-1)[0]) == classes(marked(np.nan, "f4")[0]) == ["0", "1", "2"]
    assert classes(save_tiff(tmp_path / "a.tif", marked(0), nodata=0)) == classes(marked(0)[0]) == ["1", "2"]
    assert classes(envi("a")) == ["a", "b", "c"]
    assert classes(envi("Unclassified")) == classes(envi("a", data_ignore_value=0)) == ["b", "c"]


def test_sources_of_each_kind_train_together(tmp_path):
    first, second, third = GROUNDS
    library = save_table(tmp_path / "a.csv", {"Bl\u00e9": GROUNDS[first], third: GROUNDS[third]})
    raster = save_envi(tmp_path / "a.hdr", (TRUTH[None] == 1).astype("u1"), class_names=["Unclassified", second])
    points = save_points(tmp_path / "b.csv", [(1, 1, "ble\u0301"), (2, 2, "ble\u0301")], "row,column,crop")
    names, _, report = classify([polygons(boxes(["", "", third])), library, raster, points], method="sam", max_angle=1)
    assert (names == np.array(["Bl\u00e9", second, third])[TRUTH]).all() and report["samples"] == 9 + 2 + 192 + 2


def test_the_command_uses_every_train_and_test(tmp_path):
    files = {"a": boxes(["x", "y", ""]), "b": boxes(["", "", "z"]), "c": boxes("XYZ", 8), "d": boxes("xyz", 16)}
    command = ["classify", str(save_envi(tmp_path / "a.hdr", CUBE, NM[FEW])), str(tmp_path / "a.tif"), "--json"]
    for option, (name, listed) in zip(["--train"] * 2 + ["--test"] * 2, files.items(), strict=True):
        (tmp_path / f"{name}.geojson").write_text(json.dumps(polygons(listed)))
        command += [option, str(tmp_path / f"{name}.geojson")]
    report = json.loads(CliRunner().invoke(app, [*command, "--method", "likelihood"]).stdout)
    assert report["samples"] == 27 and report["confusion_matrix"] == (18 * np.eye(3)).tolist()


def test_pixels_with_two_classes_or_in_the_test_too_get_a_warning(tmp_path, caplog):
    fields = polygons(boxes("xyz"))
    classify([fields, save_points(tmp_path / "a.csv", [(2, 3, "x")])])
    assert "two classes" not in caplog.text
    classify([fields, save_points(tmp_path / "a.csv", [(2, 3, "y"), (2, 3, "z"), (3, 3, "y")])])
    assert "2 of the pixels sampled are given two classes" in caplog.text and "column 3 is 'x' and 'y'" in caplog.text
    assert classify(fields, test=polygons([("x", 0, 0, 2, 3)]))[2]["also_trained_on"] == 2
    assert "2 of its 6 samples are training pixels too" in caplog.text


def meaningless_plots():
    """Each of 24 plots has its own spectrum and a class that means nothing. A plot is a row of the cube."""
    random = np.random.default_rng(0)
    spectra = random.uniform(0.1, 0.5, (12, 24, 1)) + random.normal(0, 0.002, (12, 24, 40))
    return as_array(spectra, NM[20:140:10]), random.permutation(24) % 4 + 1


@pytest.mark.parametrize("form", ["plot id", "repeated points", "repeated polygons", "replicate spectra"])
def test_repeats_of_a_plot_are_held_out_together(tmp_path, form):
    cube, classes = meaningless_plots()
    if form == "plot id":
        rows = [(row, column, each, f"P{row}") for row, each in enumerate(classes) for column in (0, 13, 26, 39)]
        train = save_points(tmp_path / "a.csv", rows, "row,column,class,Plot_ID")
    elif form == "repeated points":
        train = save_points(tmp_path / "a.csv", [(row, 0, each) for row, each in enumerate(classes)] * 4)
    elif form == "repeated polygons":
        train = [polygons([(int(each), row, 0, row + 1, 3) for row, each in enumerate(classes)])] * 4
    else:
        names = [f"tree{row}_{at}" for row in range(24) for at in range(4)]
        coords = {"spectrum": names, "class": ("spectrum", classes.repeat(4)), "wavelength": cube.wavelength}
        train = xr.DataArray(cube.values[:, :, :4].reshape(12, -1).T, coords, ("spectrum", "wavelength"))
    report = classify(train, cube)[2]
    assert report["overall_accuracy"] < 0.5 < 0.8 < classify(train, cube, holdout="random")[2]["overall_accuracy"]
    named = {"plot id": ["a shared Plot_ID"], "replicate spectra": ["a shared name"]}
    assert report.get("grouped_by") == named.get(form)


@pytest.mark.parametrize("method", [None, "svm", "forest"])
def test_too_many_classes_for_the_method_are_refused(method):
    cube = as_array(np.random.default_rng(0).uniform(0.1, 0.5, (4, 501, 3)), NM[20:60:10])
    with refused("has 501 classes", "limit of 500", "--method likelihood"):
        avng_dask.classify(cube, train=np.arange(1, 502).repeat(3).reshape(501, 3), method=method)


def test_many_classes_get_a_warning_before_the_fit(caplog):
    cube = as_array(np.random.default_rng(0).uniform(0.1, 0.5, (4, 201, 1)), NM[20:60:10])
    with refused("1 usable sample"):  # so that the fit does not start
        avng_dask.classify(cube, train=np.arange(1, 202)[:, None], method="svm")
    assert "has 201 classes, so fitting the svm may take minutes" in caplog.text


def test_a_forest_of_many_classes_is_the_one_that_scikit_learn_grows_at_once():
    from sklearn.ensemble import RandomForestClassifier

    labels = np.arange(600) % 80
    samples = Samples(np.float32(np.random.default_rng(0).normal(labels, 1, (2, 600))), labels, labels)
    ours = classifiers.RandomForest.fit(samples)
    theirs = RandomForestClassifier(100, random_state=0).fit(ours.space.apply(samples.values).T, labels)
    np.testing.assert_array_equal(ours.limits, np.concatenate([tree.tree_.threshold for tree in theirs.estimators_]))
