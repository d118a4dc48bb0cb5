"""Water quality (science report, chapters 33 to 36), and depth and bottom cover (chapters 31 and 36), from Rrs."""

from __future__ import annotations

from typing import Any

import numpy as np

from avng_dask.bands import Bands
from avng_dask.layers.base import Conditions, Pixels, ReflectanceLayer
from avng_dask.layers.variables import Picture, Plane, Status, Values, status_of, status_plane, uncertainty_plane
from avng_dask.models.water.retrieval import (
    ConstituentsTable,
    ShallowsTables,
    SizeClasses,
    fluorescence_line_height,
    is_water,
    organic_carbon,
    retrieval_bands,
    size_classes,
)
from avng_dask.science import ScienceSettings

_WIDEST_NM = 68  # a broader band counts as this wide
_CLASS_EDGES_NTU = (5, 10, 15, 25, 45, 100)  # chapter 35
_CLASSES = ("under_5", "5_to_10", "10_to_15", "15_to_25", "25_to_45", "45_to_100", "over_100")
_BOTTOM_SHOWS = len(Status)
_LIKELY_VISIBLE = 0.8

_BOTTOM_NOT_SEEN = len(Status)


class WaterLayer(ReflectanceLayer):
    """A layer that inverts water's colour. In a cube with no flags, it finds the water from the spectrum."""

    quantity = "rrs"
    needs_nm = (490, 560, 665)

    def check_bands(self, bands: Bands, source: object) -> None:
        """However broad, one band cannot stand for two colours."""
        super().check_bands(Bands(bands.wavelength, np.minimum(bands.fwhm, _WIDEST_NM), bands.valid), source)

    def bands(self, bands: Bands, settings: ScienceSettings) -> np.ndarray:
        return retrieval_bands(bands)

    def planes(self, pixels: Pixels, wanted: np.ndarray, prepared: Any) -> Values:
        if pixels.quality is None:
            with np.errstate(invalid="ignore", over="ignore"):
                wanted = wanted & is_water(pixels.values, pixels.bands)
        return super().planes(pixels, wanted, prepared)


def _plane(name: str, long_name: str, units: str, picture: Picture | None = None, standard_name: str = "") -> Plane:
    standard = {"standard_name": standard_name} if standard_name else {}
    return Plane(name, standard | {"long_name": long_name, "units": units}, picture, sparse=True)


CHLOROPHYLL = _plane(
    "chlorophyll_a",
    "chlorophyll a in water",
    "mg m-3",
    Picture("Chlorophyll a", "mg/m³", "YlGn"),
    "mass_concentration_of_chlorophyll_a_in_sea_water",
)
SUSPENDED_MATTER = _plane(
    "suspended_matter",
    "suspended matter, living and mineral",
    "g m-3",
    Picture("Suspended matter", "g/m³", "YlOrBr"),
    "mass_concentration_of_suspended_matter_in_sea_water",
)
CDOM = _plane(
    "cdom",
    "absorption by coloured dissolved organic matter at 440 nm",
    "m-1",
    Picture("CDOM at 440 nm", "1/m", "Oranges"),
)
TURBIDITY = _plane("turbidity", "turbidity in FNU", "1", Picture("Turbidity", "FNU", "YlOrBr"), "sea_water_turbidity")
TURBIDITY_CLASS = Plane.coded(
    "turbidity_class", "class of turbidity", ("none", *(f"{name}_ntu" for name in _CLASSES)), Picture("Turbidity class")
)
LINE_HEIGHT = _plane(
    "fluorescence_line_height",
    "Rrs at 681 nm above the line from 665 to 709 nm",
    "sr-1",
    Picture("Fluorescence line height", "1/sr", "magma"),
)
ORGANIC_CARBON = _plane(
    "particulate_organic_carbon", "particulate organic carbon", "mg m-3", Picture("Organic carbon", "mg/m³")
)
SIZE_CLASSES = tuple(
    _plane(f"{size}plankton_fraction", f"share of chlorophyll a in {size}plankton", "1") for size in SizeClasses._fields
)
QUALITY_STATUS = status_plane("water-quality", "bottom_shows")
UNCERTAINTY = {plane: uncertainty_plane(plane) for plane in (CHLOROPHYLL, SUSPENDED_MATTER, CDOM, TURBIDITY)}


