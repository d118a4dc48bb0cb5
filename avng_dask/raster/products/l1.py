"""The L1 store: a line's radiance, geometry and location on one grid."""

from __future__ import annotations

import json
from collections.abc import Iterator
from dataclasses import asdict, dataclass
from functools import cached_property
from typing import Any, ClassVar, Self

import numpy as np
import xxhash

from avng_dask import flight_ids
from avng_dask.errors import AvngError, DamagedError, PassingError
from avng_dask.raster import zarr
from avng_dask.raster.line import STRIP_ROWS, Block, LineInfo, Obs, Placement
from avng_dask.raster.mapgrid import LookupTable, MapGrid
from avng_dask.raster.products import layout
from avng_dask.raster.products.layout import check_format
from avng_dask.raster.zarr import ArraySpec, Manifest, StoredArray
from avng_dask.storage.location import Location
from avng_dask.storage.nesting import parse_json

FORMAT_VERSION = 1
_LOOKUP_CHUNK_ROWS = 1024


def arrays(info: LineInfo) -> list[ArraySpec]:
    """The layout of an L1 store's arrays, in the order of `Block`'s fields."""

    def cube(name: str, axis: str, bands: int, rows: int, **attrs: Any) -> ArraySpec:
        shape, chunks = (info.lines, bands, info.samples), (min(rows, info.lines), bands, info.samples)
        return ArraySpec(name, ("y", axis, "x"), shape, chunks, "float32", np.nan, attrs)

    radiance_attrs = {"units": info.radiance_units, "comment": "as delivered; -9999 or NaN is no data"}
    return [
        cube("radiance", "wavelength", len(info.wavelength), STRIP_ROWS, **radiance_attrs),
        cube("obs", "obs_band", len(Obs), info.block_rows, band_names=" ".join(band.name.lower() for band in Obs)),
        *layout.location_arrays(info),
        layout.plane(info, "detector_column", "int16", -1, long_name="detector column, from 0; -1 where unknown"),
    ]


def _lookup_arrays(shape: tuple[int, ...]) -> list[ArraySpec]:
    """The row and the column of a `LookupTable`."""
    chunks = (min(_LOOKUP_CHUNK_ROWS, shape[0]), shape[1])
    return [
        ArraySpec(f"lookup_{name}", ("map_y", "map_x"), shape, chunks, "int32", -1, {"long_name": f"{name}, from 0"})
        for name in ("row", "column")
    ]


def checksum(block: Block) -> str:
    """A hash of all the block's values."""
    digest = xxhash.xxh3_64()
    for values in block:
        digest.update(np.ascontiguousarray(values).data)
    return digest.hexdigest()


def identity(info: LineInfo, checksums: list[str]) -> str:
    """A hash of the content, the same wherever and in whichever layout the line was delivered."""
    described = {key: value for key, value in asdict(info).items() if key != "warnings"}
    return xxhash.xxh3_128_hexdigest(json.dumps([described, checksums]).encode())


@dataclass(frozen=True)
class LineStore:
    """What an L1 store and a geometry store have in common. `checksums` has one for each `info.block_rows` rows."""

    LEVEL: ClassVar[str]
    FIRST_ARRAY: ClassVar[int]
    """It holds the fields of `Block` from this one on."""

    where: Location
    info: LineInfo
    checksums: list[str]
    source_files: list[str]
    source_fingerprint: str

    @cached_property
    def identity(self) -> str:
        return identity(self.info, self.checksums)

    @classmethod
    def open(cls, where: Location) -> Self | None:
        """None if there is no committed store."""
        try:
            attrs = zarr.read_attrs(where)
        except PassingError:
            raise
        except AvngError as error:
            raise DamagedError(str(error)) from None
        if attrs is None:
            return None
        check_format(where, attrs, cls.LEVEL, FORMAT_VERSION)
        try:
            info = LineInfo(**parse_json(attrs["line_info"], str(where)))
            if not flight_ids.is_line_id(info.line):
                raise ValueError
            return cls(where, info, attrs["checksums"].split(), attrs["source_files"], attrs["source_fingerprint"])
        except (AvngError, KeyError, TypeError, ValueError):
            raise DamagedError(f"{where}: its attributes are damaged") from None

    def encode(self, start: int, block: Block) -> Iterator[tuple[str, bytes]]:
        """The stored objects of the block that starts at row `start`."""
        for spec, values in list(zip(arrays(self.info), block, strict=True))[self.FIRST_ARRAY :]:
            yield from spec.encode(values, start)

    def commit(self, manifest: Manifest, lookup: LookupTable | None = None) -> None:
        """Makes the store readable, given the `manifest` of its blocks. `lookup` is no part of its identity."""
        specs, manifest = arrays(self.info)[self.FIRST_ARRAY :], dict(manifest)
        attrs: dict[str, Any] = {
            "avng_level": self.LEVEL,
            "format_version": FORMAT_VERSION,
            "flight_id": self.info.line,
            "line_info": json.dumps(asdict(self.info)),
            "checksums": " ".join(self.checksums),
            "source_files": self.source_files,
            "source_fingerprint": self.source_fingerprint,
        }
        if lookup:
            attrs["lookup_grid"] = json.dumps([lookup.grid.crs, lookup.grid.transform, lookup.row.shape])
            for spec, values in zip(_lookup_arrays(lookup.row.shape), (lookup.row, lookup.column), strict=True):
                manifest |= self.where.write_many(spec.encode(values))
                specs.append(spec)
        zarr.commit(self.where, specs, manifest, layout.band_arrays(self.info.bands, self.info.good_band), attrs)

    def read_lookup(self) -> LookupTable | None:
        """The table that puts a line in raw geometry on JPL's map grid, if its delivery had one."""
        described = (zarr.read_attrs(self.where) or {}).get("lookup_grid")
        if described is None:
            return None
        crs, transform, shape = parse_json(described, f"{self.where}: its lookup_grid")
        row, column = (self._read_rows(spec, 0, shape[0]) for spec in _lookup_arrays(tuple(shape)))
        return LookupTable(MapGrid(crs, tuple(transform)), row, column)

    def read_placement(self, start: int, stop: int) -> Placement:
        """The geometry of these rows, without reading their radiance."""
        _, *specs = arrays(self.info)
        return Placement(*(self._read_rows(spec, start, stop) for spec in specs))

    def _read_rows(self, spec: ArraySpec, start: int, stop: int) -> np.ndarray:
        return StoredArray(self.where, spec).read_into(start, np.empty((stop - start, *spec.shape[1:]), spec.dtype))


class GeometryStore(LineStore):
    """L1 without its radiance, which a run holds where no L1 is kept."""

    LEVEL, FIRST_ARRAY = "geometry", 1


class L1(LineStore):
    """A line's radiance as delivered, with its geometry."""

    LEVEL, FIRST_ARRAY = "L1", 0

    def read(self, start: int, radiance: np.ndarray) -> Block:
        """Reads the block that starts at row `start` into `radiance` (row, band, column), and checks its checksum."""
        spec, *_ = arrays(self.info)
        StoredArray(self.where, spec).read_into(start, radiance)
        block = Block(radiance, *self.read_placement(start, start + len(radiance)))
        if checksum(block) != self.checksums[start // self.info.block_rows]:
            raise DamagedError(f"{self.where}: rows from {start} are damaged: they differ from what was ingested")
        return block
