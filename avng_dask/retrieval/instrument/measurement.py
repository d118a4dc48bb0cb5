"""Measures the instrument from a line's survey: its noise, then its faults, and then its smile."""

from __future__ import annotations

import numpy as np

from avng_dask.atmosphere.geometry import Geometry
from avng_dask.atmosphere.model import Atmosphere
from avng_dask.retrieval.instrument import elements, smile
from avng_dask.retrieval.instrument.mending import mend_faults
from avng_dask.retrieval.instrument.noise import NOISE_PIXELS, measure_noise, shared_variance
from avng_dask.retrieval.instrument.probe import Probe, ProbedRow
from avng_dask.retrieval.instrument.stripes import find_stripes
from avng_dask.retrieval.instrument_model import Faults, Instrument, Noise, Smile
from avng_dask.retrieval.samples import SampledState, SampleSpectra
from avng_dask.retrieval.setup import Setup, background_co2
from avng_dask.retrieval.spectral_fit import fit_spectrum
from avng_dask.retrieval.water_vapour import VapourRetrieval

# A band is mostly noise where two deviations either way span its whole signal, and dark land's too. By the first test
# alone, open water would make every infrared band bad.
_NOISY_SHARE, _NOISY_REFLECTANCE = 0.25, 0.02

_LAND = 0.25  # a reflectance
_BRIGHT_NM, _LEAST_BRIGHT = 1040, 0.08  # over darker ground, light that the air scattered fills the gas bands in


class _TypicalState:
    """The line's median geometry and water vapour, under the default aerosol."""

    def __init__(self, setup: Setup, samples: SampleSpectra) -> None:
        settings, atmosphere, distance = setup.settings, setup.atmosphere, setup.info.earth_sun_distance
        self._atmosphere, self._retrieval = atmosphere, VapourRetrieval.of(atmosphere, "fit")
        self._aod = settings.default_aod if settings.aod is None else settings.aod
        self._vapour = settings.default_water_vapour if settings.water_vapour is None else settings.water_vapour
        viewing, each = atmosphere.viewing_array(samples.geometry, distance), np.ones(len(samples.rows))
        estimate = self._retrieval.retrieve(samples.radiance, viewing, self._aod, self._vapour)
        if (is_reliable := estimate.reliability == 1).any():
            self._vapour = float(np.median(estimate.column[is_reliable]))
        self.sampled = SampledState(samples, atmosphere, viewing, self._aod * each, self._vapour * each)
        median = Geometry.of(*(np.median(field, keepdims=True) for field in samples.geometry))
        self._viewing = atmosphere.viewing_array(median, distance)
        self.per_reflectance = (self.radiance(atmosphere, _LAND) - self.radiance(atmosphere, 0)) / _LAND
        """By band: the radiance that a unit of reflectance adds."""

    def radiance(self, atmosphere: Atmosphere, reflectance: float) -> np.ndarray:
        """By band, over a grey surface."""
        return atmosphere.radiance(np.array(reflectance), self._viewing, self._aod, self._vapour)[0, :, 0]

    def reflectance(self, spectra: np.ndarray) -> np.ndarray:
        """Of radiance (band, pixel), each under its own water vapour."""
        state = spectra[None], np.repeat(self._viewing, spectra.shape[1], axis=2), self._aod
        estimate = self._retrieval.retrieve(*state, self._vapour)
        vapour = self._vapour + estimate.reliability * (estimate.column - self._vapour)
        return self._atmosphere.reflectance(*state, vapour)[0]

    def is_bright(self, probe: Probe) -> np.ndarray:
        band = self._atmosphere.bands.nearest(_BRIGHT_NM)
        return probe.seen & (probe.radiance[:, band] > _LEAST_BRIGHT * self.per_reflectance[band])


