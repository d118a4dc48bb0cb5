"""From a line's witnesses to the aerosol and the AOD that it is corrected with."""

from __future__ import annotations

from dataclasses import replace
from typing import Literal, NamedTuple

import numpy as np

from avng_dask.atmosphere.model import Atmosphere, Broadbands
from avng_dask.retrieval import boxes, dark_vegetation
from avng_dask.retrieval.dark_vegetation import VegetationBoxes
from avng_dask.retrieval.ground_prior import WINDOWS_NM
from avng_dask.retrieval.haze import choice, posterior
from avng_dask.retrieval.haze.choice import Choice
from avng_dask.retrieval.haze.evidence import Evidence
from avng_dask.retrieval.haze.field import BoxCurves, weighted_field
from avng_dask.retrieval.haze.panels import Panels, convene
from avng_dask.retrieval.haze.survey import Testimony
from avng_dask.retrieval.setup import Setup
from avng_dask.retrieval.surroundings import Neighbourhood, Surroundings, find_surroundings

_FIRST_AOD = 0.3  # for surroundings, until the AOD is known
_BRIGHTEST_BLUE = 0.6  # at the sensor; over brighter ground, such as snow or cloud, haze hardly shows
_IMPOSSIBLY_DARK = -0.015  # a reflectance in clear air that only a faulty pixel has
_LARGEST_BOX_ERROR = 0.5
_LEAST_ERROR = 0.02  # what 3% of calibration does to the path radiance
_WEAK_ERROR, _WEAK_SHARE = 0.08, 0.25
_MEASURED_ERROR, _DEFAULT_ERROR = 0.02, 0.2
_DARK_TARGET_ERROR, _DARK_TARGET_SHARE = 0.05, 0.15  # the envelope of MODIS's use of eq. 2-3


class Haze(NamedTuple):
    """Arrays are AOD at 550 nm by box."""

    choice: Choice
    source: Literal["given", "retrieved", "default"]
    applied: np.ndarray
    error: float
    """Of `applied`, under the chosen aerosol."""
    own: np.ndarray
    """Each box's estimate, from its own pixels alone; NaN if they tell too little."""
    own_error: np.ndarray
    warnings: list[str]

    @property
    def column_error(self) -> float:
        """With the doubt about the aerosol, which changes the column far more than it does the reflectance."""
        return float(np.hypot(self.error, self.choice.aod_share_error * np.median(self.applied)))


class Line(NamedTuple):
    """What the retrieval is given."""

    setup: Setup
    atmosphere: Atmosphere
    near: Neighbourhood
    water_vapour: float
    sensor_height_km: float

    @property
    def shape(self) -> tuple[int, int]:
        return boxes.box_shape(self.setup.info.lines, self.setup.info.samples)

    def surroundings(self, atmosphere: Atmosphere, aod: np.ndarray | float) -> Surroundings | None:
        if not self.setup.settings.adjacency:
            return None
        return find_surroundings(self.near, atmosphere, aod, self.water_vapour)

    def unretrieved(self, reason: str) -> Haze:
        settings, unknown = self.setup.settings, np.full(self.shape, np.nan, np.float32)
        assumed = choice.assumed(self.setup.aerosols, settings, self.sensor_height_km)
        if settings.aod is not None:
            return Haze(assumed, "given", np.full_like(unknown, settings.aod), _MEASURED_ERROR, unknown, unknown, [])
        warning = f"{reason}; the default of {settings.default_aod:g} was used. Give a measured value with --aod."
        applied = np.full_like(unknown, settings.default_aod)
        return Haze(assumed, "default", applied, _DEFAULT_ERROR, unknown, unknown, [warning])


def by_dark_vegetation(line: Line, vegetation: VegetationBoxes) -> Haze:
    enough = vegetation.pixels >= dark_vegetation.MIN_PIXELS
    misfit = "No box of dark vegetation fits equations 2-3 at any AOD"
    haze = line.unretrieved(misfit if enough.any() else "No box has enough dark vegetation to retrieve AOD")
    atmosphere = line.atmosphere.under(line.setup.aerosols.scattering(haze.choice.aerosol))
    bands = Broadbands.of(atmosphere, dark_vegetation.WINDOWS_NM, line.setup.info.bands)
    around, distance = line.surroundings(bands.atmosphere, _FIRST_AOD), line.near.earth_sun_distance
    own = dark_vegetation.retrieve_boxes(bands.packed(), vegetation, around, distance, line.water_vapour)
    haze = haze._replace(own=own, own_error=_DARK_TARGET_ERROR + _DARK_TARGET_SHARE * own)
    if haze.source == "given" or np.isnan(own).all():
        return haze
    weight = np.isfinite(own) * np.sqrt(vegetation.pixels / boxes.BOX**2)
    applied = boxes.fill_and_smooth(np.nan_to_num(own) * weight, weight).astype(np.float32)
    return haze._replace(source="retrieved", applied=applied, error=float(np.nanmedian(haze.own_error)), warnings=[])


