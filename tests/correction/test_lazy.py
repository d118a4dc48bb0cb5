import shutil
from collections import Counter

import dask
import numpy as np
import pytest
import xarray as xr
from dask.callbacks import Callback
from distributed import Client
from pyproj import Transformer

import avng_dask
from avng_dask.correction.l2_pass import Mapper
from avng_dask.formats.deliveries.delivery import Delivery
from avng_dask.formats.radiance_dataset import radiance_units
from avng_dask.simulation.flight import Flight
from tests.support import refused, small_scene
from tools.scenes import BANDS, LINE, STATE

ALL = "ch4,co2,ndvi,o2a,uncertainty"


class NoCompute(Callback):
    def _start(self, _graph):
        pytest.fail("something was computed")


def by_hand():
    """The small scene as another reader might give it: bands last, and one number for each angle."""
    scene = small_scene()
    longitude, latitude, elevation = scene.loc.transpose(1, 0, 2)
    return xr.Dataset(
        {
            "radiance": (("y", "x", "wavelength"), scene.radiance.transpose(0, 2, 1), {"units": "uW cm-2 nm-1 sr-1"}),
            "sun_zenith": ((), STATE.sun_zenith, {"units": "degrees"}),
            "sun_azimuth": 150,
            "view_zenith": ("x", np.full(8, STATE.view_zenith)),
            "view_azimuth": 150 + STATE.relative_azimuth,
            "path_length": ((), scene.obs[0, 0, 0], {"units": "m"}),
            "earth_sun_distance": 1.0,
            "latitude": (("y", "x"), latitude),
            "longitude": (("y", "x"), longitude),
            "elevation": (("x", "y"), elevation.T),
        },
        {"wavelength": BANDS.wavelength, "fwhm": ("wavelength", BANDS.fwhm), "time": np.datetime64("2016-02-10T06:12")},
    )


@pytest.mark.slow
@pytest.mark.parametrize("margin", [0, 200])
def test_the_lazy_correction_is_the_stored_product(margin, bench, tmp_path):
    folder = Flight(lines=100, samples=60, half_water=True, margin=margin).write(tmp_path / "line")
    result = bench.process(folder, products=ALL)
    stored = avng_dask.open_l2(result)
    for variable in stored.variables.values():
        variable.attrs.pop("stored_chunks", None)
    for source in (folder, result.l1):
        with NoCompute():
            radiance = avng_dask.open_delivery(source)
        lazy = avng_dask.correct(radiance, products=ALL)
        assert all(dask.is_dask_collection(lazy[name].data) for name in ("reflectance", "rrs", "quality", "latitude"))
        xr.testing.assert_identical(lazy.compute(), stored.compute())


def test_one_spectrum_costs_one_block_and_positions_none(landscape_line, monkeypatch):
    lazy, calls = avng_dask.correct(avng_dask.open_delivery(landscape_line)), Counter()
    for kind, name in ((Mapper, "map"), (Delivery, "read")):
        usual = getattr(kind, name)
        monkeypatch.setattr(kind, name, lambda *given, n=name, usual=usual: (calls.update([n]), usual(*given))[1])
    assert len(lazy.chunks["y"]) == 4 and np.isfinite(lazy.latitude.values).all() and not calls
    assert lazy.reflectance.isel(y=170, x=20).compute().notnull().all()
    assert calls == {"map": 1, "read": 1}


