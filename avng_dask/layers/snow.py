"""The radius of snow grains, from the depth of ice's absorption at 1030 nm (science report, chapter 40)."""

from __future__ import annotations

import numpy as np

from avng_dask.bands import Bands
from avng_dask.errors import AvngError
from avng_dask.layers.base import Conditions, Pixels, ReflectanceLayer
from avng_dask.layers.variables import Picture, Plane, Status, Values, status_of, status_plane, uncertainty_plane
from avng_dask.models.inversion import Table
from avng_dask.models.snow import SHOULDERS_NM, absorption_bands, find_grains, snow_table
from avng_dask.retrieval.pixels import normalised_difference
from avng_dask.retrieval.quality import Quality
from avng_dask.science import ScienceSettings

RADIUS = Plane(
    "snow_grain_radius",
    {"long_name": "optical radius of snow grains", "units": "um"},
    Picture("Snow grain radius", "µm", "cividis"),
)
UNCERTAINTY = uncertainty_plane(RADIUS)
STATUS = status_plane("snow", "unlit")
UNLIT = len(Status)

_GREEN_NM, _ICE_NM, _SWIR_NM = 550, 1030, 1600
_ICE_REACH_NM = 25
_MIN_NDSI = 0.7
_MIN_GREEN, _MIN_INFRARED = 0.15, 0.08  # water has snow's NDSI too, but is dark around 1030 nm
_MIN_RADIUS_UM = 20  # finer than any snow: there is no ice band
_NOT_SNOW_MISFIT = 6
_MIN_INCIDENCE_COSINE = 0.1


class Snow(ReflectanceLayer):
    name = "snow"
    summary = "radius of snow grains"
    variables = (RADIUS, UNCERTAINTY, STATUS)
    needs_nm = (_GREEN_NM, _SWIR_NM)
    needs_sun = True
    excluded_flags = Quality.CLOUD | Quality.WATER

    def check_bands(self, bands: Bands, source: object) -> None:
        """However broad a band is, it cannot stand for both the absorption and a shoulder."""
        for wavelength in (_ICE_NM, *SHOULDERS_NM):
            if not bands.covers(wavelength, _ICE_REACH_NM):
                raise AvngError(f"{source}: has no band near {wavelength:g} nm, which the layer '{self.name}' needs")
        super().check_bands(bands, source)

    def bands(self, bands: Bands, settings: ScienceSettings) -> np.ndarray:
        return np.array([bands.nearest(_GREEN_NM), *absorption_bands(bands), bands.nearest(_SWIR_NM)])

    def prepare(self, bands: Bands, conditions: Conditions) -> Table:
        return snow_table(bands.subset(absorption_bands(bands)))

    def of_pixels(self, pixels: Pixels, prepared: Table) -> Values:
        assert pixels.angles is not None
        green, swir = (pixels.values[pixels.bands.nearest(nm)] for nm in (_GREEN_NM, _SWIR_NM))
        index, cosine = absorption_bands(pixels.bands), pixels.angles.incidence_cosine
        infrared = pixels.values[index]
        snowy = normalised_difference(green, swir) > _MIN_NDSI
        snowy &= (green > _MIN_GREEN) & (infrared.min(axis=0) > _MIN_INFRARED)
        lit = np.flatnonzero(snowy & (cosine >= _MIN_INCIDENCE_COSINE))

        grains = find_grains(prepared, pixels.bands.subset(index), infrared[:, lit], cosine[lit])
        icy = (grains.radius > _MIN_RADIUS_UM) & (grains.misfit < _NOT_SNOW_MISFIT)
        radius, spread = np.full((2, len(green)), np.nan, np.float32)
        radius[lit[icy]], spread[lit[icy]] = grains.radius[icy], grains.spread[icy]
        status = np.where(snowy, UNLIT, Status.NOT_APPLICABLE)
        status[lit] = np.where(icy, status_of(grains.misfit), Status.NOT_APPLICABLE)
        return {RADIUS: radius, UNCERTAINTY: spread, STATUS: status}


LAYERS = (Snow(),)
