"""Checks a few rows of a line, so that bad input is refused before anything is written.

It finds the empty bands, checks that the radiance fits its units, and compares the sun in obs with the sun of the
line's time and place. Times and places are often nominal, so obs is believed unless exchanging whole bands explains the
difference exactly.
"""

from __future__ import annotations

import dataclasses
import itertools
from collections.abc import Callable
from datetime import UTC, datetime
from typing import NamedTuple

import numpy as np

from avng_dask import flight_ids
from avng_dask.atmosphere import gas
from avng_dask.atmosphere.sun import Direction, earth_sun_distance, sun_direction
from avng_dask.bands import in_windows
from avng_dask.errors import AvngError
from avng_dask.formats.deliveries.delivery import Delivery
from avng_dask.formats.deliveries.discovery import Candidate
from avng_dask.formats.deliveries.geometry import Position
from avng_dask.nodata import has_data
from avng_dask.raster.image import rows_to_search
from avng_dask.raster.line import TO_STANDARD_UNITS, Block, LineInfo, Obs, Placement
from avng_dask.raster.products.l1 import L1
from avng_dask.retrieval.rows import pixel_geometry
from avng_dask.retrieval.verdict import SUN_WARNING
from avng_dask.sensors.registry import sensor_of
from avng_dask.settings import Settings

_NEEDED_NM = (450, 550, 660, 760, 865, 940, 1040, 1140, 1240, 1650, 2130)
_NEEDED_IN_VNIR_NM = (450, 550, 660, 760, 820, 865, 940, 1000)
_PROBE_ROWS = 5
_MAX_ORBIT_SWING_AU = 0.02
_BAND_TOLERANCE_NM = 25
_MAGNITUDE_NM = (450, 550, 865, 1040, 1650, 2130)
_RAYLEIGH_DEPTH_450 = 0.22
_MAX_APPARENT, _MIN_APPARENT = 1.4, 0.008  # apparent reflectance of the median pixel's brightest band
_MIN_SHARE_OF_RAYLEIGH = 0.7
# Radiance at 2130 nm over that at 450 nm, where the magnitude is also wrong and where it is not.
_MAX_SWIR_RATIO_IF_SUSPECT, _MAX_SWIR_RATIO = 0.6, 0.9
_OXYGEN_NM, _MAX_OXYGEN_RATIO = ((745, 752), (759, 766)), 0.9

# A sun within both of these raises no warning: it moves reflectance by no more than a sensor's calibration does.
_TOLERATED_LIGHT = 0.05  # relative change in the cosine of the zenith
_TOLERATED_DEGREES = 10.0
_AGREES_DEGREES = 2.0
_CERTAIN_DEGREES = 1.0
_HORIZON_DEGREES = 90
_MINUTE_S, _HOUR_S, _DAY_S = 60, 3600, 86400
# A flight id gives the start of a line. These spans, in minutes from it, are where a pixel is sought if the UTC band
# is of no use, and where that band is believed.
_USUAL_LINE_MINUTES = (-5, 45)
_LONGEST_LINE_MINUTES = (-15, 120)

_ZENITH_FOR_AZIMUTH = ((Obs.SUN_ZENITH, Obs.SUN_AZIMUTH),)
_VIEW_ZENITH_FOR_AZIMUTH = ((Obs.VIEW_ZENITH, Obs.VIEW_AZIMUTH),)
_SUN_FOR_SENSOR = ((Obs.SUN_ZENITH, Obs.VIEW_ZENITH), (Obs.SUN_AZIMUTH, Obs.VIEW_AZIMUTH))


class Inspected(NamedTuple):
    """A line's reader, and its description."""

    reader: Delivery | L1
    info: LineInfo

    @property
    def files(self) -> list[str]:
        """The names of the delivered files."""
        return self.reader.source_files if isinstance(self.reader, L1) else self.reader.files


