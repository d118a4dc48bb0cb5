"""Pairs each field observation with the product, or says why it cannot be paired."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from datetime import UTC, datetime
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from avng_dask.bands import SCORED_WINDOWS_NM, Bands, in_windows
from avng_dask.errors import AvngError
from avng_dask.formats.field.observation import DAILY_MEAN, SPECTRAL, Observation
from avng_dask.raster.cube import Cube
from avng_dask.raster.frame import Window
from avng_dask.raster.line import LineInfo
from avng_dask.raster.locating import PixelBlock, nearest_pixels
from avng_dask.raster.mapgrid import WGS84, transformer
from avng_dask.raster.products.product import Run
from avng_dask.retrieval.priors import Reading
from avng_dask.retrieval.quality import FLAG_NAMES, Quality
from avng_dask.settings import Settings
from avng_dask.storage.location import Location
from avng_dask.validation.evidence import readings_of, served_as_evidence
from avng_dask.validation.statistics import agreement, carder_error, spectral_angle

if TYPE_CHECKING:
    import xarray as xr

_UNUSABLE = Quality.NO_DATA | Quality.SATURATED | Quality.CLOUD | Quality.CIRRUS | Quality.OUTSIDE_TABLE
_EXCLUDED = {
    "reflectance": _UNUSABLE | Quality.SHADOW,
    "rrs": _UNUSABLE,
    "aod550": _UNUSABLE,
    "water_vapour": _UNUSABLE,
}
_CARDER_WINDOW_NM = ((420, 700),)
_LARGEST_PIXEL_M = 100
_FEWEST_BANDS = 3
_DAY_SECONDS = 86400
_ALIKE = 0.1
"""A neighbour joins a target's window if its spectrum is within this share of the centre pixel's."""
_SAMPLED_ROWS, _SAMPLED_COLUMNS = 12, 40
_BAND_REACH_STEPS = 0.6
"""A band of the product is compared only if the cube has a good band within this share of its own spacing."""
_LARGEST_REFLECTANCE = 1.5


class RejectedError(Exception):
    """Why an observation makes no match-up."""


@dataclass(frozen=True)
class MatchWindow:
    """The pixels that stand for an observation, and how far from it they are in place and in time."""

    rows: np.ndarray
    columns: np.ndarray
    distance_m: float
    minutes: float
    values: np.ndarray
    """The observation's own that lie inside the time window."""


def resample(bands: Bands, wavelength: np.ndarray, values: np.ndarray) -> np.ndarray:
    """A spectrum as the sensor's bands would see it; NaN for bands that reach past its ends or into its gaps."""
    known, fine = np.isfinite(values), np.arange(math.floor(wavelength[0]), wavelength[-1] + 0.1, 0.5)
    if known.sum() < 2:
        return np.full(len(bands.wavelength), np.nan)
    reach = max(1.6 * float(np.median(np.diff(wavelength))), 15)
    have = wavelength[known]
    after = np.searchsorted(have, fine).clip(1, len(have) - 1)
    covered = (fine >= have[0]) & (fine <= have[-1]) & (have[after] - have[after - 1] <= reach)
    weight, total = bands.convolve(fine, np.array([covered, covered * np.interp(fine, have, values[known])]))
    inside = (bands.wavelength >= have[0]) & (bands.wavelength <= have[-1])
    return np.where(inside & (weight > 0.9), total / np.where(weight > 0.9, weight, 1), np.nan)


def check_usable(observation: Observation) -> None:
    """Raises RejectedError for one that no line could match."""
    if not math.isfinite(observation.latitude + observation.longitude):
        raise RejectedError("it has no position; list it in a table of targets")
    if not np.isfinite(observation.values).any():
        raise RejectedError("it has no value")


def reach_m(observation: Observation, settings: Settings) -> float:
    """How far it may lie from the nearest pixel."""
    return settings.match_distance_m if observation.quantity in SPECTRAL else 1000 * settings.match_station_km


def reach_minutes(observation: Observation, settings: Settings) -> float:
    """How long before or after the overpass it may have been made."""
    if observation.kind == DAILY_MEAN:
        return _DAY_SECONDS / 60
    if observation.kind == "photometer":
        return settings.match_minutes
    return 60 * (settings.match_spectrum_hours if observation.quantity in SPECTRAL else settings.match_sounding_hours)


def label_of(observation: Observation) -> dict[str, Any]:
    """What a report says of an observation, matched or not."""
    return {name: getattr(observation, name) for name in ("name", "quantity", "source", "notes")}


class CorrectedLine(NamedTuple):
    """What match-ups need of a line, whether it is a product or a Dataset."""

    info: LineInfo
    scene: dict[str, Any]
    overview: dict[str, np.ndarray]
    """As overview.npz: at least its positions, `quality`, `stride`, `edges` and `row_seconds`."""
    open: Callable[[], xr.Dataset]
    evidence: Callable[[], Sequence[Reading]]
    """The readings that served its correction."""


