"""The steps from a line's surveys to the aerosol model and the AOD field that it is corrected with."""

from __future__ import annotations

from dataclasses import replace
from typing import Literal, NamedTuple

import numpy as np

from avng_dask.atmosphere.model import Atmosphere, Broadbands
from avng_dask.retrieval import grids
from avng_dask.retrieval.adjacency import BackgroundField, CoarseImage, background_field
from avng_dask.retrieval.aerosol import dark_vegetation, selection
from avng_dask.retrieval.aerosol.dark_vegetation import VegetationBoxes
from avng_dask.retrieval.aerosol.estimation import TRIAL_AODS, posterior_mode
from avng_dask.retrieval.aerosol.field import BoxLikelihoods, smooth_field
from avng_dask.retrieval.aerosol.likelihood import Likelihood
from avng_dask.retrieval.aerosol.sampling import BlockSample, StratifiedSample, stratify
from avng_dask.retrieval.aerosol.selection import AerosolChoice
from avng_dask.retrieval.setup import Setup
from avng_dask.retrieval.surface_prior import WINDOWS_NM

_FIRST_AOD = 0.3  # for the background, until the AOD is known
_BRIGHTEST_BLUE = 0.6  # apparent reflectance; over a brighter surface, such as snow or cloud, aerosol hardly shows
_IMPOSSIBLY_DARK = -0.015  # a reflectance in clear air that only a faulty pixel has

# Standard deviations of the AOD.
_LARGEST_BOX_ERROR = 0.5  # a box that is less sure has no AOD of its own
_LEAST_ERROR = 0.02  # what 3% of calibration does to the path radiance
_WEAK_ERROR, _WEAK_SHARE = 0.08, 0.25  # more than the first, plus this share of the AOD, gets a warning
_MEASURED_ERROR, _DEFAULT_ERROR = 0.02, 0.2
_DARK_TARGET_ERROR, _DARK_TARGET_SHARE = 0.05, 0.15  # the envelope of MODIS's use of eq. 2-3


class AerosolSolution(NamedTuple):
    """A line's aerosol. Arrays are (box row, box column), of AOD at 550 nm. Errors are one standard deviation."""

    choice: AerosolChoice
    source: Literal["given", "retrieved", "default"]
    """Of the AOD."""
    aod: np.ndarray
    """The smooth field that the correction applies."""
    error: float
    """Of `aod`, if the aerosol model is right."""
    box_aod: np.ndarray
    """Each box's estimate from its own pixels alone; NaN if they constrain it too little."""
    box_error: np.ndarray
    warnings: list[str]

    @property
    def total_error(self) -> float:
        """With the uncertainty of the aerosol model, which changes the AOD far more than it does the reflectance."""
        return float(np.hypot(self.error, self.choice.relative_aod_error * np.median(self.aod)))


class AerosolInputs(NamedTuple):
    """What is known of a line before its aerosol is."""

    setup: Setup
    atmosphere: Atmosphere
    image: CoarseImage
    water_vapour: float
    """The line's typical column, in g cm-2."""
    sensor_height_km: float

    @property
    def box_shape(self) -> tuple[int, int]:
        return grids.box_shape(self.setup.info.lines, self.setup.info.samples)

    @property
    def has_adjacency(self) -> bool:
        """Whether the adjacency correction is on, and any clear ground shows."""
        return self.setup.settings.adjacency and bool(self.image.weight.any())

    def background(self, atmosphere: Atmosphere, aod: float) -> BackgroundField | None:
        return background_field(self.image, atmosphere, aod, self.water_vapour) if self.has_adjacency else None


class _NoUsablePixelsError(Exception):
    """Its message tells the user why."""


def by_likelihood(
    inputs: AerosolInputs, samples: list[BlockSample], illumination: np.ndarray | None
) -> AerosolSolution:
    """The default method, from the sample pixels of each block.

    `illumination` is that of their slopes, whose shade would otherwise pass for a dark surface or for soot. The
    adjacency correction needs the aerosol, so a first pass under a guess is followed by a second under its result.
    """
    try:
        first = _first_pass(inputs, samples, illumination)
    except _NoUsablePixelsError as reason:
        return _unretrieved(inputs, str(reason))
    choice, given, shape = first.choice, inputs.setup.settings.aod, inputs.box_shape
    scattering = inputs.setup.aerosols.scattering(choice.model)
    likelihood = _likelihood(inputs, samples, inputs.atmosphere.with_aerosol(scattering), first.aod)
    likelihood = replace(likelihood, illumination=illumination).subset(first.usable)

    by_box = BoxLikelihoods.of(likelihood.by_pixel(scattering, TRIAL_AODS), likelihood.pixels, shape)
    boxes = by_box.estimates()
    is_constrained = by_box.has_pixels & (boxes.error < _LARGEST_BOX_ERROR)
    box_aod = np.where(is_constrained, boxes.aod, np.nan)
    box_error = np.where(is_constrained, np.hypot(boxes.error, choice.relative_aod_error * boxes.aod), np.nan)
    if given is not None:
        aod = np.full(shape, given, np.float32)
        return AerosolSolution(choice, "given", aod, _MEASURED_ERROR, box_aod, box_error, [])

    segments = posterior_mode(likelihood.by_segment(first.sample, scattering, TRIAL_AODS))
    along_track = np.interp((np.arange(shape[0]) + 0.5) * grids.BOX, first.sample.segment_rows, segments.aod)
    start = np.broadcast_to(along_track[:, None], shape)
    aod = smooth_field(boxes, is_constrained, start, inputs.image.pixel_km).astype(np.float32)
    error = float(np.hypot(segments.error.mean(), _LEAST_ERROR))
    warnings = _weakness_warnings(float(np.median(aod)), error)
    return AerosolSolution(choice, "retrieved", aod, error, box_aod, box_error, warnings)


