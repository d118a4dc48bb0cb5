"""Our Zarr 3 stores: workers write the chunks, and the metadata is committed last.

zarr-python makes the metadata. Chunks go straight between Blosc and the file system, both ways. That costs a quarter
of zarr-python's way, and lets a lost chunk be an error where Zarr would read it as no data.
"""

from __future__ import annotations

import itertools
import math
import threading
import warnings
from collections.abc import Iterable, Iterator, Mapping
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field
from functools import partial
from typing import Any, Literal, NamedTuple

import numpy as np
from numcodecs import VLenUTF8, blosc

from avng_dask.errors import AvngError, DamagedError, PassingError
from avng_dask.raster.control_points import control_points
from avng_dask.storage.backend import Entry, in_parallel
from avng_dask.storage.location import Location

Manifest = dict[str, int]
"""The size of each object written, by its key in the store."""

Separator = Literal["/", "."]

_LEVEL = 3
_BLOCK_BYTES = 2**17  # Blosc works within the level 2 cache
_Shuffle = Literal["shuffle", "bitshuffle"]
_SHUFFLE_CODES: dict[_Shuffle, int] = {"shuffle": blosc.SHUFFLE, "bitshuffle": blosc.BITSHUFFLE}
_BLOSC_HEADER_BYTES = 16
_TEXT = "str"


def _compress(values: np.ndarray, shuffle: _Shuffle) -> bytes:
    """The same bytes on any thread.

    On the main thread Blosc by default uses threads of its own, which store their blocks in the order that they finish.
    The switch for that is the whole process's and not ours to set, so the work moves to another thread.
    """
    compress = partial(blosc.compress, values, b"lz4", _LEVEL, _SHUFFLE_CODES[shuffle], _BLOCK_BYTES, values.itemsize)
    if blosc.use_threads is None and threading.current_thread() is threading.main_thread():
        with ThreadPoolExecutor(1) as thread:
            return thread.submit(compress).result()
    return compress()


