import json
import pickle

import numpy as np
import pytest
import rasterio
import xarray as xr
from sklearn.ensemble import RandomForestClassifier
from sklearn.metrics import cohen_kappa_score, confusion_matrix
from sklearn.svm import SVC
from typer.testing import CliRunner

import avng_dask
from avng_dask.analysis.classify import classifiers, learning
from avng_dask.analysis.classify.training import Samples, folds
from avng_dask.analysis.maps.plots import field_groups
from avng_dask.cli import app
from avng_dask.raster.mapgrid import MapGrid
from tests.analysis.cubes import GRID, GROUNDS, as_array, polygons, save_envi, save_table, save_tiff
from tests.support import refused
from tools.scenes import NM

FEW = slice(4, None, 12)
CODES = np.array([300, 7, 42])


def farmland(seed=0):
    """Nine fields of 8 x 8 pixels in three classes, and the class of each pixel."""
    random = np.random.default_rng(seed)
    truth = np.kron((np.arange(3)[:, None] + np.arange(3)) % 3, np.ones((8, 8), int))
    spectra = np.array(list(GROUNDS.values()))[:, FEW][truth] * random.uniform(0.95, 1.05, (24, 24, 1))
    return as_array(np.moveaxis(spectra + random.normal(0, 0.003, spectra.shape), -1, 0), NM[FEW]), truth


CUBE, TRUTH = farmland()
LABELS = np.where((np.arange(24) % 8 < 3)[:, None] & (np.arange(24) % 8 < 3), CODES[TRUTH], 0).astype(np.int16)


@pytest.mark.parametrize("method", classifiers.METHODS)
def test_each_method_keeps_a_rasters_codes_and_serves_another_line(method, tmp_path):
    labels, model = save_tiff(tmp_path / "labels.tif", LABELS[None]), tmp_path / "model.npz"
    made = avng_dask.classify(CUBE, tmp_path / "a.tif", train=labels, method=method, save_model=model)
    with rasterio.open(made) as tiff:
        assert (tiff.read(1) == CODES[TRUTH]).mean() > 0.99 and tuple(tiff.transform)[:6] == GRID.transform
    assert made.report["overall_accuracy"] > 0.95 and made.report["tested_on"] == "whole fields held out"
    assert sum(each["hectares"] for each in made.report["areas"]["class"]) == pytest.approx(24 * 24 * 25 / 1e4)
    assert json.loads((tmp_path / "a.report.json").read_text())["kappa"] == made.report["kappa"]
    other = farmland(seed=1)[0]
    other = other.assign_coords(wavelength=other.wavelength + 0.4).isel(wavelength=slice(None, None, -1))
    assert (avng_dask.classify(other, model=model)["class"] == CODES[TRUTH]).mean() > 0.97
    with refused("no good band near", "model.npz"):
        avng_dask.classify(CUBE[:12], model=model)


def test_polygons_keep_their_names_through_the_command(tmp_path):
    names = ["bare, dry", "=blé", "<b>clay</b>"]
    boxes = [(names[TRUTH[y, x]], y + 1, x + 1, y + 5, x + 5) for y in (0, 8) for x in (0, 8, 16)]
    (file := tmp_path / "fields.geojson").write_text(json.dumps(polygons(boxes, "crop")))
    source = save_envi(tmp_path / "a.hdr", CUBE, NM[FEW])
    done = CliRunner().invoke(app, ["classify", str(source), str(tmp_path / "a.zarr"), "--train", str(file)])
    assert all(part in done.stdout for part in ("whole polygons held out", "kappa: 1", "confusion_matrix", *names))
    mapped = xr.open_zarr(tmp_path / "a.zarr")["class"]
    assert (mapped == TRUTH + 1).all() and json.loads(mapped.class_names) == names


def test_holding_out_whole_fields_shows_what_a_random_split_hides():
    """Each field has its own spectrum, and the classes mean nothing."""
    random = np.random.default_rng(0)
    field = np.kron(np.arange(16).reshape(4, 4), np.ones((12, 12), int))
    cube = as_array(random.uniform(0.1, 0.5, (12, 16))[:, field] + random.normal(0, 0.002, (12, 48, 48)), NM[20:140:10])
    inner = (np.arange(48) % 12 < 4)[:, None] & (np.arange(48) % 12 < 4)
    labels = np.where(inner, random.permutation(16)[field] % 4 + 1, 0)

    def score(**options):
        found = avng_dask.classify(cube, train=labels, method="likelihood", **options)
        return json.loads(found.attrs["report"])["overall_accuracy"]

    assert score(holdout="random") > 0.95 and score() < 0.5
    assert score(test=np.roll(labels, 5, axis=0)) > 0.95


