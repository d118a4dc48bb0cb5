"""What the cloud retrieval learns once from a line's samples: its ground, and whether its haze can be believed."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from avng_dask.atmosphere.geometry import Geometry
from avng_dask.kernels import viewing_geometry as at
from avng_dask.models.cloud import fit
from avng_dask.models.cloud.detection import may_be_cloud
from avng_dask.models.cloud.grounds import ALL_KINDS, Ground, any_grounds, hidden_grounds, line_grounds, window
from avng_dask.models.cloud.optics import angles_of
from avng_dask.models.cloud.retrieval import Clouds, phases_for, retrieve
from avng_dask.models.cloud.spectral_angle import Library
from avng_dask.models.cloud.top import Top, TopFinder
from avng_dask.models.inversion import Table
from avng_dask.nodata import has_data
from avng_dask.retrieval.pixels import AtmosphericState, Selection
from avng_dask.retrieval.quality import FlagInputs, is_cloud
from avng_dask.retrieval.rows import FILL_GEOMETRY
from avng_dask.retrieval.samples import SampledState
from avng_dask.retrieval.scene import Scene
from avng_dask.retrieval.setup import Setup

_LEAST_CLEAR_SHARE = 0.1  # with less, it is likely cloud that the line's AOD was retrieved from
_BRIGHT_FOR_OXYGEN = 0.15  # over darker ground, haze fills the A band in
_FLAT_FOR_OXYGEN = 1.05


class CloudLine(NamedTuple):
    grounds: list[Ground]
    guesses: Table
    library: Library
    assumed_aod: float | None = None
    """None where the line's own AOD serves."""
    mean_radiance: np.ndarray | None = None
    """By band, of cloud and ground alike. None where the haze over a cloud is lit by that cloud alone."""
    oxygen_gain: float = 1.0
    is_overcast: bool = False

    def clouds_at(
        self,
        finder: TopFinder,
        pixels: Selection,
        radiance: np.ndarray,
        geometry: Geometry,
        air: AtmosphericState,
        flagged: np.ndarray,
    ) -> tuple[Top, Clouds]:
        """`flagged` says for each of the `pixels` whether the quality flag calls it cloud."""
        if self.assumed_aod is not None:
            air = air._replace(aod=np.full_like(air.aod, self.assumed_aod))
        top = finder.find(pixels, radiance, geometry, air, self.mean_radiance)
        return top, retrieve(finder, top, flagged, self.grounds, self.guesses)


def study_line(setup: Setup, scene: Scene, air: SampledState) -> CloudLine:
    finder = TopFinder.of(air.atmosphere, setup.info.earth_sun_distance)
    general = _over(list(any_grounds()), finder, air.samples.geometry)
    if not air.aod.size:
        return general
    assumed_aod = None if scene.aerosol.source == "given" else setup.settings.default_aod
    mean_radiance = _mean(air.radiance[0]) if setup.settings.adjacency else None
    overcast = general._replace(grounds=list(any_grounds(ALL_KINDS)), assumed_aod=assumed_aod)
    broken = general._replace(mean_radiance=mean_radiance)

    flagged, spectra = (
        _flagged(scene, air),
        finder.windows.reflectance(air.radiance, air.viewing, air.aod, air.water_vapour)[:, 0],
    )
    tried = flagged | may_be_cloud(air.atmosphere, air.radiance, air.viewing[:, at.TO_REFLECTANCE])[0]
    clear = ~flagged & np.isfinite(spectra).all(axis=0)
    if tried.any():
        # Until the cloud is known, nobody can say whether the line's air was found from the ground. So try both.
        own_air = AtmosphericState(air.viewing, air.aod[None], air.water_vapour[None], None)
        sampled = Selection.where(tried[None]), air.radiance, air.samples.geometry, own_air, flagged[tried]
        (_, unbroken), (_, patchy) = (line.clouds_at(finder, *sampled) for line in (overcast, broken))
        clear[tried] &= ~(unbroken.verdict.is_possible | patchy.verdict.is_possible)
        chances = unbroken.fitted.chances[:, unbroken.verdict.is_cloud]
        if clear.mean() < _LEAST_CLEAR_SHARE and chances.size:
            line = _over(hidden_grounds(chances.mean(axis=1)), finder, air.samples.geometry)
            return line._replace(assumed_aod=assumed_aod, is_overcast=True)

    line = _over(line_grounds(spectra[:, clear]), finder, air.samples.geometry)
    before, after = spectra[window(750)], spectra[window(780)]
    oxygen_gain = finder.gain_for(air, clear & (before > _BRIGHT_FOR_OXYGEN) & (after < _FLAT_FOR_OXYGEN * before))
    return line._replace(mean_radiance=mean_radiance, oxygen_gain=oxygen_gain)


def _over(grounds: list[Ground], finder: TopFinder, sampled: Geometry) -> CloudLine:
    """With tables for the line's median sun and view."""
    usual = Geometry.of(*map(np.median, sampled if sampled.sun_zenith.size else FILL_GEOMETRY))
    water, angles = (
        phases_for(finder).water,
        angles_of(usual.sun_zenith[0], usual.view_zenith[0], usual.relative_azimuth[0]),
    )
    return CloudLine(grounds, fit.first_guesses(water, angles, grounds), Library.of(water, angles, grounds))


def _mean(radiance: np.ndarray) -> np.ndarray:
    present = has_data(radiance)
    return (radiance.sum(axis=1, where=present, dtype=float) / np.maximum(present.sum(axis=1), 1)).astype(np.float32)


def _flagged(scene: Scene, air: SampledState) -> np.ndarray:
    """Which samples the quality flag would call cloud."""
    samples, spectra = air.samples, air.reflectance(None)
    field = scene.vapour.at(samples.rows, samples.columns, samples.geometry.ground_km)[0]

    def reflectance(wavelength_nm: float) -> np.ndarray:
        return spectra[:, air.atmosphere.bands.nearest(wavelength_nm)]

    return is_cloud(FlagInputs(reflectance, air.water_vapour, field, np.zeros_like(field)))
