"""Zarr 3 stores whose chunks are written by workers and whose metadata is written last.

zarr-python makes the metadata and is how users read. Chunks go straight from Blosc to the file system,
which spares zarr-python's copies and lets a missing chunk be an error and not a fill value.
"""

from __future__ import annotations

import itertools
import math
import warnings
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, Literal, NamedTuple

import numpy as np
from numcodecs import blosc

from avng_dask.errors import AvngError, DamagedError, PassingError
from avng_dask.storage.location import Location

if TYPE_CHECKING:
    import xarray as xr

blosc.use_threads = False  # Dask owns the threads

Manifest = dict[str, int]
"""The size of each object written, by its key in the store."""

_LEVEL = 3
_BLOCK_BYTES = 2**17  # Blosc works within the level 2 cache
_Shuffle = Literal["shuffle", "bitshuffle"]
_SHUFFLE_CODES: dict[_Shuffle, int] = {"shuffle": blosc.SHUFFLE, "bitshuffle": blosc.BITSHUFFLE}


@dataclass(frozen=True)
class ArraySpec:
    """In a `sparse` array, chunks of nothing but `fill` are not stored."""

    name: str
    dims: tuple[str, ...]
    shape: tuple[int, ...]
    chunks: tuple[int, ...]
    dtype: str
    fill: Any
    attrs: dict[str, Any] = field(default_factory=dict)
    sparse: bool = False
    noisy: bool = False
    """Whether its lowest bits are noise. Sorted by bit, lz4 passes over those quickly and packs the rest better."""

    @property
    def shuffle(self) -> _Shuffle:
        """Blosc shuffles bits only in whole groups of eight values, and otherwise not at all."""
        return "bitshuffle" if self.noisy and math.prod(self.chunks) % 8 == 0 else "shuffle"

    def key(self, index: Iterable[int]) -> str:
        return f"{self.name}/c/" + "/".join(map(str, index))

    @property
    def chunk_counts(self) -> list[int]:
        return [math.ceil(size / chunk) for size, chunk in zip(self.shape, self.chunks, strict=True)]

    def chunk_keys(self) -> list[str]:
        return [self.key(index) for index in itertools.product(*map(range, self.chunk_counts))]

    def encode(self, data: np.ndarray, first_row: int = 0, first_column: int = 0) -> Iterator[tuple[str, bytes]]:
        """Stored objects for `data`, which starts at a chunk's first row and column, and spans every other axis."""
        origin = [{"y": first_row, "x": first_column}.get(dim, 0) for dim in self.dims]
        starts = (range(0, size, chunk) for size, chunk in zip(data.shape, self.chunks, strict=True))
        shuffle = _SHUFFLE_CODES[self.shuffle]
        for start in itertools.product(*starts):
            piece = data[tuple(slice(at, at + chunk) for at, chunk in zip(start, self.chunks, strict=True))]
            if self.sparse and (np.isnan(piece) if piece.dtype.kind == "f" else piece == self.fill).all():
                continue
            if piece.shape != self.chunks:
                padded = np.full(self.chunks, self.fill, self.dtype)
                padded[tuple(map(slice, piece.shape))] = piece
                piece = padded
            index = ((base + at) // chunk for base, at, chunk in zip(origin, start, self.chunks, strict=True))
            piece = np.ascontiguousarray(piece, self.dtype)
            yield self.key(index), blosc.compress(piece, b"lz4", _LEVEL, shuffle, _BLOCK_BYTES, piece.itemsize)

    def read(self, store: Location, first_row: int, out: np.ndarray) -> np.ndarray:
        """Fills `out` from an array that is chunked along its first axis alone."""
        for row in range(0, len(out), self.chunks[0]):
            file = store / self.key([(first_row + row) // self.chunks[0]] + [0] * (len(self.chunks) - 1))
            target = out[row : row + self.chunks[0]]
            whole = target if target.shape == self.chunks else np.empty(self.chunks, self.dtype)
            read_chunk(file, whole)
            if whole is not target:
                target[:] = whole[: len(target)]
        return out


def read_chunk(file: Location, out: np.ndarray, *, cached: bool = True) -> np.ndarray:
    try:
        data = file.read() if cached else file.read_uncached()
        # Blosc trusts the sizes in its own header, so a short object must not reach it.
        if len(data) < 16 or np.frombuffer(data, "<u4", 4)[1::2].tolist() != [out.nbytes, len(data)]:
            raise ValueError
        blosc.decompress(data, out)
    except FileNotFoundError:
        raise DamagedError(f"{file}: this chunk is missing") from None
    except (RuntimeError, ValueError):
        raise DamagedError(f"{file}: this chunk is damaged") from None
    return out


class SmallArray(NamedTuple):
    spec: ArraySpec
    values: np.ndarray


def small_array(name: str, dims: tuple[str, ...], values: np.ndarray, **attrs: Any) -> SmallArray:
    """An array of one chunk, for `commit`."""
    dtype = "str" if values.dtype.kind in "UO" else values.dtype.name
    fill = "" if dtype == "str" else np.nan if values.dtype.kind == "f" else 0
    return SmallArray(ArraySpec(name, dims, values.shape, values.shape, dtype, fill, attrs), values)


def commit(
    store: Location,
    arrays: Iterable[ArraySpec],
    manifest: Manifest,
    small: Iterable[SmallArray],
    attrs: dict[str, Any],
) -> None:
    """Checks that every chunk arrived, then writes the metadata. The root's zarr.json marks a whole store."""
    import zarr
    from zarr.codecs import BloscCodec

    present = store.files()
    objects: dict[str, Any] = {}
    group = zarr.create_group(zarr.storage.MemoryStore(objects), attributes=attrs)
    for spec, values in [*((spec, None) for spec in arrays), *small]:
        array_attrs = spec.attrs
        if spec.sparse:
            array_attrs = array_attrs | {"stored_chunks": _stored_chunks(spec, manifest)}
        elif values is None and (unwritten := set(spec.chunk_keys()) - manifest.keys()):
            raise PassingError(f"{store / min(unwritten)}: this chunk was never written")
        array = group.create_array(
            spec.name,
            shape=spec.shape,
            chunks=spec.chunks,
            dtype=spec.dtype,
            fill_value=spec.fill,
            compressors=BloscCodec(cname="lz4", clevel=_LEVEL, shuffle=spec.shuffle, blocksize=_BLOCK_BYTES),
            dimension_names=spec.dims,
            attributes=array_attrs,
            config={"write_empty_chunks": True},
        )
        if values is not None:
            array[...] = values
    with warnings.catch_warnings(action="ignore"):  # consolidation is a zarr-python extension
        zarr.consolidate_metadata(group.store)
    for key, size in manifest.items():
        if key not in present or present[key].size != size:
            raise PassingError(f"{store / key}: this chunk was lost after it was written")
    metadata = {key: buffer.to_bytes() for key, buffer in objects.items()}
    for leftover in present.keys() - manifest.keys() - metadata.keys():
        (store / leftover).remove()
    root = metadata.pop("zarr.json")
    store.write_many(metadata.items())
    (store / "zarr.json").write(root)


def _stored_chunks(spec: ArraySpec, manifest: Manifest) -> str:
    """A bit for each chunk. It costs by those that were written, which in a mosaic may be few among millions."""
    prefix, stored = spec.key(()), np.zeros(spec.chunk_counts, bool)
    for key in manifest:
        if key.startswith(prefix):
            stored[tuple(map(int, key.removeprefix(prefix).split("/")))] = True
    return np.packbits(stored).tobytes().hex()


def read_attrs(store: Location) -> dict[str, Any] | None:
    """The root attributes of a sealed store, or None."""
    root = (store / "zarr.json").read_json()
    return root.get("attributes", {}) if isinstance(root, dict) else None


def expected_chunks(store: Location) -> set[str]:
    root = (store / "zarr.json").read_json()
    if not isinstance(root, dict):
        raise AvngError(f"{store}: not a whole Zarr store: zarr.json is missing")
    keys: set[str] = set()
    for name, meta in root["consolidated_metadata"]["metadata"].items():
        if meta["shape"]:
            chunks = meta["chunk_grid"]["configuration"]["chunk_shape"]
            spec = ArraySpec(name, (), meta["shape"], chunks, "", None)
            if bits := meta["attributes"].get("stored_chunks"):
                stored = np.unpackbits(np.frombuffer(bytes.fromhex(bits), np.uint8), count=math.prod(spec.chunk_counts))
                keys.update(map(spec.key, np.argwhere(stored.reshape(spec.chunk_counts)).tolist()))
            else:
                keys.update(spec.chunk_keys())
    return keys


def is_committed(store: Location) -> bool:
    return (store / "zarr.json").entry() is not None


def remove(store: Location) -> None:
    """The seal goes first, so that what an interruption leaves does not pass for a store."""
    (store / "zarr.json").remove()
    store.remove_tree()


def is_whole(store: Location) -> bool:
    present = store.files()
    return "zarr.json" in present and expected_chunks(store) <= present.keys()


def open_dataset(store: Location, **options: Any) -> xr.Dataset:
    """Like `xarray.open_zarr`, except that reading a lost chunk raises."""
    import xarray as xr
    from zarr.storage import LocalStore

    from avng_dask.raster.zarr_store import LocationStore
    from avng_dask.raster.zarr_strict import StrictStore

    expected = expected_chunks(store)
    inner = LocalStore(store.url, read_only=True) if store.is_local else LocationStore(store)
    return xr.open_zarr(StrictStore(inner, str(store), expected), **options)