class WaterQuality(WaterLayer):
    name = "water-quality"
    summary = "chlorophyll, suspended matter, CDOM and turbidity"
    variables = (
        *UNCERTAINTY,
        *UNCERTAINTY.values(),
        TURBIDITY_CLASS,
        LINE_HEIGHT,
        ORGANIC_CARBON,
        *SIZE_CLASSES,
        QUALITY_STATUS,
    )

    def prepare(self, bands: Bands, conditions: Conditions) -> ConstituentsTable:
        return ConstituentsTable.of(bands)

    def of_pixels(self, pixels: Pixels, prepared: ConstituentsTable) -> Values:
        found = prepared.invert(pixels.values)
        estimates = {
            CHLOROPHYLL: found.chlorophyll,
            SUSPENDED_MATTER: found.suspended_matter,
            CDOM: found.cdom,
            TURBIDITY: found.turbidity,
        }
        status = status_of(found.misfit)
        status[(status == Status.FITTED) & (found.bottom_visibility > _LIKELY_VISIBLE)] = _BOTTOM_SHOWS
        return {
            **{plane: estimate.value for plane, estimate in estimates.items()},
            **{UNCERTAINTY[plane]: estimate.deviation for plane, estimate in estimates.items()},
            **dict(zip(SIZE_CLASSES, size_classes(found.chlorophyll.value), strict=True)),
            TURBIDITY_CLASS: 1 + np.digitize(found.turbidity.value, _CLASS_EDGES_NTU),
            LINE_HEIGHT: fluorescence_line_height(pixels.values, pixels.bands),
            ORGANIC_CARBON: organic_carbon(pixels.values, pixels.bands),
            QUALITY_STATUS: status,
        }


def _cover(kind: str, words: str, colours: str) -> Plane:
    attrs = {"long_name": f"share of the bottom that is {words}", "units": "1"}
    return Plane(f"bottom_{kind}_fraction", attrs, Picture(f"Bottom: {words}", colours=colours), sparse=True)


DEPTH = Plane(
    "water_depth",
    {"standard_name": "sea_floor_depth_below_sea_surface", "long_name": "depth of water", "units": "m"},
    Picture("Water depth", "m", "Blues"),
    sparse=True,
)
COVER = (
    _cover("sand", "sand", "YlOrBr"),
    _cover("mud", "mud", "Greys"),
    _cover("plant", "submerged plants", "Greens"),
    _cover("algae", "brown algae or coral", "Purples"),
)
"""In the order of `Bottoms`."""
SHALLOW_STATUS = status_plane("shallow-water", "bottom_not_seen", picture=Picture("Where the bottom is seen"))
SHALLOW_UNCERTAINTIES = tuple(uncertainty_plane(plane) for plane in (DEPTH, *COVER))


class ShallowWater(WaterLayer):
    name = "shallow-water"
    summary = "depth and bottom cover"
    variables = (DEPTH, *COVER, *SHALLOW_UNCERTAINTIES, SHALLOW_STATUS)

    def prepare(self, bands: Bands, conditions: Conditions) -> ShallowsTables:
        return ShallowsTables.of(bands)

    def of_pixels(self, pixels: Pixels, prepared: ShallowsTables) -> Values:
        found = prepared.invert(pixels.values)
        status = status_of(found.misfit)
        status[(status == Status.FITTED) & ~found.seen] = _BOTTOM_NOT_SEEN
        # A spectrum that no water explains is no evidence of a bottom, so a poor fit gets no depth either.
        fitted = status == Status.FITTED
        planes = (DEPTH, *COVER, *SHALLOW_UNCERTAINTIES)
        values = (found.depth.value, *found.cover, found.depth.deviation, *found.cover_deviation)
        return {
            **{plane: np.where(fitted, each, np.nan) for plane, each in zip(planes, values, strict=True)},
            SHALLOW_STATUS: status,
        }


LAYERS = (WaterQuality(), ShallowWater())
