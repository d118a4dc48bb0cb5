"""`avng library`: gathers spectra, refines them, and writes a library, a picture of it or a table of distances."""

from __future__ import annotations

import contextlib
import fnmatch
import logging
import os
import re
import sys
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr

from avng_dask.analysis.libraries import comparing
from avng_dask.analysis.libraries.comparing import Measure, distances, find_measure
from avng_dask.analysis.libraries.sensors import find_sensor
from avng_dask.bands import USABLE_WINDOWS_NM, in_windows
from avng_dask.errors import AvngError, printable
from avng_dask.formats.field.libraries import read_library
from avng_dask.formats.libraries.envi import as_sli, sli_files
from avng_dask.formats.libraries.library import CLASS, NAME, Library
from avng_dask.formats.libraries.metadata import Contents, sidecar_of
from avng_dask.formats.libraries.tables import as_csv
from avng_dask.formats.tables.titles import unique_title
from avng_dask.formats.tables.writing import table_bytes
from avng_dask.names import folded
from avng_dask.settings import AnalysisSettings
from avng_dask.storage import outputs
from avng_dask.storage.location import Location, PathLike
from avng_dask.storage.manifests import is_in_digest_list

if TYPE_CHECKING:
    from avng_dask.analysis.maps.inputs import Input
    from avng_dask.formats.vectors.shapes import Shapes
    from avng_dask.raster.image import Image

log = logging.getLogger(__name__)

_NAMED_IN_LEGEND = 10
_PIXELS, _LINE, _SHAPE = "pixels", "line", "shape"
_WILD_ABOVE, _WILD_BELOW = 1.5, 0.1
"""As shares of the highest value in the usable bands: over that, and under zero."""
_RANGE = re.compile(r"\s*(\d+\.?\d*)\s*-\s*(\d+\.?\d*)\s*")


class Lines(list[str]):
    """Products of an OUT. Their spectra say which line they are from, even if there is only one."""


@dataclass(frozen=True)
class Steps:
    """The options of `avng_dask.library`, in the order that they are applied."""

    at: Any = None
    """Shapes, if the source is a cube."""
    metadata: PathLike | None = None
    select: Sequence[str] = ()
    bands: str | None = None
    by: str | None = None
    drop_outliers: bool = False
    average: bool = False
    to: PathLike | None = None
    compare: str | None = None


def make_library(source: Any, file: Location | None, steps: Steps, settings: AnalysisSettings) -> xr.Dataset:
    """Takes the `steps` on the spectra of `source`, writes `file` if one is given, and returns the library."""
    measure = find_measure(steps.compare) if steps.compare else None
    if steps.to is not None:
        find_sensor(steps.to)  # refuses an unknown one before any work
    output = _checked_output(file, source, steps, settings.overwrite) if file else None
    gathered, images = _gathered(source, steps, settings)
    library, dropped = _refined(gathered, steps)
    library = library if steps.to is None else _resampled(library, steps.to)
    dataset = library.to_xarray(taken=("distance", "other") if measure else ())
    if steps.drop_outliers:
        dataset.attrs["dropped"] = [outlier.name for outlier in dropped]
    if measure:
        compared = library if steps.bands or settings.all_bands else _without_noise(library)
        dataset = dataset.assign_coords(other=("other", dataset["spectrum"].values))
        dataset["distance"] = (("spectrum", "other"), distances(compared, measure), {"long_name": measure.title})
    if output and measure:
        output.commit({sidecar_of(output.file): None, output.file: _matrix_table(dataset, library.names, measure)})
    elif output and images and _suffix(output.file) != ".png":
        _write_with_provenance(library, output, source, images, steps, settings)
    elif output:
        output.commit(_contents(library, output.file, steps.by))
    return dataset


def _write_with_provenance(
    library: Library, output: outputs.Output, source: Any, images: list[Image], steps: Steps, settings: AnalysisSettings
) -> None:
    """Spectra from cubes get a report, which says whose they are."""
    from avng_dask.analysis.maps.calls import Call
    from avng_dask.analysis.maps.plan import with_provenance
    from avng_dask.analysis.maps.writing import write_table

    cubes = source if isinstance(source, list | tuple) else [source]
    report = with_provenance({}, Call("library build", cubes, vars(steps), settings).provenance(images))
    write_table(output, _contents(library, output.file, steps.by), report)


def _suffix(file: Location) -> str:
    return os.path.splitext(file.name)[1].lower()


def _checked_output(file: Location, source: Any, steps: Steps, overwrite: bool) -> outputs.Output:
    """Refuses a `file` of the wrong kind, or one that would replace an input or another's file."""
    from avng_dask.analysis.maps.calls import input_files

    allowed = (".csv",) if steps.compare else (".sli", ".csv", ".png")
    if _suffix(file) not in allowed:
        raise AvngError(f"{file}: the file to write must end in {' or '.join(allowed)}")
    kind = outputs.Kind("output", partial(is_in_digest_list, file), "library compare" if steps.compare else "library")
    output = outputs.Output(file, kind, input_files([source, steps.at, steps.metadata, steps.to]), overwrite)
    output.check({".png": [], ".csv": [sidecar_of(file)], ".sli": sli_files(file)[::-1]}[_suffix(file)])
    return output


