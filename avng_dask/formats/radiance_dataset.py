"""A user's xarray Dataset of radiance as a flight line: its variables, their units, and the checks on them.

docs/notebooks.md describes the Dataset.
"""

from __future__ import annotations

import math
import re
import unicodedata
from dataclasses import dataclass
from datetime import datetime
from typing import Any

import dask
import dask.array as da
import numpy as np
import xarray as xr

from avng_dask import flight_ids
from avng_dask.bands import USABLE_WINDOWS_NM, in_windows
from avng_dask.errors import AvngError
from avng_dask.formats.deliveries.delivery import in_nanometres
from avng_dask.formats.deliveries.geometry import NEEDED_OBS
from avng_dask.nodata import FILL, restore_scaled_fill
from avng_dask.raster.line import TO_STANDARD_UNITS, Block, LineInfo, Obs, check_shape
from avng_dask.raster.mapgrid import MapGrid
from avng_dask.raster.wavelengths import ascending
from avng_dask.science import ScienceSettings

NAME = "the Dataset"
_CUBE_DIMS = ("y", "wavelength", "x")
_SHORTEST_PATH_M = 30  # a shorter one is in km

OBS_UNITS = dict.fromkeys(Obs, "degree") | {
    Obs.PATH_LENGTH: "m",
    Obs.COSINE_I: "1",
    Obs.UTC_HOURS: "h",
    Obs.EARTH_SUN_DISTANCE: "au",
}

_SPELLINGS = {
    "degree": r"deg(rees?)?|°",
    "degrees_north": r"deg(rees?)?([_ ]?n(orth)?)?|°n?",
    "degrees_east": r"deg(rees?)?([_ ]?e(ast)?)?|°e?",
    "m": r"m|met(er|re)s?",
    "h": r"h|hr|hours?",
    "au": r"au|ua|astronomical[_ ]units?",
    "nm": r"[nu]m|(nano|micro)met(er|re)s?|microns?",  # which of the two is told by size
    "1": r".*",
}
# Each factor of a spectral radiance, in the standard's uW, cm-2, nm-1 and sr-1.
_FACTORS = (
    {"uw": 1.0, "mw": 1e3, "w": 1e6},
    {"cm2": 1.0, "m2": 1e-4},
    {"nm": 1.0, "um": 1e-3, "micron": 1e-3},
    {"sr": 1.0},
)


def _plain(text: object) -> str:
    """Superscripts become digits, and either micro sign a u."""
    return unicodedata.normalize("NFKC", str(text)).strip().lower().replace("\u03bc", "u")


def _means(spelt: object, unit: str) -> bool:
    return re.fullmatch(_SPELLINGS[unit], _plain(spelt)) is not None


def radiance_units(spelt: object) -> str | None:
    """The key of TO_STANDARD_UNITS that these units equal, however they are spelt, or None."""
    words = re.findall(r"[a-z]+2?", re.sub(r"(\^|\*\*)?[-\u2212]?2", "2", _plain(spelt)))
    sizes = [[factor[word] for word in words if word in factor] for factor in _FACTORS]
    if len(words) != len(_FACTORS) or any(len(found) != 1 for found in sizes):
        return None
    size = math.prod(found[0] for found in sizes)
    return next((name for name, own in TO_STANDARD_UNITS.items() if math.isclose(own, size)), None)


def in_wavelength_order(dataset: xr.Dataset) -> xr.Dataset:
    """The Dataset, lazily sorted along each axis of wavelengths, as selecting by wavelength needs."""
    for axis in dataset.dims:
        centres = dataset.variables.get(axis) if str(axis).startswith("wavelength") else None
        if centres is not None and centres.dtype.kind in "fiu" and not (np.diff(centres.values) > 0).all():
            order, values = ascending(centres.values)
            dataset = dataset.isel({axis: order}).assign_coords({axis: (axis, values, centres.attrs)})
    return dataset


