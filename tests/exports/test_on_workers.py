"""A file that workers make has the bytes of one that is made here, and they do not pass through the client."""

import numpy as np
import pytest
from distributed import Client, get_task_stream

import avng_dask
from avng_dask import Settings
from avng_dask.engine.runner import Runner
from avng_dask.errors import PassingError
from avng_dask.exports.export import write_view
from avng_dask.raster.writing import OutputVariable, View
from avng_dask.raster.zarr_dataset import open_stored
from avng_dask.storage import assembly
from avng_dask.storage.location import Location
from tests.exports.test_tiles import GRID, SHAPE, stored
from tests.support import digests
from tools import proxy as faults

SUFFIXES = ".tif", ".nc", ".hdr"


def files_in(folder):
    return {name: digest for name, digest in digests(folder).items() if not name.endswith(".avng")}


def turned_view():
    """Wider than ENVI writes at once, and partly outside the source."""
    down, across = np.indices((600, 1100)) * 0.9
    row, column = (0.8 * down + 0.6 * across).astype(int), (0.8 * across - 0.6 * down).astype(int)
    row[(row >= SHAPE[0]) | (column < 0) | (column >= SHAPE[1])] = -1
    return View(row.shape, GRID, lookup=lambda *window: (row[window], column[window]))


@pytest.mark.parametrize("view", [View(SHAPE, GRID), turned_view()], ids=["as stored", "turned"])
@pytest.mark.parametrize("suffix", SUFFIXES)
def test_parts_on_a_shared_disk_make_the_same_file(suffix, view, cluster, tmp_path, monkeypatch):
    monkeypatch.setattr(assembly, "PART_BYTES", 2**18)  # so that pieces and rows lie across parts
    dataset, root = open_stored(stored(tmp_path)[0]), Location.of(tmp_path)
    variables = [OutputVariable.of(dataset, "v")]
    write_view(root / f"here/a{suffix}", dataset, variables, view)
    with Runner.for_settings(Settings(**cluster)) as runner:
        write_view(root / f"there/a{suffix}", dataset, variables, view, runner)
    assert files_in(root / "there") == files_in(root / "here")


@pytest.mark.parametrize("suffix", SUFFIXES)
def test_raw_geometry_goes_to_a_bucket_by_tasks_named_export(suffix, landscape_product, cluster, s3, tmp_path):
    avng_dask.export(landscape_product, tmp_path / f"a{suffix}", bands="500-700")
    with Client(cluster["scheduler"], set_as_default=False) as client, get_task_stream(client) as stream:
        for _ in ("first", "in the place of the first"):
            avng_dask.export(landscape_product, str(s3 / f"a{suffix}"), bands="500-700", scheduler=client)
    assert files_in(s3) == files_in(tmp_path)
    assert any("export-" in str(task["key"]) for task in stream.data)


def test_a_failed_part_leaves_the_earlier_file_and_no_upload(landscape_product, cluster, s3, proxy):
    file = str(s3 / "a.tif")
    avng_dask.export(landscape_product, file, bands=[550])
    before = digests(s3)
    proxy.rule = lambda request: faults.DENIED if "partNumber" in request.query else None
    with pytest.raises(PassingError, match="not allowed to write"):
        avng_dask.export(landscape_product, file, bands=[860], **cluster)
    assert digests(s3) == before
    bucket, prefix = s3.url.split("/")[2:]
    assert not s3.fs.call_s3("list_multipart_uploads", Bucket=bucket, Prefix=prefix).get("Uploads")
