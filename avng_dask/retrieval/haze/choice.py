"""The aerosol's type and height: the mean of all the candidates, each by how well it explains the line."""

from __future__ import annotations

from typing import Any, Literal, NamedTuple

import numpy as np

from avng_dask.atmosphere.aerosols import Aerosol, AerosolLibrary
from avng_dask.atmosphere.design import scale_height_range
from avng_dask.atmosphere.table import WAVELENGTHS_NM
from avng_dask.retrieval.haze import posterior
from avng_dask.retrieval.haze.evidence import Evidence
from avng_dask.retrieval.haze.panels import Panels
from avng_dask.science import ScienceSettings

# How often each is expected, before the scene is seen. 6S's urban model is sootier than nearly any real haze. Its
# desert model is left to the user: it absorbs only in the blue, and so passes for soot or for poor calibration.
_MIXTURES = (
    ({"continental": 1.0}, 0.23),
    ({"rural": 1.0}, 0.22),
    ({"water-soluble": 1.0}, 0.13),
    ({"continental": 0.5, "urban": 0.5}, 0.14),
    ({"urban": 1.0}, 0.06),
    ({"rural": 0.5, "maritime": 0.5}, 0.11),
    ({"maritime": 1.0}, 0.11),
)
_SCALE_HEIGHTS_KM = {0.8: 0.17, 1.3: 0.33, 2.0: 0.35, 3.2: 0.15}
_LEAST_SHARE = 0.01
_FORWARD_SHARE = 0.85
_GREEN_NODE = WAVELENGTHS_NM.index(550)


class Candidate(NamedTuple):
    aerosol: Aerosol
    chance: float


class Choice(NamedTuple):
    aerosol: Aerosol
    source: Literal["given", "retrieved", "default"]
    albedo: float
    """Of single scattering, at 550 nm."""
    albedo_error: float
    scale_height_error_km: float
    alternative: Aerosol
    """One standard deviation away, on the side that lets less light through."""
    alternative_aod_ratio: float = 1.0
    aod_share_error: float = 0.0
    """How much the candidates disagree on the column, as a share of it."""

    def facts(self, sensor_height_km: float) -> dict[str, Any]:
        shares, height = self.aerosol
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
    (usual,) = library.usual.shares
    return usual if settings.lut else settings.aerosol or usual


def candidates(library: AerosolLibrary, settings: ScienceSettings, sensor_height_km: float) -> list[Candidate]:
    """What the settings leave open."""
    mixtures = [({_fixed_type(library, settings): 1.0}, 1.0)] if settings.aerosol or settings.lut else _MIXTURES
    wanted = {settings.aerosol_height: 1.0} if settings.aerosol_height else _SCALE_HEIGHTS_KM
    if not all(each.has_heights for each in library.types.values()):
        wanted = {library.usual.scale_height_km: 1.0}
    heights: dict[float, float] = {}
    for height, chance in wanted.items():
        known = float(np.clip(height, *scale_height_range(sensor_height_km)))
        heights[known] = heights.get(known, 0) + chance
    return [Candidate(Aerosol(shares, km), often * high) for shares, often in mixtures for km, high in heights.items()]


def assumed(library: AerosolLibrary, settings: ScienceSettings, sensor_height_km: float) -> Choice:
    """With no evidence: what the settings fix, and 6S's continental model and profile for the rest."""
    options = candidates(library, settings, sensor_height_km)
    height = settings.aerosol_height or library.usual.scale_height_km
    fixed = settings.model_copy(update={"aerosol": _fixed_type(library, settings), "aerosol_height": height})
    ((aerosol, _),) = candidates(library, fixed, sensor_height_km)
    spread = _summarised(library, options, np.log([each.chance for each in options]), np.ones(len(options)))
    source: Literal["given", "default"] = "given" if settings.aerosol or settings.lut else "default"
    return spread._replace(aerosol=aerosol, source=source, albedo=_albedo(library, aerosol))


def choose(
    library: AerosolLibrary, settings: ScienceSettings, sensor_height_km: float, evidence: Evidence, panels: Panels
) -> Choice:
    options = candidates(library, settings, sensor_height_km)
    trials = posterior.TRIAL_AODS if settings.aod is None else np.array([settings.aod])
    support, aods = [], []
    for aerosol, chance in options:
        curves = panels.curves(evidence, library.scattering(aerosol), trials)
        found = posterior.estimate(curves) if settings.aod is None else posterior.Estimate(trials, trials * 0, curves)
        # Stretches of one line repeat its covers and its calibration, so they are no independent evidence.
        support.append(np.log(chance) + found.log_evidence.mean())
        aods.append(found.aod.mean())
    choice = _summarised(library, options, np.array(support), np.array(aods))
    return choice._replace(source="given") if settings.aerosol or settings.lut else choice


def _albedo(library: AerosolLibrary, aerosol: Aerosol) -> float:
    return float(sum(share * library.types[name].albedo[_GREEN_NODE] for name, share in aerosol.shares.items()))


def _summarised(library: AerosolLibrary, options: list[Candidate], support: np.ndarray, aods: np.ndarray) -> Choice:
    chance = np.exp(support - support.max())
    chance /= chance.sum()
    aods = np.maximum(aods, 1e-3)
    names = list(library.types)
    shares = np.array([[each.aerosol.shares.get(name, 0) for name in names] for each in options])
    heights = np.array([each.aerosol.scale_height_km for each in options])
    albedos = np.array([_albedo(library, each.aerosol) for each in options])

    def spread(values: np.ndarray) -> float:
        return float(np.sqrt(chance @ (values - chance @ values) ** 2))

    def mean_aerosol(weight: np.ndarray) -> Aerosol:
        mixed = np.maximum((weight * aods) @ shares, 0)
        mixed[mixed < _LEAST_SHARE * mixed.sum()] = 0
        height = np.exp(weight @ np.log(heights)).clip(heights.min(), heights.max())
        kept = {name: round(float(share), 3) for name, share in zip(names, mixed / mixed.sum(), strict=True) if share}
        return Aerosol(kept, round(float(height), 2))

    # What the candidates most disagree on, once each has fitted the path radiance, is how much light is lost.
    lost = aods * (1 - _FORWARD_SHARE * albedos)
    tilted = chance * (1 + (lost - chance @ lost) / max(spread(lost), 1e-9))
    aerosol = mean_aerosol(chance)
    return Choice(
        aerosol,
        "retrieved",
        _albedo(library, aerosol),
        spread(albedos),
        spread(heights),
        mean_aerosol(tilted),
        float(tilted @ aods / (chance @ aods)),
        spread(aods) / float(chance @ aods),
    )
