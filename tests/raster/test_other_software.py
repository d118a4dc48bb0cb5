"""Other people's programs find the right value at the right place in every format that we write."""

import os
import re
import shutil
import subprocess
from pathlib import Path

import numpy as np
import pytest
import rasterio
import xarray as xr

import avng_dask
from avng_dask.raster.mapgrid import WGS84, MapGrid, transformer
from tests.analysis.cubes import GRID, TURNED, as_array
from tests.exports.test_tiles import export, stored

GRIDS = {
    "north-up": GRID,
    "rotated": TURNED,
    "south-up": MapGrid(GRID.crs, (5.0, 0.0, 250000.0, 0.0, 4.0, 2550000.0)),
    "half a turn": MapGrid(GRID.crs, (-5.0, 0.0, 250000.0, 0.0, 5.0, 2550000.0)),
    "sheared": MapGrid(GRID.crs, (5.0, 2.0, 250000.0, 0.0, -5.0, 2550000.0)),
    "rotated, oblong": MapGrid(GRID.crs, (4.0, 6.0, 250000.0, 3.0, -8.0, 2550000.0)),
    "in degrees": MapGrid(WGS84, (1e-4, 0.0, 72.5, 0.0, -1e-4, 23.0)),
}
CASES = {".tif": GRIDS, ".nc": GRIDS, ".zarr": ("north-up", "south-up", "in degrees"), ".hdr": GRIDS}
"""The grids on which each format is tried."""
GDAL_NAMES = {".tif": "{}.tif", ".hdr": "{}.img", ".nc": 'NETCDF:"{}.nc":v', ".zarr": 'ZARR:"{}.zarr":/v'}
VALUES = np.arange(1, 36, dtype=np.float32).reshape(7, 5) / 64


def run(*command, text="", env=None):
    done = subprocess.run(command, input=text, env=env, capture_output=True, text=True, check=False)
    assert done.returncode == 0 and not done.stderr, done.stderr
    return done.stdout


def program(name, folder=None):
    return shutil.which(name, path=folder) or pytest.skip(f"{name} is not installed")


@pytest.fixture(scope="module")
def gdals():
    """`gdallocationinfo` and its environment, by release: Debian 12's on the PATH, and conda-forge's."""
    folder = os.environ.get("AVNG_TEST_GDAL") or pytest.skip("set AVNG_TEST_GDAL to the folder of GDAL 3.12's programs")
    own_data = {"PROJ_DATA": f"{folder}/../share/proj", "GDAL_DATA": f"{folder}/../share/gdal"}
    return {"3.6": (program("gdallocationinfo"), {}), "3.12": (program("gdallocationinfo", folder), own_data)}


def values_at(gdal, name, longitude, latitude):
    """What GDAL finds in the first band at each place. NaN is outside the image."""
    places = "".join(f"{x:.10f} {y:.10f}\n" for x, y in zip(longitude.flat, latitude.flat, strict=True))
    lines = run(gdal[0], "-valonly", "-b", "1", "-wgs84", name, text=places, env=gdal[1]).splitlines()
    return np.reshape([float(line or "nan") for line in lines], longitude.shape)


@pytest.mark.parametrize(("suffix", "kind"), [(suffix, kind) for suffix, kinds in CASES.items() for kind in kinds])
def test_both_gdals_find_each_value_at_its_place(suffix, kind, gdals, tmp_path):
    grid = GRIDS[kind]
    cube = as_array(np.stack([VALUES, VALUES]), [660, 860], grid)
    avng_dask.derive(cube, tmp_path / f"map{suffix}", formula="v=R860")
    places = transformer(grid.crs, WGS84).transform(*grid.centres(*np.indices(VALUES.shape)))
    for release, gdal in gdals.items():
        if (release, suffix) != ("3.6", ".zarr"):  # it predates Zarr 3
            found = values_at(gdal, GDAL_NAMES[suffix].format(tmp_path / "map"), *places)
            np.testing.assert_array_equal(found, VALUES, f"GDAL {release}")


