"""How well an aerosol and an AOD explain each witness: the likelihood of the ground that they would leave."""

from __future__ import annotations

import dataclasses
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from avng_dask.atmosphere.aerosols import Scattering
from avng_dask.atmosphere.model import Atmosphere, Broadbands, Terms
from avng_dask.kernels import sightline as at
from avng_dask.retrieval import dark_vegetation
from avng_dask.retrieval.ground_prior import WINDOWS_NM, GroundDensity
from avng_dask.retrieval.haze.survey import Witnesses
from avng_dask.retrieval.pixels import normalised_difference
from avng_dask.retrieval.surroundings import Surroundings

_WINDOW_REACH_NM = 15
_COLUMNS_AT_ONCE = 2048

# A change of variables from radiance to reflectance has a Jacobian, without which thin air always explains best. In
# full it counts all 16 windows, and then rewards soot for mere calibration errors. These many leave the AOD unbiased
# over library spectra that the prior has not seen.
_TRANSMITTANCE_POWER, _DIRECT_SHARE_POWER = 9.5, 8.5
_STANDING_OUT = 0.06  # the direct share acts only on a pixel that differs from its surroundings, by about this or more

# No ground is negative by more than noise. The blue's calibration is too doubtful, and the far infrared sees no haze.
_BOUND_WINDOWS_NM = (460, 1100)
_BOUND_MARGIN, _BOUND_ERROR, _BOUND_FREEDOM = 0.002, 0.003, 12

# Vegetation that obeys eq. 2-3 in both the blue and the red is this much likelier than the prior alone makes it.
_OBEYING_ODDS, _BLUE_ERROR, _RED_ERROR = 4, 0.005, 0.008


