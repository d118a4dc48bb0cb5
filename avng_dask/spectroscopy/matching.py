"""The mineral references, and matching spectra to them in one region, as continuum + scale * reference.

The model is linear in reflectance, so mixing with any smooth surface changes only the scale. All references are fitted
to the same bands, so a feature that one has and the pixel lacks counts against it, and so does the reverse.
"""

from __future__ import annotations

from functools import cache, partial
from pathlib import Path
from typing import NamedTuple

import numpy as np

from avng_dask.atmosphere import gas
from avng_dask.bands import Bands, in_windows
from avng_dask.kernels.matching import match
from avng_dask.spectroscopy.features import continuum_removed

REFERENCES_FILE = Path(__file__).parent / "data" / "minerals.npz"

MINERALS = (
    "none",
    *("calcite", "dolomite", "siderite"),
    *("kaolinite", "dickite", "pyrophyllite", "montmorillonite", "nontronite", "saponite", "illite"),
    *("muscovite", "biotite"),
    *("talc", "tremolite", "serpentine", "chlorite", "epidote", "buddingtonite", "gibbsite"),
    *("gypsum", "alunite", "jarosite"),
    *("hematite", "goethite"),
)
"""A mineral's place is its code in stored maps, so add at the end."""

OTHER_MINERAL, COVER = "other mineral", "cover"
"""Rivals, which are never named: minerals that resemble ours; and plants, snow, water and what is man-made."""

_NAMES = (*MINERALS, OTHER_MINERAL, COVER)
_LEAST_FWHM_NM = 4  # two steps of the table

_DRY_PATH, _WATER_PATH_G_CM2, _CO2_PPM = 2.0, 3.0, 400.0  # a typical flight's
_GAS_KEPT = 0.25  # not 0, since methane and vapour absorb where carbonates do
_MAX_DEPTH_BIN_ERROR = 1.7  # keeps the measure of depth out of the vapour bands
_GRAIN_POWERS = (1.0, 0.5, 2.0)  # absorbance grows with grain size, and strong bands saturate before weak ones
_SHIFTS_NM = (-3.0, 3.0)  # with a mineral's composition, and with the sensor's calibration
_SAME_SHAPE = 0.996  # a mineral's shapes that correlate better than this are kept once
_ON_HULL = 0.9999
_CHANCE = 1e-6
# Each of these has a far commoner double, such as siderite's calcite or tremolite's talc, which wins a near tie.
_UNCOMMON = ("siderite", "dickite", "saponite", "tremolite", "serpentine", "epidote", OTHER_MINERAL)
_UNCOMMON_FAVOUR = 0.99


def codes(*names: str) -> list[int]:
    return [_NAMES.index(name) for name in names]


class References(NamedTuple):
    """The USGS spectra that minerals are named by. tools/derive_minerals.py makes the table."""

    wavelength: np.ndarray
    reflectance: np.ndarray
    """(spectrum, wavelength), and NaN where it was not measured."""
    code: np.ndarray
    title: np.ndarray

    def at(self, index: np.ndarray) -> References:
        return References(self.wavelength, self.reflectance[index], self.code[index], self.title[index])

    def seen_by(self, bands: Bands) -> np.ndarray:
        """Reflectance (spectrum, band), convolved with these bands."""
        resolved = Bands.of(bands.wavelength, np.maximum(bands.fwhm, _LEAST_FWHM_NM))
        return resolved.convolve(self.wavelength, self.reflectance)


@cache
def shipped_references() -> References:
    with np.load(REFERENCES_FILE) as stored:
        code = np.array(codes(*stored["name"]), np.uint8)
        return References(stored["wavelength"], stored["reflectance"].astype(float), code, stored["title"])


