"""The setting `atmosphere`: reads the files and products that it names, and finds what they say of one line."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from datetime import UTC, datetime
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from avng_dask import flight_ids
from avng_dask.errors import AvngError, is_permanent
from avng_dask.formats.deliveries.geometry import Position
from avng_dask.formats.field.observation import DAILY_MEAN, SPECTRAL, Observation
from avng_dask.formats.field.reading import is_field_file, read_field_file, read_folder
from avng_dask.raster.image import rows_to_search, spread_rows
from avng_dask.raster.line import Block, LineInfo, Obs, Placement
from avng_dask.raster.products.product import Product, Run
from avng_dask.retrieval.priors import (
    NO_PRIOR,
    PRODUCT,
    REACH_HOURS,
    REACH_KM,
    Normal,
    Prior,
    Reading,
    Separation,
    Track,
    in_reach,
)
from avng_dask.retrieval.quality import Quality
from avng_dask.retrieval.rows import FILL_GEOMETRY, Rows, ground_elevation
from avng_dask.settings import Settings
from avng_dask.storage.backend import Entry, in_parallel
from avng_dask.storage.location import Location
from avng_dask.storage.records import read_arrays
from avng_dask.validation import evidence

PlacementReader = Callable[[int, int], Placement]
"""Gives the geometry of a line's rows from a start to a stop."""

_DIRECT = ""
_TRACK_POINTS = 5
_DECIMALS = 5
_SLIGHT_CHANGE = 0.3  # of a line's stated error

# One standard deviation of an instrument's reading: a constant, and a share of the value.
_AOD_ERROR = (0.015, 0.03)  # AERONET states 0.01 to 0.02, and a hand-held photometer does a little worse
_VAPOUR_ERROR = (0.05, 0.1)
# Thin aerosol shows little of its optics. The exponent's error is an AOD's error over the AOD, between its channels.
_ANGSTROM_ERROR, _ANGSTROM_ERROR_AT_UNIT_AOD = 0.1, 0.025
_ALBEDO_ERROR, _ALBEDO_SURE_FROM_AOD = 0.03, 0.3  # AERONET's, which it states from an AOD of 0.4 at 440 nm
_THINNEST_AOD = 0.01
_UNSTATED_AOD_ERROR = 0.15  # the first release gave none


class Source(NamedTuple):
    """One file, folder or product that the setting names."""

    name: str
    by_line: dict[str, tuple[Reading, ...]]
    """The readings by the flight id of the product that they come through; under `_DIRECT` if through none."""


class Evidence(NamedTuple):
    """What the sources say of one line, and a warning for each that says nothing."""

    prior: Prior = NO_PRIOR
    warnings: tuple[str, ...] = ()


def read_sources(settings: Settings) -> list[Source]:
    """Raises, naming the file, if any is unusable."""
    return [Source(place.name, _read(place, settings.date_order)) for place in map(Location.of, settings.atmosphere)]


def evidence_for(
    info: LineInfo, read: PlacementReader, sources: list[Source], settings: Settings, product: Product | None = None
) -> Evidence:
    """The line's prior, from every reading but its own, and but for what the settings fix. `product` is its own."""
    if not sources:
        return Evidence()
    track, fixed = _track(info, read, settings), _fixed_quantities(settings)
    direct: list[Reading] = []
    of_lines: list[Reading] = []
    warnings = []
    for source in sources:
        others = [
            each
            for line, readings in source.by_line.items()
            for each in readings
            if line != info.line and (each.kind, each.name) != (PRODUCT, info.line)
        ]
        if near := in_reach(others, track):
            (direct if _DIRECT in source.by_line else of_lines).extend(near)
        else:
            why = _how_far(others, track) if others else _why_empty(source, info.line)
            warnings.append(f"No prior evidence was taken from {source.name}: {why}.")
    # A station's own file prevails over what a neighbour once took from it, which may since have been corrected.
    stations = set(map(_station, direct))
    of_lines = _settled(of_lines, product) if of_lines and product else of_lines
    readings = direct + [each for each in of_lines if _station(each) not in stations]
    prior = Prior.of((each for each in readings if each.quantity not in fixed), track)
    return Evidence(prior, tuple(dict.fromkeys(warnings)))


def _station(reading: Reading) -> tuple[object, ...]:
    return reading.quantity, reading.kind == PRODUCT, reading.latitude, reading.longitude


