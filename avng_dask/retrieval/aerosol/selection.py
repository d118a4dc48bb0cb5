"""The line's aerosol model: the mean of candidate types and scale heights, weighted by their posterior probability."""

from __future__ import annotations

from typing import Any, Literal, NamedTuple

import numpy as np

from avng_dask.atmosphere.aerosols import AerosolLibrary, AerosolModel
from avng_dask.atmosphere.table import WAVELENGTHS_NM, scale_height_range
from avng_dask.retrieval.aerosol.estimation import TRIAL_AODS, Estimate, posterior_mean
from avng_dask.retrieval.aerosol.likelihood import Likelihood
from avng_dask.retrieval.aerosol.sampling import StratifiedSample
from avng_dask.science import ScienceSettings

# Each mixture with its prior probability. Soot needs strong evidence, since dark or shaded ground passes for it. The
# desert model is left to the user: it absorbs only in the blue, and so passes for soot or for poor calibration.
_MIXTURES = (
    ({"continental": 1.0}, 0.23),
    ({"rural": 1.0}, 0.22),
    ({"water-soluble": 1.0}, 0.13),
    ({"continental": 0.5, "urban": 0.5}, 0.0003),
    ({"rural": 0.5, "maritime": 0.5}, 0.11),
    ({"maritime": 1.0}, 0.11),
)
_SCALE_HEIGHTS_KM = {0.8: 0.17, 1.3: 0.33, 2.0: 0.35, 3.2: 0.15}  # likewise
_LEAST_SHARE = 0.01
_FORWARD_SHARE = 0.85  # of the light that aerosol scatters
_GREEN_NODE = WAVELENGTHS_NM.index(550)


class Candidate(NamedTuple):
    model: AerosolModel
    probability: float
    """Before the scene is seen."""


class AerosolChoice(NamedTuple):
    """The aerosol model that a line is corrected with, and its uncertainty as one standard deviation."""

    model: AerosolModel
    source: Literal["given", "retrieved", "default"]
    albedo: float
    """Of single scattering, at 550 nm."""
    albedo_error: float
    scale_height_error_km: float
    alternative: AerosolModel
    """The model one standard deviation away, on the side that lets less light through."""
    alternative_aod_ratio: float = 1.0
    """The AOD that fits under `alternative`, over that under `model`."""
    relative_aod_error: float = 0.0
    """How much the candidates disagree on the AOD, as a share of it."""

    def facts(self, sensor_height_km: float) -> dict[str, Any]:
        """As L2's `scene` attribute holds them, under `aerosol`."""
        shares, height = self.model
        return {
            "source": self.source,
            "type": max(shares, key=lambda name: shares[name]),
            "shares": dict(sorted(shares.items(), key=lambda item: -item[1])),
            "albedo": round(self.albedo, 3),
            "albedo_error": round(self.albedo_error, 3),
            "scale_height_km": height,
            "scale_height_error_km": round(self.scale_height_error_km, 2),
            "share_below_sensor": round(float(1 - np.exp(-sensor_height_km / height)), 3),
        }


def _fixed_type(library: AerosolLibrary, settings: ScienceSettings) -> str:
    (default,) = library.default.shares
    return default if settings.lut else settings.aerosol or default


def candidates(library: AerosolLibrary, settings: ScienceSettings, sensor_height_km: float) -> list[Candidate]:
    """The aerosol models that the settings leave open, with scale heights that the table holds for this sensor."""
    mixtures = [({_fixed_type(library, settings): 1.0}, 1.0)] if settings.aerosol or settings.lut else _MIXTURES
    wanted = {settings.aerosol_height: 1.0} if settings.aerosol_height else _SCALE_HEIGHTS_KM
    if not all(each.has_heights for each in library.types.values()):
        wanted = {library.default.scale_height_km: 1.0}
    heights: dict[float, float] = {}
    for height, probability in wanted.items():
        in_table = float(np.clip(height, *scale_height_range(sensor_height_km)))
        heights[in_table] = heights.get(in_table, 0) + probability
    return [
        Candidate(AerosolModel(shares, km), of_mixture * of_height)
        for shares, of_mixture in mixtures
        for km, of_height in heights.items()
    ]