def inspect_delivery(found: Candidate, settings: Settings) -> Inspected:
    """Opens an unpacked delivery. The reader masks stray positions, and puts swapped bands of obs back."""
    delivery = found.open()
    if rows := _located_rows(delivery):
        located = np.isfinite(rows.latitude)
        delivery = dataclasses.replace(delivery, middle=Position.amid(rows.longitude[located], rows.latitude[located]))
        delivery = _with_obs_bands_in_place(delivery, rows)
    return Inspected(delivery, _line_info(delivery, settings))


def _check_coverage(name: object, info: LineInfo) -> None:
    bands = info.bands
    needed = _NEEDED_IN_VNIR_NM if bands.is_vnir else _NEEDED_NM
    for wavelength in needed:
        if not bands.valid.any() or abs(bands.wavelength[bands.nearest(wavelength)] - wavelength) > _BAND_TOLERANCE_NM:
            span = f"{needed[0]} to {needed[-1]} nm"
            raise AvngError(f"{name}: no band near {wavelength} nm holds data; the correction needs {span}")


def _located_rows(delivery: Delivery) -> Placement | None:
    """A few rows that have positions. Only geometry is read: with swapped bands no pixel may seem usable."""
    for searched in rows_to_search(delivery.radiance.shape[0]):
        rows = (delivery.read_placement(row, row + 1) for row in searched)
        located = (row for row in rows if np.isfinite(row.latitude + row.obs[:, Obs.SUN_ZENITH]).any())
        if found := list(itertools.islice(located, _PROBE_ROWS)):
            return Placement(*map(np.concatenate, zip(*found, strict=True)))
    return None


def _line_info(delivery: Delivery, settings: Settings) -> LineInfo:
    name, (lines, _, samples) = delivery.radiance.file, delivery.radiance.shape
    if flight_ids.start_time(delivery.line) is None:
        raise AvngError(f"{name}: the flight id {delivery.line} holds no valid date")
    info = LineInfo(
        line=delivery.line,
        lines=lines,
        samples=samples,
        wavelength=delivery.wavelength.tolist(),
        fwhm=delivery.fwhm.tolist(),
        dead_bands=[],
        listed_bad_bands=np.flatnonzero(~delivery.listed_good).tolist(),
        earth_sun_distance=1.0,
        radiance_units=settings.radiance_units or sensor_of(delivery.line).radiance_units,
        has_elevation=delivery.loc is not None,
        crs=delivery.grid.crs if delivery.grid else None,
        transform=list(delivery.grid.transform) if delivery.grid else None,
        simulated=delivery.simulated,
        warnings=list(delivery.warnings),
    )

    def read_row(row: int) -> Block:
        return delivery.read(row, np.empty((1, *delivery.radiance.shape[1:]), np.float32))

    return inspect_rows(name, info, read_row, settings)


def inspect_rows(name: object, info: LineInfo, read_row: Callable[[int], Block], settings: Settings) -> LineInfo:
    """`info` with what only pixels can tell: the empty bands, the sun's distance, and a warning if obs is suspect.

    `read_row` gives one row as a block, and `name` starts each error message.
    """
    _check_coverage(name, info)
    wavelength = info.bands.wavelength
    with np.errstate(all="ignore"):
        block, valid = _probe(name, read_row, info, settings)
        spectra = block.radiance.transpose(0, 2, 1)[valid]
        has_signal = (has_data(spectra) & (spectra != 0)).any(axis=0)
        # Radiance in the deepest vapour bands can round to zero in a band that works.
        has_signal |= ~info.bands.good & (spectra == 0).all(axis=0) & (info.bands.wavelength > 1000)
        in_range = (wavelength >= gas.RANGE_NM[0]) & (wavelength <= gas.RANGE_NM[1])
        is_false = in_windows(wavelength, info.sensor.false_nm)
        info = dataclasses.replace(info, dead_bands=np.flatnonzero(~(has_signal & in_range) | is_false).tolist())
        distance = float(np.median(block.obs[:, Obs.EARTH_SUN_DISTANCE][valid]))
        if not abs(distance - 1) < _MAX_ORBIT_SWING_AU:
            distance = earth_sun_distance(info.start)
        info = dataclasses.replace(info, earth_sun_distance=round(distance, 5))
        _check_coverage(name, info)
        check_magnitude(name, block, info, settings)
    return _with_sun_warning(info, block)


