"""The pixels and regions that the user marks: their mean spectra and outlines, and the files that they are saved as."""

from __future__ import annotations

import io
import json
import math
import zipfile
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import shapely

from avng_dask.analysis.maps.inputs import QUALITY, Input
from avng_dask.errors import AvngError
from avng_dask.formats.field.libraries import library_of_files
from avng_dask.formats.libraries.envi import as_sli
from avng_dask.formats.libraries.library import CLASS, NAME, Library
from avng_dask.formats.tables.writing import table_bytes
from avng_dask.raster.cube import Cube
from avng_dask.raster.frame import Frame, Window
from avng_dask.raster.image import read_positions
from avng_dask.raster.mapgrid import WGS84, transformer
from avng_dask.settings import AnalysisSettings
from avng_dask.storage.memory import HeldFile
from avng_dask.viewer.image import ViewedImage
from avng_dask.viewer.patches import blocks

MAX_PIXELS = 4_000_000
"""In the box around a region."""
_STRAIGHT_PIXELS = 100  # on a map grid, an edge so long stays straight in degrees
_STEM = "spectra"
_LONGITUDE_FIRST = {"type": "name", "properties": {"name": "urn:ogc:def:crs:OGC:1.3:CRS84"}}


Ring = Sequence[Sequence[float]]
"""Corners, each a column and a row."""


class MeanSpectrum(NamedTuple):
    values: np.ndarray
    """(band,), NaN in bad bands."""
    deviation: np.ndarray
    pixels: int
    is_flagged: bool
    """Whether every pixel has a flag that the analysis verbs leave out."""


def _box(geometry: shapely.Geometry, frame: Frame, margin: int = 0) -> Window:
    """The window around `geometry`, within the image."""
    left, top, right, bottom = geometry.bounds
    spans = zip((top, left), (bottom, right), frame.shape, strict=True)
    return Window(*(slice(max(int(low) - margin, 0), min(math.ceil(high) + margin, size)) for low, high, size in spans))


def _covered(geometry: shapely.Geometry, window: Window) -> np.ndarray:
    """(row, column): whether each pixel's centre is in `geometry`."""
    rows, columns = window.places
    return shapely.intersects_xy(geometry, columns + 0.5, rows + 0.5)


def pixel_outline(rows: np.ndarray, columns: np.ndarray) -> shapely.Geometry:
    """The outline of these pixels."""
    rows, columns = np.unique([rows, columns], axis=1)
    starts = np.flatnonzero(np.r_[True, (np.diff(rows) != 0) | (np.diff(columns) != 1)])  # of each run along a row
    stops = np.r_[starts[1:], len(rows)] - 1
    return shapely.union_all(shapely.box(columns[starts], rows[starts], columns[stops] + 1, rows[starts] + 1))


def _extended(centres: np.ndarray) -> np.ndarray:
    """Longitude and latitude (2, row, column), extrapolated by a pixel all round. A lone row's pixels are square."""
    padded = np.pad(centres.astype(float), ((0, 0), (1, 1), (1, 1)), "reflect", reflect_type="odd")
    if 1 not in centres.shape[1:]:
        return padded
    lone = 1 + centres.shape[1:].index(1)
    east, north = np.gradient(padded, axis=3 - lone)
    shrink = np.cos(np.radians(padded[1]))
    sides = np.expand_dims([-1, 0, 1], 2 - lone)
    return padded + sides * np.array([north / shrink, -east * shrink])