def _gathered(source: Any, steps: Steps, settings: AnalysisSettings) -> tuple[Library, list[Image]]:
    """The spectra of libraries; or those of cubes at shapes, and the cubes."""
    if steps.at is None:
        library = read_library(source, steps.metadata)
        library = replace(library, quantity=settings.quantity or library.quantity)
        return library.in_fractions(settings.scale) if settings.scale else library, []

    from avng_dask.formats.vectors.shapes import read_shapes

    cubes = [_opened(each, settings) for each in (source if isinstance(source, list | tuple) and source else [source])]
    shapes, images = read_shapes(steps.at), [each.cube.image for each in cubes]
    if len(cubes) == 1 and not isinstance(source, Lines):
        return read_library(_sampled(cubes[0], shapes, settings), steps.metadata), images
    return _of_several(cubes, shapes, steps.metadata, settings), images


def _opened(source: Any, settings: AnalysisSettings) -> Input:
    from avng_dask.analysis.maps.inputs import Input

    cube = Input.open(source, settings)
    cube.cube.check_radiance_is_meant()
    return cube


def _of_several(cubes: list[Input], shapes: Shapes, metadata: PathLike | None, settings: AnalysisSettings) -> Library:
    """A spectrum for each shape from each cube that holds it. It warns of the shapes that none gives one for."""
    from avng_dask.analysis.zones.placing import NoPixelError

    parts, (names, own_fields) = [], _names_and_fields(shapes)
    for cube in cubes:
        with contextlib.suppress(NoPixelError):
            parts.append(_sampled(cube, shapes, settings, cube.cube.title))
    if not parts:
        raise AvngError(f"{shapes.source}: no line has an unflagged pixel under any of its shapes")
    library = read_library(parts, metadata)  # while the spectra have their shapes' names, by which a table knows them
    found = set(library.names)
    if missed := [name for name in names if name not in found]:
        message = "%s: no line has an unflagged pixel under %d of its %d shapes; the first is %s"
        log.warning(message, shapes.source, len(missed), len(shapes), printable(missed[0]))
    fields = dict(library.metadata)
    lines = fields[unique_title(_LINE, own_fields)]
    fields[unique_title(_SHAPE, fields)] = library.names
    if library.find_field(CLASS) is None:
        fields[CLASS] = tuple(library.labels())
    names = tuple(f"{name} {line}" for name, line in zip(library.names, lines, strict=True))
    return replace(library, names=names, metadata=fields)


def _sampled(source: Input, shapes: Shapes, settings: AnalysisSettings, line: str | None = None) -> Library:
    """The mean of each shape's usable pixels, with NaN in the bad bands. A shape without any is left out.

    `line` names a cube that is one of several, which need not hold every shape.
    """
    from avng_dask.analysis.maps.sampling import sample_shapes
    from avng_dask.engine.reach import Places
    from avng_dask.engine.runner import with_runner

    cube = source.cube
    if source.table:
        raise AvngError(f"{cube.name}: is a library, and has no pixels to take at {shapes.source}")
    sample = partial(sample_shapes, source.reading(cube.good), shapes, most_per_shape=sys.maxsize, warns=not line)
    sampled = with_runner(sample, settings, Places(tuple(cube.image.files)), own_scheduler=source.is_object)
    found, starts, counts = np.unique(sampled.shape, return_index=True, return_counts=True)
    values = np.full((len(shapes), len(cube.bands.wavelength)), np.nan)
    for shape, start, count in zip(found, starts, counts, strict=True):
        values[shape, cube.good] = sampled.values[start : start + count].mean(axis=0, dtype=float)
    names, fields = _names_and_fields(shapes)
    if line:
        fields[unique_title(_LINE, fields)] = (line,) * len(shapes)
    fields[unique_title(_PIXELS, fields)] = tuple(map(str, np.bincount(sampled.shape, minlength=len(shapes))))
    library = Library(shapes.source, names, cube.bands.wavelength, values, cube.bands.fwhm, cube.quantity, fields)
    return library.take(found)


def _names_and_fields(shapes: Shapes) -> tuple[tuple[str, ...], dict[str, tuple[str, ...]]]:
    """Each shape's name, and the shapes' other fields, with a class if any field gives one."""
    fields, named = dict(shapes.fields), shapes.find_field(NAME)
    given = fields.pop(named) if named else ("",) * len(shapes)
    labels = [""] * len(shapes)
    with contextlib.suppress(AvngError):  # shapes need no class
        if (title := shapes.class_field()) != named:
            labels = shapes.labels(title)
            fields[shapes.find_field(CLASS) or CLASS] = tuple(labels)
    numbered = (f"{label or 'shape'} ({number})" for number, label in enumerate(labels, 1))
    return tuple(name or other for name, other in zip(given, numbered, strict=True)), fields


