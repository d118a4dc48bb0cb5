"""What a line's stratified sample says of its mean AOD, and of an aerosol model. Land and water speak differently.

Land is compared with the surface prior in every window. Its pixels all depart from that prior together, by calibration,
moisture and the look of the region, so they overstate the evidence for a model. Water's colour is too varied to tell
anything, but it is nearly black in the infrared, where it shows the aerosol's own spectrum.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from avng_dask.atmosphere.aerosols import Scattering
from avng_dask.retrieval.aerosol.estimation import (
    FINE_AODS,
    TRIAL_AODS,
    at_fine_aods,
    least_error,
    log_prior_of,
    posterior_mean,
    posterior_mode,
)
from avng_dask.retrieval.aerosol.likelihood import Likelihood
from avng_dask.retrieval.aerosol.sampling import StratifiedSample
from avng_dask.retrieval.priors import Normal

# Halves of real scenes differ by several units in a model's log evidence, and the more so the more covers they have. So
# for that evidence land counts as this share of its effective sample size, and as no more pixels than this.
_LAND_SHARE, _MOST_LAND_SIZE = 0.6, 3
_BLACK_FROM_NM = 740
_MOST_WATER_PIXELS, _MOST_WATER_SIZE = 16, 4  # that are scored, and that they count as: a line's water is much alike


class ModelFit(NamedTuple):
    """How well one aerosol model explains a line, and at what mean AOD."""

    of_water: float
    """The log evidence of the water alone."""
    of_land: float
    """What the land adds to it, already discounted."""
    aod: float


class _Weighted(NamedTuple):
    pixels: Likelihood
    weights: np.ndarray

    def log_likelihood(self, scattering: Scattering, aods: np.ndarray) -> np.ndarray:
        return self.pixels.by_pixel(scattering, aods) @ self.weights if self.weights.size else np.zeros(len(aods))


class LineEvidence(NamedTuple):
    """The stratified sample, parted into land and water. The boxes' darkest pixels go with the land."""

    land: _Weighted
    water: _Weighted
    """In the infrared windows alone."""

    @classmethod
    def of(cls, likelihood: Likelihood, sample: StratifiedSample) -> LineEvidence:
        members, weights = likelihood.subset(sample.members), sample.weights
        is_black = members.windows.bands.wavelength >= _BLACK_FROM_NM
        is_water = members.is_water() & ~members.pixels.is_darkest
        on_land, on_water = np.flatnonzero(~is_water), np.flatnonzero(is_water)
        land = _Weighted(members.subset(on_land), weights[on_land])
        if not on_water.size:
            return cls(land, _Weighted(members.subset(on_water), weights[on_water]))
        kept = on_water[:: 1 + (len(on_water) - 1) // _MOST_WATER_PIXELS]
        kept_weights = weights[kept] / weights[kept].sum() * min(weights[on_water].sum(), _MOST_WATER_SIZE)
        return cls(land, _Weighted(members.subset(kept).in_windows(is_black), kept_weights))

    def level(self, scattering: Scattering) -> Normal:
        """The line's mean AOD, if this aerosol model is right."""
        found = posterior_mode(np.add(*self._curves(scattering)))
        return Normal(float(found.aod), float(np.hypot(found.error, least_error(float(found.aod)))))

    def fit(self, scattering: Scattering, measured: Normal | None) -> ModelFit:
        """Over all AODs, with any outside measurement as their prior."""
        land, water = self._curves(scattering)
        found = posterior_mean(np.array([land + water, water]), log_prior_of(measured))
        of_both, of_water = found.log_evidence
        return ModelFit(float(of_water), self._land_share * float(of_both - of_water), float(found.aod[0]))

    def fit_at(self, scattering: Scattering, aod: float) -> ModelFit:
        """At an AOD that is given."""
        land, water = (part.log_likelihood(scattering, np.array([aod])).item() for part in self)
        return ModelFit(water, self._land_share * land, aod)

    @property
    def _land_share(self) -> float:
        size = self.land.weights @ ~self.land.pixels.pixels.is_darkest
        return min(_LAND_SHARE, _MOST_LAND_SIZE / max(float(size), 1))

    def _curves(self, scattering: Scattering) -> tuple[np.ndarray, np.ndarray]:
        """Land's and water's log likelihoods at `FINE_AODS`. Water's peak is too sharp to interpolate."""
        land = at_fine_aods(self.land.log_likelihood(scattering, TRIAL_AODS))
        return land, self.water.log_likelihood(scattering, FINE_AODS)