class Mark(NamedTuple):
    """A marked pixel or region."""

    name: str
    label: str
    """Its class."""
    geometry: shapely.Geometry
    """In columns and rows from the image's corner: a pixel's centre, or an area that holds one."""

    @classmethod
    def of(cls, name: str, label: str, corners: Ring, frame: Frame, holes: Sequence[Ring] = ()) -> Mark:
        """From one corner, for a pixel, or three or more, for a region."""
        if len(corners) == 2:
            raise AvngError(f"{name}: a region needs three corners")
        whole = shapely.box(0, 0, frame.samples, frame.lines)
        if len(corners) == 1:
            geometry = shapely.Point(np.floor(corners[0]) + 0.5).intersection(whole)
        else:  # an outline may cross itself, or the image's edge
            outer, *inner = (shapely.make_valid(shapely.Polygon(ring)) for ring in (corners, *holes))
            parts = shapely.get_parts(outer.intersection(whole).difference(shapely.union_all(inner)))
            geometry = shapely.union_all([part for part in parts if part.area > 0])
        if geometry.is_empty:
            raise AvngError(f"{name}: holds no pixel of the image")
        if math.prod(_box(geometry, frame).shape) > MAX_PIXELS:
            raise AvngError(f"{name}: spans over {MAX_PIXELS:,} pixels; draw a smaller one, or use `avng summarise`")
        if not _covered(geometry, _box(geometry, frame)).any():
            raise AvngError(f"{name}: holds no pixel's centre; draw a larger one")
        return cls(name, label or name, geometry)

    def pixel_count(self, frame: Frame) -> int:
        return int(_covered(self.geometry, _box(self.geometry, frame)).sum())

    def mean(self, cube: Cube) -> MeanSpectrum:
        """The mean of the pixels that the analysis verbs would use; failing those, of all that have data."""
        for settings in (AnalysisSettings(), AnalysisSettings(mask=())):
            count, total, squares = self._sums(Input(cube, settings))
            if count:
                values, deviation = np.full((2, len(cube.order)), np.nan, np.float32)
                values[cube.good] = total / count
                deviation[cube.good] = np.sqrt(np.maximum(squares / count - (total / count) ** 2, 0))
                return MeanSpectrum(values, deviation, count, is_flagged=not settings.mask)
        raise AvngError(f"{self.name}: holds no pixel with a whole spectrum")

    def _sums(self, source: Input) -> tuple[int, np.ndarray, np.ndarray]:
        """The number of usable pixels, and the sums of their values and squares in each good band."""
        cube, reading = source.cube, source.reading(source.cube.good)
        count, total, squares = 0, np.zeros(len(cube.good)), np.zeros(len(cube.good))
        for block in blocks(cube.frame, _box(self.geometry, cube.frame)):
            if (covered := _covered(self.geometry, block).ravel()).any():
                read: dict[str, np.ndarray] = {cube.quantity: cube.read(block, cube.good)}
                if cube.quality:
                    read[QUALITY] = cube.quality.read(block)
                spectra = reading.unpack(read)
                values = spectra.of(spectra.usable & covered)
                count += values.shape[1]
                total += values.sum(axis=1, dtype=float)
                squares += np.einsum("bp,bp->b", values, values, dtype=float)
        return count, total, squares

    def georeferenced(self, viewed: ViewedImage) -> shapely.Geometry:
        """In longitude and latitude; still in columns and rows if the image has no place."""
        frame = viewed.image.frame
        if (grid := frame.grid) is not None:

            def to_degrees(corners: np.ndarray) -> np.ndarray:
                x, y = grid.centres(corners[:, 1] - 0.5, corners[:, 0] - 0.5)
                return np.column_stack(transformer(grid.crs, WGS84).transform(x, y))

            return shapely.transform(shapely.segmentize(self.geometry, _STRAIGHT_PIXELS), to_degrees)
        return self._georeferenced_by_pixel(viewed) if viewed.image.has_positions else self.geometry

    def _georeferenced_by_pixel(self, viewed: ViewedImage) -> shapely.Geometry:
        """In raw geometry a straight edge is crooked on the ground, so the outline follows its pixels' own edges."""
        from scipy.ndimage import map_coordinates

        is_point = self.geometry.area == 0 or viewed.image.frame.shape == (1, 1)
        window = _box(self.geometry, viewed.image.frame, margin=0 if is_point else 1)
        centres = read_positions(viewed.image, window)
        assert centres is not None
        if not np.isfinite(centres[:, _covered(self.geometry, window)]).all():
            raise AvngError(f"{self.name}: holds pixels that have no position")
        if is_point:
            return shapely.Point(centres.ravel())
        padded = _extended(centres)

        def to_degrees(corners: np.ndarray) -> np.ndarray:
            at = corners[:, ::-1].T - np.array([[window.rows.start], [window.columns.start]]) + 0.5
            return np.column_stack([map_coordinates(axis, at, order=1, mode="nearest") for axis in padded])

        rows, columns = np.nonzero(_covered(self.geometry, window))
        outline = pixel_outline(rows + window.rows.start, columns + window.columns.start)
        georeferenced = shapely.transform(shapely.segmentize(outline, 0.5), to_degrees)
        if not np.isfinite(shapely.get_coordinates(georeferenced)).all():
            raise AvngError(f"{self.name}: touches pixels that have no position")
        return georeferenced


