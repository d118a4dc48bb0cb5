import json

import numpy as np
import pytest
import xarray as xr
from scipy.ndimage import gaussian_filter
from typer.testing import CliRunner

import avng_dask
from avng_dask.cli import app
from avng_dask.raster import datasets
from avng_dask.raster.mapgrid import MapGrid
from tests.analysis.cubes import GRID, GROUNDS, TURNED, as_array, save_envi
from tests.analysis.test_summarise import planes, rows_of
from tests.support import refused
from tools.scenes import NM

FEW = slice(4, None, 12)
SIDE = 70
CLEARING = np.zeros((SIDE, SIDE), bool)
CLEARING[30:40, 20:32] = True
COVER = np.clip(0.6 + 0.7 * gaussian_filter(np.random.default_rng(0).normal(size=(SIDE, SIDE)), 1), 0.3, 1)
SAME, CHANGED = 1, 2


def ground(cover, seed, gain=1.0, bands=FEW):
    crop, soil = (GROUNDS[name][bands, None, None] for name in ("crop", "soil"))
    values = gain * (cover * crop + (1 - cover) * soil)
    return values + np.random.default_rng(seed).normal(0, 0.002, values.shape)


def moved(grid, rows, columns):
    """The grid that starts at that pixel of `grid`."""
    a, b, x, d, e, y = grid.transform
    return MapGrid(grid.crs, (a, b, x + a * columns + b * rows, d, e, y + d * columns + e * rows))


BEFORE = as_array(ground(COVER, 1), NM[FEW])
CLEARED = ground(np.where(CLEARING, 0, COVER), 2, gain=1.05)


def check(found, least_compared=0.8):
    codes = found.changed.values
    assert (codes[CLEARING] == CHANGED).all() and (codes > 0).mean() > least_compared
    assert (codes[~CLEARING] == CHANGED).mean() < 0.01


@pytest.mark.parametrize("grid", [GRID, TURNED])
@pytest.mark.parametrize(("rows", "columns"), [(0, 0), (2, -3)])
def test_a_clearing_is_found_on_another_grid_whose_georeferencing_is_off(grid, rows, columns, monkeypatch):
    monkeypatch.setattr(datasets, "tile_for", lambda lines, samples: (32, 32))
    after = as_array(CLEARED[:, 4:, 3:], NM[FEW], moved(grid, 4 + rows, 3 + columns))
    found = avng_dask.change(as_array(BEFORE.values, NM[FEW], grid), after)
    report = json.loads(found.report)
    check(found)
    assert (report["shift"]["rows"], report["shift"]["columns"]) == (rows, columns)
    assert report["brightness_ratio"] == pytest.approx(1.05, abs=0.003) and not report["warnings"]
    assert not found.changed[:4].any() and found.difference[:4].isnull().all()
    a, b = BEFORE.values[:, 35, 25], CLEARED[:, 35, 25]
    assert found.spectral_angle[35, 25] == pytest.approx(np.arccos(a @ b / np.sqrt((a @ a) * (b @ b))), rel=0.1)


def test_raw_geometry_finer_pixels_and_other_bands():
    def raw(values):
        placed = planes(raw=True, v=values[0])
        return as_array(values, NM[FEW], None).assign_coords(placed.coords)

    check(avng_dask.change(raw(BEFORE.values), as_array(CLEARED, NM[FEW])))
    check(avng_dask.change(BEFORE, raw(CLEARED)))
    fine = ground(np.kron(np.where(CLEARING, 0, COVER), np.ones((2, 2))), 2, bands=slice(None))
    check(avng_dask.change(BEFORE, as_array(fine, NM, MapGrid(GRID.crs, (2.5, 0, 250000.0, 0, -2.5, 2550000.0)))))


def test_a_shift_beyond_the_search_and_a_change_everywhere_are_told():
    far = as_array(CLEARED, NM[FEW], moved(GRID, 12, 0))
    assert "larger --max-shift" in json.loads(avng_dask.change(BEFORE, far).report)["warnings"][0]
    check(avng_dask.change(BEFORE, far, max_shift=14), least_compared=0.7)
    harvested = json.loads(avng_dask.change(BEFORE, as_array(ground(COVER / 5, 2), NM[FEW])).report)
    assert any("most of the ground changed" in warning for warning in harvested["warnings"])


def test_maps_give_differences_and_a_from_to_table_that_pairs_classes_by_name(tmp_path):
    rules = "cover=classes(green: ndvi > 0.3, bare: ndvi <= 0.3)", "cover=classes(bare: ndvi <= 0.3, green: ndvi > 0.3)"
    dates = BEFORE, as_array(CLEARED, NM[FEW])
    maps = [
        avng_dask.derive(cube, tmp_path / name, layers="ndvi", formula=rule).file
        for cube, name, rule in zip(dates, ("a.tif", "b.nc"), rules, strict=True)
    ]
    done = CliRunner().invoke(app, ["change", *maps, str(tmp_path / "c.zarr")], catch_exceptions=False)
    found, ndvi = xr.open_zarr(tmp_path / "c.zarr"), [avng_dask.derive(each, layers="ndvi").ndvi for each in dates]
    assert done.exit_code == 0 and "c.from-to.csv" in done.stdout
    check(found)
    np.testing.assert_allclose(found.ndvi_difference, ndvi[1] - ndvi[0], atol=1e-6)
    table = {(row["from"], row["to"]): float(row["hectares"]) for row in rows_of(tmp_path / "c.from-to.csv")}
    assert table == pytest.approx({("green", "bare"): 120 * 0.0025, ("green", "green"): (SIDE**2 - 120) * 0.0025})


@pytest.mark.slow
def test_from_a_bucket_to_a_bucket_on_a_cluster(tmp_path, s3, cluster):
    for name, values in (("a", BEFORE.values), ("b", CLEARED)):
        save_envi(tmp_path / f"{name}.hdr", np.float32(values), NM[FEW])
    for file in tmp_path.iterdir():
        (s3 / file.name).write(file.read_bytes())
    made = avng_dask.change(str(s3 / "a.hdr"), str(s3 / "b.hdr"), str(s3 / "c.zarr"), **cluster)
    found = xr.open_zarr(made.file)
    check(found)
    np.testing.assert_array_equal(found.changed, avng_dask.change(BEFORE, as_array(CLEARED, NM[FEW])).changed)


@pytest.mark.parametrize(
    ("after", "options", "message"),
    [
        (as_array(CLEARED, NM[FEW], moved(GRID, 900, 0)), {}, "covers none of the ground"),
        (as_array(CLEARED[:, 1:], NM[FEW], None), {}, "has no place on the map"),
        (planes(v=COVER), {}, "give two of a kind"),
        (BEFORE, {"max_shift": -1}, "whole number of pixels"),
        (BEFORE.where(BEFORE.y == BEFORE.y[0]).where(BEFORE.x < BEFORE.x[5]), {}, "too few usable pixels"),
    ],
)
def test_refusals(after, options, message):
    with refused(message):
        avng_dask.change(BEFORE, after, **options)