@dataclass(frozen=True)
class ArraySpec:
    """The layout of one array. In a `sparse` one, chunks of nothing but `fill` are not stored."""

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
    separator: Separator = "/"
    """Between the indices in a chunk's key."""

    @property
    def shuffle(self) -> _Shuffle:
        """Blosc shuffles bits only in whole groups of eight values, and otherwise not at all."""
        return "bitshuffle" if self.noisy and math.prod(self.chunks) % 8 == 0 else "shuffle"

    def key(self, index: Iterable[int]) -> str:
        """The name in the store of the chunk at `index`."""
        return self.separator.join([f"{self.name}/c", *map(str, index)])

    @property
    def chunk_counts(self) -> list[int]:
        return [math.ceil(size / chunk) for size, chunk in zip(self.shape, self.chunks, strict=True)]

    def chunk_keys(self) -> list[str]:
        return [self.key(index) for index in itertools.product(*map(range, self.chunk_counts))]

    def encode(self, data: np.ndarray, first_row: int = 0, first_column: int = 0) -> Iterator[tuple[str, bytes]]:
        """Stored objects for `data`, which starts at a chunk's first row and column, and spans every other axis."""
        origin = [{"y": first_row, "x": first_column}.get(dim, 0) for dim in self.dims]
        starts = (range(0, size, chunk) for size, chunk in zip(data.shape, self.chunks, strict=True))
        for start in itertools.product(*starts):
            piece = data[tuple(slice(at, at + chunk) for at, chunk in zip(start, self.chunks, strict=True))]
            if self.sparse and (np.isnan(piece) if piece.dtype.kind == "f" else piece == self.fill).all():
                continue
            if piece.shape != self.chunks:
                padded = np.full(self.chunks, self.fill, self.dtype)
                padded[tuple(map(slice, piece.shape))] = piece
                piece = padded
            index = ((base + at) // chunk for base, at, chunk in zip(origin, start, self.chunks, strict=True))
            yield self.key(index), _compress(np.ascontiguousarray(piece, self.dtype), self.shuffle)


class _Part(NamedTuple):
    """A chunk, what is wanted of it, and where that goes: along one axis, or as tuples for all."""

    chunk: Any
    source: Any
    target: Any


def _compact(index: np.ndarray) -> slice | np.ndarray:
    """A slice, if `index` counts up in ones."""
    is_run = index[-1] - index[0] + 1 == len(index) and (index[1:] > index[:-1]).all()
    return slice(index[0], index[-1] + 1) if is_run else index


def _parts(index: np.ndarray, chunk_size: int) -> Iterator[_Part]:
    chunks = index // chunk_size
    for chunk in sorted(set(chunks.tolist())):
        places = np.flatnonzero(chunks == chunk)
        yield _Part(chunk, _compact(index[places] - chunk * chunk_size), _compact(places))


def _outer(keys: tuple[Any, ...]) -> tuple[Any, ...]:
    """NumPy pairs arrays of indices up, where we mean every combination."""
    if sum(isinstance(key, np.ndarray) for key in keys) <= 1:
        return keys
    return np.ix_(*(np.r_[key] for key in keys))


@dataclass(frozen=True)
class StoredArray:
    """Reads one array of a store, as stored. A chunk that is lost or damaged raises a DamagedError."""

    store: Location
    spec: ArraySpec
    stored_bits: bytes | None = None
    """For a sparse array, a bit for each chunk: whether it was written."""

    def __getitem__(self, keys: tuple[Any, ...]) -> np.ndarray:
        """`keys` has an integer, a slice or an array for each axis. Arrays choose along their axes independently."""
        wanted = [
            np.arange(*key.indices(size)) if isinstance(key, slice) else np.arange(size)[key]
            for size, key in zip(self.spec.shape, keys, strict=True)
        ]
        out = np.empty([index.size for index in wanted], self._dtype)
        return self._fill(wanted, out).reshape([index.size for index in wanted if index.ndim])

    def read_into(self, first_row: int, out: np.ndarray) -> np.ndarray:
        """Fills `out` from `first_row` of the first axis, with the whole of every other axis."""
        return self._fill([first_row + np.arange(len(out)), *map(np.arange, self.spec.shape[1:])], out)

    def expected_keys(self) -> list[str]:
        """Of the chunks that must be in the store. A scalar needs none, as ours only carry attributes."""
        spec = self.spec
        if self.stored_bits is None:
            return spec.chunk_keys() if spec.shape else []
        is_stored = np.unpackbits(np.frombuffer(self.stored_bits, np.uint8), count=math.prod(spec.chunk_counts))
        return [spec.key(index) for index in np.argwhere(is_stored.reshape(spec.chunk_counts)).tolist()]

    def copy_chunks(self, rows: slice, columns: slice, store: Location, spec: ArraySpec) -> Manifest:
        """Copies the chunks of these rows and columns to the array `spec` of `store`, which is chunked alike."""
        spans = [*(slice(0, size) for size in spec.shape[:-2]), rows, columns]
        ranges = (
            range(at.start // size, math.ceil(at.stop / size)) for at, size in zip(spans, spec.chunks, strict=True)
        )

        def copy(index: tuple[int, ...]) -> tuple[str, int]:
            file = self.store / self.spec.key(index)
            if (entry := file.entry()) is None:
                raise PassingError(f"{file}: was removed meanwhile")
            file.copy_to(store / spec.key(index))
            return spec.key(index), entry.size

        return dict(in_parallel(copy, filter(self._was_written, itertools.product(*ranges))))

    @property
    def _dtype(self) -> np.dtype:
        return np.dtype(object if self.spec.dtype == _TEXT else self.spec.dtype)

    def _fill(self, wanted: list[np.ndarray], out: np.ndarray) -> np.ndarray:
        chunks = self.spec.chunks
        if not chunks:
            return self._read_chunk((), out)
        by_axis = (_parts(np.atleast_1d(index), size) for index, size in zip(wanted, chunks, strict=True))
        pieces = [_Part(*zip(*parts, strict=True)) for parts in itertools.product(*by_axis)]

        def paste(piece: _Part) -> None:
            is_box = all(isinstance(key, slice) for key in (*piece.source, *piece.target))
            target = out[piece.target] if is_box else None
            if target is not None and (target.shape, target.dtype) == (chunks, self._dtype) and target.flags.carray:
                self._read_chunk(piece.chunk, target)  # a whole chunk needs no copy
            else:
                chunk = self._read_chunk(piece.chunk, np.empty(chunks, self._dtype))
                out[_outer(piece.target)] = chunk[_outer(piece.source)]

        list(map(paste, pieces) if self.store.is_local or len(pieces) == 1 else in_parallel(paste, pieces))
        return out

    def _was_written(self, index: tuple[int, ...]) -> bool:
        if self.stored_bits is None:
            return bool(index) or (self.store / self.spec.key(index)).visible_entry() is not None
        byte, bit = divmod(int(np.ravel_multi_index(index, self.spec.chunk_counts)), 8)
        return bool(self.stored_bits[byte] & (0x80 >> bit))

    def _read_chunk(self, index: tuple[int, ...], out: np.ndarray) -> np.ndarray:
        if not self._was_written(index):
            out[...] = self.spec.fill
            return out
        file = self.store / self.spec.key(index)
        try:
            _decompress(file.read(), out)
        except FileNotFoundError:
            raise DamagedError(f"{file}: this chunk is missing") from None
        except (RuntimeError, ValueError):
            raise DamagedError(f"{file}: this chunk is damaged") from None
        return out


def _decompress(data: bytes, out: np.ndarray) -> None:
    """Blosc trusts the sizes in its own header, so an object that belies them must not reach it."""
    _, unpacked_bytes, _, packed_bytes = np.frombuffer(data, "<u4", _BLOSC_HEADER_BYTES // 4).tolist()
    is_text = out.dtype == object
    if packed_bytes != len(data) or not (is_text or unpacked_bytes == out.nbytes):
        raise ValueError
    if is_text:
        out[...] = VLenUTF8().decode(blosc.decompress(data)).reshape(out.shape)
    else:
        blosc.decompress(data, out.reshape(-1))


class SmallArray(NamedTuple):
    """An array that is written with the metadata, and not by workers."""

    spec: ArraySpec
    values: np.ndarray


def small_array(name: str, dims: tuple[str, ...], values: np.ndarray, **attrs: Any) -> SmallArray:
    """An array of one chunk, for `commit`."""
    dtype = _TEXT if values.dtype.kind in "UO" else values.dtype.name
    fill = "" if dtype == _TEXT else np.nan if values.dtype.kind == "f" else 0
    return SmallArray(ArraySpec(name, dims, values.shape, values.shape, dtype, fill, attrs), values)


def commit(
    store: Location,
    arrays: Iterable[ArraySpec],
    manifest: Manifest,
    small: Iterable[SmallArray],
    attrs: dict[str, Any],
) -> None:
    """Checks that every chunk arrived, then writes the metadata. The root's zarr.json marks a whole store."""
    present = store.files()
    metadata = last_objects(store, present, arrays, manifest, small, attrs)
    for leftover in present.keys() - manifest.keys() - metadata.keys():
        (store / leftover).remove()
    root = metadata.pop("zarr.json")
    store.write_many(metadata.items())
    (store / "zarr.json").write(root)


def last_objects(
    store: Location,
    present: Mapping[str, Entry],
    arrays: Iterable[ArraySpec],
    manifest: Manifest,
    small: Iterable[SmallArray],
    attrs: dict[str, Any],
) -> dict[str, bytes]:
    """The metadata and the `small` arrays' chunks, by key. Raises unless every other chunk is `present`."""
    import zarr
    from zarr.codecs import BloscCodec

    objects: dict[str, Any] = {}
    group = zarr.create_group(zarr.storage.MemoryStore(objects), attributes=attrs)
    every = [*((spec, None) for spec in arrays), *small]
    for spec, values in every:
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
            chunk_key_encoding={"name": "default", "separator": spec.separator},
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
    return {key: buffer.to_bytes() for key, buffer in objects.items()} | _side_files([spec for spec, _ in every])


def _side_files(specs: list[ArraySpec]) -> dict[str, bytes]:
    """What GDAL needs to place the arrays that lie on a map grid."""
    mappings = {spec.name: spec.attrs for spec in specs if "GeoTransform" in spec.attrs}
    files: dict[str, bytes] = {}
    for spec in specs:
        if mapping := mappings.get(spec.attrs.get("grid_mapping", "")):
            files |= control_points(spec.name, spec.shape, mapping)
    return files


def _separator(meta: dict[str, Any]) -> Separator:
    return meta["chunk_key_encoding"].get("configuration", {}).get("separator", "/")


def unused_separator(store: Location) -> Separator:
    """Zarr allows two in chunks' keys. With the other one, a new store's chunks can lie beside the present store's."""
    if not is_committed(store):
        return "/"
    try:
        arrays = read_root(store)["consolidated_metadata"]["metadata"].values()
        return "/" if all(_separator(meta) == "." for meta in arrays) else "."
    except (AvngError, LookupError, TypeError):  # another tool's, which has the usual one
        return "."


def _stored_chunks(spec: ArraySpec, manifest: Manifest) -> str:
    """A bit for each chunk. It costs by those that were written, which in a mosaic may be few among millions."""
    prefix, stored = spec.key(()) + spec.separator, np.zeros(spec.chunk_counts, bool)
    for key in manifest:
        if key.startswith(prefix):
            stored[tuple(map(int, key.removeprefix(prefix).split(spec.separator)))] = True
    return np.packbits(stored).tobytes().hex()


def read_attrs(store: Location) -> dict[str, Any] | None:
    """The root attributes of a committed store, or None."""
    root = (store / "zarr.json").read_json()
    return root.get("attributes", {}) if isinstance(root, dict) else None


def read_root(store: Location) -> dict[str, Any]:
    """The zarr.json of a committed store, which also holds the metadata of every array."""
    root = (store / "zarr.json").read_json()
    if not isinstance(root, dict):
        raise AvngError(f"{store}: not a whole Zarr store: zarr.json is missing")
    return root


def stored_arrays(store: Location, root: dict[str, Any]) -> dict[str, StoredArray]:
    """Each array that the store's `root` lists."""
    arrays = {}
    for name, meta in root["consolidated_metadata"]["metadata"].items():
        dtype = _TEXT if meta["data_type"] == "string" else meta["data_type"]
        fill = np.nan if meta["fill_value"] == "NaN" else meta["fill_value"]
        chunks = tuple(meta["chunk_grid"]["configuration"]["chunk_shape"])
        dims = tuple(meta.get("dimension_names", ()))
        spec = ArraySpec(name, dims, tuple(meta["shape"]), chunks, dtype, fill, separator=_separator(meta))
        bits = meta["attributes"].get("stored_chunks")
        arrays[name] = StoredArray(store, spec, bytes.fromhex(bits) if bits else None)
    return arrays


def is_as_we_write(root: dict[str, Any]) -> bool:
    """Whether StoredArray can read the store. Another tool may have saved it again, with codecs of its own."""

    def is_readable(meta: dict[str, Any]) -> bool:
        serialiser, *compressors = meta["codecs"]
        is_plain = serialiser["name"] in ("bytes", "vlen-utf8") and isinstance(meta["data_type"], str)
        is_little_endian = serialiser.get("configuration", {}).get("endian") != "big"
        return is_plain and is_little_endian and [codec["name"] for codec in compressors] == ["blosc"]

    return all(map(is_readable, root["consolidated_metadata"]["metadata"].values()))


def expected_chunks(store: Location) -> set[str]:
    """The keys of all the chunks that a committed store must hold."""
    return {key for array in stored_arrays(store, read_root(store)).values() for key in array.expected_keys()}


def is_committed(store: Location) -> bool:
    return (store / "zarr.json").entry() is not None


def remove(store: Location) -> None:
    """zarr.json goes first, so that what an interruption leaves does not pass for a store."""
    (store / "zarr.json").remove()
    store.remove_tree()


def is_whole(store: Location) -> bool:
    """Whether the store is committed, and has lost no chunk."""
    present = store.files()
    return "zarr.json" in present and expected_chunks(store) <= present.keys()
