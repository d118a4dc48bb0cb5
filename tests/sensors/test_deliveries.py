"""Each sensor's files go through `process`, and a new sensor is one module."""

import json
import sys
from pathlib import Path

import h5py
import numpy as np
import pytest
import rasterio

import avng_dask
from avng_dask import flight_ids, sensors
from avng_dask.bands import in_windows
from avng_dask.sensors.registry import all_sensors, sensor_of
from avng_dask.storage.location import Location
from tests.flows.conftest import serve  # noqa: F401
from tests.support import refused, small_scene
from tools.scenes import NM
from tools.sensors import EMIT_OBS, write_emit

TOY = """
from avng_dask.sensors.sensor import Layout, Sensor

SENSORS = [
    Sensor(
        "toy",
        id_start="toys",
        file_names=((r"toys-?(\\d{4})-?(\\d\\d)-?(\\d\\d)[-t](\\d{6})", r"toys\\1\\2\\3t\\4"),),
        layout=Layout("light", "nm", "width", obs="angles", loc="place"),
        radiance_units="W/m2/um/sr",
        false_nm=((600, 620),),
    )
]
"""
TOY_LINE, EMIT_LINE = "toys20160210t061239", "emit20220827t060753"


@pytest.mark.parametrize(
    ("name", "line", "sensor", "start"),
    [
        ("ang20160210t061239_rdn_v2m2_img", "ang20160210t061239", "aviris-ng", "2016-02-10 06:12"),
        ("f180522t01p00r07rdn_e_sc01_ort_img", "f180522t01p00r07", "aviris-classic", "2018-05-22 18:00"),
        ("AV320250308t200738_002_L1B_RDN_3f4aef90_RDN.nc", "av320250308t200738_002", "aviris-3", "2025-03-08 20:07"),
        ("AV520250512t181011_000_L1B_RDN_0_RDN.nc", "av520250512t181011", "aviris-5", "2025-05-12 18:10"),
        ("prm20151026t173213_rdn_v1h3_img", "prm20151026t173213", "prism", "2015-10-26 17:32"),
        ("EMIT_L1B_RAD_001_20220827T060753_2223904_001.nc", EMIT_LINE, "emit", "2022-08-27 06:07"),
        ("emit20220827t060753_o23904_s001_l1b_rdn.img", EMIT_LINE, "emit", "2022-08-27 06:07"),
        ("NEON_D13_CRBU_DP1_20180612_162310_radiance.h5", "neon20180612t162310", "neon-nis", "2018-06-12 16:23"),
        ("NEON_D13_CRBU_DP1_L012-1_20250627_radiance.h5", "neon20250627crbul012r1", "neon-nis", "2025-06-27 18:00"),
    ],
)
def test_names_give_a_flight_id_a_sensor_and_a_time(name, line, sensor, start):
    assert flight_ids.line_id(f"ang20200101t000000/{name}") == line and sensor_of(line).name == sensor
    assert flight_ids.is_line_id(line) and flight_ids.is_line_id(f"{line}_p2") and not flight_ids.is_line_id(name)
    assert f"{flight_ids.start_time(line):%Y-%m-%d %H:%M}" == start
    assert flight_ids.has_time_of_day(line) != start.endswith("18:00")


def write_toy(folder):
    scene = small_scene()
    folder.mkdir()
    with h5py.File(folder / "TOYS-2016-02-10-061239_rdn.h5", "w") as file:
        for name, cube in (("light", 10 * scene.radiance), ("angles", scene.obs), ("place", scene.loc)):
            file[name] = cube.transpose(0, 2, 1)
        file["nm"], file["width"] = scene.bands.wavelength, scene.bands.fwhm
    return folder


@pytest.fixture
def toy_sensor(tmp_path, monkeypatch):
    """One new file, as if it lay in avng_dask/sensors. Yields the environment in which other processes have it too."""
    (folder := tmp_path / "modules").mkdir()
    (folder / "toy.py").write_text(TOY)
    (tmp_path / "sitecustomize.py").write_text(f"import avng_dask.sensors as it\nit.__path__.append({str(folder)!r})")
    monkeypatch.setattr(sensors, "__path__", [*sensors.__path__, str(folder)])
    all_sensors.cache_clear()
    yield {"PYTHONPATH": str(tmp_path)}
    sys.modules.pop("avng_dask.sensors.toy", None)
    all_sensors.cache_clear()


def instruments(product):
    return json.loads(Path(product, "item.json").read_text())["properties"]["instruments"]


def check_toy(product, clean):
    l2, is_false = avng_dask.open_l2(product), in_windows(NM, ((600, 620),))
    assert instruments(product) == ["toy"] and avng_dask.info(product)["sensor"] == "toy"
    assert not l2.good_band[is_false].any() and l2.reflectance[is_false].isnull().all()
    np.testing.assert_allclose(l2.reflectance[100], clean.reflectance[100], atol=0.005)


