"""Marks as the bytes of a library or of training data, for the browser to save."""

from __future__ import annotations

import io
import json
import zipfile
from collections.abc import Sequence

import numpy as np
import shapely

from avng_dask.analysis.libraries.library import CLASS, NAME, Library
from avng_dask.analysis.libraries.writing import as_sli
from avng_dask.errors import AvngError
from avng_dask.formats.tables.writing import table_bytes
from avng_dask.viewer.marks import Mark
from avng_dask.viewer.picked import Picked, picked_library
from avng_dask.viewer.subject import Subject

_STEM = "spectra"
_LONGITUDE_FIRST = {"type": "name", "properties": {"name": "urn:ogc:def:crs:OGC:1.3:CRS84"}}


def _library(subject: Subject, marks: Sequence[Mark]) -> Library:
    """A region gives its mean."""
    cube = subject.spectra_cube()
    means = [mark.mean(cube) for mark in marks]
    metadata = {CLASS: tuple(mark.label for mark in marks), "pixels": tuple(str(mean.pixels) for mean in means)}
    inside = [mark.geometry.representative_point() for mark in marks]
    metadata["image row"] = tuple(str(int(point.y)) for point in inside)
    metadata["image column"] = tuple(str(int(point.x)) for point in inside)
    names, values = tuple(mark.name for mark in marks), np.array([mean.values for mean in means])
    return Library(subject.title, names, cube.bands.wavelength, values, cube.bands.fwhm, cube.quantity, metadata)


def as_table(subject: Subject, marks: Sequence[Mark]) -> bytes:
    """A spectrum to a row, so that one file holds the classes too. Bad bands are empty cells."""
    library = _library(subject, marks)
    prefix = "Rrs_" if library.quantity == "rrs" else ""
    titles = [NAME, *library.metadata, *(f"{prefix}{nm:.10g}" for nm in library.wavelength)]
    fields = zip(library.names, *library.metadata.values(), strict=True)
    table = table_bytes(titles, ([*cells, *values] for cells, values in zip(fields, library.values, strict=True)))
    # Readers of tables take a row named "mean" or "fwhm" for something else.
    read = picked_library({f"{_STEM}.csv": table})
    if lost := [name for name in library.names if name not in read.names]:
        raise AvngError(f"{lost[0][:60]!r} would not be read back from a table as a spectrum's name; choose another")
    return table


def as_envi(subject: Subject, marks: Sequence[Mark]) -> bytes:
    """A zip, since a .sli comes with a header and a table of classes."""
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w", zipfile.ZIP_DEFLATED) as archive:
        for file, content in as_sli(_library(subject, marks), Picked.folder({}) / f"{_STEM}.sli").items():
            if content is not None:
                archive.writestr(file.name, content)
    return buffer.getvalue()


def as_geojson(subject: Subject, marks: Sequence[Mark]) -> bytes:
    features = [
        {
            "type": "Feature",
            "properties": {NAME: mark.name, CLASS: mark.label},
            "geometry": shapely.geometry.mapping(mark.placed(subject)),
        }
        for mark in marks
    ]
    # Unstated, degrees could pass for the units of a local grid.
    stated = {"crs": _LONGITUDE_FIRST} if subject.image.is_located else {}
    return json.dumps({"type": "FeatureCollection", **stated, "features": features}, allow_nan=False).encode()


WRITERS = {"csv": as_table, "sli": as_envi, "geojson": as_geojson}
