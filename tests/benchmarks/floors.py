"""What the product is timed against: the same bytes copied or moved, and a correction in plain NumPy."""

import os
import shutil
import time
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import dask
import dask.array as da
import numpy as np
import s3fs
import zarr
from obstore.store import S3Store

from tests.benchmarks.timing import seconds_of
from tools import scenes

BANDS = 425


def read_block(file, start, rows, width):
    return np.fromfile(file, np.float32, rows * BANDS * width, offset=start * BANDS * width * 4).reshape(
        rows, BANDS, width
    )


def envi_array(file, lines, width, rows):
    blocks = [(start, min(rows, lines - start)) for start in range(0, lines, rows)]
    read = dask.delayed(read_block)
    return da.concatenate(
        [da.from_delayed(read(file, start, n, width), (n, BANDS, width), np.float32) for start, n in blocks]
    )


def store(array, path):
    codec = zarr.codecs.BloscCodec(cname="lz4", shuffle="shuffle")
    target = zarr.create_array(path, shape=array.shape, chunks=array.chunksize, dtype=array.dtype, compressors=codec)
    da.store(array, target, lock=False, scheduler="threads")
    return target


def copy_floor(file, lines, width, scratch, convert=lambda block: (block * np.float32(100)).astype(np.int16)):
    """ENVI to float32 Zarr to int16 Zarr, with lz4 and threaded Dask."""
    os.sync()
    start = time.perf_counter()
    l1 = store(envi_array(file, lines, width, 20), scratch / "floor" / "l1")
    store(da.from_zarr(l1).map_blocks(convert, dtype=np.int16), scratch / "floor" / "l2")
    seconds = time.perf_counter() - start
    shutil.rmtree(scratch / "floor")
    return seconds


def with_s3fs():
    fs = s3fs.S3FileSystem(skip_instance_cache=True, max_concurrency=1)

    def get(key, start, stop):
        return fs.cat_file(f"avng/{key}", start=start, end=stop)

    return get, lambda objects: fs.pipe({f"avng/{key}": data for key, data in objects.items()}, batch_size=8)


def with_obstore():
    bucket = S3Store("avng", client_options={"allow_http": True, "timeout": "10m"})

    def put(objects):
        with ThreadPoolExecutor(4) as pool:
            list(pool.map(partial(bucket.put, use_multipart=False), objects, objects.values()))

    return lambda key, start, stop: bucket.get_range(key, start=start, end=stop), put


def transfer_floor(source, stored, client, blocks):
    """Fetches every file under `source` once, and uploads objects of the `stored` sizes."""
    get, put = client()
    sizes = {name: entry.size for name, entry in source.files().items()}
    filler = np.random.default_rng(1).bytes(max(stored))

    def move(block):
        for name, size in sizes.items():
            start, stop = (size * edge // blocks for edge in (block, block + 1))
            if stop > start:
                get(f"{source.name}/{name}", start, stop)
        put({f"{client.__name__}/{block}/{n}": filler[:size] for n, size in enumerate(stored[block::blocks])})

    with ThreadPoolExecutor(4) as pool:
        return seconds_of(lambda: list(pool.map(move, range(blocks))))


def numpy_correction():
    """Eq. 1 in vectorised NumPy, with terms interpolated in AOD and water vapour alone, and a CIBR for the latter."""
    atmosphere, sight = scenes.atmosphere_for(), scenes.viewing_for(scenes.STATE)
    aods, waters = np.linspace(0, 1, 11), np.linspace(0.2, 5, 13)
    grounds = np.array([0, 0.25, 0.5])
    three = np.array([[atmosphere.radiance(grounds, np.repeat(sight, 3, 2), a, w)[0] for w in waters] for a in aods])
    path, low, high = np.moveaxis(three, -1, 0)
    albedo = np.clip(2 * (high - 2 * low + path) / (high - low + 1e-9), 0, 0.5)
    transmittance = (high - path) * (1 - 0.5 * albedo) / 0.5
    table = np.stack([path, transmittance + 1e-9, albedo], axis=2).astype(np.float32)
    left, middle, right = (scenes.BANDS.nearest(nm) for nm in (867, 940, 1009))
    curve = 2 * high[2, :, middle] / (high[2, :, left] + high[2, :, right])

    def correct(block):
        spectra = block.transpose(0, 2, 1)
        place = np.interp(-2 * spectra[..., middle] / (spectra[..., left] + spectra[..., right]), -curve, np.arange(13))
        w = place.astype(int).clip(0, 11)
        across, a, up = (place - w).astype(np.float32)[..., None, None], np.full_like(w, 2), np.float32(0.3)
        lower, upper = (table[i, w] + across * (table[i, w + 1] - table[i, w]) for i in (a, a + 1))
        path, transmittance, albedo = np.moveaxis(lower + up * (upper - lower), 2, 0)
        y = (spectra - path) / transmittance
        return np.nan_to_num(1e4 * y / (1 + albedo * y)).clip(-32767, 32767).astype(np.int16).transpose(0, 2, 1)

    return correct