def _settled(readings: list[Reading], product: Product) -> list[Reading]:
    """With other lines' values as the published run took them, where they have hardly changed since.

    A line's own AOD moves a little with its prior, so lines that serve each other would never all be current.
    """
    try:
        run = product.current()
        taken = evidence.read_readings(run.folder / evidence.COPY) if run else []
    except AvngError as error:
        if not is_permanent(error):
            raise
        return readings
    earlier = {(each.name, *_station(each)): each for each in taken if each.kind == PRODUCT}

    def settled(now: Reading) -> Reading:
        then = earlier.get((now.name, *_station(now)), now)
        change = max(abs(now.value - then.value), abs(now.error - then.error))
        return then if change <= _SLIGHT_CHANGE * now.error else now

    return list(map(settled, readings))


def _fixed_quantities(settings: Settings) -> set[str]:
    has_type = bool(settings.aerosol or settings.lut)
    is_fixed = {
        "aod550": settings.aod is not None,
        "angstrom": has_type,
        "albedo": has_type,
        "water_vapour": settings.water_vapour is not None,
    }
    return {quantity for quantity, fixed in is_fixed.items() if fixed}


def _why_empty(source: Source, line: str) -> str:
    cause = "a line cannot be its own evidence" if source.by_line.keys() == {line} else "its AOD was not measured"
    return f"{cause}. Give a photometer's file, or the product of another line that retrieved its AOD"


def _how_far(others: list[Reading], track: Track) -> str:
    apart = Separation.of(others, track)
    index = int(apart.lag.argmin())
    nearest, hours = others[index], float(apart.hours[index])
    when = f"{datetime.fromtimestamp(nearest.time, UTC):%Y-%m-%d}"
    gap = f"{hours:.1f} hours" if hours < 48 else f"{hours / 24:,.0f} days"
    limit = "the line's own UTC day" if nearest.kind == DAILY_MEAN else f"{REACH_HOURS} hours"
    return (
        f"its nearest reading, of {nearest.name} on {when}, is {apart.km[index]:,.0f} km and {gap} from the line, "
        f"and the limits are {REACH_KM} km and {limit}. Check its positions, dates and time zone, or give a nearer one"
    )


def _track(info: LineInfo, read: PlacementReader, settings: Settings) -> Track:
    """The middle of a few rows. It is the same from a delivery, its L1 and its Dataset."""
    for searched in rows_to_search(info.lines):
        middles = (_middle(read(row, row + 1), info, settings) for row in searched)
        if points := list(filter(None, middles)):
            break
    else:
        raise AvngError(f"{info.line}: no pixel has a position, which --atmosphere needs")
    chosen = np.array([points[index] for index in spread_rows(len(points), _TRACK_POINTS)])
    time, latitude, longitude, elevation = chosen.round(_DECIMALS).T.tolist()
    has_elevation = info.has_elevation or settings.elevation is not None
    return Track(time, latitude, longitude, float(np.median(elevation)) if has_elevation else None)


def _middle(placement: Placement, info: LineInfo, settings: Settings) -> tuple[float, ...] | None:
    """The time, latitude, longitude and elevation of a row; None if it has no position."""
    row = Block(np.empty((1, 0, 0)), *placement)
    elevation = ground_elevation(row, info, settings)
    is_placed = np.isfinite(row.latitude + row.longitude + elevation) & (row.obs[:, Obs.PATH_LENGTH] > 0)
    if not is_placed.any():
        return None
    with np.errstate(invalid="ignore"):
        (seconds,) = np.nan_to_num(Rows(info, row, FILL_GEOMETRY, is_placed, 0).seconds())
    middle = is_placed.sum() // 2
    place = row.latitude[is_placed][middle], row.longitude[is_placed][middle], np.median(elevation[is_placed])
    return info.start.timestamp() + float(seconds), *map(float, place)


def _read(place: Location, date_order: str | None) -> dict[str, tuple[Reading, ...]]:
    is_part_of_product = place.name in ("item.json", "l2.zarr")
    if not is_part_of_product and (version := place.entry()):
        return {_DIRECT: _of_file(place, version, date_order)}
    if is_part_of_product or any((place / name).entry() for name in ("item.json", "l2.zarr/zarr.json")):
        return dict([_of_run(Run.find(place))])
    if not place.is_folder():
        raise AvngError(f"{place}: no such file or product")
    products = [Product(folder) for folder in place.folders() if flight_ids.is_line_id(folder.name)]
    if runs := [run for run in in_parallel(Product.current, products) if run]:
        return dict(in_parallel(_of_run, runs))
    observations, faults = read_folder(place, date_order, with_optics=True)
    if faults:
        raise next(iter(faults.values()))
    if not (readings := tuple(_of_observations(observations))):
        raise AvngError(f"{place}: holds no published product, and no file of a photometer or a sounding")
    return {_DIRECT: readings}


# Instruments