def test_scattered_pixels_of_a_field_are_held_out_together():
    places = np.argwhere(np.random.default_rng(0).random((30, 90)) < 0.1)
    places = places[places[:, 1] % 45 < 30]
    groups = field_groups(np.zeros(len(places), int), places)
    assert len(np.unique(groups)) == 2
    fold_of = folds(Samples(np.zeros((1, len(groups))), np.zeros(len(groups), int), groups), 5, by_group=True)
    assert np.array_equal(fold_of == fold_of[0], places[:, 1] // 45 == places[0, 1] // 45)


def test_spectral_angle_has_a_limit(tmp_path):
    spectra = {"crop_1": GROUNDS["crop"], "crop_2": GROUNDS["crop"] / 2, "roof": np.full(len(NM), 0.3)}
    library = save_table(tmp_path / "a.csv", spectra)
    found = avng_dask.classify(CUBE, train=library)["class"]
    assert found.flag_meanings == "unclassified crop roof" and (found == np.array([0, 1, 0])[TRUTH]).all()
    assert (avng_dask.classify(CUBE, train=library, max_angle=1)["class"] == np.array([2, 1, 2])[TRUTH]).all()


def test_kmeans_needs_no_training():
    found = avng_dask.classify(CUBE / CUBE.mean("wavelength") / 4, method="kmeans", clusters=3)["class"].values
    assert len(set(zip(found.ravel(), TRUTH.ravel(), strict=True))) == 3 == found.max()


@pytest.mark.parametrize("count", [2, 4])
def test_saved_arrays_predict_as_scikit_learn_does(count):
    random = np.random.default_rng(0)
    labels = np.arange(200) % count
    samples = Samples(np.float32(random.normal(labels * 0.4, 1, (6, 200))), labels, labels)
    new = np.float32(random.normal(0.5, 1, (6, 1500)))
    pairs = (
        (classifiers.Svm.fit(samples, classifiers.SvmParameters()), SVC(C=10, gamma=1)),
        (classifiers.RandomForest.fit(samples), RandomForestClassifier(100, random_state=0)),
    )
    for ours, theirs in pairs:
        wanted = theirs.fit(ours.space.apply(samples.values).T, labels).predict(ours.space.apply(new).T)
        assert (ours.predict(new) == wanted).mean() > 0.998 and len(set(wanted)) == count


def test_kappa_and_the_matrix_agree_with_scikit_learn():
    truth, given = np.random.default_rng(0).integers(3, size=(2, 99))
    given[:50] = truth[:50]
    report = learning.Assessment(truth, given).report("abc")
    assert report["kappa"] == pytest.approx(cohen_kappa_score(truth, given))
    assert (report["confusion_matrix"] == confusion_matrix(truth, given)).all()
    assert report["by_class"][0]["users_accuracy"] == (truth[given == 0] == 0).mean()


def test_band_selection_finds_the_bands_that_matter():
    assert learning.selection_cost(0.8744, 9) == pytest.approx(-0.83624, abs=1e-5)
    random, labels = np.random.default_rng(0), 1 + np.arange(400).reshape(20, 20) % 4
    values = random.normal(0.3, 0.01, (30, 20, 20))
    values[6:9] += 0.1 * (labels % 2)
    values[20:23] += 0.1 * (labels > 2)
    found = avng_dask.classify(as_array(values, NM[20:140:4]), train=labels, method="likelihood", select_bands=4)
    report = json.loads(found.attrs["report"])
    assert len(report["selected_bands_nm"]) == 2 and report["overall_accuracy"] > 0.98


def test_bad_training_gets_one_line(tmp_path, caplog):
    moved = MapGrid(GRID.crs, (5.0, 0.0, 250010.0, 0.0, -5.0, 2550000.0))
    lone, few = LABELS.copy(), LABELS.copy()
    lone[5, 5] = few[5, 5] = few[6, 6] = 9
    short = save_table(tmp_path / "short.csv", {name: values[:120] for name, values in GROUNDS.items()}, NM[:120])
    cases = (
        (save_tiff(tmp_path / "small.tif", LABELS[None, 1:]), "svm", ("small.tif", "another grid", "23 x 24")),
        (save_tiff(tmp_path / "moved.tif", LABELS[None], grid=moved), "svm", ("moved.tif", "another grid", "2 pixels")),
        (lone, "likelihood", ("class '9' has 1 usable sample, too few",)),
        (LABELS * 0, "svm", ("labels no pixel",)),
        (LABELS / 1000, "svm", ("no class codes",)),
        (np.minimum(LABELS, 1), "forest", ("only the class '1'",)),
        (short, "sam", ("short.csv", "covers 10 of the 30 bands", "--bands")),
        (LABELS, "tree", ("method", "choose from")),
        (None, "svm", ("--train",)),
    )
    for train, method, cause in cases:
        with refused(*cause):
            avng_dask.classify(CUBE, tmp_path / "a.zarr", train=train, method=method)
    assert not (tmp_path / "a.zarr").exists()
    assert (avng_dask.classify(CUBE, train=short, bands="380-960")["class"] == TRUTH + 1).mean() > 0.6
    avng_dask.classify(CUBE, train=few, method="likelihood")
    assert "the class '9' has 2 usable samples, too few" in caplog.text


class Payload:
    def __init__(self, file):
        self.file = file

    def __reduce__(self):
        return self.file.touch, ()


def test_a_model_file_runs_no_code_and_damage_is_named(tmp_path):
    model, ran = tmp_path / "model.npz", tmp_path / "ran"
    avng_dask.classify(CUBE, train=LABELS, method="forest", holdout="none", save_model=model)
    with refused("model.npz", "a model for `avng classify`"):
        avng_dask.regress(CUBE, model=model)
    with refused("model.npz", "either --model or --train"):
        avng_dask.classify(CUBE, model=model, train=LABELS)
    arrays = dict(np.load(model))
    newer = np.array(str(arrays["avng_model"]).replace('"format_version": 1', '"format_version": 2'))
    changes = (
        ({"limits": np.array([Payload(ran)])}, "damaged"),
        ({"children": arrays["children"] * 1000}, "damaged"),
        ({"space.axes": arrays["space.axes"][:, 1:]}, "damaged"),
        ({"avng_model": newer}, "newer avng-dask"),
    )
    for change, cause in changes:
        np.savez(model, **(arrays | change))
        with refused("model.npz", cause):
            avng_dask.classify(CUBE, model=model)
    model.write_bytes(pickle.dumps(Payload(ran)))
    with refused("model.npz", "is no model"):
        avng_dask.classify(CUBE, model=model)
    with refused("model.npz", "has changed since avng wrote it"):
        avng_dask.classify(CUBE, train=LABELS, save_model=model)
    assert not ran.exists()
