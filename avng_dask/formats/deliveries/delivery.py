"""One flight line as delivered, ready to be read by rows on one grid."""

from __future__ import annotations

import hashlib
import uuid
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from avng_dask.errors import AvngError
from avng_dask.formats.deliveries import hdf5_files
from avng_dask.formats.deliveries.geometry import BandOrder, Position, is_unlocated
from avng_dask.nodata import FILL, is_unlocated_code, restore_scaled_fill
from avng_dask.raster.image import FileVariable
from avng_dask.raster.line import Block, Obs, Placement
from avng_dask.raster.mapgrid import WGS84, LookupTable, MapGrid, from_one, transformer
from avng_dask.raster.wavelengths import SOLAR_NM, SPECTROMETER_WIDTHS_NM, centres_in_nanometres, guessed_widths
from avng_dask.storage import naming
from avng_dask.storage.backend import Entry, in_parallel
from avng_dask.storage.location import Location

READER_VERSION = 2
"""Raise it whenever the same files would give another L1. `process` then ingests them again."""

_GLT_STEP_ROWS = 1000  # raw rows in memory at a time
_LARGEST_WIDTH_UM = 0.1


def fingerprint(entries: Mapping[Location, Entry]) -> str:
    """Changes when any of the files is written again, and every time if a server gives no sign of that."""
    listed = sorted((file.name, entry.size, entry.version or uuid.uuid4().hex) for file, entry in entries.items())
    return hashlib.sha256(repr(listed).encode()).hexdigest()[:24]


def reading_fingerprint(entries: Mapping[Location, Entry]) -> str:
    """As `fingerprint`, but it also changes with the way that we read the files."""
    return f"{fingerprint(entries)}-{READER_VERSION}"


def _read_some(raster: FileVariable, rows: np.ndarray, dtype: type = np.float64) -> np.ndarray:
    """Rows that ascend and lie close together, in one read."""
    span = raster.read_rows(int(rows[0]), int(rows[-1]) + 1, dtype)
    return span if len(rows) == len(span) else span[rows - rows[0]]


@dataclass(frozen=True)
class Companion:
    """obs or loc: which of its bands are wanted, and whether it reaches the radiance's grid through the GLT."""

    raster: FileVariable
    order: BandOrder
    through_glt: bool = False

    @classmethod
    def whole(cls, raster: FileVariable) -> Companion:
        return cls(raster, tuple(range(raster.shape[1])))

    def read(self, rows: np.ndarray, glt: np.ndarray | None, dtype: type) -> np.ndarray:
        """(row, band, column), with NaN for no data. `glt` (row, 2, column) has those rows' raw columns and rows."""
        stored = self._gather(glt, dtype) if self.through_glt and glt is not None else None
        if stored is None:
            stored = _read_some(self.raster, rows, dtype)
        if self.order != tuple(range(stored.shape[1])):
            absent = np.full_like(stored[:, 0], np.nan)
            stored = np.stack([absent if band is None else stored[:, band] for band in self.order], axis=1)
        stored[stored == FILL] = np.nan
        return stored

    def _gather(self, glt: np.ndarray, dtype: type) -> np.ndarray:
        lines, bands, samples = self.raster.shape
        column, row = glt[:, 0], glt[:, 1]
        if row.max() >= lines or column.max() >= samples:
            raise AvngError(f"{self.raster.file}: the GLT points outside its {lines} lines and {samples} samples")
        gathered: np.ndarray = np.full((len(glt), glt.shape[2], bands), np.nan, dtype)
        mapped = (row >= 0) & (column >= 0)
        last = row.max()
        for first in range(row.min(initial=lines, where=mapped), last + 1, _GLT_STEP_ROWS):
            raw = self.raster.read_rows(first, min(first + _GLT_STEP_ROWS, last + 1), dtype)
            here = mapped & (row >= first) & (row < first + len(raw))
            gathered[here] = raw[row[here] - first, :, column[here]]
        return np.ascontiguousarray(gathered.transpose(0, 2, 1))