class _FirstLook(NamedTuple):
    """What the witnesses say under a first guess of their surroundings."""

    usable: np.ndarray
    panels: Panels
    chosen: Choice
    aod: float


def _first_look(line: Line, testimonies: list[Testimony], lighting: np.ndarray | None) -> _FirstLook | str:
    """Or the reason why they can say nothing."""
    setup, settings = line.setup, line.setup.settings
    if all(each.witnesses.is_darkest.all() for each in testimonies):
        return "No sampled pixel lies inside the 6S table, so AOD cannot be retrieved"
    evidence = _evidence(line, testimonies, line.atmosphere, _FIRST_AOD if settings.aod is None else settings.aod)
    usable, reason = _usable(line, evidence)
    if reason:
        return reason
    evidence = replace(evidence, lighting=lighting).subset(usable)
    panels = convene(evidence, setup.info.lines, line.near.pixel_km[0])
    chosen = choice.choose(setup.aerosols, settings, line.sensor_height_km, evidence, panels)
    curves = panels.curves(evidence, setup.aerosols.scattering(chosen.aerosol))
    return _FirstLook(usable, panels, chosen, float(posterior.cautious_estimate(curves).aod.mean()))


def by_all_evidence(line: Line, testimonies: list[Testimony], lighting: np.ndarray | None = None) -> Haze:
    """`lighting` is that of the witnesses' slopes, whose shade would otherwise pass for dark ground or for soot."""
    first = _first_look(line, testimonies, lighting)
    if isinstance(first, str):
        return line.unretrieved(first)
    settings, panels, chosen = line.setup.settings, first.panels, first.chosen
    scattering = line.setup.aerosols.scattering(chosen.aerosol)

    evidence = _evidence(line, testimonies, line.atmosphere.under(scattering), first.aod)
    evidence = replace(evidence, lighting=lighting).subset(first.usable)
    stretches, shape = posterior.cautious_estimate(panels.curves(evidence, scattering)), line.shape
    curves = BoxCurves.of(evidence.log_likelihood(scattering, posterior.TRIAL_AODS), evidence.witnesses, shape)
    own = curves.own_estimates()
    telling = curves.has_witness & (own.error < _LARGEST_BOX_ERROR)
    own_error = np.hypot(own.error, chosen.aod_share_error * own.aod)
    by_box = np.where(telling, own.aod, np.nan), np.where(telling, own_error, np.nan)
    if settings.aod is not None:
        return Haze(chosen, "given", np.full(shape, settings.aod, np.float32), _MEASURED_ERROR, *by_box, [])

    wide = np.interp((np.arange(shape[0]) + 0.5) * boxes.BOX, panels.rows, stretches.aod)
    applied = weighted_field(own, telling, np.broadcast_to(wide[:, None], shape), line.near.pixel_km)
    applied = applied.astype(np.float32)
    error = float(np.hypot(stretches.error.mean(), _LEAST_ERROR))
    return Haze(chosen, "retrieved", applied, error, *by_box, _weakness(float(np.median(applied)), error))


def _evidence(line: Line, testimonies: list[Testimony], atmosphere: Atmosphere, aod: float) -> Evidence:
    bands = Broadbands.of(atmosphere, WINDOWS_NM, line.setup.info.bands)
    around = line.surroundings(bands.atmosphere, aod)
    return Evidence.of(testimonies, bands, around, line.water_vapour, line.near.earth_sun_distance)


def _usable(line: Line, evidence: Evidence) -> tuple[np.ndarray, str]:
    """The witnesses to go on with; and if no fair one is left, why."""
    witnesses, size = evidence.witnesses, line.near.size
    clear_air = evidence.ground_in_clear_air(line.atmosphere.scattering)
    tests = {
        "Every sampled pixel lacks a band that the AOD needs": np.isfinite(evidence.apparent).all(axis=0),
        "Cloud hides the ground, so AOD cannot be retrieved": line.near.clear[
            witnesses.rows // size, witnesses.columns // size
        ],
        "The ground is too bright for haze to show": evidence.window(evidence.apparent, 470) < _BRIGHTEST_BLUE,
        "The radiance is lower than clear air alone would give, so check its calibration": (
            clear_air[evidence.windows.bands.between(460, 1100)].min(axis=0) > _IMPOSSIBLY_DARK
        ),
    }
    usable = np.ones(len(witnesses.rows), bool)
    for reason, passed in tests.items():
        usable &= passed
        if witnesses.is_darkest[usable].all():
            return np.flatnonzero(usable), reason
    return np.flatnonzero(usable), ""


def _weakness(aod: float, error: float) -> list[str]:
    if error < _WEAK_ERROR + _WEAK_SHARE * aod:
        return []
    return [
        f"The AOD is only known as {aod:.2f} +- {error:.2f}: the ground is too bright or too alike to show haze well, "
        "with little water or dark vegetation. Give a measured value with --aod."
    ]