@pytest.mark.slow
def test_a_toy_sensor_runs_through_process(toy_sensor, clean, tmp_path):
    check_toy(avng_dask.process(write_toy(tmp_path / "in"), tmp_path / "out", dashboard_address="").product, clean)


@pytest.mark.slow
def test_the_service_takes_the_toy_sensor_and_emit_from_upload_to_geotiff(toy_sensor, serve, clean, data, tmp_path):  # noqa: F811
    inbox, out = write_toy(tmp_path / "in"), tmp_path / "out"
    truth = write_emit(data, inbox / "from orbit")
    service = serve(Location.of(inbox), Location.of(out), environment=toy_sensor)

    def states():
        return [line["state"] for line in avng_dask.status(out)] if out.is_dir() else []

    service.wait_for(lambda: len(states()) == 2 and set(states()) <= {"done", "failed"}, "both lines")
    assert states() == ["done", "done"], avng_dask.status(out)
    check_toy(out / TOY_LINE, clean)

    l2 = avng_dask.open_l2(out / EMIT_LINE)
    near_seam = (l2.good_band.values > 0) & in_windows(l2.wavelength.values, ((1240, 1340),))
    assert abs(l2.reflectance[near_seam] - truth.transpose(1, 0, 2)[near_seam]).mean(("y", "x")).max() < 0.03
    assert instruments(out / EMIT_LINE) == ["emit"] and near_seam.sum() == 7
    with (
        h5py.File(data / EMIT_OBS) as real,
        rasterio.open(avng_dask.export(out / EMIT_LINE, tmp_path / "a.tif", bands=[860])) as tiff,
    ):
        row, column = real["location/glt_y"][:], real["location/glt_x"][:]
        found = tiff.read(1, masked=True) * tiff.scales[0]
        assert tiff.transform.to_gdal() == pytest.approx(real.attrs["geotransform"]) and tiff.crs.to_epsg() == 4326
    assert np.array_equal(found.mask, row == 0)
    wanted = l2.reflectance.sel(wavelength=860, method="nearest").values[row - 1, column - 1]
    np.testing.assert_allclose(found[row > 0], wanted[row > 0], atol=1e-6)


def test_emit_without_its_obs_file_says_so(data, tmp_path):
    write_emit(data, tmp_path)
    assert avng_dask.info(tmp_path)["sensor"] == "emit"
    next(tmp_path.glob("*_OBS_*")).unlink()
    with refused("EMIT_L1B_RAD", "OBS.nc file is missing"):
        avng_dask.info(tmp_path)


@pytest.mark.parametrize("scale", ["Scale_Factor", "Scale"])
def test_neons_two_parts_are_added_up_on_its_map_grid(scale, tmp_path):
    scene, file = small_scene(), tmp_path / "NEON_D13_CRBU_DP1_20160210_061239_radiance.h5"
    radiance = np.maximum(scene.radiance.transpose(0, 2, 1), 0)
    whole, fraction = np.floor(radiance).astype("u1"), (radiance % 1 * 50_000).astype("u2")
    whole[0, 0], fraction[0, 0] = 255, 65_535
    rows, columns = np.indices((6, 8))
    with h5py.File(file, "w") as root:
        site = root.create_group("CRBU/Radiance")
        for name, values in (("RadianceIntegerPart", whole), ("RadianceDecimalPart", fraction)):
            site.create_dataset(name, data=values).attrs["Data_Ignore_Value"] = values[0, 0, 0]
        site["RadianceDecimalPart"].attrs[scale] = 50_000.0
        site["Metadata/Spectral_Data/Wavelength"], site["Metadata/Spectral_Data/FWHM"] = NM, scene.bands.fwhm
        site["Metadata/Coordinate_System/Map_Info"] = (
            "UTM, 1, 1, 295000, 2545000, 1, 1, 43, North, WGS-84, units=Meters, 0"
        )
        site["Metadata/Coordinate_System/EPSG Code"] = "32643"
        rasters = site.create_group("Metadata/Ancillary_Rasters")
        rasters["OBS_Data"] = np.float32(scene.obs.transpose(0, 2, 1))
        rasters["IGM_Data"] = np.float32(np.stack([295_000.5 + columns, 2_544_999.5 - rows, scene.loc[:, 2]], axis=-1))
        rasters["GLT_Data"] = np.float32(np.stack([columns + 101, rows + 1], axis=-1))
    line = avng_dask.open_delivery(tmp_path)
    found = line.radiance.transpose("y", "x", "wavelength").values
    np.testing.assert_allclose(found[1:], radiance[1:], atol=3e-5)
    assert (line.detector_column[1] == np.arange(100, 108)).all() and (line.elevation == scene.loc[:, 2]).all()
    l2 = avng_dask.correct(line, aod=0.2)
    assert l2.flight_id == "neon20160210t061239" and (l2.x[0], l2.y[0]) == (295_000.5, 2_544_999.5)
    assert l2.quality[0, 0] == 1 and l2.reflectance[100, 1:].notnull().all()