def _refined(library: Library, steps: Steps) -> tuple[Library, list[comparing.Outlier]]:
    """The library after the steps from `select` to `average`, and the outliers that were dropped."""
    if steps.by is not None:
        library.cells(steps.by)  # refuses a field that it lacks
    library = _selected(library, steps.select) if steps.select else library
    library = _within(library, steps.bands) if steps.bands else library
    dropped = comparing.outliers(library, steps.by) if steps.drop_outliers else []
    for outlier in dropped:
        log.warning("Dropped %s", printable(str(outlier)))
    library = library.take(sorted(set(range(len(library.names))) - {outlier.row for outlier in dropped}))
    return comparing.averaged(library, steps.by) if steps.average else library, dropped


def _selected(library: Library, patterns: Sequence[str]) -> Library:
    """The spectra that fit any of `patterns`: a name, a class or FIELD=VALUE, in any case, with * and ?."""
    return library.take(np.flatnonzero(np.any([_matching(library, pattern) for pattern in patterns], axis=0)))


def _matching(library: Library, pattern: str) -> np.ndarray:
    def fits(cells: Sequence[str], wanted: str) -> np.ndarray:
        plain = [folded(cell) for cell in cells]
        return np.array([cell == folded(wanted) or fnmatch.fnmatchcase(cell, folded(wanted)) for cell in plain])

    found = fits(library.names, pattern) | fits(library.labels(), pattern)
    field, is_pair, value = pattern.partition("=")
    if is_pair and not found.any():
        found = fits(library.cells(field.strip()), value.strip())
    if not found.any():
        raise AvngError(f"{library.source}: no spectrum fits {pattern[:60]!r}; `avng library list` shows them")
    return found


def _within(library: Library, ranges: str) -> Library:
    """The bands within `ranges`, in nm, as in 400-1340,1450-1790. Those between two ranges become gaps."""
    kept = np.zeros(len(library.wavelength), bool)
    for part in ranges.split(","):
        if not (found := _RANGE.fullmatch(part)):
            raise AvngError(f"bands {ranges[:60]!r}: give ranges in nm, as in 400-1340,1450-1790")
        kept |= (library.wavelength >= float(found[1])) & (library.wavelength <= float(found[2]))
    if not np.isfinite(library.values[:, kept]).any():
        low, high = library.wavelength[[0, -1]]
        raise AvngError(f"{library.source}: has no band within {ranges[:60]} nm; it spans {low:.0f}-{high:.0f}")
    first, last = np.flatnonzero(kept)[[0, -1]]
    span = slice(first, last + 1)
    values, fwhm = np.where(kept, library.values, np.nan)[:, span], library.fwhm
    return replace(
        library, wavelength=library.wavelength[span], values=values, fwhm=None if fwhm is None else fwhm[span]
    )


def _resampled(library: Library, to: PathLike) -> Library:
    sensor = find_sensor(to)
    resampled = sensor.resample(library)
    if missing := len(sensor.band_names) - len(resampled.wavelength):
        log.warning("%d of the %d bands of %s are not covered, and are left out", missing, len(sensor.band_names), to)
    return resampled


def _noisy_stretches(library: Library) -> list[tuple[float, float]]:
    """The water bands and ends, in nm, in which some spectrum is wild, as those taken in sunlight are."""
    usable = library.values[:, in_windows(library.wavelength, USABLE_WINDOWS_NM)]
    highest, lowest = (extreme.reduce(usable, axis=1, initial=np.nan)[:, None] for extreme in (np.fmax, np.fmin))
    is_wild = (library.values > _WILD_ABOVE * abs(highest)) | (
        library.values < lowest.clip(max=0) - _WILD_BELOW * abs(highest)
    )
    edges = [0, *np.ravel(USABLE_WINDOWS_NM), np.inf]
    stretches = zip(edges[::2], edges[1::2], strict=True)
    return [stretch for stretch in stretches if is_wild[:, in_windows(library.wavelength, (stretch,))].any()]


def _without_noise(library: Library) -> Library:
    """With NaN in its noisy stretches, where a few channels would otherwise decide every distance."""
    if not (stretches := _noisy_stretches(library)):
        return library
    is_noise = np.any([(library.wavelength > low) & (library.wavelength < high) for low, high in stretches], axis=0)
    spans = ", ".join(
        f"{max(low, library.wavelength[0]):.0f}-{min(high, library.wavelength[-1]):.0f}" for low, high in stretches
    )
    log.warning(
        "%s: is noise in %s nm, which the distances leave out; --bands chooses otherwise", library.source, spans
    )
    return replace(library, values=np.where(is_noise, np.nan, library.values))


def _contents(library: Library, file: Location, by: str | None) -> Contents:
    if _suffix(file) == ".png":
        from avng_dask.analysis.libraries.plot import plot

        by_name = by is None and len(library.names) <= _NAMED_IN_LEGEND
        return {file: plot(library, list(library.names) if by_name else library.labels(by))}
    return as_sli(library, file) if _suffix(file) == ".sli" else as_csv(library, file)


def _matrix_table(dataset: xr.Dataset, names: Sequence[str], measure: Measure) -> bytes:
    rows = ([name, *row] for name, row in zip(names, dataset["distance"].values, strict=True))
    return table_bytes([measure.title, *names], rows)