@dataclass(frozen=True)
class DatasetLine:
    """`arrays` holds each field of `Block` for the whole line, as a Dask array that is chunked by blocks."""

    info: LineInfo
    arrays: Block

    @classmethod
    def of(cls, dataset: xr.Dataset, settings: ScienceSettings) -> DatasetLine:
        """Checks the variables, their dimensions and their units, and computes no pixel."""
        if not isinstance(dataset, xr.Dataset):
            raise AvngError(f"correct takes an xarray Dataset, such as open_delivery's, not a {type(dataset).__name__}")
        dataset = in_wavelength_order(_with_named_obs(dataset))
        info = _line_info(dataset, settings)
        chunks: dict[str, Any] = {"y": info.block_rows, "x": -1, "wavelength": -1}

        def plane(name: str, unit: str, dtype: type, default: float | np.ndarray | None = None) -> Any:
            if name not in dataset.variables and default is not None:
                variable = xr.Variable(("x",) * np.ndim(default), default)
            else:
                variable = _variable(dataset, name, unit, ("y", "x"))
            whole = variable.chunk().set_dims({"y": info.lines, "x": info.samples})
            return whole.data.rechunk((chunks["y"], -1)).astype(dtype)

        obs = [
            plane(band.name.lower(), OBS_UNITS[band], np.float32, None if band < NEEDED_OBS else np.nan) for band in Obs
        ]
        arrays = Block(
            dataset.variables["radiance"].chunk(chunks).transpose(*_CUBE_DIMS).data,
            da.stack(obs, axis=1).rechunk({1: -1}),
            plane("longitude", "degrees_east", np.float64),
            plane("latitude", "degrees_north", np.float64),
            plane("elevation", "m", np.float32, None if info.has_elevation else np.nan),
            plane("detector_column", "1", np.int16, -1 if info.grid else np.arange(info.samples)),
        )
        return cls(info, arrays)

    def read_row(self, row: int) -> Block:
        block = as_block(*dask.compute(*(values[row : row + 1] for values in self.arrays)))
        _check_sizes(block.obs)
        return block


def as_block(radiance: np.ndarray, obs: np.ndarray, *planes: np.ndarray) -> Block:
    """Some computed rows of `DatasetLine.arrays`, with no data marked as a delivery marks it."""
    radiance = np.array(radiance, np.float32, order="C")
    radiance[np.isnan(radiance)] = FILL
    restore_scaled_fill(radiance)
    return Block(radiance, np.where(obs == FILL, np.nan, obs), *planes)


def _variable(dataset: xr.Dataset, name: str, unit: str | None, dims: tuple[str, ...]) -> xr.Variable:
    """The numeric variable `name`, which may have any of `dims`. If it states no units, it is taken to have `unit`."""
    if name not in dataset.variables:
        raise AvngError(f"{NAME}: has no variable '{name}'" + (f" ({unit})" if unit else ""))
    variable = dataset.variables[name]
    if not set(variable.dims) <= set(dims):
        raise AvngError(f"{NAME}: '{name}' has the dimensions {variable.dims}, and may have only {dims}")
    if variable.dtype.kind not in "fiu":
        raise AvngError(f"{NAME}: '{name}' must hold numbers, not {variable.dtype}")
    if unit and not _means(stated := variable.attrs.get("units", unit), unit):
        raise AvngError(f"{NAME}: '{name}' has the units {stated!r}; give it in {unit}")
    return variable


def _check_sizes(obs: np.ndarray) -> None:
    """Raises if the angles look like radians or the path like km, as units that are not stated may be."""

    def all_within(band: Obs, limit: float) -> bool:
        known = obs[:, band][np.isfinite(obs[:, band]) & (obs[:, band] != 0)]
        return bool(known.size and (abs(known) <= limit).all())

    if all_within(Obs.SUN_ZENITH, np.pi / 2) and not (abs(obs[:, Obs.SUN_AZIMUTH]) > 2 * np.pi).any():
        raise AvngError(f"{NAME}: 'sun_zenith' and 'sun_azimuth' look like radians; give every angle in degrees")
    if all_within(Obs.PATH_LENGTH, _SHORTEST_PATH_M):
        raise AvngError(f"{NAME}: 'path_length' looks like km; give it in m")


def _with_named_obs(dataset: xr.Dataset) -> xr.Dataset:
    """An L1 store that xarray opened has one `obs` cube; and times by row stand in for `utc_hours`."""
    if "obs" in dataset.variables and dataset["obs"].sizes.get("obs_band") == len(Obs):
        named = {band.name.lower(): dataset.variables["obs"].isel(obs_band=int(band)) for band in Obs}
        dataset = dataset.assign({name: band for name, band in named.items() if name not in dataset.variables})
    time = dataset.variables.get("time")
    if time is not None and time.dims == ("y",) and time.dtype.kind == "M" and "utc_hours" not in dataset.variables:
        since_midnight = time.values - time.values.astype("datetime64[D]")
        dataset = dataset.assign(utc_hours=("y", since_midnight / np.timedelta64(1, "h")))
    return dataset