class Matcher:
    """Compares observations with one product's L2, within the limits of place and time in `settings`."""

    def __init__(self, l2: CorrectedLine, settings: Settings) -> None:
        self._line, self.settings = l2, settings
        self.info, self.scene, self.overview = l2.info, l2.scene, l2.overview
        self.bands = self.info.bands.shifted(self.scene["wavelength_shift_nm"])
        self.scored = self.info.good_band & in_windows(self.info.bands.wavelength, SCORED_WINDOWS_NM)

    @classmethod
    def of_run(cls, run: Run, overview: dict[str, np.ndarray], settings: Settings) -> Matcher:
        line = CorrectedLine(
            run.info(), run.attrs()["scene"], overview, partial(run.open, chunks=None), partial(readings_of, run)
        )
        return cls(line, settings)

    @cached_property
    def l2(self) -> xr.Dataset:
        return self._line.open()

    def _nearest(self, observation: Observation, limit_m: float) -> tuple[int, int, float]:
        """The row and column of the nearest pixel with data, and its distance in m, which may not exceed `limit_m`.

        The overview's lattice and each row's ends are searched first, and then only the full rows around the best.
        """
        east, north = np.array(observation.longitude), np.array(observation.latitude)

        def search(longitude: np.ndarray, latitude: np.ndarray, no_data: np.ndarray | bool) -> tuple[int, int, float]:
            block = PixelBlock(0, 0, np.where(no_data, np.nan, longitude), np.where(no_data, np.nan, latitude))
            found = nearest_pixels([block], east, north, in_degrees=True)
            return int(found.row), int(found.column), float(found.distance)

        overview, l2 = self.overview, self.l2
        stride, edges = int(overview["stride"]), overview["edges"]
        no_data = overview["quality"] == Quality.NO_DATA
        lattice_row, _, to_lattice = search(overview["longitude"], overview["latitude"], no_data)
        end_row, _, to_ends = search(edges[..., 0], edges[..., 1], False)
        row = lattice_row * stride if to_lattice < to_ends else end_row
        if (distance := min(to_lattice, to_ends)) <= limit_m + _LARGEST_PIXEL_M * stride:
            rows = slice(max(row - 4 * stride - 10, 0), row + 5 * stride + 10)
            no_data = l2.quality[rows].values == Quality.NO_DATA
            y, x, distance = search(l2.longitude[rows].values, l2.latitude[rows].values, no_data)
            if distance <= limit_m:
                return rows.start + y, x, distance
        raise RejectedError(
            f"out of range: {_length(distance)} from the nearest pixel, and the limit is {_length(limit_m)}"
        )

    def _in_time(self, observation: Observation, row: int) -> tuple[np.ndarray, float]:
        """Which readings go with the overpass of a row, and the minutes to the nearest (NaN for a daily mean)."""
        if not observation.times:
            raise RejectedError("it has no time")
        if observation.is_superseded(self.info.start.timestamp()):
            raise RejectedError("another spectrum of its site is nearer in time")
        times = np.array(observation.times)
        overpass = self.info.start.timestamp() + float(self.overview["row_seconds"][row])
        minutes = abs(times - overpass) / 60
        nearest = datetime.fromtimestamp(times[minutes.argmin()], UTC)
        if observation.kind == DAILY_MEAN:
            same_day = times // _DAY_SECONDS == overpass // _DAY_SECONDS
            if not same_day.any():
                raise RejectedError(f"out of range in time: the nearest daily mean is of {nearest:%Y-%m-%d}")
            return same_day, math.nan
        limit = reach_minutes(observation, self.settings)
        if minutes.min() > limit:
            raise RejectedError(
                f"out of range in time: nearest at {nearest:%Y-%m-%d %H:%M} UTC, and the limit is {limit:g} minutes"
            )
        return minutes <= limit, float(minutes.min())

    def check_holds(self, observation: Observation) -> None:
        """Raises RejectedError unless the line was there at the time, whatever the state of its pixels."""
        check_usable(observation)
        row, _, _ = self._nearest(observation, reach_m(observation, self.settings))
        self._in_time(observation, row)

    def window(self, observation: Observation) -> MatchWindow:
        """The usable pixels around an observation. Raises RejectedError if it is out of range or flagged."""
        settings, spectral = self.settings, observation.quantity in SPECTRAL
        check_usable(observation)
        row, column, distance = self._nearest(observation, reach_m(observation, settings))
        in_time, minutes = self._in_time(observation, row)

        half = settings.match_pixels // 2
        top, left = max(row - half, 0), max(column - half, 0)
        quality = self.l2.quality[top : row + half + 1, left : column + half + 1].values
        usable = quality & _EXCLUDED[observation.quantity] == 0
        if observation.quantity == "rrs":
            usable &= quality & Quality.WATER > 0
        centre = row - top, column - left
        if not (usable[centre] if spectral else usable.any()):
            flags = [
                name
                for flag, name in FLAG_NAMES.items()
                if int(quality[centre]) & flag & _EXCLUDED[observation.quantity]
            ]
            raise RejectedError(f"its pixel is flagged {', '.join(flags)}" if flags else "its pixel is not water")
        if observation.quantity == "reflectance":
            cube = self.l2.reflectance[:, top : row + half + 1, left : column + half + 1].values[self.scored]
            own = cube[:, centre[0], centre[1], None, None]
            usable &= np.nansum((cube - own) ** 2, axis=0) <= _ALIKE**2 * np.nansum(own**2)
        rows, columns = np.nonzero(usable)
        values = np.array(observation.values)
        return MatchWindow(rows + top, columns + left, distance, minutes, values if spectral else values[in_time])

    def retrieved(self, quantity: str, window: MatchWindow) -> np.ndarray:
        """The product's mean of a variable over a window: one number, or one for each band."""
        rows, columns = (slice(index.min(), index.max() + 1) for index in (window.rows, window.columns))
        values = self.l2[quantity].isel(y=rows, x=columns).values
        return values[..., window.rows - rows.start, window.columns - columns.start].mean(axis=-1, dtype=float)

    def match(self, observation: Observation) -> dict[str, Any]:
        """One match-up, as the report lists it. Raises RejectedError if the observation makes none."""
        if observation.kind == "cube":
            return _match_cube(Location.of(observation.source), self.info, self.l2, self.scored)
        quantity, window = observation.quantity, self.window(observation)
        retrieved = self.retrieved(quantity, window)
        middle = window.rows[len(window.rows) // 2], window.columns[len(window.rows) // 2]
        found = {
            "latitude": observation.latitude,
            "longitude": observation.longitude,
            "pixel_latitude": float(self.l2.latitude[middle]),
            "pixel_longitude": float(self.l2.longitude[middle]),
            "distance_m": window.distance_m,
            "minutes": window.minutes,
            "pixels": len(window.rows),
        }
        if quantity not in SPECTRAL:
            reference = window.values.mean()
            origin = self.scene["aod_source" if quantity == "aod550" else "water_vapour_source"]
            found |= {
                "retrieved": float(retrieved),
                "reference": reference,
                "readings": len(window.values),
                "origin": origin,
            }
            return agreement(np.array([retrieved]), np.array([reference]), quantity) | found
        index = np.arange(len(self.scored)) if quantity == "reflectance" else self._rrs_bands()
        reference = resample(self.bands.subset(index), np.array(observation.wavelength), window.values)
        wavelength = self.info.bands.wavelength[index]
        used = self.scored[index] & np.isfinite(retrieved + reference)
        if used.sum() < _FEWEST_BANDS:
            raise RejectedError("its spectrum does not overlap the scored bands")
        figures = agreement(retrieved[used], reference[used], quantity)
        figures["spectral_angle"] = spectral_angle(retrieved[used], reference[used])
        if quantity == "rrs":
            visible = used & in_windows(wavelength, _CARDER_WINDOW_NM)
            figures["carder_error"] = carder_error(retrieved[visible], reference[visible])
        spectra = {
            "wavelength": wavelength,
            "retrieved": retrieved.round(6),
            "reference": reference.round(6),
            "scored": used,
        }
        return figures | found | {"spectra": spectra}

    def _rrs_bands(self) -> np.ndarray:
        return np.array([self.info.bands.nearest(wavelength) for wavelength in self.l2.wavelength_rrs.values])

    def match_all(self, observations: list[Observation]) -> dict[str, Any]:
        """The report's `matchups`, `rejected` and, pooled by quantity, `statistics`.

        A match-up that served the correction as prior evidence says so, and is left out of the statistics.
        """
        matchups, rejected = [], []
        evidence = self._line.evidence() if observations else []
        for observation in observations:
            if observation.is_superseded(self.info.start.timestamp()):
                continue
            label = label_of(observation)
            try:
                is_evidence = served_as_evidence(observation, evidence)
                matchups.append(label | self.match(observation) | ({"used_as_evidence": True} if is_evidence else {}))
            except (RejectedError, AvngError) as reason:
                rejected.append(label | {"reason": str(reason)})
        return {"matchups": matchups, "rejected": rejected, "statistics": pooled_statistics(matchups)}


def pooled_statistics(matchups: list[dict[str, Any]]) -> dict[str, dict[str, float]]:
    """By quantity."""
    pooled = {quantity: paired_values(matchups, quantity) for quantity in _EXCLUDED}
    return {quantity: agreement(*pairs, quantity) for quantity, pairs in pooled.items() if len(pairs[0])}


def paired_values(matchups: list[dict[str, Any]], quantity: str) -> tuple[np.ndarray, np.ndarray]:
    """The retrieved and the reference values of one quantity's match-ups, but those with cubes or prior evidence."""
    pairs = [np.zeros((2, 0))]
    for matchup in matchups:
        if matchup["quantity"] == quantity and "latitude" in matchup and not matchup.get("used_as_evidence"):
            values = matchup.get("spectra", matchup)
            both = np.array([values["retrieved"], values["reference"]], float).reshape(2, -1)
            pairs.append(both[:, np.array(values.get("scored", [True]))])
    retrieved, reference = np.concatenate(pairs, axis=1)
    return retrieved, reference


def _length(metres: float) -> str:
    return f"{metres:.0f} m" if metres < 1000 else f"{metres / 1000:,.1f} km"


# Another cube of reflectance, such as JPL's L2, as the reference


def _match_cube(file: Location, info: LineInfo, l2: xr.Dataset, scored: np.ndarray) -> dict[str, Any]:
    """The match-up of a product with the cube of reflectance at `file`, over the product's `scored` bands."""
    from avng_dask.raster.opening import open_image

    cube, wavelength = Cube.as_given(open_image(file)), info.bands.wavelength
    if cube.quantity != "reflectance" or not len(cube.good):
        raise RejectedError("it has no good band of reflectance")
    retrieved, reference = _paired_spectra(cube, info, l2)
    centres = cube.bands.wavelength[cube.good]
    covered = abs(wavelength[:, None] - centres).min(axis=1) <= _BAND_REACH_STEPS * np.median(np.diff(centres))
    used = np.isfinite(retrieved + reference) & scored & covered
    if not used.any():
        raise RejectedError("it shares no unflagged pixel with the product")
    if np.median(reference[used]) > _LARGEST_REFLECTANCE:
        raise RejectedError("its values are too large for reflectance; its header needs a 'reflectance scale factor'")
    with np.errstate(invalid="ignore"):
        ours, theirs = (spectra.sum(axis=0, where=used) / used.sum(axis=0) for spectra in (retrieved, reference))
    return agreement(retrieved[used], reference[used], "reflectance") | {
        "spectral_angle": spectral_angle(retrieved[used], reference[used]),
        "pixels": int(used.any(axis=1).sum()),
        "spectra": {"wavelength": wavelength, "retrieved": ours, "reference": theirs, "scored": used.any(axis=0)},
    }


def _paired_spectra(cube: Cube, info: LineInfo, l2: xr.Dataset) -> tuple[np.ndarray, np.ndarray]:
    """The product's spectra and the cube's, each (pixel, band of the product), at a lattice of unflagged pixels.

    Pixels are paired by index if the two share a frame, and otherwise by position on the cube's map grid.
    """
    frame, wavelength = cube.frame, info.bands.wavelength
    same_frame = frame.shape == (info.lines, info.samples) and (frame.grid is None or info.grid in (None, frame.grid))
    if not same_frame and frame.grid is None:
        raise RejectedError(f"it has no map info, and its size {frame.shape} is not the product's")
    centres = cube.bands.wavelength[cube.good]
    ours, theirs = [], []
    for row in np.unique(((np.arange(_SAMPLED_ROWS) + 0.5) * info.lines / _SAMPLED_ROWS).astype(int)):
        columns = np.flatnonzero(l2.quality[row].values & _UNUSABLE == 0)
        columns = columns[:: 1 + len(columns) // _SAMPLED_COLUMNS]
        places = np.full(len(columns), row), columns
        if not same_frame and frame.grid:
            longitude, latitude = l2.longitude[row].values[columns], l2.latitude[row].values[columns]
            places = frame.grid.pixels(*transformer(WGS84, frame.grid.crs).transform(longitude, latitude))
        own, rows = l2.reflectance[:, row].values, {}
        for column, y, x in zip(columns, *places, strict=True):
            if 0 <= y < frame.lines and 0 <= x < frame.samples:
                if y not in rows:
                    rows[y] = _cube_row(cube, int(y))
                ours.append(own[:, column])
                theirs.append(np.interp(wavelength, centres, rows[y][:, x]))
    return np.array(ours, float).reshape(-1, len(wavelength)), np.array(theirs, float).reshape(-1, len(wavelength))


def _cube_row(cube: Cube, row: int) -> np.ndarray:
    """Reflectance (good band, column), NaN for no data. A pixel with one value in every band is undeclared fill."""
    # Decoded in float64, as the product's side is, so that equal counts show no error.
    variable = replace(cube.variable, packing=cube.variable.packing._replace(dtype=np.float64))
    values = variable.read(Window(slice(row, row + 1), slice(0, cube.frame.samples)), cube.order[cube.good])[:, 0]
    return np.where((values == values[:1]).all(axis=0), np.nan, values)
