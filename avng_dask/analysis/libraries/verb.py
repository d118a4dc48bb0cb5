"""The steps from spectra to a library, a picture of it or a table of distances."""

from __future__ import annotations

import logging
import os
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import xarray as xr

from avng_dask.analysis.libraries import classes, writing
from avng_dask.analysis.libraries.choosing import noisy_stretches, selected, within
from avng_dask.analysis.libraries.distances import Measure, distances, find_measure
from avng_dask.analysis.libraries.library import Library
from avng_dask.analysis.libraries.metadata import sidecar_of
from avng_dask.analysis.libraries.reading import files_read, read_library
from avng_dask.analysis.libraries.sensors import find_sensor
from avng_dask.errors import AvngError
from avng_dask.formats.tables.writing import table_bytes
from avng_dask.settings import AnalysisSettings
from avng_dask.storage import outputs
from avng_dask.storage.location import Location, PathLike

log = logging.getLogger(__name__)

_NAMED_IN_LEGEND = 10


@dataclass(frozen=True)
class Steps:
    """In the order that they are taken."""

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


def _suffix(file: Location) -> str:
    return os.path.splitext(file.name)[1].lower()


def _check_output(file: Location | None, inputs: Iterable[Location], steps: Steps) -> None:
    if file is None:
        return
    allowed = (".csv",) if steps.compare else (".sli", ".csv", ".png")
    if _suffix(file) not in allowed:
        raise AvngError(f"{file}: the file to write must end in {' or '.join(allowed)}")
    given = [
        Location.of(place) for place in (steps.at, steps.metadata, steps.to) if isinstance(place, str | os.PathLike)
    ]
    outputs.check_replaceable(
        file, [file] if _suffix(file) == ".png" else writing.files_of(file)[::-1], [*inputs, *given]
    )


def _gathered(source: Any, file: Location | None, steps: Steps, settings: AnalysisSettings) -> Library:
    """The output is checked first, since sampling may take long."""
    if steps.at is None:
        _check_output(file, files_read(source) if file else (), steps)
        library = read_library(source, steps.metadata)
        values = library.values / (settings.scale or 1)
        return replace(library, values=values, quantity=settings.quantity or library.quantity)

    from avng_dask.analysis.libraries.sampling import library_at
    from avng_dask.analysis.maps.inputs import Input

    first, *others = source if isinstance(source, list | tuple) and source else [source]
    if others:
        raise AvngError(
            f"{others[0]}: spectra are taken from one cube at a time; build a library of each, then join them"
        )
    cube = Input.open(first, settings)
    _check_output(file, cube.cube.image.files, steps)
    return read_library(library_at(cube, steps.at, settings), steps.metadata)


def _refined(library: Library, steps: Steps) -> tuple[Library, list[classes.Outlier]]:
    if steps.by is not None:
        library.cells(steps.by)
    library = selected(library, steps.select) if steps.select else library
    library = within(library, steps.bands) if steps.bands else library
    dropped = classes.outliers(library, steps.by) if steps.drop_outliers else []
    for outlier in dropped:
        log.warning("Dropped %s", "".join(letter if letter.isprintable() else "?" for letter in str(outlier)))
    library = library.take(sorted(set(range(len(library.names))) - {outlier.row for outlier in dropped}))
    return classes.averaged(library, steps.by) if steps.average else library, dropped


def _resampled(library: Library, to: PathLike) -> Library:
    sensor = find_sensor(to)
    resampled = sensor.resample(library)
    if missing := len(sensor.band_names) - len(resampled.wavelength):
        log.warning("%d of the %d bands of %s are not covered, and are left out", missing, len(sensor.band_names), to)
    return resampled


def _contents(library: Library, file: Location, by: str | None) -> writing.Contents:
    if _suffix(file) == ".png":
        from avng_dask.analysis.libraries.plot import plot

        by_name = by is None and len(library.names) <= _NAMED_IN_LEGEND
        return {file: plot(library, list(library.names) if by_name else library.labels(by))}
    return writing.as_sli(library, file) if _suffix(file) == ".sli" else writing.as_csv(library, file)


def _without_noise(library: Library) -> Library:
    """Or a few channels of a water band would decide every distance."""
    if not (stretches := noisy_stretches(library)):
        return library
    is_noise = np.any([(library.wavelength > low) & (library.wavelength < high) for low, high in stretches], axis=0)
    spans = ", ".join(
        f"{max(low, library.wavelength[0]):.0f}-{min(high, library.wavelength[-1]):.0f}" for low, high in stretches
    )
    log.warning(
        "%s: is noise in %s nm, which the distances leave out; --bands chooses otherwise", library.source, spans
    )
    return replace(library, values=np.where(is_noise, np.nan, library.values))


def _matrix_table(dataset: xr.Dataset, names: Sequence[str], measure: Measure) -> bytes:
    rows = ([name, *row] for name, row in zip(names, dataset["distance"].values, strict=True))
    return table_bytes([measure.title, *names], rows)


def make_library(source: Any, file: Location | None, steps: Steps, settings: AnalysisSettings) -> xr.Dataset:
    measure = find_measure(steps.compare) if steps.compare else None
    if steps.to is not None:
        find_sensor(steps.to)
    library, dropped = _refined(_gathered(source, file, steps, settings), steps)
    library = library if steps.to is None else _resampled(library, steps.to)
    dataset = library.to_xarray()
    if steps.drop_outliers:
        dataset.attrs["dropped"] = [outlier.name for outlier in dropped]
    if measure:
        compared = library if steps.bands or settings.all_bands else _without_noise(library)
        dataset = dataset.assign_coords(other=("other", dataset["spectrum"].values))
        dataset["distance"] = (("spectrum", "other"), distances(compared, measure), {"long_name": measure.title})
    if file is not None and measure:
        outputs.publish(file, {sidecar_of(file): None, file: _matrix_table(dataset, library.names, measure)})
    elif file is not None:
        outputs.publish(file, _contents(library, file, steps.by))
    return dataset
