"""Leaf area, leaf chlorophyll and canopy water, by inverting PROSAIL (science report, chapter 19)."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from avng_dask.bands import Bands
from avng_dask.layers.base import Conditions, Pixels, ReflectanceLayer
from avng_dask.layers.variables import Picture, Plane, Status, Values, status_of, status_plane, uncertainty_plane
from avng_dask.models.canopy_table import CanopyTable, channels
from avng_dask.retrieval.pixels import normalised_difference
from avng_dask.retrieval.quality import Quality
from avng_dask.science import ScienceSettings

LAI = Plane(
    "lai",
    {"standard_name": "leaf_area_index", "long_name": "leaf area index", "units": "1"},
    Picture("Leaf area index", colours="YlGn"),
)
CHLOROPHYLL = Plane(
    "leaf_chlorophyll",
    {"long_name": "chlorophyll a and b per area of leaf", "units": "ug cm-2"},
    Picture("Leaf chlorophyll", "µg/cm²", "Greens"),
)
WATER = Plane(
    "canopy_water",
    {"long_name": "water in leaves per area of ground", "units": "g cm-2"},
    Picture("Canopy water", "g/cm²", "Blues"),
)
UNCERTAINTY = {plane: uncertainty_plane(plane) for plane in (LAI, CHLOROPHYLL, WATER)}
STATUS = status_plane("canopy", "single_leaf")
SINGLE_LEAF = len(Status)

_CHAPTER_LAI_NM, _CHAPTER_CHLOROPHYLL_NM = (451, 551, 686, 797, 857, 882), (451, 551, 656, 686)
_GREEN_NM, _RED_NM, _NEAR_NM = 555, 665, 842
_WATER_FROM_NM = 960  # liquid water leaves no mark below this

_MIN_NDVI, _MIN_NEAR = 0.2, 0.08
_MIN_RED_DIP = 0.05  # a red soil has a high NDVI too, but its red lies on the line from green to near infrared
_MIN_LAI = 0.15  # less cannot be told from the variety of soils
_MIN_LEAF_NEAR, _MIN_LEAF_WATER = 0.25, 0.004  # a yellow leaf is not green, but it is bright and moist
_POOR_MISFIT, _NOT_PLANTS_MISFIT = 1.5, 2.5  # the table's noise is generous: real plants are near 0.5


class Tables(NamedTuple):
    lai: CanopyTable
    chlorophyll: CanopyTable | None
    """If it has bands of its own."""
    sees_water: bool


class Canopy(ReflectanceLayer):
    name = "canopy"
    summary = "leaf area, leaf chlorophyll and canopy water"
    variables = (*UNCERTAINTY, *UNCERTAINTY.values(), STATUS)
    needs_nm = (_GREEN_NM, _RED_NM, _NEAR_NM)
    uses_sun = True
    excluded_flags = Quality.CLOUD | Quality.SHADOW | Quality.WATER | Quality.SNOW

    def bands(self, bands: Bands, settings: ScienceSettings) -> np.ndarray:
        if settings.canopy_bands == "chapter-19":
            return _nearest(bands, _CHAPTER_LAI_NM + _CHAPTER_CHLOROPHYLL_NM)
        return np.union1d(np.flatnonzero(channels(bands) >= 0), _nearest(bands, self.needs_nm))

    def prepare(self, bands: Bands, conditions: Conditions) -> Tables:
        def table_at(wavelengths_nm: tuple[float, ...]) -> CanopyTable:
            channel, index = np.full(len(bands.wavelength), -1), _nearest(bands, wavelengths_nm)
            channel[index] = np.arange(len(index))
            return CanopyTable.of(bands, channel, conditions.sun_zenith)

        if conditions.settings.canopy_bands == "chapter-19":
            return Tables(table_at(_CHAPTER_LAI_NM), table_at(_CHAPTER_CHLOROPHYLL_NM), sees_water=False)
        table = CanopyTable.of(bands, channels(bands), conditions.sun_zenith)
        return Tables(table, None, sees_water=bool(bands.wavelength.max() > _WATER_FROM_NM))

    def of_pixels(self, pixels: Pixels, prepared: Tables) -> Values:
        green, pale = _colours(pixels)
        may_be_leaf = pixels.quality is None and prepared.lai.has_single_leaves  # a flight line holds no leaf clip
        tried = np.flatnonzero(green | pale if may_be_leaf else green)
        plants = pixels.at(tried)
        sun_zenith = plants.angles.sun_zenith if plants.angles else None
        stand = prepared.lai.invert(plants.values, sun_zenith)
        leaf = prepared.chlorophyll.invert(plants.values, sun_zenith) if prepared.chlorophyll else stand

        misfit = np.maximum(stand.misfit, leaf.misfit)
        status = status_of(misfit, _POOR_MISFIT)
        single = stand.traits.single_leaf > 0.5
        status[single & (status == Status.FITTED)] = SINGLE_LEAF if may_be_leaf else Status.POOR_FIT
        applies = np.where(green[tried], stand.traits.lai > _MIN_LAI, single & (stand.traits.water > _MIN_LEAF_WATER))
        applies &= misfit < _NOT_PLANTS_MISFIT

        found = {STATUS: status, LAI: stand.traits.lai, UNCERTAINTY[LAI]: stand.spread.lai}
        found |= {CHLOROPHYLL: leaf.traits.chlorophyll, UNCERTAINTY[CHLOROPHYLL]: leaf.spread.chlorophyll}
        if prepared.sees_water:
            found |= {WATER: stand.traits.water, UNCERTAINTY[WATER]: stand.spread.water}

        planes: Values = {plane: np.full(len(green), plane.fill, plane.dtype) for plane in found}
        for plane, values in found.items():
            planes[plane][tried[applies]] = values[applies]
        return planes


def _nearest(bands: Bands, wavelengths_nm: tuple[float, ...]) -> np.ndarray:
    return np.unique([bands.nearest(each) for each in wavelengths_nm])


def _colours(pixels: Pixels) -> tuple[np.ndarray, np.ndarray]:
    """Which show chlorophyll, and which could be a leaf that has none."""
    index = [pixels.bands.nearest(each) for each in (_GREEN_NM, _RED_NM, _NEAR_NM)]
    (green, red, near), (green_nm, red_nm, near_nm) = pixels.values[index], pixels.bands.wavelength[index]
    line = green + (near - green) * float((red_nm - green_nm) / (near_nm - green_nm))
    ndvi = normalised_difference(near, red)
    shows_chlorophyll = (ndvi > _MIN_NDVI) & (near > _MIN_NEAR) & (red < (1 - _MIN_RED_DIP) * line)
    return shows_chlorophyll, (ndvi > 0) & (near > _MIN_LEAF_NEAR)


LAYERS = (Canopy(),)
