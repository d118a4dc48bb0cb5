import csv
import json

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import avng_dask
from tests.analysis.cubes import as_array, mixtures, polygons, save_table
from tests.analysis.scenes import SOME
from tests.support import refused
from tools.scenes import NM


def soil_samples(count=30):
    cube, fractions = mixtures(count, 1, noise=0.001, seed=5)
    clay = ("spectrum", 60 * fractions[2, :, 0])
    return xr.DataArray(
        cube.values[SOME, :, 0].T, {"clay (%)": clay, "wavelength": NM[SOME]}, ("spectrum", "wavelength")
    )


def test_a_trait_is_mapped_and_extrapolations_are_marked(tmp_path):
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
    assert titles == ["spectrum", "clay", "clay_range", "clay_uncertainty"]
    assert float(pit[3]) == pytest.approx(found.clay_uncertainty.values[5, 5], rel=1e-3)
    assert float(pit[1]) == pytest.approx(found.clay.values[5, 5], abs=0.01)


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


def report_of(cube, samples, target="nitrogen"):
    return json.loads(avng_dask.regress(cube, samples=samples, target=target, transform="none", components=8).report)


def test_the_points_of_a_plot_share_a_fold(data):
    folder = data / "awkward" / "cubes" / "regress-repeated-plots"
    report = json.loads(avng_dask.regress(folder / "cube.hdr", samples=folder / "plots.csv", target="nitrogen").report)
    assert report["r2"] < 0.3 and report["grouped_by"] == ["a shared name and value"]
    assert report["samples"] == 5 * report["groups"]


def meaningless_plots():
    """Each of 10 plots is a row of the cube, with its own spectrum and a value that means nothing."""
    random = np.random.default_rng(0)
    spectra = random.uniform(0.1, 0.5, (20, 10, 1)) + random.normal(0, 0.002, (20, 10, 80))
    return as_array(spectra, NM[20:140:6]), random.uniform(1, 9, 10).round(3)


def save_plots(file, rows):
    file.write_text("row,column,nitrogen,plot\n" + "".join(f"{','.join(map(str, row))}\n" for row in rows))
    return file


@pytest.mark.parametrize("sign", ["plot id", "pixel", "value with a neighbour", "value"])
def test_each_sign_of_repeats_keeps_them_together(tmp_path, sign):
    cube, values = meaningless_plots()
    point = {
        "plot id": lambda row, at: (row, 20 * at, values[row] + at / 100, f"P{row}"),
        "pixel": lambda row, at: (row, 0, values[row] + at / 100, ""),
        "value with a neighbour": lambda row, at: (row, 8 * row + at, values.argsort()[row] + 30, ""),
        "value": lambda row, at: (row, 20 * at, values[row], ""),
    }[sign]
    files = [save_plots(tmp_path / f"visit{at}.csv", [point(row, at) for row in range(10)]) for at in range(4)]
    report = report_of(cube, files)
    assert (report["samples"], report["groups"], report["grouped_by"]) == (40, 10, [f"a shared {sign}"])
    assert report["r2"] < 0.3


def test_too_few_plots_are_owned_up_to(tmp_path, caplog):
    cube, values = meaningless_plots()
    file = save_plots(tmp_path / "a.csv", [(row, at, values[row] + at, row) for row in range(4) for at in range(4)])
    report = report_of(cube, file)
    assert report["grouped_by"] == "nothing" and "share a plot id" in report["may_flatter"]
    assert "may be overstated" in caplog.text


def test_a_library_and_plots_are_fitted_together():
    cube, fractions = mixtures(noise=0.001)
    plots = polygons([(60 * fractions[2, row, 2], row, 2, row + 1, 3) for row in range(10)], "clay (%)")
    report = report_of(cube[SOME], [plots, soil_samples()], "clay (%)")
    assert (report["samples"], report["groups"]) == (40, 40) and report["r2"] > 0.99


def test_held_out_predictions_and_the_bands_importance_lie_beside_the_map(tmp_path):
    random = np.random.default_rng(0)
    values = random.uniform(0.2, 0.4, (60, len(SOME)))
    trait = 100 * values[:, 7] + random.normal(0, 1, 60)
    samples = xr.DataArray(values, {"n": ("spectrum", trait), "wavelength": NM[SOME]}, ("spectrum", "wavelength"))
    made = avng_dask.regress(mixtures()[0][SOME], tmp_path / "a.nc", samples=samples, target="n", transform="none")
    held_out, vip = (pd.read_csv(made.others[name]) for name in ("predictions.csv", "vip.csv"))
    errors, (low, high) = held_out.predicted - held_out.measured, made.report["rmse_interval"]
    np.testing.assert_allclose(held_out.measured, trait, rtol=1e-5)
    assert low < np.sqrt(np.mean(errors**2)) == pytest.approx(made.report["rmse"], rel=1e-4) and high > errors.std()
    assert vip.wavelength_nm[vip.vip.idxmax()] == pytest.approx(NM[SOME][7]) and vip.vip.max() > 3
    assert np.mean(vip.vip**2) == pytest.approx(1, rel=1e-4)
    assert {"a.predictions.png", "a.vip.png"} <= {file.name for file in tmp_path.iterdir()}
