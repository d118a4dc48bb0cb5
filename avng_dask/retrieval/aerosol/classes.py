"""Classes of like surface among a line's sample pixels, and what the differences within a class say of the aerosol.

Every cover departs from the surface prior in its own way. Between pixels of one class that bias cancels, and no
library is needed: the class's own mean and covariance are its prior.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from avng_dask.atmosphere.aerosols import Scattering
from avng_dask.atmosphere.geometry import MAX_AOD
from avng_dask.retrieval.aerosol.likelihood import Likelihood
from avng_dask.retrieval.aerosol.sampling import SamplePixels
from avng_dask.retrieval.grids import BOX, bilinear
from avng_dask.retrieval.pixels import in_batches

# Classes are told apart in the infrared, where aerosol matters little, by the log of reflectance plus an offset. The
# offset keeps hazy water with clear water, and the radius (an RMS) is wider than a plume moves a pixel.
_INFRARED_NM = (740, 2500)
_DARK_OFFSET, _CLASS_RADIUS = 0.1, 0.08
_MOST_SPLITS = 6
LEAST_CLASS = 20
"""Pixels: a few more than there are windows."""

_EXAMPLES = 16  # pixels of each class, at which its signature is worked out
_AOD_STEP = 0.1  # of that finite difference
_PIVOT_NM = 500  # where a change of Angstrom exponent leaves the signature as it is

_NOISE, _RELATIVE_NOISE = 0.002, 0.01  # differences of reflectance that are too small to mean anything
_MODEL_ERROR = 0.25  # of each part of a signature: more than a plume leaves behind under the wrong aerosol model
_FREEDOM = 4  # Student tails: a pixel that is unlike its class has little weight
_BOX_CORRELATION = 0.3  # between the errors of one class's pixels in one box, which are often of one field or roof


class Signatures(NamedTuple):
    """What a unit of AOD that is not allowed for adds to the surface reflectance, (class, window), by its cause."""

    path: np.ndarray
    extinction: np.ndarray
    adjacency: np.ndarray

    @classmethod
    def of(cls, examples: Likelihood, scattering: Scattering, aod: float) -> Signatures:
        """`examples` holds the same number of pixels of each class in turn."""
        windows = examples.windows.with_aerosol(scattering)
        viewing = windows.viewing_array(examples.pixels.geometry)[0]
        lower = float(np.clip(aod - _AOD_STEP / 2, 0, MAX_AOD - _AOD_STEP))
        thin, thick = (windows.terms(viewing, each) for each in (lower, lower + _AOD_STEP))
        steps = (
            thin,
            thin._replace(path=thick.path),
            thick._replace(direct_share=thin.direct_share),
            thick,
        )
        surfaces = np.array([terms.surface(examples.apparent, examples.background) for terms in steps], float)
        by_class = surfaces.reshape(*surfaces.shape[:2], -1, _EXAMPLES).mean(axis=-1).swapaxes(1, 2)
        return cls(*-np.diff(by_class, axis=0) / _AOD_STEP)

    @property
    def total(self) -> np.ndarray:
        return self.path + self.extinction + self.adjacency

    def model_covariance(self, wavelength_nm: np.ndarray) -> np.ndarray:
        """(class, window, window): how another albedo, height or Angstrom exponent would change the signature."""
        tilt = np.log(wavelength_nm / _PIVOT_NM)
        changes = _MODEL_ERROR * np.array([self.extinction, self.adjacency, *(part * tilt for part in self)])
        return np.einsum("kci,kcj->cij", changes, changes)


class MeasuredSignatures(NamedTuple):
    """The aerosol's signature as the line shows it: the difference of like ground under thick and thin aerosol."""

    examples: Likelihood
    aod: float
    whitening: np.ndarray
    """(class, window, window): takes a signature to units of the measurement's error."""
    whitened: np.ndarray
    """(class, window)"""

    def fit(self, scattering: Scattering) -> tuple[float, float]:
        """How much AOD of this model matches a unit of that which was measured, and the chi-square of that match."""
        modelled = np.einsum("cij,cj->ci", self.whitening, Signatures.of(self.examples, scattering, self.aod).total)
        scale = max(np.sum(modelled * self.whitened) / np.sum(modelled**2), 0)
        return float(scale), float(np.sum((self.whitened - scale * modelled) ** 2))