class _FirstPass(NamedTuple):
    usable: np.ndarray
    """The indices of the sample pixels that passed the screening."""
    sample: StratifiedSample
    choice: AerosolChoice
    aod: float


def _first_pass(inputs: AerosolInputs, samples: list[BlockSample], illumination: np.ndarray | None) -> _FirstPass:
    """Screens and stratifies the sample pixels, chooses the aerosol model, and finds the line's mean AOD."""
    setup, settings = inputs.setup, inputs.setup.settings
    if all(sample.pixels.is_darkest.all() for sample in samples):
        raise _NoUsablePixelsError("No sampled pixel lies inside the 6S table, so AOD cannot be retrieved")
    likelihood = _likelihood(inputs, samples, inputs.atmosphere, _FIRST_AOD if settings.aod is None else settings.aod)
    usable = _screen(inputs, likelihood)
    likelihood = replace(likelihood, illumination=illumination).subset(usable)
    sample = stratify(likelihood.pixels, likelihood.apparent_at, setup.info.lines, inputs.image.pixel_km[0])
    choice = selection.retrieved(setup.aerosols, settings, inputs.sensor_height_km, likelihood, sample)
    segments = posterior_mode(likelihood.by_segment(sample, setup.aerosols.scattering(choice.model), TRIAL_AODS))
    return _FirstPass(usable, sample, choice, float(segments.aod.mean()))


def _likelihood(inputs: AerosolInputs, samples: list[BlockSample], atmosphere: Atmosphere, aod: float) -> Likelihood:
    """With the background that this atmosphere and AOD give."""
    bands = Broadbands.of(atmosphere, WINDOWS_NM, inputs.setup.info.bands)
    background = inputs.background(bands.atmosphere, aod)
    return Likelihood.of(samples, bands, background, inputs.water_vapour, inputs.image.earth_sun_distance)


def _screen(inputs: AerosolInputs, likelihood: Likelihood) -> np.ndarray:
    """The indices of the usable sample pixels. Raises with the first test that leaves no representative one."""
    pixels, size = likelihood.pixels, inputs.image.cell_size
    is_clear = inputs.image.clear[pixels.rows // size, pixels.columns // size]
    is_possible = likelihood.least_reflectance(inputs.atmosphere.scattering) > _IMPOSSIBLY_DARK
    tests = {
        "Every sampled pixel lacks a band that the AOD needs": np.isfinite(likelihood.apparent).all(axis=0),
        "Cloud hides the ground, so AOD cannot be retrieved": is_clear,
        "The ground is too bright for haze to show": likelihood.apparent_at(470) < _BRIGHTEST_BLUE,
        "The radiance is lower than clear air alone would give, so check its calibration": is_possible,
    }
    usable = np.ones(len(pixels.rows), bool)
    for reason, passed in tests.items():
        usable &= passed
        if pixels.is_darkest[usable].all():
            raise _NoUsablePixelsError(reason)
    return np.flatnonzero(usable)


def _weakness_warnings(aod: float, error: float) -> list[str]:
    if error < _WEAK_ERROR + _WEAK_SHARE * aod:
        return []
    return [
        f"The AOD is only known as {aod:.2f} +- {error:.2f}: the ground is too bright or too alike to show haze well, "
        "with little water or dark vegetation. Give a measured value with --aod."
    ]


def by_dark_vegetation(inputs: AerosolInputs, vegetation: VegetationBoxes) -> AerosolSolution:
    """The paper's method, eq. 2-3 alone, under an assumed aerosol model. Boxes with no result are interpolated."""
    enough = vegetation.pixels >= dark_vegetation.MIN_PIXELS
    misfit = "No box of dark vegetation fits equations 2-3 at any AOD"
    found = _unretrieved(inputs, misfit if enough.any() else "No box has enough dark vegetation to retrieve AOD")
    atmosphere = inputs.atmosphere.with_aerosol(inputs.setup.aerosols.scattering(found.choice.model))
    bands = Broadbands.of(atmosphere, dark_vegetation.WINDOWS_NM, inputs.setup.info.bands)
    background, distance = inputs.background(bands.atmosphere, _FIRST_AOD), inputs.image.earth_sun_distance
    box_aod = dark_vegetation.retrieve_boxes(bands.packed(), vegetation, background, distance, inputs.water_vapour)
    found = found._replace(box_aod=box_aod, box_error=_DARK_TARGET_ERROR + _DARK_TARGET_SHARE * box_aod)
    if found.source == "given" or np.isnan(box_aod).all():
        return found
    weight = np.isfinite(box_aod) * np.sqrt(vegetation.pixels / grids.BOX**2)
    aod = grids.fill_and_smooth(np.nan_to_num(box_aod) * weight, weight).astype(np.float32)
    return found._replace(source="retrieved", aod=aod, error=float(np.nanmedian(found.box_error)), warnings=[])


def _unretrieved(inputs: AerosolInputs, reason: str) -> AerosolSolution:
    """The AOD that the settings give, or else the default, with a warning that starts with the `reason`."""
    settings, unknown = inputs.setup.settings, np.full(inputs.box_shape, np.nan, np.float32)
    choice = selection.assumed(inputs.setup.aerosols, settings, inputs.sensor_height_km)
    if settings.aod is not None:
        aod = np.full_like(unknown, settings.aod)
        return AerosolSolution(choice, "given", aod, _MEASURED_ERROR, unknown, unknown, [])
    warning = f"{reason}; the default of {settings.default_aod:g} was used. Give a measured value with --aod."
    aod = np.full_like(unknown, settings.default_aod)
    return AerosolSolution(choice, "default", aod, _DEFAULT_ERROR, unknown, unknown, [warning])