def _flight_id(dataset: xr.Dataset) -> str:
    """An id holds the line's start, so one is made from `time` if there is none."""
    given = str(dataset.attrs.get("flight_id", ""))
    if flight_ids.is_line_id(given) and flight_ids.start_time(given):
        return given
    if "time" not in dataset.variables:
        raise AvngError(f"{NAME}: has no variable 'time' (datetime64, UTC)")
    times = dataset.variables["time"].values.ravel()
    if times.dtype.kind != "M" or np.isnat(times).all():
        raise AvngError(f"{NAME}: 'time' must hold datetime64 values, in UTC")
    start: datetime = np.nanmin(times).astype("datetime64[s]").item()
    return flight_ids.made_id(start)


def _radiance_units(radiance: xr.Variable, settings: ScienceSettings) -> str:
    stated = radiance.attrs.get("units", "uW/cm2/nm/sr")
    if found := settings.radiance_units or radiance_units(stated):
        return found
    raise AvngError(f"{NAME}: 'radiance' has the units {stated!r}; give it in one of {', '.join(TO_STANDARD_UNITS)}")


def _grid(dataset: xr.Dataset) -> MapGrid | None:
    """The delivery's grid, moved to the window and the step that the user took of it."""
    if not ({"map_crs", "map_transform"} <= dataset.attrs.keys() and {"line", "sample"} <= dataset.variables.keys()):
        return None
    firsts, steps = [], []
    for name in ("line", "sample"):
        index = dataset.variables[name].values
        step = np.unique(np.diff(index)) if len(index) > 1 else np.ones(1)
        if len(step) > 1 or step[0] == 0:
            return None
        steps.append(float(step[0]))
        firsts.append(float(index[0] + (1 - step[0]) / 2))  # keeps the first pixel's centre in place
    (top, left), (down, across) = firsts, steps
    a, b, c, d, e, f = map(float, dataset.attrs["map_transform"])
    moved = a * across, b * down, c + a * left + b * top, d * across, e * down, f + d * left + e * top
    return MapGrid(dataset.attrs["map_crs"], moved)


def _line_info(dataset: xr.Dataset, settings: ScienceSettings) -> LineInfo:
    """What the Dataset says of itself. The sun's distance and the dead bands are found later, from its pixels."""
    radiance = _variable(dataset, "radiance", None, _CUBE_DIMS)
    if radiance.ndim != len(_CUBE_DIMS):
        raise AvngError(f"{NAME}: 'radiance' needs the dimensions {_CUBE_DIMS}; crop with slices, which keep them")
    lines, bands, samples = (radiance.sizes[dim] for dim in _CUBE_DIMS)
    check_shape(NAME, lines, bands, samples)

    def by_band(name: str) -> np.ndarray:
        return np.broadcast_to(_variable(dataset, name, "nm", ("wavelength",)).values, bands).astype(float)

    widths = by_band("fwhm") if "fwhm" in dataset.variables else None
    wavelength, fwhm = in_nanometres(NAME, by_band("wavelength"), widths)
    good = (
        dataset.variables["good_band"].values.astype(bool) if "good_band" in dataset.variables else np.ones(bands, bool)
    )
    warnings = str(dataset.attrs.get("warnings", "")).splitlines()
    if widths is None:
        warnings.append("The Dataset has no fwhm, so usual band widths were assumed. Add it if narrow features matter.")
    may_lack_elevation = settings.elevation is not None or not dataset.attrs.get("has_elevation", True)
    grid = _grid(dataset)
    return LineInfo(
        line=_flight_id(dataset),
        lines=lines,
        samples=samples,
        wavelength=wavelength.tolist(),
        fwhm=fwhm.tolist(),
        dead_bands=[],
        listed_bad_bands=np.flatnonzero(~good & in_windows(wavelength, USABLE_WINDOWS_NM)).tolist(),
        earth_sun_distance=1.0,
        radiance_units=_radiance_units(radiance, settings),
        has_elevation="elevation" in dataset.variables or not may_lack_elevation,
        crs=grid.crs if grid else None,
        transform=list(grid.transform) if grid else None,
        simulated=bool(dataset.attrs.get("simulated")),
        warnings=warnings,
    )