@dataclass(frozen=True)
class Evidence:
    """Arrays are (window, witness), in apparent reflectance that is free of gas."""

    windows: Atmosphere
    """With one band for each window."""
    density: GroundDensity
    apparent: np.ndarray
    around: np.ndarray
    witnesses: Witnesses
    lighting: np.ndarray | None = None
    """(field, witness) of their slopes. None where the ground is taken as flat."""

    @classmethod
    def of(
        cls,
        witnesses: Witnesses,
        bands: Broadbands,
        surroundings: Surroundings | None,
        sight: np.ndarray,
        water_vapour: float,
    ) -> Evidence:
        """`bands` are the prior's windows, in which `surroundings` are too."""
        centres = bands.of_bands(bands.atmosphere.bands.wavelength)
        present = abs(centres - np.mean(WINDOWS_NM, axis=1)) <= _WINDOW_REACH_NM

        def free_of_gas(radiance: np.ndarray) -> np.ndarray:
            found, packed = np.empty((len(present), radiance.shape[1]), np.float32), bands.packed()
            for some in _runs(radiance.shape[1]):
                cube = np.array(radiance[None, :, some], np.float32, order="C")
                found[:, some] = packed.reflectance(cube, sight[..., some].copy(), 0, water_vapour, scatter=False)[:, 0]
            return found[present]

        apparent = free_of_gas(witnesses.radiance)
        around = free_of_gas(surroundings.at(witnesses.rows, witnesses.columns)) if surroundings else apparent
        windows = bands.atmosphere.subset(np.array([span.start for span in bands.spans])[present])
        windows = dataclasses.replace(windows, bands=dataclasses.replace(windows.bands, wavelength=centres[present]))
        return cls(windows, GroundDensity.of(present), apparent, around, witnesses)

    def subset(self, index: np.ndarray) -> Evidence:
        witnesses = Witnesses(*(field[..., index] for field in self.witnesses))
        lighting = None if self.lighting is None else self.lighting[:, index]
        return Evidence(self.windows, self.density, self.apparent[:, index], self.around[:, index], witnesses, lighting)

    def window(self, values: np.ndarray, wavelength_nm: float) -> np.ndarray:
        return values[self.windows.bands.nearest(wavelength_nm)]

    def ground_in_clear_air(self, scattering: Scattering) -> np.ndarray:
        windows, ground = self.windows.under(scattering), np.empty_like(self.apparent)
        sight = windows.sight(self.witnesses.geometry)[0]
        for some in _runs(sight.shape[1]):
            apparent = self.apparent[:, some]
            ground[:, some] = windows.terms(sight[:, some].copy(), 0).surface(apparent, apparent)
        return ground

    def log_likelihood(self, scattering: Scattering, aods: np.ndarray) -> np.ndarray:
        """(AOD, witness)"""
        windows = self.windows.under(scattering)
        sight = windows.sight(self.witnesses.geometry)[0]
        level = self._without_shading(windows, sight)
        contrast = np.linalg.norm(level - self.around, axis=0) / np.linalg.norm(level, axis=0)
        standing_out = contrast**2 / (contrast**2 + _STANDING_OUT**2)
        found = np.empty((len(aods), sight.shape[1]), np.float32)
        for are_darkest in (False, True):
            for trial, some in _batches(len(aods), np.flatnonzero(self.witnesses.is_darkest == are_darkest)):
                own_sight, around = sight.take(some, axis=1), self.around.take(some, axis=1)
                lighting = None if self.lighting is None else self.lighting.take(some, axis=1)
                terms = windows.terms(own_sight, aods[trial], lighting)
                ground = terms.surface(self.apparent.take(some, axis=1), around)
                likelihood = self._bound(ground)
                if not are_darkest:
                    if lighting is not None:
                        light = terms.relative_light(lighting, around)
                        ground, terms = ground / light, terms._replace(transmittance=terms.transmittance * light)
                    as_ground = self.density.log_density(ground) + _log_jacobian(terms, standing_out[some])
                    likelihood = likelihood + (as_ground + self._obeying(ground, own_sight[at.SCATTERING_ANGLE]))
                found[trial, some] = likelihood
        return found

    def _without_shading(self, windows: Atmosphere, sight: np.ndarray) -> np.ndarray:
        """`apparent`, as if on flat ground. Shade changes all windows alike, so it is no contrast between grounds."""
        if self.lighting is None:
            return self.apparent
        clear = windows.terms(sight, 0, np.ascontiguousarray(self.lighting))
        light = clear.relative_light(self.lighting, self.around)
        return self.apparent + (self.apparent - clear.path) * (1 / light - 1)

    def _bound(self, ground: np.ndarray) -> np.ndarray:
        darkest = ground[self.windows.bands.between(*_BOUND_WINDOWS_NM)].min(axis=0)
        excess = np.minimum(darkest + _BOUND_MARGIN, 0) / _BOUND_ERROR
        return -_BOUND_FREEDOM / 2 * np.log(1 + excess**2 / _BOUND_FREEDOM)

    def _obeying(self, ground: np.ndarray, scattering_angle: np.ndarray) -> np.ndarray:
        blue, red, near, plateau, swir = (self.window(ground, nm) for nm in (470, 660, 865, 1240, 2130))
        ndvi_swir = normalised_difference(plateau, swir)
        expected_blue, expected_red = dark_vegetation.visible_surface(swir, ndvi_swir, scattering_angle)
        misfit = ((blue - expected_blue) / _BLUE_ERROR) ** 2 + ((red - expected_red) / _RED_ERROR) ** 2
        applies = dark_vegetation.is_dark_vegetation(blue, red, near, plateau, swir)
        return np.log(1 + _OBEYING_ODDS * applies * np.exp(-misfit / 2))


def _runs(witnesses: int) -> Iterator[slice]:
    """A thread keeps the kernels' buffers, which must not grow with the line."""
    return (slice(first, first + _COLUMNS_AT_ONCE) for first in range(0, witnesses, _COLUMNS_AT_ONCE))


def _batches(trials: int, witnesses: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Every pair of a trial and a witness."""
    pairs = trials * len(witnesses)
    for first in range(0, pairs, _COLUMNS_AT_ONCE):
        trial, place = np.divmod(np.arange(first, min(first + _COLUMNS_AT_ONCE, pairs)), len(witnesses))
        yield trial, witnesses[place]


def _log_jacobian(terms: Terms, standing_out: np.ndarray) -> np.ndarray:
    transmittance, direct_share = (np.log(term).mean(axis=0) for term in (terms.transmittance, terms.direct_share))
    return -_TRANSMITTANCE_POWER * transmittance - _DIRECT_SHARE_POWER * standing_out * direct_share