@dataclass(frozen=True)
class Delivery:
    """A line's open files. It holds no pixels, so it can be sent to any worker."""

    line: str
    radiance: FileVariable
    wavelength: np.ndarray
    """In nm and ascending, as the bands of `radiance` are read."""
    fwhm: np.ndarray
    listed_good: np.ndarray
    """By band: False where the header's `bbl` lists it as bad."""
    obs: Companion
    loc: Companion | None
    loc_crs: str = WGS84
    glt: FileVariable | None = None
    grid: MapGrid | None = None
    lookup_file: Location | None = None
    """A NetCDF file whose table puts this line in raw geometry on its makers' map grid."""
    middle: Position | None = None
    """Positions far from this one count as missing."""
    entries: Mapping[Location, Entry] = field(default_factory=dict)
    """The files in use, as they were listed."""
    simulated: bool = False
    warnings: tuple[str, ...] = ()
    awaits: str | None = None
    """The kind of a file that usually comes too, and would be used if it did."""

    @property
    def files(self) -> list[str]:
        return sorted(file.name for file in self.entries)

    @property
    def fingerprint(self) -> str:
        return reading_fingerprint(self.entries)

    def check_unchanged(self) -> None:
        """A file that is replaced while it is read would give a cube of two versions."""
        files = list(self.entries)
        now = map(Location.entry, files) if self.radiance.file.is_local else in_parallel(Location.entry, files)
        for file, entry in zip(files, now, strict=True):
            if entry != self.entries[file]:
                raise AvngError(f"{file}: changed while it was being read")

    def read_lookup(self) -> LookupTable | None:
        return hdf5_files.read_lookup(self.lookup_file, *self.radiance.shape[::2]) if self.lookup_file else None

    def uncached(self, is_wanted: bool = True) -> Delivery:
        """The same delivery, whose ENVI files are read as `Location.uncached` reads."""

        def changed(raster: FileVariable) -> FileVariable:
            file = raster.file.uncached(is_wanted and not naming.is_hdf5(raster.file.name))
            return replace(raster, reader=replace(raster.reader, file=file))

        obs = replace(self.obs, raster=changed(self.obs.raster))
        loc = self.loc and replace(self.loc, raster=changed(self.loc.raster))
        return replace(self, radiance=changed(self.radiance), obs=obs, loc=loc, glt=self.glt and changed(self.glt))

    def byte_offset(self, row: int) -> int:
        """Where a row of radiance starts in its file, if it is stored as aligned float32 BIL, and otherwise 0."""
        dtype = np.dtype(np.float32)
        offset = self.radiance.reader.row_offset(row, dtype) or 0
        return 0 if offset % dtype.itemsize else offset

    def read(self, start: int, radiance: np.ndarray) -> Block:
        """Reads from row `start` as many rows as the float32 buffer `radiance` (row, band, column) holds."""
        self.radiance.read_into(start, radiance)
        restore_scaled_fill(radiance)
        return Block(radiance, *self.read_placement(start, start + len(radiance)))

    def read_apart(self, rows: Sequence[int], radiance: np.ndarray) -> Block:
        """As `read`, for some ascending `rows` of one block. It saves work only if the radiance `has_rows_apart`."""

        @np.errstate(all="ignore")  # which other threads do not inherit
        def read_row(number: int) -> np.ndarray:
            return self.radiance.read_into(rows[number], radiance[number : number + 1])

        numbers = range(len(rows))
        list(map(read_row, numbers) if self.radiance.file.is_local else in_parallel(read_row, numbers))
        restore_scaled_fill(radiance)
        return Block(radiance, *self._place(np.array(rows)))

    def read_placement(self, start: int, stop: int) -> Placement:
        """The geometry of these rows, without reading their radiance."""
        return self._place(np.arange(start, stop))

    def _place(self, rows: np.ndarray) -> Placement:
        samples = self.radiance.shape[2]
        glt = None
        if self.glt:
            entries = _read_some(self.glt, rows)
            # Only a column can show a code: a long line has rows of that number.
            glt = from_one(np.where(is_unlocated_code(entries[:, :1]), 0, entries), FILL)
            detector = glt[:, 0]
        else:
            detector = np.full(samples, -1) if self.grid else np.arange(samples)
        obs = self.obs.read(rows, glt, np.float32)
        assert obs.shape[1] == len(Obs)
        detector = np.broadcast_to(detector, obs[:, 0].shape).astype(np.int16)
        return Placement(obs, *self._locate(rows, glt), detector)

    def _locate(self, rows: np.ndarray, glt: np.ndarray | None) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Longitude and latitude in degrees, and elevation in m; each (row, column), with NaN where unknown."""
        samples = self.radiance.shape[2]
        if self.loc:
            x, y, elevation = self.loc.read(rows, glt, np.float64).transpose(1, 0, 2)
            missing = is_unlocated(x, y, elevation)
        else:
            elevation = np.full((len(rows), samples), np.nan)
            missing = np.zeros(elevation.shape, bool)
        if self.grid:
            x, y = self.grid.longitude_latitude(rows, samples)
        else:
            if self.loc_crs != WGS84:
                x, y = transformer(self.loc_crs, WGS84).transform(x, y)
            missing |= ~((abs(y) <= 90) & (abs(x) <= 360))
            if self.middle:
                missing |= self.middle.is_far_from(np.where(missing, np.nan, x), y)
            x, y = np.where(missing, np.nan, np.where(x > 180, x - 360, x)), np.where(missing, np.nan, y)
        return x, y, np.where(missing, np.nan, elevation).astype(np.float32)


def in_nanometres(name: object, wavelength: np.ndarray, fwhm: np.ndarray | None) -> tuple[np.ndarray, np.ndarray]:
    """A spectrometer's band centres and widths in nm, from nm or micrometres. Widths that are None are guessed."""
    wavelength = centres_in_nanometres(wavelength)
    if not (wavelength.min() > SOLAR_NM[0] and wavelength.max() < SOLAR_NM[1]):
        raise AvngError(f"{name}: wavelengths {wavelength.min():g} to {wavelength.max():g} are not solar nm or um")
    if fwhm is None:
        fwhm = guessed_widths(wavelength)
    fwhm = np.round(fwhm * (1000 if fwhm.max() < _LARGEST_WIDTH_UM else 1), 4)
    narrowest, widest = SPECTROMETER_WIDTHS_NM
    if not (fwhm.min() >= narrowest and fwhm.max() <= widest):
        raise AvngError(f"{name}: band widths {fwhm.min():g} to {fwhm.max():g} are outside {narrowest} to {widest} nm")
    return wavelength, fwhm