class Region(NamedTuple):
    """One stretch of the spectrum, and how it is matched."""

    windows: tuple[tuple[float, float], ...]
    kept: tuple[float, ...]
    """The share of each window's level, slope, curvature and so on that is compared. The rest is continuum."""
    bin_nm: float
    """Narrower bands are averaged to this."""
    feature_nm: tuple[float, float]
    """Depth is that of the reference's deepest feature under its hull here."""
    needed_nm: tuple[float, ...]
    reach_nm: float
    """A cube serves if it has a band this near each of `needed_nm`."""

    def lacking(self, bands: Bands) -> float | None:
        return next((nm for nm in self.needed_nm if not bands.covers(nm, self.reach_nm)), None)

    def holds(self, bands: Bands) -> np.ndarray:
        return bands.valid & in_windows(bands.wavelength, self.windows)


class Matcher(NamedTuple):
    """A region's tables for one cube's bands, as `kernels.matching.match` takes them."""

    bands: np.ndarray
    binning: np.ndarray
    """(bin, band), which is 0 outside `starts` to `stops`."""
    starts: np.ndarray
    stops: np.ndarray
    nm: np.ndarray
    weight: np.ndarray
    """Of each bin: one over its expected error."""
    continua: np.ndarray
    """(term, bin): orthogonal, each scaled so that projecting it out leaves its kept share."""
    shapes: np.ndarray
    """(shape, bin): weighted references less their continua, of unit length."""
    likeness: np.ndarray
    """(shape, shape) correlations."""
    features: np.ndarray
    """(shape, 3): the bins of its feature's left shoulder, centre and right shoulder."""
    favour: np.ndarray
    """Multiplies each shape's fit while the best is chosen."""
    code: np.ndarray
    noise_per_roughness: float
    """The sum of squares of binned noise, over that of its second differences."""
    chance_fit: float
    """What noise alone reaches with one shape in about one pixel in a million."""


class Match(NamedTuple):
    """By pixel."""

    code: np.ndarray
    """Of the shape that fits best."""
    fit: np.ndarray
    """Correlation with that shape, once the continuum is out of both."""
    pair_fit: np.ndarray
    """The same with the best mixture of that shape and one more, and with the pixel's noise discounted.

    It is 0 where `fit` might be chance.
    """
    depth: np.ndarray
    """The pixel's own, at that shape's deepest feature."""


def find_match(values: np.ndarray, matcher: Matcher) -> Match:
    """`values` are (band, pixel), in all the bands that the matcher was made for."""
    shape, fit, pair_fit, depth = match(np.ascontiguousarray(values, np.float32), matcher)
    pair_fit[fit < matcher.chance_fit] = 0
    return Match(matcher.code[shape], fit, pair_fit, depth)


def _gas_depths(bands: Bands) -> np.ndarray:
    """(water vapour | other gases, band)."""
    spectra = gas.fine_spectra()
    fine = gas.water_depth(spectra, _WATER_PATH_G_CM2), gas.dry_depth(spectra, _DRY_PATH, _CO2_PPM)
    return gas.band_depth(bands, np.array(fine))


def _binning(wavelength: np.ndarray, error: np.ndarray, bin_nm: float) -> np.ndarray:
    """(bin, band): triangular means about bands that are nearly `bin_nm` apart."""
    centres = [wavelength[0]]
    for nm in wavelength:
        if nm - centres[-1] > 0.9 * bin_nm:
            centres.append(nm)
    weights = np.maximum(1 - abs(wavelength - np.array(centres)[:, None]) / bin_nm, 0) / error**2
    return weights / weights.sum(axis=1, keepdims=True)


def _continua(nm: np.ndarray, weight: np.ndarray, gases: np.ndarray, region: Region) -> np.ndarray:
    """Each window's polynomials, and the imprint of too much or too little gas."""
    terms: list[np.ndarray] = []
    kept: list[float] = []
    for low, high in region.windows:
        inside = in_windows(nm.round(3), ((low, high),))
        shares = region.kept[: inside.sum()]
        terms += [inside * ((2 * nm - low - high) / (high - low)) ** power for power in range(len(shares))]
        kept += shares
    orthonormal, _ = np.linalg.qr((weight * np.array([*terms, *gases])).T)
    return (orthonormal * np.sqrt(1 - np.array(kept + [_GAS_KEPT] * len(gases)))).T