class SurfaceClasses(NamedTuple):
    """The representative sample pixels, corrected under their likelihood's aerosol model and some AOD field."""

    pixels: SamplePixels
    aod: np.ndarray
    surface: np.ndarray
    """(window, pixel): reflectance."""
    members: list[np.ndarray]
    """The indices of each class's pixels."""
    independence: np.ndarray
    """By pixel, the share of an independent measurement that it counts as."""
    examples: Likelihood
    """A few pixels of each class, spread along the line."""

    @classmethod
    def of(cls, likelihood: Likelihood, field: np.ndarray) -> SurfaceClasses:
        """`field` is the AOD by box."""
        sample = likelihood.subset(np.flatnonzero(~likelihood.pixels.is_darkest))
        rows, columns = sample.pixels.rows, sample.pixels.columns
        infrared = sample.apparent[sample.windows.bands.between(*_INFRARED_NM)].astype(float)
        members = _bisect(np.log(np.maximum(infrared, 0) + _DARK_OFFSET), np.arange(len(rows)), _MOST_SPLITS)

        box, independence = np.ravel_multi_index((rows // BOX, columns // BOX), field.shape), np.empty(len(rows))
        for index in members:
            independence[index] = 1 / (1 + _BOX_CORRELATION * (np.bincount(box[index])[box[index]] - 1))
        places = (np.arange(_EXAMPLES) + 0.5) / _EXAMPLES
        examples = sample.subset(np.concatenate([index[(places * len(index)).astype(int)] for index in members]))
        aod = bilinear(field, rows, columns)
        return cls(sample.pixels, aod, _surface(sample, aod), members, independence, examples)

    def anomalies(self, aod: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """By pixel, what to add to a trial `aod` to make it most like its class, and the inverse variance of that.

        It is a matched filter. So a difference counts only as far as the class's other differences do not explain it.
        """
        windows = self.examples.windows
        signatures = Signatures.of(self.examples, windows.scattering, float(self.aod.mean()))
        # Without this, the filter would learn to cancel a plume by whatever sets its signature off from the model's.
        of_model = signatures.model_covariance(windows.bands.wavelength)
        anomaly, precision = np.empty((2, len(aod)))
        for index, signature, model_covariance in zip(self.members, signatures.total, of_model, strict=True):
            centred, noise = _centred(self.surface[:, index] - np.outer(signature, aod[index] - self.aod[index]))
            inverse = np.linalg.inv(centred @ centred.T / len(index) + noise + model_covariance)
            matched = inverse @ signature / (signature @ inverse @ signature)
            distance = np.sum(centred * (inverse @ centred), axis=0)
            anomaly[index] = np.sum(matched[:, None] * centred, axis=0)
            variance = anomaly[index].var() + matched @ noise @ matched
            precision[index] = (_FREEDOM + distance.mean()) / (_FREEDOM + distance) / variance
        return anomaly, precision * self.independence

    def measured_signatures(self, aod: np.ndarray) -> MeasuredSignatures:
        """From each class's regression on what the `aod` by pixel adds to that which it was corrected under."""
        excess, whitening, whitened = aod - self.aod, [], []
        for index in self.members:
            (centred, noise), departure = _centred(self.surface[:, index]), excess[index] - excess[index].mean()
            squares = max(np.sum(departure**2), np.finfo(np.float32).eps)
            signature = np.sum(centred * departure, axis=1) / squares
            residual = centred - np.outer(signature, departure)
            covariance = residual @ residual.T / len(index) / self.independence[index].sum() + noise
            # The classes share the model's errors, so together they count as one measurement.
            whitening.append(np.linalg.inv(np.linalg.cholesky(covariance)) * np.sqrt(squares / len(aod)))
            whitened.append(whitening[-1] @ signature)
        return MeasuredSignatures(self.examples, float(aod.mean()), np.array(whitening), np.array(whitened))


def _surface(sample: Likelihood, aod: np.ndarray) -> np.ndarray:
    """Surface reflectance (window, pixel), for an AOD by pixel."""
    windows = sample.windows

    def of_batch(index: np.ndarray) -> np.ndarray:
        part = sample.subset(index)
        terms = windows.terms(windows.viewing_array(part.pixels.geometry)[0], aod[index], part.illumination)
        surface = terms.surface(part.apparent, part.background)
        if part.illumination is None:
            return surface
        return surface / terms.relative_irradiance(part.illumination, part.background)

    return in_batches(of_batch, sample.apparent.shape)


def _bisect(features: np.ndarray, index: np.ndarray, splits: int) -> list[np.ndarray]:
    """Halves the pixels of `index` across their first principal axis, again and again, until each part is compact."""
    centred = features[:, index] - features[:, index].mean(axis=1, keepdims=True)
    if not splits or np.sum(centred**2) <= _CLASS_RADIUS**2 * centred.size:
        return [index]
    axis = np.linalg.eigh(centred @ centred.T)[1][:, -1]
    is_above = np.sum(axis[:, None] * centred, axis=0) > 0
    parts = index[is_above], index[~is_above]
    if min(map(len, parts)) < LEAST_CLASS:
        return [index]
    return [members for part in parts for members in _bisect(features, part, splits - 1)]


def _centred(surface: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A class's reflectance (window, pixel) less its mean, and the covariance of its noise."""
    mean = surface.mean(axis=1, dtype=float)
    return surface - mean[:, None], np.diag(_NOISE**2 + (_RELATIVE_NOISE * mean) ** 2)
