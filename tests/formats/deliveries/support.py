"""Deliveries in other forms than the plain one, made from the small scene."""

import zipfile

import h5netcdf
import numpy as np
import xarray as xr

import avng_dask
from avng_dask.raster.mapgrid import MapGrid
from tests.support import small_scene
from tools.scenes import LINE, NM, Scene, write_envi

IMG, OBS, LOC = (f"{LINE}_rdn_v2_{part}" for part in ("img", "obs", "loc"))
GRID = MapGrid("EPSG:32643", (4.0, 3.0, 300_000.0, 3.0, -4.0, 2_545_000.0))
OBS_NAMES = ["path_length", "to_sensor_azimuth", "to_sensor_zenith", "to_sun_azimuth", "to_sun_zenith", "solar_phase"]
OBS_NAMES += ["slope", "aspect", "cosine_i", "utc_time", "earth_sun_distance"]
DIVISORS = np.repeat([300.0, 600.0, 1200.0], [210, 100, 115])
CLASSIC_FILL = -50


def remove(*names):
    return lambda folder: [(folder / name).unlink() for name in names]


def orthorectify(folder, place="loc", prefix="", obs_ort=True):
    """The map grid holds the raw grid flipped, inside a frame of no data. Odd columns are marked as infill."""
    scene = small_scene()

    def on_map(cube, fill=-9999):
        return np.pad(cube[::-1, :, ::-1], ((1, 1), (0, 0), (1, 1)), constant_values=fill)

    row, column = np.indices((6, 8)) + 1
    glt = np.stack([column, row], axis=1).astype("i4") * np.where(np.arange(8) % 2, -1, 1).astype("i4")
    stem, mapped = folder / f"{LINE}_rdn_v2", GRID.header_fields()
    write_envi(folder / IMG, on_map(scene.radiance), scene.spectral_fields | mapped)
    write_envi(folder / OBS, scene.obs)
    write_envi(stem.with_name(f"{stem.name}_{prefix}glt"), on_map(glt, 0), mapped, "bip")
    if obs_ort:
        write_envi(folder / f"{OBS}_ort", on_map(scene.obs), mapped)
    if place:
        write_envi(stem.with_name(f"{stem.name}_{prefix}{place}"), scene.loc)
    return folder


def write_netcdf(folder, scene: Scene, number="000"):
    folder.mkdir(exist_ok=True)
    plane = "lines", "samples"
    with h5netcdf.File(folder / f"{LINE}_{number}_L1B_RDN_ab12cd34_RDN.nc", "w") as root:
        root.dimensions = {"lines": 6, "samples": 8, "wavelength": 425}
        root.create_variable(
            "radiance/radiance", ("wavelength", *plane), data=scene.radiance.transpose(1, 0, 2), fillvalue=-9999
        )
        for name, values in scene.spectral_fields.items():
            root.create_variable(f"radiance/{name}", ("wavelength",), data=values.astype("f4"))
        for band, name in enumerate(("lon", "lat", "elev")):
            root.create_variable(name, plane, data=scene.loc[:, band], fillvalue=-9999)
    with h5netcdf.File(folder / f"{LINE}_{number}_L1B_ORT_ef56ab78_OBS.nc", "w") as root:
        root.dimensions = {"lines": 6, "samples": 8}
        for band, name in enumerate(OBS_NAMES):
            root.create_variable(f"observation_parameters/{name}", plane, data=scene.obs[:, band].astype("f4"))
    return folder


def write_counts(folder):
    """The first pixel is no data. Returns the radiance that the counts stand for."""
    counts = np.rint(small_scene().radiance * DIVISORS[:, None]).astype("i2")
    counts[0, :, 0] = CLASSIC_FILL
    write_envi(folder / IMG, counts, small_scene().spectral_fields)
    return np.where((counts == CLASSIC_FILL).all(axis=1, keepdims=True), np.nan, counts / DIVISORS[:, None])


def gain_text(row="{gain:.1f} {channel}", title=""):
    rows = (row.format(gain=gain, channel=n + 1, nm=NM[n], inverse=1 / gain) for n, gain in enumerate(DIVISORS))
    return title + "\n".join(rows) + "\n"


def zipped(folder, *extra, method=zipfile.ZIP_DEFLATED, name=f"{LINE}.zip", inner=f"{LINE}_rdn_v2/"):
    (archive := folder.parent / "packed" / name).parent.mkdir(exist_ok=True)
    with zipfile.ZipFile(archive, "w", method) as packed:
        for entry, content in extra:
            packed.writestr(entry, content)
        for file in sorted(folder.iterdir()):
            packed.writestr(inner + file.name, file.read_bytes())
    return archive


def assert_reads_as(source, folder, **options):
    xr.testing.assert_equal(avng_dask.open_delivery(source, **options), avng_dask.open_delivery(folder))
