"""The L1 store: a line's radiance, geometry and location on one grid."""

from __future__ import annotations

import json
from dataclasses import asdict, dataclass
from datetime import datetime
from functools import cached_property
from typing import Any

import numpy as np
import xxhash

from avng_dask.bands import Bands
from avng_dask.errors import AvngError, DamagedError
from avng_dask.io import naming
from avng_dask.io.deliveries.delivery import Block
from avng_dask.io.deliveries.geometry import Obs
from avng_dask.io.location import Location
from avng_dask.io.rasters.mapgrid import MapGrid
from avng_dask.io.stores import store
from avng_dask.io.stores.store import ArraySpec, Receipts

FORMAT_VERSION = 1
STRIP_ROWS = 20
"""Rows in a stored radiance chunk, and in an AOD box."""

_BLOCK_PIXELS = 52_000
_BLOCK_ROWS = 80


def block_rows(samples: int) -> int:
    """Rows in the other stored chunks. It depends on nothing but the width, so racing runs write the same objects."""
    return min(max(_BLOCK_PIXELS // samples // STRIP_ROWS, 1) * STRIP_ROWS, _BLOCK_ROWS)


def check_format(where: Location, attrs: dict[str, Any], level: str, newest: int) -> None:
    if attrs.get("avng_level") != level:
        raise AvngError(f"{where}: not an avng-dask {level} store")
    if attrs["format_version"] > newest:
        raise AvngError(f"{where}: {level} format {attrs['format_version']} is from a newer avng-dask; upgrade")


@dataclass(frozen=True)
class LineInfo:
    """All that is known of a line apart from its pixels."""

    line: str
    lines: int
    samples: int
    wavelength: list[float]
    fwhm: list[float]
    dead_bands: list[int]
    listed_bad_bands: list[int]
    earth_sun_distance: float
    radiance_units: str
    has_elevation: bool
    crs: str | None
    transform: list[float] | None
    simulated: bool
    warnings: list[str]

    @cached_property
    def bands(self) -> Bands:
        live = ~np.isin(np.arange(len(self.wavelength)), self.dead_bands)
        return Bands(np.array(self.wavelength), np.array(self.fwhm), live)

    @property
    def good_band(self) -> np.ndarray:
        return self.bands.good & ~np.isin(np.arange(len(self.wavelength)), self.listed_bad_bands)

    @property
    def grid(self) -> MapGrid | None:
        return MapGrid(self.crs, tuple(self.transform)) if self.crs and self.transform else None

    @property
    def start(self) -> datetime:
        start = naming.start_time(self.line)
        assert start is not None, "checked when the delivery was inspected"
        return start

    @property
    def block_rows(self) -> int:
        return min(block_rows(self.samples), self.lines)

    def plane(self, name: str, dtype: str, fill: Any, sparse: bool = False, **attrs: Any) -> ArraySpec:
        shape, chunks = (self.lines, self.samples), (self.block_rows, self.samples)
        return ArraySpec(name, ("y", "x"), shape, chunks, dtype, fill, attrs, sparse)

    def location_arrays(self) -> list[ArraySpec]:
        return [
            self.plane("longitude", "float64", np.nan, standard_name="longitude", units="degrees_east"),
            self.plane("latitude", "float64", np.nan, standard_name="latitude", units="degrees_north"),
            self.plane("elevation", "float32", np.nan, standard_name="surface_altitude", units="m"),
        ]

    def band_arrays(self) -> list[tuple[ArraySpec, np.ndarray]]:
        axis, bands = ("wavelength",), self.bands
        return [
            store.small_array("wavelength", axis, bands.wavelength, standard_name="radiation_wavelength", units="nm"),
            store.small_array("fwhm", axis, bands.fwhm, long_name="full width at half maximum", units="nm"),
            store.small_array("good_band", axis, self.good_band, long_name="whether the band carries ground signal"),
        ]


def arrays(info: LineInfo) -> list[ArraySpec]:
    """In the order of `Block`'s fields."""

    def cube(name: str, axis: str, bands: int, rows: int, **attrs: Any) -> ArraySpec:
        shape, chunks = (info.lines, bands, info.samples), (min(rows, info.lines), bands, info.samples)
        return ArraySpec(name, ("y", axis, "x"), shape, chunks, "float32", np.nan, attrs)

    radiance_attrs = {"units": info.radiance_units, "comment": "as delivered; -9999 or NaN is no data"}
    return [
        cube("radiance", "wavelength", len(info.wavelength), STRIP_ROWS, **radiance_attrs),
        cube("obs", "obs_band", len(Obs), info.block_rows, band_names=" ".join(band.name.lower() for band in Obs)),
        *info.location_arrays(),
        info.plane("detector_column", "int16", -1, long_name="detector column, from 0; -1 where unknown"),
    ]


def checksum(block: Block) -> str:
    digest = xxhash.xxh3_64()
    for values in block:
        digest.update(np.ascontiguousarray(values).data)
    return digest.hexdigest()


def write_block(where: Location, info: LineInfo, start: int, block: Block) -> Receipts:
    pairs = zip(arrays(info), block, strict=True)
    return where.write_many(stored for spec, values in pairs for stored in spec.encode(values, start))


@dataclass(frozen=True)
class L1:
    """A sealed store. `checksums` has one entry for each `info.block_rows` rows."""

    where: Location
    info: LineInfo
    checksums: list[str]
    source_files: list[str]
    source_fingerprint: str

    @cached_property
    def identity(self) -> str:
        """A hash of the content, the same wherever and in whichever layout the line was delivered."""
        described = {key: value for key, value in asdict(self.info).items() if key != "warnings"}
        return xxhash.xxh3_128_hexdigest(json.dumps([described, self.checksums]).encode())

    @classmethod
    def open(cls, where: Location) -> L1 | None:
        """None if there is no sealed store."""
        attrs = store.read_attrs(where)
        if attrs is None:
            return None
        check_format(where, attrs, "L1", FORMAT_VERSION)
        try:
            info = LineInfo(**json.loads(attrs["line_info"]))
            if not naming.is_line_id(info.line):
                raise ValueError
            return cls(where, info, attrs["checksums"].split(), attrs["source_files"], attrs["source_fingerprint"])
        except (KeyError, TypeError, ValueError):
            raise AvngError(f"{where}: its attributes are damaged") from None

    def seal(self, receipts: Receipts) -> None:
        attrs = {
            "avng_level": "L1",
            "format_version": FORMAT_VERSION,
            "flight_id": self.info.line,
            "line_info": json.dumps(asdict(self.info)),
            "checksums": " ".join(self.checksums),
            "source_files": self.source_files,
            "source_fingerprint": self.source_fingerprint,
        }
        store.seal(self.where, arrays(self.info), receipts, self.info.band_arrays(), attrs)

    def read(self, start: int, radiance: np.ndarray) -> Block:
        """Reads the block that starts at row `start` into the buffer `radiance`."""
        first, *others = arrays(self.info)
        rest = (spec.read(self.where, start, np.empty((len(radiance), *spec.shape[1:]), spec.dtype)) for spec in others)
        block = Block(first.read(self.where, start, radiance), *rest)
        if checksum(block) != self.checksums[start // self.info.block_rows]:
            raise DamagedError(f"{self.where}: rows from {start} are damaged: they differ from what was ingested")
        return block
