"""What is worked out once for a whole line, from the surveys of its blocks."""

from __future__ import annotations

from dataclasses import replace
from typing import Any, Literal, NamedTuple

import numpy as np

from avng_dask.atmosphere.sight import sight_array
from avng_dask.retrieval import aerosol, boxes
from avng_dask.retrieval.aerosol import AerosolField, VegetationBoxes
from avng_dask.retrieval.examples import Examples, pick_examples
from avng_dask.retrieval.polish import polishing_gain
from avng_dask.retrieval.rows import Rows
from avng_dask.retrieval.samples import SampledAir, Samples
from avng_dask.retrieval.scene_fit import SpectralFit, fit_shift_and_co2
from avng_dask.retrieval.setup import Setup
from avng_dask.retrieval.vapour_field import VapourField, find_vapour


class Survey(NamedTuple):
    """The little that the scene needs from one block."""

    vegetation: VegetationBoxes
    samples: Samples
    row_seconds: np.ndarray

    @classmethod
    def of(cls, rows: Rows, setup: Setup) -> Survey:
        return cls(aerosol.survey_boxes(setup.atmosphere, rows), Samples.of(rows), rows.seconds())


class Polishing(NamedTuple):
    gain: np.ndarray
    state: Literal["applied", "no reference", "off"]
    pixels: int


class Scene(NamedTuple):
    spectral: SpectralFit
    vapour: VapourField
    aerosol: AerosolField
    polishing: Polishing
    examples: Examples
    row_seconds: np.ndarray
    """Since the line's start."""
    warnings: list[str]

    def facts(self) -> dict[str, Any]:
        """As L2's `scene` attribute and the report hold them."""
        return {
            "warnings": self.warnings,
            "wavelength_shift_nm": self.spectral.shift_nm,
            "wavelength_shift_error_nm": self.spectral.shift_error_nm,
            "shift_source": self.spectral.shift_source,
            "effective_co2_ppm": self.spectral.co2_ppm,
            "water_vapour_source": self.vapour.source,
            "aod_source": self.aerosol.source,
            "aod_box_share": float(np.isfinite(self.aerosol.retrieved).mean()),
            "polishing": self.polishing.state,
            "polishing_pixels": self.polishing.pixels,
            "examples": self.examples.labels,
        }


def solve_scene(setup: Setup, surveys: list[Survey]) -> tuple[Scene, SampledAir]:
    """Each step starts from the air that the steps before it found."""
    samples = Samples.join([survey.samples for survey in surveys])
    air = _first_guess(setup, samples)

    spectral = fit_shift_and_co2(setup, air)
    air = replace(air, atmosphere=setup.in_flight(spectral.shift_nm, spectral.co2_ppm))

    vapour, sampled_vapour = find_vapour(setup, air)
    air = replace(air, water_vapour=sampled_vapour)

    vegetation = VegetationBoxes.join([survey.vegetation for survey in surveys])
    haze = aerosol.find_aerosol(setup, air.atmosphere, vegetation, vapour.background)
    air = replace(air, aod=boxes.bilinear(haze.applied, samples.rows, samples.columns))
    haze = haze._replace(applied=haze.applied.astype(np.float32))

    spectra = air.reflectance()
    polishing = _find_polishing(setup, air, spectra)
    examples = pick_examples(setup.info.bands, air, spectra * polishing.gain)
    warnings = [*_delivery_warnings(setup), *spectral.warnings, *vapour.warnings, *haze.warnings]
    return Scene(spectral, vapour, haze, polishing, examples, _row_seconds(surveys), warnings), air


def _first_guess(setup: Setup, samples: Samples) -> SampledAir:
    settings, count = setup.settings, len(samples.rows)
    sight = sight_array(samples.geometry, setup.info.earth_sun_distance)
    aod = np.full(count, settings.default_aod if settings.aod is None else settings.aod)
    return SampledAir(samples, setup.atmosphere, sight, aod, np.full(count, settings.default_water_vapour))


def _find_polishing(setup: Setup, air: SampledAir, spectra: np.ndarray) -> Polishing:
    if not setup.settings.polish:
        return Polishing(np.ones(spectra.shape[1], np.float32), "off", 0)
    paths, water_vapour = air.typical_paths(setup.settings.default_water_vapour)
    depth = air.atmosphere.gases.depth(paths._replace(ozone=np.zeros(())), water_vapour)
    inside_table = ~air.samples.geometry.outside_table[0]
    gain, pixels = polishing_gain(air.atmosphere.bands, depth, spectra[inside_table])
    return Polishing(gain.astype(np.float32), "applied" if pixels else "no reference", pixels)


def _row_seconds(surveys: list[Survey]) -> np.ndarray:
    seconds = np.concatenate([survey.row_seconds for survey in surveys])
    timed = np.flatnonzero(np.isfinite(seconds))
    return np.interp(np.arange(len(seconds)), timed, seconds[timed]) if len(timed) else np.zeros(len(seconds))


def _delivery_warnings(setup: Setup) -> list[str]:
    warnings = list(setup.info.warnings)
    if not setup.info.has_elevation and setup.settings.elevation is None:
        warnings.append("The delivery has no elevation; sea level was assumed. Give it with --elevation.")
    return warnings
