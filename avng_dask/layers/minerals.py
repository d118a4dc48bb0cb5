"""The mineral whose absorptions best fit each pixel of bare ground (science report, chapters 27 to 30)."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from avng_dask.bands import Bands, in_windows
from avng_dask.errors import AvngError
from avng_dask.layers.base import Conditions, Pixels, ReflectanceLayer
from avng_dask.layers.variables import STATUS_ATTRIBUTE, Picture, Plane, Values
from avng_dask.retrieval.pixels import normalised_difference
from avng_dask.retrieval.quality import Quality
from avng_dask.science import ScienceSettings
from avng_dask.spectroscopy.matching import MINERALS, codes, shipped_references
from avng_dask.spectroscopy.minerals import IRON, VIBRATIONS, Matchers, Named, name_minerals

_CODES = Plane.coded(
    "mineral", "mineral that fits best; none also where none was sought", MINERALS, Picture("Minerals")
)
STATUS = Plane.coded("mineral_status", "outcome of the search for a mineral", ("not_examined", "no_mineral", "named"))
MINERAL = replace(_CODES, attrs={**_CODES.attrs, STATUS_ATTRIBUTE: STATUS.name})
DEPTH = Plane("mineral_depth", {"long_name": "depth of the mineral's main absorption", "units": "1"})
FIT = Plane("mineral_fit", {"long_name": "correlation with the mineral's reference spectrum", "units": "1"})

_MAX_NDVI = 0.4  # chapter 39's limit of vegetation
# Water, snow and shadow are darker than this in the infrared, where noise would then pass for a feature.
_MIN_INFRARED = 0.04
_INFRARED_NM = ((1600, 1700), (2080, 2150), (950, 1050))
_REACH_NM = 30
_WORTH_PICKING = 0.8
# These absorb at 2130 nm as droplets do, so where they are white they get flagged as cloud. No cloud fits them closely.
_CLOUD_LIKE = codes("gypsum", "alunite", "kaolinite", "dickite", "montmorillonite", "saponite", "talc")
_WHITE_NM, _WHITE, _CLOSE_FIT = 455, 0.4, 0.95


def _is_bare(pixels: Pixels) -> np.ndarray:
    """Bare ground, from the spectrum alone, by whichever tests the bands allow."""
    bands, values = pixels.bands, pixels.values
    infrared = next(window for window in _INFRARED_NM if in_windows(bands.wavelength, (window,)).any())
    index = bands.between(*infrared)
    bare = np.cumsum(values[index], axis=0)[-1] > _MIN_INFRARED * len(index)  # summed in one order for any block
    if bands.covers(862, _REACH_NM) and bands.covers(661, _REACH_NM):
        bare &= normalised_difference(values[bands.nearest(862)], values[bands.nearest(661)]) < _MAX_NDVI
    return bare


def _is_cloud(pixels: Pixels, named: Named) -> np.ndarray:
    """Pixels that are flagged as cloud, but for white minerals that fit their reference closely."""
    if pixels.quality is None:
        return np.zeros(len(named.code), bool)
    white = pixels.values[pixels.bands.nearest(_WHITE_NM)] > _WHITE
    mistaken = white & np.isin(named.code, _CLOUD_LIKE) & (named.fit > _CLOSE_FIT)
    return (pixels.quality & np.uint16(Quality.CLOUD) != 0) & ~mistaken


class Minerals(ReflectanceLayer):
    name = "minerals"
    summary = "carbonates, clays, micas, sulphates and iron oxides by name"
    variables = (MINERAL, DEPTH, FIT, STATUS)
    excluded_flags = Quality.SATURATED | Quality.SHADOW | Quality.WATER | Quality.SNOW
    rechecked_flags = Quality.CLOUD

    def check_bands(self, bands: Bands, source: object) -> None:
        if VIBRATIONS.lacking(bands) and IRON.lacking(bands):
            raise AvngError(
                f"{source}: has no band near {VIBRATIONS.lacking(bands):g} nm, which the layer '{self.name}' needs"
                f" (or near {IRON.lacking(bands):g} nm, for iron oxides alone)"
            )

    def bands(self, bands: Bands, settings: ScienceSettings) -> np.ndarray:
        return np.flatnonzero(VIBRATIONS.holds(bands) | IRON.holds(bands))

    def prepare(self, bands: Bands, conditions: Conditions) -> Matchers:
        return Matchers.of(bands, shipped_references())

    def of_pixels(self, pixels: Pixels, prepared: Matchers) -> Values:
        bare = _is_bare(pixels)
        picked = np.flatnonzero(bare)
        # Copying the bare pixels out costs a fifth as much as matching them.
        if len(picked) > _WORTH_PICKING * len(bare):
            named = name_minerals(pixels.values, prepared)
        else:
            named = Named.nothing(len(bare))
            for whole, part in zip(named, name_minerals(pixels.values.take(picked, axis=1), prepared), strict=True):
                whole[picked] = part
        is_examined = bare & ~_is_cloud(pixels, named)
        named.drop(~is_examined)
        status = is_examined.astype(np.uint8) + (named.code > 0)
        return {MINERAL: named.code, DEPTH: named.depth, FIT: named.fit, STATUS: status}


LAYERS = (Minerals(),)
