"""The steps from a line's surveys to the aerosol model and the AOD field that it is corrected with."""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from avng_dask.atmosphere.geometry import MAX_AOD
from avng_dask.atmosphere.model import Atmosphere, Broadbands
from avng_dask.retrieval import grids
from avng_dask.retrieval.adjacency import BackgroundField, CoarseImage, background_field
from avng_dask.retrieval.aerosol import dark_vegetation, selection
from avng_dask.retrieval.aerosol.boxes import BoxLikelihoods
from avng_dask.retrieval.aerosol.dark_vegetation import VegetationBoxes
from avng_dask.retrieval.aerosol.estimation import TRIAL_AODS, combined, disagreement
from avng_dask.retrieval.aerosol.evidence import LineEvidence
from avng_dask.retrieval.aerosol.field import Variation, aod_field, without_variation
from avng_dask.retrieval.aerosol.likelihood import Likelihood
from avng_dask.retrieval.aerosol.sampling import BlockSample, StratifiedSample, stratify
from avng_dask.retrieval.aerosol.selection import AerosolChoice, Source
from avng_dask.retrieval.priors import Normal
from avng_dask.retrieval.setup import Setup
from avng_dask.retrieval.surface_prior import WINDOWS_NM

_FIRST_AOD = 0.3  # for the background, until the AOD is known
_BRIGHTEST_BLUE = 0.6  # apparent reflectance; over a brighter surface, such as snow or cloud, aerosol hardly shows
_IMPOSSIBLY_DARK = -0.015  # a reflectance in clear air that only a faulty pixel has

# Standard deviations of the AOD.
_LARGEST_BOX_ERROR = 0.5  # a box that is less sure has no AOD of its own
_WEAK_ERROR, _WEAK_SHARE = 0.08, 0.25  # more than the first, plus this share of the AOD, gets a warning
_MEASURED_ERROR, _DEFAULT_ERROR = 0.02, 0.2
_DARK_TARGET_ERROR, _DARK_TARGET_SHARE = 0.05, 0.15  # the envelope of MODIS's use of eq. 2-3

_MOST_DISAGREEMENT = 3  # standard deviations between the scene's AOD and the prior's, past which there is a warning
_GIVE_AOD = "Give a photometer's file with --atmosphere, or a measured value with --aod."


class AerosolSolution(NamedTuple):
    """A line's aerosol. Arrays are (box row, box column), of AOD at 550 nm. Errors are one standard deviation."""

    choice: AerosolChoice
    source: Source
    """Of the AOD."""
    aod: np.ndarray
    """The smooth field that the correction applies."""
    error: float
    """Of `aod`, if the aerosol model is right."""
    box_aod: np.ndarray
    """Each box's estimate from its own pixels alone; NaN if they constrain it too little."""
    box_error: np.ndarray
    is_filled: np.ndarray
    """Where no pixel of the box was used."""
    warnings: list[str]
    own: Normal | None = None
    """The line's mean AOD without the prior's, and its error with that of the aerosol model. None if not retrieved."""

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

    def background(self, atmosphere: Atmosphere, aod: np.ndarray | float) -> BackgroundField | None:
        """For one AOD, or a field of them by box."""
        if isinstance(aod, np.ndarray):
            aod = grids.bilinear(aod, *self.image.cells.centres(self.image.cell_size))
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
    of_boxes = box_aod, box_error, ~by_box.has_pixels
    if given is not None:
        aod = np.full(shape, given, np.float32)
        return AerosolSolution(choice, "given", aod, _MEASURED_ERROR, *of_boxes, [])

    even = without_variation(likelihood, first.aod, first.sample.members)
    own = LineEvidence.of(even, first.sample).level(scattering)
    level = combined(own, inputs.setup.prior.aod550)
    aod = aod_field(likelihood, first.aod, level.mean, inputs.image.pixel_km)
    found = AerosolSolution(choice, "retrieved", aod, level.error, *of_boxes, [])
    found = _beside_prior(found, own, inputs.setup.prior.aod550)
    return found._replace(warnings=found.warnings + _weakness_warnings(found))


def _beside_prior(found: AerosolSolution, own: Normal, prior: Normal | None) -> AerosolSolution:
    """Records the line's `own` level in a solution that combines it with the `prior`, and warns if they disagree."""
    choice, free = found.choice, (found.error / own.error) ** 2
    own = own._replace(error=float(np.hypot(own.error, choice.relative_aod_error * own.mean)))
    if prior is None:
        return found._replace(own=own)
    # The more the prior holds the AOD, the less another aerosol model would move it.
    choice = choice._replace(relative_aod_error=min(free, 1) * choice.relative_aod_error)
    warning = (
        f"The scene shows an AOD of {own.mean:.2f} +- {own.error:.2f}, but --atmosphere gives {prior.mean:.2f} +- "
        f"{prior.error:.2f}. Check the files' times and places, or choose a value with --aod."
    )
    warnings = [warning] if disagreement(own, prior) > _MOST_DISAGREEMENT else []
    return found._replace(choice=choice, warnings=warnings, own=own)


