"""The readings that a run's prior was weighed from. They are stored with it, and cannot also be a check on it."""

from __future__ import annotations

import hashlib
import json
import math
from collections.abc import Sequence

import numpy as np

from avng_dask.errors import AvngError
from avng_dask.formats.field.observation import DAILY_MEAN, Observation
from avng_dask.raster.locating import great_circle_m
from avng_dask.raster.products.product import Run
from avng_dask.retrieval.priors import PRODUCT, Reading
from avng_dask.storage.location import Location

FORMAT_VERSION = 1
COPY = "inputs/atmosphere.json"
"""Where they lie in the run's folder."""
_WARNINGS = "inputs/atmosphere-warnings.json"

# Another file of one instrument may round its place, its times and its values otherwise.
_SAME_PLACE_M, _SAME_SECONDS, _SAME_VALUE = 1000, 60, 0.005
_SAME_SPOT_M = 2


def identity(readings: Sequence[Reading]) -> str:
    """A hash of their content, whatever the files and the stations are called."""
    return hashlib.sha256(json.dumps([each.content for each in readings]).encode()).hexdigest()[:16]


def write_readings(file: Location, readings: Sequence[Reading]) -> None:
    file.write_json({"format_version": FORMAT_VERSION, "readings": [each._asdict() for each in readings]})


def read_readings(file: Location) -> list[Reading]:
    stored = file.read_json()
    if stored is None:
        raise AvngError(f"{file}: no such file")
    try:
        if stored["format_version"] > FORMAT_VERSION:
            raise AvngError(f"{file}: this file is from a newer avng-dask; upgrade")
        readings = [Reading(**each) for each in stored["readings"]]
        numbers = (each.time + each.latitude + each.longitude + each.value + each.error for each in readings)
        if readings and all(map(math.isfinite, numbers)):
            return readings
    except (KeyError, TypeError):
        pass
    raise AvngError(f"{file}: not the readings that a run stores as {COPY}")


def write_warnings(run: Run, warnings: Sequence[str]) -> None:
    """Of the sources that said nothing. They change no L2, so they lie beside it, for every later report."""
    file = run.folder / _WARNINGS
    if warnings:
        file.write_json({"format_version": FORMAT_VERSION, "warnings": list(warnings)})
    elif file.entry():
        file.remove()


def read_warnings(run: Run) -> list[str]:
    file = run.folder / _WARNINGS
    match file.read_json():
        case None:
            return []
        case {"warnings": [*warnings]}:
            return list(map(str, warnings))
    raise AvngError(f"{file}: not the warnings that a run stores; remove it")


def readings_of(run: Run) -> list[Reading]:
    """Those that changed the run's L2. A column of water vapour does so only where the line could not measure one."""
    scene = run.attrs()["scene"]
    if not scene.get("atmosphere"):
        return []
    took_vapour = scene["water_vapour_source"] == "prior"
    return [each for each in read_readings(run.folder / COPY) if each.quantity != "water_vapour" or took_vapour]


def _station(name: str) -> str:
    return name.removesuffix(f" ({DAILY_MEAN})").lower()


def served_as_evidence(observation: Observation, readings: Sequence[Reading]) -> bool:
    """Whether `observation` is of a station or a line that gave any of `readings`, in whichever file it now comes."""
    if observation.kind == "cube":
        return any(each.kind == PRODUCT and each.name in observation.source.split("/") for each in readings)
    own = [each for each in readings if each.quantity == observation.quantity and each.kind != PRODUCT]
    if not own:
        return False
    longitude, latitude = np.array([(each.longitude, each.latitude) for each in own]).T
    metres = great_circle_m(longitude, latitude, np.array(observation.longitude), np.array(observation.latitude))
    times, values = np.array(observation.times), np.array(observation.values)
    return any(
        _station(each.name) == _station(observation.name)
        or (each.source == observation.source and distance <= _SAME_SPOT_M)  # a table's rows need have no name
        or ((abs(times - each.time) <= _SAME_SECONDS) & (abs(values - each.value) <= _SAME_VALUE)).any()
        for each, distance in zip(own, metres, strict=True)
        if distance <= _SAME_PLACE_M
    )
