"""The line's aerosol model: the mean of candidate types and scale heights, weighted by their posterior probability."""

from __future__ import annotations

from typing import Any, Literal, NamedTuple

import numpy as np

from avng_dask.atmosphere.aerosols import AerosolLibrary, AerosolModel
from avng_dask.atmosphere.table import WAVELENGTHS_NM, scale_height_range
from avng_dask.retrieval.aerosol.evidence import LineEvidence
from avng_dask.retrieval.aerosol.field import Variation
from avng_dask.retrieval.priors import ANGSTROM_RANGE_NM, NO_PRIOR, Normal, Prior
from avng_dask.retrieval.setup import Setup
from avng_dask.science import ScienceSettings

UNDETERMINED = "undetermined"
"""The `type` of a line whose evidence singles out none."""


class _Mixture(NamedTuple):
    shares: dict[str, float]
    size: str
    """Of the particles. Mixtures of one size differ mostly in their soot."""
    probability: float


# 6S's desert model is left to the user: it absorbs only in the blue, and so
# passes for soot or for poor calibration.
_MIXTURES = (
    _Mixture({"continental": 1.0}, "mixed", 0.34),
    _Mixture({"rural": 1.0}, "mixed", 0.12),
    _Mixture({"continental": 0.5, "urban": 0.5}, "mixed", 0.04),
    _Mixture({"water-soluble": 1.0}, "fine", 0.12),
    _Mixture({"water-soluble": 0.8, "urban": 0.2}, "fine", 0.08),
    _Mixture({"rural": 0.5, "maritime": 0.5}, "mostly coarse", 0.15),
    _Mixture({"maritime": 1.0}, "coarse", 0.15),
)
_SCALE_HEIGHTS_KM = {0.8: 0.15, 1.3: 0.3, 2.0: 0.37, 3.2: 0.18}  # likewise

# Dark ground passes for soot, and a correction for soot that is not there does great harm. So unless the albedo was
# measured, a candidate below this albedo is applied at these odds against it. The stated errors allow for it in full.
_SOOTY_ALBEDO, _SOOT_ODDS = 0.85, 0.01
_NO_SOOT = 0.01  # a probability under which soot is ruled out, as it is where the particles are coarse
# A real aerosol lies between the candidates, by about this much in Angstrom exponent and in albedo.
_ANGSTROM_SPACING, _ALBEDO_SPACING = 0.15, 0.015

_NAMED_SHARE = 0.85  # a type is named only if it has this much of the mean model
_LEAST_SHARE = 0.01
_FORWARD_SHARE = 0.85  # of the light that aerosol scatters
_GREEN_NODE = WAVELENGTHS_NM.index(550)


Source = Literal["given", "retrieved", "prior", "default"]
"""Where a value is from. A `prior` is outside evidence alone, with none from the line itself."""


class Candidate(NamedTuple):
    model: AerosolModel
    size: str
    probability: float
    """Before the scene is seen."""


class Soot(NamedTuple):
    """A sooty aerosol that may be the true one, but is not corrected for."""

    model: AerosolModel
    aod_ratio: float
    """The AOD that fits under it, over that under the model which is applied."""


class AerosolChoice(NamedTuple):
    """The aerosol model that a line is corrected with, and its uncertainty as one standard deviation."""

    model: AerosolModel
    source: Source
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
    unapplied_soot: float = 0.0
    """The posterior probability of a sooty aerosol, less the weight that it has in `model`."""
    soot: Soot | None = None
    """None if the type or the albedo is known, or the particles' size rules soot out."""

    @property
    def type(self) -> str:
        """The type that the evidence singles out, or `UNDETERMINED`."""
        name, share = max(self.model.shares.items(), key=lambda item: item[1])
        is_singled_out = share * (1 - self.unapplied_soot) >= _NAMED_SHARE and self.source != "default"
        return name if is_singled_out else UNDETERMINED

    def facts(self, sensor_height_km: float) -> dict[str, Any]:
        """As L2's `scene` attribute holds them, under `aerosol`."""
        shares, height = self.model
        return {
            "source": self.source,
            "type": self.type,
            "shares": dict(sorted(shares.items(), key=lambda item: -item[1])),
            "albedo": round(self.albedo, 3),
            "albedo_error": round(self.albedo_error, 3),
            "scale_height_km": height,
            "scale_height_error_km": round(self.scale_height_error_km, 2),
            "share_below_sensor": round(float(1 - np.exp(-sensor_height_km / height)), 3),
        }


