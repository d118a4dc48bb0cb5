"""A raster format needs one new file, and no other change."""

import importlib
import sys

import numpy as np
import pytest
import xarray as xr

import avng_dask
from avng_dask.raster import formats
from avng_dask.raster.opening import is_image
from avng_dask.storage.location import Location
from tests.analysis.cubes import GRID, at, mixtures
from tests.support import refused, small_scene
from tests.viewer.support import ask
from tools.scenes import NM

TOY = '''
"""A NumPy archive after a mark: `counts` (band, row, column), `wavelength`, and perhaps `crs` and `transform`."""

import io
from dataclasses import dataclass

import numpy as np

from avng_dask.raster.decoding import Packing
from avng_dask.raster.formats.base import RasterFormat
from avng_dask.raster.frame import Frame
from avng_dask.raster.image import Image, ImageVariable, Reader, tile_for
from avng_dask.raster.mapgrid import MapGrid
from avng_dask.raster.wavelengths import StatedBands
from avng_dask.storage.location import Location

MARK = b"TOY!"


def arrays(file):
    return np.load(io.BytesIO(file.read()[len(MARK) :]))


@dataclass(frozen=True)
class ToyReader(Reader):
    file: Location

    def stored(self, window, index):
        return arrays(self.file)["counts"][index, window.rows, window.columns]


class Toy(RasterFormat):
    def recognises(self, where, head):
        return head is not None and head.startswith(MARK)

    def open(self, where):
        held = arrays(where)
        shape = held["counts"].shape[1:]
        grid = MapGrid(str(held["crs"]), tuple(held["transform"].tolist())) if "crs" in held else None
        packing, bands = Packing(scale=1e-4, fill=-1), StatedBands(held["wavelength"])
        cube = ImageVariable("reflectance", ToyReader(where), packing, bands=bands, is_integer=True)
        return Image(Frame(str(where), *shape, tile_for(*shape), grid), {cube.name: cube}, files=(where,))


FORMATS = (Toy(),)
'''


@pytest.fixture
def toy_format(tmp_path, monkeypatch):
    """One new file, as if it lay in avng_dask/raster/formats."""
    (folder := tmp_path / "formats").mkdir()
    (folder / "toy.py").write_text(TOY)
    monkeypatch.setattr(formats, "__path__", [*formats.__path__, str(folder)])
    importlib.invalidate_caches()
    yield
    sys.modules.pop("avng_dask.raster.formats.toy", None)


def save_toy(file, reflectance, wavelength=NM, grid=GRID):
    counts = np.nan_to_num(np.rint(np.asarray(reflectance) * 1e4), nan=-1).astype(np.int16)
    with file.open("wb") as stream:
        stream.write(b"TOY!")
        np.savez(stream, counts=counts, wavelength=wavelength, **(vars(grid) if grid else {}))
    return file


@pytest.fixture
def cube():
    cube = mixtures()[0].round(4)
    cube[:, 0, 0] = np.nan
    return cube


def test_a_format_is_unknown_without_its_file(cube, tmp_path):
    with refused("a.toy", "is no GeoTIFF or NetCDF file"):
        avng_dask.derive(save_toy(tmp_path / "a.toy", cube), layers="ndvi")


def test_a_table_that_starts_as_netcdf_does_is_no_image(tmp_path):
    (tmp_path / "a.csv").write_text("CDF,value\n0.5,1\n")
    assert not is_image(Location.of(tmp_path / "a.csv"))


def test_derive_reads_a_new_format(toy_format, cube, tmp_path):
    made = avng_dask.derive(save_toy(tmp_path / "a.toy", cube), tmp_path / "a.zarr", formula="near=R860")
    np.testing.assert_allclose(xr.open_zarr(made).near, at(cube, 860), rtol=1e-5)


def test_mosaic_reads_a_new_format(toy_format, cube, tmp_path):
    west, east = cube.where(cube.x < cube.x[6]), cube.where(cube.x > cube.x[2])
    files = [save_toy(tmp_path / f"{name}.toy", half) for name, half in (("west", west), ("east", east))]
    made = xr.open_zarr(avng_dask.mosaic(files, tmp_path / "a.zarr"))
    np.testing.assert_allclose(at(made.reflectance, 860), at(cube, 860), atol=1e-4)


def test_validate_reads_a_new_format(toy_format, bench, tmp_path):
    product = bench.process(small_scene())
    l2 = avng_dask.open_l2(product)
    reference = save_toy(tmp_path / "a.toy", l2.reflectance + 0.01, l2.wavelength.values, grid=None)
    (matchup,) = avng_dask.validate(product, reference)["matchups"]
    assert matchup["bias"] == pytest.approx(-0.01, abs=1e-4) and matchup["pixels"] == 48


def test_view_reads_a_new_format(toy_format, cube, tmp_path):
    with avng_dask.view(save_toy(tmp_path / "a.toy", cube), block=False, browser=False) as viewer:
        patch = ask(viewer, "patch", variable=0, layers=(100,), down=0, across=0, stride=1)
    np.testing.assert_allclose(np.frombuffer(patch, "<f4").reshape(cube.shape[1:]), cube[100], rtol=1e-5)