@pytest.mark.parametrize("kind", ["sheared", "rotated, oblong", "rotated, in degrees"])
def test_gdal_places_a_rotated_zarr_by_its_control_points(kind, gdals, tmp_path):
    """GDAL 3.12 has no rotated transform for Zarr, which `gdallocationinfo` needs. Warping takes control points."""
    grid = GRIDS.get(kind, MapGrid(WGS84, (4e-5, 3e-5, 72.5, 3e-5, -4e-5, 23.0)))
    cube = as_array(np.stack([VALUES**2, VALUES, VALUES / 2]), [850, 860, 870], grid)
    location_info, env = gdals["3.12"]
    avng_dask.derive(cube, tmp_path / "plane.zarr", formula="v=R860")
    avng_dask.transform(cube, tmp_path / "cube.zarr", to="derivative")
    places = np.reshape(grid.centres(*np.indices(VALUES.shape)), (2, -1)).T
    for store, variable in (("plane", "v"), ("cube", "derivative")):
        name, warped = f'ZARR:"{tmp_path}/{store}.zarr":/{variable}', tmp_path / f"{store}.tif"
        run(Path(location_info).with_name("gdalwarp"), "-q", "-ts", "100", "100", name, warped, env=env)
        with rasterio.open(warped) as image:
            assert image.crs == grid.crs
            found = np.array(list(image.sample(places)))
        expected = xr.open_zarr(tmp_path / f"{store}.zarr")[variable].values
        np.testing.assert_array_equal(found.T.ravel(), expected.ravel())


@pytest.mark.parametrize("kind", ["south-up", "half a turn"])
def test_envi_gets_no_half_turn_which_gdal_and_envi_read_differently(kind, tmp_path):
    cube = as_array(np.stack([VALUES, VALUES]), [660, 860], GRIDS[kind])
    avng_dask.derive(cube, tmp_path / "map.hdr", formula="v=R860")
    assert "rotation" not in (tmp_path / "map.hdr").read_text()
    np.testing.assert_array_equal(np.sort(np.fromfile(tmp_path / "map.img", "<f4")), VALUES.ravel())


@pytest.mark.parametrize(("dtype", "bands"), [("int16", 1), ("float32", 1), ("uint8", 3)])
def test_libtiff_reads_tiles_of_no_data(dtype, bands, tmp_path):
    where, values = stored(tmp_path, dtype, bands)
    file = export(where, tmp_path / "a.tif")
    # tiffcp copies separate bands, GDAL's too, only if they are bytes and wider than a tile. So it gets no overview.
    for command in (["tiffinfo", "-D", file], ["tiffcp", "-c", "none", f"{file},0", tmp_path / "copy.tif"]):
        subprocess.run([program(command[0]), *command[1:]], capture_output=True, check=True)
    with pytest.warns(rasterio.errors.NotGeoreferencedWarning), rasterio.open(tmp_path / "copy.tif") as copy:
        np.testing.assert_array_equal(copy.read(), values)


@pytest.mark.parametrize("suffix", [".tif", ".hdr"])
@pytest.mark.parametrize("others", [{}, {"v": "R860"}])
def test_both_gdals_list_a_maps_classes(suffix, others, gdals, tmp_path):
    cube = as_array(np.stack([VALUES, VALUES]), [660, 860])
    avng_dask.derive(
        cube, tmp_path / f"map{suffix}", formula=others | {"c": "classes(dark: R860 < 0.2, pale: R860 >= 0.2)"}
    )
    for location_info, env in gdals.values():
        name = GDAL_NAMES[suffix].format(tmp_path / "map")
        listed = run(Path(location_info).with_name("gdalinfo"), name, env=env)
        assert re.search(r"<F>1</F>\s*<F>dark</F>\s*<F>31</F>", listed)  # the attribute table, with colours
        assert others or "Color Table" in listed
        if not (others and suffix == ".hdr"):  # GDAL takes ENVI's categories only from a classification's header
            assert re.search(r"Categories:.*1: dark\s*2: pale", listed, re.DOTALL)