def _is_given(settings: ScienceSettings) -> bool:
    return bool(settings.aerosol or settings.lut)


def _fixed_type(library: AerosolLibrary, settings: ScienceSettings) -> str:
    (default,) = library.default.shares
    return default if settings.lut else settings.aerosol or default


def candidates(library: AerosolLibrary, settings: ScienceSettings, sensor_height_km: float) -> list[Candidate]:
    """The aerosol models that the settings leave open, with scale heights that the table holds for this sensor."""
    mixtures = [_Mixture({_fixed_type(library, settings): 1.0}, "given", 1.0)] if _is_given(settings) else _MIXTURES
    wanted = {settings.aerosol_height: 1.0} if settings.aerosol_height else _SCALE_HEIGHTS_KM
    if not all(each.has_heights for each in library.types.values()):
        wanted = {library.default.scale_height_km: 1.0}
    heights: dict[float, float] = {}
    for height, probability in wanted.items():
        in_table = float(np.clip(height, *scale_height_range(sensor_height_km)))
        heights[in_table] = heights.get(in_table, 0) + probability
    return [
        Candidate(AerosolModel(shares, km), size, of_mixture * of_height)
        for shares, size, of_mixture in mixtures
        for km, of_height in heights.items()
    ]


def assumed(
    library: AerosolLibrary, settings: ScienceSettings, sensor_height_km: float, prior: Prior = NO_PRIOR
) -> AerosolChoice:
    """Without a retrieval: what the settings fix, what the prior tells, and else 6S's continental model and profile."""
    options = candidates(library, settings, sensor_height_km)
    choice = _weighted_mean(library, prior, options, np.zeros(len(options)), np.ones(len(options)))
    if not _is_given(settings) and (prior.angstrom or prior.albedo):
        return choice._replace(source="prior")
    height = settings.aerosol_height or library.default.scale_height_km
    fixed = settings.model_copy(update={"aerosol": _fixed_type(library, settings), "aerosol_height": height})
    model = candidates(library, fixed, sensor_height_km)[0].model
    source: Source = "given" if _is_given(settings) else "default"
    return choice._replace(model=model, source=source, albedo=_albedo(library, model))


def retrieved(setup: Setup, sensor_height_km: float, evidence: LineEvidence, variation: Variation) -> AerosolChoice:
    """Weighs each candidate by the line's evidence, over all AODs or at the one that is given."""
    library, settings, given = setup.aerosols, setup.settings, setup.settings.aod
    options = candidates(library, settings, sensor_height_km)
    tables, measured = [library.scattering(each.model) for each in options], setup.prior.aod550
    fits = [evidence.fit(table, measured) if given is None else evidence.fit_at(table, given) for table in tables]
    of_water, of_land, aods = np.array(fits).T
    of_variation = np.array([variation.log_likelihood(table) for table in tables])
    log_evidence = _pooled_by_size(options, of_water) + of_land + of_variation
    choice = _weighted_mean(library, setup.prior, options, log_evidence, aods)
    return choice._replace(source="given") if _is_given(settings) else choice


def _pooled_by_size(options: list[Candidate], log_evidence: np.ndarray) -> np.ndarray:
    """Gives candidates that differ only in soot the best evidence of any among them.

    Over black water, a thicker and sootier aerosol looks like a thinner and cleaner one.
    """
    kinds = [(each.size, each.model.scale_height_km) for each in options]
    return np.array([log_evidence[[other == kind for other in kinds]].max() for kind in kinds])


