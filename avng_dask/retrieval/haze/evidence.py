"""How well an aerosol and an AOD explain each witness: the likelihood of the ground that they would leave."""

from __future__ import annotations

import dataclasses
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from avng_dask.atmosphere.aerosols import Scattering
from avng_dask.atmosphere.model import Atmosphere, Broadbands, Terms
from avng_dask.kernels import sightline as at
from avng_dask.retrieval import dark_vegetation
from avng_dask.retrieval.batches import batches
from avng_dask.retrieval.ground_prior import WINDOWS_NM, GroundDensity
from avng_dask.retrieval.haze.survey import Testimony, Witnesses
from avng_dask.retrieval.pixels import normalised_difference
from avng_dask.retrieval.surroundings import Surroundings

_WINDOW_REACH_NM = 15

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


class _Tried(NamedTuple):
    """Some witnesses, each under an AOD of its own."""

    terms: Terms
    ground: np.ndarray
    """Taken as flat."""
    light: np.ndarray | None
    """On each slope, as a share of that on flat ground."""
    scattering_angle: np.ndarray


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
        testimonies: list[Testimony],
        bands: Broadbands,
        surroundings: Surroundings | None,
        water_vapour: float,
        earth_sun_distance: float,
    ) -> Evidence:
        """`bands` are the prior's windows, in which `surroundings` are too."""
        centres, packed = bands.of_bands(bands.atmosphere.bands.wavelength), bands.packed()
        present = abs(centres - np.mean(WINDOWS_NM, axis=1)) <= _WINDOW_REACH_NM

        def free_of_gas(testimony: Testimony) -> np.ndarray:
            """(window, row, witness): their own row, and one more of their surroundings if there are any."""
            some, radiance = testimony
            rows = [radiance, surroundings.at(some.rows, some.columns)] if surroundings else [radiance]
            sight = bands.atmosphere.sight(some.geometry, earth_sun_distance).repeat(len(rows), axis=0)
            cube = np.array(rows, np.float32, order="C")
            return packed.reflectance(cube, sight, 0, water_vapour, scatter=False)[present]

        witnesses, first = Witnesses.join([each.witnesses for each in testimonies]), 0
        apparent, around = np.empty((2, present.sum(), len(witnesses.rows)), np.float32)
        for found in (free_of_gas(each) for each in testimonies if each.radiance.size):
            some = slice(first, first + found.shape[-1])
            apparent[:, some], around[:, some], first = found[:, 0], found[:, -1], some.stop
        windows = bands.atmosphere.subset(np.array([span.start for span in bands.spans])[present])
        windows = dataclasses.replace(windows, bands=dataclasses.replace(windows.bands, wavelength=centres[present]))
        return cls(windows, GroundDensity.of(present), apparent, around, witnesses)

    def subset(self, index: np.ndarray) -> Evidence:
        def taken(values: np.ndarray) -> np.ndarray:
            return values.take(index, axis=-1)

        lighting = None if self.lighting is None else taken(self.lighting)
        witnesses = Witnesses(*map(taken, self.witnesses))
        return Evidence(self.windows, self.density, taken(self.apparent), taken(self.around), witnesses, lighting)

    def window(self, values: np.ndarray, wavelength_nm: float) -> np.ndarray:
        return values[self.windows.bands.nearest(wavelength_nm)]

    def ground_in_clear_air(self, scattering: Scattering) -> np.ndarray:
        windows, ground = self.windows.under(scattering), np.empty_like(self.apparent)
        for some in batches(ground.shape[1]):
            part = self.subset(some)
            terms = windows.terms(windows.sight(part.witnesses.geometry)[0], 0)
            ground[:, some] = terms.surface(part.apparent, part.apparent)
        return ground

    def log_likelihood(self, scattering: Scattering, aods: np.ndarray) -> np.ndarray:
        """(AOD, witness)"""
        windows = self.windows.under(scattering)
        found = np.empty((len(aods), len(self.witnesses.rows)), np.float32)
        for some in batches(found.shape[1]):
            found[:, some] = self.subset(some)._log_likelihood(windows, aods)
        return found

    def _log_likelihood(self, windows: Atmosphere, aods: np.ndarray) -> np.ndarray:
        sight, is_darkest = windows.sight(self.witnesses.geometry)[0], self.witnesses.is_darkest
        level = self._without_shading(windows, sight)
        contrast = np.linalg.norm(level - self.around, axis=0) / np.linalg.norm(level, axis=0)
        standing_out = contrast**2 / (contrast**2 + _STANDING_OUT**2)
        found = np.empty((len(aods), len(is_darkest)), np.float32)
        for trial, some in _pairs(len(aods), np.flatnonzero(is_darkest)):
            found[trial, some] = self._bound(self._tried(windows, sight, aods[trial], some).ground)
        for trial, some in _pairs(len(aods), np.flatnonzero(~is_darkest)):
            tried = self._tried(windows, sight, aods[trial], some)
            found[trial, some] = self._bound(tried.ground) + self._as_fair_sample(tried, standing_out[some])
        return found

    def _tried(self, windows: Atmosphere, sight: np.ndarray, aod: np.ndarray, index: np.ndarray) -> _Tried:
        sight, around = sight.take(index, axis=1), self.around.take(index, axis=1)
        lighting = None if self.lighting is None else self.lighting.take(index, axis=1)
        terms = windows.terms(sight, aod, lighting)
        ground = terms.surface(self.apparent.take(index, axis=1), around)
        light = None if lighting is None else terms.relative_light(lighting, around)
        return _Tried(terms, ground, light, sight[at.SCATTERING_ANGLE])

    def _as_fair_sample(self, tried: _Tried, standing_out: np.ndarray) -> np.ndarray:
        terms, ground, light, scattering_angle = tried
        if light is not None:
            ground, terms = ground / light, terms._replace(transmittance=terms.transmittance * light)
        as_ground = self.density.log_density(ground) + _log_jacobian(terms, standing_out)
        return as_ground + self._obeying(ground, scattering_angle)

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


def _pairs(trials: int, witnesses: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Every pair of a trial and a witness, in batches."""
    for some in batches(trials * len(witnesses)):
        trial, place = np.divmod(some, len(witnesses))
        yield trial, witnesses[place]


def _log_jacobian(terms: Terms, standing_out: np.ndarray) -> np.ndarray:
    transmittance, direct_share = (np.log(term).mean(axis=0) for term in (terms.transmittance, terms.direct_share))
    return -_TRANSMITTANCE_POWER * transmittance - _DIRECT_SHARE_POWER * standing_out * direct_share