def test_it_runs_on_the_users_scheduler_and_writes_nothing(cluster, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with dask.config.set(scheduler="synchronous"):
        alone = avng_dask.correct(by_hand()).compute()
    with Client(cluster["scheduler"]), NoCompute():  # local schedulers call it, and a cluster does not
        xr.testing.assert_identical(avng_dask.correct(by_hand()).compute(), alone)
    assert not list(tmp_path.iterdir())


def test_a_dataset_built_by_hand(bench):
    stored, own = bench.l2(small_scene()), by_hand().assign_coords(x=10.0 * np.arange(8))
    before = own.copy(deep=True)
    l2 = avng_dask.correct(own)
    np.testing.assert_array_equal(l2.reflectance, stored.reflectance)
    assert l2.x[3] == 30 and (l2.time == own.time).all() and own.identical(before)
    in_other_units = own.assign(radiance=(own.radiance * 10).assign_attrs(units="W m-2 µm-1 sr-1"))
    in_other_units = in_other_units.assign_coords(wavelength=("wavelength", BANDS.wavelength / 1000, {"units": "um"}))
    np.testing.assert_allclose(avng_dask.correct(in_other_units).reflectance[:190], l2.reflectance[:190], atol=3e-4)
    timed = own.assign_coords(time=("y", own.time.values + np.arange(6) * np.timedelta64(2, "s")))
    np.testing.assert_array_equal(avng_dask.correct(timed).time, timed.time)


def test_an_l1_store_opened_by_xarray_and_an_archive(bench, tmp_path):
    folder = small_scene().write(tmp_path / LINE)
    result = bench.process(folder)
    packed = shutil.make_archive(tmp_path / LINE, "gztar", folder)
    for radiance in (xr.open_zarr(result.l1), avng_dask.open_delivery(packed)):
        xr.testing.assert_equal(avng_dask.correct(radiance), avng_dask.open_l2(result))


def test_a_crop_keeps_its_place_on_the_map(tmp_path):
    radiance = avng_dask.open_delivery(Flight(lines=40, samples=40, margin=20).write(tmp_path))
    crop = radiance.isel(y=slice(5, 30, 2), x=slice(13, 41)).sel(wavelength=slice(400, 2400))
    l2 = avng_dask.correct(crop)
    assert l2.reflectance.shape == (crop.sizes["wavelength"], 13, 28)
    west, across, skew, north, turn, down = map(float, l2.crs.GeoTransform.split())
    centre = west + 7.5 * across + 3.5 * skew, north + 7.5 * turn + 3.5 * down
    there = Transformer.from_crs("EPSG:32643", "EPSG:4326", always_xy=True).transform(*centre)
    assert there == pytest.approx((float(l2.longitude[3, 7]), float(l2.latitude[3, 7])), abs=1e-8)
    assert "crs" not in avng_dask.correct(radiance.isel(x=[15, 16, 30])).variables


@pytest.mark.parametrize(
    "name",
    ["radiance", "wavelength", "time", "sun_zenith", "view_azimuth", "path_length", "latitude", "elevation"],
)
def test_a_missing_variable_is_named(name):
    with refused("the Dataset", f"no variable '{name}'"):
        avng_dask.correct(by_hand().drop_vars(name))


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        (lambda own: own.assign(sun_zenith=((), 0.6, {"units": "radian"})), ("'sun_zenith'", "'radian'", "degree")),
        (lambda own: own.assign(sun_zenith=0.61, sun_azimuth=2.6), ("look like radians",)),
        (lambda own: own.assign(elevation=((), 0.3, {"units": "km"})), ("'elevation'", "'km'", "in m")),
        (lambda own: own.assign(path_length=4.5), ("'path_length' looks like km",)),
        (lambda own: own.assign(radiance=own.radiance.assign_attrs(units="DN")), ("'radiance'", "'DN'", "W/m2")),
        (lambda own: own.assign(radiance=own.radiance * 100), ("too high",)),
        (lambda own: own.assign(time=2016.1), ("'time' must hold datetime64",)),
        (lambda own: own.isel(y=0), ("needs the dimensions",)),
        (lambda own: own.rename(x="column"), ("'radiance' has the dimensions",)),
        (lambda own: own.isel(x=slice(0)), ("0 samples",)),
        (lambda own: own.sel(wavelength=slice(400, 900)), ("no band near",)),
    ],
)
def test_wrong_input_gets_a_clear_error(change, cause):
    with refused("the Dataset", *cause):
        avng_dask.correct(change(by_hand()))


@pytest.mark.parametrize(
    ("spelt", "meant"),
    [
        ("µW/cm²/nm/sr", "uW/cm2/nm/sr"),
        ("uW nm-1 cm-2 sr-1", "uW/cm2/nm/sr"),
        ("mW/(m^2 sr nm)", "W/m2/um/sr"),
        ("W m**-2 sr**-1 nm**-1", "W/m2/nm/sr"),
        ("W m-2 sr-1", None),
        ("W m-2 nm-1", None),
        ("uW/m2/nm/sr", None),
    ],
)
def test_spellings_of_radiance_units(spelt, meant):
    assert radiance_units(spelt) == meant