def _features(spectra: np.ndarray, nm: np.ndarray, usable_bins: np.ndarray) -> np.ndarray:
    """Among the bins `usable_bins`, each spectrum's deepest, between the nearest two that lie on its hull."""
    found = []
    for removed in continuum_removed(spectra[:, usable_bins].T, nm[usable_bins]).T:
        centre = 1 + np.argmin(removed[1:-1])
        shoulders = np.flatnonzero(removed > _ON_HULL)
        found.append(usable_bins[[shoulders[shoulders < centre][-1], centre, shoulders[shoulders > centre][0]]])
    return np.array(found)


def _variants(references: References, bands: Bands) -> tuple[np.ndarray, np.ndarray]:
    """(spectrum, band) and codes: every reference that covers the bands, at other grain sizes and shifted."""
    plain = references.seen_by(bands)
    variants = [plain**power for power in _GRAIN_POWERS]
    variants += [references.seen_by(bands.shifted(shift)) for shift in _SHIFTS_NM]
    spectra = np.concatenate(variants)
    measured = np.isfinite(spectra).all(axis=1)
    return spectra[measured], np.tile(references.code, len(variants))[measured]


def _distinct(shapes: np.ndarray, code: np.ndarray) -> list[int]:
    same = (shapes @ shapes.T > _SAME_SHAPE) & (code[:, None] == code)
    kept: list[int] = []
    for shape in range(len(shapes)):
        if not same[shape, kept].any():
            kept.append(shape)
    return kept


def make_matcher(region: Region, bands: Bands, references: References) -> Matcher:
    """`bands` ascend, and lack nothing that the region needs."""
    used = np.flatnonzero(region.holds(bands))
    own = bands.subset(used)
    gases = _gas_depths(own)
    error = 1 + gases.sum(axis=0)  # gases dim the signal, and what a correction leaves of them grows with their depth
    binning = _binning(own.wavelength, error, region.bin_nm)
    nm, weight = binning @ own.wavelength, 1 / (binning @ error)
    continua = _continua(nm, weight, gases @ binning.T, region)

    spectra, code = _variants(references, own)
    spectra = spectra @ binning.T
    shapes = spectra * weight
    shapes -= shapes @ continua.T @ continua
    shapes /= np.linalg.norm(shapes, axis=1, keepdims=True)
    kept = _distinct(shapes, code)
    spectra, shapes, code = spectra[kept], shapes[kept], code[kept]

    usable_bins = np.flatnonzero(in_windows(nm, (region.feature_nm,)) & (weight * _MAX_DEPTH_BIN_ERROR > 1))
    starts = (binning > 0).argmax(axis=1)
    noise = binning / np.linalg.norm(binning, axis=1, keepdims=True)
    freedom = len(nm) ** 2 / ((noise @ noise.T) ** 2).sum() - len(continua)  # neighbouring bins share bands

    single = partial(np.ascontiguousarray, dtype=np.float32)
    return Matcher(
        bands=used,
        binning=single(binning),
        starts=starts,
        stops=starts + (binning > 0).sum(axis=1),
        nm=single(nm),
        weight=single(weight),
        continua=single(continua),
        shapes=single(shapes),
        likeness=single(shapes @ shapes.T),
        features=_features(spectra, nm, usable_bins),
        favour=single(np.where(np.isin(code, codes(*_UNCOMMON)), _UNCOMMON_FAVOUR, 1)),
        code=code,
        noise_per_roughness=float((noise**2).sum() / (np.diff(noise, 2, axis=0) ** 2).sum()),
        chance_fit=float(np.sqrt(1 - _CHANCE ** (2 / max(freedom, 1)))),
    )
