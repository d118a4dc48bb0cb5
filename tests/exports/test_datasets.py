"""What `correct` returns goes wherever a product does."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import rasterio

import avng_dask
from avng_dask.simulation import surfaces
from tests.support import refused, small_scene
from tests.validation.support import FINE, NOW, targets

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def line(tmp_path_factory, cluster):
    """A delivery, its product, and its Dataset from `correct`."""
    folder = tmp_path_factory.mktemp("datasets")
    delivery = small_scene().write(folder / "line")
    product = avng_dask.process(delivery, folder / "out", aod=0.2, **cluster)
    return delivery, product, avng_dask.correct(avng_dask.open_delivery(delivery), aod=0.2)


@pytest.mark.parametrize(
    ("suffix", "read"), [(".tif", "{}.tif"), (".hdr", "{}.img"), (".nc", "netcdf:{}.nc:reflectance")]
)
def test_its_export_is_the_products(suffix, read, line, tmp_path):
    found = []
    for name, source in (("a", line[1]), ("b", line[2])):
        avng_dask.export(source, tmp_path / f"{name}{suffix}", bands="500-900")
        with rasterio.open(read.format(tmp_path / name)) as raster:
            found.append((raster.read(masked=True) * raster.scales[0]).filled(np.nan))
    assert np.nanmax(found[0]) > 0.2 and not list(tmp_path.glob(".avng-*"))
    np.testing.assert_allclose(*found, atol=1e-4)


def test_its_match_ups_are_the_products_also_when_cropped(line, tmp_path):
    table = targets(
        tmp_path,
        ("soil", 2, 1, NOW, "reflectance", surfaces.soil(FINE) + 0.02),
        ("gps", 2, 1, NOW, "water_vapour", 1.7),
    )
    expected = avng_dask.validate(line[1], table)
    for dataset in (line[2], avng_dask.open_l2(line[1]).isel(y=slice(1, None))):
        found = avng_dask.validate(dataset, table)
        assert [each["bias"] for each in found["matchups"]] == pytest.approx(
            [each["bias"] for each in expected["matchups"]], abs=2e-3
        )
        assert len(json.loads(json.dumps(found))["matchups"]) == 2
    (folder,) = Path(line[1].product).rglob("matchups.csv")
    written, spectra = pd.read_csv(folder), pd.read_csv(folder.with_name("spectra.csv"))
    assert list(written.bias) == pytest.approx([each["bias"] for each in expected["matchups"]], rel=1e-4)
    assert (spectra.retrieved - spectra.reference)[spectra.scored.astype(bool)].mean() == pytest.approx(-0.02, abs=2e-3)
    assert {"spectrum-1.png", "water_vapour.png"} <= {file.name for file in folder.parent.iterdir()}


def test_another_object_is_refused_by_name(line, tmp_path):
    table = targets(tmp_path, ("gps", 2, 1, NOW, "water_vapour", 1.7))
    for verb, argument in ((avng_dask.export, tmp_path / "a.tif"), (avng_dask.validate, table)):
        with refused("a Dataset from `correct`", "DataArray"):
            verb(line[2].reflectance, argument)
        with refused("has no 'longitude'"):
            verb(line[2].drop_vars("longitude"), argument)


def test_a_delivery_opens_within_a_box(line):
    whole = avng_dask.open_delivery(line[0])
    part = whole.isel(y=slice(2, 5), x=slice(3, 7))
    box = [
        float(end(part[name])) + margin
        for end, margin in ((np.min, -1e-5), (np.max, 1e-5))
        for name in ("longitude", "latitude")
    ]
    boxed = avng_dask.open_delivery(line[0], bbox=box)
    np.testing.assert_array_equal(boxed.radiance, part.radiance)
    assert avng_dask.correct(boxed, aod=0.2).reflectance.sizes["x"] == 4
    with refused("box"):
        avng_dask.open_delivery(line[0], bbox=(0, 0, 1, 1))
