"""Looks at a few rows of a delivery, so that bad input is refused before anything is written."""

from __future__ import annotations

import dataclasses
import itertools
from collections.abc import Callable

import numpy as np

from avng_dask.atmosphere import gas, profile
from avng_dask.atmosphere.sun import earth_sun_distance
from avng_dask.correction import sun_check
from avng_dask.errors import AvngError
from avng_dask.formats.deliveries.delivery import Delivery
from avng_dask.formats.deliveries.places import Place
from avng_dask.nodata import has_data
from avng_dask.raster.line import TO_STANDARD_UNITS, Block, LineInfo, Obs, Placement
from avng_dask.raster.raster import spread_rows
from avng_dask.retrieval.rows import pixel_geometry
from avng_dask.settings import Settings
from avng_dask.storage import naming

_NEEDED_NM = (450, 550, 660, 760, 865, 940, 1040, 1140, 1240, 1650, 2130)
_PROBE_ROWS = 5
_ROWS_SEARCHED = (_PROBE_ROWS, 64, 512)
_MAX_ORBIT_SWING_AU = 0.02


def _check_coverage(name: object, info: LineInfo) -> None:
    for wavelength in _NEEDED_NM:
        if not info.bands.valid.any() or abs(info.bands.wavelength[info.bands.nearest(wavelength)] - wavelength) > 25:
            raise AvngError(f"{name}: no band near {wavelength} nm holds data; the correction needs 450 to 2130 nm")


def mended(delivery: Delivery) -> Delivery:
    """Without the faults that a few rows make certain: stray positions, and swapped bands in obs."""
    if rows := _located_rows(delivery):
        located = np.isfinite(rows.latitude)
        delivery = dataclasses.replace(delivery, middle=Place.amid(rows.longitude[located], rows.latitude[located]))
        delivery = sun_check.with_bands_in_place(delivery, rows)
    return delivery


def _located_rows(delivery: Delivery) -> Placement | None:
    """Geometry alone, because with swapped bands no pixel may seem usable."""
    for count in _ROWS_SEARCHED:
        rows = (delivery.read_placement(row, row + 1) for row in spread_rows(delivery.radiance.shape[0], count))
        located = (row for row in rows if np.isfinite(row.latitude + row.obs[:, Obs.SUN_ZENITH]).any())
        if found := list(itertools.islice(located, _PROBE_ROWS)):
            return Placement(*map(np.concatenate, zip(*found, strict=True)))
    return None


def describe(delivery: Delivery, settings: Settings) -> LineInfo:
    name, (lines, _, samples) = delivery.radiance.file, delivery.radiance.shape
    if naming.start_time(delivery.line) is None:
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
        radiance_units=settings.radiance_units or "uW/cm2/nm/sr",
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
    """`info` with what only the pixels can tell: the empty bands, the sun's distance, and whether obs fits."""
    _check_coverage(name, info)
    wavelength = info.bands.wavelength
    with np.errstate(all="ignore"):
        block, valid = _probe(name, read_row, info, settings)
        spectra = block.radiance.transpose(0, 2, 1)[valid]
        has_signal = (has_data(spectra) & (spectra != 0)).any(axis=0)
        # Radiance in the deepest vapour bands can round to zero in a band that works.
        has_signal |= ~info.bands.good & (spectra == 0).all(axis=0) & (info.bands.wavelength > 1000)
        in_range = (wavelength >= gas.RANGE_NM[0]) & (wavelength <= gas.RANGE_NM[1])
        info = dataclasses.replace(info, dead_bands=np.flatnonzero(~(has_signal & in_range)).tolist())
        distance = float(np.median(block.obs[:, Obs.EARTH_SUN_DISTANCE][valid]))
        if not abs(distance - 1) < _MAX_ORBIT_SWING_AU:
            distance = earth_sun_distance(info.start)
        info = dataclasses.replace(info, earth_sun_distance=round(distance, 5))
        _check_coverage(name, info)
        check_magnitude(name, block, info, settings)
    return _with_sun_warning(info, block)


def _with_sun_warning(info: LineInfo, block: Block) -> LineInfo:
    """A Dataset from `open_delivery` brings its warning with it."""
    if info.simulated or any(warning.startswith(sun_check.DISAGREEMENT) for warning in info.warnings):
        return info
    warning = sun_check.disagreement(info.line, block)
    return dataclasses.replace(info, warnings=[*info.warnings, warning]) if warning else info


def _probe(
    name: object, read_row: Callable[[int], Block], info: LineInfo, settings: Settings
) -> tuple[Block, np.ndarray]:
    """Rows spread along the line; more of them only if the first hold no data."""
    for count in _ROWS_SEARCHED:
        found = []
        for row in spread_rows(info.lines, count):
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
    """Radiance must lie between what the air alone scatters and what a white ground reflects."""
    geometry, valid = pixel_geometry(block, info, settings)
    if not valid.any():
        return
    bands = info.bands.subset(np.array([info.bands.nearest(nm) for nm in (450, 550, 865, 1040, 1650, 2130)]))
    values = block.radiance[:, [info.bands.nearest(nm) for nm in bands.wavelength]].transpose(0, 2, 1)[valid]
    sun = np.cos(np.radians(geometry.sun_zenith[valid]))
    standard = np.pi * values / gas.solar_irradiance(bands) / sun[:, None]
    ground = geometry.ground_km[valid]
    air_below = profile.relative_pressure(ground) - profile.relative_pressure(ground + geometry.height_km[valid])
    air_alone = 0.22 * air_below / 4  # a low estimate of Rayleigh path reflectance at 450 nm

    def fault(units: str) -> str | None:
        apparent = standard * TO_STANDARD_UNITS[units]
        brightest = np.nanmax(apparent, axis=1)
        if not np.nanmedian(brightest) < 1.4:
            return "too high"
        return "too low" if np.nanmedian(apparent[:, 0] / air_alone) < 0.7 or np.nanmedian(brightest) < 0.008 else None

    units, typical = settings.radiance_units or info.radiance_units, float(np.nanmedian(values[:, 2]))
    # The sun is twenty times brighter in the blue than at 2130 nm, and no ground makes up for that.
    if typical > 0 and np.nanmedian(values[:, 5] / values[:, 0]) > (0.6 if fault(units) else 0.9):
        raise AvngError(
            f"{name}: values near {typical:.3g} without the sun's spectrum look like reflectance, not radiance"
        )
    if cause := fault(units):
        fitting = [other for other in TO_STANDARD_UNITS if not fault(other)]
        advice = f"if the units are {fitting[0]}, say so with" if fitting else "check its gains and byte order, or give"
        raise AvngError(f"{name}: radiance near {typical:.3g} is {cause} for {units}; {advice} --radiance-units")
