"""Absorption features in the science report's own windows (chapters 16, 22, 27, 28 and 31)."""

from __future__ import annotations

import numpy as np

from avng_dask.bands import Bands
from avng_dask.errors import AvngError
from avng_dask.layers.base import Pixels, ReflectanceLayer
from avng_dask.layers.variables import Picture, Plane, Values
from avng_dask.science import ScienceSettings
from avng_dask.spectroscopy.features import measure_feature

_FEWEST_BANDS = 3  # two shoulders and a minimum
_LEAST_REACH_NM, _REACH_OF_WINDOW = 8, 0.15  # how far a band may lie from a window's end or middle


class FeatureLayer(ReflectanceLayer):
    """Depth, position, width and area under the hull; integrated band depth under chapter 28's straight line."""

    def __init__(
        self, name: str, subject: str, window_nm: tuple[float, float], minimum_nm: tuple[float, float] | None = None
    ) -> None:
        low, high = self.window_nm = window_nm
        self.name, self.minimum_nm = name, minimum_nm or (0, np.inf)
        self.summary = f"{subject}, {low:g}-{high:g} nm"
        self.needs_nm = (low, (low + high) / 2, high)

        def plane(suffix: str, measure: str, units: str, picture: Picture | None = None) -> Plane:
            attrs = {"long_name": f"{measure} of the {self.summary}", "units": units}
            return Plane(f"{name.replace('-', '_')}_{suffix}", attrs, picture)

        self.depth = plane("depth", "depth", "1", Picture(f"Depth of the {subject}"))
        self.position = plane("position", "position", "nm", Picture(f"Position of the {subject}", "nm", "turbo"))
        self.width = plane("width", "full width at half depth", "nm")
        self.area = plane("area", "area", "nm")
        self.integrated = plane("ibd", "integrated band depth, at 5 nm spacing,", "1")
        self.variables = (self.depth, self.position, self.width, self.area, self.integrated)

    def check_bands(self, bands: Bands, source: object) -> None:
        low, high = self.window_nm
        reach = max(_LEAST_REACH_NM, _REACH_OF_WINDOW * (high - low))
        for nm in self.needs_nm:
            if not bands.covers(nm, reach):
                raise AvngError(f"{source}: has no band near {nm:g} nm, which the layer '{self.name}' needs")
        if len(self._window(bands)) < _FEWEST_BANDS:
            raise AvngError(f"{source}: has too few bands in {low:g}-{high:g} nm for the layer '{self.name}'")

    def _window(self, bands: Bands) -> np.ndarray:
        return bands.between(*(bands.wavelength[bands.nearest(nm)] for nm in self.window_nm))

    def bands(self, bands: Bands, settings: ScienceSettings) -> np.ndarray:
        return self._window(bands)

    def of_pixels(self, pixels: Pixels, prepared: None) -> Values:
        values, wavelength = pixels.values, pixels.bands.wavelength
        feature = measure_feature(values, wavelength, within_nm=self.minimum_nm)
        return {
            self.depth: feature.depth,
            self.position: feature.position,
            self.width: feature.width,
            self.area: feature.area,
            self.integrated: measure_feature(values, wavelength, straight=True).integrated_depth,
        }


class DeepestFeature(FeatureLayer):
    """What a correction leaves of carbon dioxide's bands at 2010 and 2060 nm would often be the deepest.

    So the window starts between the two, and leaves out the second.
    """

    _CARBON_DIOXIDE_ENDS_NM = 2085

    def _window(self, bands: Bands) -> np.ndarray:
        index = super()._window(bands)
        return index[(index == index[0]) | (bands.wavelength[index] > self._CARBON_DIOXIDE_ENDS_NM)]


LAYERS = (
    FeatureLayer("carbonate", "carbonate absorption", (2189, 2409), minimum_nm=(2290, 2400)),
    FeatureLayer("clay", "clay absorption", (2134, 2239)),
    FeatureLayer("iron", "iron absorption", (750, 1300), minimum_nm=(800, 1100)),
    DeepestFeature("deepest-feature", "deepest absorption", (2035, 2450)),
    FeatureLayer("chlorophyll-feature", "chlorophyll absorption", (662, 702)),
    FeatureLayer("water-feature", "liquid water absorption", (947, 998)),
    FeatureLayer("rust-feature", "absorption that wheat rust weakens", (2155, 2175)),
)