class _FirstPass(NamedTuple):
    usable: np.ndarray
    """The indices of the sample pixels that passed the screening."""
    sample: StratifiedSample
    choice: AerosolChoice
    aod: np.ndarray
    """By box."""


def _first_pass(inputs: AerosolInputs, samples: list[BlockSample], illumination: np.ndarray | None) -> _FirstPass:
    """Screens and stratifies the sample pixels, chooses the aerosol model, and finds a first AOD field."""
    setup, settings = inputs.setup, inputs.setup.settings
    if all(sample.pixels.is_darkest.all() for sample in samples):
        raise _NoUsablePixelsError("No sampled pixel lies inside the 6S table, so AOD cannot be retrieved")
    likelihood = _likelihood(inputs, samples, inputs.atmosphere, _FIRST_AOD if settings.aod is None else settings.aod)
    usable = _screen(inputs, likelihood)
    likelihood = replace(likelihood, illumination=illumination).subset(usable)
    sample = stratify(likelihood.pixels, likelihood.apparent_at, setup.info.lines, inputs.image.pixel_km[0])
    guess = combined(LineEvidence.of(likelihood, sample).level(inputs.atmosphere.scattering), setup.prior.aod550)
    variation = Variation.of(likelihood, guess.mean, inputs.box_shape, inputs.image.pixel_km)
    evidence = LineEvidence.of(without_variation(likelihood, variation.aod, sample.members), sample)
    choice = selection.retrieved(setup, inputs.sensor_height_km, evidence, variation)
    scattering = setup.aerosols.scattering(choice.model)
    level = combined(evidence.level(scattering), setup.prior.aod550)
    return _FirstPass(usable, sample, choice, variation.under(scattering, level.mean))


def _likelihood(
    inputs: AerosolInputs, samples: list[BlockSample], atmosphere: Atmosphere, aod: np.ndarray | float
) -> Likelihood:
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


def _weakness_warnings(found: AerosolSolution) -> list[str]:
    aod = float(np.median(found.aod))
    if found.error < _WEAK_ERROR + _WEAK_SHARE * aod:
        return []
    return [
        f"The AOD is only known as {aod:.2f} +- {found.total_error:.2f}: the ground is too bright or too alike to show "
        f"haze well, with little water or dark vegetation. {_GIVE_AOD}"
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
    box_error = _DARK_TARGET_ERROR + _DARK_TARGET_SHARE * box_aod
    found = found._replace(box_aod=box_aod, box_error=box_error, is_filled=np.isnan(box_aod))
    if found.source == "given" or np.isnan(box_aod).all():
        return found
    weight = np.isfinite(box_aod) * np.sqrt(vegetation.pixels / grids.BOX**2)
    aod = grids.fill_and_smooth(np.nan_to_num(box_aod) * weight, weight).astype(np.float32)
    own, prior = Normal(float(aod.mean()), float(np.nanmedian(box_error))), inputs.setup.prior.aod550
    level = combined(own, prior)
    aod = (aod + np.float32(level.mean - own.mean)).clip(0, MAX_AOD)
    return _beside_prior(found._replace(source="retrieved", aod=aod, error=level.error, warnings=[]), own, prior)


def _unretrieved(inputs: AerosolInputs, reason: str) -> AerosolSolution:
    """The AOD of the settings or the prior, or else the default, with a warning that starts with the `reason`."""
    settings, unknown = inputs.setup.settings, np.full(inputs.box_shape, np.nan, np.float32)
    choice = selection.assumed(inputs.setup.aerosols, settings, inputs.sensor_height_km, inputs.setup.prior)

    def uniform(source: Source, aod: float, error: float, *warnings: str) -> AerosolSolution:
        field = np.full_like(unknown, min(aod, MAX_AOD))
        return AerosolSolution(choice, source, field, error, unknown, unknown, np.isnan(unknown), list(warnings))

    if settings.aod is not None:
        return uniform("given", settings.aod, _MEASURED_ERROR)
    if prior := inputs.setup.prior.aod550:
        return uniform("prior", *prior)
    warning = f"{reason}; the default of {settings.default_aod:g} was used. {_GIVE_AOD}"
    return uniform("default", settings.default_aod, _DEFAULT_ERROR, warning)
