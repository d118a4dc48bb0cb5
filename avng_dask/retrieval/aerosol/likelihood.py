"""The likelihood of an aerosol model and an AOD at each sample pixel, from the surface reflectance that they imply.

Its log is the sum of four terms. A box's darkest pixel has only the first.

1. A penalty for negative reflectance.
2. The log density of the surface prior.
3. The Jacobian from reflectance to radiance.
4. The dark-vegetation likelihood: a bonus for vegetation that follows eq. 2-3.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from avng_dask.atmosphere.aerosols import Scattering
from avng_dask.atmosphere.model import Atmosphere, Broadbands, Terms
from avng_dask.kernels import viewing_geometry as at
from avng_dask.retrieval.adjacency import BackgroundField
from avng_dask.retrieval.aerosol import dark_vegetation
from avng_dask.retrieval.aerosol.sampling import BlockSample, SamplePixels
from avng_dask.retrieval.pixels import batches, in_batches, normalised_difference
from avng_dask.retrieval.surface_prior import WINDOWS_NM, SurfaceDensity
from avng_dask.retrieval.water import has_water_spectrum

_WINDOW_REACH_NM = 15  # a sensor lacks a window if its bands there centre further off than this
_WATER_TEST_NM = (442, 562, 662, 865, 1040, 1640)

# No surface is negative by more than noise. The blue's calibration is too doubtful, and aerosol is clear further out.
_BOUND_WINDOWS_NM = (460, 1100)
_BOUND_MARGIN, _BOUND_ERROR, _BOUND_FREEDOM = 0.002, 0.003, 12

# Without the Jacobian, clear air always explains best. In full it counts all 16 windows, and then rewards soot for mere
# calibration errors. These many leave the AOD unbiased over library spectra that the prior has not seen.
_TRANSMITTANCE_POWER, _DIRECT_SHARE_POWER = 9.5, 8.5
_VNIR_SHARE = 11 / 16  # those powers are of a mean over all windows, and the five that such a sensor lacks add little
_HALF_CONTRAST = 0.06  # the direct share acts only on a pixel that differs from its background, by about this or more

# Vegetation that follows eq. 2-3 in both the blue and the red is this much likelier than the prior alone makes it.
_VEGETATION_ODDS, _BLUE_ERROR, _RED_ERROR = 4, 0.005, 0.008


@dataclass(frozen=True)
class Likelihood:
    """The sample pixels of a line, ready to score trial aerosols."""

    windows: Atmosphere
    """With one band for each window of the surface prior that the sensor has."""
    prior: SurfaceDensity
    pixels: SamplePixels
    apparent: np.ndarray
    """(window, pixel): apparent reflectance, free of gas."""
    background: np.ndarray
    """The same of each pixel's background."""
    illumination: np.ndarray | None = None
    """(field, pixel) of the slopes. None where the ground is taken as flat."""

    @classmethod
    def of(
        cls,
        samples: list[BlockSample],
        bands: Broadbands,
        field: BackgroundField | None,
        water_vapour: float,
        earth_sun_distance: float,
    ) -> Likelihood:
        """`bands` are the prior's windows, and the background `field` is in the same. Water vapour is in g cm-2."""
        centres, packed = bands.of_bands(bands.atmosphere.bands.wavelength), bands.packed()
        present = abs(centres - np.mean(WINDOWS_NM, axis=1)) <= _WINDOW_REACH_NM

        def free_of_gas(sample: BlockSample) -> np.ndarray:
            """(window, row, pixel): a row of the pixels, and one more of their background if there is a field."""
            pixels, radiance = sample
            rows = [radiance, field.at(pixels.rows, pixels.columns)] if field else [radiance]
            viewing = bands.atmosphere.viewing_array(pixels.geometry, earth_sun_distance).repeat(len(rows), axis=0)
            cube = np.array(rows, np.float32, order="C")
            return packed.reflectance(cube, viewing, 0, water_vapour, scatter=False)[present]

        pixels = SamplePixels.join([sample.pixels for sample in samples])
        apparent, background = np.empty((2, present.sum(), len(pixels.rows)), np.float32)
        stop = 0
        for found in (free_of_gas(sample) for sample in samples if sample.radiance.size):
            start, stop = stop, stop + found.shape[-1]
            apparent[:, start:stop], background[:, start:stop] = found[:, 0], found[:, -1]
        windows = bands.atmosphere.subset(np.array([span.start for span in bands.spans])[present])
        windows = replace(windows, bands=replace(windows.bands, wavelength=centres[present]))
        return cls(windows, SurfaceDensity.of(present), pixels, apparent, background)

    def subset(self, index: np.ndarray) -> Likelihood:
        """For some of the pixels, which may repeat."""
        return Likelihood(
            self.windows,
            self.prior,
            SamplePixels(*(field.take(index, axis=-1) for field in self.pixels)),
            self.apparent.take(index, axis=-1),
            self.background.take(index, axis=-1),
            None if self.illumination is None else self.illumination.take(index, axis=-1),
        )

    def in_windows(self, is_kept: np.ndarray) -> Likelihood:
        """For some of the windows, under the surface prior's marginal density in them."""
        present = self.prior.present.copy()
        present[present] = is_kept
        windows, prior = self.windows.subset(np.flatnonzero(is_kept)), SurfaceDensity.of(present)
        return replace(
            self, windows=windows, prior=prior, apparent=self.apparent[is_kept], background=self.background[is_kept]
        )

    def apparent_at(self, wavelength_nm: float) -> np.ndarray:
        """By pixel, in the nearest window."""
        return self.apparent[self.windows.bands.nearest(wavelength_nm)]

    def least_reflectance(self, scattering: Scattering) -> np.ndarray:
        """By pixel, the lowest surface reflectance from 460 to 1100 nm if there were no aerosol at all."""
        windows = self.windows.with_aerosol(scattering)

        def of_batch(index: np.ndarray) -> np.ndarray:
            part = self.subset(index)
            terms = windows.terms(windows.viewing_array(part.pixels.geometry)[0], 0)
            return self._least(terms.surface(part.apparent, part.apparent))

        return in_batches(of_batch, self.pixels.rows.shape)

    def is_water(self) -> np.ndarray:
        """By pixel, from its spectrum with only the air's scattering removed."""
        terms = self.windows.terms(self.windows.viewing_array(self.pixels.geometry)[0], 0)
        surface = terms.surface(self.apparent, self.background)
        return has_water_spectrum(*(surface[self.windows.bands.nearest(nm)] for nm in _WATER_TEST_NM))

    def by_pixel(self, scattering: Scattering, aods: np.ndarray) -> np.ndarray:
        """The log likelihood (AOD, pixel), under the aerosol model of `scattering`, at trial AODs at 550 nm."""
        windows = self.windows.with_aerosol(scattering)
        found = np.empty((len(aods), len(self.pixels.rows)), np.float32)
        for batch in batches(len(self.pixels.rows)):
            part = self.subset(batch)
            viewing = windows.viewing_array(part.pixels.geometry)[0]
            contrast = part._contrast_weight(windows, viewing)
            for trial, index in _trial_pairs(len(aods), part.pixels.is_darkest):
                scores = part.subset(index)._score(windows, viewing.take(index, axis=1), aods[trial], contrast[index])
                found[trial, batch[index]] = scores
        return found

    def _score(self, windows: Atmosphere, viewing: np.ndarray, aod: np.ndarray, contrast: np.ndarray) -> np.ndarray:
        """The log likelihood of pixels of one kind, each under an AOD of its own."""
        terms = windows.terms(viewing, aod, self.illumination)
        surface = terms.surface(self.apparent, self.background)
        penalty = _negative_penalty(self._least(surface))
        if self.pixels.is_darkest.all():
            return penalty
        if self.illumination is not None:
            irradiance = terms.relative_irradiance(self.illumination, self.background)
            surface, terms = surface / irradiance, terms._replace(transmittance=terms.transmittance * irradiance)
        share = _VNIR_SHARE if windows.bands.is_vnir else 1
        by_prior = self.prior.log_density(surface) + share * _log_jacobian(terms, contrast)
        return penalty + (by_prior + self._dark_vegetation_bonus(surface, viewing[at.SCATTERING_ANGLE]))

    def _least(self, surface: np.ndarray) -> np.ndarray:
        return surface[self.windows.bands.between(*_BOUND_WINDOWS_NM)].min(axis=0)

    def _contrast_weight(self, windows: Atmosphere, viewing: np.ndarray) -> np.ndarray:
        """By pixel, from 0 where it is like its background to 1 where it is quite unlike."""
        flat = self.apparent
        if self.illumination is not None:  # shade changes all windows alike, so it is no contrast between surfaces
            clear = windows.terms(viewing, 0, np.ascontiguousarray(self.illumination))
            irradiance = clear.relative_irradiance(self.illumination, self.background)
            flat = flat + (flat - clear.path) * (1 / irradiance - 1)
        contrast = np.linalg.norm(flat - self.background, axis=0) / np.linalg.norm(flat, axis=0)
        return contrast**2 / (contrast**2 + _HALF_CONTRAST**2)

    def _dark_vegetation_bonus(self, surface: np.ndarray, scattering_angle: np.ndarray) -> np.ndarray:
        """The log of the dark-vegetation likelihood, which is 1 for any other surface."""
        blue, red, near, plateau, swir = (surface[self.windows.bands.nearest(nm)] for nm in (470, 660, 865, 1240, 2130))
        ndvi_swir = normalised_difference(plateau, swir)
        expected_blue, expected_red = dark_vegetation.visible_surface(swir, ndvi_swir, scattering_angle)
        misfit = ((blue - expected_blue) / _BLUE_ERROR) ** 2 + ((red - expected_red) / _RED_ERROR) ** 2
        applies = dark_vegetation.is_dark_vegetation(blue, red, near, plateau, swir)
        return np.log(1 + _VEGETATION_ODDS * applies * np.exp(-misfit / 2))


def _trial_pairs(trials: int, is_darkest: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """The indices of every pair of a trial AOD and a pixel, in batches that each hold one kind of pixel."""
    for pixels in (np.flatnonzero(is_darkest), np.flatnonzero(~is_darkest)):
        for pairs in batches(trials * len(pixels)):
            trial, place = np.divmod(pairs, len(pixels))
            yield trial, pixels[place]


def _negative_penalty(reflectance: np.ndarray) -> np.ndarray:
    """0 down to a margin below zero, and then the log of a Student tail."""
    excess = np.minimum(reflectance + _BOUND_MARGIN, 0) / _BOUND_ERROR
    return -_BOUND_FREEDOM / 2 * np.log(1 + excess**2 / _BOUND_FREEDOM)


def _log_jacobian(terms: Terms, contrast: np.ndarray) -> np.ndarray:
    transmittance, direct_share = (np.log(term).mean(axis=0) for term in (terms.transmittance, terms.direct_share))
    return -_TRANSMITTANCE_POWER * transmittance - _DIRECT_SHARE_POWER * contrast * direct_share