def assumed(library: AerosolLibrary, settings: ScienceSettings, sensor_height_km: float) -> AerosolChoice:
    """Without a retrieval: what the settings fix, and 6S's continental model and profile for the rest."""
    options = candidates(library, settings, sensor_height_km)
    height = settings.aerosol_height or library.default.scale_height_km
    fixed = settings.model_copy(update={"aerosol": _fixed_type(library, settings), "aerosol_height": height})
    ((model, _),) = candidates(library, fixed, sensor_height_km)
    spread = _weighted_mean(library, options, np.log([each.probability for each in options]), np.ones(len(options)))
    source: Literal["given", "default"] = "given" if settings.aerosol or settings.lut else "default"
    return spread._replace(model=model, source=source, albedo=_albedo(library, model))


def retrieved(
    library: AerosolLibrary,
    settings: ScienceSettings,
    sensor_height_km: float,
    likelihood: Likelihood,
    sample: StratifiedSample,
) -> AerosolChoice:
    """Weighs each candidate by its evidence on the stratified sample, over all AODs or at the one that is given."""
    options = candidates(library, settings, sensor_height_km)
    trials = TRIAL_AODS if settings.aod is None else np.array([settings.aod])
    log_posterior, aods = [], []
    for model, probability in options:
        curves = likelihood.by_segment(sample, library.scattering(model), trials)
        found = posterior_mean(curves) if settings.aod is None else Estimate(trials, trials * 0, curves)
        # Segments of one line repeat its covers and its calibration, so they are not independent evidence.
        log_posterior.append(np.log(probability) + found.log_evidence.mean())
        aods.append(found.aod.mean())
    choice = _weighted_mean(library, options, np.array(log_posterior), np.array(aods))
    return choice._replace(source="given") if settings.aerosol or settings.lut else choice


def _albedo(library: AerosolLibrary, model: AerosolModel) -> float:
    return float(sum(share * library.types[name].albedo[_GREEN_NODE] for name, share in model.shares.items()))


def _weighted_mean(
    library: AerosolLibrary, options: list[Candidate], log_posterior: np.ndarray, aods: np.ndarray
) -> AerosolChoice:
    """The candidates' mean model and spread, given each one's log posterior and the AOD that fits best under it."""
    probability = np.exp(log_posterior - log_posterior.max())
    probability /= probability.sum()
    aods = np.maximum(aods, 1e-3)
    names = list(library.types)
    shares = np.array([[each.model.shares.get(name, 0) for name in names] for each in options])
    heights = np.array([each.model.scale_height_km for each in options])
    albedos = np.array([_albedo(library, each.model) for each in options])

    def spread(values: np.ndarray) -> float:
        return float(np.sqrt(probability @ (values - probability @ values) ** 2))

    def mean_model(weight: np.ndarray) -> AerosolModel:
        mixed = np.maximum((weight * aods) @ shares, 0)
        mixed[mixed < _LEAST_SHARE * mixed.sum()] = 0
        height = np.exp(weight @ np.log(heights)).clip(heights.min(), heights.max())
        kept = {name: round(float(share), 3) for name, share in zip(names, mixed / mixed.sum(), strict=True) if share}
        return AerosolModel(kept, round(float(height), 2))

    # What the candidates most disagree on, once each has fitted the path radiance, is how much light is lost.
    lost = aods * (1 - _FORWARD_SHARE * albedos)
    tilted = probability * (1 + (lost - probability @ lost) / max(spread(lost), 1e-9))
    model = mean_model(probability)
    return AerosolChoice(
        model,
        "retrieved",
        _albedo(library, model),
        spread(albedos),
        spread(heights),
        mean_model(tilted),
        float(tilted @ aods / (probability @ aods)),
        spread(aods) / float(probability @ aods),
    )