def measure_instrument(setup: Setup, rows: list[ProbedRow], samples: SampleSpectra) -> Instrument:
    """From a survey that was made with the nominal instrument, which is kept as far as the line cannot tell."""
    if not rows or not len(samples.rows) or not (probe := Probe.of(rows, setup.info.bands.valid)).seen.any():
        return setup.instrument
    typical, nominal, valid_bands = _TypicalState(setup, samples), setup.instrument, setup.info.bands.valid
    faults, examined_columns = nominal.faults, 0
    noise = measure_noise(spectra := probe.spectra(NOISE_PIXELS), valid_bands, nominal.noise)
    if len(probe.columns) >= elements.LEAST_COLUMNS and len(probe.seen) >= elements.LEAST_ROWS:
        faults, examined_columns = _find_and_mend(setup, probe, noise), len(probe.columns)
    if len(faults.faulty_columns):
        noise = measure_noise(spectra := probe.spectra(NOISE_PIXELS), valid_bands, nominal.noise)
    found = _with_noise(setup, noise, spectra, typical)
    return found._replace(faults=faults, smile=_find_smile(setup, probe, typical), examined_columns=examined_columns)


def _with_noise(setup: Setup, noise: Noise, spectra: np.ndarray, typical: _TypicalState) -> Instrument:
    """The nominal instrument with each band's own `noise`, what bands share of it in `spectra`, and the noisy bands."""
    own = noise.at(np.median(spectra, axis=1, keepdims=True))[:, 0] / typical.per_reflectance
    if noise.source == "nominal":
        return setup.instrument._replace(reflectance_noise=own)
    reflectance = typical.reflectance(spectra)
    shared = shared_variance(reflectance, setup.info.bands, own)
    noise = noise._replace(read_variance=noise.read_variance + np.nan_to_num(shared * typical.per_reflectance**2))
    total, most = np.sqrt(own**2 + shared), np.fmax(_NOISY_SHARE * np.median(reflectance, axis=1), _NOISY_REFLECTANCE)
    noisy_bands = np.flatnonzero(setup.info.good_band & (total > most))
    return setup.instrument._replace(noise=noise, noisy_bands=noisy_bands, reflectance_noise=total)


def _find_and_mend(setup: Setup, probe: Probe, noise: Noise) -> Faults:
    """The faults, which are mended in the `probe`. Stripes go first: an offset is a spike wherever light is weak."""
    bands = setup.info.bands
    in_probe = probe.radiance, np.broadcast_to(probe.columns, probe.seen.shape), probe.seen, bands.valid
    stripes = find_stripes(probe, bands.valid, setup.instrument.noise)
    mend_faults(*in_probe, Faults.none()._replace(stripes=stripes), noise)
    faults = Faults(*elements.find_elements(probe, bands, noise), [])
    mend_faults(*in_probe, faults, noise)
    return faults._replace(stripes=stripes)


def _find_smile(setup: Setup, probe: Probe, typical: _TypicalState) -> Smile:
    if len(probe.columns) < smile.LEAST_COLUMNS:
        return Smile()
    is_bright = typical.is_bright(probe)
    mean, pixels, bands = probe.mean(is_bright), is_bright.sum(axis=0), setup.info.bands

    def measured(index: np.ndarray, shift_nm: float, co2_ppm: float) -> Smile:
        atmospheres = [setup.in_flight(shift_nm + step * smile.STEP_NM, co2_ppm, index) for step in (-1, 0, 1)]
        response = smile.ShiftResponse.of(*(typical.radiance(each, _LAND) for each in atmospheres))
        return smile.measure_smile(mean[index], pixels, probe.columns, atmospheres[1], response)

    # Most lines have none. Only a correction needs every band, and the line's own shift, which cost time.
    in_gas_bands = np.unique(np.concatenate([bands.between(*window) for window in smile.WINDOWS_NM]))
    found = measured(in_gas_bands, 0, background_co2(setup.info, setup.settings))
    if found.state in ("not measured", "not significant"):
        return found
    spectral = fit_spectrum(setup, typical.sampled)
    return measured(np.arange(len(mean)), spectral.shift_nm, spectral.co2_ppm)