def _albedo(library: AerosolLibrary, model: AerosolModel) -> float:
    return float(sum(share * library.types[name].albedo[_GREEN_NODE] for name, share in model.shares.items()))


def _angstrom(library: AerosolLibrary, model: AerosolModel) -> float:
    extinction = np.sum([share * library.types[name].extinction for name, share in model.shares.items()], axis=0)
    ends = np.log(ANGSTROM_RANGE_NM)
    return float(-np.diff(np.interp(ends, np.log(WAVELENGTHS_NM), np.log(extinction)))[0] / np.diff(ends)[0])


def _log_agreement(values: np.ndarray, measured: Normal | None, spacing: float) -> np.ndarray:
    """The log likelihood of a measurement under each candidate's value, less a constant."""
    if measured is None:
        return np.zeros_like(values)
    return -0.5 * ((values - measured.mean) / np.hypot(measured.error, spacing)) ** 2


def _weighted_mean(
    library: AerosolLibrary, prior: Prior, options: list[Candidate], log_evidence: np.ndarray, aods: np.ndarray
) -> AerosolChoice:
    """The candidates' mean model and spread, given the scene's evidence for each and the AOD that fits under it."""
    aods = np.maximum(aods, 1e-3)
    names = list(library.types)
    shares = np.array([[each.model.shares.get(name, 0) for name in names] for each in options])
    heights = np.array([each.model.scale_height_km for each in options])
    albedos = np.array([_albedo(library, each.model) for each in options])
    angstroms = np.array([_angstrom(library, each.model) for each in options])

    log_prior = np.log([each.probability for each in options])
    log_prior += _log_agreement(angstroms, prior.angstrom, _ANGSTROM_SPACING)
    log_prior += _log_agreement(albedos, prior.albedo, _ALBEDO_SPACING)
    is_doubted = (albedos < _SOOTY_ALBEDO) & (prior.albedo is None)
    applied = _probabilities(log_prior + log_evidence + np.log(_SOOT_ODDS) * is_doubted)
    # Bright ground hides soot as dark ground feigns it, so in the stated errors no scene counts against soot.
    posterior = _probabilities(log_prior + np.where(is_doubted, _pooled_by_size(options, log_evidence), log_evidence))

    def error(values: np.ndarray) -> float:
        """The RMS, over the posterior, of the departure from the value that is applied."""
        return float(np.sqrt(posterior @ (values - applied @ values) ** 2))

    def mean_model(weight: np.ndarray) -> AerosolModel:
        mixed = np.maximum(weight @ shares, 0)
        mixed[mixed < _LEAST_SHARE * mixed.sum()] = 0
        height = np.exp(weight @ np.log(heights)).clip(heights.min(), heights.max())
        kept = {name: round(float(share), 3) for name, share in zip(names, mixed / mixed.sum(), strict=True) if share}
        return AerosolModel(kept, round(float(height), 2))

    # What the candidates most disagree on, once each has fitted the path radiance, is how much light is lost.
    lost = aods * (1 - _FORWARD_SHARE * albedos)
    tilt = posterior * (lost - applied @ lost) / max(error(lost), 1e-9)
    tilted = applied * (1 - tilt.sum()) + tilt  # its mean loss is one error more
    model, unapplied_soot, soot = mean_model(applied), float((posterior - applied) @ is_doubted), None
    if unapplied_soot >= _NO_SOOT:
        sooty = posterior * is_doubted / (posterior @ is_doubted)
        soot = Soot(mean_model(sooty), float(sooty @ aods / (applied @ aods)))
    return AerosolChoice(
        model,
        "retrieved",
        _albedo(library, model),
        error(albedos),
        error(heights),
        mean_model(tilted),
        float(tilted @ aods / (applied @ aods)),
        error(aods) / float(applied @ aods),
        unapplied_soot,
        soot,
    )


def _probabilities(logs: np.ndarray) -> np.ndarray:
    weight = np.exp(logs - logs.max())
    return weight / weight.sum()