def _library(viewed: ViewedImage, marks: Sequence[Mark]) -> Library:
    """A library with each mark's mean spectrum."""
    cube = viewed.spectra_cube()
    means = [mark.mean(cube) for mark in marks]
    metadata = {CLASS: tuple(mark.label for mark in marks), "pixels": tuple(str(mean.pixels) for mean in means)}
    inside = [mark.geometry.representative_point() for mark in marks]
    metadata["image row"] = tuple(str(int(point.y)) for point in inside)
    metadata["image column"] = tuple(str(int(point.x)) for point in inside)
    names, values = tuple(mark.name for mark in marks), np.array([mean.values for mean in means])
    return Library(viewed.title, names, cube.bands.wavelength, values, cube.bands.fwhm, cube.quantity, metadata)


def as_table(viewed: ViewedImage, marks: Sequence[Mark]) -> bytes:
    """CSV with a spectrum to a row, so that one file holds the classes too. Bad bands are empty cells."""
    library = _library(viewed, marks)
    prefix = "Rrs_" if library.quantity == "rrs" else ""
    titles = [NAME, *library.metadata, *(f"{prefix}{nm:.10g}" for nm in library.wavelength)]
    fields = zip(library.names, *library.metadata.values(), strict=True)
    table = table_bytes(titles, ([*cells, *values] for cells, values in zip(fields, library.values, strict=True)))
    # Readers of tables take a row named "mean" or "fwhm" for something else.
    read = library_of_files({f"{_STEM}.csv": table})
    if lost := [name for name in library.names if name not in read.names]:
        raise AvngError(f"{lost[0][:60]!r} would not be read back from a table as a spectrum's name; choose another")
    return table


def as_envi(viewed: ViewedImage, marks: Sequence[Mark]) -> bytes:
    """An ENVI spectral library as a zip file, since a .sli comes with a header and a table of classes."""
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w", zipfile.ZIP_DEFLATED) as archive:
        for file, content in as_sli(_library(viewed, marks), HeldFile.folder({}) / f"{_STEM}.sli").items():
            if content is not None:
                archive.writestr(file.name, content)
    return buffer.getvalue()


def as_geojson(viewed: ViewedImage, marks: Sequence[Mark]) -> bytes:
    """The marks' outlines, as training data for `classify`."""
    features = [
        {
            "type": "Feature",
            "properties": {NAME: mark.name, CLASS: mark.label},
            "geometry": shapely.geometry.mapping(mark.georeferenced(viewed)),
        }
        for mark in marks
    ]
    # Unstated, degrees could pass for the units of a local grid.
    stated = {"crs": _LONGITUDE_FIRST} if viewed.image.is_located else {}
    return json.dumps({"type": "FeatureCollection", **stated, "features": features}, allow_nan=False).encode()


WRITERS = {"csv": as_table, "sli": as_envi, "geojson": as_geojson}