@lru_cache(16)
def _of_file(file: Location, _version: Entry, date_order: str | None) -> tuple[Reading, ...]:
    """Cached, since a campaign's file may hold years and serves every line."""
    if file.name.endswith(".json"):
        return tuple(evidence.read_readings(file))
    if not is_field_file(file):
        raise AvngError(f"{file}: not a product, nor the file of a photometer, a sounding or a table of stations")
    if not (readings := tuple(_of_observations(read_field_file(file, date_order, with_optics=True)))):
        raise AvngError(f"{file}: holds no AOD, water vapour or aerosol optics with a place and a time")
    return readings


def _instrument_error(quantity: str, value: float, aod: float | None) -> float:
    """`aod` is that of the same scan, if it has one."""
    if quantity == "angstrom":
        return math.hypot(_ANGSTROM_ERROR, _ANGSTROM_ERROR_AT_UNIT_AOD / max(aod or 0, _THINNEST_AOD))
    if quantity == "albedo":
        thinness = 1 if aod is None else _ALBEDO_SURE_FROM_AOD / max(aod, _THINNEST_AOD)
        return _ALBEDO_ERROR * math.sqrt(max(thinness, 1))
    constant, share = _AOD_ERROR if quantity == "aod550" else _VAPOUR_ERROR
    return math.hypot(constant, share * value)


def _of_observations(observations: list[Observation]) -> Iterator[Reading]:
    placed = [
        each for each in observations if each.quantity not in SPECTRAL and math.isfinite(each.latitude + each.longitude)
    ]
    aods = {
        (each.latitude, each.longitude, time): value
        for each in placed
        if each.quantity == "aod550"
        for time, value in zip(each.times, each.values, strict=False)
        if math.isfinite(value)
    }
    for each in placed:
        elevation = float(round(each.elevation)) if math.isfinite(each.elevation) else None
        place = round(each.latitude, _DECIMALS), round(each.longitude, _DECIMALS), elevation
        for time, value in zip(each.times, each.values, strict=False):  # a table's row may lack its time
            if math.isfinite(value):
                error = _instrument_error(each.quantity, value, aods.get((each.latitude, each.longitude, time)))
                measured = round(value, _DECIMALS), round(error, _DECIMALS)
                yield Reading(each.quantity, each.kind, float(time), *place, *measured, each.name, each.source)


# Other lines


def _of_run(run: Run) -> tuple[str, tuple[Reading, ...]]:
    return _of_committed_run(run, (run.l2 / "zarr.json").entry())


@lru_cache(1024)
def _of_committed_run(run: Run, _version: Entry | None) -> tuple[str, tuple[Reading, ...]]:
    """A line's flight id, and its readings: what it measured itself, and those of the instruments that it was given.

    They are kept apart so that an instrument which comes both ways counts once, and no line comes back to itself.
    """
    attrs = run.attrs()
    if not run.overview.entry():
        raise AvngError(f"{run.overview}: no such file; give the whole product, and not its L2 alone")
    overview = read_arrays(run.overview)
    scene, info = attrs["scene"], LineInfo(**attrs["line_info"])
    given = evidence.read_readings(run.folder / evidence.COPY) if scene.get("atmosphere") else []
    readings = [each for each in given if each.kind != PRODUCT]
    has_data = overview["quality"] != Quality.NO_DATA
    if scene["aod_source"] == "default" or not has_data.any():
        return info.line, tuple(readings)

    def typical(name: str) -> float:
        return float(np.nanmedian(overview[name][has_data]))

    time = float(round(info.start.timestamp() + np.median(overview["row_seconds"])))
    middle = Position.amid(overview["longitude"][has_data], overview["latitude"][has_data])
    has_elevation = info.has_elevation or "elevation" in attrs["settings"]
    place = round(middle.latitude, _DECIMALS), round(middle.longitude, _DECIMALS)
    elevation = float(round(typical("elevation"))) if has_elevation else None
    measured = {"aod550": _own_aod(scene, typical("aod550"))}
    if scene["water_vapour_source"] in ("retrieved", "given"):
        column = typical("water_vapour")
        measured["water_vapour"] = Normal(column, _instrument_error("water_vapour", column, None))
    for quantity, found in measured.items():
        if found:
            value, error = (round(number, _DECIMALS) for number in found)
            readings.append(Reading(quantity, PRODUCT, time, *place, elevation, value, error, info.line, info.line))
    return info.line, tuple(readings)


def _own_aod(scene: dict[str, Any], applied: float) -> Normal | None:
    """The AOD that a line's own pixels gave, or that its user did."""
    if scene.get("aod_of_scene"):
        return Normal(**scene["aod_of_scene"])
    if scene["aod_source"] not in ("retrieved", "given") or "aod550" in scene.get("atmosphere", {}):
        return None
    return Normal(applied, scene.get("aod_error", _UNSTATED_AOD_ERROR))
