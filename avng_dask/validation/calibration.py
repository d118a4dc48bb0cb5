"""Vicarious calibration by the reflectance-based method (the Desalpar paper; science report, chapters 2-3)."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from avng_dask.atmosphere.geometry import MAX_AOD, Geometry
from avng_dask.atmosphere.model import Atmosphere
from avng_dask.bands import LocalShift, radiance_noise
from avng_dask.errors import AvngError
from avng_dask.formats.field.observation import DAILY_MEAN, Observation
from avng_dask.kernels import viewing_geometry as at
from avng_dask.nodata import has_data
from avng_dask.raster.products.l1 import L1
from avng_dask.retrieval.aerosol import selection
from avng_dask.retrieval.pixels import as_row
from avng_dask.retrieval.rows import pixel_geometry
from avng_dask.retrieval.setup import Setup
from avng_dask.validation.matchups import Matcher, MatchWindow, RejectedError, resample

# One standard deviation of each input.
_PANEL_ERROR = 0.015
_SUN_ERROR = 0.01
_MEASURED_AOD_ERROR, _UNMEASURED_AOD_ERROR = 0.02, 0.1
_WATER_VAPOUR_SHARE = 0.05
_OZONE_ERROR_ATM_CM = 0.03
_MODEL_ERROR, _MODEL_ERROR_PER_DEPTH = 0.015, 0.02

_BACKGROUND_PIXELS = 80  # on each side; at 5 m, about half of the scattered light comes from within them


class _Target(NamedTuple):
    """Radiances in uW cm-2 nm-1 sr-1, and relative errors by their source."""

    facts: dict[str, Any]
    measured: np.ndarray
    predicted: np.ndarray
    budget: dict[str, np.ndarray]


def _measured(l1: L1, setup: Setup, window: MatchWindow) -> tuple[np.ndarray, Geometry]:
    """The window's spectra (pixel, band) and its mean geometry."""
    info, spectra, angles = l1.info, [], []
    for start in np.unique(window.rows // info.block_rows) * info.block_rows:
        shape = min(info.block_rows, info.lines - start), len(info.wavelength), info.samples
        block = l1.read(int(start), np.empty(shape, np.float32))
        here = window.rows // info.block_rows == start // info.block_rows
        rows, columns = window.rows[here] - start, window.columns[here]
        spectra.append(block.radiance[rows, :, columns])
        angles.append(np.array(pixel_geometry(block, info, setup.settings)[0])[:, rows, columns])
    return np.concatenate(spectra), Geometry.of(*np.concatenate(angles, axis=1).mean(axis=1))


def _atmosphere_value(
    matcher: Matcher, observations: list[Observation], window: MatchWindow, quantity: str, given: float | None
) -> tuple[float, str]:
    """An option, else the nearest field instrument (a timed reading before a daily mean), else the product's value."""
    if given is not None:
        return given, "given"
    nearby = []
    for observation in observations:
        if observation.quantity == quantity:
            try:
                found = matcher.window(observation)
            except RejectedError:
                continue
            rank = observation.kind == DAILY_MEAN, found.distance_m
            nearby.append((rank, float(found.values.mean()), observation.name))
    if nearby:
        _, value, name = min(nearby)
        return value, f"measured: {name}"
    origin = matcher.scene["aod_source" if quantity == "aod550" else "water_vapour_source"]
    return float(matcher.retrieved(quantity, window)), "given" if origin == "given" else f"product: {origin}"


def _background_contrast(matcher: Matcher, window: MatchWindow) -> np.ndarray:
    """By band, the product's background reflectance around a target less the target's own."""
    rows, columns = (
        slice(max(index.min() - _BACKGROUND_PIXELS, 0), index.max() + _BACKGROUND_PIXELS + 1)
        for index in (window.rows, window.columns)
    )
    around = matcher.l2.reflectance.isel(y=rows, x=columns).mean(("y", "x")).values
    return np.nan_to_num(around - matcher.retrieved("reflectance", window))


def _target(matcher: Matcher, l1: L1, setup: Setup, target: Observation, others: list[Observation]) -> _Target:
    """A target's measured radiance, the radiance predicted from its field spectrum, and the prediction's errors."""
    window = matcher.window(target)
    settings, scale = setup.settings, setup.to_standard
    spectra, geometry = _measured(l1, setup, window)
    spectra = np.where(has_data(spectra), spectra, np.nan) * scale
    local = [LocalShift(**each) for each in matcher.scene.get("local_shifts", ())]
    in_flight = setup.in_flight(matcher.scene["wavelength_shift_nm"], matcher.scene["effective_co2_ppm"], local=local)
    # The product's aerosol was chosen from this very radiance, and so would hide part of an error in its calibration.
    aerosol = selection.assumed(setup.aerosols, settings, geometry.height_km.item())
    atmosphere, other_atmosphere = (
        in_flight.with_aerosol(setup.aerosols.scattering(each)) for each in (aerosol.model, aerosol.alternative)
    )
    viewing = atmosphere.viewing_array(geometry, l1.info.earth_sun_distance)
    aod, aod_origin = _atmosphere_value(matcher, others, window, "aod550", settings.aod)
    water, water_origin = _atmosphere_value(matcher, others, window, "water_vapour", settings.water_vapour)
    if aod > MAX_AOD:
        raise RejectedError(f"the AOD of {aod:.2f} is outside the table")
    surface, spread = (
        resample(matcher.bands, np.array(target.wavelength), np.array(values or [np.nan] * len(target.wavelength)))
        for values in (target.values, target.spread)
    )

    background_excess = _background_contrast(matcher, window) if settings.adjacency else 0

    def predict(
        surface: np.ndarray = surface, aod: float = aod, water: float = water, model: Atmosphere = atmosphere
    ) -> np.ndarray:
        own_viewing = model.viewing_array(geometry, l1.info.earth_sun_distance)
        background = (surface + background_excess)[:, None]
        return model.radiance(surface[:, None], own_viewing, aod, water, background)[0, :, 0] * scale

    predicted, measured = predict(), spectra.mean(axis=0)
    aod_step = _UNMEASURED_AOD_ERROR if aod_origin.startswith("product") else _MEASURED_AOD_ERROR
    ozone_depth = atmosphere.gases.ozone * viewing[0, at.OZONE, 0]
    water_depth = atmosphere.gases.water_depth(water * viewing[0, at.WATER, 0])
    gas_depth = water_depth + atmosphere.gases.dry_depth(viewing[0, at.DRY_ROOT, 0] ** 2)
    noise = radiance_noise(matcher.bands.wavelength, as_row(measured[None]))[0, :, 0]
    surface_error = np.hypot(np.nan_to_num(spread), _PANEL_ERROR * surface)
    budget = {
        "field_reflectance": predict(surface=surface + surface_error) / predicted - 1,
        "aod": predict(aod=aod + aod_step if aod + aod_step <= MAX_AOD else aod - aod_step) / predicted - 1,
        "aerosol": predict(model=other_atmosphere) / predicted - 1,
        "water_vapour": predict(water=water * (1 + _WATER_VAPOUR_SHARE)) / predicted - 1,
        "ozone": ozone_depth * _OZONE_ERROR_ATM_CM / max(settings.ozone, 0.1),
        "radiative_transfer": np.hypot(_MODEL_ERROR, _MODEL_ERROR_PER_DEPTH * gas_depth),
        "sun": np.full(len(predicted), _SUN_ERROR),
        "pixels": np.maximum(noise, spectra.std(axis=0)) / np.sqrt(len(spectra)) / measured,
    }
    facts = {"name": target.name, "pixels": len(spectra), "aod550": aod, "aod_origin": aod_origin}
    facts |= {"water_vapour": water, "water_vapour_origin": water_origin, "ozone": settings.ozone}
    return _Target(facts, measured, predicted, {name: abs(error) for name, error in budget.items()})


def calibrate(matcher: Matcher, l1: L1, setup: Setup, observations: list[Observation]) -> dict[str, Any]:
    """Each band's gain, predicted over measured radiance, with its uncertainty; 1 where it is not known.

    `setup` must hold no gains. Targets are weighted by the inverse of their variance.
    """
    targets, rejected = [], []
    with np.errstate(all="ignore"):
        for observation in observations:
            if observation.quantity == "reflectance" and observation.kind == "spectrum":
                try:
                    targets.append(_target(matcher, l1, setup, observation, observations))
                except RejectedError as reason:
                    rejected.append({"name": observation.name, "reason": str(reason)})
        if not targets:
            why = f"{rejected[0]['name']}: {rejected[0]['reason']}" if rejected else "no field file holds one"
            raise AvngError(f"{l1.where.parent}: no reflectance target to calibrate on ({why})")
        gains = np.array([target.predicted / target.measured for target in targets])
        variance = np.array([sum(error**2 for error in target.budget.values()) for target in targets])
        usable = (gains > 0.2) & (gains < 5) & np.isfinite(variance) & l1.info.good_band
        weight = np.where(usable, 1 / variance, 0)

        def mean(values: list[np.ndarray] | np.ndarray) -> np.ndarray:
            return np.where(usable, np.array(values) * weight, 0).sum(axis=0) / weight.sum(axis=0)

        gain = mean(gains)
        # The targets share one atmosphere, panel and sun, so more of them do not shrink these errors.
        budget = {name: mean([target.budget[name] for target in targets]) for name in targets[0].budget}
        budget["between_targets"] = np.sqrt(mean((gains / gain - 1) ** 2))
    if not (calibrated := usable.any(axis=0)).any():
        raise AvngError(f"{l1.where.parent}: predicted and measured radiance differ over fivefold in every band")
    uncertainty = gain * np.sqrt(sum(error**2 for error in budget.values()))
    scored = calibrated & matcher.scored
    return {
        "flight_id": l1.info.line,
        "input": l1.identity,
        "median_gain": np.median(gain[scored]),
        "median_uncertainty": np.median(uncertainty[scored]),
        "wavelength": l1.info.bands.wavelength,
        "gain": np.where(calibrated, gain, 1),
        "uncertainty": uncertainty,
        "calibrated": calibrated,
        "budget": budget,
        "targets": [target.facts | {"measured": target.measured, "predicted": target.predicted} for target in targets],
        "rejected": rejected,
    }


def gains_columns(result: dict[str, Any]) -> dict[str, np.ndarray]:
    """The columns of the gains file, from the result of `calibrate`."""
    columns = {"wavelength_nm": result["wavelength"], "gain": result["gain"], "uncertainty": result["uncertainty"]}
    return columns | {f"share_{name}": error for name, error in result["budget"].items()}
