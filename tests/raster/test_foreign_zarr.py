"""Zarr stores that other software wrote: what is fetched of them, and what is said of broken ones."""

import json
import re

import numpy as np
import pytest
import xarray as xr
from zarr.codecs import BloscCodec, GzipCodec, ShardingCodec, ZstdCodec

from avng_dask import AvngError, derive
from avng_dask.raster.frame import Window
from avng_dask.raster.opening import open_image

pytestmark = pytest.mark.filterwarnings("ignore:Consolidated metadata")

VALUES = np.random.default_rng(0).random((4, 128, 128), np.float32)


def cube(values=VALUES):
    return xr.Dataset({"reflectance": (("wavelength", "y", "x"), values)}, {"wavelength": [500.0, 600, 700, 800]})


@pytest.mark.parametrize("index_location", ["end", "start"])
def test_of_a_shard_in_a_bucket_only_the_index_and_the_wanted_chunk_are_fetched(index_location, proxy, s3, tmp_path):
    values, local = VALUES.copy(), tmp_path / "sharded.zarr"
    values[2:] = np.nan  # so the second shard is absent
    shards = ShardingCodec(chunk_shape=(1, 16, 16), index_location=index_location)
    encoding = {"chunks": (2, 128, 128), "serializer": shards, "compressors": None}
    cube(values).to_zarr(local, encoding={"reflectance": encoding})
    s3.write_many((str(file.relative_to(local)), file.read_bytes()) for file in local.rglob("*") if file.is_file())
    shard_bytes, fetched = (local / "reflectance/c/0/0/0").stat().st_size, []
    assert not (local / "reflectance/c/1/0/0").exists()

    def count_bytes(request):
        if request.action == "get" and request.key.endswith("reflectance/c/0/0/0"):
            span = re.fullmatch(r"bytes=(\d+)-(\d+)", request.headers.get("range", ""))
            fetched.append(int(span[2]) - int(span[1]) + 1 if span else shard_bytes)

    variable = open_image(s3).variables["reflectance"]
    proxy.rule = count_bytes
    found = variable.read(Window(slice(16, 32), slice(32, 48)), np.array([1, 3]))
    np.testing.assert_array_equal(found, values[[1, 3], 16:32, 32:48])
    index_bytes = 2 * 8 * 8 * 16 + 4  # an offset and a length for each chunk, and a checksum
    assert sum(fetched) == index_bytes + values[0, :16, :16].nbytes
    np.testing.assert_array_equal(variable.read(Window(slice(0, 128), slice(0, 128))), values)


METADATA = [(3, "zarr.json"), (3, "reflectance/zarr.json"), (2, ".zattrs"), (2, "reflectance/.zattrs")]


@pytest.mark.parametrize("depth", [100, 100_000])
@pytest.mark.parametrize(("zarr_format", "name"), METADATA)
def test_deeply_nested_metadata_is_refused(zarr_format, name, depth, tmp_path):
    store = tmp_path / "deep.zarr"
    cube(VALUES[:, :2, :2]).to_zarr(store, zarr_format=zarr_format, consolidated=False)
    metadata = json.loads((store / name).read_text())
    metadata.get("attributes", metadata)["note"] = "NESTED"
    (store / name).write_text(json.dumps(metadata).replace('"NESTED"', "[" * depth + "]" * depth))
    with pytest.raises(AvngError, match=r"deep\.zarr.*nested more than 64 levels"):
        open_image(store)


@pytest.mark.parametrize("content", ["{", "[]", '{"zarr_format": 3, "node_type": "array", "shape": "tall"}'])
@pytest.mark.parametrize("name", ["zarr.json", "reflectance/zarr.json"])
def test_broken_metadata_is_an_error_that_names_the_store(name, content, tmp_path):
    store = tmp_path / "broken.zarr"
    cube(VALUES[:, :2, :2]).to_zarr(store, consolidated=False)
    (store / name).write_text(content)
    with pytest.raises(AvngError, match=r"broken\.zarr"):
        derive(store, formula="v=R600")


@pytest.mark.parametrize("codec", [BloscCodec(), GzipCodec(), ZstdCodec(), None])
def test_a_damaged_chunk_is_an_error_that_names_the_store(codec, tmp_path):
    store = tmp_path / "damaged.zarr"
    cube(VALUES[:, :9, :9]).to_zarr(store, encoding={"reflectance": {"compressors": codec}})
    (store / "reflectance/c/0/0/0").write_bytes(b"not what was written, nor of its size")
    with pytest.raises(AvngError, match=r"damaged\.zarr: 'reflectance' has a damaged chunk"):
        derive(store, formula="v=R600")