def _with_sun_warning(info: LineInfo, block: Block) -> LineInfo:
    """Adds the warning once: a Dataset from `open_delivery` brings it along."""
    if info.simulated or any(warning.startswith(SUN_WARNING) for warning in info.warnings):
        return info
    warning = _sun_warning(info.line, block)
    return dataclasses.replace(info, warnings=[*info.warnings, warning]) if warning else info


def _probe(
    name: object, read_row: Callable[[int], Block], info: LineInfo, settings: Settings
) -> tuple[Block, np.ndarray]:
    """A few rows spread along the line, and their (row, column) mask of usable pixels."""
    for searched in rows_to_search(info.lines):
        found = []
        for row in searched:
            block = read_row(row)
            if pixel_geometry(block, info, settings)[1].any():
                found.append(block)
            if len(found) == _PROBE_ROWS:
                break
        if found:
            block = Block(*map(np.concatenate, zip(*found, strict=True)))
            return block, pixel_geometry(block, info, settings)[1]
    raise AvngError(f"{name}: {_why_empty(block)}")


def _why_empty(block: Block) -> str:
    if not (np.ptp(block.radiance, axis=1) > 0).any():
        return "no pixel holds radiance"
    if not np.isfinite(block.latitude + block.elevation).any():
        return "no pixel has a valid longitude, latitude and elevation in its loc file"
    zenith, azimuth = block.obs[:, Obs.SUN_ZENITH], block.obs[:, Obs.SUN_AZIMUTH]
    if ((zenith >= 90) & (azimuth >= 0) & (azimuth < 90)).any():
        return "its obs file puts the sun below the horizon; are the sun's zenith and azimuth swapped?"
    return "no pixel has both radiance and a usable path length, sun angle and view angle in its obs file"


def check_magnitude(name: object, block: Block, info: LineInfo, settings: Settings) -> None:
    """Refuses radiance that is below Rayleigh scattering, above a white surface, or shaped like reflectance."""
    geometry, valid = pixel_geometry(block, info, settings)
    if not valid.any():
        return
    bands = info.bands.subset(np.array([info.bands.nearest(nm) for nm in _MAGNITUDE_NM]))
    values = block.radiance[:, [info.bands.nearest(nm) for nm in bands.wavelength]].transpose(0, 2, 1)[valid]
    sun = np.cos(np.radians(geometry.sun_zenith[valid]))
    standard = np.pi * values / gas.solar_irradiance(bands) / sun[:, None]
    ground = geometry.ground_km[valid]
    air_below = gas.relative_pressure(ground) - gas.relative_pressure(ground + geometry.height_km[valid])
    rayleigh = _RAYLEIGH_DEPTH_450 * air_below / 4  # a low estimate of the path reflectance

    def fault(units: str) -> str | None:
        apparent = standard * TO_STANDARD_UNITS[units]
        brightest = np.nanmedian(np.nanmax(apparent, axis=1))
        if not brightest < _MAX_APPARENT:
            return "too high"
        is_below_rayleigh = np.nanmedian(apparent[:, 0] / rayleigh) < _MIN_SHARE_OF_RAYLEIGH
        return "too low" if is_below_rayleigh or brightest < _MIN_APPARENT else None

    units, typical = settings.radiance_units or info.radiance_units, float(np.nanmedian(values[:, 2]))
    # The sun is twenty times brighter in the blue than at 2130 nm, and no surface makes up for that.
    max_ratio = _MAX_SWIR_RATIO_IF_SUSPECT if fault(units) else _MAX_SWIR_RATIO
    ratio = values[:, 5] / values[:, 0]
    if info.bands.is_vnir:  # but oxygen shows in any radiance
        clear, absorbed = (block.radiance[:, info.bands.between(*nm)].min(axis=1)[valid] for nm in _OXYGEN_NM)
        ratio, max_ratio = absorbed / clear, _MAX_OXYGEN_RATIO
    if typical > 0 and np.nanmedian(ratio) > max_ratio:
        raise AvngError(
            f"{name}: values near {typical:.3g} without the sun's spectrum look like reflectance, not radiance"
        )
    if cause := fault(units):
        fitting = [other for other in TO_STANDARD_UNITS if not fault(other)]
        advice = f"if the units are {fitting[0]}, say so with" if fitting else "check its gains and byte order, or give"
        raise AvngError(f"{name}: radiance near {typical:.3g} is {cause} for {units}; {advice} --radiance-units")


