"""Topographic correction: the illumination of each pixel's slope. kernels/terrain.py has the equation.

A pixel's footprint is blurred and a little misplaced, and its slope may come from a finer or a noisier elevation model.
Dividing by detail that the image does not hold would print that detail on it. So we measure how much of the
pixel-to-pixel detail in cos i a line's brightness follows, its sharpness, and use only that share. Broader shading is
never fitted.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from avng_dask.bands import Bands
from avng_dask.kernels.terrain import HIDDEN_SKY, SUN_RATIO
from avng_dask.raster.line import STRIP_ROWS, Obs
from avng_dask.retrieval.rows import Rows
from avng_dask.retrieval.samples import SampleSpectra
from avng_dask.retrieval.slopes import Positions, Slopes, bordered_slopes

_POOR_SUN_RATIO = 0.3  # above `LEAST_IRRADIANCE`, so that every pixel whose correction is cut short is flagged
_SLOPE_ERROR_SHARE = 0.1  # assumed: no delivery states the error of its elevation model

_SHADING_NM, _COLOUR_NM = 1650, 865  # the first has hardly any path radiance or skylight
_SAME_COLOUR = 0.1  # a pixel's ratio of the two is within this share of its neighbours' where they are one cover
_LEAST_DETAIL = 0.02
_LEAST_PIXELS = 50
_LEAST_RESPONSE = 0.85  # of brightness to cos i, where the slopes are exact but the air is hazy
_ALLOWED_ERRORS = 2  # standard errors, all in favour of the slopes as they stand
_FEWEST_SHADED = 10  # samples, to tell whether slopes show
_LEAST_SHOWN = 0.1  # a weaker response may be that of cover which differs between the sides of a hill

Places = tuple[np.ndarray, np.ndarray]


class Shading(NamedTuple):
    """The geometry of slopes towards the sun and the sky: planes of a block, or values at some pixels."""

    sun_ratio: np.ndarray
    """cos i / cos(sun zenith), and 0 in the slope's own shade."""
    smoothed: np.ndarray
    """Its mean over the sloping pixels of 3 x 3. A level pixel keeps its own."""
    hidden_sky: np.ndarray
    """1 - the sky view factor: (1 - cos slope) / 2."""

    @classmethod
    def of(cls, rows: Rows) -> Shading:
        hidden_sky, sun_ratio = (1 - rows.slopes.slope_cosine) / 2, _sun_ratio(rows.slopes)
        on_slopes = np.where(rows.bordered_slopes.slope_cosine < 1, _sun_ratio(rows.bordered_slopes), np.nan)
        smoothed = rows.without_border(_local_mean(on_slopes))
        return cls(sun_ratio, np.where(hidden_sky > 0, smoothed, sun_ratio), hidden_sky)

    @classmethod
    def thinned(cls, rows: Rows) -> Shading:
        """Of thinned rows, whose columns are thinned alike to spare most of the work. Nothing is smoothed."""
        columns = np.s_[..., :: rows.step]
        obs, valid = rows.block.obs[columns].copy(), rows.valid[columns]
        obs[:, Obs.PATH_LENGTH][~valid] = np.nan
        bordered = bordered_slopes(obs, Positions(*(field[columns] for field in rows.positions)))
        slopes = Slopes(*(np.where(valid, field[1:-1], np.float32(1)) for field in bordered))
        return cls(_sun_ratio(slopes), _sun_ratio(slopes), (1 - slopes.slope_cosine) / 2)

    def at(self, rows: Rows, places: Places) -> np.ndarray:
        """(field, pixel), at rows and columns of the line."""
        return np.array([field[(places[0] - rows.first_row) // rows.step, places[1] // rows.step] for field in self])

    def illumination(self, sharpness: float) -> np.ndarray:
        """(row, field, column), as the kernels read it."""
        sun_ratio, smoothed, hidden_sky = np.atleast_2d(*self)
        illumination = np.empty((len(sun_ratio), 2, sun_ratio.shape[1]), np.float32)
        illumination[:, SUN_RATIO] = sun_ratio + np.float32(1 - sharpness) * (smoothed - sun_ratio)
        illumination[:, HIDDEN_SKY] = hidden_sky
        return illumination


class SlopeSurvey(NamedTuple):
    """A block's `Shading` as (field, pixel), at the sample spectra and at the aerosol retrieval's sample pixels."""

    of_samples: np.ndarray
    of_aerosol_pixels: np.ndarray
    detail: np.ndarray
    """As `_detail` gives it, at the samples. Thinned rows show none."""

    @classmethod
    def by_strips(cls, rows: Rows, samples: Places, aerosol_pixels: Places) -> SlopeSurvey:
        """As `of`, but the same however the blocks were cut. Both sets of places are in order of row.

        The survey has no halo, so a slope near an edge sees one side only. Strips fix those edges to the line. They
        also make more of them, which blurs the measure of sharpness too much for `terrain` itself.
        """
        parts = [cls.of(strip, _in(strip, samples), _in(strip, aerosol_pixels)) for strip in rows.strips()]
        return cls.join(parts)

    @classmethod
    def of(cls, rows: Rows, samples: Places, aerosol_pixels: Places) -> SlopeSurvey:
        if rows.step > 1:
            shading, detail = Shading.thinned(rows), np.empty((2, 0), np.float32)
        else:
            shading = Shading.of(rows)
            detail = _detail(rows, shading)[:, samples[0] - rows.first_row, samples[1]]
        return cls(shading.at(rows, samples), shading.at(rows, aerosol_pixels), detail)

    @classmethod
    def join(cls, parts: list[SlopeSurvey]) -> SlopeSurvey:
        return cls(*(np.concatenate(field, axis=-1) for field in zip(*parts, strict=True)))


def _in(strip: Rows, places: Places) -> Places:
    rows, columns = places
    is_inside = (rows >= strip.first_row) & (rows < strip.first_row + STRIP_ROWS)
    return rows[is_inside], columns[is_inside]


class TerrainModel(NamedTuple):
    """Gives the illumination of a line's slopes, at the sharpness that its image has."""

    sharpness: float
    """The share of cos i's pixel-to-pixel detail that is used."""

    @classmethod
    def of(cls, survey: SlopeSurvey) -> TerrainModel:
        return cls(_sharpness(*survey.detail))

    def illumination(self, rows: Rows) -> np.ndarray:
        return Shading.of(rows).illumination(self.sharpness)

    def illumination_at(self, surveyed: np.ndarray) -> np.ndarray:
        """For pixels of a `SlopeSurvey`, as a cube of one row."""
        return Shading(*surveyed).illumination(self.sharpness)


def shade_response(sun_ratio: np.ndarray, brightness: np.ndarray) -> tuple[float, float]:
    """The least and the most that brightness may follow the sunlight on the slopes, from 0 (not at all) to 1 (fully).

    An elevation model may be noisy, misplaced or a stand-in, and then its relief shades nothing.
    """
    known = brightness > 0
    if known.sum() < _FEWEST_SHADED or np.std(sun_ratio[known]) < _LEAST_DETAIL:
        return 0.0, 1.0
    light, seen = (values[known] / values[known].mean(dtype=float) - 1 for values in (sun_ratio, brightness))
    response = light @ seen / (light @ light)
    margin = _ALLOWED_ERRORS * np.std(seen - response * light) / np.linalg.norm(light)
    least, most = np.clip([response - margin, response + margin], 0, 1).tolist()
    return least, most


def shows_shade(survey: SlopeSurvey, samples: SampleSpectra, bands: Bands) -> bool:
    """Whether the image bears out its slopes."""
    least, _ = shade_response(Shading(*survey.of_samples).sun_ratio, samples.radiance[0, bands.nearest(_SHADING_NM)])
    return least > _LEAST_SHOWN


def levelled(illumination: np.ndarray, level: np.ndarray) -> np.ndarray:
    """The illumination with the pixels of the mask `level` made flat: water and cloud do not follow the terrain."""
    illumination = illumination.copy()
    illumination[:, SUN_RATIO][level], illumination[:, HIDDEN_SKY][level] = 1, 0
    return illumination


def is_poorly_lit(illumination: np.ndarray, rows: Rows) -> np.ndarray:
    """Where the sun barely reaches the pixel's own slope, or the smoothed one that it was corrected with."""
    sun_ratio = np.minimum(illumination[:, SUN_RATIO], _sun_ratio(rows.slopes))
    return (sun_ratio < _POOR_SUN_RATIO) & (illumination[:, HIDDEN_SKY] > 0)


def with_slope_error(illumination: np.ndarray, rows: Rows) -> np.ndarray:
    """The illumination with each slope turned towards the sun by one standard deviation."""
    sun_cosine, moved = rows.slopes.sun_cosine, illumination.copy()
    slope = np.arccos(1 - 2 * illumination[:, HIDDEN_SKY])
    incidence_sine = np.sqrt(np.maximum(1 - (illumination[:, SUN_RATIO] * sun_cosine) ** 2, 0))
    moved[:, SUN_RATIO] += _SLOPE_ERROR_SHARE * slope * incidence_sine / sun_cosine
    return moved


def _sun_ratio(slopes: Slopes) -> np.ndarray:
    return np.maximum(slopes.incidence_cosine, 0) / slopes.sun_cosine


def _local_mean(values: np.ndarray) -> np.ndarray:
    """Over those of 3 x 3 pixels that are not NaN, with weights of 1, 2, 1 each way."""
    padded = np.pad(values, 1, constant_values=np.nan)
    known = np.isfinite(padded)
    both = np.array([np.where(known, padded, 0), known], np.float32)
    down = both[:, :-2] + 2 * both[:, 1:-1] + both[:, 2:]
    total, weight = down[..., :-2] + 2 * down[..., 1:-1] + down[..., 2:]
    return np.where(known[1:-1, 1:-1], total / np.maximum(weight, 1), np.nan)


def _detail(rows: Rows, shading: Shading) -> np.ndarray:
    """Each pixel's contrast with its neighbours: as its slope predicts it, and as observed. NaN where unusable."""
    bright, other = (rows.radiance[:, rows.info.bands.nearest(nm)] for nm in (_SHADING_NM, _COLOUR_NM))
    usable = (shading.hidden_sky > 0) & (shading.sun_ratio > _POOR_SUN_RATIO) & (bright > 0) & (other > 0)
    sun_ratio, bright, other = (np.where(usable, plane, np.nan) for plane in (shading.sun_ratio, bright, other))
    smoothed = _local_mean(sun_ratio)
    # The smoothed slopes stand out a little too, whatever the sharpness.
    baseline = (smoothed - _local_mean(smoothed)) / smoothed
    contrast, in_other = bright / _local_mean(bright), other / _local_mean(other)
    observed = np.where(abs(contrast / in_other - 1) < _SAME_COLOUR, contrast - 1 - baseline, np.nan)
    return np.array([sun_ratio / smoothed - 1 - baseline, observed])


def _sharpness(expected: np.ndarray, observed: np.ndarray) -> float:
    """The slope of observed on expected contrast, by least absolute deviations, which edges of cover cannot sway."""
    usable = (abs(expected) > _LEAST_DETAIL) & np.isfinite(observed)
    expected, observed = expected[usable].astype(float), observed[usable].astype(float)
    distinct = abs(np.unique(expected))  # repeats of one piece of ground are not independent
    if len(distinct) < _LEAST_PIXELS:
        return 1.0
    median_error = 0.5 * np.linalg.norm(distinct) / distinct.sum()  # as a quantile
    response, quantile = observed / expected, min(0.5 + _ALLOWED_ERRORS * median_error, 1)
    order = np.argsort(response, kind="stable")
    weight = np.cumsum(abs(expected[order]))
    found = response[order][np.searchsorted(weight, quantile * weight[-1])]
    return round(float(np.clip(found / _LEAST_RESPONSE, 0, 1)), 2)