@dataclasses.dataclass(frozen=True)
class _SunSample:
    """The sun and view directions in obs at the pixel of median sun zenith. Times are in seconds since 1970."""

    place: Position
    sun: Direction
    view: Direction
    stated: np.ndarray
    """The times that the flight id and the UTC band allow. Empty if neither tells the time of day."""
    possible: np.ndarray
    """Those, or else the whole day."""

    @classmethod
    def of(cls, line: str, rows: Placement | Block) -> _SunSample | None:
        start = flight_ids.start_time(line)
        obs = rows.obs.transpose(0, 2, 1).astype(float)
        angles = obs[..., [Obs.SUN_ZENITH, Obs.SUN_AZIMUTH]]
        known = np.isfinite(rows.longitude + rows.latitude) & (obs[..., Obs.PATH_LENGTH] > 0)
        known &= (abs(angles) <= 720).all(axis=-1)
        if start is None or not known.any():
            return None
        middle = np.argsort(obs[known][:, Obs.SUN_ZENITH], kind="stable")[known.sum() // 2]
        pixel = obs[known][middle]
        stated, possible = _times(start.timestamp(), flight_ids.has_time_of_day(line), pixel[Obs.UTC_HOURS])
        return cls(
            Position(float(rows.longitude[known][middle]), float(rows.latitude[known][middle])),
            Direction(pixel[Obs.SUN_ZENITH], pixel[Obs.SUN_AZIMUTH]),
            Direction(pixel[Obs.VIEW_ZENITH], pixel[Obs.VIEW_AZIMUTH]),
            stated,
            possible,
        )

    def misses(self, sun: Direction, times: np.ndarray, place: Position | None = None) -> np.ndarray:
        """The angle in degrees between `sun` and the true sun, at each of `times`."""
        return sun_direction(times, *(place or self.place)).degrees_from(sun)

    def fits(self, sun: Direction, place: Position | None = None) -> bool:
        """Whether `sun` is the true sun at any possible time."""
        return bool((self.misses(sun, self.possible, place) < _AGREES_DEGREES).any())

    def tolerates(self, sun: Direction) -> bool:
        """Whether `sun` is near enough to the true sun to need no warning."""
        true = sun_direction(self.possible, *self.place)
        light = np.cos(np.radians(sun.zenith)) / np.cos(np.radians(true.zenith))
        is_near = (abs(light - 1) < _TOLERATED_LIGHT) & (true.degrees_from(sun) < _TOLERATED_DEGREES)
        return bool(is_near.any()) or self.fits(sun)

    def is_certainly(self, sun: Direction) -> bool:
        """Whether `sun` matches well enough to overrule obs."""
        if not 0 <= sun.zenith < _HORIZON_DEGREES:
            return False
        if self.sun.zenith >= _HORIZON_DEGREES:  # obs is impossible as it stands, so a fair match convinces
            return self.tolerates(sun)
        return bool((self.misses(sun, self.stated) < _CERTAIN_DEGREES).any())


def _times(start: float, has_time_of_day: bool, utc_hours: float) -> tuple[np.ndarray, np.ndarray]:
    """The stated and the possible times. The UTC band often holds nonsense, so alone it never rules a time out."""
    clock = np.empty(0)
    if 0 <= utc_hours < 48:  # a flight that passes midnight may count on
        since_start = (utc_hours * _HOUR_S - start + _DAY_S / 2) % _DAY_S - _DAY_S / 2
        clock = np.array([start + since_start])
    if not has_time_of_day:
        return clock, start + np.arange(-_DAY_S / 2, _DAY_S / 2, _MINUTE_S)
    earliest, latest = start + _MINUTE_S * np.array(_LONGEST_LINE_MINUTES)
    if clock.size and earliest <= clock[0] <= latest:
        # JPL's obs may hold the sun of the line's start in every row.
        stated = np.append(np.arange(start, clock[0], _MINUTE_S), [clock[0], start])
    else:
        stated = start + _MINUTE_S * np.arange(*_USUAL_LINE_MINUTES)
    return stated, stated


def _with_obs_bands_in_place(delivery: Delivery, rows: Placement) -> Delivery:
    """Puts back the bands of obs that were certainly swapped, and says so. `rows` are a few of the delivery's."""
    sample = _SunSample.of(delivery.line, rows)
    if sample is None or delivery.simulated or sample.tolerates(sample.sun):
        return delivery
    swaps: tuple[tuple[Obs, Obs], ...]
    if sample.is_certainly(Direction(sample.sun.azimuth, sample.sun.zenith)):
        swaps, what = _ZENITH_FOR_AZIMUTH, "The sun's zenith and azimuth"
        view_zenith, view_azimuth = rows.obs[:, Obs.VIEW_ZENITH], rows.obs[:, Obs.VIEW_AZIMUTH]
        if (view_zenith >= _HORIZON_DEGREES).any() and not (view_azimuth >= _HORIZON_DEGREES).any():
            swaps, what = swaps + _VIEW_ZENITH_FOR_AZIMUTH, "The zenith and azimuth of both sun and sensor"
    elif sample.is_certainly(sample.view):
        swaps, what = _SUN_FOR_SENSOR, "The angles of the sun and of the sensor"
    else:
        return delivery
    order = list(delivery.obs.order)
    for one, other in swaps:
        order[one], order[other] = order[other], order[one]
    warning = (
        f"{what} are swapped in {delivery.obs.raster.file.name}, as the time and place show; they were put back. "
        "Mend the file before other software reads it."
    )
    obs = dataclasses.replace(delivery.obs, order=tuple(order))
    return dataclasses.replace(delivery, obs=obs, warnings=(*delivery.warnings, warning))


def _sun_warning(line: str, rows: Placement | Block) -> str | None:
    """A warning, if the sun in obs is not that of the line's time and place."""
    sample = _SunSample.of(line, rows)
    if sample is None or sample.tolerates(sample.sun):
        return None
    nearest = sample.possible[np.argmin(sample.misses(sample.sun, sample.possible))]
    true = sun_direction(nearest, *sample.place)
    when = f"{datetime.fromtimestamp(nearest, UTC):%Y-%m-%d %H:%M} UTC"
    where = f"latitude {sample.place.latitude:.2f}, longitude {sample.place.longitude:.2f}"
    stated = f"zenith {sample.sun.zenith:.1f}, azimuth {sample.sun.azimuth:.1f}"
    return (
        f"{SUN_WARNING} ({stated}) disagrees with that of {when} "
        f"at {where} (zenith {true.zenith:.1f}, azimuth {true.azimuth:.1f}). "
        f"Check obs and the line's time and place, for obs was used as given.{_hint(sample)}"
    )


def _hint(sample: _SunSample) -> str:
    """A sentence that names a common mistake which would explain the disagreement, if any does."""
    zenith, azimuth = sample.sun
    longitude, latitude = sample.place
    readings = {
        "its zenith and azimuth were swapped": (Direction(azimuth, zenith), sample.place),
        "its zenith were an elevation": (Direction(90 - zenith, azimuth), sample.place),
        "its angles were in radians": (Direction(*np.degrees(sample.sun)), sample.place),
        "its azimuth were from the south": (Direction(zenith, azimuth + 180), sample.place),
        "longitude and latitude were swapped": (sample.sun, Position(latitude, longitude)),
        "longitude had the other sign": (sample.sun, Position(-longitude, latitude)),
    }
    return next((f" It would agree if {cause}." for cause, reading in readings.items() if sample.fits(*reading)), "")
